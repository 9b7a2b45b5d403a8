"""The fallback for functions that have no kernel: `vmap` on XLA."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxepi._batching.blocks import cores, cores_of_this_block, run_locally, stop_if_unwanted
from jaxepi._batching.compiling import Compiled, shared_by_threads
from jaxepi._batching.rows import joined, padded, power_of_two_for, power_of_two_within, split, take
from jaxepi._kernels.devices import is_cpu

# A third of 1,024, rounded up to a cache line. Arrays whose size is a power of two map to the same few cache
# sets and evict each other: 256 lanes cost a fifth more for each run, and 512 three times as much.
_WIDE = 344
# For few rows, and for a diffrax solver, whose runs differ in their step counts and wait for the slowest.
_NARROW = 16
_CACHE_BYTES = 1 << 20
_LAPACK = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
    ]
)


@shared_by_threads
def _lapack_semaphore() -> threading.Semaphore:
    """Limits concurrent LAPACK calls. Each blocks an XLA thread while others work, so some must be free."""
    return threading.Semaphore(max(cores() // 2, 1))


class OnXla:
    """A jaxpr over rows. Its first `shared` inputs are the same for all.

    Args:
        lone: Run the rows one at a time, which avoids tracing `vmap`.
        adaptive: Rows may differ widely in their work.
    """

    def __init__(self, code: ClosedJaxpr, shared: int, lone: bool, adaptive: bool) -> None:
        self._shared, self._lone, self._adaptive, function = shared, lone, adaptive, jaxpr_as_fun(code)
        eqns = list(_all_eqns(code.jaxpr))
        self._max_rows = power_of_two_within(_CACHE_BYTES // max([1, *map(_working_bytes, eqns)]))
        calls_lapack = any(eqn.primitive.name in _LAPACK for eqn in eqns)
        self._semaphore = _lapack_semaphore() if calls_lapack else contextlib.nullcontext()

        def operation(*arguments: jax.Array) -> list[jax.Array]:
            common, rows = arguments[:shared], arguments[shared:]
            if lone and len(rows[0]) == 1:
                return [jax.numpy.asarray(each)[None] for each in function(*common, *take(rows, 0))]
            return jax.vmap(lambda row: function(*common, *row))(rows)

        self.operation = operation
        self._compiled = functools.cache(lambda size: Compiled(operation))

    def __call__(self, arguments: list[np.ndarray], device: jax.Device) -> list[np.ndarray]:
        """A CPU runs cache-sized groups of rows on the available cores. Other devices run all at once."""
        common, rows = jax.device_put(arguments[: self._shared], device), arguments[self._shared :]
        count = len(rows[0])
        if self._lone or not is_cpu(device):
            size = 1 if self._lone else power_of_two_for(count)
        else:
            size = min(_NARROW if self._adaptive or count < _WIDE // 2 else _WIDE, self._max_rows)
        groups, compiled = split(count, size), self._compiled(size)

        def run(part: range, _: object = None) -> list[np.ndarray]:
            done = []
            for group in groups[part.start : part.stop]:
                with self._semaphore:
                    stop_if_unwanted()
                    found = compiled(*common, *padded(take(rows, group), size), device=device)
                    done.append([np.asarray(each)[: len(group)] for each in found])
            return joined(done)

        parts = split(len(groups), -(-len(groups) // cores_of_this_block()))
        found = dict(run_locally(run, parts, [device] * len(parts))) if len(parts) > 1 else {}
        return joined([found[part] for part in parts]) if found else run(parts[0])


def _all_eqns(code: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in code.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _all_eqns(inner)


def _working_bytes(eqn: JaxprEqn) -> int:
    """The bytes of an equation's results for one row, such as a loop's carry."""
    return sum(8 * getattr(each.aval, "size", 0) for each in eqn.outvars)
