"""Downloads: the server's present file, or an error. Nothing is kept, and no message shows a secret."""

import re
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any
from urllib.parse import urljoin, urlsplit

from jaxepi._data.fetch import CHUNK, check_size, is_packed
from jaxepi._errors import InputError

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_TIMEOUT_SECONDS = 30
_REMEDY = "Check the address, try later, or give a local copy."
# The second form of user and password is one in which a sign such as '/' was not escaped.
_ADDRESS = re.compile(
    r"\b([a-z][a-z0-9+]+:/+)(?:[^/?#]*@|[^/?#:\[]*:(?!\d+/)[^@]*@)?([^?#;]*).*", re.IGNORECASE | re.DOTALL
)


def is_address(source: object) -> bool:
    """Whether a source is a web address, as opposed to a path."""
    return isinstance(source, str) and re.match(r"[A-Za-z][A-Za-z0-9+]+://", source) is not None


def without_secrets(source: object) -> str:
    """A path as it is, and an address without its user, password and query."""
    return _ADDRESS.sub(r"\1\2", str(source))


def public_name(source: object) -> str:
    """What results may call a source. They get passed on, so an absolute path is cut to its last part."""
    text = without_secrets(source)
    path = PureWindowsPath(text)
    return path.name if path.is_absolute() or PurePosixPath(text).is_absolute() else text


def download(address: str, max_mb: float) -> bytes:
    """The bytes at an address, within the size limit, and by no redirect that leaves https."""
    import requests

    _check_secure(address)
    body, hooks = bytearray(), {"response": _check_redirect}
    try:
        with requests.get(address, stream=True, timeout=_TIMEOUT_SECONDS, hooks=hooks) as reply:
            if reply.status_code not in (200, 203):
                raise InputError(f"The server answered {reply.status_code} in place of the file. {_REMEDY}")
            for chunk in reply.iter_content(CHUNK):
                body += chunk
                check_size(len(body), max_mb)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"The download failed ({_cause(error)}). {_REMEDY}") from None
    data = bytes(body)
    # Without a length or chunks, a broken connection looks like the end of the file.
    whole = "Content-Length" in reply.headers or reply.raw.chunked or is_packed(data)
    if not whole and not data.rstrip(b"\0").endswith((b"\n", b"\r")):
        raise InputError(
            f"The server gave no length, and the last row has no line end, so it may be cut short. {_REMEDY}"
        )
    return data


def _check_secure(address: str) -> None:
    try:
        parts = urlsplit(address)
    except ValueError:
        raise InputError("The address is not valid.") from None
    if parts.scheme != "https" and not (parts.scheme == "http" and parts.hostname in _LOOPBACK):
        raise InputError(
            f"{without_secrets(address)} is not an https address. Use one, or download the file yourself."
        )


def _check_redirect(reply: Any, **_: object) -> None:
    if reply.is_redirect:
        reply.close()  # or requests would read its body, whatever the size
        _check_secure(urljoin(reply.url, reply.headers["Location"]))


def _cause(error: BaseException) -> str:
    """The system's own words, or the kind of error. The text of the HTTP library quotes the address."""
    while not getattr(error, "strerror", None) and (earlier := error.__cause__ or error.__context__):
        error = earlier
    return getattr(error, "strerror", None) or type(error).__name__
