"""One run of the deterministic engine, as a pure function."""

import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.difference import Difference
from jaxepi._engines.dynamics import Dynamics, Part, People, needed_part, starting_state
from jaxepi._engines.grid import Grid, Interval, intervals, spans_between_changes
from jaxepi._engines.ode.crossings import Switching
from jaxepi._engines.ode.expansion import NoSeries
from jaxepi._engines.ode.jumps import forbid_derivatives
from jaxepi._engines.ode.method import Integrator, Level, Method, Ranges, error_floor, extend_ranges
from jaxepi._engines.ode.runge_kutta import RK4, CashKarp, Rosenbrock, Stepper
from jaxepi._engines.ode.taylor import Taylor, change_and_gaps, expand
from jaxepi._engines.outputs import Record, Tally
from jaxepi._engines.triggers import Gaps, Triggers
from jaxepi._model.checks import parameter_shapes
from jaxepi._model.inputs.schedules import Smooth
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, blank, full_precision
from jaxepi._model.structure.sharing import is_divided
from jaxepi._model.views import total

# Rounding may leave a compartment below zero by this fraction of the error floor.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Plan:
    """What is fixed when a run is compiled.

    Attributes:
        zero_parameters: Parameters known to be 0. Flows at these rates are left out.
    """

    model: Model
    records: tuple[Record, ...]
    zero_parameters: frozenset[str] = frozenset()

    @property
    def part(self) -> Part:
        return needed_part(self.model, (record.name for record in self.records), self.zero_parameters)


class Solution(NamedTuple):
    """The records, which are undefined unless the status is OK, and the floor of each one's error."""

    values: dict[Record, Array]
    status: Array
    floors: dict[Record, Array]

    def or_nan(self, inputs: Inputs) -> dict[Record, Array]:
        """The records. If the run failed they are NaN, and so is their gradient in each of `inputs`."""
        leaves = jax.tree.leaves(inputs)
        poison = jnp.where(self.status == status.OK, 0, jnp.nan) * total(map(jnp.sum, leaves or [0.0]))
        return {record: value + poison.astype(value.dtype) for record, value in self.values.items()}


def solve(plan: Plan, method: Method, inputs: Inputs, grid: Grid, level: Level) -> Solution:
    """Integrate one run."""
    with full_precision(inputs):
        return _solve(plan, method, inputs, grid, level)


def _solve(plan: Plan, method: Method, inputs: Inputs, grid: Grid, level: Level) -> Solution:
    model = plan.model
    if method.scheme != "taylor":
        inputs = forbid_derivatives(model, inputs)
    initial, start_status = starting_state(model, inputs)
    if not plan.records:
        return Solution({}, start_status.astype(jnp.int8), {})
    valid, floor, part = start_status == status.OK, error_floor(initial), plan.part
    dynamics, tally = Dynamics(model, part, inputs, initial), Tally(model, plan.records)
    triggers, args = Triggers(dynamics), (dynamics, method, level, floor, grid.edges[0])
    switches = triggers.begin()
    if model.events:
        first_span = jax.tree.map(lambda rows: rows[0], spans_between_changes(model, inputs, grid))
        dynamics.initial, switches = triggers.first_state(first_span)
    ranges: Ranges = {name: (y, y) for name, y in dynamics.initial.items() if name in model.states}
    if method.scheme == "taylor":
        values, last, ranges, failed, chatter = Taylor(*args, tally, grid).run(valid, switches, ranges)
    else:
        engine = Difference(dynamics, model._clock) if model._clock else Switching(_stepper(method)(*args))

        def cross(y: People, carry: Any, interval: Interval) -> tuple[People, object]:
            ranges, switches, memory = carry
            y, switches = triggers.start_interval(switches, y, interval)
            y, switches, memory = engine.advance(y, switches, memory, interval)
            return y, (extend_ranges(ranges, y), switches, memory)

        init = dynamics.initial, (ranges, switches, engine.begin(valid))
        values, last, (ranges, switches, memory) = tally.follow(cross, *init, *intervals(model, inputs, grid))
        failed = getattr(memory, "failed", np.array(False))
        # In discrete time a measure switches at most once a step.
        chatter = switches.chatter & (model._clock is None)
    # Comparisons, since a long sum or minimum would be one serial dependency chain.
    finite = _everywhere(lax.is_finite, [*last.values(), *values.values()])
    stocks = [last[name] for name in part.variables if name not in model.states]
    stocks += [values[x] for x in tally.trajectories if x.name not in model.states]
    stocks += [memory.lowest] if model._clock else []
    lowest = -_ROUNDING * floor
    outcome = jnp.where(_everywhere(lambda x: x >= lowest, stocks), status.OK, status.NEGATIVE_PEOPLE)
    outcome = jnp.where(finite & ~failed, outcome, status.SOLVER_FAILED)
    outcome = jnp.where(chatter, status.CHATTER, outcome)
    by_state = Integrator(*args).state_floors(ranges)
    floors = {record: record.read(model, by_state) if record.name in by_state else floor for record in values}
    return Solution(values, jnp.where(valid, outcome, start_status).astype(jnp.int8), floors)


def _everywhere(holds: Callable[[Array], Array], arrays: list[Array]) -> Array:
    """Whether `holds` is true of every element. Arrays of one shape share a loop."""
    by_shape = defaultdict(list)
    for array in arrays:
        by_shape[jnp.shape(array)].append(holds(array))
    per_shape = (functools.reduce(lax.bitwise_and, each).all() for each in by_shape.values())
    return functools.reduce(lax.bitwise_and, per_shape, jnp.array(True))


def _stepper(method: Method) -> type[Stepper]:
    if method.scheme == "diffrax":
        from jaxepi._engines.ode.by_diffrax import AdaptiveDiffrax, FixedDiffrax

        return FixedDiffrax if method.is_fixed else AdaptiveDiffrax
    return RK4 if method.scheme == "rk4" else CashKarp if method.scheme == "cash_karp" else Rosenbrock


def suits_series(plan: Plan, inputs: Inputs) -> bool:
    """Whether every operation that the needed rates apply to time or the state has a series."""
    curves = frozenset(name for name, value in inputs.parameters.items() if isinstance(value, Smooth))
    return _suits_series(plan, curves)


@functools.lru_cache(maxsize=256)
def _suits_series(plan: Plan, curves: frozenset[str]) -> bool:
    def probe(dynamics: Dynamics, now: Interval) -> None:
        def change(t: Array, y: People) -> tuple[People, Gaps]:
            moving = {name: x + t if name in curves else x for name, x in dynamics.inputs.parameters.items()}
            later = Dynamics(plan.model, dynamics.part, Inputs(moving, {}, None), dynamics.people)
            return change_and_gaps(Triggers(later), switches, now, t, y)

        switches = Triggers(dynamics).first_state(now)[1]
        in_file = {name for name, queue in dynamics.queues.items() if queue.has_unique_ranks(dynamics.shape)}
        if any(is_divided(flow) for name, flow in dynamics.capped.items() if name not in in_file):
            raise NoSeries("a shared total")
        expand(change, now.start, dynamics.initial, 0)

    return _can_trace(plan, probe, NoSeries)


@functools.lru_cache(maxsize=256)
def has_jacobian(plan: Plan) -> bool:
    """Whether the needed rates have the JVP that a stiff method needs. A callback, for example, has none."""

    def probe(dynamics: Dynamics, now: Interval) -> None:
        def change(shift: Array) -> People:
            return dynamics.derivative(shift, {name: x + shift for name, x in dynamics.initial.items()}, now)

        # A plain JVP of a `custom_vjp` would raise only when it is compiled.
        jax.jacfwd(change)(now.start)

    return _can_trace(plan, probe, NotImplementedError, TypeError, ValueError)


def _can_trace(plan: Plan, probe: Callable[[Dynamics, Interval], None], *refusals: type[Exception]) -> bool:
    def trace(t: Array, people: People, parameters: dict[str, Array]) -> None:
        probe(Dynamics(plan.model, plan.part, Inputs(parameters, {}, None), people), Interval.plain(t, t))

    if not (model := plan.model)._variables:
        return False
    parameters = {name: blank(shape) for name, shape in parameter_shapes(model).items()}
    try:
        jax.eval_shape(trace, blank(()), dict.fromkeys(model._variables, blank(model._shape)), parameters)
    except refusals:
        return False
    return True
