"""The unknowns as a unit box: every point of it obeys the bounds and the ordering constraints."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxepi._inference.observing.reporting import OBSERVATION
from jaxepi._model.inputs.addresses import Address
from jaxepi._model.numbers import Array, is_traced

# Each unknown, with those that it may not exceed, in topological order.
Ceilings = tuple[tuple[str, tuple[str, ...]], ...]


class Bounds(NamedTuple):
    """The bounds along each axis. They are arguments of a kernel, so new ones need no compilation."""

    low: Array
    high: Array


@dataclass(frozen=True)
class Box:
    """Maps a point of the unit box to the values of the unknowns. Each single number has an axis.

    Attributes:
        addresses: The model's unknowns, then the observation parameters of the series.
        logs: Whether each unknown is searched on a logarithmic scale.
    """

    addresses: tuple[Address, ...]
    shapes: tuple[tuple[int, ...], ...]
    logs: tuple[bool, ...]
    ceilings: Ceilings

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def axes(self) -> dict[str, np.ndarray]:
        """The indices of each unknown's axes, in its shape."""
        return {name: np.asarray(each) for name, each in self.by_name(np.arange(self.size)).items()}

    @property
    def of_series(self) -> tuple[Address, ...]:
        """The observation parameters: the unknowns that belong to a series."""
        return tuple(address for address in self.addresses if address.part == OBSERVATION)

    @property
    def lanes(self) -> int:
        """How many tangents the model needs: one for each leading axis that moves it, and at least one."""
        return max(1, self.size - sum(math.prod(address.shape) for address in self.of_series))

    def per_axis(self, values: ArrayLike) -> np.ndarray:
        """Each unknown's entry of `values`, repeated for each of its axes."""
        return np.repeat(values, np.array(list(map(math.prod, self.shapes)), int), axis=-1)

    def axes_of(self, *fields: str) -> np.ndarray:
        """Whether each axis is one of these fields of a series, such as "dispersion"."""
        return self.per_axis([each.part == OBSERVATION and each.key in fields for each in self.addresses])

    @property
    def pasts(self) -> list[str]:
        """The trajectories before time 0 that delays need. They are fitted, but not shown as estimates."""
        return [address.name for address in self.of_series if address.key == "past"]

    @property
    def log_axes(self) -> np.ndarray:
        return self.per_axis(self.logs)

    def is_log(self, name: str) -> bool:
        return self.logs[list(self.axes).index(name)]

    def join(self, values: Mapping[str, Array]) -> np.ndarray:
        """The inverse of `by_name`."""
        parts = [np.asarray(values[address.name]) for address in self.addresses]
        rows = parts[0].shape[: parts[0].ndim - len(self.shapes[0])]
        return np.concatenate([part.reshape(*rows, -1) for part in parts], axis=-1)

    def by_name(self, point: Array) -> dict[str, Array]:
        """The part of the last axis that belongs to each unknown, in its shape."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        pieces: Sequence[Array]
        if is_traced(point):
            pieces = jax.lax.split(point, np.diff(ends).tolist(), point.ndim - 1)
        else:
            pieces = [point[..., first:last] for first, last in itertools.pairwise(ends)]
        parts = zip(self.addresses, pieces, self.shapes, strict=True)
        return {address.name: x.reshape((*point.shape[:-1], *shape)) for address, x, shape in parts}

    def ranges(self, bounds: Bounds) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each unknown, except the `pasts`."""
        shown = {name: axes for name, axes in self.axes.items() if name not in self.pasts}
        return {k: (float(bounds.low[x].min()), float(bounds.high[x].max())) for k, x in shown.items()}

    def labels(self) -> list[str]:
        """A name for each axis of the box."""
        return [f"{k}{list(at) or ''}" for k, axes in self.axes.items() for at in np.ndindex(axes.shape)]

    @functools.cached_property
    def _sorted(self) -> list[str]:
        """The unknowns that are all the change times of a schedule. They share a range, and stay in order."""
        return [each.name for each in self.addresses if each.part == "times" and self.axes[each.name].ndim]

    def _span(self, name: str, above: Sequence[str], bounds: Bounds, values: Mapping[str, Array]) -> Bounds:
        """An unknown's range, below the `values` of those `above` it."""
        low, high = (each[..., self.axes[name]] for each in bounds)
        for other in above:
            # A ceiling has the unknown's own shape, or is one number.
            added = (1,) * (self.axes[name].ndim - self.axes[other].ndim)
            ceiling = values[other].reshape(values[other].shape + added)
            high = (jnp if is_traced(ceiling) else np).minimum(ceiling, high)
        return Bounds(low, high)

    def decode(self, point: Array, bounds: Bounds) -> dict[str, Array]:
        """The values at `point`, or at each of many, in NumPy or traced."""
        values = self.by_name(_value_at(point, *bounds, self.log_axes))
        for name, above in self.ceilings:
            if above:
                span, axes = self._span(name, above, bounds, values), self.axes[name]
                values[name] = _value_at(point[..., axes], *span, self.log_axes[axes])
            if name in self._sorted:
                values[name] = (jnp if is_traced(values[name]) else np).sort(values[name])
        return values

    def encode(self, given: Mapping[str, Array], bounds: Bounds) -> np.ndarray:
        """The point of the box nearest to the `given` values."""
        point, values = np.zeros(self.size), dict[str, Array]()
        for name, above in self.ceilings:
            span = self._span(name, above, bounds, values)
            values[name] = np.asarray(np.clip(given[name], *span))
            point[self.axes[name]] = fraction_of(values[name], *span, self.is_log(name))
        return point

    def contains(self, values: Mapping[str, Array], bounds: Bounds) -> Array:
        """Whether the values obey the bounds and the constraints."""
        pairs = ((values[name], self._span(name, above, bounds, values)) for name, above in self.ceilings)
        return jnp.stack([((low <= x) & (x <= high)).all() for x, (low, high) in pairs]).all()

    def log_jacobian(self, values: Mapping[str, Array], bounds: Bounds) -> Array:
        """The logarithm of the Jacobian determinant of `decode`, where it gives `values`."""
        total = jnp.asarray(0)
        for name, above in self.ceilings:
            low, high = self._span(name, above, bounds, values)
            total += jnp.log(values[name] * jnp.log(high / low) if self.is_log(name) else high - low).sum()
        return total

    def sort_times(self, points: np.ndarray) -> np.ndarray:
        """The same points, with each schedule's change times in increasing order."""
        points = points.copy()
        for name in self._sorted:
            points[..., self.axes[name]] = np.sort(points[..., self.axes[name]])
        return points

    def pinned(self, bounds: Bounds, axis: int, value: float) -> Bounds:
        """Bounds that hold one axis at `value`, and keep every ordering."""
        low, high = bounds.low.copy(), bounds.high.copy()
        low[axis] = high[axis] = value
        for name, above in reversed(self.ceilings):
            axes = self.axes[name]
            if name in self._sorted and axis in axes:
                high[axes[axes < axis]], low[axes[axes > axis]] = value, value
            for upper in (self.axes[other] for other in above):
                low[upper] = np.maximum(low[upper], low[axes] if upper.ndim else low[axes].max())
        return Bounds(low, high)


def fraction_of(value: Array | float, low: Array | float, high: Array | float, is_log: bool) -> np.ndarray:
    """How far `value` lies along the way from `low` to `high`."""
    part, width = (np.log(value / low), np.log(high / low)) if is_log else (value - low, high - low)
    return np.asarray(part / np.where(width > 0, width, 1))


def _value_at(unit: Array, low: Array, high: Array, is_log: np.ndarray) -> Array:
    xp = jnp if is_traced((unit, low, high)) else np
    value = low + (high - low) * unit
    if is_log.any():
        least, most = xp.where(is_log, low, 1), xp.where(is_log, high, 1)
        value = xp.where(is_log, least * (most / least) ** unit, value)
    # Rounding must not leave the domain, nor miss a bound. The derivative stays that of `value`.
    fixed = (value, unit, low, high) if xp is np else jax.lax.stop_gradient((value, unit, low, high))
    return value + (xp.where(fixed[1] >= 1, fixed[3], xp.clip(fixed[0], *fixed[2:])) - fixed[0])
