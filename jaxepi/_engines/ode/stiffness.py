"""When an explicit method should leave a run to the Rosenbrock method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.method import Level, Method, deepest
from jaxepi._engines.ode.series import summed
from jaxepi._model.numbers import Array

# So many short steps beyond its patience make a method look. A briefer spell costs less than a new start.
_MOST_SHORT_STEPS = 64


class TakenStep(NamedTuple):
    """A step of `h` that reached `y`, at `since` days into an interval.

    Attributes:
        allowed: The length that its error allowed, which `h` may fall short of.
        floors: What is added to each compartment's size, where that is more than the least.
    """

    since: Array
    h: Array
    allowed: Array
    y: People
    floors: People


def stiffness_after(
    count: Array, step: TakenStep, dynamics: Dynamics, interval: Interval, method: Method, level: Level
) -> Array:
    """A `count` of recent short steps, after one more step. At 1 the method gives up.

    Only then is the run tested, so other runs pay next to nothing. If it is not stiff the count starts again.
    """
    if not method.patience:
        return count
    step = lax.stop_gradient(step)
    excess = (step.allowed < 1 / method.patience) - step.h * method.patience
    count = jnp.maximum(count + excess * (1 / _MOST_SHORT_STEPS), 0)
    return lax.cond(
        count < 1, lambda: count, lambda: _is_stiff(step, dynamics, interval, level).astype(count.dtype)
    )


def _is_stiff(step: TakenStep, dynamics: Dynamics, interval: Interval, level: Level) -> Array:
    """Whether stability limits the step, while the state moves less than a fifth-order step could follow.

    Two turns of the power method, from an irregular direction, give the rate of the Jacobian's fastest mode.
    """
    y, names = step.y, dynamics.part.compartments
    sizes = {name: jnp.abs(y[name]) + step.floors.get(name, deepest(y[name])) for name in names}

    def norm(x: People) -> Array:
        return summed(jnp.max(jnp.where(y[name] == 0, 0, jnp.abs(x[name]) / sizes[name])) for name in names)

    @jax.jit
    def turned(direction: People) -> tuple[People, People]:
        return jax.jvp(lambda y: dynamics.derivative(step.since, y, interval), (y,), (direction,))

    random = np.random.default_rng(0)
    change, once = turned({name: x * random.normal(size=x.shape).astype(x.dtype) for name, x in y.items()})
    is_still = norm(change) * step.allowed <= level.tolerance**0.2
    return is_still & (norm(turned(once)[1]) * step.allowed > norm(once))
