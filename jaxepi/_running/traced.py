"""A run inside the caller's `jit`, `vmap` or `grad`. It has the stages and the error check of a direct one."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines import status
from jaxepi._engines.grid import Grid, make_grid
from jaxepi._engines.jaxprs import bind, evaluate
from jaxepi._engines.ode.accuracy import Accuracy, Stage
from jaxepi._engines.ode.jumps import jumps_with_the_state, moving_corners
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.records import Record
from jaxepi._errors import InputError
from jaxepi._model.fingerprints import fingerprint
from jaxepi._model.inputs.state import InitialRules, Inputs, placed_people
from jaxepi._model.numbers import Array, is_traced
from jaxepi._running import primitive
from jaxepi._running.derivatives import Operands, Sparse
from jaxepi._running.error_check import Attempt
from jaxepi._running.traced_rows import Request

# Where the saved times are traced, the steps are chosen as for a run of this many days.
_LONG = np.array([0.0, 3650.0])


@dataclass(frozen=True)
class _Solver:
    """Traces a method when a run first needs it, and integrates only what the wanted results depend on."""

    accuracy: Accuracy
    shapes: tuple[tuple[int, ...], ...] = field(repr=False)
    every_stage: tuple[Stage, ...] = field(repr=False)
    jumps: bool = field(repr=False)
    corners: tuple[str, ...] = field(repr=False)
    solve: Any

    def stages(self, order: int) -> Sequence[Stage]:
        """For a derivative of this order. Only the Taylor series, which comes first, finds branches."""
        first = self.every_stage[0]
        if order and self.jumps:
            return [first]
        if not order or not self.corners or self.accuracy.step is not None:
            return self.every_stage
        if order == 1:
            return [*map(self.accuracy.across_corners, self.every_stage)]
        if first.method.scheme == "taylor":
            return [first]
        raise InputError(
            f"The rate of flow {self.corners[0]!r} has a corner, and a second derivative needs its exact "
            "moment. Only the Taylor method finds that. Leave out solver=, and write the rate without "
            "sorts, loops and whole powers above 4; or round the corner, as jax.nn.softplus does."
        )

    def __call__(self, method: Method, level: Level, wanted: Sequence[int], inputs: Sparse) -> Attempt:
        return self.solve(method, level, wanted, inputs)


@dataclass(frozen=True)
class _FromModel:
    plan: Plan
    structure: Any

    def __call__(self, method: Method, level: Level, wanted: Sequence[int], leaves: Sparse) -> Attempt:
        plan = self.plan
        if not plan.model._holds_tracers and plan.model._current() is not plan.model:
            raise InputError(
                f"A rate of model {plan.model.name!r} reads a variable that has changed since jax.jit traced "
                "this call. Apply jax.jit anew, or make that variable a parameter."
            )
        records = {n: plan.records[n] for n in wanted}
        inputs, grid = jax.tree.unflatten(self.structure, (leaves[n] for n in range(len(leaves))))
        values, *ending = solve(replace(plan, records=tuple(records.values())), method, inputs, grid, level)
        return Attempt({n: values[record] for n, record in records.items()}, *ending)


@dataclass(frozen=True)
class _FromJaxprs:
    """For rates that close over traced values, and so cannot be called once the caller's trace has ended.

    Attributes:
        programs: For each method its jaxpr, and its constants, with an input's number for each traced one.
    """

    computes: str
    programs: dict[Method, tuple[Any, list[Any]]] = field(compare=False, repr=False, default_factory=dict)

    def __call__(self, method: Method, level: Level, wanted: Sequence[int], leaves: Sparse) -> Attempt:
        code, constants = self.programs[method]
        given = [leaves[each] if type(each) is int else each for each in constants]
        *values, outcome, floor = evaluate(code, [*level, *leaves.values()][: len(code.invars)], bind, given)
        return Attempt({n: values[n] for n in wanted}, outcome, floor)


@functools.lru_cache(maxsize=64)
def _captured(computes: str) -> _FromJaxprs:
    return _FromJaxprs(computes)


def _closure_converted(
    run: _FromModel, stages: Iterable[Stage], leaves: Sparse
) -> tuple[_FromJaxprs, Sparse]:
    """Also the inputs, with the values that the rates close over after them."""
    numbers, inputs, found = dict[int, int](), dict(leaves), None
    for method, levels in stages:
        if found is not None and method in found.programs:
            continue
        every = range(len(run.plan.records))
        code = jax.make_jaxpr(lambda level, leaves, method=method: run(method, level, every, leaves))(
            levels[0], leaves
        )
        for each in code.consts:
            if is_traced(each) and id(each) not in numbers:
                numbers[id(each)], inputs[len(inputs)] = len(inputs), each
        constants = [numbers.get(id(each), each) for each in code.consts]
        found = found or _captured(fingerprint([_without_constants(code), constants]))
        found.programs.setdefault(method, (_without_constants(code), constants))
    assert found is not None
    return found, inputs


def _without_constants(code: Any) -> Any:
    return code.jaxpr


def solve_traced(
    plan: Plan, accuracy: Accuracy, stages: Iterable[Stage], inputs: Inputs, grid: Grid
) -> tuple[dict[Record, Array], Array]:
    """The records, which are NaN if the run failed, and its status."""
    model, stages = plan.model, tuple(stages)
    if inputs.rules is not None:
        # Here JAX itself follows whatever these functions close over.
        rules = InitialRules((), True) if inputs.rules.endemic else None
        inputs = replace(inputs, initial=placed_people(model, inputs), rules=rules)
    listed, structure = jax.tree.flatten((inputs, grid))
    run: Any = _FromModel(plan, structure)
    leaves = dict(enumerate(listed))
    if model._holds_tracers:
        run, leaves = _closure_converted(run, stages, leaves)
    shapes = tuple(record.shape(model, len(grid.saves)) for record in plan.records)
    solver = _Solver(
        accuracy, shapes, stages, bool(jumps_with_the_state(model)), tuple(moving_corners(model)), run
    )
    operands = Operands({n: (x if is_traced(x) else np.asarray(x))[None] for n, x in leaves.items()})
    *values, outcome = (
        each[0] for each in primitive.bind(Request(solver, tuple(range(len(shapes)))), operands)
    )
    return dict(zip(plan.records, values, strict=True)), outcome


def run_traced(
    plan: Plan, accuracy: Accuracy, inputs: Inputs, times: Array
) -> tuple[dict[str, Array], Array]:
    """Each course by its name, and the status."""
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
