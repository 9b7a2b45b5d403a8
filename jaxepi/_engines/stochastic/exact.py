"""The continuous-time Markov chain whose events are the flows, by Gillespie's direct method.

Rates that are constant within an interval need nothing more, since a waiting time may be drawn afresh at
each edge. Rates that drift are thinned (Lewis and Shedler 1979): events are proposed at a ceiling of the
total rate, and kept in proportion to the rate at their own time.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.grid import Interval
from jaxepi._engines.lockstep import any_lane, log_ratio
from jaxepi._engines.stochastic.process import Process, SimulationState, checking, noting, where_occupied
from jaxepi._engines.stochastic.random import Stream, fold
from jaxepi._engines.triggers import any_of
from jaxepi._model.flows import Transition
from jaxepi._model.inputs.schedules import Smooth
from jaxepi._model.numbers import Array

# The ceiling is over this many times the highest total at the start, middle and end of the next `step`.
_HEADROOM = 1.25


class RandomState(NamedTuple):
    """The random numbers of one event: an exponential, a uniform, and a key for more."""

    wait: Array
    mark: Array
    key: Array


class Exact(Process):
    @functools.cached_property
    def direct(self) -> dict[str, Transition]:
        """The flows whose rates are worked out for each event."""
        return self.flows

    def rates(self, since: Array, world: SimulationState, interval: Interval) -> list[Array]:
        """Events a day, of each kind."""
        moment = self._moment(since, world.y, interval)
        return [self.rate_of(flow, moment, world.y) for flow in self.direct.values()]

    def rate_of(self, flow: Transition, moment: Any, y: dict[str, Array]) -> Array:
        rate = self.ways(flow, flow._rate(*moment))
        return where_occupied(flow, rate * y[flow.source] if flow.source and flow._per_person else rate, y)

    def happen(
        self, world: SimulationState, rates: list[Array], chosen: list[Array], key: Array
    ) -> SimulationState:
        """Make an event of the kind that is `chosen`, if any is."""
        y = world.y
        for name, hit, rate in zip(self.direct, chosen, rates, strict=True):
            y = self.moved(y, name, jnp.where(hit, jnp.ones_like(rate), 0))
        return world._replace(y=y)

    def is_drifting(self, name: str) -> bool:
        """Whether a flow's rate can change between two edges of the grid while nothing happens."""
        used = (self.inputs.parameters.get(each) for each in self.model._uses[name])
        return name in self.model._timed or any(isinstance(value, Smooth) for value in used)

    @functools.cached_property
    def drifts(self) -> bool:
        return any(map(self.is_drifting, self.flows))

    def event(
        self, since: Array, world: SimulationState, interval: Interval, luck: RandomState
    ) -> tuple[Array, SimulationState]:
        """The next event, or the end of the interval. A run that has reached it stays as it is."""

        def totals(since: Array) -> tuple[list[Array], list[Array]]:
            rates = self.rates(since, world, interval)
            return rates, list(itertools.accumulate(rate.sum() for rate in rates))

        rates, running = totals(since)
        ceiling, end, fault = running[-1], interval.length, world.fault
        if self.drifts:
            awake, end = since < end, jnp.minimum(since + self.options.step, end)
            seen = [ceiling, *(totals(later)[1][-1] for later in ((since + end) / 2, end))]
            highest, lowest = (functools.reduce(extreme, seen) for extreme in (jnp.maximum, jnp.minimum))
            # The last term keeps proposals coming where all rates seem to be zero, so a hidden spike is met.
            ceiling = _HEADROOM * highest + (highest - lowest) + 1 / self.options.step
            fault = noting(checking(fault, rates, awake), awake & ~(ceiling < jnp.inf), status.SOLVER_FAILED)
        # With a product, the next event need not wait for the division.
        due, happens = since + luck.wait / ceiling, luck.wait < (end - since) * ceiling
        if self.drifts:
            rates, running = totals(due)
            fault = checking(fault, rates, happens)
            fault = noting(fault, happens & (running[-1] > ceiling), status.RATE_JUMPED)
            happens, end = happens & (fault == status.OK), jnp.where(fault == status.OK, end, interval.length)
        else:
            # A run with a bad rate stops here, and `advance` finds the cause.
            happens = functools.reduce(jnp.logical_and, [(x >= 0).all() for x in rates], happens)
            happens &= ceiling < jnp.inf
        passed = [happens & (luck.mark * ceiling < each) for each in running]
        if not self.drifts:
            passed[-1] = happens
        chosen = [passed[0], *(now & ~before for before, now in itertools.pairwise(passed))]
        return jnp.where(happens, due, end), self.happen(world._replace(fault=fault), rates, chosen, luck.key)

    def events(
        self, event: Callable[[Any, RandomState], Any], going: Callable[[Any], Array], state: Any, key: Array
    ) -> Any:
        """`state = event(state, luck)` while any run is `going`. The others must stay as they are."""

        # Two short events to a turn overlap in the processor, and so do the numbers for the next turn.
        each_turn = 1 if self.model.strata or self.drifts or self.options.graph is not None else 2

        def draw(stream: Stream) -> tuple[list[RandomState], Stream]:
            numbers = []
            for _ in range(3 * each_turn - 1):
                number, stream = stream.uniform()
                numbers.append(number)
            marks, others = numbers[:each_turn], numbers[each_turn:]
            waits = [log_ratio(1.0, math.prod(others[:2]), terms=9)]
            if each_turn == 2:
                # Two exponentials are their sum, cut at a uniform place. That takes one logarithm.
                waits = [waits[0] * others[2], waits[0] * (1 - others[2])]
            keys = (fold(key, stream.counter + n) for n in range(each_turn))
            return [*map(RandomState, waits, marks, keys)], stream

        most = (3 * each_turn - 1) * (self.options.most_events / each_turn + 1)
        most = jnp.minimum(most, 2.0**63).astype(jnp.uint64)
        return lax.while_loop(
            lambda carry: any_lane(going(carry[2])) & (carry[1].counter <= most),
            lambda carry: (*draw(carry[1]), functools.reduce(event, carry[0], carry[2])),
            (*draw(Stream.of(key)), state),
        )[2]

    def is_met(self, since: Array, world: SimulationState, interval: Interval) -> Array:
        """Whether a trigger's condition ends this stretch of events."""
        if world.switches is None:
            return np.False_
        holding = self.triggers.holding(since, world.y, interval, world.switches)
        return any_of({name: holding[name] & ~each.waiting for name, each in world.switches.each.items()})

    def stretch(
        self, world: SimulationState, interval: Interval, key: Array
    ) -> tuple[Array, SimulationState]:
        """Events until the interval ends or a condition is met, and the days that they took."""
        if not self.flows:
            return interval.length, world
        begun = jnp.where(world.fault == status.OK, 0, interval.length), world

        def going(state: Any) -> Array:
            is_open = state[0] < interval.length
            return is_open if world.switches is None else is_open & ~self.is_met(state[0], state[1], interval)

        def event(state: Any, luck: RandomState) -> Any:
            length = (
                interval.length
                if world.switches is None
                else jnp.where(going(state), interval.length, state[0])
            )
            return self.event(state[0], state[1], interval._replace(length=length), luck)

        since, world = self.events(event, going, begun, key)
        fault = noting(world.fault, going((since, world)), status.TOO_LARGE)
        if not self.drifts:
            fault = checking(fault, self.rates(since, world, interval), interval.length > 0)
        return since, world._replace(fault=fault)

    def advance(self, world: SimulationState, interval: Interval, key: Array) -> SimulationState:
        if world.switches is None:
            world = self.stretch(world, interval, key)[1]
            return world._replace(y=self.timed(world.y, interval, interval.length))
        end = interval.start + interval.length

        def is_open(carry: Any) -> Array:
            return (carry[1] < end) & (carry[2].fault == status.OK)

        def between_switches(carry: Any) -> Any:
            (number, t, world), now, own = carry, is_open(carry), fold(key, carry[0])
            world = self.judged(world, t - interval.start, interval, now, own)
            switches: Any = world.switches
            stop = jnp.where(now, self.triggers.next_time(switches, t, end)[0], t)
            within = self.informed(interval._replace(start=t, length=stop - t), world)
            since, world = self.stretch(world, within, own)
            # Between events any number of switches is sound. Only those that take no time never end.
            switches = switches._replace(recent=jnp.where(since > 0, 0, switches.recent))
            fault = noting(world.fault, switches.chatter, status.CHATTER)
            world = world._replace(y=self.timed(world.y, within, since), fault=fault, switches=switches)
            return number + 1, jnp.where(since < within.length, t + since, stop), world

        return lax.while_loop(
            lambda carry: any_lane(is_open(carry)), between_switches, (0, interval.start, world)
        )[2]
