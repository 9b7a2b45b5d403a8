"""The output folder: written whole or not at all, and never at the cost of a file that is not ours."""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

from jaxepi._errors import InputError, JaxepiWarning

RESULT = "result.json"


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def check_writable(folder: Path) -> None:
    """Refuse now a folder that could not take the results later. Makes nothing."""
    with _explained(folder):
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, but the results need a folder. Name another.")
        tempfile.TemporaryFile(dir=nearest).close()


@contextlib.contextmanager
def staged(folder: Path, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """An empty folder to fill. If all goes well, its files then take the place of the earlier result.

    A file belongs to the earlier result only if `result.json` lists it with the hash that it still has.
    Any other file stays; if its name is needed, it is renamed. `inputs` stay exactly where they are.
    """
    with _explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(prefix=".jaxepi-", dir=folder))
        moves: list[tuple[Path, Path]] = []
        try:
            (work / "new").mkdir()
            yield work / "new"
            moves = _moves(folder, work, {path.resolve() for path in inputs})
            for source, target in moves:
                source.rename(target)
        except BaseException:
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    target.rename(source)
            # Not reached if undoing fails, so that the earlier files are then still to be found.
            shutil.rmtree(work, ignore_errors=True)
            raise
        shutil.rmtree(work, ignore_errors=True)
    for source, target in moves:
        if source.parent == target.parent:
            message = (
                f"{source} was not written by jaxepi, or was changed since. It is kept as {target.name}."
            )
            warnings.warn(message, JaxepiWarning, stacklevel=1)


def _moves(folder: Path, work: Path, inputs: set[Path]) -> list[tuple[Path, Path]]:
    # The record of a result leaves first and arrives last, so that it never vouches for a mixture.
    names = sorted((path.name for path in (work / "new").iterdir()), key=RESULT.__eq__)
    ours = [path for path in _earlier_result(folder) if path.resolve() not in inputs]
    moves = [(path, work / f"old-{path.name}") for path in ours]
    for path in (folder / name for name in names):
        if path.resolve() in inputs:
            raise InputError(
                f"The results would replace {path}, which the study reads. Choose another --out."
            )
        if os.path.lexists(path) and path not in ours:
            spare = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in itertools.count(1))
            moves.append((path, next(each for each in spare if not os.path.lexists(each))))
    return moves + [(work / "new" / name, folder / name) for name in names]


def _earlier_result(folder: Path) -> list[Path]:
    try:
        result = json.loads((folder / RESULT).read_bytes())
        listed = dict(result["files"]) if "jaxepi" in result["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        listed = None
    if listed is None:
        return []
    present = (path for path in folder.iterdir() if path.name in listed and path.is_file())
    return [folder / RESULT, *(path for path in present if digest(path) == listed[path.name])]


@contextlib.contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Name another folder."
        ) from None
