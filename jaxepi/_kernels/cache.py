"""A disk cache of machine code, so that a later process need not compile it again. The CLI turns it on."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

_MOST_ENTRIES = 1000
_DIGEST_BYTES = hashlib.sha256().digest_size

folder: Path | None = None


def is_private(path: Path) -> bool:
    """Whether only this user can write there. That matters, since the cache's contents are executed."""
    found = path.stat()
    return not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


def kept(key: str, make: Callable[[], bytes]) -> bytes:
    """The result of `make`, cached under `key`. An entry with a bad checksum is made again."""
    if folder is None:
        return make()
    name = hashlib.sha256(key.encode()).hexdigest()
    path = folder / f"{name}.kernel"

    def checksum(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest()

    with contextlib.suppress(OSError):
        entry = path.read_bytes()
        if is_private(path) and entry[:_DIGEST_BYTES] == checksum(entry[_DIGEST_BYTES:]):
            return entry[_DIGEST_BYTES:]
    code = make()
    with contextlib.suppress(OSError):
        _write(path, checksum(code) + code)
    return code


def _write(path: Path, entry: bytes) -> None:
    handle, partial = tempfile.mkstemp(".kernel", ".", path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(entry)
        Path(partial).replace(path)
    finally:
        Path(partial).unlink(missing_ok=True)
    entries = list(path.parent.glob("*.kernel"))
    if len(entries) > _MOST_ENTRIES:
        for old in sorted(entries, key=lambda each: each.stat().st_mtime)[: len(entries) // 4]:
            old.unlink(missing_ok=True)
