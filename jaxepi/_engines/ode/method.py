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

# A fraction of the error floor. Until a compartment has exceeded it, absolute accuracy is enough; from then
# on its error is relative.
_TRACE = 1e-6
# The lowest and the highest value of each state so far.
Ranges = dict[str, tuple[Array, Array]]
# This many short steps beyond `Method.patience` trigger the stiffness test. Fewer cost less than a restart.
_MAX_SHORT_STEPS = 64


@dataclass(frozen=True)
class Method:
    """The static description of a method. One compilation serves every `Level`.

    Attributes:
        order: The order of the Taylor series.
        solver: The diffrax solver.
        is_fixed: diffrax takes `Level.min_steps` equal steps in an interval, as "rk4" always does.
        directions: The name of a `vmap` axis over tangents, which then share their step sizes.
        biased: If `Level.min_steps` is below 1, a Taylor step is biased upward by 1 - cuts of its last term.
        patience: An explicit method gives up on a run if stiffness forces more steps per day than this. With
            0 it continues until its `step_budget` is spent.
    """

    scheme: Literal["taylor", "cash_karp", "rosenbrock", "rk4", "diffrax"]
    order: int = 0
    solver: Any = None
    is_fixed: bool = False
    directions: str | None = None
    biased: bool = False
    patience: int = 0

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
    """The floor for people: one person, or less in a small model."""
    people = abs(jnp.stack(list(initial.values())))
    sizes = jnp.append(people, 1e-6 * people.sum())
    return lax.stop_gradient(jnp.min(jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1)))


def widened(ranges: Ranges, y: People) -> Ranges:
    now = lax.stop_gradient({name: y[name] for name in ranges})
    return {x: (jnp.minimum(low, now[x]), jnp.maximum(high, now[x])) for x, (low, high) in ranges.items()}


@dataclass(eq=False)
class Integrator:
    """A method at work on one run, from the time `opening`, with the run's `error_floor`.

    Each compartment has a floor of its own too, which is added to its size to scale the error of a step.
    """

    dynamics: Dynamics
    method: Method
    level: Level
    floor: Array
    opening: Array

    def __post_init__(self) -> None:
        self.trace, self.dtype = _TRACE * self.floor, self.dynamics.dtype
        self.limits = np.finfo(self.dtype)
        self.lowest = self.limits.tiny / self.limits.eps

    def first_floors(self, names: Iterable[str]) -> People:
        return {name: jnp.where(self.dynamics.initial[name] > 0, self.lowest, self.trace) for name in names}

    def lowered(self, floors: People, y: People) -> People:
        """Drop the floor of a compartment that exceeds a trace: a second wave may grow from any depth."""
        return {name: jnp.where(y[name] > self.trace, self.lowest, floor) for name, floor in floors.items()}

    def state_floors(self, ranges: Ranges) -> People:
        """Each state's floor: a millionth of its largest size, or its initial size if that is less.

        One that changes sign has a hundredth of its lesser swing. One that stays within rounding error of the
        other values may be nothing else, so the finest levels hold it only to their scale.
        """
        found, initial = People(), self.dynamics.people
        for name, (low, high) in ranges.items():
            largest, first = jnp.maximum(-low, high), jnp.abs(initial[name])
            small = jnp.where(first > 0, jnp.minimum(1e-6 * largest, first), 1e-6 * largest)
            own = jnp.maximum(small, 0.01 * jnp.minimum(-low, high)) + self.lowest
            whole = total(jnp.abs(each) for each in initial.values())
            is_rounding = (self.level.min_steps >= 4) & (largest < 64 * self.limits.eps * whole)
            found[name] = jnp.where(is_rounding, jnp.maximum(own, 1e-9 * whole), own)
        return lax.stop_gradient(found)

    def stiffness(self, count: Array, step: Interval, y: People, floors: People, allowed: Array) -> Array:
        """The scaled `count` of recent short steps after a `step` that reached `y`. At 1 the method gives up.

        Stiffness is tested only then, which costs other runs almost nothing. A non-stiff run's count resets.

        Args:
            allowed: The step size that error control allowed. The step may be shorter.
        """
        if not (patience := self.method.patience):
            return count
        step, y, floors, allowed = lax.stop_gradient((step, y, floors, allowed))
        excess = (allowed < 1 / patience) - step.length * patience
        count = jnp.maximum(count + excess * (1 / _MAX_SHORT_STEPS), 0)
        return lax.cond(count < 1, lambda: count, lambda: self._is_stiff(step, y, floors, allowed))

    def _is_stiff(self, step: Interval, y: People, floors: People, allowed: Array) -> Array:
        """1 if stability limits the step, while the state moves less than a fifth-order step could follow.

        Two power iterations, from a random direction, estimate the Jacobian's spectral radius.
        """
        sizes = {x: jnp.abs(y[x]) + floors.get(x, self.lowest) for x in self.dynamics.part.variables}

        def norm(change: People) -> Array:
            return summed(jnp.max(jnp.where(y[x] == 0, 0, jnp.abs(change[x]) / sizes[x])) for x in sizes)

        @jax.jit
        def jvp(direction: People) -> tuple[People, People]:
            return jax.jvp(lambda y: self.dynamics.derivative(step.length, y, step), (y,), (direction,))

        random = np.random.default_rng(0)
        change, once = jvp({name: x * random.normal(size=x.shape).astype(x.dtype) for name, x in y.items()})
        is_slow = norm(change) * allowed <= self.level.tolerance**0.2
        return (is_slow & (norm(jvp(once)[1]) * allowed > norm(once))).astype(self.dtype)


def smaller(candidate: Array, limit: Array) -> Array:
    """The minimum of the two, except that a candidate that is NaN sets no limit."""
    return lax.select(lax.lt(candidate, limit), candidate, limit)


def inverse_root(x: Array, n: int) -> Array:
    """Approximate x ** (-1 / n) cheaply for x >= 0: a float's bits are nearly linear in its log."""
    integer, half = np.dtype(f"i{x.dtype.itemsize}").type, 4 * x.dtype.itemsize
    one, bits = int(x.dtype.type(1).view(integer)), lax.bitcast_convert_type(x, integer)
    if n > 1:
        bits = lax.mul(lax.shift_right_logical(bits, integer(half)), integer((1 << half) // n))
    return lax.bitcast_convert_type(lax.sub(integer(one + (one >> half) * ((1 << half) // n)), bits), x.dtype)
