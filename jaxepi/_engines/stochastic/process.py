"""What the stochastic engines share: one run, interval by interval, with its pulses and its status."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.branches import by_segments
from jaxepi._engines.dynamics import Dynamics, Part, People, in_whole_people, starting_state
from jaxepi._engines.grid import Grid, Interval, intervals
from jaxepi._engines.lockstep import any_lane
from jaxepi._engines.outputs import Record, Tally
from jaxepi._engines.stochastic.random import Trials, binomial, fold, key_at, multinomial, uniform
from jaxepi._engines.triggers import Switches, Triggers
from jaxepi._errors import InputError
from jaxepi._model.flows import Passage, Transition
from jaxepi._model.inputs.state import Inputs, people_in
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, blank
from jaxepi._model.structure.sharing import stock_of
from jaxepi._model.views import Moment, total

# The binomial sampler's rounding error grows with its trials. Here it is 1e-4 in probability.
MOST_PEOPLE = 1e12
# The counter of the key for triggered pulses. No other draw reaches it.
_TRIGGERED = 3 << 34
# The compartment code of a node that has none yet, or whose person has died.
VACANT = -1


class EngineOptions(NamedTuple):
    """What an engine takes besides the model's inputs. None of it needs a new compilation."""

    step: Array
    most_events: Array
    graph: Any = None


class SimulationState(NamedTuple):
    """One run at one moment.

    Attributes:
        y: The compartments and the counters of flows.
        fault: The status. It is a float, so that it is updated in one loop with `y`.
        extra: An engine's own state, such as the compartment of each node.
    """

    y: People
    fault: Array
    extra: Any = None
    switches: Switches | None = None


def chosen_rates(rates: Sequence[Array], chosen: Sequence[Array]) -> Array:
    """The one of `rates` that is `chosen`, flat and padded with zeros to the size of the largest."""
    size, pairs = max(rate.size for rate in rates), zip(rates, chosen, strict=True)
    return total(jnp.pad(jnp.where(hit, rate, 0).ravel(), (0, size - rate.size)) for rate, hit in pairs)


def with_fault(fault: Array, happened: Array, code: int) -> Array:
    """The status after something may have gone wrong. The first cause is the one that is kept."""
    return jnp.where((fault == status.OK) & happened, code, fault)


def check_rates(fault: Array, rates: Sequence[Array], used: Array | bool = True) -> Array:
    """The status after using `rates`, which must be finite and not negative."""
    negative = jnp.zeros((), bool)
    for rate in rates:
        negative |= (rate < 0).any()
    fault = with_fault(fault, used & ~(total(rate.sum() for rate in rates) < jnp.inf), status.SOLVER_FAILED)
    return with_fault(fault, used & negative, status.NEGATIVE_PEOPLE)


def where_occupied(flow: Transition, rate: Array, y: People) -> Array:
    """`rate`, but 0 out of an empty compartment, where it is never used and a function may give 0 / 0."""
    is_plain = flow._per_person and not any(map(callable, flow._rates))
    return rate if is_plain or not flow.source else jnp.where(y[flow.source] > 0, rate, 0)


def stochastic_round(amounts: Array, key: Array) -> Array:
    """Systematic stochastic rounding, which keeps each stratum's mean and any integer total."""
    reached = jnp.floor(jnp.cumsum(amounts.ravel()) + uniform(key, 0))
    return jnp.where(amounts > 0, jnp.diff(reached, prepend=0).reshape(amounts.shape), 0)


class Process(Dynamics, ABC):
    """One run in whole people. No flow is left out, so the draws do not depend on what is recorded."""

    draw = staticmethod(binomial)
    multinomial_split = staticmethod(multinomial)

    def __init__(
        self, model: Model, records: tuple[Record, ...], inputs: Inputs, options: EngineOptions
    ) -> None:
        if model.events:
            raise InputError(
                f"No stochastic engine runs events, such as {next(iter(model.events))!r}. Use simulate, or "
                "declare the change with Piecewise, scale(start=) or move(at=)."
            )
        self.tally, self.options = Tally(model, records), options
        initial, self.start_status = starting_state(model, inputs)
        initial = initial if inputs.rules is None else in_whole_people(model, initial)
        people = jnp.stack(list(people_in(model, initial).values()))
        self.valid = ((people == jnp.round(people)) & (people <= MOST_PEOPLE)).all()
        recorded = {member for record in records for member in model._members(record.name)}
        counters = tuple(name for name in (*model.flows, *model._timers) if name in recorded)
        super().__init__(model, Part(model._variables, tuple(model.flows), counters), inputs, initial)
        self.initial |= {key: jnp.floor(self.initial[key] * (1 + 1e-12)) for key in self.quotas.values()}
        self.triggers = Triggers(self)

    def begin(self, key: Array) -> SimulationState:
        fault = with_fault(self.start_status.astype(float), ~self.valid, status.INVALID_INPUT)
        switches = self.triggers.begin() if self.model._triggers else None
        return SimulationState(self.initial, fault, None, switches)

    def apply_triggers(
        self, sim: SimulationState, since: Array, interval: Interval, now: Array, key: Array
    ) -> SimulationState:
        """The state after its triggers have acted, in the runs where `now` holds."""
        if sim.switches is None:
            return sim
        switches, fires = self.triggers.evaluate_due(sim.switches, since, sim.y, interval, now)
        moment = interval._replace(start=interval.start + since)
        return self._apply_pulses(sim._replace(switches=switches), moment, fires, fold(key, _TRIGGERED))

    def _apply_pulses(
        self, sim: SimulationState, interval: Interval, due: Mapping[str, Array], key: Array
    ) -> SimulationState:
        before = dict[object, People]()
        for number, (name, pulse) in enumerate(self.pulses.items(), start=2):
            if pulse.at in due:
                # A repeated pulse needs new random numbers each time.
                subkey = key_at(key, interval.start) if self.model._shapes.get(pulse.at) else key
                y = before.setdefault(stock_of(pulse), sim.y)
                moment = self._moment(0.0, y, self.triggers.with_switches(interval, sim.switches))
                sim = self._pulse_if_due(sim, name, moment, due[pulse.at], fold(subkey, number))
        return sim

    @abstractmethod
    def advance(self, sim: SimulationState, interval: Interval, key: Array) -> SimulationState:
        """The state at the end of the interval."""

    def run(
        self, grid: Grid, key: Array, first: SimulationState | None = None
    ) -> tuple[dict[Record, Array], SimulationState, Array]:
        """The records, which mean nothing unless the status is OK, the last state, and its time."""
        every, saves = intervals(self.model, self.inputs, grid)

        def part(sim: SimulationState, interval: Interval) -> SimulationState:
            return self.advance(sim, interval, key_at(fold(key, 1), interval.start))

        def cross(y: People, carry: Any, interval: Interval) -> tuple[People, object]:
            sim = self._apply_pulses(carry[0]._replace(y=y), interval, interval.fires, key)
            with_switches = self.triggers.with_switches(interval, sim.switches)
            sim = by_segments(self, sim.y, with_switches, part, sim, start_inside=True)
            reached = jnp.where(sim.fault == status.OK, interval.start + interval.length, carry[1])
            return sim.y, (sim._replace(y={}), reached)

        first = first or self.begin(fold(key, 0))
        init = first._replace(y={}), every.start[0]
        records, y, (last, reached) = self.tally.follow(cross, first.y, init, every, saves)
        return records, last._replace(y=y), reached

    def by_channel(self, flow: Transition, rate: Array) -> Array:
        """A flow's rate in every stratum, with a leading axis for the channels of its route."""
        channels = 1 if flow._route is None else flow._route.channels
        return jnp.broadcast_to(jnp.asarray(rate, jnp.float64), (channels, *self.shape))

    def code(self, compartment: str | None) -> int:
        return VACANT if compartment is None else self.model.compartments.index(compartment)

    def destinations(self, route: Passage) -> Array:
        """The number of the stratum that each channel of each stratum leads to: the transpose of `arrive`."""
        transpose = jax.linear_transpose(route.arrive, blank((route.channels, *self.shape)))
        return transpose(jnp.arange(float(math.prod(self.shape))).reshape(self.shape))[0]

    def moved(self, y: People, name: str, counts: Array) -> People:
        flow = self.model.flows[name]
        return self._move(y, name, flow, counts[0] if flow._route is None else counts)

    def _pulse_if_due(
        self, sim: SimulationState, name: str, moment: Moment, due: Array, key: Array
    ) -> SimulationState:
        pulse = self.pulses[name]

        def fire(sim: SimulationState) -> SimulationState:
            amounts = self.by_channel(pulse, jnp.where(due, pulse._rate(*moment), 0))
            if pulse.source and pulse._per_person:
                (people,) = self.draw(fold(key, 0), Trials(sim.y[pulse.source], amounts.sum(0)))
            else:
                people = stochastic_round(amounts.sum(0), fold(key, 0))
                people = jnp.minimum(people, sim.y[pulse.source]) if pulse.source else people
            (counts,) = self.multinomial_split(fold(key, 1), [people], [amounts])
            sim = sim._replace(fault=check_rates(sim.fault, [amounts]))
            return self.apply_pulse(sim, name, counts, fold(key, 2))

        return lax.cond(any_lane(due), fire, lambda sim: sim, sim)

    def apply_pulse(self, sim: SimulationState, name: str, counts: Array, key: Array) -> SimulationState:
        return sim._replace(y=self.moved(sim.y, name, counts))
