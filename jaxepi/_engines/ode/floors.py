"""Error floors: the size below which the error of a result is measured in absolute terms."""

import jax.numpy as jnp
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.ode.method import Level, lowest_floor
from jaxepi._model.numbers import Array
from jaxepi._model.views import total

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


def state_floors(ranges: Ranges, initial: People, level: Level) -> People:
    """Each state's own floor: a millionth of its largest size, or its initial size if that is less.

    One that changes sign has a hundredth of its lesser swing. One that stays within rounding error of the
    other values may be nothing else, so the finest levels hold it only to their scale.
    """
    found = People()
    for name, (low, high) in ranges.items():
        largest, first = jnp.maximum(-low, high), jnp.abs(initial[name])
        small = jnp.where(first > 0, jnp.minimum(1e-6 * largest, first), 1e-6 * largest)
        own = jnp.maximum(small, 0.01 * jnp.minimum(-low, high)) + lowest_floor(first)
        whole = total(jnp.abs(each) for each in initial.values())
        is_rounding = (level.cuts >= 4) & (largest < 64 * jnp.finfo(first.dtype).eps * whole)
        found[name] = jnp.where(is_rounding, jnp.maximum(own, 1e-9 * whole), own)
    return lax.stop_gradient(found)
