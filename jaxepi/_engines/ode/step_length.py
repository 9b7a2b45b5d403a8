"""Step size control for the Taylor method."""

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

# A compartment's error scale includes its change over this many days, so that it is nonzero while filling.
_AHEAD = 0.1


def smaller(candidate: Array, limit: Array) -> Array:
    """The minimum of the two, except that a candidate that is NaN sets no limit."""
    return lax.select(lax.lt(candidate, limit), candidate, limit)


def inverse_root(x: Array, n: int) -> Array:
    """Approximate x ** (-1 / n) cheaply for x >= 0: a float's bits are nearly linear in its log."""
    integer, half = np.dtype(f"i{x.dtype.itemsize}").type, 4 * x.dtype.itemsize
    one, bits = int(x.dtype.type(1).view(integer)), lax.bitcast_convert_type(x, integer)
    if n > 1:
        bits = lax.mul(lax.shift_right_logical(bits, integer(half)), integer((1 << half) // n))
    return lax.bitcast_convert_type(lax.sub(integer(one + (one >> half) * ((1 << half) // n)), bits), x.dtype)


def _size(terms: Sequence[Array], least: Array) -> Array:
    return lax.add(summed([lax.abs(terms[0]), scaled(lax.abs(terms[1]), _AHEAD)]), least)


def _tails(ends: Sequence[Sequence[Array]], sizes: Sequence[Array]) -> list[Any]:
    """The last two terms relative to the sizes: the maximum over strata, summed over compartments."""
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
    """Tangents limit the step too, since they can vary fast where the state itself is constant."""
    sizes = [*map(_size, *primals)]
    moved = _tails(tangents[0], [*map(_size, tangents[0], sizes)])
    if directions is not None:
        moved = lax.pmax(moved, directions)
    both = [*map(lax.add, _tails(primals[0], sizes), moved)]
    return both, [lax.full_like(each, 0) for each in both]


def radius(
    series: Sequence[Sequence[Array]], least: list[Array], directions: str | None
) -> tuple[Array, Array]:
    """Estimate the radius of convergence from the last two terms. Also returns whether they are finite.

    Args:
        least: The error floor that is added to the size of each series.
    """
    order = len(series[0]) - 1
    ends = [[*terms[:2], *terms[-2:]] for terms in series]
    before, last = lax.stop_gradient(_relative_tails(directions, ends, least))
    return smaller(inverse_root(before, order - 1), inverse_root(last, order)), lax.is_finite(before + last)


def adverse(terms: Sequence[Term], side: Array | int) -> list[Term]:
    """The part of each term that moves its series down if `side` is 1, or up if it is -1."""

    def part(term: Array) -> Array:
        signed = scaled(term, side)
        return lax.min(signed, term.dtype.type(0))

    return [None if term is None else part(term) for term in terms]


def guarded_step(guard: Guard, order: int, longest: Array) -> Array:
    """A step length of up to `longest` within which a guard is certain to hold.

    The parabola with the same slope, and all the `adverse` terms as its curvature, is a lower bound. So steps
    converge on a branch from one side, as fast as Newton's method, and miss no crossing.
    """
    slope, *higher = lax.stop_gradient([guard.of[k] for k in range(1, order)])
    side, room = (each if isinstance(each, int) else lax.stop_gradient(each) for each in guard[1:3])
    if slope is None and all(term is None for term in higher):
        return longest
    slope, against = jnp.zeros_like(longest) if slope is None else slope * side, adverse(higher, side)

    def root(within: Array) -> Array:
        curvature = horner(against, within)
        if curvature is None:
            found = jnp.where(slope < 0, room / -slope, jnp.inf)
        else:
            reach = lax.sqrt(slope * slope - 4 * room * curvature) + abs(slope)
            found = jnp.where(slope < 0, 2 * room, reach) / jnp.where(slope < 0, reach, 2 * abs(curvature))
        found = jnp.min(jnp.where(found < within, found, within)) if found.ndim else found
        return smaller(found.astype(within.dtype), within)

    first = root(longest)
    if not guard.is_branch or all(term is None for term in higher[1:]):
        return first
    # Just past a branch, the curvature bound over the whole step is far too pessimistic.
    return lax.max(first, root(lax.sqrt(first * longest)))


def within_guards(guards: Sequence[Guard], order: int, longest: Array, share: Array | float) -> Array:
    """The longest safe step. Smooth guards get a `share` of their room, so coarse and fine runs differ."""
    for guard in guards:
        longest = guarded_step(
            guard if guard.is_branch else guard._replace(room=guard.room * share), order, longest
        )
    return longest


def shift_of_branch(guards: Sequence[Guard], order: int, h: Array) -> Array:
    """Zero, but with the derivatives of the time at which a step of `h` crosses a branch, if it does.

    Adding it to the step's end gives the derivative across a discontinuity in the rates, and the second
    derivative across a kink. If both are crossed at once, it follows the discontinuity.
    """
    shift = jnp.zeros_like(h)
    for is_kink in True, False:
        shifts = [_shifts(x, order, h) for x in guards if x.is_branch and x.is_kink == is_kink]
        if found := [each for each in shifts if each is not None]:
            moved, count = (
                summed(each.sum(dtype=h.dtype) for each in part) for part in zip(*found, strict=True)
            )
            shift = jnp.where(count > 0, moved / jnp.maximum(count, 1), shift)
    return shift


def _shifts(guard: Guard, order: int, h: Array) -> tuple[Array, Array] | None:
    """The shift, by two Newton steps (exact to third derivatives), and which elements cross the branch."""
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
    """Zero, with the tangent of its argument. An undifferentiated run need not compute that argument."""
    return jnp.zeros_like(zero)


derivative_alone.defjvp(lambda primals, tangents: (derivative_alone(*primals), tangents[0]))


@jax.custom_jvp
def with_scaled_derivative(x: Array, factor: Array) -> Array:
    return x


with_scaled_derivative.defjvp(
    lambda primals, tangents: (with_scaled_derivative(*primals), tangents[0] * primals[1])
)
