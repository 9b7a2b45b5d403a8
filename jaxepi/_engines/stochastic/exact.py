"""The continuous-time Markov chain whose events are the flows, by Gillespie's direct method.

Rates that are constant within an interval need nothing more, since waiting times are memoryless. Rates that
vary in time are thinned (Lewis and Shedler 1979): events are proposed at an upper bound on the total rate,
and accepted in proportion to the rate at their own time.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.grid import Interval
from jaxepi._engines.lockstep import any_lane, log_ratio
from jaxepi._engines.stochastic.process import (
    Carry,
    Process,
    SimulationState,
    check_rates,
    repeat_while,
    where_occupied,
    with_fault,
)
from jaxepi._engines.stochastic.random import Index, Stream, fold
from jaxepi._engines.triggers import any_of
from jaxepi._model.flows import Transition
from jaxepi._model.inputs.schedules import Smooth
from jaxepi._model.numbers import Array
from jaxepi._model.views import Moment

# The bound is over this many times the highest total at the start, middle and end of the next `step`.
_HEADROOM = 1.25
# The days since some origin, and the state then.
Timed = tuple[Array, SimulationState]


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
        """Make an event of the kind that is `chosen`, if any is."""
        y = sim.y
        for name, hit, rate in zip(self.direct, chosen, rates, strict=True):
            y = self.moved(y, name, jnp.where(hit, jnp.ones_like(rate), 0))
        return sim._replace(y=y)

    def is_drifting(self, name: str) -> bool:
        """Whether a flow's rate can change between two edges of the grid while nothing happens."""
        used = (self.inputs.parameters.get(each) for each in self.model._uses[name])
        return name in self.model._timed or any(isinstance(value, Smooth) for value in used)

    @functools.cached_property
    def drifts(self) -> bool:
        return any(map(self.is_drifting, self.flows))

    def event(self, since: Array, sim: SimulationState, interval: Interval, random: RandomState) -> Timed:
        """The next event, or the end of the interval. A run that has reached it stays as it is."""

        def totals(since: Array) -> tuple[list[Array], list[Array]]:
            rates = self.rates(since, sim, interval)
            return rates, list(itertools.accumulate(rate.sum() for rate in rates))

        rates, running = totals(since)
        bound, end, fault = running[-1], interval.length, sim.fault
        if self.drifts:
            is_open, end = since < end, jnp.minimum(since + self.options.step, end)
            seen = [bound, *(totals(later)[1][-1] for later in ((since + end) / 2, end))]
            highest, lowest = (functools.reduce(extreme, seen) for extreme in (jnp.maximum, jnp.minimum))
            # The last term keeps proposals coming where all rates seem to be zero, so a spike is not missed.
            bound = _HEADROOM * highest + (highest - lowest) + 1 / self.options.step
            fault = with_fault(
                check_rates(fault, rates, is_open), is_open & ~(bound < jnp.inf), status.SOLVER_FAILED
            )
        # With a product, the next event need not wait for the division.
        due, happens = since + random.wait / bound, random.wait < (end - since) * bound
        if self.drifts:
            rates, running = totals(due)
            fault = check_rates(fault, rates, happens)
            fault = with_fault(fault, happens & (running[-1] > bound), status.RATE_JUMPED)
            happens, end = happens & (fault == status.OK), jnp.where(fault == status.OK, end, interval.length)
        else:
            # A run with a bad rate stops here, and `advance` finds the cause.
            happens = functools.reduce(jnp.logical_and, [(x >= 0).all() for x in rates], happens)
            happens &= bound < jnp.inf
        passed = [happens & (random.uniform * bound < each) for each in running]
        if not self.drifts:
            passed[-1] = happens
        chosen = [passed[0], *(now & ~before for before, now in itertools.pairwise(passed))]
        return jnp.where(happens, due, end), self.apply_event(
            sim._replace(fault=fault), rates, chosen, random.key
        )

    def events(
        self,
        event: Callable[[Carry, RandomState], Carry],
        going: Callable[[Carry], Array],
        state: Carry,
        key: Array,
    ) -> Carry:
        """`state = event(state, random)` while any run is `going`. The others must stay as they are."""

        # The processor overlaps two cheap events in one iteration, and the next iteration's draws.
        unrolled = 1 if self.model.strata or self.drifts or self.options.graph is not None else 2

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

        most = (3 * unrolled - 1) * (self.options.most_events / unrolled + 1)
        most = jnp.minimum(most, 2.0**63).astype(jnp.uint64)
        return lax.while_loop(
            lambda carry: any_lane(going(carry[2])) & (carry[1].counter <= most),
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

        begun: Timed = jnp.where(sim.fault == status.OK, 0, interval.length), sim
        since, sim = self.events(event, going, begun, key)
        fault = with_fault(sim.fault, going((since, sim)), status.TOO_LARGE)
        if not self.drifts:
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
            (t, sim), going, own = now, is_open(number, now), fold(key, number)
            sim = self.apply_triggers(sim, t - interval.start, interval, going, own)
            switches = sim.switches
            assert switches is not None
            stop = jnp.where(going, self.triggers.next_time(switches, t, end)[0], t)
            within = self.with_switches(interval._replace(start=t, length=stop - t), sim)
            since, sim = self.run_events(sim, within, own)
            # Only switches with no time between them count as chatter.
            switches = switches._replace(recent=jnp.where(since > 0, 0, switches.recent))
            fault = with_fault(sim.fault, switches.chatter, status.CHATTER)
            sim = sim._replace(y=self.timed(sim.y, within, since), fault=fault, switches=switches)
            return jnp.where(since < within.length, t + since, stop), sim

        return repeat_while(is_open, between_switches, (interval.start, sim))[1]
