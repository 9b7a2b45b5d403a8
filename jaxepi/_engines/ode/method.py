"""What all ODE methods share: their description, tolerance levels, error floors and the test of stiffness."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.series import summed
from jaxepi._model.numbers import Array
from jaxepi._model.views import total

# A compartment that has never exceeded this fraction of the error floor needs only absolute accuracy. Once
# it has, its error is controlled relative to its size.
_NEGLIGIBLE = 1e-6
# The lowest and the highest value of each state so far.
Ranges = dict[str, tuple[Array, Array]]
# The stiffness test runs after this many steps beyond `max_daily_steps`. Fewer cost less than a restart.
_MAX_SHORT_STEPS = 64


@dataclass(frozen=True)
class Method:
    """The static description of a method. One compilation serves every `Level`.

    Attributes:
        order: The order of the Taylor series.
        solver: The diffrax solver.
        is_fixed: diffrax takes `Level.min_steps` equal steps in an interval, as "rk4" always does.
        directions: The name of a `vmap` axis over tangents, which then share their step sizes.
        biased: If `Level.min_steps` is below 1, a Taylor step adds 1 - min_steps of its last term's size.
        max_daily_steps: An explicit method gives up on a run if stiffness forces more steps per day than
            this. With 0 it continues until its `step_budget` is spent.
    """

    scheme: Literal["taylor", "cash_karp", "rosenbrock", "rk4", "diffrax"]
    order: int = 0
    solver: Any = None
    is_fixed: bool = False
    directions: str | None = None
    biased: bool = False
    max_daily_steps: int = 0

    @property
    def unfit_for_kernels(self) -> str:
        """The reason why this method must run on XLA, or "" if it can run on kernels."""
        return f"diffrax's {type(self.solver).__name__} solves these runs" if self.scheme == "diffrax" else ""


class Level(NamedTuple):
    """A tolerance level: how finely a method integrates.

    Attributes:
        tolerance: The relative error allowed in one step.
        min_steps: The minimum number of steps across an interval.
    """

    tolerance: Any
    min_steps: Any


def step_budget(days: Array) -> Array:
    """A run that has taken more steps than this is too stiff for an explicit method, or it chatters."""
    return 3000 + 1000 * days


def margin_inside(interval: Interval, h: Array) -> Array:
    """The offset by which the first and last stages of a step are moved into its interior.

    If a rate switches exactly on a saved time, as `where(t < 30, ...)` does, each neighbouring step then
    evaluates it on its own side.
    """
    rounding = 2 * np.finfo(h.dtype).eps * abs(interval.start + interval.length)
    return lax.stop_gradient(jnp.minimum(1e-9 * h + rounding, 0.25 * h))


def error_floor(initial: People) -> Array:
    """The size below which errors are absolute, not relative: one person, or less in a small model."""
    people = abs(jnp.stack(list(initial.values())))
    sizes = jnp.append(people, 1e-6 * people.sum())
    return lax.stop_gradient(jnp.min(jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1)))


def extend_ranges(ranges: Ranges, y: People) -> Ranges:
    now = lax.stop_gradient({name: y[name] for name in ranges})
    return {x: (jnp.minimum(low, now[x]), jnp.maximum(high, now[x])) for x, (low, high) in ranges.items()}


@dataclass(eq=False)
class Integrator:
    """The base of all ODE methods. It integrates one run from time `t0`, with `floor` from `error_floor`.

    A step's error in y is measured against |y| + f, where f is a separate floor for each compartment.
    """

    dynamics: Dynamics
    method: Method
    level: Level
    floor: Array
    t0: Array

    def __post_init__(self) -> None:
        self.negligible, self.dtype = _NEGLIGIBLE * self.floor, self.dynamics.dtype
        self.limits = np.finfo(self.dtype)
        self.lowest = self.limits.tiny / self.limits.eps

    def initial_floors(self, names: Iterable[str]) -> People:
        return {x: jnp.where(self.dynamics.initial[x] > 0, self.lowest, self.negligible) for x in names}

    def lower_floors(self, floors: People, y: People) -> People:
        """Drop the floor of each compartment that is no longer negligible, as it may seed a second wave."""
        return {x: jnp.where(y[x] > self.negligible, self.lowest, floor) for x, floor in floors.items()}

    def state_floors(self, ranges: Ranges) -> People:
        """Each state's error floor: a millionth of its largest magnitude, or its initial one if that is less.

        A state that changes sign gets a hundredth of its smaller amplitude. A state within rounding error of
        the others may be pure noise, so the finest levels measure its error against their total.
        """
        floors, initial = People(), self.dynamics.people
        for name, (low, high) in ranges.items():
            largest, at_start = jnp.maximum(-low, high), jnp.abs(initial[name])
            relative = jnp.where(at_start > 0, jnp.minimum(1e-6 * largest, at_start), 1e-6 * largest)
            floor = jnp.maximum(relative, 0.01 * jnp.minimum(-low, high)) + self.lowest
            total_size = total(jnp.abs(each) for each in initial.values())
            is_rounding = (self.level.min_steps >= 4) & (largest < 64 * self.limits.eps * total_size)
            floors[name] = jnp.where(is_rounding, jnp.maximum(floor, 1e-9 * total_size), floor)
        return lax.stop_gradient(floors)

    def stiffness(self, count: Array, step: Interval, y: People, floors: People, h_allowed: Array) -> Array:
        """Update the scaled `count` of short steps after a `step` to `y`. At 1 the method gives up.

        Stiffness is tested only when it reaches 1, which keeps other runs cheap. If not stiff, it resets.

        Args:
            h_allowed: The step size that error control allowed. The step may be shorter.
        """
        if not (limit := self.method.max_daily_steps):
            return count
        step, y, floors, h_allowed = lax.stop_gradient((step, y, floors, h_allowed))
        excess = (h_allowed < 1 / limit) - step.length * limit
        count = jnp.maximum(count + excess * (1 / _MAX_SHORT_STEPS), 0)
        return lax.cond(count < 1, lambda: count, lambda: self._is_stiff(step, y, floors, h_allowed))

    def _is_stiff(self, step: Interval, y: People, floors: People, h_allowed: Array) -> Array:
        """1 if stability and not accuracy limits the step, and else 0.

        Two power iterations, from a random direction, estimate the Jacobian's spectral radius.
        """
        sizes = {x: jnp.abs(y[x]) + floors.get(x, self.lowest) for x in self.dynamics.part.variables}

        def norm(change: People) -> Array:
            return summed(jnp.max(jnp.where(y[x] == 0, 0, jnp.abs(change[x]) / sizes[x])) for x in sizes)

        @jax.jit
        def jvp(direction: People) -> tuple[People, People]:
            return jax.jvp(lambda y: self.dynamics.derivative(step.length, y, step), (y,), (direction,))

        rng = np.random.default_rng(0)
        change, product = jvp({name: x * rng.normal(size=x.shape).astype(x.dtype) for name, x in y.items()})
        is_slow = norm(change) * h_allowed <= self.level.tolerance**0.2
        return (is_slow & (norm(jvp(product)[1]) * h_allowed > norm(product))).astype(self.dtype)


def nanmin(candidate: Array, limit: Array) -> Array:
    """The minimum of the two, except that a candidate that is NaN sets no limit."""
    return lax.select(lax.lt(candidate, limit), candidate, limit)


def inverse_root(x: Array, n: int) -> Array:
    """Approximate x ** (-1 / n) cheaply for x >= 0: a float's bits are nearly linear in its log."""
    integer, half = np.dtype(f"i{x.dtype.itemsize}").type, 4 * x.dtype.itemsize
    one, bits = int(x.dtype.type(1).view(integer)), lax.bitcast_convert_type(x, integer)
    if n > 1:
        bits = lax.mul(lax.shift_right_logical(bits, integer(half)), integer((1 << half) // n))
    return lax.bitcast_convert_type(lax.sub(integer(one + (one >> half) * ((1 << half) // n)), bits), x.dtype)
