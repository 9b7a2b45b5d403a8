"""Stiffness detection: when an explicit method should hand a run to the Rosenbrock method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.method import Level, Method, lowest_floor
from jaxepi._engines.ode.series import summed
from jaxepi._model.numbers import Array

# This many short steps beyond `Method.patience` trigger the stiffness test. Fewer cost less than a restart.
_MAX_SHORT_STEPS = 64


class TakenStep(NamedTuple):
    """A step of `h` that reached `y`, at `since` days into an interval.

    Attributes:
        allowed: The step size that error control allowed. `h` may be shorter.
        floors: The error floor of each compartment, where it is above the lowest possible.
    """

    since: Array
    h: Array
    allowed: Array
    y: People
    floors: People


def stiffness_after(
    count: Array, step: TakenStep, dynamics: Dynamics, interval: Interval, method: Method, level: Level
) -> Array:
    """Update the scaled `count` of recent short steps after one more step. At 1 the method gives up.

    Stiffness is tested only then, which costs other runs almost nothing. A non-stiff run's count resets.
    """
    if not method.patience:
        return count
    step = lax.stop_gradient(step)
    excess = (step.allowed < 1 / method.patience) - step.h * method.patience
    count = jnp.maximum(count + excess * (1 / _MAX_SHORT_STEPS), 0)
    return lax.cond(
        count < 1, lambda: count, lambda: _is_stiff(step, dynamics, interval, level).astype(count.dtype)
    )


def _is_stiff(step: TakenStep, dynamics: Dynamics, interval: Interval, level: Level) -> Array:
    """Whether stability limits the step, while the state moves less than a fifth-order step could follow.

    Two power iterations, from a random direction, estimate the Jacobian's spectral radius.
    """
    y, names = step.y, dynamics.part.variables
    sizes = {name: jnp.abs(y[name]) + step.floors.get(name, lowest_floor(y[name])) for name in names}

    def norm(x: People) -> Array:
        return summed(jnp.max(jnp.where(y[name] == 0, 0, jnp.abs(x[name]) / sizes[name])) for name in names)

    @jax.jit
    def jvp(direction: People) -> tuple[People, People]:
        return jax.jvp(lambda y: dynamics.derivative(step.since, y, interval), (y,), (direction,))

    random = np.random.default_rng(0)
    change, once = jvp({name: x * random.normal(size=x.shape).astype(x.dtype) for name, x in y.items()})
    is_slow = norm(change) * step.allowed <= level.tolerance**0.2
    return is_slow & (norm(jvp(once)[1]) * step.allowed > norm(once))
