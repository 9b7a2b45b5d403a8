"""A model's initial value problem: its first state and its right-hand side, with an array for each name."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi._engines import status
from jaxepi._engines.field import Field, People, endemic_state
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.jumps import call_with, takes_powers, with_finite_jvp
from jaxepi._model.events import event_key
from jaxepi._model.flows import Flow, Pulse, Transition
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state, people_in, placed_people
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, default_float
from jaxepi._model.structure.sharing import redistribute, stock_of
from jaxepi._model.views import Moment, Values, reciprocal, total


def starting_state(model: Model, inputs: Inputs) -> tuple[People, Array]:
    """The initial state, and the status of a run that starts from it."""
    if inputs.rules is not None and inputs.rules.functions:
        # Call the initial-state functions once: they may be costly, and `are_valid` reads them too.
        rules = replace(inputs.rules, functions=())
        inputs = replace(inputs, initial=placed_people(model, inputs), rules=rules)
    people, outcome = initial_state(model, inputs), jnp.asarray(status.OK)
    if inputs.rules is not None and inputs.rules.endemic:
        # Solve in the highest precision, just before time 0, so that a measure starting then has an effect.
        dtype, (fine, start) = (jnp.result_type(*people.values()), jax.tree.map(_as_widest, (inputs, people)))
        people, found = endemic_state(Field(model, fine, _as_widest(-1e-30)), start, _late_strains(model))
        people = {name: each.astype(dtype) for name, each in people.items()}
        outcome = jnp.where(found, status.OK, status.NOT_ENDEMIC)
    return people, jnp.where(are_valid(model, inputs), outcome, status.INVALID_INPUT)


def _as_widest(values: Array | float) -> Array:
    return jnp.asarray(values, default_float())


def _late_strains(model: Model) -> set[str]:
    """The compartments of the strains that a pulse introduces, unless every strain arrives that way."""
    part = infected_part(model)
    entries = {model.flows[name].target for name in part.cases if name in model._pulses}
    late = [compartments for compartments in part.strains.values() if entries.intersection(compartments)]
    return set().union(*late) if len(late) < len(part.strains) else set()


def in_whole_people(model: Model, values: People) -> People:
    """Round to whole people. The first compartment takes the remainder, so each stratum keeps its size."""
    first, *others = people = people_in(model, values)
    rounded = {name: jnp.round(people[name]) for name in others}
    left = jnp.round(total(people.values())) - sum(rounded.values())
    return {**values, first: jnp.maximum(left, 0), **rounded}


class Part(NamedTuple):
    """The part of a model that some results depend on. Nothing else is integrated.

    Its `flows` include the equations of its states.
    """

    variables: tuple[str, ...]
    flows: tuple[str, ...]
    counters: tuple[str, ...]


def needed_part(model: Model, names: Iterable[str], zero_parameters: frozenset[str] = frozenset()) -> Part:
    """What the compartments and flows in `names` depend on, given that some parameters are zero."""
    wanted = {member for name in names for member in model._members(name)}
    active = {
        name: flow
        for name, flow in model._terms.items()
        if not (isinstance(flow, Flow) and isinstance(flow.rate, str) and flow.rate in zero_parameters)
    }
    watched = [name for measure in model._triggers.values() for name in measure.watched]
    timers = tuple(name for name in model._timers if name in wanted)
    read = wanted | {x for name in watched if name != "N" for x in model._members(name)}
    live = read.intersection(model._variables).union(*map(model._inputs_of, read & model.derived.keys()))
    live |= set(model.compartments) if "N" in watched and not model._conserves_people else set()
    for name, event in model.events.items():
        live |= {*event.then, *model._inputs_of(event_key(name))}
    flows: set[str] = set()
    while new_flows := {
        name
        for name, flow in active.items()
        if name not in flows and (name in read or flow.source in live or flow.target in live)
    }:
        flows |= new_flows
        for name in new_flows:
            live |= {active[name].source or "", *model._reads[name]}
        if "N" in live and not model._conserves_people:
            live |= set(model.compartments)
    return Part(
        tuple(name for name in model._variables if name in live),
        tuple(name for name in model._terms if name in flows),
        tuple(name for name in model.flows if name in wanted) + timers,
    )


def parameters_in(model: Model, inputs: Inputs, interval: Interval, t: Array) -> Values:
    """The parameters at time `t`. A schedule's piece is the interval's, so no stage sees the next piece."""
    values = dict(inputs.parameters)
    for name, piece in interval.pieces.items():
        if name[0] == "_":
            values[name] = piece  # an internal value, such as whether a time has passed
        elif name not in interval.fires:
            values[name] = values[name]._read(piece, t)
    return Values(values, model._trees)


def _compensated_sum(terms: list[Array]) -> Array:
    """Each addition's rounding error, by Knuth's TwoSum, is added at the end."""
    running, errors = terms[0], []
    for term in terms[1:]:
        before, running = running, running + term
        added = running - before
        errors.append((before - (running - added)) + (term - added))
    return running + total(errors)


class Dynamics:
    """The right-hand side for the needed part of one run, with its pulses and its clamps on empty sources."""

    def __init__(self, model: Model, part: Part, inputs: Inputs, initial: People) -> None:
        self.model, self.part, self.inputs = model, part, inputs
        self.people, self.shape, self.dtype = initial, model._shape, jnp.result_type(*initial.values())
        flows = {name: model._terms[name] for name in part.flows}
        self.pulses = {name: flow for name, flow in flows.items() if isinstance(flow, Pulse)}
        self.flows = {name: flow for name, flow in flows.items() if name not in self.pulses}
        self.capped = {name: x for name, x in self.flows.items() if x.source and not x._per_person}
        sources = {flow.source for flow in self.capped.values()}
        self.capped_sources = [name for name in model.compartments if name in sources]
        people = total((people_in(model, initial) or initial).values())
        self.size = (people, reciprocal(people)) if model._conserves_people and model.compartments else None
        nobody = jnp.zeros_like(people)
        self.initial = {name: initial[name] for name in part.variables}
        self.timers = {name: model._timers[name] for name in part.counters if name in model._timers}
        self.initial |= dict.fromkeys(part.counters, nobody)
        self.initial |= dict.fromkeys(self.timers, jnp.zeros((), nobody.dtype))
        self.queues = {name: queue for name, queue in model._queues.items() if name in self.flows}
        # For each queue with an uptake, the key in the state of the doses that strata may still take.
        self.quotas = {name: f"_quota_{name}" for name, queue in self.queues.items() if queue.uptake}
        for name, key in self.quotas.items():
            self.initial[key] = inputs.parameters[self.queues[name].uptake or ""] * people

    def _moment(
        self, since: Array | float, y: People, interval: Interval, overdrawn: People | None = None
    ) -> Moment:
        """The arguments of a rate. Queues see the state before `settle`, so that a step has no jump."""
        t = interval.start + since
        waiting = {queue.waiting: self.waiting(name, overdrawn or y) for name, queue in self.queues.items()}
        interval = interval._replace(pieces=interval.pieces | waiting)
        p = parameters_in(self.model, self.inputs, interval, t)
        return t, self.model._state(t, {name: y[name] for name in self.part.variables}, p, self.size), p

    def moment_at(self, t: Array, y: People, interval: Interval) -> Moment:
        return self._moment(0.0, y, interval._replace(start=t))

    def waiting(self, name: str, y: People) -> Array:
        """The people whom a queue has yet to serve."""
        available = y[self.queues[name].source or ""]
        quota = self.quotas.get(name)
        return jnp.where(y[quota] < available, y[quota], available) if quota else available

    def moving(self, name: str, moment: Moment) -> Array:
        """The people per day who leave each stratum by a flow."""
        y, flow = moment[1], self.model.flows[name]
        if name not in self.flows:
            return y._zeros
        rate = flow._rate(*moment)
        if flow.source:
            rate = rate * y[flow.source] if flow._per_person else jnp.where(y[flow.source] > 0, rate, 0)
        return y._zeros + flow._ends(rate, self.shape)[0]

    def derivative(self, since: Array, y: People, interval: Interval, compensated: bool = False) -> People:
        """The rate of change at `since` days into the interval.

        Args:
            compensated: Use compensated sums, so that slow flows survive the cancellation of fast ones.
        """

        def change(since: Array, y: People) -> People:
            settled = self.settle(since, y, interval)
            return self._net_flows(self._moment(since, settled, interval, y), settled, compensated)

        return call_with(with_finite_jvp, change, since, y) if takes_powers(self.model) else change(since, y)

    def timed(self, y: People, interval: Interval, days: Array) -> People:
        """`y` with `days` added to the timer of each measure that is in force."""
        p = parameters_in(self.model, self.inputs, interval, interval.start)
        return y | {name: y[name] + days * measure.in_force(p) for name, measure in self.timers.items()}

    def sliding(self, t: Array, y: People, interval: Interval) -> People:
        """The right-hand side for steps that end where a source empties. Its outflow then equals its inflow.

        It does not handle totals that strata or stages share.
        """
        moment = self.moment_at(t, y, interval)
        change = self._net_flows(moment, y)
        for source in self.capped_sources:
            # Steps need not stop where the derivative of a nonempty source merely changes sign.
            lack = jnp.minimum(jnp.where(y[source] <= 0, change[source], 0), 0)
            change = self._refund(moment, change, source, lack)[0]
        return change

    def _net_flows(self, moment: Moment, y: People, compensated: bool = False) -> People:
        gains, hazards, losses = (defaultdict[str | None, list[Array]](list) for _ in range(3))
        for name, measure in self.timers.items():
            gains[name].append(measure.in_force(moment[2]))
        for name, flow in self.flows.items():
            if name in self.queues:
                continue
            rate = flow._rate(*moment)
            moving = rate * y[flow.source] if flow.source and flow._per_person else rate
            leaving, arriving = flow._ends(moving, self.shape)
            gains[flow.target].append(arriving)
            gains[name].append(leaving)
            # A state-dependent rate times its source is a costly product of series, so compute it once.
            if flow._per_person and flow._route is None and not (self.model._reads[name] or compensated):
                hazards[flow.source].append(rate)
            else:
                losses[flow.source].append(leaving)
        change: People = {}
        for name, people in y.items():
            # Summing the hazards first leaves one multiplication, which fuses with the subtraction.
            lost = losses[name] + ([total(hazards[name]) * people] if hazards[name] else [])
            net = total(gains[name]) if gains[name] else 0.0
            if compensated and len(gains[name]) + len(lost) > 2:
                net = _compensated_sum([*gains[name], *(-each for each in lost)])
            elif lost:
                net = net - total(lost) if gains[name] else -total(lost)
            change[name] = jnp.broadcast_to(jnp.asarray(net, people.dtype), people.shape)
        for name, queue in self.queues.items():
            change = self._move(change, name, queue, self._served(name, moment, y, change))
        return change

    def _served(self, name: str, moment: Moment, y: People, change: People) -> Array:
        """A queue's doses per day. People who enter a rank that has already been served come first."""
        queue, waiting = self.queues[name], moment[2][self.queues[name].waiting]
        supply, arriving = queue.supply(*moment), change[queue.source or ""]
        if not any(flow.target == queue.source for flow in self.flows.values()):
            return supply * queue.shares(waiting)
        is_open = (waiting == 0) & (arriving > 0)
        is_open &= y[self.quotas[name]] > 0 if name in self.quotas else True
        priority = queue.filled(supply, queue.is_ahead(waiting) * jnp.where(is_open, arriving, 0))
        return priority + (supply - priority.sum()) * queue.shares(waiting)

    def _move(self, y: People, name: str, flow: Transition, moving: Array) -> People:
        leaving, arriving = flow._ends(moving, self.shape)
        y, ends = dict(y), ((flow.source, -leaving), (flow.target, arriving))
        for key, change in (*ends, (name, leaving), (self.quotas.get(name), -leaving)):
            if key is not None and key in y:
                y[key] = (y[key] + change).astype(y[key].dtype)
        return y

    def settle(self, since: Array, y: People, interval: Interval) -> People:
        """Project negative sources back to 0, by undoing what flows with a total rate overdrew from them.

        Overdrawing and then undoing it is exact, and unlike a soft cap it adds no stiffness.
        """
        unused, overdrawn = dict[str, Array](), y
        for source in self.capped_sources:
            debt = jnp.where(y[source] < 0, y[source], 0)
            moment = self._moment(since, y | {source: y[source] - debt}, interval, overdrawn)
            y, refunds = self._refund(moment, y, source, debt)
            unused |= refunds
        return self.pass_on(y, unused)

    def _refund(self, moment: Moment, y: People, source: str, debt: Array) -> tuple[People, People]:
        """`y` after the flows from `source` refund its shortfall `debt`, and each flow's refund."""
        outflows = {name: flow for name, flow in self.capped.items() if flow.source == source}
        rates = {name: flow._rate(*moment) for name, flow in outflows.items()}
        share = reciprocal(total(outflows[name]._ends(rate, self.shape)[0] for name, rate in rates.items()))
        settled = jnp.where(share > 0, y[source] - debt, y[source])
        for name, rate in rates.items():
            y = self._move(y, name, outflows[name], debt * (rate * share))
        return y | {source: settled}, {name: -debt * (rate * share) for name, rate in rates.items()}

    def pass_on(self, y: People, unused: People) -> People:
        """Redistribute the `unused` part of a shared total to the strata that still have people."""
        shared = {name: flow for name, flow in self.capped.items() if name not in self.queues}
        for name, share in redistribute(shared, unused, y).items():
            flow = self.capped[name]
            y = self._move(y, name, flow, share * y[flow.source or ""])
        for name, queue in self.queues.items():
            spare = unused[name]
            if name in self.quotas:
                debt = jnp.where(y[self.quotas[name]] < 0, y[self.quotas[name]], 0)
                y, spare = self._move(y, name, queue, debt), spare - debt
            waiting = self.waiting(name, y)
            y = self._move(y, name, queue, queue.filled(spare.sum(), jnp.where(waiting > 0, waiting, 0)))
        return y

    def fire(self, y: People, interval: Interval, due: Mapping[str, Array] | None = None) -> People:
        """Apply the pulses dated at the interval's start, or else those whose triggers are `due`."""
        due, before = interval.fires if due is None else due, dict[object, People]()
        for name, pulse in self.pulses.items():
            if pulse.at not in due:
                continue
            amount = pulse._rate(*self._moment(0.0, before.setdefault(stock_of(pulse), y), interval))
            if pulse.source:
                available = y[pulse.source]
                amount = amount * available if pulse._per_person else jnp.minimum(amount, available)
            y = self._move(y, name, pulse, jnp.where(due[pulse.at], amount, 0))
        return y
