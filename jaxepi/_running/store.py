"""A sweep's store on disk, which can be resumed. docs/sweeps.md describes the format."""

import contextlib
import itertools
import json
import math
import os
import shutil
import threading
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from jaxepi._batching.rows import split, take
from jaxepi._batching.workers import Workers, cpu_block_size
from jaxepi._engines import status
from jaxepi._errors import InputError, SolverError
from jaxepi._model.numbers import brief
from jaxepi._running import identity
from jaxepi._running.table import Finished, SweepTable, Values, warn_of_failures, with_status

FORMAT_VERSION = 1
_LOCK = ".jaxepi.lock"
_SCANNED_RUNS = 1 << 22
# After an upgrade, this many finished runs from this many blocks are checked, and this fraction may differ.
_SAMPLED_RUNS, _SAMPLED_BLOCKS, _MISMATCH_FRACTION = 1 << 16, 256, 0.005
# Each of two runs may err by rtol, and a function of a run may magnify that.
_RTOLS_APART = 4
# The most work that a kill can lose, besides the blocks that are running.
_SECONDS = 1.0
_MAX_BYTES = 64 << 20
ROOT = "zarr.json"
_CHUNK_BYTES = 1 << 19
# Some versions of xarray read a variable in "days" as a duration. "day" is the same unit, and stays a number.
_DURATIONS = ("days", "hours", "minutes", "seconds")
Region = tuple[slice, ...]


def in_store(where: object, table: SweepTable, workers: Workers, run: Callable[..., Finished]) -> xr.Dataset:
    """Make the runs that the store at `where` lacks, and return its contents, to be read lazily."""
    if not isinstance(where, str | os.PathLike) or not str(where) or "://" in str(where):
        raise InputError(f"store must be the path of a folder, such as 'sweep.zarr', not {brief(where)}.")
    for name in (*table.columns, *table.coords):
        if not name.strip(".") or name.startswith("__") or name == ROOT or set(name) & set("/\\\0"):
            raise InputError(
                f"A store cannot hold a variable named {name!r}: it is not a valid folder name. Rename it."
            )
    path, runs = Path(where).expanduser().absolute(), len(table.design)
    with _open_store(path, table, workers) as store:
        most = workers.block_size(runs, table.runner.row_bytes) if workers.on_accelerators else 0
        try:
            store.fill(run(adjoining(store.pending, most)))
        except (KeyboardInterrupt, SolverError) as stop:
            stop.add_note(
                f"{runs - store.counts[status.NOT_RUN]:,} of {runs:,} runs are kept in {path}. "
                "Run the same sweep again to go on."
            )
            raise
        result = xr.open_dataset(path, engine="zarr", chunks=None, decode_timedelta=False)[[*table.columns]]
    result.attrs = dict(table.attrs)
    for name, column in table.columns.items():
        result[name].attrs = dict(column.attrs)
    for name, (_, _, attrs) in table.coords.items():
        result[name].attrs = dict(attrs)
    warn_of_failures(store.counts)
    return result


class Store:
    """An open store. A run is done once its `status`, which is written last, is no longer not_run.

    Attributes:
        pending: The blocks that were not done when it was opened.
        counts: How many runs have each status.
    """

    def __init__(self, path: Path, table: SweepTable, block_size: int) -> None:
        self.path, self._table, self._shape = path, table, tuple(table.sizes.values())
        # Looking for chunks that hold only the fill value would cost a pass over every one.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {name: zarr.open_array(path / name, mode="r+") for name in table.columns}
        self.pending, self._done, self.counts = list[range](), list[range](), np.zeros(len(status.NAMES), int)
        for runs in adjoining(split(len(table.design), block_size), _SCANNED_RUNS):
            codes = self._read("status", runs)
            for block in split(len(runs), block_size):
                if not (is_done := (take(codes, block) != status.NOT_RUN).all()):
                    codes[block.start : block.stop] = status.NOT_RUN
                (self._done if is_done else self.pending).append(runs[block.start : block.stop])
            self.counts += np.bincount(codes, minlength=len(self.counts))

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
        allowed = 0 if is_exact else _MISMATCH_FRACTION * sum(map(len, blocks))
        differing, rtol = Counter[str](), _RTOLS_APART * table.runner.setting.accuracy.rtol
        inputs, outputs = table.runner.setting.inputs, table.runner.simulator.outputs.named
        people = inputs.headcount(table.runner.setting.model) or 1e6
        records = {name for name, output in outputs if not callable(output)}
        with contextlib.closing(workers.run(table, blocks, "Checking the store")) as done:
            for block, (result, *_) in done:
                for name in (*table.inputs, *table.runner.shapes):
                    old, new = (x.reshape(len(block), -1) for x in (self._read(name, block), result[name]))
                    # A number of people is right only to within rtol of one person, or less in a small model.
                    largest = np.abs(old).max(initial=0, where=np.isfinite(old))
                    floor = min(people * 1e-6 if name in records else largest, 1)
                    rows, columns = np.nonzero(~np.isclose(new, old, rtol, rtol * floor, equal_nan=True))
                    differing[name] += len(set(rows))
                    if differing[name] > allowed:
                        stored, fresh = (each[rows[0], columns[0]] for each in (old, new))
                        run = f"{name!r} of run {block[rows[0]]}"
                        return f"{run} is {stored:.7g} in the store and {fresh:.7g} here"
        return None

    def fill(self, finished: Finished) -> None:
        """Save blocks in the background, several at a time. Every one is saved, even after an error."""
        waiting, is_due, saves = dict[range, Values](), threading.Event(), deque[Future[None]]()

        def save() -> None:
            if waiting:
                is_due.wait(_SECONDS)
                is_due.clear()
                self._write(dict(waiting.popitem() for _ in range(len(waiting))))

        # Ctrl-C reaches only the main thread, so it cannot cut a write short.
        with ThreadPoolExecutor(1, "jaxepi-store") as writer:
            try:
                with contextlib.closing(finished):
                    for block, (values, outcome) in finished:
                        waiting[block] = columns = with_status(values, outcome)
                        saves.append(writer.submit(save))
                        most = _MAX_BYTES / sum(each.nbytes for each in columns.values())
                        if len(waiting) >= most:
                            is_due.set()
                        while saves and (saves[0].done() or len(saves) > 2 * most):
                            saves.popleft().result()
            finally:
                is_due.set()
                for each in saves:
                    each.result()

    def _write(self, results: dict[range, Values]) -> None:
        """Zarr replaces a chunk whole, so a kill leaves the old or the new."""
        blocks = sorted(results, key=lambda block: block.start)
        for runs in adjoining(blocks):
            for name, array in self._arrays.items():
                values = np.concatenate([results[block][name] for block in blocks if block.start in runs])
                for box, part in boxes(self._shape, runs):
                    extent = (*(side.stop - side.start for side in box), *values.shape[1:])
                    with _store_errors(self.path):
                        array[box] = values[part.start - runs.start : part.stop - runs.start].reshape(extent)
            self.counts += np.bincount(values, minlength=len(self.counts))
            self.counts[status.NOT_RUN] -= len(runs)


@contextlib.contextmanager
def _open_store(path: Path, table: SweepTable, workers: Workers) -> Iterator[Store]:
    """The store of this study, new or begun, for this process alone."""
    study = identity.describe(table)
    with contextlib.ExitStack() as held:
        with _store_errors(path):
            # Nothing is written, not even the lock, before the folder is known to be ours.
            root = _root(path, study)
            path.mkdir(parents=True, exist_ok=True)
            if os.access(path, os.W_OK):
                held.enter_context(filelock.FileLock(path / _LOCK, timeout=0))
                root = _root(path, study)
                for unfinished in filter(Path.is_file, path.rglob("*.partial")):
                    unfinished.unlink()
            # A store has CPU-sized blocks, so that a CPU or a GPU can resume it. A GPU runs several at once.
            size = cpu_block_size(len(table.design), table.runner.row_bytes)
            size = root["attributes"]["jaxepi"]["block_size"] if root else size
            header = {"format_version": FORMAT_VERSION, "block_size": size, "study": study}
            if not root.get("consolidated_metadata"):
                _lay_out(path, table, {"jaxepi": header})
            _require_distinct_folders(path, [*table.columns, *table.coords], is_new=not root)
            store = Store(path, table, size)
        changed = identity.changed_functions(root["attributes"]["jaxepi"]["study"], study) if root else []
        if changed != []:
            if difference := store.first_difference(workers, is_exact=changed is not None):
                causes = [f"{name} changed" for name in changed or ["a function of the model or an output"]]
                raise _another_sweep(path, [*causes, difference])
            if store.pending:
                # Its remaining runs are made by the current functions.
                with _store_errors(path):
                    root = _root(path, study)
                    root["attributes"]["jaxepi"] = header
                    _replace(path / ROOT, json.dumps(root, indent=2).encode())
        yield store


@contextlib.contextmanager
def _store_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except filelock.Timeout:
        raise InputError(f"Another sweep is writing to the store {path}. Wait for it, or stop it.") from None
    except OSError as error:
        raise InputError(
            f"Cannot use the store {path}: {error.strerror or error}. What it holds is kept, "
            "and the same call goes on from there."
        ) from error


def _root(path: Path, study: dict) -> dict:
    """The metadata of the store at `path`, which must be this study's; or none if it is absent or empty."""
    if not path.exists():
        return {}
    if path.is_dir() and {each.name for each in path.iterdir()} in ({_LOCK, "zarr.partial"}, {_LOCK}, set()):
        return {}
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
    if found := identity.differences(root["attributes"]["jaxepi"]["study"], study):
        raise _another_sweep(path, found)
    return root


def _another_sweep(path: Path, differences: list[str]) -> InputError:
    more = f"; and {len(differences) - 6} more" if len(differences) > 6 else ""
    return InputError(
        f"The store {path} holds another sweep: {'; '.join(differences[:6])}{more}. "
        "It is left alone. Name a new store, or go back to its settings."
    )


def _lay_out(path: Path, table: SweepTable, attrs: dict[str, object]) -> None:
    """Write everything but the runs. If the process is killed at any point, a second call completes it.

    The root comes first, which claims the folder. It is replaced last by one that lists every array.
    """
    files: dict = {}
    memory = MemoryStore(files)
    coords = {name: (dims, values, _zarr_attrs(meta)) for name, (dims, values, meta) in table.coords.items()}
    sizes = table.sizes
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
                fill_value=column.blank,
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                dimension_names=(*sizes, *column.dims),
                attributes=_zarr_attrs(column.attrs),
            )
        claim = files[ROOT]
        zarr.consolidate_metadata(memory)
    finished = files.pop(ROOT)
    for key, content in ((ROOT, claim), *files.items(), (ROOT, finished)):
        _replace(path / key, content.to_bytes())


def _replace(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(".partial")
    partial.write_bytes(content)
    partial.replace(target)


def _zarr_attrs(attrs: dict) -> dict:
    return attrs | {"units": str(attrs["units"])[:-1]} if attrs.get("units") in _DURATIONS else attrs


def _require_distinct_folders(path: Path, names: list[str], is_new: bool) -> None:
    """Refuse two variables that share a folder, as `r` and `R` do on a case-insensitive file system."""
    for one, other in itertools.combinations([name for name in names if (path / name).exists()], 2):
        if (path / one).samefile(path / other):
            if is_new:
                for name in names:
                    shutil.rmtree(path / name, ignore_errors=True)
                (path / ROOT).unlink()
            raise InputError(
                f"The store {path} cannot hold both {one!r} and {other!r}: this disk takes them for one "
                "name. Rename one of them."
            )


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
        index = [first // stride % length for stride, length in zip(strides, shape, strict=True)]
        axis = next(
            a for a, stride in enumerate(strides) if not first % stride and first + stride <= runs.stop
        )
        steps = min(shape[axis] - index[axis], (runs.stop - first) // strides[axis])
        extent = (*[1] * axis, steps, *shape[axis + 1 :])
        last = first + steps * strides[axis]
        yield tuple(slice(at, at + size) for at, size in zip(index, extent, strict=True)), range(first, last)
        first = last


def adjoining(blocks: Iterable[range], most: float = math.inf) -> list[range]:
    """Join blocks, which are in order, where they have no gap and span at most `most` runs."""
    spans: list[range] = []
    for block in blocks:
        is_next = spans and spans[-1].stop == block.start and block.stop - spans[-1].start <= most
        spans.append(range(spans.pop().start, block.stop) if is_next else block)
    return spans
