"""The bytes of a source: from disk, unpacked, and within the size limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxepi._errors import InputError

CHUNK = 1 << 20
_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (b"\xfd7zXZ", lzma.open),
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_HTML = rb"<(!doctype html|!--|(html|head|body|title|meta|script|div|h1|p)[\s>])"
ZIP_MARK = b"PK\x03\x04"


def check_size(size: float, max_mb: float) -> None:
    if size > max_mb * 1e6:
        raise InputError(f"The data take more than {max_mb:g} MB unpacked. Raise `max_mb` to read them.")


def fetch(source: str | os.PathLike[str], max_mb: float) -> bytes:
    """The bytes of a file as they are stored."""
    try:
        path = Path(os.path.expanduser(source))  # noqa: PTH111  (Path's fails on an unknown user)
        check_size(path.stat().st_size, max_mb)
        with path.open("rb") as stream:
            return _read_within(stream, max_mb)
    except FileNotFoundError:
        raise InputError("There is no such file.") from None
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror or error}.") from None


def is_packed(data: bytes) -> bool:
    """Whether the bytes are an archive or a workbook, which shows by itself if it is cut short."""
    marks = [ZIP_MARK, b"\xd0\xcf\x11\xe0", *(mark for mark, _ in _STREAMS.values())]
    return any(re.match(mark, data) for mark in marks)


def unpack(data: bytes, max_mb: float) -> tuple[bytes, str | None]:
    """The contents and the name of their packing, which is known by its first bytes and not by name."""
    packing = None
    for name, (mark, opener) in _STREAMS.items():
        if re.match(mark, data):
            with _undamaged(name), opener(io.BytesIO(data)) as stream:
                data, packing = _read_within(stream, max_mb), name
    if data.startswith(ZIP_MARK):
        with _undamaged("zip or xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), max_mb)
            names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
            if "[Content_Types].xml" in names or "mimetype" in names:
                if damaged := archive.testzip():  # also finds a member larger than it claims to be
                    raise zipfile.BadZipFile(f"bad checksum of {damaged}")
                return data, packing
            if len(names) != 1:
                raise InputError(f"The archive holds {len(names)} files. Unpack the one to read.")
            with archive.open(names[0]) as stream:
                data, packing = _read_within(stream, max_mb), "zip"
        if data.startswith(ZIP_MARK):
            raise InputError("The archive holds a workbook or another archive. Unpack it first.")
    return data, packing


def check_is_table(start: bytes) -> None:
    """Refuse what is often saved or served in place of a table."""
    for mark, what in (
        (
            _HTML,
            "a web page. Use the address of the raw file",
        ),
        (rb"<\?xml|\[?\s*\{\s*\"", "XML or JSON. Save it as CSV or xlsx"),
        (rb"%PDF", "a PDF. Save it as CSV or xlsx"),
        (rb"version https://git-lfs", "a Git LFS pointer. Fetch the file it stands for"),
    ):
        if re.match(rb"(\xef\xbb\xbf)?\s*(" + mark + b")", start[:1000], re.IGNORECASE):
            raise InputError(f"This is not a table but {what}.")


@contextmanager
def _undamaged(packing: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"The {packing} file is damaged or cut short ({error}). Get a new copy.") from None


def _read_within(stream: Any, max_mb: float) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(CHUNK):
        size += len(chunk)
        check_size(size, max_mb)
        chunks.append(chunk)
    return b"".join(chunks)
