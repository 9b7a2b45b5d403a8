"""Flows that take people to other strata: ageing, migration and diffusion."""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np

from jaxepi._model.flows import Flow, Passage, Rate, evaluate
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import Array, is_traced
from jaxepi._model.views import State, Values, total

DAYS_A_YEAR = 365.0
# No commuter makes this many moves a day along one route.
_MOST_MOVES = 10


def along(values: Array, axis: int, rank: int) -> Array:
    """A vector as an array of `rank` axes that varies along `axis` alone."""
    return values.reshape([-1 if number == axis else 1 for number in range(rank)])


@dataclass(frozen=True)
class Ageing:
    """A route to the next stratum of an axis. Its rate is given as the years in each stratum but the last."""

    axis: int
    channels: int = 1

    def departures(self, years: Array, shape: tuple[int, ...]) -> Array:
        return along(jnp.pad(1 / (DAYS_A_YEAR * years), (0, 1)), self.axis + 1, len(shape) + 1)

    def arrive(self, leaving: Array) -> Array:
        # Nobody leaves the last stratum, so nobody wraps round to the first.
        return jnp.roll(leaving[0], 1, self.axis)


@dataclass(frozen=True)
class Migration:
    """A route to any stratum of an axis, one channel for each. Its rate is a matrix with origins as rows."""

    axis: int
    channels: int

    def departures(self, matrix: Array, shape: tuple[int, ...]) -> Array:
        by_goal = jnp.where(np.eye(self.channels, dtype=bool), 0, matrix.T)
        return jnp.expand_dims(by_goal, [1 + number for number in range(len(shape)) if number != self.axis])

    def arrive(self, leaving: Array) -> Array:
        return jnp.moveaxis(leaving.sum(self.axis + 1), 0, self.axis)


def implausible_migration(name: str, value: Array | Schedule) -> str | None:
    """A warning about a matrix, or a schedule of them, that seems to count travellers."""
    rates = value.values if isinstance(value, Schedule) else value
    if is_traced(rates):
        return None
    fastest = np.max(np.where(np.eye(rates.shape[-1], dtype=bool), 0, rates))
    if fastest <= _MOST_MOVES:
        return None
    return (
        f"{name} holds rates per person and day, so at {fastest:,.6g} people stay for "
        f"{24 * 60 / fastest:.3g} minutes. If it counts travellers a day, divide each row by the size of the "
        "stratum that they leave."
    )


@dataclass(frozen=True)
class Gathering:
    """A route into one stratum of some axes. `places` holds each such axis and the index along it."""

    places: tuple[tuple[int, int], ...]
    channels: int = 1

    def arrive(self, leaving: Array) -> Array:
        people = leaving[0]
        for axis, place in self.places:
            is_goal = along(np.arange(people.shape[axis]) == place, axis, people.ndim)
            people = jnp.where(is_goal, people.sum(axis, keepdims=True), 0)
        return people


@dataclass(frozen=True, eq=False)
class Birthday:
    """The fraction of each age group that moves up at a birthday: one over the years spent in it."""

    axis: int
    years: Rate

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        shares = jnp.pad(1 / evaluate(self.years, t, y, p), (0, 1))
        return along(shares, self.axis, y._blank.ndim)


@dataclass(frozen=True)
class Neighbours:
    """A route to the two adjacent cells along each axis of a grid. Its rate is per neighbour."""

    axes: tuple[int, ...]
    periodic: bool

    @property
    def channels(self) -> int:
        return 2 * len(self.axes)

    @property
    def _moves(self) -> list[tuple[int, int]]:
        return [(axis, shift) for axis in self.axes for shift in (-1, 1)]

    def departures(self, rate: Array, shape: tuple[int, ...]) -> Array:
        rates = []
        for axis, shift in self._moves:
            goal = along(np.arange(shape[axis]) + shift, axis, len(shape))
            inside = self.periodic | ((goal >= 0) & (goal < shape[axis]))
            rates.append(jnp.broadcast_to(jnp.where(inside, rate, 0), shape))
        return jnp.stack(rates)

    def arrive(self, leaving: Array) -> Array:
        return total(
            jnp.roll(leaving[number], shift, axis) for number, (axis, shift) in enumerate(self._moves)
        )


@dataclass(frozen=True, eq=False)
class Departures:
    """The rate on each channel of a route."""

    route: Ageing | Migration | Neighbours
    rate: Rate

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        return self.route.departures(evaluate(self.rate, t, y, p), y._blank.shape)


@dataclass(frozen=True, eq=False, repr=False)
class Movement(Flow):
    """A flow in which people stay in their compartment and change stratum."""

    _: KW_ONLY
    route: Passage


def movements(compartments: list[str], route: Ageing | Migration | Neighbours, rate: str) -> dict[str, Flow]:
    return {name: Movement(name, name, Departures(route, rate), route=route) for name in compartments}
