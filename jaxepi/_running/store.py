"""A sweep's store: making it or checking that it is this study's, and saving blocks in the background."""

import contextlib
import itertools
import json
import math
import os
import shutil
import threading
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from jaxepi._batching.rows import split
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._errors import InputError
from jaxepi._model.numbers import brief
from jaxepi._running import identity
from jaxepi._running.table import SweepTable

if TYPE_CHECKING:
    from zarr.core.buffer import Buffer
    from zarr.core.common import JSON

FORMAT_VERSION = 1
_LOCK = ".jaxepi.lock"
_SCANNED_RUNS = 1 << 22
# After an upgrade, this many finished runs from this many blocks are checked, and this fraction may differ.
_SAMPLED_RUNS, _SAMPLED_BLOCKS, _JUMPING_SHARE = 1 << 16, 256, 0.005
# Each of two runs may err by rtol, and a function of a run may magnify that.
_RTOLS_APART = 4
# The most work that a kill can lose, besides the blocks that are running.
_SECONDS = 1.0
_MOST_BYTES = 64 << 20
ROOT = "zarr.json"
_CHUNK_BYTES = 1 << 19
# Some versions of xarray read a variable in "days" as a duration. "day" is the same unit, and stays a number.
_DURATIONS = ("days", "hours", "minutes", "seconds")
Region = tuple[slice, ...]


class Store:
    """An open store. A run is done once its `status`, which is written last, is no longer not_run.

    Attributes:
        pending: The blocks that were not done when it was opened.
        counts: How many runs have each status.
    """

    def __init__(self, path: Path, table: SweepTable, block_size: int) -> None:
        self.path, self._table, self._shape = path, table, tuple(table.design._sizes.values())
        # Looking for chunks that hold only the fill value would cost a pass over every one.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {name: zarr.open_array(path / name, mode="r+") for name in table.columns}
        self.pending: list[range] = []
        self._done: list[range] = []
        self.counts = np.zeros(len(status.NAMES), int)
        for blocks in adjoining(split(len(table.design), block_size), _SCANNED_RUNS):
            codes = self._read("status", range(blocks[0].start, blocks[-1].stop))
            for block in blocks:
                part = codes[block.start - blocks[0].start : block.stop - blocks[0].start]
                if (part == status.NOT_RUN).any():
                    self.pending.append(block)
                    self.counts[status.NOT_RUN] += len(block)
                else:
                    self._done.append(block)
                    self.counts += np.bincount(part, minlength=len(self.counts))

    def _read(self, name: str, runs: range) -> np.ndarray:
        array, shape = self._arrays[name], self._table.columns[name].shape
        try:
            return np.concatenate(
                [np.reshape(array[box], (len(part), *shape)) for box, part in boxes(self._shape, runs)]
            )
        except (RuntimeError, ValueError) as error:
            raise InputError(f"The store {self.path} is damaged ({error}). Name a new one.") from None

    def first_difference(self, workers: Workers, is_exact: bool) -> str | None:
        """Repeat finished runs, and describe the first difference from the store, if there is one.

        Args:
            is_exact: Whether the same versions made the store, so that all runs must match. If not, a sample
                is checked, and a few may differ, since an output like a peak day can jump within `rtol`.
        """
        blocks, table = self._done, self._table
        if not is_exact and sum(map(len, blocks)) > _SAMPLED_RUNS:
            blocks = blocks[:: -(-len(blocks) // _SAMPLED_BLOCKS)]
            blocks = [block[: _SAMPLED_RUNS // len(blocks)] for block in blocks]
        allowed = 0 if is_exact else _JUMPING_SHARE * sum(map(len, blocks))
        differing, rtol = Counter[str](), _RTOLS_APART * table.runner.setting.accuracy.rtol
        inputs, outputs = table.runner.setting.inputs, table.runner.simulator.outputs.named
        people = inputs.headcount(table.runner.setting.model) or 1e6
        records = {name for name, output in outputs if not callable(output)}
        with contextlib.closing(workers.run(table, blocks, "Checking the store")) as done:
            for block, (result, _) in done:
                for name in (*table.inputs, *table.runner.shapes):
                    old, new = (x.reshape(len(block), -1) for x in (self._read(name, block), result[name]))
                    # A number of people is right only to within rtol of one person, or less in a small model.
                    largest = np.abs(old).max(initial=0, where=np.isfinite(old))
                    floor = min(people * 1e-6 if name in records else largest, 1)
                    rows, columns = np.nonzero(~np.isclose(new, old, rtol, rtol * floor, equal_nan=True))
                    differing[name] += len(set(rows))
                    if differing[name] > allowed:
                        there, here = (each[rows[0], columns[0]] for each in (old, new))
                        run = f"{name!r} of run {block[rows[0]]}"
                        return f"{run} is {there:.7g} in the store and {here:.7g} here"
        return None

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
        """The contents, as a lazily loaded Dataset."""
        opened = xr.open_dataset(self.path, engine="zarr", chunks=None, decode_timedelta=False)
        ordered = opened[list(self._table.columns)]
        ordered.attrs = dict(self._table.attrs)
        for name, column in self._table.columns.items():
            ordered[name].attrs = dict(column.attrs)
        for name, (_, _, attrs) in self._table.coords.items():
            ordered[name].attrs = dict(attrs)
        return ordered


@contextlib.contextmanager
def open_store(where: object, table: SweepTable, block_size: int, workers: Workers) -> Iterator[Store]:
    """The store of this study at `where`, for this process alone. `block_size` applies only to a new one."""
    if not isinstance(where, str | os.PathLike) or not str(where) or "://" in str(where):
        raise InputError(f"store must be the path of a folder, such as 'sweep.zarr', not {brief(where)}.")
    path = Path(where).expanduser().absolute()
    check_names(table)
    study = identity.describe(table)
    with contextlib.ExitStack() as held:
        with _explained(path):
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
            header = {"format_version": FORMAT_VERSION, "block_size": block_size, "study": study}
            if not (root and root.get("consolidated_metadata")):
                lay_out(path, table, {"jaxepi": header})
            if twins := sharing_a_folder(path, table):
                if root is None:
                    take_back(path, table)
                raise InputError(
                    f"The store {path} cannot hold both {twins[0]!r} and {twins[1]!r}: this disk takes "
                    "them for one name. Rename one of them."
                )
            store = Store(path, table, block_size)
        changed = identity.changed_functions(root["attributes"]["jaxepi"]["study"], study) if root else []
        if root and changed != []:
            if difference := store.first_difference(workers, is_exact=changed is not None):
                causes = [f"{name} changed" for name in changed or ["a function of the model or an output"]]
                raise _another_sweep(path, [*causes, difference])
            if store.pending:
                # Its remaining runs are made by the current functions.
                with _explained(path):
                    rewrite_header(path, header)
        yield store


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot use the store {path}: {error.strerror or error}. What it holds is kept, "
            "and the same call goes on from there."
        ) from error


def _locked(path: Path) -> filelock.AcquireReturnProxy:
    try:
        return filelock.FileLock(path / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another sweep is writing to the store {path}. Wait for it, or stop it.") from None


def _root(path: Path) -> dict[str, Any] | None:
    """The metadata of the store at `path`, or `None` if the path is absent or empty."""
    if not path.exists():
        return None
    if path.is_dir() and {each.name for each in path.iterdir()} in ({_LOCK, "zarr.partial"}, {_LOCK}, set()):
        return None
    try:
        root = json.loads((path / ROOT).read_bytes())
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
        raise _another_sweep(path, found)
    return root


def _another_sweep(path: Path, differences: list[str]) -> InputError:
    more = f"; and {len(differences) - 6} more" if len(differences) > 6 else ""
    return InputError(
        f"The store {path} holds another sweep: {'; '.join(differences[:6])}{more}. "
        "It is left alone. Name a new store, or go back to its settings."
    )


class Writer:
    """A context manager that saves every block it was given, even if it exits with an error."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: dict[range, dict[str, np.ndarray]] = {}
        self._bytes, self._closing = 0, False
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        # Ctrl-C reaches only the main thread, so it cannot cut a write short.
        self._thread = threading.Thread(target=self._work, name="jaxepi-store")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def add(self, block: range, result: dict[str, np.ndarray]) -> None:
        with self._changed:
            self._waiting[block] = result
            self._bytes += sum(values.nbytes for values in result.values())
            if self._bytes >= _MOST_BYTES:
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._bytes < _MOST_BYTES or self._failure)
        if self._failure:
            raise self._failure

    def _work(self) -> None:
        closing = False
        while not closing:
            with self._changed:
                self._changed.wait_for(lambda: self._closing or self._bytes >= _MOST_BYTES, _SECONDS)
                results, self._waiting, self._bytes, closing = self._waiting, {}, 0, self._closing
                self._changed.notify_all()
            try:
                with _explained(self._store.path):
                    self._store.write(results)
            except Exception as error:
                with self._changed:
                    self._failure, closing = error, True
                    self._changed.notify_all()

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        if self._failure:
            raise self._failure


def check_names(table: SweepTable) -> None:
    """Check that each variable's name is valid as the name of its folder."""
    for name in (*table.columns, *table.coords):
        if not name.strip(".") or name.startswith("__") or name == ROOT or set(name) & set("/\\\0"):
            raise InputError(
                f"A store cannot hold a variable named {name!r}: it is no folder's name. Rename it."
            )


def lay_out(path: Path, table: SweepTable, attrs: dict[str, object]) -> None:
    """Write everything but the runs. If the process is killed at any point, a second call completes it.

    The root comes first, which claims the folder. It is replaced last by one that lists every array.
    """
    files: dict[str, Buffer] = {}
    memory = MemoryStore(files)
    coords = {name: (dims, values, _stored(own)) for name, (dims, values, own) in table.coords.items()}
    sizes = table.design._sizes
    with warnings.catch_warnings():
        # Zarr warns that consolidated metadata and text are extensions of its format. xarray expects both.
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        skeleton = xr.Dataset(coords=coords, attrs=table.attrs | attrs)
        as_text = {
            name: each.astype(object) for name, each in skeleton.coords.items() if each.dtype.kind == "U"
        }
        skeleton.assign_coords(as_text).to_zarr(memory, zarr_format=3, consolidated=False)
        group = zarr.open_group(memory)
        for name, column in table.columns.items():
            row_bytes = column.dtype.itemsize * math.prod(column.shape)
            group.create_array(
                name,
                shape=(*sizes.values(), *column.shape),
                chunks=(*chunk_shape(tuple(sizes.values()), _CHUNK_BYTES // row_bytes), *column.shape),
                dtype=column.dtype,
                fill_value=table.blank(name),
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                dimension_names=(*sizes, *column.dims),
                attributes=_stored(column.attrs),
            )
        claim = files[ROOT]
        zarr.consolidate_metadata(memory)
    finished = files.pop(ROOT)
    for key, content in ((ROOT, claim), *files.items(), (ROOT, finished)):
        _replace(path / key, content.to_bytes())


def rewrite_header(path: Path, header: dict[str, object]) -> None:
    root = json.loads((path / ROOT).read_bytes())
    root["attributes"]["jaxepi"] = header
    _replace(path / ROOT, json.dumps(root, indent=2).encode())


def _replace(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(".partial")
    partial.write_bytes(content)
    partial.replace(target)


def sharing_a_folder(path: Path, table: SweepTable) -> tuple[str, str] | None:
    """Two variables that share a folder, as `r` and `R` do on a case-insensitive file system."""
    names = [name for name in (*table.columns, *table.coords) if (path / name).exists()]
    return next(((a, b) for a, b in itertools.combinations(names, 2) if (path / a).samefile(path / b)), None)


def take_back(path: Path, table: SweepTable) -> None:
    """Undo `lay_out`."""
    for name in (*table.columns, *table.coords):
        shutil.rmtree(path / name, ignore_errors=True)
    (path / ROOT).unlink()


def _stored(attrs: dict[str, "JSON"]) -> dict[str, "JSON"]:
    return attrs | {"units": str(attrs["units"])[:-1]} if attrs.get("units") in _DURATIONS else attrs


def chunk_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The shape of a chunk that holds at most `most` consecutive runs."""
    chunk = []
    for length in reversed(shape):
        pieces = -(-length // max(most, 1))
        chunk.append(-(-length // pieces))
        most //= length
    return tuple(reversed(chunk))


def boxes(shape: tuple[int, ...], runs: range) -> Iterator[tuple[Region, range]]:
    """A few rectangular slices of the array that cover `runs` in order, each with the runs that it holds."""
    first, strides = runs.start, [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while first < runs.stop:
        # Extend the slice along the outermost axis whose stride divides `first` and fits in the range.
        place = [first // stride % length for stride, length in zip(strides, shape, strict=True)]
        axis = next(
            a for a, stride in enumerate(strides) if not first % stride and first + stride <= runs.stop
        )
        steps = min(shape[axis] - place[axis], (runs.stop - first) // strides[axis])
        extent = (*[1] * axis, steps, *shape[axis + 1 :])
        last = first + steps * strides[axis]
        yield tuple(slice(at, at + size) for at, size in zip(place, extent, strict=True)), range(first, last)
        first = last


def adjoining(blocks: Iterable[range], most: float = math.inf) -> list[list[range]]:
    """The blocks in order, in groups that have no gap and span at most `most` runs, or one block."""
    groups: list[list[range]] = []
    for block in sorted(blocks, key=lambda block: block.start):
        if groups and groups[-1][-1].stop == block.start and block.stop - groups[-1][0].start <= most:
            groups[-1].append(block)
        else:
            groups.append([block])
    return groups
