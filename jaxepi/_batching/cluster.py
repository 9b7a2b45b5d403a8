"""The same blocks of work, on a Ray cluster."""

import contextlib
import hashlib
import itertools
import logging
import signal
import socket
from collections.abc import Callable, Generator, Sequence
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit

import jax
import numpy as np

from jaxepi._batching import ran_on
from jaxepi._batching.blocks import Block, Result
from jaxepi._batching.kernel import turned_off
from jaxepi._errors import InputError, SolverError, import_extra
from jaxepi._model.numbers import brief

# How often a block is tried again after its worker or its node has died.
_RETRIES = 5
_CONNECT_SECONDS = 5
_HOW = (
    "Start one with `ray start --head`, and give its address as 'HOST:6379', or 'auto' on one of its nodes."
)
# The address of the cluster that this module joined, if it did.
_joined: list[str] = []


def connect(address: object) -> ModuleType:
    """Connect to the cluster at `address` and return Ray. It stays connected, so workers keep kernels."""
    if not isinstance(address, str) or (address != "auto" and _endpoint(address) is None):
        raise InputError(f"cluster must be the address of a Ray cluster, not {brief(address)}. {_HOW}")
    ray = import_extra("ray", "ray", "Running on a cluster")
    if ray.is_initialized():
        current = ray.get_runtime_context().gcs_address
        if address not in ("auto", current, *_joined):
            raise InputError(
                f"This process is connected to the Ray cluster at {current}, not {address}. "
                "Give cluster='auto' to use it, or call ray.shutdown() first."
            )
        return ray
    try:
        if address != "auto":
            # Ray itself would go on trying for many minutes.
            socket.create_connection(_endpoint(address), _CONNECT_SECONDS).close()
        handler = signal.getsignal(signal.SIGTERM)
        ray.init(address, logging_level=logging.WARNING)
        if callable(handler) and signal.getsignal(signal.SIGTERM) is not handler:
            signal.signal(signal.SIGTERM, handler)  # Ray's own would exit without the finished runs
    except OSError as error:
        raise InputError(f"No Ray cluster answers at {address!r} ({error}). {_HOW}") from None
    except (RuntimeError, ValueError, ImportError, ray.exceptions.RayError) as error:
        raise InputError(f"Cannot join the Ray cluster at {address!r}: {error}") from None
    _joined[:] = [address]
    return ray


def _endpoint(address: str) -> Any:
    with contextlib.suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname and parts.port and parts.scheme in ("", "ray"):
            return parts.hostname, parts.port
    return None


def offers(address: str, resource: str) -> bool:
    return connect(address).cluster_resources().get(resource, 0) >= 1


def run_on_cluster(
    job: Callable[[Block, jax.Device], Result], blocks: Sequence[Block], address: str, resource: str
) -> Generator[tuple[Block, Result]]:
    """Yield each block with `job(block, device)`, as they finish. Each takes one "GPU" or one "CPU"."""
    ray = connect(address)
    from jaxepi._batching import shipping

    packed = shipping.pack(job)
    shared = (
        hashlib.sha256(packed).hexdigest(),
        [ray.put(packed)],
        shipping.versions(),
        jax.enable_x64.value,
        turned_off(),
    )
    # Without max_calls=0, Ray ends a GPU's worker after each task, and the compiled kernel with it.
    task = ray.remote(num_gpus=int(resource == "GPU"), max_retries=_RETRIES, max_calls=0)(shipping.run_block)
    waiting = iter(blocks)
    running: dict[object, Block] = {}
    # If the caller stops iterating, the few blocks in flight run to their end. Cancelling a task just as it
    # finishes can make Ray abort the caller's process, with all its results.
    while True:
        # Enough to keep every worker fed and an autoscaler asking for more, but memory stays flat.
        room = 3 * int(ray.cluster_resources().get(resource, 0)) + 2 - len(running)
        running |= {task.remote(*shared, block): block for block in itertools.islice(waiting, max(room, 0))}
        if not running:
            return
        ray.wait(list(running))
        for done in ray.wait(list(running), num_returns=len(running), timeout=0)[0]:
            result, paths = _fetch(ray, done)
            ran_on.record(paths)
            # Arrays arrive as read-only views of Ray's shared memory, which they would keep occupied.
            yield running.pop(done), jax.tree.map(_owned, result)


def _owned(leaf: object) -> object:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _fetch(ray: ModuleType, done: object) -> Any:
    try:
        return ray.get(done)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, InputError | SolverError):
            raise error.cause from None
        if isinstance(error.cause, ImportError) or "ModuleNotFoundError" in str(error):
            raise InputError(
                f"A worker lacks a package ({str(error).strip().splitlines()[-1]}). "
                "Install jaxepi, and whatever the model imports, on every node."
            ) from None
        raise
    except ray.exceptions.RayError as error:
        raise SolverError(f"The cluster could not finish a block in {_RETRIES + 1} tries: {error}") from None
