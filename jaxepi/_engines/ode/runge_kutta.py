"""Runge-Kutta across one interval at a time: for fixed steps, and for rates that have no series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.fusion import fuse
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.method import TRACE, Level, Method, first_floors, lowered, margin_inside, step_budget
from jaxepi._engines.ode.series import scaled, summed
from jaxepi._engines.ode.step_length import inverse_root
from jaxepi._model.numbers import Array

# Past this many arrays, one loop of XLA's for the whole step compiles slowly and spills its registers.
_MOST_FUSED = 40

# For each stage, its weights on the earlier ones.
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


def _mixed(weights: Any, slopes: Sequence[People], name: str, h: Array) -> Array:
    return lax.mul(
        summed(scaled(slope[name], float(w)) for w, slope in zip(weights, slopes, strict=True) if w), h
    )


def _moved(y: People, weights: Any, slopes: Sequence[People], h: Array) -> People:
    return {name: lax.add(y[name], _mixed(weights, slopes, name, h)) for name in y} if len(slopes) else y


class _Stages:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.dtype = dynamics, jnp.result_type(*dynamics.initial.values())
        # Traced and differentiated once, for all stages.
        self.derivative = jax.jit(dynamics.derivative)

    def slopes(self, tableau: Any, y: People, since: Array, h: Array, interval: Interval) -> list[People]:
        inside = margin_inside(interval, h)
        found: list[People] = []
        for weights in tableau:
            share = round(sum(weights), 12)
            moment = since + (inside if share == 0 else h - inside if share == 1 else share * h)
            found.append(self.derivative(moment, _moved(y, weights, found, h), interval))
        return found


class RK4(_Stages):
    """The classic method, in equal steps."""

    def __init__(self, dynamics: Dynamics, method: Method, level: Level) -> None:
        super().__init__(dynamics)
        self.steps = method.steps or jnp.asarray(level.cuts, jnp.int32)
        is_fused = method.reverse and not dynamics.model.strata and len(dynamics.initial) <= _MOST_FUSED
        self.fuse = fuse if is_fused else lambda y: y

    def advance(self, y: People, memory: None, interval: Interval) -> tuple[People, None]:
        h = interval.length / jnp.asarray(self.steps, self.dtype)

        def step(number: Array, y: People) -> People:
            since = jnp.asarray(number, self.dtype) * h
            y = _moved(y, _CLASSIC_RESULT, self.slopes(_CLASSIC, y, since, h, interval), h)
            return self.fuse(self.dynamics.settle(since + h, y, interval))

        # A fused step cannot write its result over its input. The second of two writes where the first read.
        return lax.fori_loop(0, self.steps, step, y, unroll=2 if self.fuse is fuse else None), None


class CashKarpState(NamedTuple):
    """What one interval hands to the next: the step to try, the steps so far, and each size's floor."""

    step: Array
    steps: Array
    floors: People
    failed: Array


class CashKarp(_Stages):
    """Fifth order, with error control."""

    def __init__(self, dynamics: Dynamics, level: Level, floor: Array, opening: Array) -> None:
        super().__init__(dynamics)
        self.level, self.trace, self.opening = level, TRACE * floor, opening

    def begin(self, valid: Array) -> CashKarpState:
        floors = first_floors(
            {name: self.dynamics.initial[name] for name in self.dynamics.part.compartments}, self.trace
        )
        return CashKarpState(self.dtype.type(0.25), self.dtype.type(0), floors, ~valid)

    def advance(self, y: People, memory: CashKarpState, interval: Interval) -> tuple[People, CashKarpState]:
        dynamics, (tolerance, cuts) = self.dynamics, self.level
        floors = lowered(memory.floors, y, self.trace)
        least = {name: jnp.where(y[name] == 0, self.trace, floor) for name, floor in floors.items()}
        length, budget = lax.stop_gradient((interval.length, step_budget(interval.start - self.opening + 1)))

        def step(carry: Any) -> Any:
            _, since, y, planned, steps = carry
            wanted = jnp.minimum(planned, length * (1.001 / cuts))
            is_last = since + wanted >= length
            h = lax.select(is_last, interval.length - since, wanted)
            slopes = self.slopes(_CASH_KARP, y, since, h, interval)
            after = dynamics.settle(since + h, _moved(y, _FIFTH_ORDER, slopes, h), interval)

            def excess(name: str) -> Array:
                error = _mixed(_FIFTH_ORDER - _FOURTH_ORDER, slopes, name, h)
                size = 0.5 * (abs(y[name]) + abs(after[name])) + least.get(name, self.trace)
                # An emptied source is exactly 0, where the rounding in its estimate would pass no test.
                return jnp.max(
                    jnp.where(after[name] == 0, 0, abs(error) * inverse_root(lax.stop_gradient(size), 1))
                )

            miss, taken = lax.stop_gradient((summed(map(excess, y)) * (1 / tolerance), h))
            keep = miss <= 1
            factor = jnp.where(miss < 1e4, jnp.minimum(0.8 * inverse_root(miss, 5), 5), 0.1)
            # A step that was cut short says little about the next one.
            planned = jnp.where(factor >= 1, jnp.maximum(taken * factor, planned), taken * factor)
            y = {name: jnp.where(keep, after[name], y[name]) for name in y}
            return keep & is_last, lax.select(keep, since + h, since), y, planned, steps + 1

        done, _, y, planned, steps = lax.while_loop(
            lambda carry: ~(carry[0] | memory.failed) & (carry[4] < budget) & (carry[3] > 1e-25),
            step,
            (np.False_, self.dtype.type(0), y, memory.step, memory.steps),
        )
        return y, CashKarpState(planned, steps, floors, ~done)
