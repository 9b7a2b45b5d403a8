"""Exact simulation on a dynamic network, in which partnerships form and dissolve and people come and go.

As on a fixed graph, events are proposed for random people and rejected if impossible, so an event
costs the same in any population. Each person has a row of slots for partners, and a filled slot points to its
*twin*, the matching slot in the partner's row.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.grid import Interval
from jaxepi._engines.lockstep import Index, repeat_while, row_at, with_row
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._engines.stochastic.process import VACANT, SimulationState, chosen_rates, with_fault
from jaxepi._engines.stochastic.random import fold, uniform
from jaxepi._model.flows import Infection, evaluate
from jaxepi._model.numbers import Array
from jaxepi._model.views import Moment, reciprocal

# The burn-in before time 0, in mean durations of a partnership.
_BURN_IN = 10
_INDEX = np.int32


class Pairing(NamedTuple):
    """Partnerships as the engine takes them. Vectors have an entry for each stratum.

    Attributes:
        turnover: The dissolution rate, which is one over the mean duration.
        free: The fraction of people with fewer partners than their limit, in the steady state.
        slots: The largest number of concurrent partners.
        affinity: The mixing matrix, by chooser. With `proportional`, it weights each stratum's stubs.
        divisor: What the rate of transmission is divided by, unless it is mass action.
        capacity: Only its shape is used: the largest number of people, and of slots for each.
    """

    degrees: Array
    turnover: Array
    free: Array
    slots: Array
    affinity: Array
    proportional: Array
    divisor: Array
    capacity: Array


class Roster(NamedTuple):
    """The state of every individual. Each array has a dummy last entry, to which a rejected event writes.

    Attributes:
        members: The people of each stratum, and then the vacancies, in one list for each.
        positions: Each person's position in `members`.
    """

    compartments: Array
    strata: Array
    twins: jax.Array
    members: Array
    positions: Array
    sizes: Array


def _put(array: Array, index: Index, value: Index, taken: Array) -> jax.Array:
    index = jnp.where(taken, index, len(array) - 1).astype(_INDEX)
    return with_row(array, index, jnp.asarray(value, array.dtype))


def _choice(weights: Array, u: Array) -> Array:
    running = jnp.cumsum(weights)
    return jnp.minimum((running <= u * running[-1]).sum(), len(weights) - 1).astype(_INDEX)


def balanced_stubs(stubs: Array, affinity: Array, proportional: Array) -> Array:
    """The partnership stubs between strata, balanced by the geometric mean of what the two sides want."""
    wanted = affinity * jnp.where(proportional, stubs, stubs > 0)
    wanted = stubs[:, None] * wanted * reciprocal(wanted.sum(1, keepdims=True))
    return jnp.sqrt(wanted * wanted.T)


class Partnered(Exact):
    @property
    def pairing(self) -> Pairing:
        return self.options.graph

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """The number of strata, the largest number of people, and the number of slots for each person."""
        return math.prod(self.shape), len(self.pairing.capacity), self.pairing.capacity.shape[1]

    def _flat(self, values: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(values, jnp.float64), self.shape).ravel()

    def begin(self, key: Array) -> SimulationState:
        count, size, width = self._sizes
        people = jnp.stack([self.initial[name].ravel() for name in self.model.compartments], 1)
        sizes = jnp.append(people.sum(1), size - people.sum()).astype(_INDEX)
        cells = jnp.searchsorted(jnp.cumsum(people.ravel()), np.arange(size + 1.0), "right").astype(_INDEX)
        strata, kinds = jnp.divmod(cells, _INDEX(people.shape[1]))
        offsets = jnp.cumsum(sizes) - sizes
        roster = Roster(
            jnp.where(strata < count, kinds, VACANT),
            strata,
            jnp.full(size * width + 1, -1, _INDEX),
            jnp.append((offsets[:, None] + np.arange(size, dtype=_INDEX)).ravel(), _INDEX(0)),
            strata * size + np.arange(size + 1, dtype=_INDEX) - offsets[strata],
            jnp.append(sizes, _INDEX(0)),
        )
        forming, ending = self._turnover(roster)
        rate = forming.sum() + ending.sum()

        def turn(number: Index, roster: Roster) -> Roster:
            subkey, going = fold(key, number), _BURN_IN * rate > number
            forms = uniform(subkey, 0) * rate < forming.sum()
            roster = self._form_pair(roster, forming, going & forms, subkey)
            return self._dissolve_pair(
                roster, self._slot(roster, _choice(ending, uniform(subkey, 1)), subkey), going & ~forms
            )

        roster = repeat_while(lambda number, _: _BURN_IN * rate > number, turn, roster)
        sim = super().begin(key)
        return sim._replace(fault=with_fault(sim.fault, sizes[-1] < 0, status.TOO_LARGE), extra=roster)

    def _turnover(self, roster: Roster) -> tuple[Array, Array]:
        """Proposal rates per mean duration: of formation between strata, and of dissolution in each."""
        pairing, sizes = self.pairing, roster.sizes[:-2].astype(jnp.float64)
        agreed = balanced_stubs(pairing.degrees * sizes, pairing.affinity, pairing.proportional)
        agreed /= pairing.free[:, None] * pairing.free
        return agreed.ravel() / 2, sizes * pairing.slots / 2

    def _member(self, roster: Roster, stratum: Index, u: Array | float) -> Array:
        position = (row_at(roster.sizes, stratum) * u).astype(_INDEX)
        return jnp.minimum(row_at(roster.members, stratum * self._sizes[1] + position), self._sizes[1] - 1)

    def _is_in(self, roster: Roster, person: Array, source: str | None) -> Array | bool:
        return row_at(roster.compartments, person) == self.code(source) if source else True

    def _slot(self, roster: Roster, stratum: Array, key: Array) -> Array:
        """A random slot of a random person in the stratum."""
        slot = (uniform(key, 3) * row_at(self.pairing.slots, stratum)).astype(_INDEX)
        return self._member(roster, stratum, uniform(key, 2)) * self._sizes[2] + slot

    def _form_pair(self, roster: Roster, offers: Array, taken: Array, key: Array) -> Roster:
        count, _, width = self._sizes
        strata = jnp.divmod(_choice(offers, uniform(key, 1)), _INDEX(count))
        people = [
            self._member(roster, stratum, uniform(key, 2 + side)) for side, stratum in enumerate(strata)
        ]
        slots, taken = [], taken & (people[0] != people[1])
        for person, other, stratum in zip(people, people[::-1], strata, strict=True):
            row = lax.dynamic_slice_in_dim(roster.twins, person * width, width, allow_negative_indices=False)
            is_free = (row < 0) & (np.arange(width) < row_at(self.pairing.slots, stratum))
            is_new = ~((row >= other * width) & (row < (other + 1) * width)).any()
            slots.append(person * width + jnp.argmax(is_free).astype(_INDEX))
            taken &= is_free.any() & is_new
        twins = _put(roster.twins, slots[0], slots[1], taken)
        return roster._replace(twins=_put(twins, slots[1], slots[0], taken))

    def _dissolve_pair(self, roster: Roster, slot: Array, taken: Array) -> Roster:
        twin = row_at(roster.twins, slot)
        taken &= twin >= 0
        return roster._replace(twins=_put(_put(roster.twins, slot, -1, taken), twin, -1, taken))

    def _transmission(self, flow: Infection, moment: Moment) -> Array:
        """For each compartment and stratum, the rate at which it infects along one partnership."""
        rates: dict[str, Array] = dict.fromkeys(self.model.compartments, np.zeros(self._sizes[0]))
        for name, rate in flow.by.items():
            rates |= dict.fromkeys(self.model._members(name), self._flat(evaluate(rate, *moment)))
        table = jnp.concatenate(list(rates.values()))
        return table if flow.mass_action else table / self.pairing.divisor

    def rates(self, since: Array, sim: SimulationState, interval: Interval) -> list[Array]:
        moment, sizes, rates = self._moment(since, sim.y, interval), sim.extra.sizes[:-2], []
        for flow in self.flows.values():
            present = sim.y[flow.source].ravel() if flow.source else None
            if isinstance(flow, Infection):
                risk = self._flat(evaluate(1.0 if flow.scale is None else flow.scale, *moment))
                is_possible = sum(moment[1][name].sum() for name in flow.by) > 0
                highest = self._transmission(flow, moment).max()
                rate = risk * highest * sizes * self.pairing.slots * is_possible
            else:
                rate = self.by_channel(flow, flow._rate(*moment)).reshape(-1, len(sizes))
                if present is not None:
                    rate = rate * sizes if flow._per_person else rate * sizes * reciprocal(present)
            rates.append((rate if present is None else jnp.where(present > 0, rate, 0)).ravel())
        # `apply_event` needs the rates of transmission at this same moment.
        self._latest = moment
        return [*rates, *(self.pairing.turnover * each for each in self._turnover(sim.extra))]

    def apply_event(
        self, sim: SimulationState, rates: list[Array], chosen: list[Array], key: Array
    ) -> SimulationState:
        (count, _, width), roster = self._sizes, sim.extra
        channel = _choice(chosen_rates(rates[:-2] + rates[-1:], chosen[:-2] + chosen[-1:]), uniform(key, 1))
        slot = self._slot(roster, lax.rem(channel, _INDEX(count)), key)
        twin = row_at(roster.twins, slot)
        person, partner = (lax.div(each, _INDEX(width)) for each in (slot, jnp.maximum(twin, 0)))
        compartment = jnp.maximum(row_at(roster.compartments, partner), 0)
        sending = compartment * count + row_at(roster.strata, partner)
        hits = {}
        for (name, flow), hit in zip(self.flows.items(), chosen, strict=False):
            hits[name] = hit & self._is_in(roster, person, flow.source)
            if isinstance(flow, Infection):
                table = self._transmission(flow, self._latest)
                hits[name] &= (twin >= 0) & (uniform(key, 4) * table.max() < row_at(table, sending))
        roster = self._dissolve_pair(self._form_pair(roster, rates[-2], chosen[-2], key), slot, chosen[-1])
        return self._move_person(sim._replace(extra=roster), hits, person, channel)

    def _move_person(
        self, sim: SimulationState, hits: dict[str, Array], person: Array, channel: Array
    ) -> SimulationState:
        """Move the person along the flow that fired, if any. `channel` is flat over channels and strata."""
        (count, _, width), roster, y = self._sizes, sim.extra, sim.y
        origin = dest = lax.rem(channel, _INDEX(count))
        after: Index = _INDEX(VACANT)
        taken = is_born = jnp.array(False)
        for name, hit in hits.items():
            flow = self.model.flows[name]
            route = flow._route
            channels = np.arange(count * (route.channels if route else 1)).reshape(-1, *self.shape)
            y = self.moved(y, name, jnp.where(hit & (channel == channels), 1.0, 0))
            if route is not None:
                dest = jnp.where(hit, row_at(self.destinations(route).ravel(), channel).astype(_INDEX), dest)
            dest = dest if flow.target else jnp.where(hit, count, dest)
            after, taken = jnp.where(hit, self.code(flow.target), after), taken | hit
            is_born = is_born if flow.source else is_born | hit
        fault = with_fault(sim.fault, is_born & (roster.sizes[count] <= 0), status.TOO_LARGE)
        taken &= fault == status.OK
        if not self.model._conserves_people:
            person = jnp.where(is_born, self._member(roster, _INDEX(count), 0.0), person)
            origin = jnp.where(is_born, count, origin)
            roster = self._change_stratum(roster, person, origin, dest, taken & (origin != dest))
            dies = taken & (dest == count)
            row = person * width + np.arange(width, dtype=_INDEX)
            slots = jnp.concatenate([row, roster.twins.at[row].get(mode="promise_in_bounds")])
            slots = jnp.where(dies & (slots >= 0), slots, len(roster.twins) - 1)
            roster = roster._replace(twins=roster.twins.at[slots].set(-1, mode="promise_in_bounds"))
        roster = roster._replace(compartments=_put(roster.compartments, person, after, taken))
        return sim._replace(y=y, fault=fault, extra=roster)

    def _change_stratum(
        self, roster: Roster, person: Array, origin: Array, dest: Array, taken: Array
    ) -> Roster:
        """Move a person to another stratum's list. The last member of the old list fills the gap."""
        size, slot = self._sizes[1], row_at(roster.positions, person)
        left, joined = row_at(roster.sizes, origin) - 1, row_at(roster.sizes, dest)
        last, new = (
            row_at(roster.members, origin * size + jnp.maximum(left, 0)),
            dest * size + joined,
        )
        return roster._replace(
            strata=_put(roster.strata, person, dest, taken),
            members=_put(_put(roster.members, slot, last, taken), new, person, taken),
            positions=_put(_put(roster.positions, last, slot, taken), person, new, taken),
            sizes=_put(_put(roster.sizes, origin, left, taken), dest, joined + 1, taken),
        )

    def apply_pulse(self, sim: SimulationState, name: str, counts: Array, key: Array) -> SimulationState:
        source = self.pulses[name].source

        def is_open(_: Index, carry: tuple[Array, SimulationState]) -> Array:
            return (carry[0] > 0).any() & (carry[1].fault == status.OK)

        def offer(number: Index, carry: tuple[Array, SimulationState]) -> tuple[Array, SimulationState]:
            left, sim = carry
            stratum = jnp.argmax(left > 0).astype(_INDEX)
            person = self._member(sim.extra, stratum, uniform(key, number))
            hit = is_open(number, carry) & self._is_in(sim.extra, person, source)
            left = left - jnp.where(hit & (np.arange(len(left)) == stratum), 1, 0)
            return left, self._move_person(sim, {name: hit}, person, stratum)

        return repeat_while(is_open, offer, (counts.ravel(), sim))[1]
