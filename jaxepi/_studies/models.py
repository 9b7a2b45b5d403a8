"""The model that a study names: one of the catalogue, an SBML file, or `file.py:name`, as for a function."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxepi
from jaxepi import models
from jaxepi._errors import InputError, meant, unknown_name
from jaxepi._model.model import Model
from jaxepi._studies.schema import Keywords


def catalogue() -> dict[str, Model]:
    return {name: each for name in dir(models) if isinstance(each := getattr(models, name), Model)}


def _is_sbml(name: str) -> bool:
    return name.lower().endswith((".xml", ".sbml"))


def is_petab(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def model_file(name: str, folder: Path) -> Path | None:
    file, colon, _ = (f"{name}:" if _is_sbml(name) or is_petab(name) else name).rpartition(":")
    return folder / file.replace("\\", "/") if colon else None


def find_model(name: str, folder: Path, agents: bool = False) -> Any:
    """Relative paths start at `folder`."""
    if _is_sbml(name):
        return jaxepi.read_sbml(folder / name.replace("\\", "/"))
    if ":" in name or name.endswith(".py"):
        kinds = (Model, jaxepi.Agents) if agents else Model
        return _from_file("model", name, folder, lambda each: isinstance(each, kinds))
    # The catalogue builds each model on first use, so the others are looked at only for the message.
    if isinstance(model := getattr(models, meant(name, dir(models)), None), Model):
        return model
    raise InputError(
        f'{unknown_name("model", name, catalogue())} Name your own as "file.py:name" or "file.xml".'
    )


def find_function(name: str, folder: Path) -> Callable[..., object]:
    return _from_file("function", name, folder, callable)


def find_preset(model: str, name: str) -> Keywords:
    """The published `parameters` and `population` of an outbreak."""
    if (model := meant(model, dir(models))) not in ("seihfr", "seihfr_shares"):
        raise InputError(f"The model {model!r} has no presets; seihfr and seihfr_shares have.")
    return models.seihfr_preset(name.strip().lower().replace(" ", "_"), shares=model == "seihfr_shares")


def _from_file(kind: str, name: str, folder: Path, is_of_kind: Callable[[object], bool]) -> Any:
    if (path := model_file(name, folder)) is None or name.endswith(".py"):
        raise InputError(f'Name the file and the {kind} in it, as "file.py:name", and not as {name!r}.')
    if path.suffix != ".py":
        raise InputError(f"Only a .py file is run as Python. If {path.name} is code, rename it.")
    sys.path.insert(0, str(path.parent))  # the file may import its neighbours
    try:
        # The module is then forgotten, so its functions go to a cluster by value, and need no file there.
        found = {key: each for key, each in runpy.run_path(str(path)).items() if is_of_kind(each)}
    except (Exception, SystemExit) as error:
        lines = [
            each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == str(path)
        ]
        where = f"{path}, line {lines[-1]}" if lines else f"{path} cannot be read"
        cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {cause}{getattr(error, 'strerror', None) or error}") from None
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(str(path.parent))
    if (name := meant(name.rpartition(":")[2], found)) not in found:
        raise unknown_name(kind, name, found, str(path))
    return found[name]
