"""One step of the multi-agent model, on arrays with a slot for each agent.

The meetings of two agents in a step are Poisson, with a mean in proportion to the contacts of each, and
independent from pair to pair. So the infectious contacts of an agent are Poisson too, and independent from
agent to agent. Drawing their outcome directly has exactly the law of drawing the pairs, at no cost for each.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi._engines.agents.declaration import INFECTIOUS, STATES, Agent, Agents, Route, read
from jaxepi._engines.agents.fusion import fuse
from jaxepi._engines.lockstep import chance_of
from jaxepi._engines.stochastic.random import fold, uniform
from jaxepi._model.numbers import Array
from jaxepi._model.views import Values, reciprocal

SUSCEPTIBLE, INFECTED, CARRIER, IMMUNE, NOBODY = range(5)


class Crowd(NamedTuple):
    """What changes. Slots from `used` on hold agents who are yet to be born or to arrive.

    Attributes:
        born: The time at which each was of age 0.
        doom: The time at which each dies if still infected.
    """

    state: Array
    born: Array
    doom: Array
    used: Array


def count(codes: Array, kinds: int) -> Array:
    """How often each of 0 to `kinds` - 1 occurs."""
    return jnp.zeros(kinds, jnp.int32).at[codes].add(1, mode="drop")


class Step:
    """From time `t` to `t + 1`. An agent's fate in each half of it is the number of a line of the ledger."""

    def __init__(self, agents: Agents, traits: dict[str, Array], p: Values, t: Array, key: Array) -> None:
        self.agents, self.traits, self.p, self.t, self.key = agents, traits, p, t, key
        self.lines = list(agents._model.flows)
        # Two more lines: agents with a number that cannot be used, and those to whom nothing happens.
        self.faulty, self.nothing = len(self.lines), len(self.lines) + 1

    def __call__(self, crowd: Crowd, births: Array, arrivals: Array) -> tuple[Crowd, Array]:
        """The crowd afterwards, and the count in each line of the ledger, `faulty` last."""
        self.slots = jnp.arange(len(crowd.state))
        crowd, turnover = self._turn_over(crowd, births, arrivals)
        crowd, spread = self._meet(crowd)
        return crowd, count(turnover, self.nothing) + count(spread, self.nothing)

    def _uniform(self, purpose: int) -> Array:
        return uniform(fold(self.key, purpose), self.slots)

    def _fate(self, cases: dict[str, Array], state: Array) -> tuple[Array, Array]:
        """The line of the first case that holds for each agent, and the state in which that leaves it."""
        line = jnp.full(state.shape, self.nothing, jnp.int16)
        for name, holds in reversed(cases.items()):
            target = self.agents._model.flows[name].target
            line = jnp.where(holds, self.lines.index(name), line)
            state = jnp.where(holds, NOBODY if target is None else STATES.index(target), state)
        # Fused, so that a CPU draws the random numbers once and not for each array that follows from them.
        fate = fuse((line.astype(jnp.float32), state.astype(jnp.float32)))
        return fate[0].astype(jnp.int32), fate[1].astype(state.dtype)

    def _doom(self, before: Crowd, state: Array) -> Array:
        falls_ill = (state == INFECTED) & (before.state != INFECTED)
        return jnp.where(falls_ill, self.t + 1 + self.traits["lifespan"], before.doom)

    def _turn_over(self, crowd: Crowd, births: Array, arrivals: Array) -> tuple[Crowd, Array]:
        p, now, place, luck = self.p, self.t + 1, self.slots - crowd.used, self._uniform(0)
        dies = (now - crowd.born >= self.traits["greatest_age"]) | (
            (crowd.state == INFECTED) & (now >= crowd.doom)
        )
        newborn, arrives = (place >= 0) & (place < births), (place >= births) & (place < births + arrivals)
        cases = {
            f"{kind}_{name}": happens & (crowd.state == code)
            for kind, happens in (("deaths", dies), ("departures", luck < p.departures))
            for code, name in enumerate(STATES)
        }
        line, state = self._fate(
            cases
            | {
                "births": newborn,
                "arrivals_carrier": arrives & (luck < p.arriving_infected * p.carrier_share),
                "arrivals_infected": arrives & (luck < p.arriving_infected),
                "arrivals_susceptible": arrives,
            },
            crowd.state,
        )
        born = jnp.where(newborn, now, jnp.where(arrives, now - self.traits["age"], crowd.born))
        return Crowd(state, born, self._doom(crowd, state), crowd.used + births + arrivals), line

    def _meet(self, crowd: Crowd) -> tuple[Crowd, Array]:
        p, state = self.p, crowd.state
        agent = Agent(self.traits | {"age": self.t + 1 - crowd.born})
        hazard: Any = 0.0
        usable: Any = True
        running = {}
        for name, route in self.agents._routes.items():
            more, sound = self._hazard(route, agent, state)
            running[name] = hazard = hazard + more
            usable &= sound
        luck, kind, which = self._uniform(1), self._uniform(2), self._uniform(3)
        caught, cases = (state == SUSCEPTIBLE) & (luck < chance_of(hazard)), {}
        for name, reached in running.items():
            by_this = caught & (which * hazard <= reached)
            cases[f"infections_{name}_carrier"] = by_this & (kind < p.carrier_share)
            cases[f"infections_{name}_infected"] = by_this
        for name, chance in zip(INFECTIOUS, (p.recovery, p.carrier_recovery), strict=True):
            recovers = (state == STATES.index(name)) & (luck < chance)
            cases[f"recoveries_{name}_to_immune"] = recovers & (kind < p.immune_share)
            cases[f"recoveries_{name}_to_susceptible"] = recovers
        line, after = self._fate(cases | {"waning": (state == IMMUNE) & (luck < p.waning)}, state)
        line = jnp.where(usable | (state == NOBODY), line, self.faulty)
        return crowd._replace(state=after, doom=self._doom(crowd, after)), line

    def _hazard(self, route: Route, agent: Agent, state: Array) -> tuple[Array, Array]:
        """Each agent's expected contacts that would infect it, and whether its numbers are sound."""
        contacts, chance = (
            jnp.asarray(read(x, self.t, agent, self.p), float) for x in (route.contacts, route.chance)
        )
        sound = (contacts >= 0) & (contacts < jnp.inf) & (chance >= 0) & (chance <= 1)
        offered = jnp.where(state == NOBODY, 0, contacts)
        infectious = offered * jnp.where(state == CARRIER, self.p.carrier_infectiousness, state == INFECTED)
        attribute, liking = route._mixing()
        if liking is None:
            return contacts * chance * (infectious.sum() * reciprocal(offered.sum())), sound
        group = jnp.broadcast_to(agent[attribute], state.shape).astype(jnp.int32)
        sound &= (group == agent[attribute]) & (group >= 0) & (group < len(liking))
        offers, danger = (jnp.zeros(len(liking)).at[group].add(x, mode="drop") for x in (offered, infectious))
        return contacts * chance * _exposure(liking, offers, danger)[group], sound


def _exposure(liking: np.ndarray, offers: Array, danger: Array) -> Array:
    """For each group, the infectious partners that an agent meets for each contact that it offers.

    Each agent begins half of its contacts. So the two sides of a partnership always balance, and where one
    side offers more than the other, they settle halfway.
    """
    wanted = liking * offers
    begun = offers[:, None] / 2 * wanted * reciprocal(wanted.sum(1, keepdims=True))
    return reciprocal(offers) * ((begun + begun.T) @ (danger * reciprocal(offers)))
