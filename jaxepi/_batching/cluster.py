"""The same blocks of work on a Ray cluster, whose workers have only jaxepi installed."""

import contextlib
import copy
import functools
import io
import itertools
import logging
import os
import pickle
import signal
import site
import socket
import sys
import sysconfig
from collections.abc import Callable, Generator, Sequence
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any
from urllib.parse import urlsplit

import jax
import jaxlib

import jaxepi
from jaxepi._batching.blocks import Block, Result, keep_to_one_core
from jaxepi._batching.kernel import record, recording, turned_off
from jaxepi._engines.agents.declaration import Agents
from jaxepi._engines.outputs import Outputs
from jaxepi._errors import InputError, SolverError, import_extra
from jaxepi._kernels.devices import accelerators, local_devices
from jaxepi._model.model import Model
from jaxepi._model.numbers import brief

ray = import_extra("ray", "ray", "Running on a cluster")
cloudpickle: Any = ray.cloudpickle

# How often a block is tried again after its worker or its node has died.
_RETRIES = 5
_CONNECT_SECONDS = 5
_HINT = (
    "Start one with `ray start --head`, and give its address as 'HOST:6379', or 'auto' on one of its nodes."
)
# The address of the cluster that this module joined, if it did.
_joined: list[str] = []


def connect(address: object) -> None:
    """Connect to the cluster at `address`. It stays connected, so workers keep kernels."""
    endpoint = _endpoint(address) if isinstance(address, str) else None
    if not isinstance(address, str) or not (endpoint or address == "auto"):
        raise InputError(f"cluster must be the address of a Ray cluster, not {brief(address)}. {_HINT}")
    if ray.is_initialized():
        current = ray.get_runtime_context().gcs_address
        if address not in ("auto", current, *_joined):
            raise InputError(
                f"This process is connected to the Ray cluster at {current}, not {address}. "
                "Give cluster='auto' to use it, or call ray.shutdown() first."
            )
        return
    try:
        if endpoint:
            # Ray itself would go on trying for many minutes.
            socket.create_connection(endpoint, _CONNECT_SECONDS).close()
        handler = signal.getsignal(signal.SIGTERM)
        ray.init(address, logging_level=logging.WARNING)
        if callable(handler) and signal.getsignal(signal.SIGTERM) is not handler:
            signal.signal(signal.SIGTERM, handler)  # Ray's own would exit without the finished runs
    except OSError as error:
        raise InputError(f"No Ray cluster answers at {address!r} ({error}). {_HINT}") from None
    except (RuntimeError, ValueError, ImportError, ray.exceptions.RayError) as error:
        raise InputError(f"Cannot join the Ray cluster at {address!r}: {error}") from None
    _joined[:] = [address]


def _endpoint(address: str) -> tuple[str, int] | None:
    with contextlib.suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname and parts.port and parts.scheme in ("", "ray"):
            return parts.hostname, parts.port
    return None


def offers(address: str, resource: str) -> bool:
    connect(address)
    return ray.cluster_resources().get(resource, 0) >= 1


def run_on_cluster(
    job: Callable[[Block, jax.Device], Result], blocks: Sequence[Block], resource: str
) -> Generator[tuple[Block, Result]]:
    """Yield each block with `job(block, device)`, as they finish. Each takes one "GPU" or one "CPU"."""
    # In a list, the job is fetched only by a worker that lacks it.
    shared = [ray.put(_pack(job))], _versions(), jax.enable_x64.value, turned_off()
    # Without max_calls=0, Ray ends a GPU's worker after each task, and the compiled kernel with it.
    task = ray.remote(num_gpus=int(resource == "GPU"), max_retries=_RETRIES, max_calls=0)(run_block)
    waiting = iter(blocks)
    running: dict[object, Block] = {}
    # If the caller stops iterating, the few blocks in flight run to their end. Cancelling a task just as it
    # finishes can make Ray abort the caller's process, with all its results.
    while True:
        # Enough to keep every worker fed and an autoscaler asking for more, but memory stays flat.
        slots = 3 * int(ray.cluster_resources().get(resource, 0)) + 2 - len(running)
        running |= {task.remote(*shared, block): block for block in itertools.islice(waiting, max(slots, 0))}
        if not running:
            return
        ray.wait(list(running))
        for done in ray.wait(list(running), num_returns=len(running), timeout=0)[0]:
            result, paths = _fetch(done)
            record(paths)
            # Arrays arrive as read-only views of Ray's shared memory, which they would keep occupied.
            yield running.pop(done), copy.deepcopy(result)


def _fetch(done: object) -> tuple:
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


def _pack(job: object) -> bytes:
    """Pickle a job. The user's own modules go by value, so that workers need no copy of those files."""
    try:
        with contextlib.ExitStack() as registered:
            return _Packer(registered, job).packed
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The model or an output cannot be sent to the cluster: {error}. "
            "Its functions may use numbers, arrays and other functions, but no open file, lock or connection."
        ) from error


class _Packer(cloudpickle.CloudPickler):
    def __init__(self, registered: contextlib.ExitStack, root: object) -> None:
        super().__init__(stream := io.BytesIO())
        self._registered, self._root = registered, root
        self.dump(root)
        self.packed = stream.getvalue()

    def reducer_override(self, thing: Any) -> tuple:
        if isinstance(thing, Model | Agents | Outputs) and thing is not self._root:
            # Kernels are cached by the identity of these, so a worker must unpickle each once for all jobs.
            return _unpickled_once, (_Packer(self._registered, thing).packed,)
        is_cached = type(thing) is type(_is_installed)
        if is_cached and (thing.__module__ == "__main__" or _is_users(thing.__module__)):
            # It would be pickled by name. Send the wrapped function instead, and cache it anew.
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        if isinstance(thing, ModuleType | FunctionType | type):
            name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
            if name not in cloudpickle.cloudpickle.list_registry_pickle_by_value() and _is_users(name):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self._registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return super().reducer_override(thing)


def _cached(function: Callable[..., object], settings: dict) -> object:
    return functools.lru_cache(**settings)(function)


@functools.cache
def _is_installed(package: str, file: str) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    is_at_home = package == "jaxepi" or any(Path(file).is_relative_to(home) for home in homes)
    return is_at_home or any(metadata.distributions(name=package))


def _is_users(module: str) -> bool:
    """Whether this is a loaded Python file that belongs to no installed package."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module != "__main__" and file.endswith(".py") and not _is_installed(module.partition(".")[0], file)


@functools.lru_cache(maxsize=16)
def _unpickled_once(packed: bytes) -> object:
    return pickle.loads(packed)


def _versions() -> dict[str, str]:
    """The versions that must match on all nodes, for a job to unpickle and to give the same numbers."""
    return {"jaxepi": jaxepi.__version__, "jax": jax.__version__, "jaxlib": jaxlib.__version__}


@functools.lru_cache(maxsize=4)
def _job(reference: object) -> Callable[[range, jax.Device], object]:
    return pickle.loads(ray.get(reference))


def run_block(
    job: list[object], wanted: dict[str, str], x64: bool, kernels_off: bool, block: range
) -> object:
    """One block on a worker, and what it ran on. `job` holds a reference to the packed job."""
    for name, version in _versions().items():
        if version != wanted[name]:
            raise InputError(f"A worker has {name} {version}. Install {wanted[name]} on every node.")
    os.environ["JAXEPI_KERNELS"] = "0" if kernels_off else "1"
    keep_to_one_core()
    with jax.enable_x64(x64), recording() as paths:
        # Ray shows a worker only the GPU that it has been given.
        return _job(*job)(block, (accelerators() or local_devices())[0]), set(paths)
