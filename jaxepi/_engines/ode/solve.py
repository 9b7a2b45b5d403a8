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
from jaxepi._engines.branches import branches_in_time, in_parts
from jaxepi._engines.difference import Difference
from jaxepi._engines.dynamics import Dynamics, Part, People, needed_part
from jaxepi._engines.grid import Grid, Interval, intervals
from jaxepi._engines.ode.crossings import Stepper, Switching
from jaxepi._engines.ode.expansion import NoSeries
from jaxepi._engines.ode.jumps import refusing_derivatives
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.rosenbrock import Rosenbrock
from jaxepi._engines.ode.runge_kutta import RK4, CashKarp
from jaxepi._engines.ode.taylor import Taylor, change_and_gaps, expand
from jaxepi._engines.records import Record, Tally
from jaxepi._engines.start import starting_state
from jaxepi._engines.triggers import Gaps, Triggers
from jaxepi._model.checks import parameter_shapes
from jaxepi._model.inputs.schedules import Smooth
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, blank, whole_products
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
    """The records, which are undefined unless the status is OK, and the floor of their relative error."""

    values: dict[Record, Array]
    status: Array
    floor: Array

    def or_nan(self, inputs: Inputs) -> dict[Record, Array]:
        """The records. If the run failed they are NaN, and so is their gradient in each of `inputs`."""
        poison = jnp.where(self.status == status.OK, 0, jnp.nan).astype(self.floor.dtype)
        poison = poison * total(jnp.sum(leaf) for leaf in jax.tree.leaves(inputs))
        return {record: value + poison for record, value in self.values.items()}


def error_floor(initial: People) -> Array:
    """The size below which an error is measured in absolute terms: one person, or less in a small model."""
    people = jnp.stack(list(initial.values()))
    sizes = jnp.append(people, 1e-6 * people.sum())
    return lax.stop_gradient(jnp.min(jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1)))


def solve(plan: Plan, method: Method, inputs: Inputs, grid: Grid, level: Level) -> Solution:
    """Integrate one run."""
    with whole_products(inputs):
        return _solve(plan, method, inputs, grid, level)


def _solve(plan: Plan, method: Method, inputs: Inputs, grid: Grid, level: Level) -> Solution:
    model = plan.model
    if method.scheme != "taylor":
        inputs = refusing_derivatives(model, inputs)
    initial, opening = starting_state(model, inputs)
    valid, floor = opening == status.OK, error_floor(initial)
    if not plan.records:
        return Solution({}, opening.astype(jnp.int8), floor)
    part = plan.part
    dynamics, tally = Dynamics(model, part, inputs, initial), Tally(model, plan.records)
    chatter: Array | None
    if method.scheme == "taylor":
        last, kept, courses, failed, chatter = Taylor(dynamics, tally, grid, method, level, floor).run(valid)
        on_the_way = []
    else:
        stepper = functools.partial(_stepper, method=method, level=level, grid=grid, floor=floor, valid=valid)
        if is_cut := bool(model._triggers) and model._clock is None:
            switching = Switching(dynamics, stepper, method, level)
        advance, memory = (switching.advance, switching.begin()) if is_cut else stepper(dynamics)
        last, kept, courses, memory = _by_interval(dynamics, tally, grid, advance, memory)
        failed = getattr(memory, "failed", np.array(False))
        chatter = memory.switches.chatter if is_cut else None
        on_the_way = [memory.lowest] if model._clock is not None else []
    values = tally.finish(kept, last, courses)
    # Comparisons, since a long sum or minimum would be one serial dependency chain.
    finite = _everywhere(lax.is_finite, [*last.values(), *values.values()])
    stocks = [last[name] for name in part.compartments] + [values[record] for record in tally.trajectories]
    least = -_ROUNDING * floor
    outcome = jnp.where(
        _everywhere(lambda x: x >= least, stocks + on_the_way), status.OK, status.NEGATIVE_PEOPLE
    )
    outcome = jnp.where(finite & ~failed, outcome, status.SOLVER_FAILED)
    outcome = outcome if chatter is None else jnp.where(chatter, status.CHATTER, outcome)
    return Solution(values, jnp.where(valid, outcome, opening).astype(jnp.int8), floor)


def _everywhere(holds: Callable[[Array], Array], arrays: list[Array]) -> Array:
    """Whether `holds` is true of every element. Arrays of one shape share a loop."""
    by_shape = defaultdict(list)
    for array in arrays:
        by_shape[jnp.shape(array)].append(holds(array))
    together = (functools.reduce(lax.bitwise_and, each).all() for each in by_shape.values())
    return functools.reduce(lax.bitwise_and, together, jnp.array(True))


def _stepper(
    dynamics: Dynamics, method: Method, level: Level, grid: Grid, floor: Array, valid: Array
) -> Stepper:
    """A function that advances a run by one interval, and its initial solver state."""
    advance, memory = _by_method(dynamics, method, level, grid, floor, valid)

    def between_branches(y: People, memory: object, interval: Interval) -> tuple[People, object]:
        def part(carry: tuple[People, object], start: Array, length: Array) -> tuple[People, object]:
            return advance(*carry, interval._replace(start=start, length=length))

        return in_parts(dynamics, y, interval, part, (y, memory))

    return between_branches if branches_in_time(dynamics.model) else advance, memory


def _by_method(
    dynamics: Dynamics, method: Method, level: Level, grid: Grid, floor: Array, valid: Array
) -> Stepper:
    if dynamics.model._clock is not None:
        whole = Difference(dynamics, dynamics.model._clock)
        return whole.advance, whole.begin()
    if method.scheme == "rk4":
        return RK4(dynamics, level).advance, None
    if method.scheme != "diffrax":
        kind = CashKarp if method.scheme == "cash_karp" else Rosenbrock
        adaptive = kind(dynamics, method, level, floor, grid.edges[0])
        return adaptive.advance, adaptive.begin(valid)
    from jaxepi._engines.ode.by_diffrax import Diffrax

    theirs = Diffrax(dynamics, method.solver, level, floor, method.steps)
    return theirs.advance, theirs.begin(valid)


def _by_interval(
    dynamics: Dynamics, tally: Tally, grid: Grid, advance: Callable[..., Any], memory: Any
) -> tuple[People, Any, Any, Any]:
    """The final state, the reductions, the trajectories and the final solver state."""
    first, (every, saves) = dynamics.initial, intervals(dynamics.model, dynamics.inputs, grid)

    def cross(carry: Any, interval: Interval) -> tuple[Any, Any]:
        y, kept, memory = carry
        # With triggers a pulse may depend on them, so `advance`, which holds their state, fires it.
        y, memory = advance(y if dynamics.model._triggers else dynamics.fire(y, interval), memory, interval)
        kept, emptied = tally.update(kept, y, interval)
        return (emptied, kept, memory), tally.sample(y)

    (last, kept, memory), samples = lax.scan(cross, (first, tally.begin(first, saves[0] == 0), memory), every)
    return last, kept, tally.courses(first, samples, saves), memory


def suits_series(plan: Plan, inputs: Inputs) -> bool:
    """Whether every operation that the needed rates apply to time or the state has a series."""
    curves = frozenset(name for name, value in inputs.parameters.items() if isinstance(value, Smooth))
    return _suits_series(plan, curves)


@functools.lru_cache(maxsize=256)
def _suits_series(plan: Plan, curves: frozenset[str]) -> bool:
    model = plan.model
    part = plan.part

    def probe(t: Array, people: People, parameters: dict[str, Array]) -> None:
        def change(t: Array, y: People) -> tuple[People, Gaps]:
            now = Inputs({name: x + t if name in curves else x for name, x in parameters.items()}, {}, None)
            triggers, interval = (
                Triggers(Dynamics(model, part, now, people)),
                Interval.plain(t, t),
            )
            return change_and_gaps(triggers, triggers.begin() if model._triggers else None, interval, t, y)

        dynamics = Dynamics(model, part, Inputs(parameters, {}, None), people)
        in_file = {name for name, queue in dynamics.queues.items() if queue.is_single_file(model._shape)}
        if any(is_divided(flow) for name, flow in dynamics.capped.items() if name not in in_file):
            raise NoSeries("a shared total")
        expand(change, t, dynamics.initial, 0)

    return _can_trace(model, probe, NoSeries)


@functools.lru_cache(maxsize=256)
def has_jacobian(plan: Plan) -> bool:
    """Whether the needed rates have the JVP that a stiff method needs. A callback, for example, has none."""

    def probe(t: Array, people: People, parameters: dict[str, Array]) -> None:
        dynamics = Dynamics(plan.model, plan.part, Inputs(parameters, {}, None), people)

        def change(shift: Array) -> People:
            y = {name: x + shift for name, x in dynamics.initial.items()}
            return dynamics.derivative(shift, y, Interval.plain(t, t))

        jax.jacfwd(change)(t)

    return _can_trace(plan.model, probe, NotImplementedError, TypeError, ValueError)


def _can_trace(model: Model, probe: Callable[..., None], *refusals: type[Exception]) -> bool:
    parameters = {name: blank(shape) for name, shape in parameter_shapes(model).items()}
    try:
        jax.eval_shape(probe, blank(()), dict.fromkeys(model.compartments, blank(model._shape)), parameters)
    except refusals:
        return False
    return True
