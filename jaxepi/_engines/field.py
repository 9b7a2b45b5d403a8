"""A model's vector field at one time: its flows, their linearisation, and the states where they balance."""

import math
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.elimination import complement_projector, linear_solve, tangent_solve
from jaxepi._errors import InputError
from jaxepi._model.flows import Infection
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.state import Inputs, parameters_at, people_in
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values, reciprocal, total

# Compartments, states and flow counters together, by name. No two share a name.
People = dict[str, Array]
# The matrices are dense, and their eigenvalues cost the cube of this.
_MAX_STATES = 4096
_RELAXATIONS, _NEWTON_STEPS = 60, 50


class Field:
    """The flows at `time`. A discrete-time model gives what one step moves, per day."""

    def __init__(self, model: Model, inputs: Inputs, time: Array, triggers: People | None = None) -> None:
        self.model, self.time = model, time
        self.values = Values(parameters_at(model, inputs, time) | (triggers or {}), model._trees)
        self.flows = {name: flow for name, flow in model._terms.items() if name not in model._pulses}
        self.infected = infected_part(model)
        self.strata = math.prod(model._shape)

    def uninfected(self, people: People) -> People:
        """`people` with the infected returned to the compartments that they came from."""
        people = dict(people)
        for name in self.infected.compartments:
            if home := self.infected.origins.get(name):
                people[home] = people[home] + people[name]
            people[name] = jnp.zeros_like(people[name])
        return people

    def flatten(self, people: Mapping[str, Array], names: Sequence[str]) -> Array:
        if len(names) * self.strata > _MAX_STATES:
            raise InputError(
                f"Model {self.model.name!r} needs a matrix of {len(names) * self.strata:,} rows for this, "
                f"and the most is {_MAX_STATES:,}. Ask it of fewer strata, or of a smaller grid."
            )
        return jnp.concatenate([jnp.broadcast_to(people[name], self.model._shape).ravel() for name in names])

    def unflatten(self, vector: Array, names: Sequence[str]) -> People:
        return dict(zip(names, vector.reshape(len(names), *self.model._shape), strict=True))

    def state(self, people: People, counted: People | None = None) -> State:
        size = total((people_in(self.model, counted or people) or people).values())
        return self.model._state(self.time, people, self.values, (size, reciprocal(size)))

    def depleted(self, people: People) -> People:
        """`people` with nothing left to infect. A tiny infection keeps T / (T + I) defined."""
        emptied = {name: 0 * people[name] for name in self.infected.depleted}
        return people | emptied | {name: people[name] + 1e-15 for name in self.infected.compartments}

    def _declared_rates(self, people: People) -> tuple[dict[str, Array], dict[str, Array | float]]:
        """Each flow's declared rate, and the factor by which discrete time differs from continuous time."""
        state = self.state(people)
        rates = {name: flow._rate(self.time, state, self.values) for name, flow in self.flows.items()}
        factors: dict[str, Array | float] = dict.fromkeys(self.flows, 1.0)
        if (clock := self.model._clock) is not None:
            for source in self.model.compartments:
                exits = {n: f for n, f in self.flows.items() if f.source == source and f._per_person}
                if exits:
                    hazard = total(flow._ends(rates[x], self.model._shape)[0] for x, flow in exits.items())
                    factors |= dict.fromkeys(exits, clock.exit_factor(clock.step * hazard))
        return rates, factors

    def rates(self, people: People) -> dict[str, Array]:
        rates, factors = self._declared_rates(people)
        return {name: rate * factors[name] for name, rate in rates.items()}

    def moving(self, rates: Mapping[str, Array], people: People) -> dict[str, Array]:
        """The people per day on each flow."""
        flows = self.flows
        return {n: r * people[flows[n].source or ""] if flows[n]._per_person else r for n, r in rates.items()}

    def balance(self, moving: Mapping[str, Array], names: Sequence[str]) -> tuple[Array, Array]:
        """The inflows and the outflows of the compartments in `names`, as vectors."""
        nobody = jnp.zeros(self.model._shape, self.time.dtype)
        gains, losses = dict.fromkeys(names, nobody), dict.fromkeys(names, nobody)
        for name, amount in moving.items():
            flow = self.flows[name]
            leaving, arriving = flow._ends(amount, self.model._shape)
            if flow.target in gains:
                gains[flow.target] = gains[flow.target] + arriving
            if flow.source in losses:
                losses[flow.source] = losses[flow.source] + leaving
        return self.flatten(gains, names), self.flatten(losses, names)

    def response(self, name: str, people: People, extra: People) -> Array:
        """What `extra` infected people add to a flow's rate, with N and all else held as in `people`."""
        flow, nobody = self.flows[name], jax.tree.map(jnp.zeros_like, people)
        if isinstance(flow, Infection):
            return flow._force(self.time, self.state(people), self.values, self.state(nobody | extra))

        def rate(state: People) -> Array:
            value = flow._rate(self.time, self.state(state, people), self.values)
            return jnp.asarray(value, self.time.dtype)

        drivers = self.infected.transmissions.get(name, extra) if name in self.model.flows else extra
        return jax.jvp(rate, (people,), (nobody | {key: extra[key] for key in drivers if key in extra},))[1]

    def f_and_v(self, people: People, new: Collection[str]) -> tuple[Array, Array]:
        """F and V, where d(infected)/dt = (F - V) @ infected and F holds the transmissions in `new`."""
        names, transmissions = self.infected.compartments, self.infected.transmissions
        rates, factors = self._declared_rates(people)

        def changes(vector: Array) -> tuple[Array, Array]:
            extra = self.unflatten(vector, names)
            caused = {
                name: self.response(name, people, extra) * factors[name]
                for name, flow in self.flows.items()
                if flow.target in names and (name in transmissions or flow.source is None)
            }
            # A state's equation includes its losses. They are the terms that remain with nothing to infect.
            equations = [name for name in caused if name in new and name not in self.model.flows]
            remains = {name: self.response(name, self.depleted(people), extra) for name in equations}
            caused = self.moving(caused | {name: caused[name] - remains[name] for name in remains}, people)
            onward = {
                name: rates[name] * factors[name] * extra[flow.source]
                for name, flow in self.flows.items()
                if flow.source in extra and flow._per_person and name not in transmissions
            }
            born = self.balance({name: caused[name] for name in caused if name in new}, names)[0]
            shed, _ = self.balance({x: caused[x] for x in caused if x not in new} | remains, names)
            gains, losses = self.balance(onward, names)
            return born, losses - gains - shed

        return jax.jacfwd(changes)(jnp.zeros_like(self.flatten(people, names)))


class SteadySolver:
    """Finds the equilibrium of the compartments and states in `names`, with the others held empty.

    Args:
        start: A state that fixes the totals that the flows conserve.
    """

    def __init__(self, field: Field, names: Sequence[str], start: People) -> None:
        self.field, self.names = field, names
        self.nobody, self.start = jax.tree.map(jnp.zeros_like, start), field.flatten(start, names)
        size, self.eps = lax.stop_gradient(jnp.abs(self.start).sum()), float(jnp.finfo(self.start.dtype).eps)
        self.is_state = np.repeat([name in field.model.states for name in names], field.strata)
        self.size = jnp.where(size > 0, size, 1) if self.is_state.any() else size
        self.flows = [name for name, x in field.flows.items() if {x.source, x.target} <= {None, *names}]
        # Two generic states. A direction that no flow changes in either of them is conserved.
        indices = jnp.arange(1, len(self.start) + 1, dtype=self.start.dtype)
        patterns = (1.5 + jnp.cos(k * indices) for k in (1, 2.3))
        states = [pattern * self.size / pattern.sum() for pattern in patterns]
        jacobians = [jax.jacfwd(self.change)(state) for state in states]
        changes = lax.stop_gradient(jnp.column_stack([*jacobians, self.change(states[0]) / self.size]))
        self.conserved, rate_scale = complement_projector(changes, 256 * self.eps)
        self.rate_scale = jnp.where(rate_scale > 0, rate_scale, 1)

    def people(self, vector: Array) -> People:
        return self.nobody | self.field.unflatten(vector, self.names)

    def _balance(self, vector: Array) -> tuple[Array, Array]:
        people = self.people(vector)
        rates = self.field.rates(people)
        return self.field.balance(self.field.moving({x: rates[x] for x in self.flows}, people), self.names)

    def change(self, vector: Array) -> Array:
        gains, losses = self._balance(vector)
        return gains - losses

    def _residual(self, vector: Array) -> Array:
        """The residual: zero at an equilibrium whose conserved totals are those of the start."""
        return self.change(vector) - self.rate_scale * self.conserved @ (vector - self.start)

    def _relax(self, vector: Array, length: Array) -> Array:
        """An implicit Euler step with frozen per-person rates. At any length, the state stays nonnegative."""
        field, people = self.field, self.people(vector)
        rates = field.rates(people)

        def frozen(vector: Array) -> Array:
            state = self.people(vector)
            moving = field.moving({name: rates[name] for name in self.flows}, state)
            for name in self.flows:
                if (source := field.flows[name].source) and not field.flows[name]._per_person:
                    moving[name] = moving[name] * state[source] * reciprocal(people[source])
            if equations := [name for name in self.flows if name not in field.model.flows]:
                # Likewise in the equations of states, only the force of infection is frozen.
                exposed = people | {name: state[name] for name in field.infected.depleted}
                points = (exposed, field.depleted(people), field.depleted(state))
                full, before, now = map(field.rates, points if field.infected.depleted else [state] * 3)
                moving |= {name: full[name] - before[name] + now[name] for name in equations}
            gains, losses = field.balance(moving, self.names)
            return gains - losses

        matrix = jnp.eye(len(vector), dtype=vector.dtype) / length - jax.jacfwd(frozen)(vector)
        # Stopping short damps an overshoot, and keeps every compartment occupied.
        return vector + 0.7 * linear_solve(matrix, frozen(vector))

    def _newton(self, vector: Array) -> Array:
        step = linear_solve(jax.jacfwd(self._residual)(vector), self._residual(vector))
        lowest = jnp.where(self.is_state, -np.inf, 1e-3 * vector)
        return jnp.where(jnp.isfinite(step).all(), jnp.maximum(vector - step, lowest), vector)

    def solve(self, guess: Array) -> tuple[Array, Array]:
        """The differentiable equilibrium reached from `guess`, and whether the iteration converged."""

        def root(_: object, vector: Array) -> Array:
            length = 0.1 * self.eps**-0.6 / self.rate_scale
            vector = lax.fori_loop(0, _RELAXATIONS, lambda _, each: self._relax(each, length), vector)
            return lax.fori_loop(0, _NEWTON_STEPS, lambda _, each: self._newton(each), vector)

        vector = lax.custom_root(self._residual, guess, root, tangent_solve)
        gains, losses = self._balance(vector)
        rounding = 256 * self.eps * self.rate_scale * self.size
        turnover = gains + losses
        if self.is_state.any():
            turnover = jnp.where(self.is_state, abs(jax.jacfwd(self.change)(vector)) @ abs(vector), turnover)
        balanced = abs(gains - losses) <= self.eps**0.5 * turnover + rounding
        kept = abs(self.conserved @ (vector - self.start)) <= self.eps**0.5 * self.size
        is_occupied = self.is_state.all() | (abs(vector).sum() > self.eps**0.5 * self.size)
        return vector, (balanced & kept).all() & is_occupied


def endemic_state(field: Field, start: People, absent: Collection[str] = ()) -> tuple[People, Array]:
    """The equilibrium of `start`'s people, sought from a high prevalence, and whether it is endemic.

    Args:
        absent: Compartments that stay empty.
    """
    healthy = field.uninfected(start)
    names = [name for name in field.model._variables if name not in absent]
    homes = {name: home for name, home in field.infected.origins.items() if name not in absent}
    system = SteadySolver(field, names, healthy if absent else start)
    guess = dict(healthy)
    for name, home in homes.items():
        part = 0.5 * healthy[home] / list(homes.values()).count(home)
        guess[name], guess[home] = part, guess[home] - part
    if depleted := field.infected.depleted:
        guess |= dict.fromkeys(field.infected.compartments, 0.1 * total(healthy[name] for name in depleted))
    vector, found = system.solve(field.flatten(guess, system.names))
    people = {name: system.people(vector)[name] for name in field.model._variables}
    infected = field.flatten(people, field.infected.compartments).sum()
    return people, found & (infected > 1e4 * system.eps * jnp.abs(vector).sum())
