"""A study file as plain data, however an editor saved it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any
from unicodedata import normalize

from jaxepi._errors import InputError

FORMAT_VERSION = 1
_MOST_BYTES = 16 << 20
_DEEPEST = 32
_LOOK_ALIKES = "[\uff01-\uff5e\u3000\xa0\u2009\u202f]"
_TOO_DEEP = (
    f"Its keys, lists or tables are nested too deeply: more than {_DEEPEST} levels. Write them flatter."
)
_TOO_LARGE = "A whole number has more than 300 digits. Correct it."
# tomllib takes time and memory by the square of a dotted key's length, so that is looked at first.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_PART}\.[ \t]*+){{200}}", re.MULTILINE)
_HINTS = {
    r'=\s*"[^"]*\\': "Write a Windows path with forward slashes, or between single quotes.",
    "^```": "Remove that line, which is Markdown.",
    "[“”‘’«»]": "Use straight quotation marks.",
    r"[=\[]\s*-?\d+,\d": "Write numbers with a decimal point, and thousands as 1_000_000.",
    r"=\s*\d+[./]\d+[./]\d+": "Write dates as 2020-03-23.",
    r"[=\[,]\s*-?\.\d": "Write 0.5, not .5.",
    r"=\s*(True|False)\b": "Write true and false in small letters.",
    r"=\s*[^\W\d]": "Put text between quotation marks.",
    r"^\s*[^\"'#=]*([^\x00-\x7f]|\w\[|\w \w)[^=]*(=|\]\s*$)": "Put that key between quotation marks.",
}


def read_document(path: Path) -> tuple[dict[str, Any], str]:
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
    text = re.sub("\r\n?", "\n", _decoded(stored))
    if _LONG_KEY.search(narrowed := _narrowed(text)):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(narrowed)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(error, text)) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError(_TOO_LARGE) from None
    _check_values(document)
    version = document.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"The study has format_version {version}, but this jaxepi reads up to {FORMAT_VERSION}. "
            "Upgrade jaxepi."
        )
    return document, text


def _narrowed(text: str) -> str:
    """The text with ASCII for full-width signs and odd spaces, outside strings and comments."""
    if not re.search(_LOOK_ALIKES, text):
        return text
    kept = (
        r'''"""(?:[^"\\]|\\.|"(?!""))*+"*|"(?:[^"\\\n]|\\.)*+"?|'''
        + r"'''(?:[^']|'(?!''))*+'*|'[^'\n]*+'?|#[^\n]*"
    )
    return re.sub(
        f"(?s){kept}|({_LOOK_ALIKES})",
        lambda found: normalize("NFKC", found[1]) if found[1] else found[0],
        text,
    )


def _check_values(document: dict[str, Any]) -> None:
    """Whatever reads the study may then recurse, and turn any number into a float."""
    level: list[Any] = [document]
    for _ in range(_DEEPEST + 1):
        if any(type(each) is int and each.bit_length() > 1000 for each in level):
            raise InputError(_TOO_LARGE)
        nested = (
            each.values() if isinstance(each, dict) else each
            for each in level
            if isinstance(each, dict | list)
        )
        level = [inner for each in nested for inner in each]
    if level:
        raise InputError(_TOO_DEEP)


def _decoded(stored: bytes) -> str:
    encoding = "utf-8-sig"
    if stored.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif stored.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in stored[:2]:
        encoding = "utf-16-be" if stored[0] == 0 else "utf-16-le"
    try:
        return stored.decode(encoding)
    except UnicodeDecodeError as error:
        # A guessed code page would silently change the names of columns and places.
        line = stored.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not UTF-8 text. Save the study file as UTF-8.") from None


def _explained(error: tomllib.TOMLDecodeError, text: str) -> str:
    message = f"This is not valid TOML: {error}."
    if not (place := re.search(r"at line (\d+)", str(error))):
        return message
    line = text.split("\n")[int(place[1]) - 1].strip()[:300]
    hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, line)), "")
    if str(error).startswith("Cannot"):
        hint = "Give each key and table once."
    return f"{message} {hint}".strip() + f"\n    {line[:160]}"
