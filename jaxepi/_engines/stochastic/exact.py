"""The continuous-time Markov chain whose events are the flows, by Gillespie's direct method.

Rates that are constant within an interval need nothing more, since waiting times are memoryless. Rates that
vary in time are thinned (Lewis and Shedler 1979): events are proposed at an upper bound on the total rate,
and accepted in proportion to the rate at their own time.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.dynamics import People
from jaxepi._engines.grid import Interval
from jaxepi._engines.lockstep import Carry, Index, any_lane, log_ratio, repeat_while
from jaxepi._engines.stochastic.process import (
    Process,
    SimulationState,
    check_rates,
    chosen_rates,
    where_occupied,
    with_fault,
)
from jaxepi._engines.stochastic.random import Stream, fold, section, uniform
from jaxepi._engines.triggers import any_of
from jaxepi._model.checks import has_fixed_factors
from jaxepi._model.flows import Infection, Transition
from jaxepi._model.inputs.schedules import Smooth
from jaxepi._model.numbers import Array
from jaxepi._model.views import Moment, reciprocal, total

# The thinning bound exceeds this multiple of the total rate at the start, middle and end of the next `step`.
_HEADROOM = 1.25
# The days since some origin, and the state then.
Timed = tuple[Array, SimulationState]
# Bounds hold while a compartment grows by this fraction plus this many people, or a stratum shrinks by it.
_MARGIN, _SLACK = 0.25, 3
# With fewer rates than this, working them all out is faster.
_MIN_BOUNDED = 24
# The days since the interval began, the state, and the number of events proposed.
_Counted = tuple[Array, SimulationState, Array]


class RandomState(NamedTuple):
    """The random numbers of one event: an exponential for its time, a uniform for its kind, and a key."""

    wait: Array
    uniform: Array
    key: Array


class Exact(Process):
    @functools.cached_property
    def direct(self) -> dict[str, Transition]:
        """The flows whose rates are worked out for each event."""
        return self.flows

    def rates(self, since: Array, sim: SimulationState, interval: Interval) -> list[Array]:
        """Events a day, of each kind."""
        moment = self._moment(since, sim.y, interval)
        return [self.rate_of(flow, moment, sim.y) for flow in self.direct.values()]

    def rate_of(self, flow: Transition, moment: Moment, y: dict[str, Array]) -> Array:
        rate = self.by_channel(flow, flow._rate(*moment))
        return where_occupied(flow, rate * y[flow.source] if flow.source and flow._per_person else rate, y)

    def apply_event(
        self, sim: SimulationState, rates: list[Array], chosen: list[Array], key: Array
    ) -> SimulationState:
        """Apply the event of the `chosen` kind, if there is one."""
        y = sim.y
        for name, hit, rate in zip(self.direct, chosen, rates, strict=True):
            y = self.moved(y, name, jnp.where(hit, jnp.ones_like(rate), 0))
        return sim._replace(y=y)

    def is_time_varying(self, name: str) -> bool:
        """Whether a flow's rate can change between two edges of the grid while nothing happens."""
        used = (self.inputs.parameters.get(each) for each in self.model._uses[name])
        return name in self.model._timed or any(isinstance(value, Smooth) for value in used)

    @functools.cached_property
    def varies_in_time(self) -> bool:
        return any(map(self.is_time_varying, self.flows))

    def event(self, since: Array, sim: SimulationState, interval: Interval, random: RandomState) -> Timed:
        """The next event, or the end of the interval. A run that has reached it stays as it is."""

        def totals(since: Array) -> tuple[list[Array], list[Array]]:
            rates = self.rates(since, sim, interval)
            return rates, list(itertools.accumulate(rate.sum() for rate in rates))

        rates, cumulative = totals(since)
        bound, end, fault = cumulative[-1], interval.length, sim.fault
        if self.varies_in_time:
            is_open, end = since < end, jnp.minimum(since + self.options.step, end)
            seen = [bound, *(totals(later)[1][-1] for later in ((since + end) / 2, end))]
            highest, lowest = (functools.reduce(extreme, seen) for extreme in (jnp.maximum, jnp.minimum))
            # The last term keeps proposals coming where all rates seem to be zero, so a spike is not missed.
            bound = _HEADROOM * highest + (highest - lowest) + 1 / self.options.step
            fault = check_rates(fault, rates, is_open)
            fault = with_fault(fault, is_open & ~(bound < jnp.inf), status.SOLVER_FAILED)
        # With a product, the next event need not wait for the division.
        due, happens = since + random.wait / bound, random.wait < (end - since) * bound
        if self.varies_in_time:
            rates, cumulative = totals(due)
            fault = check_rates(fault, rates, happens)
            fault = with_fault(fault, happens & (cumulative[-1] > bound), status.RATE_JUMPED)
            happens, end = happens & (fault == status.OK), jnp.where(fault == status.OK, end, interval.length)
        else:
            # A run with a bad rate stops here, and `advance` finds the cause.
            happens = functools.reduce(jnp.logical_and, [(x >= 0).all() for x in rates], happens)
            happens &= bound < jnp.inf
        passed = [happens & (random.uniform * bound < each) for each in cumulative]
        if not self.varies_in_time:
            passed[-1] = happens
        chosen = [passed[0], *(now & ~before for before, now in itertools.pairwise(passed))]
        sim = self.apply_event(sim._replace(fault=fault), rates, chosen, random.key)
        return jnp.where(happens, due, end), sim

    def events(
        self,
        event: Callable[[Carry, RandomState], Carry],
        going: Callable[[Carry], Array],
        state: Carry,
        key: Array,
    ) -> Carry:
        """`state = event(state, random)` while any run is `going`. The others must stay as they are."""

        # The processor overlaps two cheap events in one iteration, and the next iteration's draws.
        unrolled = 1 if self.model.strata or self.varies_in_time or self.options.graph is not None else 2

        def draw(stream: Stream) -> tuple[list[RandomState], Stream]:
            numbers = []
            for _ in range(3 * unrolled - 1):
                number, stream = stream.uniform()
                numbers.append(number)
            uniforms, others = numbers[:unrolled], numbers[unrolled:]
            waits = [log_ratio(1.0, functools.reduce(jnp.multiply, others[:2]), terms=9)]
            if unrolled == 2:
                # Splitting a Gamma(2) draw at a uniform point gives two exponentials for one logarithm.
                waits = [waits[0] * others[2], waits[0] * (1 - others[2])]
            keys = (fold(key, stream.counter + n) for n in range(unrolled))
            return [*map(RandomState, waits, uniforms, keys)], stream

        max_draws = (3 * unrolled - 1) * (self.options.most_events / unrolled + 1)
        max_draws = jnp.minimum(max_draws, 2.0**63).astype(jnp.uint64)
        return lax.while_loop(
            lambda carry: any_lane(going(carry[2])) & (carry[1].counter <= max_draws),
            lambda carry: (*draw(carry[1]), functools.reduce(event, carry[0], carry[2])),
            (*draw(Stream.of(key)), state),
        )[2]

    def is_running(self, since: Array, sim: SimulationState, interval: Interval) -> Array:
        """Whether the interval has not ended, and no trigger's condition is met."""
        if sim.switches is None:
            return since < interval.length
        holding = self.triggers.holding(since, sim.y, interval, sim.switches)
        met = any_of({name: holding[name] & ~each.waiting for name, each in sim.switches.each.items()})
        return (since < interval.length) & ~met

    def run_events(self, sim: SimulationState, interval: Interval, key: Array) -> Timed:
        """Events until the interval ends or a condition is met, and the days that they took."""
        if not self.flows:
            return interval.length, sim

        def going(now: Timed) -> Array:
            return self.is_running(*now, interval)

        def event(now: Timed, random: RandomState) -> Timed:
            end = interval.length if sim.switches is None else jnp.where(going(now), interval.length, now[0])
            return self.event(*now, interval._replace(length=end), random)

        init: Timed = jnp.where(sim.fault == status.OK, 0, interval.length), sim
        since, sim = self.events(event, going, init, key)
        fault = with_fault(sim.fault, going((since, sim)), status.TOO_LARGE)
        if not self.varies_in_time:
            fault = check_rates(fault, self.rates(since, sim, interval), interval.length > 0)
        return since, sim._replace(fault=fault)

    def advance(self, sim: SimulationState, interval: Interval, key: Array) -> SimulationState:
        if sim.switches is None:
            sim = self.run_events(sim, interval, key)[1]
            return sim._replace(y=self.timed(sim.y, interval, interval.length))
        end = interval.start + interval.length

        def is_open(_: Index, now: Timed) -> Array:
            return (now[0] < end) & (now[1].fault == status.OK)

        def between_switches(number: Index, now: Timed) -> Timed:
            (t, sim), going, subkey = now, is_open(number, now), fold(key, number)
            sim = self.apply_triggers(sim, t - interval.start, interval, going, subkey)
            switches = sim.switches
            assert switches is not None
            stop = jnp.where(going, self.triggers.next_time(switches, t, end)[0], t)
            within = self.triggers.with_switches(interval._replace(start=t, length=stop - t), switches)
            since, sim = self.run_events(sim, within, subkey)
            # Only switches with no time between them count as chatter.
            switches = switches._replace(recent=jnp.where(since > 0, 0, switches.recent))
            fault = with_fault(sim.fault, switches.chatter, status.CHATTER)
            sim = sim._replace(y=self.timed(sim.y, within, since), fault=fault, switches=switches)
            return jnp.where(since < within.length, t + since, stop), sim

        return repeat_while(is_open, between_switches, (interval.start, sim))[1]


class RateBounds(NamedTuple):
    """The most people in each compartment, the fewest in each stratum, and the rates that those allow.

    Attributes:
        infections: The bound of each infection in each stratum.
        cumulative: The running sum of all bounds: flow by flow, channel by channel, stratum by stratum.
    """

    most: People
    fewest: Array
    infections: dict[str, Array]
    cumulative: Array


class Stratified(Exact):
    """Exact simulation with strata, where an event must not cost a pass over every flow in all of them.

    Each flow in each stratum has an upper bound on its rate, which holds while the people stay near their
    present numbers (rejection-based simulation; Thanh, Priami and Zunino 2014). An event is proposed by a
    binary search of the bounds, and accepted in proportion to its rate. The bounds are recomputed in each
    interval, and when a number leaves its range. Flows whose rates have no sure bound stay with the direct
    method. While events are made, the state's `extra` is whether its `bounds` still hold.
    """

    bounds: RateBounds

    @functools.cached_property
    def bounded(self) -> dict[str, Transition]:
        steady = (name for name in self.flows if not self.is_time_varying(name))
        found = {name: self.flows[name] for name in steady if has_fixed_factors(self.model, name)}
        return found if sum(map(self._size, found.values())) >= _MIN_BOUNDED else {}

    @functools.cached_property
    def direct(self) -> dict[str, Transition]:
        return {name: flow for name, flow in self.flows.items() if name not in self.bounded}

    def _size(self, flow: Transition) -> int:
        return math.prod(self.shape) * (1 if flow._route is None else flow._route.channels)

    def rates(self, since: Array, sim: SimulationState, interval: Interval) -> list[Array]:
        rates = super().rates(since, sim, interval)
        return [*rates, self.bounds.cumulative[-1]] if self.bounded else rates

    def _bounds(self, sim: SimulationState, interval: Interval) -> tuple[RateBounds, Array]:
        """The rate bounds around the current state, and the status."""
        y, names = sim.y, self.model.compartments
        t, state, p = moment = self._moment(0.0, y, interval)
        present = [self.rate_of(flow, moment, y) for flow in self.bounded.values()]
        filled = {flow.target for flow in self.flows.values()}
        most = {name: y[name] for name in names} | {
            name: jnp.floor(y[name] * (1 + _MARGIN) + jnp.minimum(y[name].mean() / _MARGIN, _SLACK))
            for name in names
            if name in filled
        }
        fewest = state.N if self.size else jnp.ceil(state.N * (1 - _MARGIN))
        highest = t, self.model._state(t, most, p, (fewest, reciprocal(fewest))), p
        loose = [self.rate_of(flow, highest, most) for flow in self.bounded.values()]
        # An invalid rate is no fault while nobody can take it. The bounds are then the present state.
        valid = check_rates(np.array(status.OK, float), loose) == status.OK
        now = {name: y[name] for name in names}, state.N, present
        most, fewest, rates = jax.tree.map(functools.partial(jnp.where, valid), (most, fewest, loose), now)
        by_flow = zip(self.bounded.items(), rates, strict=True)
        infections = {name: rate[0] for (name, flow), rate in by_flow if isinstance(flow, Infection)}
        cumulative = jnp.cumsum(jnp.concatenate([rate.ravel() for rate in rates]))
        fault = check_rates(sim.fault, present, interval.length > 0)
        return RateBounds(most, fewest, infections, cumulative), fault

    def run_events(self, sim: SimulationState, interval: Interval, key: Array) -> Timed:
        if not self.bounded:
            return super().run_events(sim, interval, key)
        self.interval, max_events = interval, self.options.most_events

        def is_open(now: _Counted) -> Array:
            since, sim, made = now
            return self.is_running(since, sim, interval) & (sim.fault == status.OK) & (made < max_events)

        def going(now: _Counted) -> Array:
            return is_open(now) & now[1].extra

        def event(now: _Counted, random: RandomState) -> _Counted:
            (since, sim, made), on = now, going(now)
            within = interval._replace(length=jnp.where(on, interval.length, since))
            return *self.event(since, sim, within, random), made + on

        def under_new_bounds(number: Index, now: _Counted) -> _Counted:
            since, sim, made = now
            self.bounds, fault = self._bounds(sim, interval)
            now = since, sim._replace(fault=fault, extra=np.True_), made
            return self.events(event, going, now, section(key, number))

        init: _Counted = jnp.zeros(()), sim._replace(extra=np.True_), jnp.zeros(())
        since, sim, _ = repeat_while(lambda _, now: is_open(now), under_new_bounds, init)
        fault = with_fault(sim.fault, self.is_running(since, sim, interval), status.TOO_LARGE)
        if self.direct:
            fault = check_rates(fault, super().rates(since, sim, interval), interval.length > 0)
        return since, sim._replace(fault=fault, extra=None)

    def apply_event(
        self, sim: SimulationState, rates: list[Array], chosen: list[Array], key: Array
    ) -> SimulationState:
        hits = dict(zip(self.direct, chosen, strict=False))
        flat = _pick(rates[: len(hits)], chosen[: len(hits)], key) if hits else np.int32(0)
        if self.bounded:
            kept, proposed = self._proposal(sim.y, chosen[-1], key)
            hits, flat = hits | kept, jnp.where(chosen[-1], proposed, flat)
        count = np.int32(math.prod(self.shape))
        origin = dest = lax.rem(flat, count)
        for route in dict.fromkeys(flow._route for flow in self.flows.values() if flow._route is not None):
            taken = _any([hits[name] for name, flow in self.flows.items() if flow._route == route])
            dest = jnp.where(taken, _get(self.destinations(route), flat).astype(np.int32), dest)
        y = dict(sim.y)
        for name in y:
            ends = {key: (key, flow.source, self.quotas.get(key)) for key, flow in self.flows.items()}
            if leaving := [hits[key] for key in ends if name in ends[key]]:
                change = 1.0 if name in self.flows else -1.0
                y[name] = _add_at(y[name], origin, jnp.where(_any(leaving), change, 0.0))
            if arriving := [hits[key] for key, flow in self.flows.items() if name == flow.target]:
                y[name] = _add_at(y[name], dest, jnp.where(_any(arriving), 1.0, 0.0))
        return sim._replace(
            y=y, extra=sim.extra & self._bounds_hold(y, origin, dest) if self.bounded else None
        )

    def _proposal(self, y: People, chosen: Array, key: Array) -> tuple[dict[str, Array], Array]:
        """For each bounded flow whether it has an event, and the event's index among the flow's rates."""
        (most, _, infections, cumulative), moment = self.bounds, self._moment(0.0, y, self.interval)
        found = jnp.searchsorted(cumulative, uniform(key, 2) * cumulative[-1], "right").astype(np.int32)
        ends = np.cumsum([0, *map(self._size, self.bounded.values())], dtype=np.int32)
        stratum, u = lax.rem(found, np.int32(math.prod(self.shape))), uniform(key, 3)
        hits, flat = {}, found
        for (name, flow), (first, last) in zip(self.bounded.items(), itertools.pairwise(ends), strict=True):
            hit = chosen & (found >= first) & (found < last)
            flat = jnp.where(hit, found - first, flat)
            present = _get(y[flow.source], stratum) if flow.source else np.float64(1)
            if name in infections:
                force = lax.cond(
                    any_lane(hit),
                    lambda flow=flow: _get(self.by_channel(flow, flow._rate(*moment)), stratum),
                    lambda: np.float64(0),
                )
                hit &= u * _get(infections[name], stratum) < force * present
            elif flow.source and flow._per_person:
                hit &= u * _get(most[flow.source], stratum) < present
            hits[name] = hit & (present > 0)
        return hits, flat

    def _bounds_hold(self, y: People, origin: Index, dest: Index) -> Array:
        """Whether the bounds hold after an event between these strata."""
        most, fewest = self.bounds[:2]
        read = {n for name, flow in self.bounded.items() for n in (flow.source, *self.model._reads[name])}
        holds = [_get(y[name], dest) <= _get(most[name], dest) for name in most if name in read]
        if "N" in read and not self.size:
            left, arrived = (total(_get(y[name], stratum) for name in most) for stratum in (origin, dest))
            holds += [left >= _get(fewest, origin), (_get(fewest, dest) > 0) | (arrived == 0)]
        return functools.reduce(jnp.logical_and, holds, jnp.array(True))


def _any(truths: list[Array]) -> Array:
    return functools.reduce(jnp.logical_or, truths)


def _index(shape: tuple[int, ...], flat: Index) -> list[Index]:
    index: list[Index] = []
    for length in map(np.int32, shape[:0:-1]):
        flat, index = lax.div(flat, length), [lax.rem(flat, length), *index]
    return [flat, *index]


def _get(array: Array, flat: Index) -> Array:
    """The element at a flat index. A SIMD kernel computes only that element."""
    corner = _index(array.shape, flat)
    return lax.dynamic_slice(array, corner, [1] * array.ndim, allow_negative_indices=False).reshape(())


def _add_at(array: Array, flat: Index, people: Array) -> Array:
    changed = lax.broadcast(_get(array, flat) + people, [1] * array.ndim)
    return lax.dynamic_update_slice(array, changed, _index(array.shape, flat), allow_negative_indices=False)


def _pick(rates: list[Array], hits: list[Array], key: Array) -> Array:
    """Draw an index among the rates of the chosen flow, with probability proportional to them."""

    def among() -> Array:
        weights = chosen_rates(rates, hits)
        cumulative, possible = jnp.cumsum(weights), weights > 0
        mark = uniform(key, 0) * jnp.where(possible, cumulative, 0).max()
        return jnp.argmax(possible & (cumulative >= mark)).astype(np.int32)

    return lax.cond(any_lane(_any(hits)), among, lambda: np.int32(0))
