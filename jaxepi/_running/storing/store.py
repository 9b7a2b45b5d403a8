"""Opening a store: making it, or checking that it is this study's and finding what is left to do."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr

from jaxepi._batching.rows import split
from jaxepi._engines import status
from jaxepi._errors import InputError
from jaxepi._model.numbers import brief
from jaxepi._running.storing import identity, layout
from jaxepi._running.storing.chunks import adjoining, boxes
from jaxepi._running.table import SweepTable

FORMAT_VERSION = 1
_LOCK = ".jaxepi.lock"
_SCANNED_RUNS = 1 << 22


class Store:
    """An open store. A run is done once its `status`, which is written last, is no longer not_run.

    Attributes:
        pending: The blocks that were not done when it was opened.
        counts: How many runs have each status.
    """

    def __init__(self, path: Path, table: SweepTable, block_size: int) -> None:
        self.path, self._table, self._shape = path, table, tuple(table.design._sizes.values())
        group = zarr.open_group(path, mode="r+")
        # Looking for chunks that hold only the fill value would cost a pass over every one.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays: dict[str, Any] = {name: group[name] for name in table.columns}
        self.pending: list[range] = []
        self.counts = np.zeros(len(status.NAMES), int)
        for blocks in adjoining(split(len(table.design), block_size), _SCANNED_RUNS):
            codes = self._statuses(range(blocks[0].start, blocks[-1].stop))
            for block, part in zip(
                blocks, np.split(codes, range(block_size, len(codes), block_size)), strict=True
            ):
                if (part == status.NOT_RUN).any():
                    self.pending.append(block)
                    self.counts[status.NOT_RUN] += len(block)
                else:
                    self.counts += np.bincount(part, minlength=len(self.counts))

    def _statuses(self, runs: range) -> np.ndarray:
        try:
            return np.concatenate(
                [self._arrays["status"][box].ravel() for box, _ in boxes(self._shape, runs)]
            )
        except (RuntimeError, ValueError) as error:
            raise InputError(f"The store {self.path} is damaged ({error}). Name a new one.") from None

    def write(self, results: dict[range, dict[str, np.ndarray]]) -> None:
        """Save finished blocks. Zarr replaces a chunk whole, so a kill leaves the old or the new."""
        for blocks in adjoining(results):
            first, last = blocks[0].start, blocks[-1].stop
            for name in sorted(self._arrays, key=lambda name: (name == "status", name == "ok")):
                values = np.concatenate([results[block][name] for block in blocks])
                for box, runs in boxes(self._shape, range(first, last)):
                    extent = (*(side.stop - side.start for side in box), *values.shape[1:])
                    self._arrays[name][box] = values[runs.start - first : runs.stop - first].reshape(extent)
            self.counts += np.bincount(values, minlength=len(self.counts))
            self.counts[status.NOT_RUN] -= len(values)

    def dataset(self) -> xr.Dataset:
        """The contents, read only as they are used."""
        opened = xr.open_dataset(self.path, engine="zarr", chunks=None, decode_timedelta=False)
        ordered = opened[list(self._table.columns)]
        ordered.attrs = dict(self._table.attrs)
        for name, column in self._table.columns.items():
            ordered[name].attrs = dict(column.attrs)
        for name, (_, _, attrs) in self._table.coords.items():
            ordered[name].attrs = dict(attrs)
        return ordered


@contextlib.contextmanager
def open_store(where: Any, table: SweepTable, block_size: int) -> Iterator[Store]:
    """The store of this study at `where`, for this process alone. `block_size` serves only a new one."""
    if not isinstance(where, str | os.PathLike) or not str(where) or "://" in str(where):
        raise InputError(f"store must be the path of a folder, such as 'sweep.zarr', not {brief(where)}.")
    path = Path(where).expanduser().absolute()
    layout.check_names(table)
    study = identity.describe(table)
    with contextlib.ExitStack() as held:
        with explained(path):
            # Nothing is written, not even the lock, before the folder is known to be ours.
            root = _checked_root(path, study)
            path.mkdir(parents=True, exist_ok=True)
            if os.access(path, os.W_OK):
                held.enter_context(_locked(path))
                if _root(path) != root:
                    root = _checked_root(path, study)
                for unfinished in path.rglob("*.partial"):
                    if unfinished.is_file():
                        unfinished.unlink()
            block_size = root["attributes"]["jaxepi"]["block_size"] if root else block_size
            if not (root and root.get("consolidated_metadata")):
                header = {"format_version": FORMAT_VERSION, "block_size": block_size, "study": study}
                layout.lay_out(path, table, {"jaxepi": header})
            if twins := layout.sharing_a_folder(path, table):
                if root is None:
                    layout.take_back(path, table)
                raise InputError(
                    f"The store {path} cannot hold both {twins[0]!r} and {twins[1]!r}: this disk takes "
                    "them for one name. Rename one of them."
                )
            store = Store(path, table, block_size)
        yield store


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot use the store {path}: {error.strerror or error}. What it holds is kept, "
            "and the same call goes on from there."
        ) from error


def _locked(path: Path) -> Any:
    try:
        return filelock.FileLock(path / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another sweep is writing to the store {path}. Wait for it, or stop it.") from None


def _root(path: Path) -> dict[str, Any] | None:
    """The metadata of the store at `path`, or `None` if there is room for a new one."""
    if not path.exists():
        return None
    if path.is_dir() and {each.name for each in path.iterdir()} in ({_LOCK, "zarr.partial"}, {_LOCK}, set()):
        return None
    try:
        root = json.loads((path / layout.ROOT).read_bytes())
        version = root["attributes"]["jaxepi"]["format_version"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} exists and is not the store of a sweep, so it is left alone. Name a new or empty folder."
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"The store {path} has format version {version}, and this jaxepi writes {FORMAT_VERSION}. "
            "Upgrade jaxepi to go on with it. xarray.open_zarr reads it as it is."
        )
    return root


def _checked_root(path: Path, study: dict[str, Any]) -> dict[str, Any] | None:
    root = _root(path)
    if root and (found := identity.differences(root["attributes"]["jaxepi"]["study"], study)):
        more = f"; and {len(found) - 6} more" if len(found) > 6 else ""
        raise InputError(
            f"The store {path} holds another sweep: {'; '.join(found[:6])}{more}. "
            "It is left alone. Name a new store, or go back to its settings."
        )
    return root
