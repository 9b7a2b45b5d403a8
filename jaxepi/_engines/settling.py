"""Finding an equilibrium: a state in which the flows balance."""

from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.elimination import complement_projector
from jaxepi._engines.field import Field, People, solution, solve_linear
from jaxepi._model.numbers import Array
from jaxepi._model.views import reciprocal, total

_RELAXATIONS, _NEWTON_STEPS = 60, 50


class Settling:
    """Finds the equilibrium of the compartments and states in `names`, with the others held empty.

    Args:
        start: A state that fixes the totals that the flows conserve.
    """

    def __init__(self, field: Field, names: Sequence[str], start: People) -> None:
        self.field, self.names = field, names
        self.nobody, self.start = jax.tree.map(jnp.zeros_like, start), field.flatten(start, names)
        self.size, self.eps = (
            lax.stop_gradient(jnp.abs(self.start).sum()),
            float(jnp.finfo(self.start.dtype).eps),
        )
        self.is_state = np.repeat([name in field.model.states for name in names], field.strata)
        self.size = jnp.where(self.size > 0, self.size, 1) if self.is_state.any() else self.size
        self.flows = [
            name
            for name, flow in field.flows.items()
            if all(end is None or end in names for end in (flow.source, flow.target))
        ]
        # Two generic states. A direction that no flow changes in either of them is conserved.
        patterns = (
            1.5 + jnp.cos(k * jnp.arange(1, len(self.start) + 1, dtype=self.start.dtype)) for k in (1, 2.3)
        )
        states = [pattern * self.size / pattern.sum() for pattern in patterns]
        jacobians = [jax.jacfwd(self.change)(state) for state in states]
        changes = lax.stop_gradient(jnp.column_stack([*jacobians, self.change(states[0]) / self.size]))
        self.conserved, pace = complement_projector(changes, 256 * self.eps)
        self.pace = jnp.where(pace > 0, pace, 1)

    def people(self, vector: Array) -> People:
        return self.nobody | self.field.unflatten(vector, self.names)

    def _balance(self, vector: Array) -> tuple[Array, Array]:
        people = self.people(vector)
        rates = self.field.rates(people)
        return self.field.balance(
            self.field.moving({name: rates[name] for name in self.flows}, people), self.names
        )

    def change(self, vector: Array) -> Array:
        gains, losses = self._balance(vector)
        return gains - losses

    def _residual(self, vector: Array) -> Array:
        """The residual: zero at an equilibrium whose conserved totals are those of the start."""
        return self.change(vector) - self.pace * self.conserved @ (vector - self.start)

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
                whole, before, now = map(field.rates, points if field.infected.depleted else [state] * 3)
                moving |= {name: whole[name] - before[name] + now[name] for name in equations}
            gains, losses = field.balance(moving, self.names)
            return gains - losses

        matrix = jnp.eye(len(vector), dtype=vector.dtype) / length - jax.jacfwd(frozen)(vector)
        # Stopping short damps an overshoot, and keeps every compartment occupied.
        return vector + 0.7 * solution(matrix, frozen(vector))

    def _newton(self, vector: Array) -> Array:
        step = solution(jax.jacfwd(self._residual)(vector), self._residual(vector))
        least = jnp.where(self.is_state, -np.inf, 1e-3 * vector)
        return jnp.where(jnp.isfinite(step).all(), jnp.maximum(vector - step, least), vector)

    def settle(self, guess: Array) -> tuple[Array, Array]:
        """The differentiable equilibrium reached from `guess`, and whether the iteration converged."""

        def root(_: object, vector: Array) -> Array:
            length = 0.1 * self.eps**-0.6 / self.pace
            vector = lax.fori_loop(0, _RELAXATIONS, lambda _, each: self._relax(each, length), vector)
            return lax.fori_loop(0, _NEWTON_STEPS, lambda _, each: self._newton(each), vector)

        vector = lax.custom_root(self._residual, guess, root, solve_linear)
        gains, losses = self._balance(vector)
        rounding = 256 * self.eps * self.pace * self.size
        turnover = gains + losses
        if self.is_state.any():
            turnover = jnp.where(self.is_state, abs(jax.jacfwd(self.change)(vector)) @ abs(vector), turnover)
        balanced = abs(gains - losses) <= self.eps**0.5 * turnover + rounding
        kept = abs(self.conserved @ (vector - self.start)) <= self.eps**0.5 * self.size
        return vector, (balanced & kept).all() & (
            self.is_state.all() | (abs(vector).sum() > self.eps**0.5 * self.size)
        )


def endemic_state(field: Field, start: People, absent: Collection[str] = ()) -> tuple[People, Array]:
    """The equilibrium of `start`'s people, sought from a high prevalence, and whether it is endemic.

    Args:
        absent: Compartments that stay empty.
    """
    healthy = field.uninfected(start)
    names = [name for name in field.model._variables if name not in absent]
    homes = {name: home for name, home in field.infected.homes.items() if name not in absent}
    whole = Settling(field, names, healthy if absent else start)
    sick = dict(healthy)
    for name, home in homes.items():
        part = 0.5 * healthy[home] / list(homes.values()).count(home)
        sick[name], sick[home] = part, sick[home] - part
    if depleted := field.infected.depleted:
        sick |= dict.fromkeys(field.infected.compartments, 0.1 * total(healthy[name] for name in depleted))
    vector, found = whole.settle(field.flatten(sick, whole.names))
    people = {name: whole.people(vector)[name] for name in field.model._variables}
    infected = field.flatten(people, field.infected.compartments).sum()
    return people, found & (infected > 1e4 * whole.eps * jnp.abs(vector).sum())
