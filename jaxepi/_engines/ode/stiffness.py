"""When an explicit method should leave a run to the Rosenbrock method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.series import summed
from jaxepi._model.numbers import Array

# So many stiff steps beyond its patience make a method give up. A briefer spell costs less than a new start.
_MOST_STIFF_STEPS = 64
# Most runs start up in short steps. Up to this share of that number, those count as stiff without a test.
_UNEXAMINED = 0.25


class TakenStep(NamedTuple):
    """A step of `h` that began `since` days into an interval.

    Attributes:
        allowed: The length that its error allows, which `h` may fall short of.
        error: Any multiple of its error.
        least: What is added to each compartment's size.
    """

    since: Array
    h: Array
    allowed: Array
    before: People
    after: People
    error: People
    least: People


def stiffness_after(
    count: Array, step: TakenStep, dynamics: Dynamics, interval: Interval, method: Method, level: Level
) -> Array:
    """A `count` of recent stiff steps, after one more step. At 1 the method gives up.

    Only short steps are examined, so other runs pay next to nothing.
    """
    if not method.patience:
        return count
    step = lax.stop_gradient(step)
    is_short = step.allowed < 1 / method.patience
    is_stiff = lax.cond(
        is_short & (count > _UNEXAMINED), lambda: _is_stiff(step, dynamics, interval, level), lambda: is_short
    )
    return jnp.maximum(count + (is_stiff - step.h * method.patience) * (1 / _MOST_STIFF_STEPS), 0)


def _is_stiff(step: TakenStep, dynamics: Dynamics, interval: Interval, level: Level) -> Array:
    """Whether stability limits the step, while the state moves less than a fifth-order step could follow.

    The error lies along the Jacobian's fastest mode, so one JVP gives that mode's rate.
    """
    y, names = step.before, dynamics.part.compartments

    def norm(x: People) -> Array:
        return summed(jnp.max(abs(x[name]) / (abs(y[name]) + step.least[name])) for name in names)

    response = jax.jvp(lambda y: dynamics.derivative(step.since, y, interval), (y,), (step.error,))[1]
    moved = norm({name: step.after[name] - y[name] for name in names})
    is_still = moved * step.allowed <= step.h * level.tolerance**0.2
    return is_still & (norm(response) * step.allowed > norm(step.error))
