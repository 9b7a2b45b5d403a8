"""Measures that start and end on conditions: their state, and the rules that every engine follows."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.events import EVENTS, Events, EventState, Flags
from jaxepi._engines.grid import Interval
from jaxepi._model.events import Condition, Measure, Summand
from jaxepi._model.flows import evaluate
from jaxepi._model.numbers import Array
from jaxepi._model.structure.sharing import padded
from jaxepi._model.views import Moment, reciprocal, total, trigger_key

# Measures chatter once they have switched this many times beyond a daily allowance.
_MAX_SWITCHES, _DAILY_SWITCHES = 8, 24
# For each trigger, how far its condition is past its threshold; and the thresholds.
Gaps = tuple[dict[str, Array], dict[str, Array]]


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
    """The states of all triggers, a count of recent switches that decays with time, and that of events."""

    each: dict[str, Switch]
    recent: Array
    watch: EventState | None = None

    @property
    def chatter(self) -> Array:
        chatter = self.recent > _MAX_SWITCHES * len(self.each)
        return chatter if self.watch is None else chatter | self.watch.chatter

    @property
    def clocks(self) -> dict[str, Switch | EventState]:
        """The triggers, and the events' state: each may be `waiting` for a time `until`."""
        return {**self.each} if self.watch is None else {**self.each, EVENTS: self.watch}


def any_of(flags: Flags) -> Array:
    return functools.reduce(jnp.logical_or, flags.values(), jnp.array(False))


class Triggers:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.measures = dynamics, dynamics.model._triggers
        self.events, self.dtype = Events(dynamics), dynamics.dtype
        self.rounding = 64 * float(np.finfo(self.dtype).eps)

    def _option(self, name: str | None) -> Array:
        return self.dynamics.inputs.parameters[name] if name else self.dtype.type(0)

    def _earliest(self, measure: Measure, on: Array, since: Array) -> Array:
        """The first time at which the condition of a measure that switched at `since` is tested again."""
        hold = self._option(measure.shortest) - self._option(measure.lag)
        return since + jnp.where(on & (hold >= 0), hold, 0)

    def _next_review(self, measure: Measure, earliest: Array, last: Array) -> Array:
        """The first review from `earliest` on that comes after the time `last`."""
        if measure.review is None:
            return earliest
        period = self._option(measure.review)
        count = jnp.ceil(earliest / period * (1 - self.rounding))
        return jnp.maximum(count, jnp.floor(last / period * (1 + self.rounding) + self.rounding) + 1) * period

    def begin(self) -> Switches:
        each, zero = {}, jnp.zeros((), self.dtype)
        for name, measure in self.measures.items():
            on = jnp.array(measure.starts_on)
            since = zero + self._option(measure.start if isinstance(measure.start, str) else None)
            until = self._next_review(measure, self._earliest(measure, on, since), zero - 1)
            waits = bool(measure.starts_on or measure.review)
            each[name] = Switch(on, jnp.array(False), jnp.array(waits), until)
        return Switches(each, zero)

    def first_state(self, interval: Interval) -> tuple[People, Switches]:
        """For the ODE: the state after the events of the first moment, and that of triggers and events."""
        y, switches = self.dynamics.initial, self.begin()
        if not self.events.events:
            return y, switches
        y, watch = self.events.first_state(y, self.with_switches(interval, switches))
        return y, switches._replace(watch=watch)

    def start_interval(self, switches: Switches, y: People, interval: Interval) -> tuple[People, Switches]:
        """For the ODE: fire the pulses that open an interval. Events then look at what has changed."""
        if (watch := switches.watch) is not None and interval.pieces:
            until = jnp.where(watch.waiting, watch.until, interval.start)
            switches = switches._replace(watch=watch._replace(waiting=jnp.array(True), until=until))
        return self.dynamics.fire(y, self.with_switches(interval, switches)), switches

    def end_step(
        self, switches: Switches, y: People, now: Interval, woken: Flags, met: Flags, elapsed: Array
    ) -> tuple[People, Switches]:
        """For the ODE: all that happens at the end of a step, which is the start of `now`."""
        # A review tests the condition, not a crossing.
        if reviewed := [name for name, measure in self.measures.items() if measure.review]:
            holding = self.holding(0.0, y, self.with_switches(now, switches), switches)
            met = met | {name: holding[name] for name in reviewed}
        switches, fires = self._update(switches, now.start, woken, met, elapsed)
        y = self.dynamics.fire(y, self.with_switches(now, switches), fires)
        if (watch := switches.watch) is not None:
            watch = watch._replace(waiting=watch.waiting & ~woken[EVENTS])
            y, watch = self.events.execute(watch, y, self.with_switches(now, switches), met, elapsed)
        return y, switches._replace(watch=watch)

    def with_switches(self, interval: Interval, switches: Switches | None) -> Interval:
        """`interval` with each trigger's present on/off state added, for the rates to read."""
        if switches is None:
            return interval
        states = {trigger_key(name): switches.each[name].on.astype(self.dtype) for name in self.measures}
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
        moment, gaps, thresholds = self.dynamics._moment(since, y, interval), People(), People()
        for name, measure in self.measures.items():
            pairs = zip(self._gap(measure.end, moment), self._gap(measure.start, moment), strict=True)
            gaps[name], thresholds[name] = (jnp.where(switches.each[name].on, *pair) for pair in pairs)
        if switches.watch is not None:
            gaps |= self.events.gaps(moment[0], y, interval, switches.watch)
        return gaps, thresholds

    def holding(self, since: Array | float, y: People, interval: Interval, switches: Switches) -> Flags:
        """Whether each trigger's next condition is met."""
        found, (gaps, _) = {}, self.gaps(since, y, interval, switches)
        for name, measure in self.measures.items():
            ends, starts = (getattr(edge, "strict", True) for edge in (measure.end, measure.start))
            is_strict = jnp.where(switches.each[name].on, ends, starts)
            found[name] = (gaps[name] > 0) | (~is_strict & (gaps[name] == 0))
        return found

    def next_time(self, switches: Switches, t: Array, end: Array) -> tuple[Array, dict[str, Array]]:
        """The first time before `end` that a trigger waits for, or else `end`; and which wake then."""
        clocks, stop = switches.clocks, end
        due = {name: each.waiting & (each.until < end) for name, each in clocks.items()}
        for name, each in clocks.items():
            stop = jnp.where(due[name] & (each.until < stop), jnp.where(each.until < t, t, each.until), stop)
        return stop, {name: due[name] & (each.until <= stop) for name, each in clocks.items()}

    def _update(
        self, switches: Switches, t: Array, woken: Flags, met: Flags, elapsed: Array | float
    ) -> tuple[Switches, Flags]:
        """The triggers after time `t`, and the pulses that they fire. `met` is ignored while one waits."""
        each, fires = dict(switches.each), {}
        recent = jnp.maximum(switches.recent - _DAILY_SWITCHES * elapsed, 0)
        for name, measure in self.measures.items():
            (on, pending, waiting, until), lag = each[name], self._option(measure.lag)
            is_tested = ~pending & (woken[name] | ~waiting)
            decides = is_tested & met[name]
            flips = woken[name] & pending if measure.lag else decides
            on, pending = on ^ flips, (pending | decides) & ~flips
            later = self._next_review(
                measure, jnp.where(flips, self._earliest(measure, on, t), t), jnp.where(flips, t - lag, t)
            )
            until = jnp.where(decides & pending, t + lag, jnp.where(flips | is_tested, later, until))
            holds = flips & on & bool(measure.shortest)
            waiting = pending | holds | (waiting & ~woken[name]) | bool(measure.review)
            each[name], fires[trigger_key(name)] = Switch(on, pending, waiting, until), flips & on
            recent = recent + flips.astype(self.dtype)
        return Switches(each, recent, switches.watch), fires

    def evaluate_due(
        self, switches: Switches, since: Array | float, y: People, interval: Interval, now: Array
    ) -> tuple[Switches, Flags]:
        """For engines with discrete steps or events: where `now` is true, act on whatever is due or met."""
        t, fires = interval.start + since, dict[str, Array]()
        # A lagged switch may fall on the day of a review.
        for _ in range(1 + any(each.lag for each in self.measures.values())):
            due = t * (1 + self.rounding)
            woken = {name: now & each.waiting & (each.until <= due) for name, each in switches.each.items()}
            met = self.holding(since, y, self.with_switches(interval, switches), switches)
            switches, fired = self._update(
                switches, t, woken, {name: now & x for name, x in met.items()}, 0.0
            )
            fires = {key: fires.get(key, False) | each for key, each in fired.items()}
        return switches, fires
