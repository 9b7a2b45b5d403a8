"""One pure function over any number of rows, on the target that suits them."""

import contextlib
import functools
import gc
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxepi._batching.blocks import cores_of_this_block, stop_if_unwanted
from jaxepi._batching.compiling import Keys, Made, OnXla, shared_by_threads
from jaxepi._batching.rows import (
    Drawn,
    count_of,
    morton_order,
    on_host,
    padded,
    power_of_two_for,
    power_of_two_within,
    put,
    take,
)
from jaxepi._kernels.code import Unsupported
from jaxepi._kernels.cpu.lanes import LaneKernel, lanes_for, register_handler
from jaxepi._kernels.cuda import BLOCK, ThreadKernel
from jaxepi._kernels.devices import accelerators, is_chosen, is_cpu, is_cuda, local_devices
from jaxepi._kernels.program import Program
from jaxepi._model.numbers import full_precision, is_traced

ON_GPU, ON_LANES = "GPU kernels", "lane kernels"
TOO_SMALL = f"{ON_LANES}, because the job is too small to gain from a GPU"

_records = ContextVar[tuple["RanOn", ...]]("ran_on", default=())
# A GPU thread is some twenty times slower than a core, so fewer rows than this finish sooner on the CPU.
FEWEST_ROWS = 2048
# A launch and its copies take about a millisecond, and the first a second or more.
_MIN_SECONDS = 0.005
_SAMPLE = 32
_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED"
# Once the CPU has proved faster, it keeps the work for this many times as long as the GPU took.
_CPU_BACKOFF = 20
# Other threads' batches wait in the same memory.
_MEMORY_FRACTION = 1 / 8
_log = logging.getLogger("jaxepi")
_MIN_SORTED = 256
Arrays = list[np.ndarray]


class RanOn(set[str]):
    def __str__(self) -> str:
        """List the fastest first. `TOO_SMALL` is only named alone, since large jobs have small parts too."""
        paths = self - {TOO_SMALL} or self
        return "; and on ".join(sorted(paths, key=lambda path: (path != ON_GPU, path.lower())))


@contextlib.contextmanager
def recording() -> Iterator[RanOn]:
    """Collect the backends of all calls in this context, including those on workers."""
    token = _records.set((*_records.get(), paths := RanOn()))
    try:
        yield paths
    finally:
        _records.reset(token)


def record(paths: Iterable[str]) -> None:
    for each in _records.get():
        each.update(paths)


def _because(reason: str) -> str:
    return f"{ON_LANES}, because {reason}"


def in_batches(run: Callable[[range], None], count: int, size: int, min_size: int = 1) -> int:
    """Run `count` rows in batches, halving the batch size on out-of-memory errors. Returns the last size."""
    first = 0
    while first < count:
        part = range(first, min(first + size, count))
        try:
            run(part)
            first = part.stop
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if _OUT_OF_MEMORY not in str(error) or len(part) <= min_size:
                raise
            size = power_of_two_within(len(part) - 1)
    return size


class Offloaded:
    """A program on one GPU. Each call first runs a few rows on the CPU, and times them."""

    def __init__(self, program: Program, lanes: LaneKernel, device: jax.Device) -> None:
        self.kernel = shared_by_threads(lambda: ThreadKernel(program, lanes.shared, device))
        self._lanes, self._device, self._sizes_seen = lanes, device, set[int]()
        self._refusal, self._most_rows, self._cpu_credit = "", 0, 0.0

    def __call__(
        self, common: Arrays, rows: object, out: Arrays, wanted: list[int], on_lanes: Callable
    ) -> str:
        """Fill the `wanted` arrays of `out`, and return `ON_GPU`; or say why the rows belong on the CPU."""
        count, may_decline = count_of(rows), not is_chosen()
        if may_decline and count < FEWEST_ROWS:
            return TOO_SMALL
        if self._refusal:
            return _because(self._refusal)
        # If the user chose the GPU for a few long runs, a sample in every call would double the work.
        expected, seconds = self._sample(common, rows) if may_decline or not self._sizes_seen else ([], 0)
        on_cpu = seconds * count / _SAMPLE / cores_of_this_block()
        if may_decline and on_cpu < _MIN_SECONDS:
            return TOO_SMALL
        if may_decline and self._cpu_credit > on_cpu:
            self._cpu_credit -= on_cpu
            return _because("the CPU has proved faster than the GPU")
        began, is_warm = time.perf_counter(), power_of_two_for(count) in self._sizes_seen
        try:
            left = self._launch(common, rows, [out[number] for number in wanted], wanted)
        except (Unsupported, jax.errors.JaxRuntimeError, ValueError) as error:
            # XLA puts a whole traceback before what a launch has raised.
            cause = str(error).splitlines()[-1]
            cause = cause if isinstance(error, Unsupported) else f"the GPU failed ({cause})"
            self._refusal = "the GPU is out of memory" if _OUT_OF_MEMORY in str(error) else cause
            return _because(self._refusal)
        self._sizes_seen.add(power_of_two_for(count))
        if may_decline and is_warm and (on_gpu := time.perf_counter() - began) > on_cpu:
            self._cpu_credit = _CPU_BACKOFF * on_gpu
        if len(left):
            put(out, left, on_lanes(take(rows, left)))
        if expected and not all(_agree(out[number][:_SAMPLE], expected[number]) for number in wanted):
            self._refusal = "the GPU's first results differed from the CPU's"
        return _because(self._refusal) if self._refusal else ON_GPU

    def _sample(self, common: Arrays, rows: object) -> tuple[Arrays, float]:
        """The results of the first rows on one core, and the seconds that they took."""
        first, *others = common + jax.tree.leaves(on_host(take(rows, range(_SAMPLE))))
        call = self._lanes.bound(others, min(count_of(rows), _SAMPLE), stop_if_unwanted)
        began = time.perf_counter()
        return call(first), time.perf_counter() - began

    def _launch(self, common: Arrays, rows: object, out: Arrays, wanted: list[int]) -> np.ndarray:
        """Run the rows on the GPU, and return the indices of those that it left unfinished."""
        kernel, left, may_decline = self.kernel(), [np.zeros(0, int)], not is_chosen()
        budget = (self._device.memory_stats() or {}).get("bytes_limit", 4 << 30) * _MEMORY_FRACTION
        max_rows = self._most_rows or power_of_two_within(int(budget / kernel.row_bytes))
        if may_decline and max_rows < FEWEST_ROWS:
            raise Unsupported("the GPU's memory holds too few of these runs at once")

        def run(part: range) -> None:
            batch = padded(take(rows, part), power_of_two_for(len(part)))
            leaves = jax.tree.leaves(batch.on(self._device) if isinstance(batch, Drawn) else batch)
            found, unfinished = kernel([*common, *leaves], len(part), wanted, stop_if_unwanted)
            put(out, part, found)
            left.append(part.start + unfinished)

        self._most_rows = in_batches(run, count_of(rows), max_rows, FEWEST_ROWS if may_decline else BLOCK)
        return np.concatenate(left)


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether GPU and CPU agree. They are bitwise equal, except for subnormals and log-uniform draws."""
    if found.dtype.kind != "f":
        return np.array_equal(found, expected)
    limits = np.finfo(found.dtype)
    return np.allclose(found, expected, limits.eps**0.4, limits.tiny**0.5, equal_nan=True)


def turned_off() -> bool:
    return os.environ.get("JAXEPI_KERNELS", "").strip().lower() in ("0", "false", "no", "off")


@contextlib.contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause garbage collection. Tracing makes little garbage, yet collecting takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _once(make: Callable[Keys, Made]) -> Callable[Keys, Made]:
    return shared_by_threads(_gc_paused()(make))


class _Traced:
    """The function for one shape of its arguments. Each target compiles it when it is first needed."""

    def __init__(self, kernel: "RowKernel", trees: PyTreeDef, kinds: tuple, x64: bool) -> None:
        given = trees.unflatten(jax.ShapeDtypeStruct(*kind) for kind in kinds)
        with full_precision(given):
            code, results = jax.make_jaxpr(kernel.function, return_shape=True)(*given)
        self.results, self.structure = code.out_avals, jax.tree.structure(results)
        self.refusal, self._sort, self._logged = kernel.unfit, kernel.sort, ""
        shared, program = len(jax.tree.leaves(given[0])), _once(lambda: Program.of(code))
        self.lanes = _once(lambda: LaneKernel(program(), shared, lanes_for(program(), kernel.count)))
        self.offloaded = _once(lambda device: Offloaded(program(), self.lanes(), device))
        self.xla = _once(lambda: OnXla(code, shared, bool(kernel.count), bool(kernel.unfit)))

    def why_no_kernel(self, device: jax.Device) -> str:
        if turned_off():
            return "JAXEPI_KERNELS turns kernels off"
        if not is_cpu(device) and not is_cuda(device):
            return f"there are no kernels for the device {device.device_kind}"
        return self.refusal

    def fill(self, common: Arrays, rows: object, device: jax.Device, out: Arrays, wanted: list[int]) -> None:
        """Fill at least the `wanted` arrays of `out`, on the first target that can."""

        def on_lanes(rows: object, out: Arrays | None = None) -> Arrays:
            leaves = jax.tree.leaves(on_host(rows))
            order = morton_order(leaves) if self._sort and len(leaves[0]) >= _MIN_SORTED else None
            first, *others = common + leaves
            call = self.lanes().bound(others, len(leaves[0]), stop_if_unwanted, cores_of_this_block(), order)
            return call(first, out)

        # XLA uses a GPU only if the user chose it: there rows wait for the slowest, and Ctrl-C is ignored.
        fallback = device if is_cpu(device) or is_chosen() else local_devices()[0]
        if not self.why_no_kernel(fallback):
            try:
                path = _lanes_label()
                if is_cuda(device):
                    path = self.offloaded(device)(common, rows, out, wanted, on_lanes)
                if path != ON_GPU:
                    on_lanes(rows, out)
                self.report(path)
                return
            except Unsupported as refusal:
                self.refusal = str(refusal)
        self.report(f"XLA, because {self.why_no_kernel(fallback)}")
        leaves, count = jax.tree.leaves(on_host(rows)), count_of(rows)
        in_batches(lambda x: self.xla()([*common, *take(leaves, x)], take(out, x), fallback), count, count)

    def operation(self, device: jax.Device) -> Callable[..., list[jax.Array]]:
        if not self.why_no_kernel(device):
            try:
                register_handler()  # first, since LLVM compiles one thing at a time
                kernel = self.lanes() if is_cpu(device) else self.offloaded(device).kernel()
                self.report(ON_LANES if is_cpu(device) else ON_GPU)
                return kernel.operation
            except Unsupported as refusal:
                self.refusal = str(refusal)
        self.report(f"XLA, because {self.why_no_kernel(device)}")
        return self.xla().operation

    def report(self, path: str) -> None:
        record([path])
        if path != self._logged:
            self._logged = path
            _log.info("Running on %s.", path)


def _lanes_label() -> str:
    return TOO_SMALL if any(map(is_cuda, accelerators())) else ON_LANES


@dataclass(eq=False)
class RowKernel:
    """`function(shared, row)` over rows, which are pytrees with a leading axis or else `Drawn`.

    One compilation serves any number of rows. NumPy's arrays give NumPy's, and under `jit` a call is one
    operation on JAX's.

    Args:
        unfit: The reason not to try a kernel, as a clause that follows "because".
        count: The number of rows in every call, if it is fixed and small.
        sort: Group similar rows in a vector, since they take similar steps.
    """

    function: Callable[[Any, Any], Any]
    unfit: str = ""
    count: int | None = None
    sort: bool = False

    def __post_init__(self) -> None:
        self._trace = _once(functools.partial(_Traced, self))

    def _traced(self, shared: object, rows: object) -> tuple[_Traced, list]:
        """The trace for these arguments, and the leaves of `shared`."""
        rows = on_host(take(rows, range(1))) if isinstance(rows, Drawn) else rows
        leaves, trees = jax.tree.flatten((shared, rows))
        first = len(jax.tree.leaves(shared))
        common = [each if hasattr(each, "dtype") else np.asarray(each) for each in leaves[:first]]
        kinds = (*((x.shape, x.dtype) for x in common), *((x.shape[1:], x.dtype) for x in leaves[first:]))
        return self._trace(trees, kinds, jax.enable_x64.value), common

    def prepare(self, shared: object, rows: object) -> None:
        """Begin to compile, in the background."""
        traced, _ = self._traced(shared, rows)
        if not traced.why_no_kernel(local_devices()[0]):
            with contextlib.suppress(Unsupported):
                traced.lanes()

    def __call__(
        self,
        shared: object,
        rows: object,
        device: jax.Device | None = None,
        out: object = None,
        keep: Callable[[Any], Any] = lambda results: results,
    ) -> Any:
        """Run the function on every row, and return the results.

        Args:
            out: Arrays to write them into.
            keep: Selects the part of the results to return. The rest is never copied from a GPU.
        """
        named, device = device, device or local_devices()[0]
        rows = on_host(rows) if is_cpu(device) else rows
        traced, common = self._traced(shared, rows)
        if is_traced((common, rows)):
            # Unless it is told otherwise, `jit` runs on JAX's default device.
            operation = traced.operation(named or (accelerators() or [device])[0])
            found: list = operation(*common, *jax.tree.leaves(rows))
        else:
            count = count_of(rows)
            found = jax.tree.leaves(out) or [np.empty((count, *x.shape), x.dtype) for x in traced.results]
            numbers = jax.tree.unflatten(traced.structure, range(len(found)))
            traced.fill(common, rows, device, found, jax.tree.leaves(keep(numbers)))
        return keep(jax.tree.unflatten(traced.structure, found))

    def bound(self, shared: object, rows: object) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Bind all but the first leaf of `shared`. The call gives the result leaves, on one core if a CPU."""
        (traced, (_, *others)), device = self._traced(shared, rows), local_devices()[0]
        if is_cpu(device) and not traced.why_no_kernel(device):
            with contextlib.suppress(Unsupported):
                call = traced.lanes().bound(others + jax.tree.leaves(rows), count_of(rows), stop_if_unwanted)
                traced.report(_lanes_label())
                return call
        tree = jax.tree.structure(shared)
        return lambda first: jax.tree.leaves(self(jax.tree.unflatten(tree, [first, *others]), rows, device))
