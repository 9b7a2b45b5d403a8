"""Event location: the first time in a step at which a trigger's condition is met, and its derivative."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.branches import clear_of_pulses, guards_along
from jaxepi._engines.dynamics import People
from jaxepi._engines.grid import Interval
from jaxepi._engines.lockstep import any_lane
from jaxepi._engines.ode.jumps import at_most, call_with, without_jvp
from jaxepi._engines.ode.runge_kutta import AdaptiveState, Stepper
from jaxepi._engines.ode.series import horner
from jaxepi._engines.triggers import Gaps, Switches, Triggers, any_of
from jaxepi._model.numbers import Array
from jaxepi._model.views import total

_MAX_ITERATIONS, _MAX_TRIALS = 64, 20
# For each trigger, the terms of a polynomial for its gap.
Polynomials = Mapping[str, Sequence[Array]]


class Crossing(NamedTuple):
    """How far a step may go, and for each trigger whether its condition is met there.

    Attributes:
        moves: Whether each trigger is the one that sets that time, by crossing its threshold.
    """

    since: Array
    met: dict[str, Array]
    moves: dict[str, Array]


def _derivative(terms: Sequence[Array]) -> list[Array]:
    return [k * term for k, term in enumerate(terms)][1:]


def _first_root(terms: Sequence[Array], watched: Array, limit: Array, tiny: Array) -> tuple[Array, Array]:
    """A time before which the polynomial stays below 0, and whether it reaches 0 there.

    The parabola with the same slope and the polynomial's greatest curvature is an upper bound. So iterations
    converge from one side, as fast as Newton's method, and miss no brief crossing.
    """
    derivative = _derivative(terms)
    curvature = horner([jnp.maximum(term, 0) for term in _derivative(derivative)], limit)

    def iterate(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        since, _, count = carry
        gap, slope = jnp.minimum(horner(terms, since), 0), horner(derivative, since)
        root = jnp.sqrt(slope * slope - 2 * curvature * gap)
        step = jnp.where(slope > 0, -2 * gap / (slope + root), (root - slope) / curvature)
        step = jnp.where(step >= 0, step, jnp.inf)
        # Just past a root, the bound may allow almost no step. A gap that is falling has not reached 0.
        step = jnp.where(slope < 0, jnp.maximum(step, jnp.minimum(since, 1e-4 * limit) + 2 * tiny), step)
        return since + step, step, count + 1

    zero = jnp.zeros_like(limit)
    since, step, _ = lax.while_loop(
        lambda carry: (carry[0] <= limit) & (carry[1] > tiny) & (carry[2] < _MAX_ITERATIONS),
        iterate,
        (jnp.where(watched, zero, jnp.inf), zero + jnp.inf, zero),
    )
    return since, step <= tiny


def first_crossing(gaps: Polynomials, thresholds: People, switches: Switches, limit: Array) -> Crossing:
    """The first crossing before `limit`. It has no derivative."""
    gaps, thresholds, limit = lax.stop_gradient((gaps, thresholds, limit))
    rounding, since = float(np.finfo(limit.dtype).eps) ** 0.6, limit
    # The polynomial of a very short step says nothing about the time beyond it.
    tiny, found = rounding * jnp.clip(100 * limit, 0, 1), dict[str, tuple[Array, Array, Array]]()
    for name, terms in gaps.items():
        watched = ~switches.clocks[name.partition(".")[0]].waiting
        # An event's gap has no threshold and is never already past, since its cell is updated each step.
        is_past = watched & (terms[0] > rounding * abs(thresholds.get(name, np.inf)))
        # A root that is at the limit but for rounding must count, since the step's end takes its derivative.
        time, reached = _first_root(terms, watched & ~is_past, limit + tiny, tiny)
        found[name] = jnp.where(is_past, 0, time), reached, is_past
        since = jnp.minimum(since, found[name][0])
    # Measures with one condition switch together, even if the first would reverse the curve at once.
    met = {name: (reached | past) & (time <= since + tiny) for name, (time, reached, past) in found.items()}
    moves, is_claimed = {}, any_of({name: each[2] for name, each in found.items()})
    for name in found:
        moves[name], is_claimed = met[name] & ~is_claimed, is_claimed | met[name]
    return Crossing(since, met, moves)


def _newton_step(
    crossing: Crossing, gaps: Mapping[str, Array], slopes: Mapping[str, Array], limit: float
) -> Array:
    """The Newton step that brings the gap to 0. It is tiny, but carries the derivative of the event time."""
    if not gaps:
        return jnp.zeros_like(crossing.since)
    gap, slope = (total(jnp.where(crossing.moves[name], x[name], 0) for name in x) for x in (gaps, slopes))
    is_transversal = jnp.abs(gap) < limit * slope
    return jnp.where(is_transversal, -gap / jnp.where(is_transversal, slope, 1), 0)


def time_of(crossing: Crossing, polynomials: Polynomials) -> Array:
    """`crossing.since` with its derivatives."""
    since = crossing.since
    for _ in range(2):
        gaps = {name: horner(terms, since) for name, terms in polynomials.items()}
        slopes = {name: horner(_derivative(terms), since) for name, terms in polynomials.items()}
        since += _newton_step(crossing, gaps, slopes, 0.01)
    return since


class Switching:
    """Splits each interval of a `Stepper` at the times when a trigger acts.

    Undifferentiated trial steps locate the event, and the real step then ends there.
    """

    def __init__(self, stepper: Stepper) -> None:
        self.dynamics, self.triggers, level = stepper.dynamics, Triggers(stepper.dynamics), stepper.level
        self.min_steps, least = level.min_steps, float(stepper.limits.eps) ** 0.4
        # With events, each step is a part of its own.
        if self.dynamics.model.events:
            stepper = replace(stepper, level=level._replace(min_steps=level.min_steps**0))
        self.stepper, is_tuned = stepper, stepper.method.scheme not in ("rk4", "diffrax")
        self.begin = stepper.begin
        self.time_tolerance = jnp.maximum(level.tolerance, least) if is_tuned else least

    def _gaps(self, y: People, now: Interval, switches: Switches) -> tuple[Gaps, People, People]:
        """At the end of `now`: the gaps, the time derivative of each, and the right-hand side."""
        change = self.dynamics.sliding(now.start + now.length, y, now)
        gaps_at = functools.partial(self.triggers.gaps, interval=now, switches=switches)
        gaps, (slopes, _) = jax.jvp(gaps_at, (now.length, y), (jnp.ones_like(now.length), change))
        return gaps, slopes, change

    def _resolvable_part(self, y: People, switches: Switches, part: Interval, longest: Array) -> Interval:
        """Shorten `part` until a cubic can follow the gaps, which may oscillate many times a day."""

        def gaps(t: Array, y: People) -> object:
            return self.triggers.gaps(0.0, y, part._replace(start=t), switches)

        guards = guards_along(gaps, part.start, y, self.dynamics.sliding(part.start, y, part))
        return part._replace(length=clear_of_pulses(guards, longest, 0.25 + 0.25 / self.min_steps))

    def _locate(self, y: People, switches: Switches, memory: object, part: Interval, days: Array) -> Crossing:
        """Locate an event by trial steps. A cubic Hermite interpolant of each tells where to end the next."""
        if switches.watch is not None:
            longest = jnp.minimum(days * (1 + 1e-6) / self.min_steps, part.length)
            longest = jnp.minimum(longest, memory.step) if isinstance(memory, AdaptiveState) else longest
            part = self._resolvable_part(y, switches, part, longest)
        (before, thresholds), slopes, _ = self._gaps(y, part._replace(length=0 * part.length), switches)

        def trial(carry: Any) -> Any:
            length, count = carry[0].since, carry[2]
            tried = part._replace(length=length)
            (after, _), end_slopes, _ = self._gaps(self.stepper.advance(y, memory, tried)[0], tried, switches)
            h, cubics = jnp.where(length > 0, length, 1), {}
            for name, gap in before.items():
                mean, d0, d1 = (after[name] - gap) / h, slopes[name], end_slopes[name]
                cubics[name] = (gap, d0, (3 * mean - 2 * d0 - d1) / h, (d0 + d1 - 2 * mean) / h**2)
            found = first_crossing(cubics, thresholds, switches, jnp.minimum(2 * length, part.length))
            done = ~any_of(found.met) | (abs(found.since - length) <= self.time_tolerance)
            # The cubic may have a spurious root. So trials shrink gradually, and must confirm the crossing.
            since = jnp.maximum(found.since, length / 8 * any_of(found.moves))
            is_real = {name: (end_slopes[name] > 0) | (after[name] >= 0) for name in before}
            flags = ({name: x & is_real[name] for name, x in each.items()} for each in found[1:])
            return Crossing(jnp.where(done, length, since), *flags), done, count + 1

        none: dict[str, Array] = dict.fromkeys(before, np.array(False))
        init = Crossing(part.length, none, none), np.array(False), np.array(0, np.int32)
        found, done, _ = lax.while_loop(lambda carry: ~carry[1] & (carry[2] < _MAX_TRIALS), trial, init)
        return Crossing(found.since, *({name: x & done for name, x in each.items()} for each in found[1:]))

    def _onto_threshold(
        self, crossing: Crossing, y: People, part: Interval, switches: Switches
    ) -> tuple[Array, People]:
        """A Heun step to the threshold, then one correction. Second derivatives are correct too."""
        (gaps, _), slopes, change = self._gaps(y, part, switches)
        shift = _newton_step(crossing, gaps, slopes, 0.1)
        since = part.length + shift
        later = self.dynamics.sliding(part.start + since, {x: y[x] + shift * change[x] for x in y}, part)
        y = {name: y[name] + shift / 2 * (change[name] + later[name]) for name in y}
        shift = _newton_step(crossing, self.triggers.gaps(since, y, part, switches)[0], slopes, 0.1)
        return since + shift, {name: y[name] + shift * later[name] for name in y}

    def advance(
        self, y: People, switches: Switches, memory: object, interval: Interval
    ) -> tuple[People, Switches, object]:
        if not switches.clocks:
            y, memory = self.stepper.advance(y, memory, interval)
            return y, switches, memory
        triggers, days = self.triggers, interval.length
        watches = self.dynamics.model.events or not all(each.review for each in triggers.measures.values())

        def part_of(carry: Any) -> Any:
            t, y, switches, memory, _ = carry
            stop, woken = triggers.next_time(switches, t, interval.start + days)
            length = stop - at_most(t, stop)
            part = triggers.with_switches(interval._replace(start=t, length=length), switches)
            none: dict[str, Array] = dict.fromkeys(woken, np.array(False))
            crossing = Crossing(length, none, none)
            if watches:
                crossing = call_with(without_jvp, self._locate, y, switches, memory, part, days)
            is_cut = any_of(crossing.met) | (crossing.since < length)
            part = part._replace(length=jnp.where(is_cut, crossing.since, length))
            (y, memory), since = self.stepper.advance(y, memory, part), part.length
            if watches:
                since, y = lax.cond(
                    any_lane(any_of(crossing.moves)),
                    lambda y: self._onto_threshold(crossing, y, part, switches),
                    lambda y: (part.length, y),
                    y,
                )
            t = jnp.where(is_cut, at_most(t + since, stop), stop)
            woken = {name: x & ~is_cut for name, x in woken.items()}
            now = interval._replace(start=t)
            y, switches = triggers.end_step(switches, y, now, woken, crossing.met, lax.stop_gradient(since))
            failed = switches.chatter | getattr(memory, "failed", np.False_)
            return t, y, switches, memory, (is_cut | any_of(woken)) & ~failed

        init = interval.start, y, switches, memory, jnp.array(True)
        return lax.while_loop(lambda carry: carry[-1], part_of, init)[1:4]
