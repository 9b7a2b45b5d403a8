"""Where the blocks of a job run: on this machine's cores and devices, or on a Ray cluster."""

import contextlib
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import jax

from jaxepi._batching.blocks import run_locally, threads_for
from jaxepi._batching.progress import ProgressBar
from jaxepi._batching.rows import joined, power_of_two_within, split
from jaxepi._kernels.devices import accelerators, is_chosen, local_devices

Result = TypeVar("Result")

_BLOCK_BYTES = 32 << 20
_CPU_BLOCK_ROWS = (512, 8192)
_GPU_BLOCK_ROWS = 1 << 18
# Fewer runs leave most of a GPU idle.
_FEWEST_GPU_RUNS = 1 << 13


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
            finished = run_locally(job, blocks, threads_for(devices))
        else:
            from jaxepi._batching.cluster import run_on_cluster

            finished = run_on_cluster(job, blocks, self.cluster, "GPU" if self.on_accelerators else "CPU")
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
