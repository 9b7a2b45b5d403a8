"""The fallback for functions that have no kernel: `vmap` on XLA."""

import contextlib
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params

from jaxepi._batching.blocks import cores, cores_of_this_block, run_locally, stop_if_unwanted
from jaxepi._batching.compiling import Compiled
from jaxepi._batching.rows import padded, power_of_two_for, power_of_two_within, put, split, take
from jaxepi._kernels.devices import is_cpu

# A third of 1,024, rounded up to a cache line. Arrays whose size is a power of two map to the same few cache
# sets and evict each other: 256 lanes cost a fifth more for each run, and 512 three times as much.
_WIDE = 344
# For few rows, and for a diffrax solver, whose runs differ in their step counts and wait for the slowest.
_NARROW = 16
_CACHE_BYTES = 1 << 20
_LAPACK = [each for each in vars(jax.lax.linalg).values() if isinstance(each, Primitive)]
# Each call of LAPACK blocks one of XLA's threads while others work, so some must stay free.
_lapack_calls = threading.Semaphore(max(cores() // 2, 1))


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
