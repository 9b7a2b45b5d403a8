"""The unknowns as a unit box: every point of it obeys the bounds and the ordering constraints."""

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._analyses.fitting.reporting import OBSERVATION
from jaxepi._analyses.ranges import Range
from jaxepi._analyses.setting import Setting
from jaxepi._errors import InputError
from jaxepi._model.addresses import Address, locate, substitute
from jaxepi._model.checks import parse_ordering
from jaxepi._model.inputs import check_headcount
from jaxepi._model.numbers import Array, is_traced


class Limits(NamedTuple):
    """The bounds along each axis. They are arguments of a kernel, so new ones compile nothing."""

    low: Array
    high: Array


@dataclass(frozen=True)
class Box:
    """Maps a point of the unit box to the values of the unknowns.

    Attributes:
        addresses: Those in the model, then the series' own.
        logs: Whether each unknown is searched on a logarithmic scale.
        ceilings: Each unknown's number, with those of the unknowns that it may not exceed. Those come first.
    """

    addresses: tuple[Address, ...]
    shapes: tuple[tuple[int, ...], ...]
    logs: tuple[bool, ...]
    ceilings: tuple[tuple[int, tuple[int, ...]], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def own(self) -> tuple[Address, ...]:
        """The unknowns that belong to a series."""
        return tuple(address for address in self.addresses if address.part == OBSERVATION)

    @property
    def lanes(self) -> int:
        """How many leading axes move the model; at least one, to run it."""
        return max(1, self.size - sum(math.prod(address.shape) for address in self.own))

    def axes_of(self, addresses: Iterable[Address]) -> np.ndarray:
        """Whether each axis belongs to one of `addresses`."""
        chosen = set(addresses)
        return np.repeat([each in chosen for each in self.addresses], list(map(math.prod, self.shapes)))

    @property
    def log_axes(self) -> np.ndarray:
        return np.repeat(self.logs, list(map(math.prod, self.shapes)))

    def join(self, values: Mapping[str, Array]) -> np.ndarray:
        """The inverse of `split`, from a mapping by name."""
        parts = [np.asarray(values[address.name]) for address in self.addresses]
        rows = parts[0].shape[: parts[0].ndim - len(self.shapes[0])]
        return np.concatenate([part.reshape(*rows, -1) for part in parts], axis=-1)

    def split(self, point: Array) -> list[Array]:
        """The part of the last axis that belongs to each unknown, in its shape."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return [point[..., first:last].reshape((*point.shape[:-1], *shape)) for first, last, shape in parts]

    def labels(self) -> list[str]:
        """A name for each axis of the box."""
        return [
            f"{address.name}[{', '.join(map(str, index))}]" if index else address.name
            for address, shape in zip(self.addresses, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def _is_sorted(self, number: int) -> bool:
        """All the change times of a schedule share one range, and are put in order."""
        return self.addresses[number].part == "times" and bool(self.shapes[number])

    def _span(self, number: int, above: tuple[int, ...], limits: Limits, values: dict[int, Array]) -> Any:
        low, high = (self.split(ends)[number] for ends in limits)
        for other in above:
            spare = (1,) * (len(self.shapes[number]) - len(self.shapes[other]))
            ceiling = values[other].reshape(values[other].shape + spare)
            high = (jnp if is_traced(ceiling) else np).minimum(ceiling, high)
        return low, high

    def decode(self, point: Array, limits: Limits) -> dict[str, Array]:
        """The values at `point`, or at each of many, in NumPy or traced."""
        shares = self.split(point)
        values: dict[int, Array] = {}
        for number, above in self.ceilings:
            low, high = self._span(number, above, limits, values)
            share = shares[number]
            value = low * (high / low) ** share if self.logs[number] else low + (high - low) * share
            # Rounding must not leave the domain, nor miss a bound. The derivative stays that of `value`.
            value = value + _rounding(share, value, low, high)
            values[number] = (
                (jnp if is_traced(value) else np).sort(value) if self._is_sorted(number) else value
            )
        return {address.name: values[number] for number, address in enumerate(self.addresses)}

    def log_stretch(self, values: Mapping[str, Array], limits: Limits) -> Array:
        """The logarithm of the Jacobian determinant of `decode`, where it gives `values`."""
        numbered = {number: values[address.name] for number, address in enumerate(self.addresses)}
        stretch: Array = 0.0
        for number, above in self.ceilings:
            low, high = self._span(number, above, limits, numbered)
            slope = numbered[number] * jnp.log(high / low) if self.logs[number] else high - low
            stretch += jnp.log(slope).sum()
        return stretch

    def in_order(self, points: np.ndarray) -> np.ndarray:
        """The same points, with each change time on the axis that bears its name."""
        points = points.copy()
        for number, axes in enumerate(self.split(np.arange(self.size))):
            if self._is_sorted(number):
                points[..., axes] = np.sort(points[..., axes])
        return points

    def pinned(self, limits: Limits, axis: int, value: float) -> Limits:
        """Limits that hold one axis at `value`, and keep every ordering."""
        low, high = limits.low.copy(), limits.high.copy()
        low[axis] = high[axis] = value
        axes = self.split(np.arange(self.size))
        for number, above in reversed(self.ceilings):
            mine = axes[number]
            if self._is_sorted(number) and axis in mine:
                high[mine[mine < axis]], low[mine[mine > axis]] = value, value
            for other in above:
                least = low[mine] if axes[other].ndim else low[mine].max()
                low[axes[other]] = np.maximum(low[axes[other]], least)
        return Limits(low, high)

    def encode(self, given: Mapping[str, Array], limits: Limits) -> np.ndarray:
        """The point of the box nearest to the `given` values."""
        values: dict[int, Array] = {}
        shares = {}
        for number, above in self.ceilings:
            low, high = self._span(number, above, limits, values)
            values[number] = value = np.asarray(np.clip(given[self.addresses[number].name], low, high))
            part, whole = (
                (np.log(value / low), np.log(high / low)) if self.logs[number] else (value - low, high - low)
            )
            shares[number] = np.broadcast_to(part / np.where(whole > 0, whole, 1), self.shapes[number])
        return np.concatenate([shares[number].ravel() for number in range(len(self.addresses))])


def _rounding(share: Array, value: Array, low: Array, high: Array) -> Array:
    if is_traced(value):
        return jax.lax.stop_gradient(jnp.where(share >= 1, high, jnp.clip(value, low, high)) - value)
    return np.where(share >= 1, high, np.clip(value, low, high)) - value


def make_box(
    setting: Setting, spans: Mapping[Address, Range], constraints: Sequence[str]
) -> tuple[Box, Limits]:
    """Check the unknowns and the constraints between them."""
    for address, span in spans.items():
        if span.distribution is not None:
            raise InputError(
                f"The unknown {address.name!r} takes bounds, (low, high). Give its distribution in priors=."
            )
        if address.part == OBSERVATION and address.key == "dispersion" and span.low <= 0:
            raise InputError(f"The range of {address.name!r} must start above 0, as in (1e-4, 10, 'log').")
    addresses, shapes = tuple(spans), tuple(_shape(setting, address) for address in spans)
    ends = Limits(*np.array([(span.low, span.high) for span in spans.values()]).T)
    ceilings = _order(
        setting, addresses, shapes, ends, [constraints] if isinstance(constraints, str) else constraints
    )
    _check_room(setting, shapes, ends)
    box = Box(addresses, shapes, tuple(span.log for span in spans.values()), ceilings)
    return box, Limits(*(np.repeat(each, list(map(math.prod, shapes))) for each in ends))


def _shape(setting: Setting, address: Address) -> tuple[int, ...]:
    """A parameter that is one number for all strata is fitted as one number."""
    if address.part == "parameter":
        return () if address.index else address.get(setting.inputs).shape
    return address.shape


def _order(
    setting: Setting, addresses: Sequence[Address], shapes: Any, limits: Limits, constraints: Sequence[str]
) -> Any:
    """Tighten `limits` to what the constraints allow, and return the box's ceilings."""
    numbers = {address.name: number for number, address in enumerate(addresses)}
    above: dict[int, list[int]] = {number: [] for number in numbers.values()}
    for text in constraints:
        for larger, smaller in parse_ordering(text):
            if larger in numbers and smaller in numbers:
                if shapes[numbers[larger]] not in ((), shapes[numbers[smaller]]):
                    raise InputError(
                        f"The two sides of {text!r} have different shapes. Compare single values."
                    )
                if numbers[smaller] < len(setting.addresses) <= numbers[larger]:
                    raise InputError(
                        f"{text!r} bounds the model by an unknown of a series. Use bounds instead."
                    )
                above[numbers[smaller]].append(numbers[larger])
            elif larger in numbers:
                limits.low[numbers[larger]] = max(limits.low[numbers[larger]], _fixed(setting, smaller).max())
            elif smaller in numbers:
                limits.high[numbers[smaller]] = min(
                    limits.high[numbers[smaller]], _fixed(setting, larger).min()
                )
            else:
                _fixed(setting, larger), _fixed(setting, smaller)
                raise InputError(
                    f"The constraint {text!r} names no unknown. Remove it, or fit one of its sides."
                )
    try:
        order = list(graphlib.TopologicalSorter(above).static_order())
    except graphlib.CycleError:
        raise InputError(
            f"The constraints {list(constraints)} run in a circle. Remove one of them."
        ) from None
    for number in reversed(order):
        limits.low[above[number]] = np.maximum(limits.low[above[number]], limits.low[number])
    for name, number in numbers.items():
        if limits.low[number] >= limits.high[number]:
            raise InputError(f"The constraints leave {name!r} no room within its bounds. Widen the bounds.")
    return tuple((number, tuple(above[number])) for number in order)


def _fixed(setting: Setting, name: str) -> np.ndarray:
    return np.asarray(locate(setting.model, setting.inputs, name).get(setting.inputs))


def _check_room(setting: Setting, shapes: Any, limits: Limits) -> None:
    """Each initial value must fit into the population at its upper bound, with the others at their lower."""
    least = {
        address.name: np.full(shape, high if address.part == "population" else low)
        for address, shape, low, high in zip(setting.addresses, shapes, *limits, strict=False)
    }
    for address, shape, high in zip(setting.addresses, shapes, limits.high, strict=False):
        if address.part == "initial":
            try:
                values = least | {address.name: np.full(shape, high)}
                check_headcount(setting.model, substitute(setting.inputs, setting.addresses, values))
            except InputError as error:
                raise InputError(f"At the upper bound of {address.name!r}: {error}") from None


def current_values(setting: Setting, spans: Mapping[Address, Range]) -> dict[str, Array]:
    """What the inputs hold for each unknown of the model: the caller's guess, or the default."""
    values = {}
    for address in setting.addresses:
        shape = _shape(setting, address)
        absent = address.part == "population" and setting.inputs.population is None
        held = np.full(shape, spans[address].high) if absent else address.get(setting.inputs)
        values[address.name] = held if np.shape(held) == shape else np.mean(held)
    return values
