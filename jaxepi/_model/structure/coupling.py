"""What couples strata: mixing in the force of infection, and routes for ageing, migration and diffusion."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxepi._errors import warn
from jaxepi._model.flows import Flow, Infection, Passage, Rate, evaluate
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import Array, is_traced, require_shape
from jaxepi._model.views import State, Values, reciprocal, total

# Up to this many weights, shifted slices fuse into one loop. Past it a convolution compiles faster.
_MOST_SLICES = 25
DAYS_A_YEAR = 365.0
# No commuter makes this many moves a day along one route.
_MOST_MOVES = 10


@dataclass(frozen=True, eq=False)
class Contacts:
    """A contact matrix over some adjacent axes, with a row for each group at risk."""

    axes: tuple[int, ...]
    rate: Rate

    def apply(self, matrix: Array, prevalence: Array, occupied: ArrayLike) -> Array:
        shape, matrix = prevalence.shape, jnp.asarray(matrix, prevalence.dtype)
        groups = math.prod(shape[axis] for axis in self.axes)
        require_shape(matrix.shape, (groups, groups), "The mixing matrix")
        if prevalence.size == groups:
            # With the vector first, a batch of runs keeps its layout and needs no transposing.
            return jnp.matmul(prevalence.ravel(), matrix.T, precision="highest").reshape(shape)
        blocks = prevalence.reshape(math.prod(shape[: self.axes[0]]), groups, -1)
        return jnp.einsum("ij,ajb->aib", matrix, blocks, precision="highest").reshape(shape)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A weighted mean over the nearby cells of a grid that have people."""

    axes: tuple[int, ...]
    rate: Rate
    periodic: bool

    def apply(self, weights: Array, prevalence: Array, occupied: ArrayLike) -> Array:
        weights = jnp.asarray(weights, prevalence.dtype)
        cells = jnp.broadcast_to(occupied, prevalence.shape).astype(prevalence.dtype)
        return self._sum(weights, prevalence) * reciprocal(self._sum(weights, cells))

    def _sum(self, weights: Array, cells: Array) -> Array:
        weights = jnp.expand_dims(weights, [axis for axis in range(cells.ndim) if axis not in self.axes])
        padded = jnp.pad(
            cells, [(size // 2,) * 2 for size in weights.shape], "wrap" if self.periodic else "constant"
        )
        if weights.size <= _MOST_SLICES:
            return total(
                weights[corner] * lax.slice(padded, corner, np.add(corner, cells.shape).tolist())
                for corner in np.ndindex(weights.shape)
            )
        last = range(-len(self.axes), 0)
        padded = jnp.moveaxis(padded, self.axes, last)
        images = padded.reshape(-1, 1, *padded.shape[last.start :])
        stencil = weights.reshape(1, 1, *(weights.shape[axis] for axis in self.axes))
        summed = lax.conv(images, stencil, (1,) * len(self.axes), "VALID", precision=lax.Precision.HIGHEST)
        return jnp.moveaxis(summed.reshape(*padded.shape[: last.start], *summed.shape[2:]), last, self.axes)


@dataclass(frozen=True, eq=False, repr=False)
class MixedInfection(Infection):
    """Infection across strata. `by` is evaluated in the infector's stratum, and `scale` in the infectee's.

    Attributes:
        pooled: The axes along which mixing is homogeneous.
        mixers: The contact matrices or kernels of other axes. Along the remaining axes, strata do not mix.
    """

    _: KW_ONLY
    pooled: tuple[int, ...] = ()
    mixers: tuple[Contacts | Kernel, ...] = ()

    def _force(self, t: Array, y: State, p: Values, infectious: State | Mapping[str, float]) -> Array:
        def pool(people: Array) -> Array:
            return people.sum(self.pooled, keepdims=True) if self.pooled else people

        force = pool(total(evaluate(rate, t, y, p) * infectious[name] for name, rate in self.by.items()))
        occupied: ArrayLike = True
        if not self.mass_action:
            per_capita = reciprocal(pool(self._divisor(y))) if self.pooled else self._per_capita(y)
            force, occupied = force * per_capita, per_capita > 0
        for mixer in self.mixers:
            force = mixer.apply(evaluate(mixer.rate, t, y, p), force, occupied)
        return force if self.scale is None else evaluate(self.scale, t, y, p) * force

    def _with_rates(self, change: Callable[[Rate], Rate]) -> Self:
        mixers = tuple(replace(mixer, rate=change(mixer.rate)) for mixer in self.mixers)
        return replace(super()._with_rates(change), mixers=mixers)


def along(values: Array, axis: int, rank: int) -> Array:
    """A vector as an array of `rank` axes that varies along `axis` alone."""
    return values.reshape([-1 if number == axis else 1 for number in range(rank)])


def sum_into(people: Array, axis: int, index: int) -> Array:
    """`people` summed along an axis, and all put into one stratum of it."""
    is_target = along(np.arange(people.shape[axis]) == index, axis, people.ndim)
    return jnp.where(is_target, people.sum(axis, keepdims=True), 0)


@dataclass(frozen=True)
class Ageing:
    """A route to the next stratum of an axis. Like other routes, it is also the rate on its channels.

    Attributes:
        years: The parameter that holds the years in each stratum but the last.
        per_year: The days in a year; or 1, for the share that moves up at a birthday.
    """

    axis: int
    years: str
    per_year: float = DAYS_A_YEAR
    channels: int = 1

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        return along(jnp.pad(1 / (self.per_year * p[self.years]), (0, 1)), self.axis + 1, y._zeros.ndim + 1)

    def arrive(self, leaving: Array) -> Array:
        # Nobody leaves the last stratum, so nobody wraps round to the first.
        return jnp.roll(leaving[0], 1, self.axis)


@dataclass(frozen=True)
class Migration:
    """A route to any stratum of an axis, one channel for each. Its rate is a matrix with origins as rows."""

    axis: int
    rate: str
    channels: int

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        by_target = jnp.where(np.eye(self.channels, dtype=bool), 0, p[self.rate].T)
        return jnp.expand_dims(by_target, [1 + other for other in range(y._zeros.ndim) if other != self.axis])

    def arrive(self, leaving: Array) -> Array:
        return jnp.moveaxis(leaving.sum(self.axis + 1), 0, self.axis)


def warn_of_travellers(name: str, value: Array | Schedule) -> None:
    """Warn of a matrix of migration, or a schedule of them, that seems to count travellers."""
    rates = value.values if isinstance(value, Schedule) else value
    fastest = 0 if is_traced(rates) else np.max(np.where(np.eye(rates.shape[-1], dtype=bool), 0, rates))
    if fastest > _MOST_MOVES:
        warn(
            f"{name} holds rates per person and day, so at {fastest:,.6g} people stay for "
            f"{24 * 60 / fastest:.3g} minutes. If it counts travellers a day, divide each row by the size of "
            "the stratum that they leave."
        )


@dataclass(frozen=True)
class Gathering:
    """A route into one stratum of some axes. `places` holds each such axis and the index along it."""

    places: tuple[tuple[int, int], ...]
    channels: int = 1

    def arrive(self, leaving: Array) -> Array:
        people = leaving[0]
        for axis, index in self.places:
            people = sum_into(people, axis, index)
        return people


@dataclass(frozen=True)
class Neighbours:
    """A route to the two adjacent cells along each axis of a grid. Its rate is per neighbour."""

    axes: tuple[int, ...]
    rate: str
    periodic: bool

    @property
    def channels(self) -> int:
        return 2 * len(self.axes)

    @property
    def _moves(self) -> list[tuple[int, int]]:
        return [(axis, shift) for axis in self.axes for shift in (-1, 1)]

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        rates, shape = [], y._zeros.shape
        for axis, shift in self._moves:
            target = along(np.arange(shape[axis]) + shift, axis, len(shape))
            inside = self.periodic | ((target >= 0) & (target < shape[axis]))
            rates.append(jnp.broadcast_to(jnp.where(inside, p[self.rate], 0), shape))
        return jnp.stack(rates)

    def arrive(self, leaving: Array) -> Array:
        return total(
            jnp.roll(leaving[number], shift, axis) for number, (axis, shift) in enumerate(self._moves)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Movement(Flow):
    """A flow in which people stay in their compartment and change stratum."""

    _: KW_ONLY
    _route: Passage


def movements(compartments: list[str], route: Ageing | Migration | Neighbours) -> dict[str, Flow]:
    return {name: Movement(name, name, route, _route=route) for name in compartments}
