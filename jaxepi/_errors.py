"""The errors and the warning that jaxepi raises, and the wording they share."""

import difflib
import importlib
import re
import sys
import unicodedata
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Something that the caller gave cannot be used. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """Valid input, but no result could be computed to the accuracy asked for."""


class JaxepiWarning(UserWarning):
    """The work went on, but something about the data or the result needs a look."""


_warned_at: set[tuple[str, str, int]] = set()


def warn(message: str) -> None:
    """Give a `JaxepiWarning` at the line that called jaxepi: once for that line, unless a filter asks more.

    Python's own memory of what it has shown is wiped whenever a library touches the filters, as pandas does.
    """
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxepi.", "functools")):
        frame, level = frame.f_back, level + 1
    place = message, frame.f_code.co_filename, frame.f_lineno
    repeats = any(
        action in ("always", "error") and issubclass(JaxepiWarning, category)
        for action, _, category, *_ in warnings.filters
    )
    if repeats or place not in _warned_at:
        warnings.warn(message, JaxepiWarning, stacklevel=level)
        _warned_at.add(place)


def meant(name: Any, valid: Collection[str]) -> Any:
    """The one valid name that differs from `name` only in letter case, width or spacing; else `name`."""

    def normalized(text: str) -> str:
        return re.sub(r"[-_\s]+", "_", unicodedata.normalize("NFKC", text).casefold().strip())

    if not isinstance(name, str) or name in valid:
        return name
    wanted = normalized(name)
    alike = {option for option in valid if normalized(option) == wanted}
    return alike.pop() if len(alike) == 1 else name


def unknown_name(kind: str, name: object, valid: Collection[str], owner: str = "") -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_folded = {option.casefold(): option for option in valid}
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), by_folded, n=1, cutoff=0.5)
    message = f"Unknown {kind} {name!r}{f' in {owner}' if owner else ''}."
    if nearest:
        message += f" Did you mean {by_folded[nearest[0]]!r}?"
    if not valid:
        return InputError(f"{message} There are none to choose from.")
    shown = list(valid)[:25]
    more = f" and {len(valid) - len(shown)} more" if len(valid) > len(shown) else ""
    return InputError(f"{message} Choose from: {', '.join(shown)}{more}.")


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it.

    Args:
        extra: The extra of this package that provides `module`.
        purpose: What needs it, as the opening of a sentence.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # The command names the packages themselves, so it works wherever jaxepi was installed from.
        packages = " ".join(f'"{each}"' for each in _requirements(extra) or [module.partition(".")[0]])
        python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
        raise MissingExtraError(
            f"{purpose} needs jaxepi's {extra!r} extra ({error}). "
            f"Install it with: {python} -m pip install {packages}"
        ) from error


def _requirements(extra: str) -> list[str]:
    from importlib import metadata

    try:
        declared = metadata.requires("jaxepi") or []
    except metadata.PackageNotFoundError:
        return []
    marker = re.compile(rf"extra == ['\"]{re.escape(extra)}['\"]")
    return [each.partition(";")[0].strip() for each in declared if marker.search(each)]
