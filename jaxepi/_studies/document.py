"""A study file as plain data, with the model's names in any letter case where only one matches."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any
from unicodedata import normalize

from jaxepi._errors import InputError, meant
from jaxepi._model.model import Model
from jaxepi._studies.redaction import STRING_OR_COMMENT
from jaxepi._studies.schema import Document, once_each

FORMAT_VERSION = 1
# The limits that docs/data.md lists. Within them, later code may recurse and turn any number into a float.
_MOST_BYTES, _DEEPEST, _LARGEST = 16 << 20, 32, 10**300
_TOO_DEEP = f"Its keys, lists or tables are nested too deeply: more than {_DEEPEST} levels."
_TOO_LARGE = "A whole number has more than 300 digits. Correct it."
# tomllib's time and memory grow with the square of a dotted key's length, so that is checked first.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_PART}\.[ \t]*+){{200}}", re.MULTILINE)
# Full-width signs and no-break spaces, as group 1. Strings and comments match too, so that they are skipped.
_FULL_WIDTH = re.compile(STRING_OR_COMMENT + "|([\uff01-\uff5e\u3000\xa0\u2009\u202f])")
# Tables whose keys are inputs, and keys whose values are compartments or flows.
_OF_INPUTS = ("parameters", "unknowns", "grid", "over", "quasirandom", "ranges", "priors", "control")
_OF_RESULTS = ("stock", "flow", "show", "peak", "peak_day", "final", "total", "trajectory")
_OF_THE_DATA = ("data", "where", "strata")


def read_document(path: Path) -> tuple[Document, str]:
    """The file's tables, and its text."""
    try:
        with path.open("rb") as stream:
            stored = stream.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError("There is no such study file. `jaxepi init` writes one to start from.") from None
    except OSError as error:
        raise InputError(f"The study file cannot be read: {error.strerror}.") from None
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".gz"):
        raise InputError("This is not a study file. Name a TOML study, and give data with --data.")
    if len(stored) > _MOST_BYTES:
        raise InputError(
            f"A study file may hold at most {_MOST_BYTES >> 20} MiB, and this one is larger. "
            'Move long series to a data file, and name them as in beta = { column = "beta" }.'
        )
    try:
        # UTF-8, UTF-16 or UTF-32. A guessed code page would silently change the names of columns and places.
        text = re.sub("\r\n?", "\n", stored.decode(json.detect_encoding(stored)))
        plain = _FULL_WIDTH.sub(lambda found: normalize("NFKC", found[1]) if found[1] else found[0], text)
        if _LONG_KEY.search(plain):
            raise RecursionError
        document = tomllib.loads(plain)
    except UnicodeDecodeError as error:
        line = stored.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not UTF-8 text. Save the study file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"This is not valid TOML: {error}. Give each key once, text between straight quotation marks, "
            "numbers with a decimal point as in 0.5, dates as 2020-03-23, and paths with forward slashes."
        ) from None
    except (RecursionError, ValueError) as error:
        raise InputError(_TOO_DEEP if isinstance(error, RecursionError) else _TOO_LARGE) from None
    _check_limits(document)
    version = document.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"The study has format_version {version}, but this jaxepi reads up to {FORMAT_VERSION}. "
            "Upgrade jaxepi."
        )
    return document, text


def _check_limits(value: object, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise InputError(_TOO_DEEP)
    if isinstance(value, int) and abs(value) >= _LARGEST:
        raise InputError(_TOO_LARGE)
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _check_limits(each, depth + 1)


def as_declared(model: Model, value: Any, key: str = "") -> Any:
    """The value of a key, with each name of a parameter, compartment or flow as the model spells it."""

    def name(text: str, valid: list[str]) -> str:
        if not isinstance(text, str):  # the schema refuses it later
            return text
        head, *rest = re.split(r"([.\[])", text, maxsplit=1)
        if (head := meant(head, valid)) == "initial" and rest[:1] == ["."]:
            return f"initial.{name(rest[1], list(model._variables))}"
        return "".join([head, *rest])

    key = meant(key, ["initial", *_OF_INPUTS, *_OF_RESULTS, *_OF_THE_DATA])
    valid = [*model.parameters, "initial", "population"] if key in _OF_INPUTS else list(model._variables)
    valid += [*model.flows, *model._measures, "N"] if key in _OF_RESULTS else []
    names_things = key in ("initial", *_OF_INPUTS, *_OF_RESULTS)
    if isinstance(value, dict) and key not in _OF_THE_DATA:
        if names_things and key not in _OF_RESULTS:
            value = once_each((name(inner, valid), each) for inner, each in value.items())
        return {inner: as_declared(model, each, inner) for inner, each in value.items()}
    if names_things and key != "initial":
        return [name(each, valid) for each in value] if isinstance(value, list) else name(value, valid)
    return value
