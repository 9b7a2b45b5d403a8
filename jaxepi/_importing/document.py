"""Opens an SBML file. libsbml recurses without a limit, so the nesting of the text is checked first."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from xml.parsers import expat

from jaxepi._errors import InputError, MissingExtraError, import_extra
from jaxepi._model.numbers import brief

if TYPE_CHECKING:
    import libsbml

MOST_BYTES, MOST_NESTING, MOST_ELEMENTS = 20_000_000, 200, 5_000
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ ")
# These packages draw or group a model's parts, and change no number.
_COSMETIC = "layout", "render", "groups"
# The codes of libsbml's errors in annotations and notes, divided by 100.
_ANNOTATION_ERRORS = 104, 108
# libsbml reads a number as far as it can, so that 1,5 would be 1. Here "|" stands for <sep/>.
_INT, _DECIMAL = r"\s*[-+]?\d+\s*", r"\s*[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?\s*"
_NUMBERS = {"integer": _INT, "rational": rf"{_INT}\|{_INT}", "e-notation": rf"{_DECIMAL}\|{_INT}"}

_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800, "years": 31_557_600}
_SECONDS["months"] = _SECONDS["years"] // 12


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Name the file in any error that reading it raises."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, as text or a Path, not {brief(path)}.")
    try:
        yield Path(path).expanduser()
    except MissingExtraError:
        raise
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read {path}. {error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    if not path.is_file():
        raise InputError(f"There is no file {str(path)[:300]}.")
    with path.open("rb") as file:
        content = file.read(limit + 1)
    if len(content) > limit:
        raise InputError(f"{path.name} is larger than {limit // 1000:,} kB, which is the limit.")
    return content


def read_document(path: Path) -> "libsbml.SBMLDocument":
    """The document in a file, if it is sound and within the limits."""
    libsbml = import_extra("libsbml", "sbml", "Reading SBML")
    document = libsbml.readSBMLFromString(_checked_text(read_bytes(path, MOST_BYTES)))
    for error in map(document.getError, range(document.getNumErrors())):
        # Some editors declare the layout package in Level 2, where it does not exist.
        is_harmless = error.getPackage() in _COSMETIC or "L3 package 'layout" in error.getMessage()
        is_harmless |= error.getErrorId() // 100 in _ANNOTATION_ERRORS
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_harmless:
            cause, detail = error.getShortMessage().rstrip("."), error.getMessage().strip().splitlines()[-1]
            raise InputError(
                f"It is not valid SBML, at line {error.getLine()}: {cause}. {detail.strip()[:300]}"
            )
    if document.getModel() is None:
        raise InputError("It holds no model.")
    return document


def time_unit(model: "libsbml.Model") -> str:
    """The name of the unit that a model declares, or "". Level 2's default, the second, is seldom meant."""
    id = model.getTimeUnits() or "time"
    units = definition.getListOfUnits() if (definition := model.getUnitDefinition(id)) else []
    if len(units) != 1 or not units[0].isSecond() or units[0].getExponentAsDouble() != 1:
        return "seconds" if id == "second" else ""
    seconds = units[0].getMultiplier() * float(f"1e{units[0].getScale()}")
    return next((name for name, length in _SECONDS.items() if abs(seconds / length - 1) < 0.02), "")


def _checked_text(content: bytes) -> str:
    """The XML in whatever encoding it declares, as the UTF-8 that libsbml needs."""
    parser, parts = expat.ParserCreate(), ['<?xml version="1.0" encoding="UTF-8"?>']
    parser.DefaultHandler, parser.XmlDeclHandler = parts.append, lambda *declaration: None
    try:
        _check_structure(content)
        parser.Parse(content, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"It is damaged, or not XML: {error}.") from None
    return "".join(parts)


def _check_structure(content: bytes) -> None:
    parser, stack = expat.ParserCreate(namespace_separator=" "), list[str]()
    elements, closed, form, text = 0, "", _DECIMAL, list[str]()

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal elements, form
        tag, where = name.rpartition(" ")[2], f"At line {parser.CurrentLineNumber}"
        if not stack and tag != "sbml":
            raise InputError(f"It is XML but not SBML: it begins with <{tag[:40]}>.")
        if not stack and (level := attributes.get("level", "unknown").strip()) not in ("2", "3"):
            raise InputError(f"It is SBML Level {level[:9]}. Convert it to Level 2 or 3.")
        for package in filter(None, map(_PACKAGE.match, () if stack else attributes)):
            if package[1] not in _COSMETIC:
                raise InputError(f"It uses the SBML package {package[1]!r}, and only the core is read.")
        elements = elements + 1 if "math" in stack else 0
        stack.append(tag)
        if len(stack) > MOST_NESTING:
            raise InputError(f"{where} it is nested more than {MOST_NESTING} deep, which is the limit.")
        # libsbml makes a long sum as deep as it is long.
        if elements > MOST_ELEMENTS:
            raise InputError(f"{where} a formula has over {MOST_ELEMENTS:,} elements, which is the limit.")

        if tag == "cn":
            form = _NUMBERS.get(attributes.get("type", ""), _DECIMAL) * (attributes.get("base", "10") == "10")
            text.clear()
        if tag == "sep":
            text.append("|")
        if elements and tag in ("degree", "logbase") and closed not in ("root", "log"):
            raise InputError(f"{where} <{tag}> must come right after its operator.")

    def end(name: str) -> None:
        nonlocal closed
        closed = stack.pop()
        if closed == "cn" and elements and not re.fullmatch(form, number := "".join(text)):
            line, shown = parser.CurrentLineNumber, brief(number.strip())
            raise InputError(f"At line {line} {shown} is not a decimal number of its type, such as 1.5.")

    def refuse_entities(*declaration: object) -> None:
        raise InputError("It has a DOCTYPE, which can declare entities. SBML needs none, so remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = text.append
    parser.StartDoctypeDeclHandler = refuse_entities
    parser.Parse(content, True)
