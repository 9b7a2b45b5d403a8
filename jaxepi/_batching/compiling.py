"""`jax.jit` for outermost calls, with the compiler options that speed up a CPU."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import get_opaque_trace_state

from jaxepi._batching.rows import put
from jaxepi._kernels.devices import is_cpu, local_devices
from jaxepi._model.numbers import whole_products

Keys = ParamSpec("Keys")
Made = TypeVar("Made")

# Wide vectors gain 1.3 to 2 times where the processor has them, and cost nothing elsewhere.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# Our own threads each run a block. XLA splitting every small loop among its threads as well only adds waits.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For a program that only calls kernels, where optimising the glue code takes most of the compile time.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

_probe = jax.jit(lambda: False)
with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def inside_jit() -> bool:
    """Whether JAX is staging the caller, even if every argument is concrete. Options are refused there."""
    return get_opaque_trace_state() != _EAGER and isinstance(_probe(), jax.core.Tracer)


def host_call(function: Callable[..., object], like: object, device: jax.Device) -> Callable[..., Any]:
    """Wrap a NumPy function as a host callback for `device`. Its results are shaped as `like` is."""
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    if not is_cpu(device):
        return functools.partial(jax.pure_callback, function, types)
    # On a CPU `pure_callback` can deadlock: it waits for copies by the threads that it may be blocking.
    return buffer_callback(
        lambda _, out, *given: put(jax.tree.map(np.asarray, out), ..., function(*given)), types
    )


def shared_by_threads(make: Callable[Keys, Made]) -> Callable[Keys, Made]:
    """Cache `make`. With `lru_cache` alone, threads that ask at once each get, and compile, their own."""
    cached, lock = functools.lru_cache(maxsize=64)(make), threading.RLock()

    @functools.wraps(cached)
    def get(*keys: object, **named: object) -> Made:
        with lock:
            return cached(*keys, **named)

    return get


class Compiled:
    """`function`, compiled for whichever device it is called on. Never call it under a transformation."""

    def __init__(
        self, function: Callable[..., object], one_thread: bool = True, only_calls: bool = False
    ) -> None:
        @functools.wraps(function)
        def precisely(*args: object) -> object:
            with whole_products(args):
                return function(*args)

        self.function = precisely
        options = _CPU_OPTIONS | (_ONE_THREAD if one_thread else {}) | (_UNOPTIMISED if only_calls else {})
        self._on_cpu, self._elsewhere = jax.jit(precisely, compiler_options=options), jax.jit(precisely)

    def __call__(self, *args: object, device: jax.Device | None = None) -> Any:
        # Always naming the device keeps "the default" and that same device by name to one compilation.
        with jax.default_device(device := device or local_devices()[0]):
            return (self._on_cpu if is_cpu(device) else self._elsewhere)(*args)
