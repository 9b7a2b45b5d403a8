"""The model that a study names: one of the catalogue, or `file.py:name`."""

import contextlib
import hashlib
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxepi
from jaxepi import models
from jaxepi._errors import InputError, meant, unknown_name
from jaxepi._model.model import Model


def catalogue() -> dict[str, Model]:
    every = {name: getattr(models, name) for name in dir(models)}
    return {name: each for name, each in every.items() if isinstance(each, Model)}


def model_file(name: str, folder: Path) -> Path | None:
    file, colon, _ = name.rpartition(":")
    return folder / file.replace("\\", "/") if colon else None


def find_model(name: str, folder: Path, agents: bool = False) -> Any:
    """Relative paths start at `folder`. A file is run as Python, as `import` would run it."""
    if name.endswith(".py"):
        raise InputError(f'Name the model inside that file too, as in "{name}:my_model".')
    if (path := model_file(name, folder)) is None:
        # The catalogue builds each model on first use, so the others are looked at only for the message.
        name = meant(name, dir(models))
        if name in dir(models) and isinstance(model := getattr(models, name), Model):
            return model
        error = unknown_name("model", name, catalogue())
        raise InputError(f'{error} Name a model of your own as "file.py:name".')
    found, name = vars(_run(path)), name.rpartition(":")[2]
    name = meant(name, found)
    if name not in found:
        raise unknown_name(
            "model", name, [k for k, each in found.items() if isinstance(each, Model)], str(path)
        )
    if not isinstance(found[name], Model) and not (agents and isinstance(found[name], jaxepi.Agents)):
        raise InputError(f"{name!r} in {path} must be a jaxepi.Model, but is a {type(found[name]).__name__}.")
    return found[name]


def find_preset(model: str, name: str) -> dict[str, Any]:
    """The published `parameters` and `population` of an outbreak."""
    if (model := meant(model, dir(models))) not in ("seihfr", "seihfr_shares"):
        raise InputError(f"The model {model!r} has no presets; seihfr and seihfr_shares have.")
    return models.seihfr_preset(name.strip().lower().replace(" ", "_"), shares=model == "seihfr_shares")


def find_function(name: str, folder: Path) -> Callable[..., object]:
    if (path := model_file(name, folder)) is None:
        raise InputError(f'Name a function as "file.py:name", not as {name!r}.')
    module, name = _run(path), name.rpartition(":")[2]
    if not callable(found := getattr(module, name, None)):
        own = [
            key for key, each in vars(module).items() if getattr(each, "__module__", "") == module.__name__
        ]
        raise unknown_name("function", name, own, str(path))
    return found


def _run(path: Path) -> types.ModuleType:
    if path.suffix != ".py":
        raise InputError(
            f"Only a .py file is run as Python, and {path.name} is none. If it is code, rename it."
        )
    try:
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(
            f"The model file {path} cannot be read: {getattr(error, 'strerror', error)}."
        ) from None
    module = types.ModuleType(f"_jaxepi_model_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(path)
    # The file may import its neighbours, and dataclasses look their module up by name.
    sys.path.insert(0, str(path.parent))
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_globals is vars(module)
        ]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from None
    finally:
        # Forgotten, its functions travel to a cluster by value, so workers need no copy of the file.
        sys.modules.pop(module.__name__, None)
        with contextlib.suppress(ValueError):
            sys.path.remove(str(path.parent))
    return module
