"""One run of the multi-agent model, on arrays with a slot for each agent.

The meetings of two agents in a step are Poisson, with a mean in proportion to the contacts of each, and
independent from pair to pair. So the infectious contacts of an agent are Poisson too, and independent from
agent to agent. Sampling their outcome directly is equal in distribution to sampling pairs, and much cheaper.

The device takes steps while the arrays have room for newcomers, and the host then enlarges them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.agents.declaration import INFECTIOUS, STATES, Agent, Agents, Route, read
from jaxepi._engines.lockstep import Index, chance_of
from jaxepi._engines.stochastic.process import MOST_PEOPLE
from jaxepi._engines.stochastic.random import binomial, fold, poisson_trials, run_key, uniform
from jaxepi._errors import InputError
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state, parameters_at
from jaxepi._model.numbers import Array
from jaxepi._model.views import Values, reciprocal

SUSCEPTIBLE, INFECTED, CARRIER, IMMUNE, NOBODY = range(5)
# Slots for each living agent once room is made. More would be wasted work, fewer would call the host often.
_HEADROOM = 1.25
# The memory of one agent with its working copies, apart from its attributes.
_AGENT_BYTES = 128
# Arrays grow by a factor of 4 up to the first size, of 2 up to the second, and then of 1.5 or less.
_SMALL, _MEDIUM = 1 << 15, 1 << 18
# Each attribute: one number, or one for each slot.
Traits = dict[str, Array]


class Crowd(NamedTuple):
    """The agents' changing state. Slots from `used` on hold agents who are yet to be born or to arrive.

    Attributes:
        born: The time at which each was of age 0.
        death: The time at which each dies if still infected.
    """

    state: Array
    born: Array
    death: Array
    used: Array | np.int64


def count(codes: Array, kinds: int) -> Array:
    """How often each of 0 to `kinds` - 1 occurs."""
    return jnp.zeros(kinds, jnp.int32).at[codes].add(1, mode="drop")


def _fused(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """The identity, as a reduction: the only operation that XLA's CPU compiler fuses over several outputs.

    Otherwise each array gets its own loop, which draws the random numbers again, and a run takes half as long
    again. LLVM folds away the maximum of two copies.
    """
    doubled = tuple(jnp.broadcast_to(each[:, None], (len(each), 2)) for each in arrays)
    lowest = tuple(np.array(-np.inf, each.dtype) for each in arrays)
    return lax.reduce(doubled, lowest, lambda a, b: tuple(map(lax.max, a, b)), (1,))


class Step:
    """One step, from `t` to `t + 1`. In each half of it, an agent's event is an index into the ledger."""

    def __init__(self, agents: Agents, traits: Traits, p: Values, t: Array, key: Array) -> None:
        self.agents, self.traits, self.p, self.t, self.key = agents, traits, p, t, key
        self.lines = list(agents._model.flows)
        # Two more lines: agents with a number that cannot be used, and those to whom nothing happens.
        self.invalid, self.nothing = len(self.lines), len(self.lines) + 1

    def __call__(self, crowd: Crowd, births: Array, arrivals: Array) -> tuple[Crowd, Array]:
        """The crowd afterwards, and the count in each line of the ledger, `invalid` last."""
        self.slots = jnp.arange(len(crowd.state))
        crowd, turnover = self._turn_over(crowd, births, arrivals)
        crowd, spread = self._meet(crowd)
        return crowd, count(turnover, self.nothing) + count(spread, self.nothing)

    def _uniform(self, purpose: int) -> Array:
        return uniform(fold(self.key, purpose), self.slots)

    def _first_event(self, cases: dict[str, Array], state: Array) -> tuple[Array, Array]:
        """The line of the first case that holds for each agent, and the state in which that leaves it."""
        line = jnp.full(state.shape, self.nothing, jnp.int16)
        for name, holds in reversed(cases.items()):
            target = self.agents._model.flows[name].target
            line = jnp.where(holds, self.lines.index(name), line)
            state = jnp.where(holds, NOBODY if target is None else STATES.index(target), state)
        both = line.astype(jnp.float32), state.astype(jnp.float32)
        fused = lax.platform_dependent(both, cpu=_fused, default=tuple)
        return fused[0].astype(jnp.int32), fused[1].astype(state.dtype)

    def _death(self, before: Crowd, state: Array) -> Array:
        falls_ill = (state == INFECTED) & (before.state != INFECTED)
        return jnp.where(falls_ill, self.t + 1 + self.traits["lifespan"], before.death)

    def _turn_over(self, crowd: Crowd, births: Array, arrivals: Array) -> tuple[Crowd, Array]:
        p, now, rank, u = self.p, self.t + 1, self.slots - crowd.used, self._uniform(0)
        dies = now - crowd.born >= self.traits["greatest_age"]
        dies |= (crowd.state == INFECTED) & (now >= crowd.death)
        newborn, arrives = (rank >= 0) & (rank < births), (rank >= births) & (rank < births + arrivals)
        cases = {
            f"{kind}_{name}": happens & (crowd.state == code)
            for kind, happens in (("deaths", dies), ("departures", u < p.departures))
            for code, name in enumerate(STATES)
        }
        cases |= {
            "births": newborn,
            "arrivals_carrier": arrives & (u < p.arriving_infected * p.carrier_share),
            "arrivals_infected": arrives & (u < p.arriving_infected),
            "arrivals_susceptible": arrives,
        }
        line, state = self._first_event(cases, crowd.state)
        born = jnp.where(newborn, now, jnp.where(arrives, now - self.traits["age"], crowd.born))
        return Crowd(state, born, self._death(crowd, state), crowd.used + births + arrivals), line

    def _meet(self, crowd: Crowd) -> tuple[Crowd, Array]:
        p, state = self.p, crowd.state
        agent = Agent(self.traits | {"age": self.t + 1 - crowd.born})
        hazard: Array | float = 0.0
        usable: Array | bool = True
        running = {}
        for name, route in self.agents._routes.items():
            more, valid = self._hazard(route, agent, state)
            running[name] = hazard = hazard + more
            usable &= valid
        u, kind, which = self._uniform(1), self._uniform(2), self._uniform(3)
        caught, cases = (state == SUSCEPTIBLE) & (u < chance_of(jnp.asarray(hazard))), {}
        for name, cumulative in running.items():
            by_this = caught & (which * hazard <= cumulative)
            cases[f"infections_{name}_carrier"] = by_this & (kind < p.carrier_share)
            cases[f"infections_{name}_infected"] = by_this
        for name, chance in zip(INFECTIOUS, (p.recovery, p.carrier_recovery), strict=True):
            recovers = (state == STATES.index(name)) & (u < chance)
            cases[f"recoveries_{name}_to_immune"] = recovers & (kind < p.immune_share)
            cases[f"recoveries_{name}_to_susceptible"] = recovers
        line, after = self._first_event(cases | {"waning": (state == IMMUNE) & (u < p.waning)}, state)
        line = jnp.where(usable | (state == NOBODY), line, self.invalid)
        return crowd._replace(state=after, death=self._death(crowd, after)), line

    def _hazard(self, route: Route, agent: Agent, state: Array) -> tuple[Array, Array]:
        """Each agent's expected contacts that would infect it, and whether its numbers are valid."""
        contacts, chance = (
            jnp.asarray(read(x, self.t, agent, self.p), float) for x in (route.contacts, route.chance)
        )
        valid = (contacts >= 0) & (contacts < jnp.inf) & (chance >= 0) & (chance <= 1)
        offered = jnp.where(state == NOBODY, 0, contacts)
        infectious = offered * jnp.where(state == CARRIER, self.p.carrier_infectiousness, state == INFECTED)
        attribute, preference = route._mixing()
        if preference is None:
            return contacts * chance * (infectious.sum() * reciprocal(offered.sum())), valid
        group = jnp.broadcast_to(agent[attribute], state.shape).astype(jnp.int32)
        valid &= (group == agent[attribute]) & (group >= 0) & (group < len(preference))
        offers, infectious_offers = (
            jnp.zeros(len(preference)).at[group].add(x, mode="drop") for x in (offered, infectious)
        )
        return contacts * chance * _exposure(preference, offers, infectious_offers)[group], valid


def _exposure(preference: np.ndarray, offers: Array, infectious_offers: Array) -> Array:
    """For each group, the infectious partners that an agent meets per contact that it seeks.

    Each agent begins half of its contacts. So the two sides of a partnership always balance, and where one
    side offers more than the other, they settle halfway.
    """
    wanted = preference * offers
    initiated = offers[:, None] / 2 * wanted * reciprocal(wanted.sum(1, keepdims=True))
    return reciprocal(offers) * ((initiated + initiated.T) @ (infectious_offers * reciprocal(offers)))


class PartialRun(NamedTuple):
    """A run up to time `t`. The `stocks` are recounted at each step, never derived from the `ledger`."""

    t: Array | np.int64
    crowd: Crowd
    newcomers: Array
    stocks: Array
    ledger: Array


def _moment(agents: Agents, inputs: Inputs, key: Array, t: Index) -> tuple[Values, Array, Array]:
    time = jnp.asarray(t, float)
    return Values(parameters_at(agents._model, inputs, time), agents._model._trees), time, fold(key, t)


def _newcomers(agents: Agents, inputs: Inputs, seed: Array, run: Array, t: Index, living: Array) -> Array:
    """The births and the arrivals of the step from time `t`."""
    p, _, key = _moment(agents, inputs, fold(run_key(seed, run), 0), t)
    means = jnp.stack([p.births * living, p.arrivals])
    return binomial(key, poisson_trials(jnp.minimum(means, MOST_PEOPLE)))[0].astype(int)


def take_steps(
    agents: Agents, grows: bool, inputs: Inputs, seed: Array, run: Array, traits: Traits, init: PartialRun
) -> PartialRun:
    """Go on to the end, or until the next step's newcomers do not fit."""

    def step(progress: PartialRun) -> PartialRun:
        t, crowd, newcomers, stocks, ledger = progress
        moment = _moment(agents, inputs, fold(run_key(seed, run), 1), t)
        crowd, lines = Step(agents, traits, *moment)(crowd, *newcomers)
        living = count(crowd.state, NOBODY)
        if grows:
            newcomers = _newcomers(agents, inputs, seed, run, t + 1, living.sum())
        stocks, ledger = jnp.asarray(stocks).at[t + 1].set(living), jnp.asarray(ledger).at[t].set(lines)
        return PartialRun(t + 1, crowd, newcomers, stocks, ledger)

    def can_go_on(progress: PartialRun) -> Array:
        t, crowd, newcomers, _, ledger = progress
        return (t < len(ledger)) & (crowd.used + newcomers.sum() <= len(crowd.state))

    return lax.while_loop(can_go_on, step, init)


def initial_counts(agents: Agents, grows: bool, inputs: Inputs, seed: Array, run: Array) -> tuple[Array, ...]:
    """The agents in each state at the start, the first newcomers, and whether the inputs can be used."""
    people = jnp.stack(list(initial_state(agents._model, inputs).values()))
    first = _newcomers(agents, inputs, seed, run, jnp.array(0), people.sum()) if grows else jnp.zeros(2, int)
    return people, first, are_valid(agents._model, inputs) & (people % 1 == 0).all()


class History:
    """Draws the founders, and keeps the crowd's arrays large enough.

    Args:
        advance: `take_steps` from its `traits` on, compiled.
        memory: The bytes that the crowd may take.
    """

    def __init__(
        self, agents: Agents, advance: Callable[..., PartialRun], generator: np.random.Generator, memory: int
    ) -> None:
        self.agents, self.advance, self.generator = agents, advance, generator
        self.limit = min(memory // (_AGENT_BYTES + 16 * len(agents._attributes.names)), 2**31 - 1)

    def run(
        self, people: np.ndarray, newcomers: np.ndarray, steps: int, grows: bool
    ) -> tuple[dict[str, Array], int]:
        """Every state and every line of the ledger over time, and the run's status."""
        model, shared = self.agents._model, self.agents._attributes.shared
        crowd, traits = self._founders(people.astype(int))
        stocks = np.zeros((steps + 1, len(STATES)), np.int32)
        stocks[0] = people
        lines = np.zeros((steps, len(model.flows) + 1), np.int32)
        now = PartialRun(np.int64(0), crowd, newcomers, stocks, lines)
        while int(now.t) < steps:
            if grows or not people.any():
                crowd, traits = self._enlarge(now.crowd, traits, int(np.sum(now.newcomers)))
                now = now._replace(crowd=crowd)
            now = self.advance(shared | traits, jax.device_get(now))
        stocks, ledger = np.asarray(now.stocks), np.asarray(now.ledger)
        series = dict(zip((*STATES, *model.flows), (*stocks.T, *ledger.T[:-1]), strict=True))
        return series, status.INVALID_INPUT if ledger[:, -1].any() else status.OK

    def _require_memory(self, wanted: int) -> None:
        if wanted > self.limit:
            raise InputError(
                f"The run needs room for {wanted:,} agents, but memory allows about {self.limit:,}. Lower "
                "the population, its births and arrivals, or the number of steps; or use a compartment model."
            )

    def _founders(self, people: np.ndarray) -> tuple[Crowd, Traits]:
        size, attributes = int(people.sum()), self.agents._attributes
        self._require_memory(size)
        traits = attributes.draw(size, self.generator, founders=True)
        state = np.full(size, SUSCEPTIBLE, np.int8)
        others = self.generator.choice(size, people[1:].sum(), replace=False)
        state[others] = np.repeat(np.arange(1, len(STATES)), people[1:])
        age, lifespan = (np.zeros(size) + (attributes.shared | traits)[name] for name in ("age", "lifespan"))
        return Crowd(state, -age, lifespan, np.int64(size)), traits

    def _enlarge(self, crowd: Crowd, traits: Traits, newcomers: int) -> tuple[Crowd, Traits]:
        """The living, followed by fresh draws of agents to come."""
        living = np.asarray(crowd.state) != NOBODY
        used = int(living.sum())
        self._require_memory(used + newcomers)
        slots = max(_capacity_for(_HEADROOM * (used + newcomers) + 32), len(living))
        fresh = self.agents._attributes.draw(slots - used, self.generator)

        def refilled(values: Array, spare: Array | int) -> np.ndarray:
            return np.append(np.asarray(values)[living], np.full(slots - used, spare, values.dtype))

        born, death = refilled(crowd.born, 0), refilled(crowd.death, 0)
        crowd = Crowd(refilled(crowd.state, NOBODY), born, death, np.int64(used))
        return crowd, {name: refilled(values, fresh[name]) for name, values in traits.items()}


def _capacity_for(slots: float) -> int:
    """The next allowed size of the arrays. There are few, since each is compiled."""
    if slots <= _SMALL:
        return next(size for size in (_SMALL // 16, _SMALL // 4, _SMALL) if slots <= size)
    power = 1 << (int(slots).bit_length() - 1)
    return power * 3 // 2 if _MEDIUM <= slots <= power * 1.5 else 2 * power
