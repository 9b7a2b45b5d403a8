"""Error floors: the size below which the error of a result is measured in absolute terms."""

import jax.numpy as jnp
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.ode.method import NEGLIGIBLE, Level, lowest_floor
from jaxepi._model.numbers import Array

# The lowest and the highest value of each state so far.
Ranges = dict[str, tuple[Array, Array]]


def error_floor(initial: People) -> Array:
    """The floor for people: one person, or less in a small model."""
    people = abs(jnp.stack(list(initial.values())))
    sizes = jnp.append(people, 1e-6 * people.sum())
    return lax.stop_gradient(jnp.min(jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1)))


def first_ranges(dynamics: Dynamics) -> Ranges:
    return {name: (y, y) for name, y in dynamics.initial.items() if name in dynamics.model.states}


def widened(ranges: Ranges, y: People) -> Ranges:
    now = lax.stop_gradient({name: y[name] for name in ranges})
    return {x: (jnp.minimum(low, now[x]), jnp.maximum(high, now[x])) for x, (low, high) in ranges.items()}


def state_floors(ranges: Ranges, initial: People, floor: Array, level: Level) -> People:
    """Each state's own floor: a millionth of its largest size, or its initial size if that is less.

    One that changes sign has a hundredth of its lesser swing. A state far below the `floor` for people may be
    nothing but rounding error, so the finest levels let it pass.
    """
    least = jnp.where(level.cuts >= 4, NEGLIGIBLE * floor, lowest_floor(floor)) if ranges else floor
    found = People()
    for name, (low, high) in ranges.items():
        small, first = 1e-6 * jnp.maximum(-low, high), jnp.abs(initial[name])
        small = jnp.where(first > 0, jnp.minimum(small, first), small)
        found[name] = jnp.maximum(jnp.maximum(small, 0.01 * jnp.minimum(-low, high)), least)
    return lax.stop_gradient(found)
