"""Blocks of work on threads, each of which has a device and a share of the cores."""

import contextvars
import itertools
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from jaxepi._kernels.cpu.machine import cores

Block = TypeVar("Block")
Result = TypeVar("Result")

_worker = threading.local()
_SHUTDOWN_SECONDS = 0.3


def cores_of_this_block() -> int:
    """How many cores the calling job may use: more than one if there are fewer blocks than cores."""
    return getattr(_worker, "cores", 0) or cores()


def keep_to_one_core() -> None:
    """Limit this thread's jobs to one core, since its machine has a worker on every core."""
    _worker.cores = 1


def stop_if_unwanted() -> None:
    """Raise in a worker whose job is cancelled, as by Ctrl-C. Long jobs call this periodically."""
    if any(stop.is_set() for stop in getattr(_worker, "stops", ())):
        raise CancelledError


def run_locally(
    job: Callable[[Block, jax.Device], Result], blocks: Sequence[Block], devices: list[jax.Device]
) -> Generator[tuple[Block, Result]]:
    """Yield each block with `job(block, device)`, as they finish. There is a thread for each of `devices`.

    Few blocks are in flight at once, so memory stays flat and an interrupt ends the work promptly.
    """
    devices = devices[: len(blocks)]
    # The main thread only waits, since it cannot handle Ctrl-C while it is inside XLA.
    if not blocks or (len(devices) == 1 and threading.current_thread() is not threading.main_thread()):
        yield from ((block, job(block, devices[0])) for block in blocks)
        return
    # JAX's settings can be thread-local, and the workers must share the caller's.
    x64, chosen, context = jax.enable_x64.value, jax.default_device.value, contextvars.copy_context()
    stops = (*getattr(_worker, "stops", ()), threading.Event())
    share = -(-cores_of_this_block() // len(devices))

    def begin() -> None:
        _worker.device, _worker.stops, _worker.cores = next(unused), stops, share

    def work(block: Block) -> tuple[Block, Result]:
        with jax.enable_x64(x64), jax.default_device(chosen):
            return block, context.copy().run(job, block, _worker.device)

    waiting, unused = iter(blocks), iter(devices)
    pool = ThreadPoolExecutor(len(devices), "jaxepi", begin)
    running: set[Future[tuple[Block, Result]]] = set()
    try:
        running = {pool.submit(work, block) for block in itertools.islice(waiting, 2 * len(devices))}
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            running |= {pool.submit(work, block) for block in itertools.islice(waiting, len(done))}
            yield from (future.result() for future in done)
    finally:
        stops[-1].set()
        # A kernel stops at once. XLA cannot be stopped, and is left to end by itself.
        stopping = [future for future in running if not future.cancel()]
        pool.shutdown(wait=not wait(stopping, _SHUTDOWN_SECONDS).not_done, cancel_futures=True)
