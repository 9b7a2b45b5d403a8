"""One run of the multi-agent model. The device takes steps while there is room, and the host makes room."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.agents.declaration import STATES, Agents
from jaxepi._engines.agents.step import NOBODY, SUSCEPTIBLE, Crowd, Step, count
from jaxepi._engines.stochastic.process import MOST_PEOPLE
from jaxepi._engines.stochastic.random import fold, run_key
from jaxepi._engines.stochastic.samplers import binomial, poisson_trials
from jaxepi._errors import InputError
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state, parameters_at
from jaxepi._model.numbers import Array
from jaxepi._model.views import Values

# Slots for each living agent once room is made. More would be wasted work, fewer would call the host often.
_ROOM = 1.25
# With its working copies, apart from its attributes.
_AGENT_BYTES = 128
_SMALL, _MIDDLING = 1 << 15, 1 << 18


class PartialRun(NamedTuple):
    """A run up to time `t`. The `stocks` are counted afresh each time, never taken from the `ledger`."""

    t: Array
    crowd: Crowd
    newcomers: Array
    stocks: Array
    ledger: Array


def _moment(agents: Agents, inputs: Inputs, key: Array, t: Array) -> tuple[Values, Array, Array]:
    time = t.astype(float)
    return Values(parameters_at(agents._model, inputs, time), agents._model._trees), time, fold(key, t)


def newcomers_at(agents: Agents, inputs: Inputs, seed: Array, run: Array, t: Array, living: Array) -> Array:
    """The births and the arrivals of the step from time `t`."""
    p, _, key = _moment(agents, inputs, fold(run_key(seed, run), 0), t)
    means = jnp.stack([p.births * living, p.arrivals])
    return binomial(key, poisson_trials(jnp.minimum(means, MOST_PEOPLE)))[0].astype(int)


def take_steps(
    agents: Agents, grows: bool, inputs: Inputs, seed: Array, run: Array, traits: Any, progress: PartialRun
) -> PartialRun:
    """Go on to the end, or until the next step's newcomers do not fit."""

    def step(progress: PartialRun) -> PartialRun:
        t, crowd, newcomers, stocks, ledger = progress
        crowd, lines = Step(agents, traits, *_moment(agents, inputs, fold(run_key(seed, run), 1), t))(
            crowd, *newcomers
        )
        living = count(crowd.state, NOBODY)
        if grows:
            newcomers = newcomers_at(agents, inputs, seed, run, t + 1, living.sum())
        return PartialRun(t + 1, crowd, newcomers, stocks.at[t + 1].set(living), ledger.at[t].set(lines))

    def can_go_on(progress: PartialRun) -> Array:
        t, crowd, newcomers, _, ledger = progress
        return (t < len(ledger)) & (crowd.used + newcomers.sum() <= len(crowd.state))

    return lax.while_loop(can_go_on, step, progress)


def opening(agents: Agents, grows: bool, inputs: Inputs, seed: Array, run: Array) -> tuple[Array, ...]:
    """The agents in each state at the start, the first newcomers, and whether the inputs can be used."""
    people = jnp.stack(list(initial_state(agents._model, inputs).values()))
    first = (
        newcomers_at(agents, inputs, seed, run, jnp.array(0), people.sum()) if grows else jnp.zeros(2, int)
    )
    return people, first, are_valid(agents._model, inputs) & (people % 1 == 0).all()


class History:
    """Draws the founders, and keeps the crowd's arrays large enough.

    Args:
        advance: `take_steps` from its `traits` on, compiled.
        memory: The bytes that the crowd may take.
    """

    def __init__(self, agents: Agents, advance: Any, generator: np.random.Generator, memory: int) -> None:
        self.agents, self.advance, self.generator = agents, advance, generator
        self.most = min(memory // (_AGENT_BYTES + 16 * len(agents._attributes.names)), 2**31 - 1)

    def run(self, people: np.ndarray, newcomers: np.ndarray, steps: int, grows: bool) -> tuple[Any, int]:
        """Every state and every line of the ledger over time, and the run's status."""
        model, shared = self.agents._model, self.agents._attributes.shared
        crowd, traits = self._founders(people.astype(int))
        stocks = np.zeros((steps + 1, len(STATES)), np.int32)
        stocks[0] = people
        now = PartialRun(
            np.int64(0), crowd, newcomers, stocks, np.zeros((steps, len(model.flows) + 1), np.int32)
        )
        while int(now.t) < steps:
            if grows or not people.any():
                crowd, traits = self._with_room(now.crowd, traits, int(np.sum(now.newcomers)))
                now = now._replace(crowd=crowd)
            now = self.advance(shared | traits, jax.device_get(now))
        stocks, ledger = np.asarray(now.stocks), np.asarray(now.ledger)
        series = dict(zip((*STATES, *model.flows), (*stocks.T, *ledger.T[:-1]), strict=True))
        return series, status.INVALID_INPUT if ledger[:, -1].any() else status.OK

    def _require_memory(self, wanted: int) -> None:
        if wanted > self.most:
            raise InputError(
                f"The run needs room for {wanted:,} agents, but memory allows about {self.most:,}. Lower the "
                "population, its births and arrivals, or the number of steps; or use a compartment model."
            )

    def _founders(self, people: np.ndarray) -> tuple[Crowd, dict[str, np.ndarray]]:
        size, attributes = int(people.sum()), self.agents._attributes
        self._require_memory(size)
        traits = attributes.draw(size, self.generator, founders=True)
        state = np.full(size, SUSCEPTIBLE, np.int8)
        others = self.generator.choice(size, people[1:].sum(), replace=False)
        state[others] = np.repeat(np.arange(1, len(STATES)), people[1:])
        age, lifespan = (np.zeros(size) + (attributes.shared | traits)[name] for name in ("age", "lifespan"))
        return Crowd(state, -age, lifespan, np.int64(size)), traits

    def _with_room(self, crowd: Crowd, traits: dict[str, np.ndarray], newcomers: int) -> tuple[Crowd, Any]:
        """The living, followed by fresh draws of agents to come."""
        living = np.asarray(crowd.state) != NOBODY
        used = int(living.sum())
        self._require_memory(used + newcomers)
        slots = max(_on_ladder(_ROOM * (used + newcomers) + 32), len(living))
        fresh = self.agents._attributes.draw(slots - used, self.generator)

        def refilled(values: Array, spare: Array) -> np.ndarray:
            values = np.asarray(values)
            return np.concatenate(
                [values[living], np.broadcast_to(np.asarray(spare, values.dtype), slots - used)]
            )

        crowd = Crowd(
            refilled(crowd.state, NOBODY), refilled(crowd.born, 0), refilled(crowd.doom, 0), np.int64(used)
        )
        return crowd, {name: refilled(values, fresh[name]) for name, values in traits.items()}


def _on_ladder(slots: float) -> int:
    """The next of few sizes, since each is compiled. They lie closer where spare slots cost more."""
    if slots <= _SMALL:
        return next(size for size in (_SMALL // 16, _SMALL // 4, _SMALL) if slots <= size)
    power = 1 << (int(slots).bit_length() - 1)
    return power * 3 // 2 if _MIDDLING <= slots <= power * 1.5 else 2 * power
