"""The output folder: written whole or not at all, and never at the cost of a file that is not ours."""

import contextlib
import hashlib
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxepi._errors import InputError, warn
from jaxepi._model.numbers import brief

RESULT = "result.json"
_WORK = ".jaxepi-"


class FolderTaken(InputError):
    """The folder holds a result that the new one may not replace."""


def as_folder(given: object) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise InputError(f"folder must be the path of a folder, such as 'fit', but it is {brief(given)}.")
    return Path(given)


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def check_writable(folder: Path) -> None:
    """Refuse now a folder that could not take the results later. Makes nothing."""
    with _explain_errors(folder):
        clear_leftovers(folder)
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, but the results need a folder. Name another.")
        tempfile.TemporaryFile(dir=nearest).close()


@contextlib.contextmanager
def staged(folder: Path, check: Callable[[], None], inputs: Collection[Path] = ()) -> Iterator[Path]:
    """An empty folder to fill. If all goes well, its files then take the place of the earlier result.

    A file belongs to the earlier result only if `result.json` lists it with the hash that it still has.
    Every other file stays; if its name is needed, it is renamed. `inputs` stay exactly where they are.
    `check` is called again just before the exchange, since another command may have written meanwhile.
    """
    with _explain_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        clear_leftovers(folder)
        work = Path(tempfile.mkdtemp(prefix=_WORK, dir=folder))
        moves: list[tuple[Path, Path]] = []
        lock = filelock.FileLock(work / "lock", timeout=0)
        try:
            with contextlib.suppress(OSError, NotImplementedError):  # some network disks have no locks
                lock.acquire()
            (work / "new").mkdir()
            yield work / "new"
            check()
            moves = _moves(folder, work, inputs)
            for source, target in moves:
                source.rename(target)
        except BaseException:
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    target.rename(source)
            # Not reached if undoing fails, so that the earlier files are then still to be found.
            _remove(work, lock)
            raise
        _remove(work, lock)
    for source, target in moves:
        if source.parent == target.parent:
            warn(
                f"{source.name} was not written by jaxepi, or was changed since. It is kept as {target.name}."
            )


def clear_leftovers(folder: Path) -> None:
    """Tidy up after a writer that was killed. If its result had not all arrived, the earlier one returns."""
    for work in folder.glob(_WORK + "?" * 8):
        lock = filelock.FileLock(work / "lock", timeout=0)
        with contextlib.suppress(OSError, NotImplementedError):  # also a timeout: the writer is alive
            is_ours = all(re.fullmatch("new|lock|old-.+", each.name) for each in work.iterdir())
            if work.is_symlink() or not is_ours:
                continue
            with lock:
                if (work / "new" / RESULT).exists() and not (folder / RESULT).exists():
                    for path in _listed_files(work / "new" / RESULT, folder):
                        if not (work / "new" / path.name).exists():
                            path.unlink()
                    for old in sorted(work.glob("old-*"), key=lambda old: old.name == f"old-{RESULT}"):
                        if not os.path.lexists(home := folder / old.name.removeprefix("old-")):
                            old.rename(home)
            _remove(work, lock)


def _remove(work: Path, lock: filelock.BaseFileLock) -> None:
    (work / "new" / RESULT).unlink(missing_ok=True)  # first, so that a kill here leaves nothing to undo
    lock.release(force=True)
    shutil.rmtree(work, ignore_errors=True)


def _is_one_of(path: Path, others: Collection[Path]) -> bool:
    """Whether `path` is the same file as one of `others`, on a disk that may ignore case."""
    return path.exists() and any(each.exists() and path.samefile(each) for each in others)


def _moves(folder: Path, work: Path, inputs: Collection[Path]) -> list[tuple[Path, Path]]:
    # The record of a result leaves first and arrives last, so that it never lists a mixture of two.
    names = sorted((path.name for path in (work / "new").iterdir()), key=RESULT.__eq__)
    earlier = _listed_files(folder / RESULT, folder, [folder / RESULT])
    ours = [path for path in earlier if not _is_one_of(path, inputs)]
    moves = [(path, work / f"old-{path.name}") for path in ours]
    for path in (folder / name for name in names):
        if _is_one_of(path, inputs):
            raise InputError(f"The results would replace {path}, which is not theirs. Choose another folder.")
        if os.path.lexists(path) and not any(
            each.name.casefold() == path.name.casefold() and _is_one_of(path, [each]) for each in ours
        ):
            spare = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in itertools.count(1))
            moves.append((path, next(each for each in spare if not os.path.lexists(each))))
    return moves + [(work / "new" / name, folder / name) for name in names]


def read_record(path: Path) -> dict[str, Any] | None:
    """What a `result.json` holds, if it is one of ours."""
    try:
        result = json.loads(path.read_bytes())
        return result | {"files": dict(result["files"])} if "jaxepi" in result["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def foreign_files(folder: Path) -> set[Path]:
    """All in a folder that does not belong to a result of ours."""
    with _explain_errors(folder):
        return set(folder.glob("*")) - set(_listed_files(folder / RESULT, folder, [folder / RESULT]))


def _listed_files(record: Path, folder: Path, first: Collection[Path] = ()) -> list[Path]:
    """If `record` is a result of ours: `first`, and the files of `folder` that are as it lists them."""
    if (result := read_record(record)) is None:
        return []
    listed = result["files"]
    present = (path for path in folder.iterdir() if path.name in listed and path.is_file())
    return [*first, *(path for path in present if digest(path) == listed[path.name])]


@contextlib.contextmanager
def _explain_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Name another folder."
        ) from None
