"""Pickling a job for a Ray worker that has only jaxepi installed, and running it on that worker."""

import contextlib
import functools
import io
import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import jax
import jaxlib
import ray
from ray import cloudpickle

import jaxepi
from jaxepi._batching import ran_on
from jaxepi._batching.blocks import keep_to_one_core
from jaxepi._errors import InputError
from jaxepi._kernels.devices import accelerators, local_devices
from jaxepi._model.model import Model

_CACHED: Any = type(functools.cache(print))


def pack(job: object) -> bytes:
    """Pickle a job. The user's own modules go by value, so that workers need no copy of those files."""
    try:
        with contextlib.ExitStack() as registered:
            return _Packer(registered, None).pack(job)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The model or an output cannot be sent to the cluster: {error}. "
            "Its functions may use numbers, arrays and other functions, but no open file, lock or connection."
        ) from error


class _Packer(cloudpickle.CloudPickler):
    def __init__(self, registered: contextlib.ExitStack, model: Model | None) -> None:
        self._registered, self._model, self._stream = registered, model, io.BytesIO()
        super().__init__(self._stream)

    def pack(self, thing: object) -> bytes:
        self.dump(thing)
        return self._stream.getvalue()

    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, Model) and thing is not self._model:
            # Kernels are cached per Model object, so a worker must unpickle each model once for all jobs.
            return _model, (_Packer(self._registered, thing).pack(thing),)
        if isinstance(thing, _CACHED) and (thing.__module__ == "__main__" or _is_users(thing.__module__)):
            # It would be pickled by name. Send the wrapped function instead, and cache it anew.
            return _cached, (thing.cache_parameters(),), thing.__wrapped__, None, None, _fill
        if isinstance(thing, ModuleType | FunctionType | type):
            name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
            if name not in cloudpickle.cloudpickle.list_registry_pickle_by_value() and _is_users(name):
                self._registered.enter_context(_by_value(sys.modules[name]))
        return super().reducer_override(thing)


def _cached(settings: dict[str, Any]) -> object:
    """An `lru_cache` whose function `_fill` sets later, since that may refer back to the cache."""
    holder: list[Callable[..., object]] = []
    cached: Any = functools.lru_cache(**settings)(lambda *given, **named: holder[0](*given, **named))
    cached.holder = holder
    return cached


def _fill(cached: Any, function: Any) -> None:
    cached.holder.append(function)
    functools.update_wrapper(cached, function)


@contextlib.contextmanager
def _by_value(module: ModuleType) -> Iterator[None]:
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _is_users(module: str) -> bool:
    """Whether this is a loaded Python file that belongs to no installed package."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module != "__main__" and file.endswith(".py") and not _is_installed(module.partition(".")[0], file)


@functools.cache
def _is_installed(package: str, file: str) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    if package == "jaxepi" or any(Path(file).is_relative_to(home) for home in homes):
        return True
    return any(metadata.distributions(name=package))


@functools.lru_cache(maxsize=16)
def _model(packed: bytes) -> Model:
    return pickle.loads(packed)


_jobs: dict[str, Callable[[range, jax.Device], object]] = {}
_MAX_JOBS = 4


def versions() -> dict[str, str]:
    """The versions that must match on all nodes, for a job to unpickle and to give the same numbers."""
    return {"jaxepi": jaxepi.__version__, "jax": jax.__version__, "jaxlib": jaxlib.__version__}


def run_block(
    key: str,
    packed: list[ray.ObjectRef],
    wanted: dict[str, str],
    double: bool,
    kernels_off: bool,
    block: range,
) -> object:
    """One block on a worker, and what it ran on. `packed` refers to the job, which is fetched only once."""
    for name, version in versions().items():
        if version != wanted[name]:
            raise InputError(f"A worker has {name} {version}. Install {wanted[name]} on every node.")
    os.environ["JAXEPI_KERNELS"] = "0" if kernels_off else "1"
    keep_to_one_core()
    with jax.enable_x64(double), ran_on.recording() as paths:
        if key not in _jobs:
            if len(_jobs) >= _MAX_JOBS:
                del _jobs[next(iter(_jobs))]
            _jobs[key] = pickle.loads(ray.get(packed[0]))
        # Ray shows a worker only the GPU that it has been given.
        return _jobs[key](block, (accelerators() or local_devices())[0]), set(paths)
