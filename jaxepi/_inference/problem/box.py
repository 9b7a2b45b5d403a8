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


class Bounds(NamedTuple):
    """The bounds along each axis. They are arguments of a kernel, so new ones need no compilation."""

    low: Array
    high: Array


@dataclass(frozen=True)
class Box:
    """Maps a point of the unit box to the values of the unknowns. Each single number has an axis.

    Attributes:
        addresses: Those in the model, then the series' own.
        logs: Whether each unknown is searched on a logarithmic scale.
        ceilings: Each unknown's index, with the indices of those that it may not exceed, which come first.
    """

    addresses: tuple[Address, ...]
    shapes: tuple[tuple[int, ...], ...]
    logs: tuple[bool, ...]
    ceilings: tuple[tuple[int, tuple[int, ...]], ...]

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def axes(self) -> dict[str, np.ndarray]:
        """The numbers of each unknown's axes, in its shape."""
        return {name: np.asarray(each) for name, each in self.by_name(np.arange(self.size)).items()}

    @property
    def own(self) -> tuple[Address, ...]:
        """The unknowns that belong to a series."""
        return tuple(address for address in self.addresses if address.part == OBSERVATION)

    @property
    def lanes(self) -> int:
        """How many tangents the model needs: one for each leading axis that moves it, and at least one."""
        return max(1, self.size - sum(math.prod(address.shape) for address in self.own))

    def per_axis(self, values: ArrayLike) -> np.ndarray:
        """Each unknown's entry of `values`, repeated for each of its axes."""
        return np.repeat(values, np.array(list(map(math.prod, self.shapes)), int), axis=-1)

    def axes_of(self, *fields: str) -> np.ndarray:
        """Whether each axis is one of these fields of a series, such as "dispersion"."""
        return self.per_axis([each.part == OBSERVATION and each.key in fields for each in self.addresses])

    @property
    def pasts(self) -> list[str]:
        """The trajectories before time 0 that delays need. They are fitted, but not shown as estimates."""
        return [address.name for address in self.own if address.key == "past"]

    @property
    def log_axes(self) -> np.ndarray:
        return self.per_axis(self.logs)

    def is_log(self, name: str) -> bool:
        return self.logs[list(self.axes).index(name)]

    def join(self, values: Mapping[str, Array]) -> np.ndarray:
        """The inverse of `split`, from a mapping by name."""
        parts = [np.asarray(values[address.name]) for address in self.addresses]
        rows = parts[0].shape[: parts[0].ndim - len(self.shapes[0])]
        return np.concatenate([part.reshape(*rows, -1) for part in parts], axis=-1)

    def split(self, point: Array) -> list[Array]:
        """The part of the last axis that belongs to each unknown, in its shape."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        pieces: Sequence[Array]
        if is_traced(point):
            pieces = jax.lax.split(point, np.diff(ends).tolist(), point.ndim - 1)
        else:
            pieces = [point[..., first:last] for first, last in itertools.pairwise(ends)]
        return [x.reshape((*point.shape[:-1], *shape)) for x, shape in zip(pieces, self.shapes, strict=True)]

    def by_name(self, point: Array) -> dict[str, Array]:
        return dict(zip((each.name for each in self.addresses), self.split(point), strict=True))

    def ranges(self, bounds: Bounds) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each unknown, but for the `pasts`."""
        ends = zip(self.axes, *map(self.split, bounds), strict=True)
        return {k: (float(low.min()), float(high.max())) for k, low, high in ends if k not in self.pasts}

    def labels(self) -> list[str]:
        """A name for each axis of the box."""
        return [f"{k}{list(at) or ''}" for k, axes in self.axes.items() for at in np.ndindex(axes.shape)]

    def _is_sorted(self, number: int) -> bool:
        """All the change times of a schedule share one range, and are put in order."""
        return self.addresses[number].part == "times" and bool(self.shapes[number])

    def _span(
        self, number: int, above: tuple[int, ...], ends: list[list[Array]], values: dict[int, Array]
    ) -> tuple[Array, Array]:
        """An unknown's range, below the `values` of those `above` it. `ends` are the bounds, split."""
        low, high = (each[number] for each in ends)
        for other in above:
            # A ceiling has the unknown's own shape, or is one number.
            added = (1,) * (len(self.shapes[number]) - len(self.shapes[other]))
            ceiling = values[other].reshape(values[other].shape + added)
            high = (jnp if is_traced(ceiling) else np).minimum(ceiling, high)
        return low, high

    def decode(self, point: Array, bounds: Bounds) -> dict[str, Array]:
        """The values at `point`, or at each of many, in NumPy or traced."""
        xp = jnp if is_traced((point, bounds)) else np
        values = dict(enumerate(self.split(_value_at(point, *bounds, self.log_axes))))
        if any(above for _, above in self.ceilings):
            shares, *ends = map(self.split, (point, *bounds))
        for number, above in self.ceilings:
            if above:
                low, high = self._span(number, above, ends, values)
                values[number] = _value_at(shares[number], low, high, np.array(self.logs[number]))
            if self._is_sorted(number):
                values[number] = xp.sort(values[number])
        return {address.name: values[number] for number, address in enumerate(self.addresses)}

    def log_stretch(self, values: Mapping[str, Array], bounds: Bounds) -> Array:
        """The logarithm of the Jacobian determinant of `decode`, where it gives `values`."""
        numbered = {number: values[address.name] for number, address in enumerate(self.addresses)}
        ends, logs = [*map(self.split, bounds)], []
        for number, above in self.ceilings:
            low, high = self._span(number, above, ends, numbered)
            derivative = numbered[number] * jnp.log(high / low) if self.logs[number] else high - low
            logs.append(jnp.log(derivative).sum())
        return jnp.asarray(sum(logs))

    def in_order(self, points: np.ndarray) -> np.ndarray:
        """The same points, with each change time on the axis that bears its name."""
        points = points.copy()
        for number, axes in enumerate(self.axes.values()):
            if self._is_sorted(number):
                points[..., axes] = np.sort(points[..., axes])
        return points

    def pinned(self, bounds: Bounds, axis: int, value: float) -> Bounds:
        """Bounds that hold one axis at `value`, and keep every ordering."""
        low, high = bounds.low.copy(), bounds.high.copy()
        low[axis] = high[axis] = value
        axes = list(self.axes.values())
        for number, above in reversed(self.ceilings):
            mine = axes[number]
            if self._is_sorted(number) and axis in mine:
                high[mine[mine < axis]], low[mine[mine > axis]] = value, value
            for other in above:
                least = low[mine] if axes[other].ndim else low[mine].max()
                low[axes[other]] = np.maximum(low[axes[other]], least)
        return Bounds(low, high)

    def encode(self, given: Mapping[str, Array], bounds: Bounds) -> np.ndarray:
        """The point of the box nearest to the `given` values."""
        values: dict[int, Array] = {}
        shares, ends = {}, [*map(self.split, bounds)]
        for number, above in self.ceilings:
            low, high = self._span(number, above, ends, values)
            values[number] = value = np.asarray(np.clip(given[self.addresses[number].name], low, high))
            shares[number] = share_of(value, low, high, self.logs[number])
        return np.concatenate([np.zeros(0), *(shares[n].ravel() for n in range(len(self.addresses)))])


def share_of(value: Array | float, low: Array | float, high: Array | float, is_log: bool) -> np.ndarray:
    """How far `value` lies along the way from `low` to `high`."""
    part, whole = (np.log(value / low), np.log(high / low)) if is_log else (value - low, high - low)
    return np.asarray(part / np.where(whole > 0, whole, 1))


def _value_at(share: Array, low: Array, high: Array, is_log: np.ndarray) -> Array:
    xp = jnp if is_traced((share, low, high)) else np
    value = low + (high - low) * share
    if is_log.any():
        least, most = xp.where(is_log, low, 1), xp.where(is_log, high, 1)
        value = xp.where(is_log, least * (most / least) ** share, value)
    # Rounding must not leave the domain, nor miss a bound. The derivative stays that of `value`.
    fixed = (value, share, low, high) if xp is np else jax.lax.stop_gradient((value, share, low, high))
    return value + (xp.where(fixed[1] >= 1, fixed[3], xp.clip(fixed[0], *fixed[2:])) - fixed[0])
