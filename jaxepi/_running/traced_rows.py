"""What the primitive of traced runs computes, and where."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.offloading import FEWEST_ROWS
from jaxepi._batching.rows import power_of_two_for, put, take
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Accuracy, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._kernels.devices import is_chosen
from jaxepi._model.numbers import Array
from jaxepi._running import derivatives
from jaxepi._running.derivatives import Operands, Sparse
from jaxepi._running.error_check import Attempt, Checked, Ladder, refined, within_rtol

# Up to so many runs get a kernel that is no wider than they need.
_FEW = 8


class Solver(Protocol):
    """One run as a pure function of numbered inputs. Equal solvers share their kernels."""

    accuracy: Accuracy
    shapes: tuple[tuple[int, ...], ...]

    def stages(self, order: int) -> Sequence[Stage]: ...

    def __call__(self, method: Method, level: Level, wanted: Sequence[int], inputs: Sparse) -> Attempt: ...


class Request(NamedTuple):
    """Which results, or which of their derivatives; in reverse mode, the gradient in which inputs."""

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

    def attempt(self, method: Method, operands: Operands, level: Level) -> Attempt:
        """Its `others` are the results, but for the size of any factors."""
        solve = functools.partial(self.solver, method, level, self.wanted)
        if not operands.factors:
            found = solve(operands.inputs)
            return found
        operands, size = derivatives.normalised(operands, self.is_reverse)

        def derivative() -> Attempt:
            if self.is_reverse:
                weighted = functools.partial(self.solver, method, level, list(operands.factors[0]))
                return derivatives.in_reverse_mode(weighted, operands, self.wanted)
            return derivatives.in_forward_mode(solve, operands)

        derivative = jax.jit(derivative)
        blank = jax.tree.map(jnp.zeros_like, derivative.eval_shape())
        blank = blank._replace(status=np.int8(status.INVALID_INPUT))
        return lax.cond(operands.ok & (size > 0) & (size < np.inf), derivative, lambda: blank)

    def results(self, operands: Operands, found: Attempt) -> list[Array]:
        is_ok = found.status == status.OK
        if not operands.factors:
            return [*(jnp.where(is_ok, each, np.nan) for each in found.values.values()), found.status]
        # A zero factor gives zero even in a run that failed, so that a caller can mask such runs.
        size = derivatives.normalised(operands, self.is_reverse)[1]
        return [jnp.where(size == 0, 0, jnp.where(is_ok, x * size, np.nan)) for x in found.others.values()]


def count_of(leaves: Sequence[Any]) -> int:
    return np.broadcast_shapes(*(each.shape[:1] for each in leaves))[0]


@shared_by_threads
def _kernel(request: Request, structure: Any, count: int | None, method: Method) -> RowKernel:
    def one(given: tuple[Sparse, Ladder], row: Sparse) -> Checked:
        leaves = given[0] | row
        operands = jax.tree.unflatten(structure, (leaves[n] for n in range(structure.num_leaves)))
        found, is_settled = refined(functools.partial(request.attempt, method, operands), given[1])
        return Checked(request.results(operands, found), found.status, is_settled)

    return RowKernel(one, method.unfit_for_kernels, count)


class _Rows:
    """The operands of one call, as what its runs share and what is each run's own."""

    def __init__(self, request: Request, structure: Any, leaves: Sequence[Array]) -> None:
        self.count, order = count_of(leaves), len(jax.tree.unflatten(structure, leaves).factors)
        self.shared = {n: x[0] for n, x in enumerate(leaves) if len(x) == 1}
        self.rows = {n: x for n, x in enumerate(leaves) if len(x) != 1} or {-1: np.zeros(1, np.int8)}
        accuracy, self.stages = request.solver.accuracy, request.solver.stages(order)
        self.accuracy = accuracy._replace(rtol=accuracy.rtol * derivatives.tolerance(order))
        few = power_of_two_for(self.count) if self.count <= _FEW else None
        self.kernel_of = functools.partial(_kernel, request, structure, few)


def on_host(request: Request, structure: Any, leaves: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results, from NumPy's arrays."""
    call = _Rows(request, structure, leaves)
    return within_rtol(call.kernel_of, call.stages, call.accuracy, (call.shared,), call.rows).results


def on_device(*leaves: Array, request: Request, structure: Any, is_cpu: bool) -> list[Array]:
    """The same, under `jit`. Later stages wait on the host, and are compiled only if a run needs them."""
    call, double = _Rows(request, structure, leaves), jax.enable_x64.value
    if not call.count:
        kinds = request.kinds(jax.tree.unflatten(structure, leaves))
        return [jnp.zeros((0, *shape), dtype) for shape, dtype in kinds]
    (method, levels), *later = call.stages
    kernel_of, accuracy = call.kernel_of, call.accuracy

    def finish(shared: Sparse, rows: Sparse, found: Checked) -> Checked:
        shared, rows, found = jax.tree.map(np.array, (shared, rows, found))
        left = np.flatnonzero(~found.is_settled)
        with jax.enable_x64(double):
            if len(left):
                put(found, left, within_rtol(kernel_of, later, accuracy, (shared,), take(rows, left)))
        return found

    if not is_cpu and not is_chosen() and call.count < FEWEST_ROWS:
        kinds = request.kinds(jax.tree.unflatten(structure, leaves))
        types = [jax.ShapeDtypeStruct((call.count, *shape), dtype) for shape, dtype in kinds]

        def whole(*leaves: Array) -> list[np.ndarray]:
            with jax.enable_x64(double):
                return on_host(request, structure, [*map(np.asarray, leaves)])

        return jax.pure_callback(whole, types, *leaves)
    found = kernel_of(method)((call.shared, Ladder.of(levels, accuracy.rtol, accuracy.dtype)), call.rows)
    if not later:
        return found.results

    def into(_: Any, out: Checked, *given: Any) -> None:
        put(jax.tree.map(np.asarray, out), ..., finish(*given))

    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), found)
    callback = buffer_callback(into, types) if is_cpu else functools.partial(jax.pure_callback, finish, types)
    return lax.cond(
        found.is_settled.all(), lambda: found, lambda: callback(call.shared, call.rows, found)
    ).results
