"""Measures that start and end on conditions: their state, and the rules that every engine follows."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi._engines.dynamics import Dynamics, Moment, People
from jaxepi._engines.grid import Interval
from jaxepi._model.flows import evaluate
from jaxepi._model.measures import Condition, Measure, Summand
from jaxepi._model.numbers import Array
from jaxepi._model.structure.sharing import padded
from jaxepi._model.views import reciprocal, total, triggered

# Measures chatter once they have switched this many times beyond a daily allowance.
_MAX_SWITCHES, _DAILY_SWITCHES = 8, 24
Flags = Mapping[str, Array]
# For each trigger: how far its condition is past its threshold, and that threshold.
Gaps = dict[str, tuple[Array, ...]]


class Switch(NamedTuple):
    """The state of one trigger. While it is `waiting` for the time `until`, its condition is not tested.

    Attributes:
        pending: Its condition was met, and it will switch at that time.
    """

    on: Array
    pending: Array
    waiting: Array
    until: Array


class Switches(NamedTuple):
    """The states of all triggers, and a count of recent switches that decays with time."""

    each: dict[str, Switch]
    recent: Array

    @property
    def chatter(self) -> Array:
        return self.recent > _MAX_SWITCHES * len(self.each)


def any_of(flags: Flags) -> Array:
    return functools.reduce(jnp.logical_or, flags.values(), jnp.array(False))


class Triggers:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.measures = dynamics, dynamics.model._triggers
        self.dtype = jnp.result_type(*dynamics.people.values())
        self.rounding = 64 * float(np.finfo(self.dtype).eps)

    def _option(self, name: str | None) -> Array:
        return self.dynamics.inputs.parameters[name] if name else self.dtype.type(0)

    def _earliest(self, measure: Measure, on: Array, since: Array) -> Array:
        """The first time at which the condition of a measure that switched at `since` is tested again."""
        hold = self._option(measure.shortest) - self._option(measure.lag)
        return since + jnp.where(on & (hold >= 0), hold, 0)

    def _review(self, measure: Measure, earliest: Array, last: Array) -> Array:
        """The first review from `earliest` on that comes after the time `last`."""
        if measure.review is None:
            return earliest
        period = self._option(measure.review)
        count = jnp.ceil(earliest / period * (1 - self.rounding))
        return jnp.maximum(count, jnp.floor(last / period * (1 + self.rounding) + self.rounding) + 1) * period

    def begin(self) -> Switches:
        each, zero = {}, jnp.zeros((), self.dtype)
        for name, measure in self.measures.items():
            on = jnp.array(measure.opens_on)
            since = zero + self._option(measure.start if isinstance(measure.start, str) else None)
            until = self._review(measure, self._earliest(measure, on, since), zero - 1)
            each[name] = Switch(
                on, jnp.array(False), jnp.array(bool(measure.opens_on or measure.review)), until
            )
        return Switches(each, zero)

    def informed(self, interval: Interval, switches: Switches) -> Interval:
        """`interval` with each trigger's present on/off state added, for the rates to read."""
        states = {triggered(name): each.on.astype(self.dtype) for name, each in switches.each.items()}
        return interval._replace(pieces=interval.pieces | states)

    def _sum(self, summands: tuple[Summand, ...], moment: Moment) -> Array:
        model, y, parts = self.dynamics.model, moment[1], []
        for name, among in summands:
            if name != "N" and model._is_flow(name):
                people = total(self.dynamics.moving(each, moment) for each in model._members(name))
            else:
                people = y[name]
            parts.append(people if among is None else jnp.where(padded(among, people.ndim), people, 0))
        return total(parts).sum()

    def _gap(self, edge: object, moment: Moment) -> tuple[Array, Array]:
        if not isinstance(edge, Condition):
            return self.dtype.type(-1), self.dtype.type(1)
        value, threshold = self._sum(edge.summands, moment), evaluate(edge.threshold, *moment)
        if edge.divisors:
            value = value * reciprocal(self._sum(edge.divisors, moment))
        return (edge.sign * (value - threshold)).astype(self.dtype), threshold

    def gaps(self, since: Array | float, y: People, interval: Interval, switches: Switches) -> Gaps:
        """Each trigger's gap (how far its next condition is past the threshold), and that threshold."""
        moment, found = self.dynamics._moment(since, y, interval), dict[str, tuple[Array, ...]]()
        for name, measure in self.measures.items():
            pairs = zip(self._gap(measure.end, moment), self._gap(measure.start, moment), strict=True)
            found[name] = tuple(jnp.where(switches.each[name].on, *pair) for pair in pairs)
        return found

    def holding(
        self, since: Array | float, y: People, interval: Interval, switches: Switches
    ) -> dict[str, Array]:
        """Whether each trigger's next condition is met."""
        found = {}
        for name, (gap, _) in self.gaps(since, y, interval, switches).items():
            edges = self.measures[name].end, self.measures[name].start
            ends, starts = (getattr(edge, "strict", True) for edge in edges)
            is_strict = jnp.where(switches.each[name].on, ends, starts)
            found[name] = (gap > 0) | (~is_strict & (gap == 0))
        return found

    def next_time(self, switches: Switches, t: Array, end: Array) -> tuple[Array, dict[str, Array]]:
        """The first time before `end` that a trigger waits for, or else `end`; and which wake then."""
        due, stop = {name: each.waiting & (each.until < end) for name, each in switches.each.items()}, end
        for name, each in switches.each.items():
            stop = jnp.where(due[name] & (each.until < stop), jnp.where(each.until < t, t, each.until), stop)
        return stop, {name: due[name] & (each.until <= stop) for name, each in switches.each.items()}

    def acted(
        self, switches: Switches, t: Array, woken: Flags, met: Flags, elapsed: Array | float
    ) -> tuple[Switches, dict[str, Array]]:
        """The triggers after time `t`, and the pulses that they fire. `met` is ignored while one waits."""
        each, fires = {}, {}
        recent = jnp.maximum(switches.recent - _DAILY_SWITCHES * elapsed, 0)
        for name, (on, pending, waiting, until) in switches.each.items():
            measure, lag = self.measures[name], self._option(self.measures[name].lag)
            is_judged = ~pending & (woken[name] | ~waiting)
            decides = is_judged & met[name]
            flips = woken[name] & pending if measure.lag else decides
            on, pending = on ^ flips, (pending | decides) & ~flips
            later = self._review(
                measure, jnp.where(flips, self._earliest(measure, on, t), t), jnp.where(flips, t - lag, t)
            )
            until = jnp.where(decides & pending, t + lag, jnp.where(flips | is_judged, later, until))
            holds = flips & on & bool(measure.shortest)
            waiting = pending | holds | (waiting & ~woken[name]) | bool(measure.review)
            each[name], fires[triggered(name)] = Switch(on, pending, waiting, until), flips & on
            recent = recent + flips.astype(self.dtype)
        return Switches(each, recent), fires

    def judged(
        self, switches: Switches, since: Array | float, y: People, interval: Interval, now: Array
    ) -> tuple[Switches, dict[str, Array]]:
        """For engines with discrete steps or events: where `now` is true, act on whatever is due or met."""
        t, fires = interval.start + since, dict[str, Array]()
        # A lagged switch may fall on the day of a review.
        for _ in range(1 + any(each.lag for each in self.measures.values())):
            due = t * (1 + self.rounding)
            woken = {name: now & each.waiting & (each.until <= due) for name, each in switches.each.items()}
            met = self.holding(since, y, self.informed(interval, switches), switches)
            switches, fired = self.acted(switches, t, woken, {name: now & x for name, x in met.items()}, 0.0)
            fires = {key: fires.get(key, False) | each for key, each in fired.items()}
        return switches, fires
