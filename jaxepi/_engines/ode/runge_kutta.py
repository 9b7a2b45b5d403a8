"""Runge-Kutta methods, one interval at a time: for fixed steps, and for rates with no Taylor series."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.branches import pulse_step_limit
from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.method import TRACE, Level, Method, first_floors, lowered, margin_inside, step_budget
from jaxepi._engines.ode.series import scaled, summed
from jaxepi._engines.ode.step_length import inverse_root
from jaxepi._engines.ode.stiffness import TakenStep, stiffness_after
from jaxepi._engines.reverse import nan_safe_call
from jaxepi._model.numbers import Array

# Butcher tableaus: for each stage, its weights on the earlier ones.
_CLASSIC = (), (1 / 2,), (0, 1 / 2), (0, 0, 1)
_CLASSIC_RESULT = 1 / 6, 1 / 3, 1 / 3, 1 / 6
# Cash and Karp (1990). Its stages are spread evenly over the step, which suits rates with kinks.
_CASH_KARP = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH_ORDER = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
_FOURTH_ORDER = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])


def weighted(weights: Iterable[float], slopes: Sequence[People], name: str) -> Array:
    return summed(scaled(slope[name], float(w)) for w, slope in zip(weights, slopes, strict=True) if w)


def moved(y: People, weights: Iterable[float], slopes: Sequence[People], h: Array) -> People:
    return {x: lax.add(y[x], lax.mul(weighted(weights, slopes, x), h)) for x in y} if len(slopes) else y


def stage_times(nodes: Sequence[float], since: Array, h: Array, interval: Interval) -> list[Array]:
    """The time of each stage, from its node in the tableau."""
    inside = margin_inside(interval, h)
    return [since + (inside if node == 0 else h - inside if node == 1 else node * h) for node in nodes]


class _Stages:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.dtype = dynamics, jnp.result_type(*dynamics.initial.values())
        # Traced and differentiated once, for all stages.
        self.derivative = jax.jit(dynamics.derivative)

    def slopes(
        self, tableau: Sequence[Sequence[float]], y: People, since: Array, h: Array, interval: Interval
    ) -> list[People]:
        nodes = [round(sum(weights), 12) for weights in tableau]
        found: list[People] = []
        for weights, time in zip(tableau, stage_times(nodes, since, h, interval), strict=True):
            found.append(self.derivative(time, moved(y, weights, found, h), interval))
        return found


class RK4(_Stages):
    """The classic fourth-order Runge-Kutta method, in equal steps."""

    def __init__(self, dynamics: Dynamics, level: Level) -> None:
        super().__init__(dynamics)
        self.steps = jnp.asarray(level.cuts, jnp.int32)

    def advance(self, y: People, memory: None, interval: Interval) -> tuple[People, None]:
        h = interval.length / jnp.asarray(self.steps, self.dtype)

        def step(number: Array, y: People) -> People:
            since = jnp.asarray(number, self.dtype) * h
            y = moved(y, _CLASSIC_RESULT, self.slopes(_CLASSIC, y, since, h, interval), h)
            return self.dynamics.settle(since + h, y, interval)

        return lax.fori_loop(0, self.steps, step, y), None


class AdaptiveState(NamedTuple):
    """What is carried between intervals: the next step size, the step counts and the error floors."""

    step: Array
    steps: Array
    stiffness: Array
    floors: People
    failed: Array


class Adaptive(_Stages, ABC):
    """Step size control for an embedded pair of orders 5 and 4."""

    def __init__(
        self, dynamics: Dynamics, method: Method, level: Level, floor: Array, opening: Array
    ) -> None:
        super().__init__(dynamics)
        self.method, self.level, self.trace, self.opening = method, level, TRACE * floor, opening

    @abstractmethod
    def attempt(self, y: People, since: Array, h: Array, interval: Interval) -> tuple[People, People]:
        """The state after one step, before `settle`, and an estimate of its error."""

    def budget(self, days: Array) -> Array:
        return step_budget(days)

    def begin(self, valid: Array) -> AdaptiveState:
        dynamics, zero = self.dynamics, self.dtype.type(0)
        floors = first_floors({x: dynamics.initial[x] for x in dynamics.part.variables}, self.trace)
        return AdaptiveState(self.dtype.type(0.25), zero, zero, floors, ~valid)

    def advance(self, y: People, memory: AdaptiveState, interval: Interval) -> tuple[People, AdaptiveState]:
        dynamics, (tolerance, cuts) = self.dynamics, self.level
        floors = lowered(memory.floors, y, self.trace)
        least: People = {name: jnp.where(y[name] == 0, self.trace, floor) for name, floor in floors.items()}
        # `settle` undoes what a flow took from an empty source, which leaves rounding error in its count.
        least |= dict.fromkeys(dynamics.capped, self.trace / TRACE)
        length, budget = lax.stop_gradient((interval.length, self.budget(interval.start - self.opening + 1)))

        def settled(y: People, since: Array, h: Array) -> tuple[People, People]:
            after, error = self.attempt(y, since, h, interval)
            return dynamics.settle(since + h, after, interval), lax.stop_gradient(error)

        def step(carry: Any) -> Any:
            _, since, y, planned, steps, stiffness = carry
            longest = jnp.minimum(planned, length * (1.001 / cuts))
            wanted = pulse_step_limit(dynamics, y, interval, since, longest, 0.75 / cuts)
            is_last = since + wanted >= length
            h = lax.select(is_last, interval.length - since, wanted)
            after, error = nan_safe_call(settled, y, since, h)
            old, new, taken = lax.stop_gradient((y, after, h))
            sizes = {x: 0.5 * (abs(old[x]) + abs(new[x])) + least.get(x, self.trace) for x in y}

            def excess(name: str) -> Array:
                # An emptied source is exactly 0, so the rounding in its error estimate would fail any test.
                return jnp.max(
                    jnp.where(new[name] == 0, 0, jnp.abs(error[name]) * inverse_root(sizes[name], 1))
                )

            error_norm = summed(map(excess, y)) * (1 / tolerance)
            keep = error_norm <= 1
            tried = TakenStep(since + h, h, planned, after, floors)
            counted = stiffness_after(stiffness, tried, dynamics, interval, self.method, self.level)
            stiffness = lax.select(keep, counted, stiffness)
            factor = jnp.where(error_norm < 1e4, jnp.minimum(0.8 * inverse_root(error_norm, 5), 5), 0.1)
            # A step that was cut short says little about the next one.
            planned = jnp.where(factor >= 1, jnp.maximum(taken * factor, planned), taken * factor)
            y = {name: jnp.where(keep, after[name], y[name]) for name in y}
            return keep & is_last, lax.select(keep, since + h, since), y, planned, steps + 1, stiffness

        def is_going(carry: Any) -> Array:
            done, _, _, planned, steps, stiffness = carry
            return ~(done | memory.failed) & (steps < budget) & (planned > 1e-25) & (stiffness < 1)

        begun = np.array(False), self.dtype.type(0), y, memory.step, memory.steps, memory.stiffness
        done, _, y, planned, steps, stiffness = lax.while_loop(is_going, step, begun)
        return y, AdaptiveState(planned, steps, stiffness, floors, ~done)


class CashKarp(Adaptive):
    """The explicit method for rates that have no series."""

    def attempt(self, y: People, since: Array, h: Array, interval: Interval) -> tuple[People, People]:
        slopes = self.slopes(_CASH_KARP, y, since, h, interval)
        error = {name: h * weighted(_FIFTH_ORDER - _FOURTH_ORDER, slopes, name) for name in y}
        return moved(y, _FIFTH_ORDER, slopes, h), error
