"""One run of the deterministic engine, as a pure function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.difference import Difference
from jaxepi._engines.dynamics import Dynamics, People, needed_part
from jaxepi._engines.grid import Grid, Interval, intervals
from jaxepi._engines.ode.adaptive import Adaptive
from jaxepi._engines.ode.kinks import warning_of_jumps
from jaxepi._engines.ode.tuned import Tuned
from jaxepi._engines.records import Record, Tally
from jaxepi._model.inputs import Inputs, are_valid, initial_state
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.views import total

# Rounding may leave a compartment this share of the error floor below zero.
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
    def in_single_steps(self) -> bool:
        """Whether the tuned path can take one step per interval. Otherwise it takes pairs of them."""
        if self.model.strata:
            return True
        return not self.model._pulses and not any(record.kind == "trajectory" for record in self.records)


@dataclass(frozen=True)
class Method:
    """How a run is integrated. One compilation serves every `level` of a method.

    Attributes:
        solver: A diffrax solver, whose level is its tolerance. `None` is the tuned path, whose level is
            the number of steps per interval: a power of two, and 1 only if `Plan.in_single_steps`.
        steps: Steps per interval, fixed at compile time. Any number is allowed.
        reverse: Serve reverse-mode differentiation too. The tuned path then needs `steps`.
        smooth: Whether the error check may count on fourth order. It changes nothing that is compiled.
    """

    solver: Any = None
    steps: int | None = None
    reverse: bool = False
    smooth: bool = field(default=False, compare=False)


class Solution(NamedTuple):
    """The records, which mean nothing unless the status is OK, and the floor of their relative error."""

    values: dict[Record, Array]
    status: Array
    floor: Array

    def or_nan(self, inputs: Any) -> dict[Record, Array]:
        """The records. If the run failed they are NaN, and so is their gradient in each of `inputs`."""
        poison = jnp.where(self.status == status.OK, 0, jnp.nan).astype(self.floor.dtype)
        poison = poison * total(jnp.sum(leaf) for leaf in jax.tree.leaves(inputs))
        return {record: value + poison for record, value in self.values.items()}


def error_floor(initial: People) -> Array:
    """The size below which an error is measured in absolute terms: one person, or less in a small model."""
    people = jnp.stack(list(initial.values()))
    sizes = jnp.append(people, 1e-6 * people.sum())
    return lax.stop_gradient(jnp.min(jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1)))


def solve(
    plan: Plan, method: Method, inputs: Inputs, grid: Grid, level: Array, alone: bool = False
) -> Solution:
    """Integrate one run. `alone` promises that it is not under `vmap`, which allows a faster layout."""
    model = plan.model
    if model._clock is None and not model._holds_tracers:
        inputs = warning_of_jumps(model, inputs)
    initial = initial_state(model, inputs)
    valid, floor = are_valid(model, inputs), error_floor(initial)
    if not plan.records:
        return Solution({}, jnp.where(valid, status.OK, status.INVALID_INPUT).astype(jnp.int8), floor)
    part = needed_part(model, (record.name for record in plan.records), plan.zero_parameters)
    dynamics, tally = Dynamics(model, part, inputs, initial), Tally(model, plan.records)
    every, saves = intervals(model, inputs, grid)
    first = dynamics.initial
    kept, samples, failed = tally.begin(first, saves[0] == 0), None, jnp.array(False)
    on_the_way = []
    if model._clock is not None:
        whole = Difference(dynamics, model._clock)
        (last, kept, memory), samples = _by_interval(
            dynamics, tally, every, kept, whole.advance, whole.begin()
        )
        on_the_way = [memory.lowest]
    elif method.solver is not None:
        adaptive = Adaptive(
            dynamics, method.solver, jnp.asarray(level, floor.dtype), floor, method.steps, method.reverse
        )
        (last, kept, memory), samples = _by_interval(
            dynamics, tally, every, kept, adaptive.advance, adaptive.begin(valid)
        )
        failed = memory.failed
    else:
        tuned = Tuned(dynamics, method.steps or level, method.reverse)
        is_flat = method.steps is None and tuned.fused
        if is_flat and alone and not tally.running and (found := tuned.run_alone(tally, every)):
            last, samples = found
        elif is_flat and not model._pulses:
            last, kept, samples = tuned.run(tally, every, kept)
        else:
            (last, kept, _), samples = _by_interval(dynamics, tally, every, kept, tuned.advance, None)
    values = tally.finish(kept, first, last, samples, saves)
    finite = jnp.isfinite(total(each.sum() for each in (*last.values(), *values.values())))
    stocks = [last[name] for name in part.compartments] + [values[record] for record in tally.trajectories]
    lowest = jnp.stack([jnp.min(each, initial=0) for each in stocks + on_the_way or [floor]]).min()
    outcome = jnp.where(lowest < -_ROUNDING * floor, status.NEGATIVE_PEOPLE, status.OK)
    outcome = jnp.where(finite & ~failed, outcome, status.SOLVER_FAILED)
    return Solution(values, jnp.where(valid, outcome, status.INVALID_INPUT).astype(jnp.int8), floor)


def _by_interval(
    dynamics: Dynamics, tally: Tally, every: Interval, kept: Any, advance: Callable[..., Any], memory: Any
) -> tuple[Any, Any]:
    def cross(carry: Any, interval: Interval) -> tuple[Any, Any]:
        y, kept, memory = carry
        y, memory = advance(dynamics.fire(y, interval), memory, interval)
        kept, emptied = tally.update(kept, y, interval)
        return (emptied, kept, memory), tally.sample(y)

    return lax.scan(cross, (dynamics.initial, kept, memory), every)
