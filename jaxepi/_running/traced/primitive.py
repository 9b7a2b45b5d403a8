"""Checked runs as one JAX primitive, with rules for `vmap`, `jvp` and transposition.

The same primitive gives their derivatives. Those of order k are linear in k factors, and symmetric in the
tangents among them. So every rule only binds it again with other factors, and transformations nest freely.

Every operand has a leading axis: one entry for each run, or one for all.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxepi._batching.kernel import FEWEST_ROWS
from jaxepi._batching.rows import power_of_two_for
from jaxepi._engines import status
from jaxepi._engines.grid import Grid, make_grid
from jaxepi._engines.ode.accuracy import Accuracy, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan
from jaxepi._engines.outputs import Record
from jaxepi._kernels.devices import device_for, is_chosen, is_cpu
from jaxepi._model.inputs.state import InitialRules, Inputs, placed_people
from jaxepi._model.numbers import Array, is_traced
from jaxepi._running.driver import Attempt, Driver, Partial
from jaxepi._running.traced.solver import Operands, Solver, Sparse, derivative_of, normalised

# Up to this many runs get a kernel with no more lanes than they need.
_FEW = 8
# Where the saved times are traced, the steps are chosen as for a run of this many days.
_LONG = np.array([0.0, 3650.0])


class Request(NamedTuple):
    """Selects the results to compute or differentiate; in reverse mode, the inputs of the gradient.

    Attributes:
        structure: The pytree structure of the `Operands`, whose leaves the primitive takes.
    """

    solver: Solver
    wanted: tuple[int, ...]
    is_reverse: bool = False
    is_differentiated: bool = False
    structure: Any = None

    def operands(self, leaves: Iterable[object]) -> Operands:
        return self.structure.unflatten(leaves)

    def kinds(self, leaves: Sequence[object]) -> list[tuple[tuple[int, ...], np.dtype]]:
        """The shape and type of each result of one run."""
        operands = self.operands(leaves)
        if self.is_reverse:
            return [(operands.inputs[n].shape[1:], operands.inputs[n].dtype) for n in self.wanted]
        kinds = [(self.solver.shapes[n], self.solver.accuracy.dtype) for n in self.wanted]
        return kinds if operands.factors else [*kinds, ((), np.dtype(np.int8))]

    def attempt(self, method: Method, level: Level, shared: Sparse, row: Sparse) -> Attempt:
        """One run or derivative. A derivative's `others` are its results, for factors of size 1."""
        solve, operands = functools.partial(self.solver.run, method, level), self._operands(shared, row)
        if not operands.factors:
            return solve(self.wanted, operands.inputs)
        operands, size = normalised(operands, self.is_reverse)
        derivative = jax.jit(lambda: derivative_of(solve, operands, self.wanted, self.is_reverse))
        skipped = jax.tree.map(jnp.zeros_like, derivative.eval_shape())
        skipped = skipped._replace(status=np.int8(status.INVALID_INPUT))
        return lax.cond(jnp.asarray(operands.ok) & (size > 0) & (size < np.inf), derivative, lambda: skipped)

    def _operands(self, shared: Sparse, row: Sparse) -> Operands:
        return self.operands((shared | row)[n] for n in range(self.structure.num_leaves))

    def results(self, shared: Sparse, row: Sparse, found: Attempt) -> list[Array]:
        is_ok, operands = found.status == status.OK, self._operands(shared, row)
        if not operands.factors:
            return [*(jnp.where(is_ok, each, np.nan) for each in found.values.values()), found.status]
        # A zero factor gives zero even in a run that failed, so that a caller can mask such runs.
        size = normalised(operands, self.is_reverse)[1]
        return [jnp.where(size == 0, 0, jnp.where(is_ok, x * size, np.nan)) for x in found.others.values()]


def _count_of(leaves: Sequence[Array | jax.core.ShapedArray]) -> int:
    return np.broadcast_shapes(*(each.shape[:1] for each in leaves))[0]


def _make_driver(request: Request, leaves: Sequence[Array]) -> tuple[Driver, Sparse]:
    """The driver, which holds the operands that all runs share, and the rows of the other operands."""
    count, order = _count_of(leaves), len(request.operands(leaves).factors)
    # Each order may err ten times as much. Of the 6, `away_from_zero` takes a factor of 3, and the 2 is a
    # measured margin against runs that agree by chance.
    accuracy, slack = request.solver.accuracy, 10**order / 6 if order else 1
    driver = Driver(
        Partial(Request.attempt, (request,)),
        {n: x[0] for n, x in enumerate(leaves) if len(x) == 1},
        accuracy._replace(rtol=accuracy.rtol * slack),
        chosen=request.solver.stages(order),
        finish=Partial(Request.results, (request,)),
        count=power_of_two_for(count) if count <= _FEW else None,
    )
    return driver, {n: x for n, x in enumerate(leaves) if len(x) != 1} or {-1: np.zeros(1, np.int8)}


def _on_host(*leaves: Array, request: Request) -> list[np.ndarray]:
    """The results, as NumPy's arrays."""
    with jax.enable_x64(request.solver.has_x64):
        driver, rows = _make_driver(request, [*map(np.asarray, leaves)])
        return driver.checked(rows).others


def _on_device(*leaves: Array, request: Request, device: jax.Device) -> list[Array]:
    """The results under `jit`. A few runs cannot fill a GPU, so they use the CPU unless the user chose it."""
    count, kinds = _count_of(leaves), request.kinds(leaves)
    if not (is_cpu(device) or is_chosen()) and count < FEWEST_ROWS:
        types = [jax.ShapeDtypeStruct((count, *shape), dtype) for shape, dtype in kinds]
        return jax.pure_callback(functools.partial(_on_host, request=request), types, *leaves)
    driver, rows = _make_driver(request, leaves)
    return driver.staged(rows, device).others


_runs = Primitive("jaxepi_runs")
_runs.multiple_results = True


def bind(request: Request, operands: Operands) -> list[Array]:
    """The results that `request` wants. For the runs themselves, their statuses follow."""
    # A derivative that no method can give is refused now, and not when the caller compiles.
    request.solver.stages(len(operands.factors))
    leaves, structure = jax.tree.flatten(operands)
    # Under `shard_map` all operands must vary over the same devices. JAX then sums a shared one's cotangent.
    varying = [jax.typeof(each).mat.varying for each in leaves]
    if every := frozenset().union(*varying):
        leaves = [
            lax.pcast(x, tuple(every - axes), to="varying") for x, axes in zip(leaves, varying, strict=True)
        ]
    return _runs.bind(*leaves, request=request._replace(structure=structure))


@_runs.def_abstract_eval
def _result_types(*leaves: jax.core.ShapedArray, request: Request) -> list[jax.core.ShapedArray]:
    count, kinds = _count_of(leaves), request.kinds(leaves)
    mesh = max((each.sharding.mesh for each in leaves), key=lambda mesh: mesh.size)
    where = {"sharding": jax.NamedSharding(mesh, jax.P()), "manual_axis_type": leaves[0].mat}
    return [jax.core.ShapedArray((count, *shape), dtype, **where) for shape, dtype in kinds]


def _lowering_rule(context: mlir.LoweringRuleContext, *leaves: object, **params: object) -> list:
    device = device_for((context.platforms or context.module_context.platforms)[0])
    # Each device's share is an ordinary array from here on.
    plain = functools.partial(jax.tree.map, lambda x: jax.core.ShapedArray(x.shape, x.dtype))
    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    return mlir.lower_fun(functools.partial(_on_device, device=device))(context, *leaves, **params)


def _batching_rule(
    leaves: Sequence[Array], axes: Sequence[int | None], **params: object
) -> tuple[list[Array], list[int]]:
    """The new axis joins that of the runs."""
    leaves = [x[None] if n is None else jnp.moveaxis(x, n, 0) for x, n in zip(leaves, axes, strict=True)]
    both = np.broadcast_shapes(*(x.shape[:2] for x in leaves))

    def joined(x: Array) -> Array:
        if x.shape[:2] == (1, 1):
            return x[0]
        return jnp.broadcast_to(x, (*both, *x.shape[2:])).reshape(math.prod(both), *x.shape[2:])

    results = _runs.bind(*map(joined, leaves), **params)
    return [each.reshape(*both, *each.shape[1:]) for each in results], [0] * len(results)


def _nonzero(pairs: Iterable[tuple[int, Array]]) -> Sparse:
    return {n: each for n, each in pairs if type(each) is not ad.Zero and each.dtype != jax.dtypes.float0}


def _jvp_rule(primals: Sequence[Array], tangents: Sequence[Array], request: Request) -> tuple[list, list]:
    given, moved = request.operands(primals), request.operands(tangents)
    request = request._replace(is_differentiated=True)
    results = bind(request, given)
    if not given.factors:
        given = given._replace(ok=results[-1] == status.OK)
    # The product rule: a new order from the inputs, and each factor's own tangent in its place.
    variants = [(*given.factors, _nonzero(moved.inputs.items()))]
    for n, factor in enumerate(moved.factors):
        variants.append((*given.factors[:n], _nonzero(factor.items()), *given.factors[n + 1 :]))
    terms = [bind(request, given._replace(factors=factors)) for factors in variants if all(factors)]
    sums = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    return results, sums + [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(sums) :]]


def _transpose_rule(cotangents: Sequence[Any], *leaves: Any, request: Request) -> list[Any]:
    given, indices = request.operands(leaves), request.operands(range(len(leaves)))
    pulled: list[Array | None] = [None] * len(leaves)
    if not (cotangent := _nonzero(zip(request.wanted, cotangents, strict=True))):
        return pulled
    linear = [tuple(n for n, x in each.items() if ad.is_undefined_primal(x)) for each in given.factors]
    ((number, wanted),) = ((number, each) for number, each in enumerate(linear) if each)
    others = given.factors[:number] + given.factors[number + 1 :]
    factors = (*others, cotangent) if request.is_reverse else (cotangent, *others)
    swapped = request._replace(wanted=wanted, is_reverse=not request.is_reverse or number > 0)
    for n, each in zip(wanted, bind(swapped, given._replace(factors=factors)), strict=True):
        index = indices.factors[number][n]
        pulled[index] = each.sum(0, keepdims=True) if leaves[index].aval.shape[0] == 1 else each
    return pulled


def _dce_rule(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """The DCE rule. It prunes only under differentiation; otherwise a run equals a direct one bitwise."""
    eqn = others[-1]  # later versions of JAX put another argument before it
    request = eqn.params["request"]
    wanted = tuple(itertools.compress(request.wanted, used))
    if wanted and request.is_differentiated:
        is_kept = itertools.chain(used[: len(request.wanted)], itertools.repeat(True))
        results = list(itertools.compress(eqn.outvars, is_kept))
        eqn = eqn.replace(outvars=results, params=eqn.params | {"request": request._replace(wanted=wanted)})
    return [any(used)] * len(eqn.invars), eqn if any(used) else None


_runs.def_impl(lambda *leaves, request: jax.device_put(_on_host(*leaves, request=request)))
mlir.register_lowering(_runs, _lowering_rule)
batching.primitive_batchers[_runs] = _batching_rule
ad.primitive_jvps[_runs] = _jvp_rule
ad.primitive_transposes[_runs] = _transpose_rule
partial_eval.dce_rules[_runs] = _dce_rule


def solve_traced(
    plan: Plan, accuracy: Accuracy, stages: Iterable[Stage], inputs: Inputs, grid: Grid
) -> tuple[dict[Record, Array], Array]:
    """The records, which are NaN if the run failed, and its status."""
    if inputs.rules is not None:
        # Call the initial-state functions here, so that JAX itself traces whatever they close over.
        rules = InitialRules((), True) if inputs.rules.endemic else None
        inputs = replace(inputs, initial=placed_people(plan.model, inputs), rules=rules)
    solver, leaves = Solver.of(plan, accuracy, tuple(stages), inputs, grid)
    operands = Operands({n: (x if is_traced(x) else np.asarray(x))[None] for n, x in leaves.items()})
    *values, outcome = (x[0] for x in bind(Request(solver, tuple(range(len(plan.records)))), operands))
    return dict(zip(plan.records, values, strict=True)), outcome


def run_traced(
    plan: Plan, accuracy: Accuracy, inputs: Inputs, times: Array
) -> tuple[dict[str, Array], Array]:
    """Each trajectory by its name, and the status."""
    model, are_valid = plan.model, None
    if is_traced(times):
        are_valid = (jnp.diff(times) > 0).all() & (times[0] >= 0) & (times[-1] > 0) & (times[-1] < np.inf)
        times = jnp.where(are_valid, times, 1 + np.arange(len(times), dtype=times.dtype))
    grid = typical = make_grid(model, inputs, times, longest=accuracy.longest)
    if are_valid is not None and accuracy.step is None:
        typical = make_grid(model, inputs, _LONG)
    values, outcome = solve_traced(plan, accuracy, accuracy.stages(plan, inputs, typical), inputs, grid)
    if are_valid is not None:
        outcome = jnp.where(are_valid, outcome, status.INVALID_INPUT)
        values = {record: each * jnp.where(are_valid, 1, np.nan) for record, each in values.items()}
    return {record.name: each for record, each in values.items()}, outcome
