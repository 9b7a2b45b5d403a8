"""Mixing between strata: contact matrices and spatial kernels in the force of infection."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxepi._errors import InputError
from jaxepi._model.flows import Infection, Rate, evaluate
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values, reciprocal, total

# Up to this many weights, shifted slices fuse into one loop. Past it a convolution compiles faster.
_MOST_SLICES = 25


@dataclass(frozen=True, eq=False)
class Contacts:
    """A contact matrix over some adjacent axes, with a row for each group at risk."""

    axes: tuple[int, ...]
    rate: Rate

    def apply(self, matrix: Array, prevalence: Array, occupied: ArrayLike) -> Array:
        shape, matrix = prevalence.shape, jnp.asarray(matrix, prevalence.dtype)
        groups = math.prod(shape[axis] for axis in self.axes)
        if matrix.shape != (groups, groups):
            raise InputError(
                f"The mixing matrix must have shape {(groups, groups)}, but it has {matrix.shape}."
            )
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
        framed = jnp.pad(
            cells, [(size // 2,) * 2 for size in weights.shape], "wrap" if self.periodic else "constant"
        )
        if weights.size <= _MOST_SLICES:
            return total(
                weights[corner] * lax.slice(framed, corner, np.add(corner, cells.shape).tolist())
                for corner in np.ndindex(weights.shape)
            )
        last = range(-len(self.axes), 0)
        framed = jnp.moveaxis(framed, self.axes, last)
        images = framed.reshape(-1, 1, *framed.shape[last.start :])
        stencil = weights.reshape(1, 1, *(weights.shape[axis] for axis in self.axes))
        summed = lax.conv(images, stencil, (1,) * len(self.axes), "VALID", precision=lax.Precision.HIGHEST)
        return jnp.moveaxis(summed.reshape(*framed.shape[: last.start], *summed.shape[2:]), last, self.axes)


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


def mixed(flow: Infection, pooled: tuple[int, ...], mixer: Contacts | Kernel | None) -> Infection:
    """`flow` with more axes pooled, or one more mixer."""
    if not pooled and mixer is None:
        return flow
    if not isinstance(flow, MixedInfection):
        flow = MixedInfection(**vars(flow))
    return replace(flow, pooled=flow.pooled + pooled, mixers=flow.mixers + ((mixer,) if mixer else ()))
