"""Rows on a GPU. The CPU's lane kernel checks its results and its speed, and finishes its stragglers."""

import threading
import time
from collections.abc import Callable

import jax
import numpy as np

from jaxepi._batching import ran_on
from jaxepi._batching.blocks import cores_of_this_block, stop_if_unwanted
from jaxepi._batching.rows import (
    Drawn,
    count_of,
    on_host,
    padded,
    power_of_two_for,
    power_of_two_within,
    put,
    take,
)
from jaxepi._kernels.code import Unsupported
from jaxepi._kernels.cpu.lanes import LaneKernel
from jaxepi._kernels.cuda.ptx import BLOCK
from jaxepi._kernels.cuda.threads import ThreadKernel
from jaxepi._kernels.devices import is_chosen
from jaxepi._kernels.program import Program

# A GPU thread is some twenty times slower than a core, so fewer rows than this finish sooner on the CPU.
FEWEST_ROWS = 2048
# A launch and its copies take about a millisecond, and the first a second or more.
_FEWEST_SECONDS = 0.005
_SAMPLE = 32
_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED"
# Once the CPU has proved faster, it keeps the work for this many times as long as the GPU took.
_PATIENCE = 20
# Other threads' batches wait in the same memory.
_SHARE_OF_MEMORY = 1 / 8


def _because(reason: str) -> str:
    return f"{ran_on.ON_LANES}, because {reason}"


def _in_words(error: Exception) -> str:
    if _OUT_OF_MEMORY in str(error):
        return "the GPU is out of memory"
    # XLA puts a whole traceback before what a launch has raised.
    return str(error) if isinstance(error, Unsupported) else f"the GPU failed ({str(error).splitlines()[-1]})"


def in_batches(run: Callable[[range], None], count: int, size: int, least: int = 1) -> int:
    """Run `count` rows in batches, halving the batch size on out-of-memory errors. Returns the last size."""
    first = 0
    while first < count:
        part = range(first, min(first + size, count))
        try:
            run(part)
            first = part.stop
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if _OUT_OF_MEMORY not in str(error) or len(part) <= least:
                raise
            size = power_of_two_within(len(part) - 1)
    return size


class Offloaded:
    """A program on one GPU. Each call first runs a few rows on the CPU, and times them."""

    def __init__(self, program: Program, lanes: LaneKernel, device: jax.Device) -> None:
        self._program, self._lanes, self._device = program, lanes, device
        self._kernel: ThreadKernel | None = None
        self._refusal, self._most_rows, self._cpu_credit = "", 0, 0.0
        self._sizes_seen: set[int] = set()
        self._lock = threading.Lock()

    def kernel(self) -> ThreadKernel:
        with self._lock:
            if self._kernel is None:
                self._kernel = ThreadKernel(self._program, self._lanes.shared, self._device)
                memory = (self._device.memory_stats() or {}).get("bytes_limit", 4 << 30)
                room = int(memory * _SHARE_OF_MEMORY / self._kernel.row_bytes)
                self._most_rows = power_of_two_within(room)
            return self._kernel

    def __call__(
        self,
        common: list[np.ndarray],
        rows: object,
        out: list[np.ndarray],
        wanted: list[int],
        on_lanes: Callable[..., list[np.ndarray]],
    ) -> str:
        """Fill the `wanted` arrays of `out`, and return `ON_GPU`; or say why the rows belong on the CPU."""
        count, is_free = count_of(rows), not is_chosen()
        if is_free and count < FEWEST_ROWS:
            return ran_on.TOO_SMALL
        if self._refusal:
            return _because(self._refusal)
        # If the user chose the GPU for a few long runs, a sample in every call would double the work.
        expected, seconds = self._sample(common, rows) if is_free or not self._sizes_seen else ([], 0)
        on_cpu = seconds * count / _SAMPLE / cores_of_this_block()
        if is_free and on_cpu < _FEWEST_SECONDS:
            return ran_on.TOO_SMALL
        if is_free and self._cpu_credit > on_cpu:
            self._cpu_credit -= on_cpu
            return _because("the CPU has proved faster than the GPU")
        began, is_warm = time.perf_counter(), power_of_two_for(count) in self._sizes_seen
        try:
            left = self._launch(common, rows, [out[number] for number in wanted], wanted, is_free)
        except (Unsupported, jax.errors.JaxRuntimeError, ValueError) as error:
            self._refusal = _in_words(error)
            return _because(self._refusal)
        self._sizes_seen.add(power_of_two_for(count))
        if is_free and is_warm and (on_gpu := time.perf_counter() - began) > on_cpu:
            self._cpu_credit = _PATIENCE * on_gpu
        if len(left):
            put(out, left, on_lanes(take(rows, left)))
        if expected and not all(_agree(out[number][:_SAMPLE], expected[number]) for number in wanted):
            self._refusal = "the GPU's first results differed from the CPU's"
        return _because(self._refusal) if self._refusal else ran_on.ON_GPU

    def _sample(self, common: list[np.ndarray], rows: object) -> tuple[list[np.ndarray], float]:
        """The results of the first rows on one core, and the seconds that they took."""
        first, *others = common + jax.tree.leaves(on_host(take(rows, range(_SAMPLE))))
        call = self._lanes.bound(others, min(count_of(rows), _SAMPLE), stop_if_unwanted)
        began = time.perf_counter()
        return call(first), time.perf_counter() - began

    def _launch(
        self, common: list[np.ndarray], rows: object, out: list[np.ndarray], wanted: list[int], is_free: bool
    ) -> np.ndarray:
        """Run the rows on the GPU, and return the indices of those that it left unfinished."""
        kernel, left = self.kernel(), [np.zeros(0, int)]
        if is_free and self._most_rows < FEWEST_ROWS:
            raise Unsupported("the GPU's memory holds too few of these runs at once")

        def run(part: range) -> None:
            batch = padded(take(rows, part), power_of_two_for(len(part)))
            leaves = jax.tree.leaves(batch.on(self._device) if isinstance(batch, Drawn) else batch)
            found, unfinished = kernel([*common, *leaves], len(part), wanted, stop_if_unwanted)
            put(out, part, found)
            left.append(part.start + unfinished)

        self._most_rows = in_batches(run, count_of(rows), self._most_rows, FEWEST_ROWS if is_free else BLOCK)
        return np.concatenate(left)


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether GPU and CPU agree. They are bitwise equal, except for subnormals and log-uniform draws."""
    if found.dtype.kind != "f":
        return np.array_equal(found, expected)
    limits = np.finfo(found.dtype)
    return np.allclose(found, expected, limits.eps**0.4, limits.tiny**0.5, equal_nan=True)
