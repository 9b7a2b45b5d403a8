"""The bytes of a path or an address, unpacked and within the size limit. No message shows a secret."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO
from urllib.parse import urljoin, urlsplit

from jaxepi._errors import InputError

ZIP_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The first bytes of each kind of compressed file, and how to open it.
_STREAMS: dict[str, tuple[bytes, Callable[..., IO[bytes] | gzip.GzipFile]]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (b"\xfd7zXZ", lzma.open),
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK_BYTES, _TIMEOUT_SECONDS = 1 << 20, 30
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_REMEDY = "Check the address, try later, or give a local copy."
# Captures the scheme, and the host with the path. A password may hold a sign such as '/' that is not escaped.
ADDRESS = re.compile(r"(?is)\b([a-z][a-z0-9+]{1,15}:/+)(?:[^/?#]*@|[^/?#:\[]*:(?!\d+/)[^@]*@)?([^?#;]*).*")


def without_secrets(source: object) -> str:
    """A path as it is, and an address without its user, password and query."""
    return ADDRESS.sub(r"\1\2", str(source))


def public_name(source: object) -> str:
    """What results call a source. Results are shared, so an absolute path is cut to its last part."""
    text = without_secrets(source)
    path = PureWindowsPath(text)
    return path.name if path.is_absolute() or PurePosixPath(text).is_absolute() else text


def fetch(source: str, max_mb: float) -> bytes:
    """The bytes of a file as they are stored or served."""
    if re.match(r"[A-Za-z][A-Za-z0-9+]+://", source):
        return _download(source, max_mb)
    try:
        with Path(os.path.expanduser(source)).open("rb") as stream:  # noqa: PTH111  (Path's may raise)
            return _read_chunks(iter(partial(stream.read, _CHUNK_BYTES), b""), max_mb)
    except FileNotFoundError:
        raise InputError("There is no such file.") from None
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror or error}.") from None


def unpack(data: bytes, max_mb: float) -> tuple[bytes, str | None]:
    """The contents, and the kind of compression, known by the first bytes. A workbook stays whole."""
    packing = None
    try:
        for kind, (mark, opener) in _STREAMS.items():
            if re.match(mark, data):
                read, packing = partial(opener(io.BytesIO(data)).read, _CHUNK_BYTES), kind
                data = _read_chunks(iter(read, b""), max_mb)
        if not data.startswith(ZIP_MARK):
            return data, packing
        kind = "zip or xlsx"
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check_size(sum(member.file_size for member in archive.infolist()), max_mb)
        if damaged := archive.testzip():  # also finds a member that is larger than it claims to be
            raise zipfile.BadZipFile(f"bad checksum of {damaged}")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"The {kind} file is damaged or cut short ({error}). Get a new copy.") from None
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return data, packing
    if len(names) != 1:
        raise InputError(f"The archive holds {len(names)} files. Unpack the one to read.")
    if (data := archive.read(names[0])).startswith(ZIP_MARK):
        raise InputError("The archive holds a workbook or another archive. Unpack it first.")
    return data, "zip"


def _check_size(size: int, max_mb: float) -> None:
    if size > max_mb * 1e6:
        raise InputError(f"The data take more than {max_mb:g} MB unpacked. Raise `max_mb` to read them.")


def _read_chunks(chunks: Iterable[bytes], max_mb: float) -> bytes:
    data = io.BytesIO()
    for chunk in chunks:
        data.write(chunk)
        _check_size(data.tell(), max_mb)
    return data.getvalue()


def _download(address: str, max_mb: float) -> bytes:
    import requests

    def check_redirect(reply: requests.Response, **_: object) -> None:
        if reply.is_redirect:
            reply.close()  # or requests would read its body, whatever the size
            _check_secure(urljoin(reply.url, reply.headers["Location"]))

    try:
        _check_secure(address)
        hooks = {"response": check_redirect}
        with requests.get(address, stream=True, timeout=_TIMEOUT_SECONDS, hooks=hooks) as reply:
            if reply.status_code not in (200, 203):
                raise InputError(f"The server answered {reply.status_code} in place of the file. {_REMEDY}")
            data = _read_chunks(reply.iter_content(_CHUNK_BYTES), max_mb)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"The download failed ({_cause(error)}). {_REMEDY}") from None
    # Without a length or chunks, a broken connection looks like the end. An archive has its own checksum.
    packed = any(re.match(mark, data) for mark in (ZIP_MARK, XLS_MARK, *(x for x, _ in _STREAMS.values())))
    is_complete = "Content-Length" in reply.headers or reply.raw.chunked or packed
    if not is_complete and not data.rstrip(b"\0").endswith((b"\n", b"\r")):
        raise InputError(
            f"The server gave no length, and the last row has no line end, so it may be cut short. {_REMEDY}"
        )
    return data


def _check_secure(address: str) -> None:
    parts, shown = urlsplit(address), without_secrets(address)
    if parts.scheme != "https" and not (parts.scheme == "http" and parts.hostname in _LOOPBACK):
        raise InputError(f"{shown} is not an https address. Use one, or download the file yourself.")


def _cause(error: BaseException) -> str:
    """The system's own words, or the kind of error. The text of the HTTP library would quote the address."""
    while not getattr(error, "strerror", None) and (earlier := error.__cause__ or error.__context__):
        error = earlier
    return getattr(error, "strerror", None) or type(error).__name__
