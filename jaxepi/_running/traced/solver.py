"""One run as a pure function of numbered inputs, which can be traced long after the call that made it."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from jaxepi._engines import reverse, status
from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.accuracy import Accuracy, Stage
from jaxepi._engines.ode.jumps import jump_error, jumps_with_the_state, moving_kinks
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._errors import InputError
from jaxepi._kernels.program import bind, eval_with
from jaxepi._model.fingerprints import fingerprint
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array, is_traced
from jaxepi._model.views import total
from jaxepi._running.driver import Attempt, away_from_zero

# Arrays keyed by their index among the inputs of a run, or among its results. Those left out are zero.
Sparse = dict[int, Array]
Solve = Callable[..., Attempt]


@dataclass(frozen=True)
class _FromModel:
    """Traces a method when a run first needs it, and integrates only what the wanted results depend on."""

    plan: Plan
    structure: PyTreeDef
    precision: object

    def __call__(self, method: Method, level: Level, wanted: Sequence[int], leaves: Sparse) -> Attempt:
        plan = self.plan
        with jax.default_matmul_precision(self.precision):
            is_current = plan.model._current() is plan.model
        if not is_current:
            raise InputError(
                f"A rate of model {plan.model.name!r} reads a variable that has changed since jax.jit traced "
                "this call. Apply jax.jit anew, or make that variable a parameter."
            )
        records = {n: plan.records[n] for n in wanted}
        inputs, grid = jax.tree.unflatten(self.structure, leaves.values())
        found = solve(replace(plan, records=tuple(records.values())), method, inputs, grid, level)
        values, floors = ({n: each[x] for n, x in records.items()} for each in (found.values, found.floors))
        return Attempt(values, found.status, floors)


class _Captured(NamedTuple):
    """A closed-over tracer, as an input. A random key is passed as its raw data, and `impl` is its PRNG."""

    number: int
    impl: Any

    def read(self, leaves: Sparse) -> Array:
        value = leaves[self.number]
        return value if self.impl is None else jax.random.wrap_key_data(jnp.asarray(value), impl=self.impl)


@dataclass(frozen=True)
class _FromJaxprs:
    """For rates that close over traced values, and so cannot be called once the caller's trace has ended.

    Attributes:
        programs: Each method's jaxpr and its constants.
    """

    computes: str
    programs: dict[Method, tuple[Jaxpr, list]] = field(compare=False, repr=False, default_factory=dict)

    def __call__(self, method: Method, level: Level, wanted: Sequence[int], leaves: Sparse) -> Attempt:
        code, constants = self.programs[method]
        given = [each.read(leaves) if isinstance(each, _Captured) else each for each in constants]
        found = eval_with(code, [*level, *leaves.values()][: len(code.invars)], bind, given)
        outcome, *floors = found[len(found) // 2 :]
        return Attempt({n: found[n] for n in wanted}, outcome, {n: floors[n] for n in wanted})


_shared_programs = functools.lru_cache(maxsize=64)(_FromJaxprs)


def _convert_closures(run: _FromModel, stages: Sequence[Stage], leaves: Sparse) -> tuple[_FromJaxprs, Sparse]:
    """Closure conversion: the jaxprs, and the inputs followed by the tracers that the rates close over."""
    numbers, inputs = dict[int, _Captured](), dict(leaves)

    def traced(stage: Stage) -> tuple[Jaxpr, list]:
        run_all = functools.partial(run, stage.method, wanted=range(len(run.plan.records)))
        code = jax.make_jaxpr(lambda level, leaves: run_all(level, leaves=leaves))(stage.levels[0], leaves)
        for each in code.consts:
            if is_traced(each) and id(each) not in numbers:
                is_key = jax.dtypes.issubdtype(each.dtype, jax.dtypes.prng_key)
                numbers[id(each)] = _Captured(len(inputs), jax.random.key_impl(each) if is_key else None)
                inputs[len(inputs)] = jax.random.key_data(each) if is_key else each
        return code.jaxpr, [numbers.get(id(each), each) for each in code.consts]

    first = traced(stages[0])
    found = _shared_programs(fingerprint(first))
    for stage in stages:
        if stage.method not in found.programs:
            found.programs[stage.method] = first if stage is stages[0] else traced(stage)
    return found, inputs


def _taylor_only(stages: Sequence[Stage]) -> tuple[Stage, ...]:
    """Only the Taylor method, if it is among them, set never to give up in favour of a stiff method."""
    return tuple(Stage(replace(x, max_daily_steps=0), levels) for x, levels in stages if x.scheme == "taylor")


@dataclass(frozen=True)
class Solver:
    """A run as a hashable function, with its methods. Equal solvers share their kernels.

    Attributes:
        shapes: The shapes of the results.
        jumps, kinks: The flows whose rates are discontinuous in the state, and those that have kinks.
    """

    run: _FromModel | _FromJaxprs
    accuracy: Accuracy
    every_stage: tuple[Stage, ...] = field(repr=False)
    shapes: tuple[tuple[int, ...], ...] = field(repr=False)
    jumps: tuple[str, ...] = field(repr=False)
    kinks: tuple[str, ...] = field(repr=False)
    has_x64: bool

    @staticmethod
    def of(
        plan: Plan, accuracy: Accuracy, stages: tuple[Stage, ...], inputs: Inputs, grid: Grid
    ) -> tuple["Solver", Sparse]:
        """The solver, and the inputs that it takes."""
        model, (listed, structure) = plan.model, jax.tree.flatten((inputs, grid))
        run, leaves = _FromModel(plan, structure, jax.default_matmul_precision.value), dict(enumerate(listed))
        shapes = tuple(record.shape(model, len(grid.saves)) for record in plan.records)
        branches = tuple(jumps_with_the_state(model)), tuple(moving_kinks(model))
        every = stages + _taylor_only(stages) if any(branches) else stages
        closed, leaves = _convert_closures(run, every, leaves) if model._holds_tracers else (run, leaves)
        return Solver(closed, accuracy, stages, shapes, *branches, jax.enable_x64.value), leaves

    def stages(self, order: int) -> tuple[Stage, ...]:
        """The methods for a derivative of this order. Only Taylor locates a state-dependent branch."""
        if not order:
            return self.every_stage
        # A caller's fixed steps are differentiated as they are.
        has_kinks = order > 1 and self.kinks and self.accuracy.step is None
        stages = _taylor_only(self.every_stage) if self.jumps or has_kinks else self.every_stage
        if not stages and self.jumps:
            raise jump_error(self.jumps[0])
        if not stages:
            raise InputError(
                f"The rate of flow {self.kinks[0]!r} has a kink, and a second derivative needs its exact "
                "time. Only the Taylor method finds that. Leave out solver=, and write the rate without "
                "sorts, loops and integer powers above 4; or smooth the kink, as jax.nn.softplus does."
            )
        return tuple(self.accuracy.for_derivatives(each, bool(self.kinks)) for each in stages)


class Operands(NamedTuple):
    """A run's inputs, and the factors (tangents or a cotangent) in which one of its derivatives is linear.

    Attributes:
        ok: For a derivative, whether the run itself succeeded.
        factors: A tangent of the inputs for each order. In reverse mode the first is a cotangent instead.
    """

    inputs: Sparse
    ok: Array | None = None
    factors: tuple[Sparse, ...] = ()


def _largest(arrays: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.abs(each).max(initial=0) for each in arrays))


def _size(x: Array) -> Array:
    return jnp.where((largest := _largest([x])) > 0, largest, 1)


def normalised(operands: Operands, is_reverse: bool) -> tuple[Operands, Array]:
    """Scale each factor to size 1. Also returns the product of their sizes, which is 0 if any factor is."""
    factors, sizes = [], []
    for number, factor in enumerate(operands.factors):
        is_cotangent = is_reverse and not number
        size = _largest(x if is_cotangent else x / _size(operands.inputs[n]) for n, x in factor.items())
        factors.append({n: x / size for n, x in factor.items()})
        sizes.append(size)
    product = jnp.where((jnp.stack(sizes) == 0).any(), 0, functools.reduce(jnp.multiply, sizes))
    return operands._replace(factors=tuple(factors)), product


def _jvps(solve: Solve, tangents: Sequence[Sparse], inputs: Sparse) -> tuple[Sparse, Attempt]:
    """The derivative of each result along all the `tangents`, and the run itself."""
    if not tangents:
        return (run := solve(inputs)).values, run
    *earlier, last = tangents
    moving = {n: inputs[n] for n in last}
    return jax.jvp(lambda moved: _jvps(solve, earlier, inputs | moved), (moving,), (last,), has_aux=True)[1:]


def _sizes(run: Attempt) -> Sparse:
    return {n: jnp.maximum(abs(y), run.floor[n]) for n, y in run.values.items()}


def _gradient(solve: Solve, operands: Operands, wanted: Iterable[int]) -> tuple[Sparse, Sparse, Attempt]:
    """The gradient in the `wanted` inputs, the size against which its error is measured, and the run."""
    inputs, (cotangent, *tangents) = operands.inputs, operands.factors
    moving = {n: inputs[n] for n in wanted}
    _, pullback, run = reverse.vjp(lambda moved: _jvps(solve, tangents, inputs | moved), moving)
    # A run that failed may have a very long tape.
    zeros = jax.tree.map(jnp.zeros_like, moving)
    gradient = jax.lax.cond(run.status == status.OK, lambda: pullback(cotangent), lambda: zeros)
    size = total((jnp.abs(cotangent[n]) * each).sum() for n, each in _sizes(run).items())
    return gradient, {n: size / _size(inputs[n]) for n in wanted}, run


def derivative_of(solve: Solve, operands: Operands, wanted: Sequence[int], is_reverse: bool) -> Attempt:
    """The `wanted` derivatives, as `others`. The error check compares them shifted away from zero."""
    if is_reverse:
        found, sizes, run = _gradient(functools.partial(solve, list(operands.factors[0])), operands, wanted)
    else:
        found, run = _jvps(functools.partial(solve, wanted), operands.factors, operands.inputs)
        sizes = _sizes(run)
    shifted = {n: away_from_zero(sizes[n], x) for n, x in found.items()}
    is_broken = (run.status == status.OK) & ~jnp.isfinite(_largest(found.values()))
    zero = jnp.zeros((), jnp.result_type(*shifted.values()))
    return Attempt(shifted, jnp.where(is_broken, status.SOLVER_FAILED, run.status), zero, found)
