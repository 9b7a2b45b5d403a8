"""A disk cache of machine code, so that a later process need not compile it again. The CLI turns it on."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

_MOST_ENTRIES = 1000
_DIGEST_BYTES = hashlib.sha256().digest_size

folder: Path | None = None


def is_private(path: Path) -> bool:
    """Whether only this user can write there. That matters, since the cache's contents are executed."""
    found = path.stat()
    return not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


def get_or_make(key: str, make: Callable[[], bytes]) -> bytes:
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
        # Its checksum shows an entry that is half written, so it needs no temporary file.
        path.unlink(missing_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(checksum(code) + code)
        if len(entries := list(folder.glob("*.kernel"))) > _MOST_ENTRIES:
            for old in sorted(entries, key=lambda each: each.stat().st_mtime)[: len(entries) // 4]:
                old.unlink(missing_ok=True)
    return code
