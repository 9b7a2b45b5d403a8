"""`jax.jit` for outermost calls, with the compiler options that speed up a CPU."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Primitive,
    get_opaque_trace_state,
    jaxpr_as_fun,
    jaxprs_in_params,
)

from jaxepi._batching.blocks import cores, cores_of_this_block, run_locally, stop_if_unwanted
from jaxepi._batching.rows import padded, power_of_two_for, power_of_two_within, put, split, take
from jaxepi._kernels.devices import is_cpu, local_devices
from jaxepi._model.numbers import full_precision

Keys = ParamSpec("Keys")
Made = TypeVar("Made")

# Wide vectors gain 1.3 to 2 times where the processor has them, and cost nothing elsewhere.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# Each of jaxepi's threads runs a block, so XLA's own threading of small loops would only add waits.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For a program that only calls kernels, where optimising the glue code takes most of the compile time.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

_probe = jax.jit(lambda: False)
with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()
# A third of 1,024, rounded up to a cache line. Arrays whose size is a power of two map to the same few cache
# sets and evict each other: 256 lanes cost a fifth more for each run, and 512 three times as much.
_WIDE = 344
# For few rows, and for a diffrax solver, whose runs differ in their step counts and wait for the slowest.
_NARROW = 16
_CACHE_BYTES = 1 << 20
_LAPACK = [each for each in vars(jax.lax.linalg).values() if isinstance(each, Primitive)]
# Each call of LAPACK blocks one of XLA's threads while others work, so some must stay free.
_lapack_calls = threading.Semaphore(max(cores() // 2, 1))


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
            with full_precision(args):
                return function(*args)

        self.function = precisely
        options = _CPU_OPTIONS | (_ONE_THREAD if one_thread else {}) | (_UNOPTIMISED if only_calls else {})
        self._on_cpu, self._elsewhere = jax.jit(precisely, compiler_options=options), jax.jit(precisely)

    def __call__(self, *args: object, device: jax.Device | None = None) -> Any:
        # Always naming the device keeps "the default" and that same device by name to one compilation.
        with jax.default_device(device := device or local_devices()[0]):
            return (self._on_cpu if is_cpu(device) else self._elsewhere)(*args)


class OnXla:
    """A jaxpr over rows. Its first `shared` inputs are the same for all.

    Args:
        lone: Run the rows one at a time, which avoids tracing `vmap`.
        adaptive: Rows may differ widely in their work.
    """

    def __init__(self, code: ClosedJaxpr, shared: int, lone: bool, adaptive: bool) -> None:
        self._shared, self._lone, self._adaptive, function = shared, lone, adaptive, jaxpr_as_fun(code)
        eqns = list(_all_eqns(code.jaxpr))
        row_bytes = (sum(8 * getattr(each.aval, "size", 0) for each in eqn.outvars) for eqn in eqns)
        self._max_rows = power_of_two_within(_CACHE_BYTES // max([1, *row_bytes]))
        calls_lapack = any(eqn.primitive in _LAPACK for eqn in eqns)
        self._semaphore = _lapack_calls if calls_lapack else contextlib.nullcontext()

        def operation(*arguments: jax.Array) -> list[jax.Array]:
            common, rows = arguments[:shared], arguments[shared:]
            if lone and len(rows[0]) == 1:
                return [jax.numpy.asarray(each)[None] for each in function(*common, *take(rows, 0))]
            return jax.vmap(lambda row: function(*common, *row))(rows)

        self.operation, self._compiled = operation, Compiled(operation)

    def __call__(self, arguments: list[np.ndarray], out: list[np.ndarray], device: jax.Device) -> None:
        """A CPU runs cache-sized groups of rows on the available cores. Other devices run all at once."""
        common, rows = jax.device_put(arguments[: self._shared], device), arguments[self._shared :]
        count = len(rows[0])
        if self._lone or not is_cpu(device):
            size = 1 if self._lone else power_of_two_for(count)
        else:
            size = min(_NARROW if self._adaptive or count < _WIDE // 2 else _WIDE, self._max_rows)

        def run(group: range, device: jax.Device) -> None:
            with self._semaphore:
                stop_if_unwanted()
                found = self._compiled(*common, *padded(take(rows, group), size), device=device)
                found = [np.asarray(each)[: len(group)] for each in found]
            stop_if_unwanted()
            put(out, group, found)

        if count <= size:
            run(range(count), device)
        else:
            list(run_locally(run, split(count, size), [device] * cores_of_this_block()))


def _all_eqns(code: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in code.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _all_eqns(inner)
