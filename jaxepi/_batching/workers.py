"""Where the blocks of a job run: on this machine's cores and devices, or on a Ray cluster."""

import contextlib
import sys
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax

from jaxepi._batching.blocks import cores, run_locally
from jaxepi._batching.rows import joined, power_of_two_within, split
from jaxepi._kernels.devices import accelerators, is_chosen, is_cpu, local_devices

_DELAY_SECONDS = 0.5
Result = TypeVar("Result")

_BLOCK_BYTES = 32 << 20
_CPU_BLOCK_ROWS = (512, 8192)
_GPU_BLOCK_ROWS = 1 << 18
# Fewer runs leave most of a GPU idle.
_FEWEST_GPU_RUNS = 1 << 13
# While one thread's block runs on a GPU, the others copy theirs in and out.
_THREADS_FOR_A_GPU = 4


class ProgressBar:
    """Counts finished work, as a context manager.

    Args:
        show: `None` shows the bar in a terminal or notebook, once the job has lasted half a second.
    """

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self._label, self._total, self._done = label, total, 0
        is_visible = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        delay = 0 if show else _DELAY_SECONDS if show is None and is_visible else float("inf")
        self._due = time.monotonic() + delay
        self._bar: Any = None

    def __enter__(self) -> Self:
        self.advance(0)
        return self

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is None and time.monotonic() >= self._due:
            from rich import console, progress

            columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
            self._bar = progress.Progress(*columns, console=console.Console(stderr=True))
            self._bar.add_task(self._label, total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()


class Workers(NamedTuple):
    """A caller's `progress` and `cluster`. By default, this machine and no progress bar.

    Attributes:
        is_large: Whether the job has enough runs for an accelerator.
    """

    progress: bool | None = False
    cluster: str | None = None
    is_large: bool = False

    def for_runs(self, count: int) -> "Workers":
        return self._replace(is_large=count >= _FEWEST_GPU_RUNS)

    @property
    def on_accelerators(self) -> bool:
        """Whether the job runs on accelerators. With a cluster, the local devices do not matter."""
        if self.cluster is None:
            return (self.is_large or is_chosen()) and bool(accelerators())
        from jaxepi._batching.cluster import offers

        return offers(self.cluster, "GPU") and (self.is_large or not offers(self.cluster, "CPU"))

    def block_size(self, count: int, row_bytes: int, on_a_core: int | None = None) -> int:
        """Rows in a block. It does not depend on the number of workers, and so neither do the results."""
        if self.on_accelerators:
            return power_of_two_within(min(_GPU_BLOCK_ROWS, 8 * _BLOCK_BYTES // row_bytes))
        return cpu_block_size(count, row_bytes, on_a_core)

    def run(
        self, job: Callable[[range, jax.Device], Result], blocks: Sequence[range], label: str = ""
    ) -> Generator[tuple[range, Result]]:
        """Yield each block with `job(block, device)`, in the order in which they finish.

        Args:
            job: Must depend on its block alone, return host data, and survive cloudpickle.
        """
        if self.cluster is None:
            devices = accelerators() if self.on_accelerators else local_devices()
            threads = max(cores(), len(devices)) if is_cpu(devices[0]) else _THREADS_FOR_A_GPU * len(devices)
            finished = run_locally(job, blocks, (devices * threads)[:threads])
        else:
            from jaxepi._batching.cluster import run_on_cluster

            finished = run_on_cluster(job, blocks, "GPU" if self.on_accelerators else "CPU")
        # A notebook keeps an interrupted call's frames alive, so the workers must be stopped here.
        with ProgressBar(label, sum(map(len, blocks)), self.progress) as bar, contextlib.closing(finished):
            for block, result in finished:
                yield block, result
                bar.advance(len(block))

    def map(
        self, job: Callable[[range, jax.Device], Result], count: int, size: int, label: str = ""
    ) -> Result:
        """`run` over `count` rows in blocks of `size`, with the arrays of all results joined in order."""
        blocks = split(count, size)
        found = dict(self.run(job, blocks, label))
        return joined([found[block] for block in blocks])


def cpu_block_size(count: int, row_bytes: int, wanted: int | None = None) -> int:
    """The rows in a block on a CPU. By default a short job is split into about four blocks."""
    least, most = _CPU_BLOCK_ROWS
    return power_of_two_within(min(wanted or max(count // 4, least), most, _BLOCK_BYTES // row_bytes))
