"""Redacts text for results: addresses lose their credentials and queries, and paths their folders."""

import json
import re
import tomllib

from jaxepi._data.fetch import ADDRESS, without_secrets

_LOGIN = re.compile(r"(?<![^\s\"'])[^\s\"':]+:[^\s\"']+@(?=[\w.-]+:\d)")  # name:password@HOST:PORT
_ROOT = r"(?:[A-Za-z]:[\\/]|\\\\|/(?=[^\s/]+/))"
_FOLDERS = re.compile(rf"(?<![^\s\"'(=]){_ROOT}(?:[^\s\"'\\/]*[\\/])*")
# Of TOML. A string that is left open matches too, so that no text is scanned twice.
STRING_OR_COMMENT = (
    r"""(?s)"{3}(?:[^"\\]|\\.|"(?!""))*+"*|"(?:[^"\\\n]|\\.)*+"?|"""
    r"'{3}(?:[^']|'(?!''))*+'*|'[^'\n]*+'?|#[^\n]*"
)


def without_credentials(text: str) -> str:
    """The text, with each address in it cut down to its scheme, host and path."""

    def cleaned(word: re.Match[str]) -> str:
        address = word[0].rstrip("\"'.,:;)")  # such signs belong to the sentence
        return without_secrets(address) + word[0][len(address) :]

    return _LOGIN.sub("", re.sub(r"\S+", cleaned, text))


def redacted_prose(text: str) -> str:
    """The same, and with each absolute path cut down to its last name."""
    return _FOLDERS.sub("", without_credentials(text))


def redacted_value(text: str) -> str:
    """The same for a value that may be one path or address, with spaces in it."""
    if "\n" not in text and ADDRESS.match(text):
        return without_secrets(text)
    if "\n" not in text and re.match(r"[A-Za-z]:[\\/]|\\\\|/[^/]+/|/[^/]+\.\w", text):
        return re.split(r"[\\/]", text.rstrip("\\/"))[-1]
    return redacted_prose(text)


def redacted_toml(text: str) -> str:
    """A valid TOML document, with its strings and comments redacted, and all else as it was typed."""

    def replaced(found: re.Match[str]) -> str:
        if found[0].startswith("#"):
            return "#" + redacted_prose(found[0][1:])
        value = tomllib.loads(f"value = {found[0]}")["value"]
        shown = redacted_value(value)
        return found[0] if shown == value else json.dumps(shown, ensure_ascii=False)

    return re.sub(STRING_OR_COMMENT, replaced, text)
