"""Steps that respect guards, and with them the discontinuities in a rate such as `where(t % 1 < 0.5, ...)`.

The Taylor method finds all branches itself. For every other method and engine, intervals are split at those
in time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.expansion import Expansion, Guard, NoSeries
from jaxepi._engines.ode.jumps import STATE, TIME, at_most, jumps_in, shift_tangent
from jaxepi._engines.ode.method import nanmin
from jaxepi._engines.ode.series import Series, Term, horner, scaled, summed
from jaxepi._model.numbers import Array

Carry = TypeVar("Carry")

_ORDER, _MAX_ITERATIONS = 6, 100_000
# A guard on sqrt(t) or 1 / t allows no step at all at t = 0, so guards never shorten a step below this.
_NARROWEST_PULSE = 1e-4
_UNKNOWN = object()


def adverse_terms(terms: Sequence[Term], side: Array | int) -> list[Term]:
    """The part of each term that moves its series down if `side` is 1, or up if it is -1."""
    return [None if term is None else lax.min(scaled(term, side), term.dtype.type(0)) for term in terms]


def _varying(guards: Sequence[Guard], order: int) -> list[Guard]:
    return [each for each in guards if any(each.of[k] is not None for k in range(1, order))]


def _guarded_step(guard: Guard, order: int, longest: Array) -> Array:
    """A step length of up to `longest` within which a guard is certain to hold.

    The parabola with the same slope, and the `adverse_terms` as its curvature, is a lower bound. So steps
    converge on a branch from one side, as fast as Newton's method, and miss no crossing.
    """
    slope, *higher = lax.stop_gradient([guard.of[k] for k in range(1, order)])
    side, room = (each if isinstance(each, int) else lax.stop_gradient(each) for each in guard[1:3])
    slope, adverse = jnp.zeros_like(longest) if slope is None else slope * side, adverse_terms(higher, side)

    def root(within: Array) -> Array:
        curvature = horner(adverse, within)
        if curvature is None:
            found = jnp.where(slope < 0, room / -slope, jnp.inf)
        else:
            spread = lax.sqrt(slope * slope - 4 * room * curvature) + abs(slope)
            found = jnp.where(slope < 0, 2 * room, spread) / jnp.where(slope < 0, spread, 2 * abs(curvature))
        found = jnp.min(jnp.where(found < within, found, within)) if found.ndim else found
        return nanmin(found.astype(within.dtype), within)

    first = root(longest)
    if not guard.is_branch or all(term is None for term in higher[1:]):
        return first
    # Just past a branch, the curvature bound over the whole step is far too pessimistic.
    return lax.max(first, root(lax.sqrt(first * longest)))


def within_guards(guards: Sequence[Guard], order: int, longest: Array, fraction: Array | float) -> Array:
    """The longest safe step. Smooth guards get a `fraction` of their room, so coarse and fine runs differ."""
    for guard in _varying(guards, order):
        guard = guard if guard.is_branch else guard._replace(room=guard.room * fraction)
        longest = _guarded_step(guard, order, longest)
    return longest


def across_branches(end: Array, guards: Sequence[Guard], order: int, h: Array) -> Array:
    """The `end` of a step of `h`, with the derivatives of the time at which it crosses a branch, if it does.

    That gives the derivative across a discontinuity in the rates, and the second derivative across a kink.
    If both are crossed at once, it follows the discontinuity.
    """
    if not (branches := [each for each in _varying(guards, order) if each.is_branch]):
        return end
    shift = jnp.zeros_like(h)
    for is_kink in True, False:
        if found := [_shift(each, order, h) for each in branches if each.is_kink == is_kink]:
            moved, count = (summed(each[n].sum(dtype=h.dtype) for each in found) for n in (0, 1))
            shift = jnp.where(count > 0, moved / jnp.maximum(count, 1), shift)
    return shift_tangent(end, h.dtype.type(1), shift)


def _shift(guard: Guard, order: int, h: Array) -> tuple[Array, Array]:
    """A zero with the crossing time's derivatives, by two Newton steps; and which elements cross."""
    terms = [scaled(guard.of[k], guard.side) for k in range(1, order)]
    slopes = [scaled(term, float(k)) for k, term in enumerate(terms, 1)]
    is_passed = (guard.room + h * horner(terms, h) <= 0) & (horner(slopes, h) < 0)
    shift = jnp.zeros(is_passed.shape, h.dtype)
    for _ in range(2):
        gap = jnp.where(is_passed, guard.room + (h + shift) * horner(terms, h + shift), 0)
        shift -= (gap - lax.stop_gradient(gap)) / jnp.where(is_passed, horner(slopes, h + shift), -1)
    return shift, is_passed


class _TimeExpansion(Expansion):
    """Expands only what depends on time alone. The state, and whatever has no series, is unknown."""

    def _eval_eqn(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, unknown = eqn.primitive.name, [_UNKNOWN] * len(eqn.outvars)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self.evaluate(eqn.params["call_jaxpr"], operands)
        if name == "cond":
            for branch in eqn.params["branches"]:
                self.evaluate(branch, operands[1:])
        if name != "jit" and any(each is _UNKNOWN for each in operands):
            return unknown
        try:
            return super()._eval_eqn(eqn, operands)
        except NoSeries:
            return unknown


def guards_of(flows: list[str], dynamics: Dynamics, y: People, interval: Interval, t: Array) -> list[Guard]:
    def rates(t: Array, y: People) -> list[Array]:
        moment = dynamics.moment_at(t, y, interval)
        return [dynamics.flows[name]._rate(*moment) for name in flows]

    return guards_along(rates, t, y) if flows else []


def guards_along(
    function: Callable[..., object], t: Array, y: People, change: People | None = None
) -> list[Guard]:
    """The guards of `function(t, y)`, where `y` is unknown, or else keeps its rate of `change`."""
    expansion = _TimeExpansion()
    ys = [Series.line(y[x], change[x]) if change else _UNKNOWN for x in sorted(y)]
    expansion.evaluate(jax.make_jaxpr(function)(t, y), [Series.line(t, t.dtype.type(1)), *ys])
    return expansion.guards


def clear_of_pulses(guards: list[Guard], longest: Array, fraction: Array) -> Array:
    """A step length of up to `longest`, so short that its stages cannot all miss a smooth pulse in time."""
    if not (smooth := [guard for guard in guards if not guard.is_branch]):
        return longest
    clear = lax.stop_gradient(within_guards(smooth, _ORDER, longest, fraction))
    return jnp.minimum(jnp.maximum(clear, _NARROWEST_PULSE), longest)


def _next_branch(guards_at: Callable[[Array], list[Guard]], t: Array, end: Array, margin: Array) -> Array:
    """The differentiable time of the first branch after `t`; if there is none, any time from `end` on."""

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, count = carry
        h = lax.stop_gradient(within_guards(guards_at(t), _ORDER, lax.stop_gradient(end) - t + margin, 1.0))
        # It stops a little short, since rounding could take it past the branch unseen.
        return t + h - margin / 8, h, count + 1

    def is_open(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < end) & (carry[1] > margin / 4) & (carry[2] < _MAX_ITERATIONS)

    init: tuple[Array, Array, Array] = lax.stop_gradient(t), margin, np.zeros((), np.int32)
    near = lax.while_loop(is_open, iterate, init)[0] + margin / 8
    return across_branches(near, guards_at(near - 0.75 * margin), 2, 3 * margin)


def by_segments(
    dynamics: Dynamics,
    y: People,
    interval: Interval,
    advance: Callable[[Carry, Interval], Carry],
    carry: Carry,
    start_inside: bool = False,
) -> Carry:
    """Call `advance(carry, part)` on each part of `interval` between branches in time.

    Args:
        y: Some state of the run.
        start_inside: Start each part just after its branch, for engines that read rates at a step's start.
    """
    jumps = jumps_in(dynamics.model)
    if all(STATE in each.sources for each in jumps) or dynamics.model._clock:
        return advance(carry, interval)
    end = interval.start + interval.length
    margin = lax.stop_gradient(1e-9 + 8 * np.finfo(end.dtype).eps * abs(end))
    flows = [name for name in dynamics.flows if any(each.flow == name for each in jumps)]
    is_moving = not start_inside and any(each.sources != {TIME} for each in jumps)
    guards_at = functools.partial(guards_of, flows, dynamics, y, interval)

    def part(state: tuple[Array, Carry, Array]) -> tuple[Array, Carry, Array]:
        t, carry, _ = state
        branch = _next_branch(guards_at, t + margin, end + margin, margin)
        # A branch exactly at the end has a derivative too, which an empty part after it then absorbs.
        is_cut = branch < end + (margin if is_moving else -margin) / 2
        stop = jnp.where(is_cut, branch, end)
        length = stop - at_most(t, stop)
        inside = margin if start_inside else jnp.where(length < margin, 2 * margin, 0)
        return stop, advance(carry, interval._replace(start=t + inside, length=length)), is_cut

    state: tuple[Array, Carry, Array] = interval.start, carry, jnp.array(True)
    return lax.while_loop(lambda state: state[2], part, state)[1]
