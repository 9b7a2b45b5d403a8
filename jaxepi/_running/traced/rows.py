"""What the primitive of traced runs computes, and on which device."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef

from jaxepi._batching.offloading import FEWEST_ROWS
from jaxepi._batching.rows import power_of_two_for
from jaxepi._engines import status
from jaxepi._engines.ode.method import Level, Method
from jaxepi._kernels.devices import is_chosen, is_cpu
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Driver, Partial
from jaxepi._running.error_check import Attempt
from jaxepi._running.traced import derivatives
from jaxepi._running.traced.derivatives import Operands, Sparse
from jaxepi._running.traced.solver import Solver

# Up to this many runs get a kernel with no more lanes than they need.
_FEW = 8


class Request(NamedTuple):
    """Selects the results to compute or differentiate; in reverse mode, the inputs of the gradient."""

    solver: Solver
    wanted: tuple[int, ...]
    is_reverse: bool = False
    is_differentiated: bool = False

    def kinds(self, operands: Operands) -> list[tuple[tuple[int, ...], np.dtype]]:
        """The shape and type of each result of one run."""
        if self.is_reverse:
            return [(operands.inputs[n].shape[1:], operands.inputs[n].dtype) for n in self.wanted]
        kinds = [(self.solver.shapes[n], self.solver.accuracy.dtype) for n in self.wanted]
        return kinds if operands.factors else [*kinds, ((), np.dtype(np.int8))]

    def attempt(self, method: Method, level: Level, operands: Operands) -> Attempt:
        """One run or derivative. A derivative's `others` are its results, for factors of size 1."""
        solve = functools.partial(self.solver.run, method, level)
        if not operands.factors:
            return solve(self.wanted, operands.inputs)
        operands, size = derivatives.normalised(operands, self.is_reverse)

        @jax.jit
        def derivative() -> Attempt:
            if self.is_reverse:
                weighted = functools.partial(solve, list(operands.factors[0]))
                return derivatives.in_reverse_mode(weighted, operands, self.wanted)
            return derivatives.in_forward_mode(functools.partial(solve, self.wanted), operands)

        skipped = jax.tree.map(jnp.zeros_like, derivative.eval_shape())
        skipped = skipped._replace(status=np.int8(status.INVALID_INPUT))
        return lax.cond(jnp.asarray(operands.ok) & (size > 0) & (size < np.inf), derivative, lambda: skipped)

    def results(self, operands: Operands, found: Attempt) -> list[Array]:
        is_ok = found.status == status.OK
        if not operands.factors:
            return [*(jnp.where(is_ok, each, np.nan) for each in found.values.values()), found.status]
        # A zero factor gives zero even in a run that failed, so that a caller can mask such runs.
        size = derivatives.normalised(operands, self.is_reverse)[1]
        return [jnp.where(size == 0, 0, jnp.where(is_ok, x * size, np.nan)) for x in found.others.values()]


def count_of(leaves: Sequence[Any]) -> int:
    return np.broadcast_shapes(*(each.shape[:1] for each in leaves))[0]


def _operands(structure: PyTreeDef, shared: Sparse, row: Sparse) -> Operands:
    return jax.tree.unflatten(structure, ((shared | row)[n] for n in range(structure.num_leaves)))


def _attempt(
    request: Request, structure: PyTreeDef, method: Method, level: Level, *leaves: Sparse
) -> Attempt:
    return request.attempt(method, level, _operands(structure, *leaves))


def _results(
    request: Request, structure: PyTreeDef, shared: Sparse, row: Sparse, found: Attempt
) -> list[Array]:
    return request.results(_operands(structure, shared, row), found)


def _driven(request: Request, structure: PyTreeDef, leaves: Sequence[Array]) -> tuple[Driver, Sparse]:
    """The driver, which holds the operands that all runs share, and the rows of the other operands."""
    count, order = count_of(leaves), len(jax.tree.unflatten(structure, leaves).factors)
    accuracy = request.solver.accuracy
    driver = Driver(
        Partial(_attempt, (request, structure)),
        {n: x[0] for n, x in enumerate(leaves) if len(x) == 1},
        accuracy._replace(rtol=accuracy.rtol * derivatives.tolerance(order)),
        chosen=request.solver.stages(order),
        finish=Partial(_results, (request, structure)),
        count=power_of_two_for(count) if count <= _FEW else None,
    )
    return driver, {n: x for n, x in enumerate(leaves) if len(x) != 1} or {-1: np.zeros(1, np.int8)}


def on_host(request: Request, structure: PyTreeDef, *leaves: Array) -> list[np.ndarray]:
    """The results, as NumPy's arrays."""
    with jax.enable_x64(request.solver.has_x64):
        driver, rows = _driven(request, structure, [*map(np.asarray, leaves)])
        return driver.checked(rows).others


def on_device(*leaves: Array, request: Request, structure: PyTreeDef, device: jax.Device) -> list[Array]:
    """The results under `jit`. A few runs cannot fill a GPU, so they use the CPU unless the user chose it."""
    count, kinds = count_of(leaves), request.kinds(jax.tree.unflatten(structure, leaves))
    if not (is_cpu(device) or is_chosen()) and count < FEWEST_ROWS:
        types = [jax.ShapeDtypeStruct((count, *shape), dtype) for shape, dtype in kinds]
        return jax.pure_callback(functools.partial(on_host, request, structure), types, *leaves)
    driver, rows = _driven(request, structure, leaves)
    return driver.staged(rows, device).others
