"""When a measure was in force, from the days under it between saved times."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._model.events import Measure
from jaxepi._model.numbers import Array


def days_by_date(measure: Measure, parameters: Mapping[str, Array], times: Array) -> Array:
    """The days in force in each interval, for a measure without conditions. Batch axes come before time."""
    first, last = (
        jnp.asarray(parameters[edge])[..., None] if isinstance(edge, str) else limit
        for edge, limit in ((measure.start, -np.inf), (measure.end, np.inf))
    )
    return jnp.maximum(jnp.minimum(last, times[..., 1:]) - jnp.maximum(first, times[..., :-1]), 0)


def shares(days: Array, times: Array) -> Array:
    """The fraction of each interval that `days` is, snapped to 0 or 1 if within rounding error of it."""
    share, slack = days / (times[1:] - times[:-1]), np.finfo(days.dtype).eps ** 0.5
    return jnp.where(share < slack, 0, jnp.where(share > 1 - slack, 1, share))


def in_force(days: Array, times: Array) -> Array:
    """1 if in force just after each saved time, else 0. It assumes at most one switch between two of them."""
    share = lax.stop_gradient(shares(days, times))

    def cross(on: jax.Array, share: Array) -> tuple[jax.Array, jax.Array]:
        is_mixed = (share > 0) & (share < 1)
        return jnp.where(is_mixed, 1 - on, share), jnp.where(is_mixed, on, share)

    last, openings = lax.scan(cross, jnp.where(share[min(1, len(share) - 1)] > 0, 0 * share[0], 1), share)
    return jnp.append(openings, last)


def periods(days: Array, times: Array) -> list[tuple[float, float]]:
    found: list[tuple[float, float]] = []
    share, opens_on = np.asarray(shares(days, times)), np.asarray(in_force(days, times))
    for start, end, part, on in zip(
        times[:-1].tolist(), times[1:].tolist(), share.tolist(), opens_on, strict=False
    ):
        if 0 < part < 1:
            start, end = (start, start + part * (end - start)) if on else (end - part * (end - start), end)
        if part > 0:
            found.append((found.pop()[0] if found and found[-1][1] == start else start, end))
    return found
