"""What the engines of whole people share: one run, interval by interval, with its pulses and its status."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.branches import branches_in_time, in_parts
from jaxepi._engines.dynamics import Dynamics, Part, People
from jaxepi._engines.grid import Grid, Interval, intervals
from jaxepi._engines.lockstep import any_lane
from jaxepi._engines.records import Record, Tally
from jaxepi._engines.start import in_whole_people, starting_state
from jaxepi._engines.stochastic.random import fold, key_at, uniform
from jaxepi._engines.stochastic.samplers import Trials, binomial, multinomial
from jaxepi._engines.triggers import Switches, Triggers
from jaxepi._model.flows import Pulse, Transition
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.structure.sharing import stock_of
from jaxepi._model.views import total

# The binomial sampler's rounding error grows with its trials. Here it is 1e-4 of a chance.
MOST_PEOPLE = 1e12
# A counter that no other draw reaches.
_JUDGING = 3 << 34


class EngineOptions(NamedTuple):
    """What an engine takes besides the model's inputs. None of it needs a new compilation."""

    step: Array
    most_events: Array
    graph: Any = None


class SimulationState(NamedTuple):
    """People and flow counters; the status, as a float that fuses with them; an engine's state; triggers."""

    y: People
    fault: Array
    extra: Any = None
    switches: Switches | None = None


def noting(fault: Array, happened: Array, code: Array) -> Array:
    """The status after something may have gone wrong. The first cause is the one that is kept."""
    return jnp.where((fault == status.OK) & happened, code, fault)


def checking(fault: Array, rates: list[Array], used: Array = True) -> Array:
    """The status after `rates` were used."""
    negative = jnp.zeros((), bool)
    for rate in rates:
        negative |= (rate < 0).any()
    fault = noting(fault, used & ~(total(rate.sum() for rate in rates) < jnp.inf), status.SOLVER_FAILED)
    return noting(fault, used & negative, status.NEGATIVE_PEOPLE)


def where_occupied(flow: Transition, rate: Array, y: People) -> Array:
    """`rate`, but 0 out of an empty compartment, where it is never used and a function may give 0 / 0."""
    is_plain = flow._per_person and not any(map(callable, flow._held))
    return rate if is_plain or not flow.source else jnp.where(y[flow.source] > 0, rate, 0)


def rounded_at_random(amounts: Array, key: Array) -> Array:
    """Rounding a running total at one random offset keeps each stratum's mean, and any whole total."""
    reached = jnp.floor(jnp.cumsum(amounts.ravel()) + uniform(key, 0))
    return jnp.where(amounts > 0, jnp.diff(reached, prepend=0).reshape(amounts.shape), 0)


class Process(Dynamics, ABC):
    """One run in whole people. No flow is left out, so the draws do not depend on what is recorded."""

    draw = staticmethod(binomial)
    share_out = staticmethod(multinomial)

    def __init__(
        self, model: Model, records: tuple[Record, ...], inputs: Inputs, options: EngineOptions
    ) -> None:
        self.tally, self.options = Tally(model, records), options
        initial, self.opening = starting_state(model, inputs)
        initial = initial if inputs.rules is None else in_whole_people(initial)
        people = jnp.stack(list(initial.values()))
        self.valid = ((people == jnp.round(people)) & (people <= MOST_PEOPLE)).all()
        recorded = {member for record in records for member in model._members(record.name)}
        counters = tuple(name for name in (*model.flows, *model._timers) if name in recorded)
        super().__init__(model, Part(model.compartments, tuple(model.flows), counters), inputs, initial)
        self.initial |= {key: jnp.floor(self.initial[key] * (1 + 1e-12)) for key in self.quotas.values()}
        self.triggers = Triggers(self)

    def begin(self, key: Array) -> SimulationState:
        fault = noting(self.opening.astype(float), ~self.valid, status.INVALID_INPUT)
        return SimulationState(
            self.initial, fault, None, self.triggers.begin() if self.model._triggers else None
        )

    def informed(self, interval: Interval, world: SimulationState) -> Interval:
        return interval if world.switches is None else self.triggers.informed(interval, world.switches)

    def judged(
        self, world: SimulationState, since: Array, interval: Interval, now: Array, key: Array
    ) -> SimulationState:
        """The world once its triggers have acted, if it is the time `now`."""
        if world.switches is None:
            return world
        switches, fires = self.triggers.judged(world.switches, since, world.y, interval, now)
        moment = interval._replace(start=interval.start + since)
        return self._pulsed(world._replace(switches=switches), moment, fires, fold(key, _JUDGING))

    def _pulsed(
        self, world: SimulationState, interval: Interval, due: Mapping[str, Array], key: Array
    ) -> SimulationState:
        before = dict[object, People]()
        for number, (name, pulse) in enumerate(self.pulses.items(), start=2):
            if pulse.at in due:
                # A pulse that comes again must draw anew.
                own = key_at(key, interval.start) if self.model._shapes.get(pulse.at) else key
                moment = self._moment(
                    0.0, before.setdefault(stock_of(pulse), world.y), self.informed(interval, world)
                )
                world = self._pulse_if_due(world, name, moment, due[pulse.at], fold(own, number))
        return world

    @abstractmethod
    def advance(self, world: SimulationState, interval: Interval, key: Array) -> SimulationState:
        """The world at the end of the interval."""

    def _across(self, world: SimulationState, interval: Interval, key: Array) -> SimulationState:
        def part(world: SimulationState, start: Array, length: Array) -> SimulationState:
            return self.advance(world, interval._replace(start=start, length=length), key_at(key, start))

        if not branches_in_time(self.model):
            return part(world, interval.start, interval.length)
        return in_parts(self, world.y, self.informed(interval, world), part, world, opens_inside=True)

    def run(
        self, grid: Grid, key: Array, first: SimulationState | None = None
    ) -> tuple[dict[Record, Array], SimulationState, Array]:
        """The records, which mean nothing unless the status is OK, the last world, and its time."""
        every, saves = intervals(self.model, self.inputs, grid)
        tally, first = self.tally, first or self.begin(fold(key, 0))

        def cross(carry: Any, interval: Interval) -> tuple[Any, Any]:
            world, kept, reached = carry
            world = self._pulsed(world, interval, interval.fires, key)
            world = self._across(world, interval, fold(key, 1))
            kept, emptied = tally.update(kept, world.y, interval)
            reached = jnp.where(world.fault == status.OK, interval.start + interval.length, reached)
            return (world._replace(y=emptied), kept, reached), tally.sample(world.y)

        begun = first, tally.begin(first.y, saves[0] == 0), every.start[0]
        (last, kept, reached), samples = lax.scan(cross, begun, every)
        return tally.finish(kept, last.y, tally.courses(first.y, samples, saves)), last, reached

    def ways(self, flow: Transition, rate: Array) -> Array:
        """A flow's rate in every stratum, with a leading axis for its ways out of each."""
        channels = 1 if flow._route is None else flow._route.channels
        return jnp.broadcast_to(jnp.asarray(rate, jnp.float64), (channels, *self.model._shape))

    def moved(self, y: People, name: str, by_way: Array) -> People:
        flow = self.model.flows[name]
        return self._move(y, name, flow, by_way[0] if flow._route is None else by_way)

    def _pulse_if_due(
        self, world: SimulationState, name: str, moment: Any, due: Array, key: Array
    ) -> SimulationState:
        pulse = self.pulses[name]

        def fire(world: SimulationState) -> SimulationState:
            amounts = self.ways(pulse, jnp.where(due, pulse._rate(*moment), 0))
            people = self._pulse_size(pulse, amounts.sum(0), world.y, fold(key, 0))
            (by_way,) = self.share_out(fold(key, 1), [people], [amounts])
            return self.pulsed(
                world._replace(fault=checking(world.fault, [amounts])), name, by_way, fold(key, 2)
            )

        return lax.cond(any_lane(due), fire, lambda world: world, world)

    def _pulse_size(self, pulse: Pulse, amount: Array, y: People, key: Array) -> Array:
        if pulse.source and pulse.is_share:
            return self.draw(key, Trials(y[pulse.source], amount))[0]
        whole = rounded_at_random(amount, key)
        return jnp.minimum(whole, y[pulse.source]) if pulse.source else whole

    def pulsed(self, world: SimulationState, name: str, by_way: Array, key: Array) -> SimulationState:
        return world._replace(y=self.moved(world.y, name, by_way))
