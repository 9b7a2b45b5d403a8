"""How far a step's Taylor series may be trusted."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.ode.expansion import Guard
from jaxepi._engines.ode.series import Term, horner, scaled, summed
from jaxepi._model.numbers import Array

# A compartment's size includes what it gains in this many days, so that one which is filling has a size.
_AHEAD = 0.1


def smaller(candidate: Array, sure: Array) -> Array:
    """A candidate that is NaN sets no limit."""
    return lax.select(lax.lt(candidate, sure), candidate, sure)


def inverse_root(x: Array, n: int) -> Array:
    """Roughly x ** (-1 / n), for x from 0 up, and cheaply. A number's bits are nearly its log."""
    whole, half = np.dtype(f"i{x.dtype.itemsize}").type, 4 * x.dtype.itemsize
    one, bits = int(x.dtype.type(1).view(whole)), lax.bitcast_convert_type(x, whole)
    if n > 1:
        bits = lax.mul(lax.shift_right_logical(bits, whole(half)), whole((1 << half) // n))
    return lax.bitcast_convert_type(lax.sub(whole(one + (one >> half) * ((1 << half) // n)), bits), x.dtype)


def _size(terms: Sequence[Array], least: Array) -> Array:
    return lax.add(summed([lax.abs(terms[0]), scaled(lax.abs(terms[1]), _AHEAD)]), least)


def _tails(ends: Sequence[Sequence[Array]], sizes: Sequence[Array]) -> list[Any]:
    """The last two terms against the sizes: the worst stratum of each compartment, summed."""
    inverses = [inverse_root(size, 1) for size in sizes]

    def share(term: Array, inverse: Array) -> Array:
        shares = lax.mul(lax.abs(term), inverse)
        return jnp.max(shares) if shares.ndim else shares

    return [summed(map(share, (terms[k] for terms in ends), inverses)) for k in (2, 3)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _relative_tails(directions: str | None, ends: list[list[Array]], least: list[Array]) -> list[Array]:
    return _tails(ends, [*map(_size, ends, least)])


@_relative_tails.defjvp
def _with_derivatives(directions: str | None, primals: Any, tangents: Any) -> Any:
    """Derivatives shorten the step too. They can move fast where the state itself stands still."""
    sizes = [*map(_size, *primals)]
    moved = _tails(tangents[0], [*map(_size, tangents[0], sizes)])
    if directions is not None:
        moved = lax.pmax(moved, directions)
    both = [*map(lax.add, _tails(primals[0], sizes), moved)]
    return both, [lax.full_like(each, 0) for each in both]


def radius(
    series: Sequence[Sequence[Array]], least: list[Array], directions: str | None
) -> tuple[Array, Array]:
    """The time over which the last two terms grow as large as the first, and whether all are finite.

    Args:
        least: What is added to the size of each series.
    """
    order = len(series[0]) - 1
    ends = [[*terms[:2], *terms[-2:]] for terms in series]
    before, last = lax.stop_gradient(_relative_tails(directions, ends, least))
    return smaller(inverse_root(before, order - 1), inverse_root(last, order)), lax.is_finite(before + last)


def adverse(terms: Sequence[Term], side: Array | int) -> list[Term]:
    """Of each term, the part that moves its series down if `side` is 1, or up if it is -1."""

    def part(term: Array) -> Array:
        signed = scaled(term, side)
        return lax.min(signed, term.dtype.type(0))

    return [None if term is None else part(term) for term in terms]


def clearance(guard: Guard, order: int, longest: Array) -> Array:
    """A time up to `longest` within which a guard surely holds.

    Below its series lies the parabola that has the same slope, and all the adverse terms as its bend. So
    steps close in on a branch from one side, as fast as by Newton's method, and pass no crossing unseen.
    """
    slope, *higher = lax.stop_gradient([guard.of[k] for k in range(1, order)])
    side, room = (each if isinstance(each, int) else lax.stop_gradient(each) for each in guard[1:3])
    if slope is None and all(term is None for term in higher):
        return longest
    slope, against = jnp.zeros_like(longest) if slope is None else slope * side, adverse(higher, side)

    def root(within: Array) -> Array:
        bend = horner(against, within)
        if bend is None:
            found = jnp.where(slope < 0, room / -slope, jnp.inf)
        else:
            reach = lax.sqrt(slope * slope - 4 * room * bend) + abs(slope)
            found = jnp.where(slope < 0, 2 * room, reach) / jnp.where(slope < 0, reach, 2 * abs(bend))
        found = jnp.min(jnp.where(found < within, found, within)) if found.ndim else found
        return smaller(found.astype(within.dtype), within)

    first = root(longest)
    if not guard.is_branch or all(term is None for term in higher[1:]):
        return first
    # Just past a branch the bend over the whole step is far too gloomy.
    return lax.max(first, root(lax.sqrt(first * longest)))


def within_guards(guards: Sequence[Guard], order: int, longest: Array, share: Array | float) -> Array:
    """Smooth functions get only a `share` of their room, so that twins differ where those set the steps."""
    for guard in guards:
        longest = clearance(
            guard if guard.is_branch else guard._replace(room=guard.room * share), order, longest
        )
    return longest


def shift_of_branch(guards: Sequence[Guard], order: int, h: Array) -> Array:
    """Zero, with the derivatives of the moment at which a step of `h` passes a branch, if it does.

    Moving the end of the step with it gives the derivative of a jump in the rates, and the second derivative
    of a corner. Where both are passed at once, it moves with the jump.
    """
    shift = jnp.zeros_like(h)
    for is_corner in True, False:
        shifts = [_shifts(x, order, h) for x in guards if x.is_branch and x.is_corner == is_corner]
        if found := [each for each in shifts if each is not None]:
            moved, count = (
                summed(each.sum(dtype=h.dtype) for each in part) for part in zip(*found, strict=True)
            )
            shift = jnp.where(count > 0, moved / jnp.maximum(count, 1), shift)
    return shift


def _shifts(guard: Guard, order: int, h: Array) -> tuple[Array, Array] | None:
    """Two of Newton's steps make three orders of derivatives right. Also which elements are passed."""
    terms = [scaled(guard.of[k], guard.side) for k in range(1, order)]
    if all(term is None for term in terms):
        return None
    slopes = [scaled(term, float(k)) for k, term in enumerate(terms, 1)]
    is_passed = (guard.room + h * horner(terms, h) <= 0) & (horner(slopes, h) < 0)
    shift = jnp.zeros(is_passed.shape, h.dtype)
    for _ in range(2):
        left = jnp.where(is_passed, guard.room + (h + shift) * horner(terms, h + shift), 0)
        shift -= (left - lax.stop_gradient(left)) / jnp.where(is_passed, horner(slopes, h + shift), -1)
    return shift, is_passed


@jax.custom_jvp
def derivative_alone(zero: Array) -> Array:
    """A run that is not differentiated need not work its argument out."""
    return jnp.zeros_like(zero)


derivative_alone.defjvp(lambda primals, tangents: (derivative_alone(*primals), tangents[0]))


@jax.custom_jvp
def with_scaled_derivative(x: Array, factor: Array) -> Array:
    return x


with_scaled_derivative.defjvp(
    lambda primals, tangents: (with_scaled_derivative(*primals), tangents[0] * primals[1])
)
