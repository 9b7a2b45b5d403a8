"""Equilibria, their stability, and the damped oscillations around them."""

import math
from collections import OrderedDict
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxepi._engines.field import Field, People, Settling, endemic_state
from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, is_traced
from jaxepi._model.views import with_sums
from jaxepi._running.fitted import Given
from jaxepi._thresholds.reproduction import reproduction
from jaxepi._thresholds.snapshot import Asked, ByName, before_infection, compiled, nan_unless, snapshot_of
from jaxepi._thresholds.spectrum import eigenvalue, eigenvalues
from jaxepi._words import number


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Equilibrium:
    """A state in which the flows balance. If none was `found`, its numbers are NaN.

    Attributes:
        state: The people in each compartment and in each sum of stages, and each state.
        stable: Whether no small disturbance grows.
        period: The days between the peaks of the least damped oscillation about it; infinite if none.
        damping_time: The days in which that oscillation shrinks by the factor e; negative if it grows.
        r: The reproduction number there: with vaccination and births, the one that decides on invasion.
        eigenvalues: Rates of growth per day, the largest first. Each conserved total gives a 0. They alone
            carry no derivative.
    """

    found: Array
    state: dict[str, Array]
    stable: Array
    period: Array
    damping_time: Array
    r: Array
    eigenvalues: Array

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.found):
            return "<Equilibrium, traced or batched>"
        if not self.found:
            return "none was found."
        sizes = {name: float(np.sum(each)) for name, each in self.state.items()}
        rounding = 1e-14 * sum(sizes.values())
        people = ", ".join(f"{name} {number(x * (abs(x) > rounding), 6)}" for name, x in sizes.items())
        words = f"{'stable' if self.stable else 'unstable'}, with {people}."
        # Near an unstable state, an oscillation that shrinks is never seen.
        if np.isfinite(self.period) and (self.stable or self.damping_time < 0):
            trend = "shrink" if self.damping_time > 0 else "grow"
            words += (
                f" Oscillations have a period of {number(float(self.period))} days, and {trend} by the "
                f"factor e in {number(abs(float(self.damping_time)))} days."
            )
        return words


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Equilibria:
    """The equilibrium without infection, and the one with it."""

    disease_free: Equilibrium
    endemic: Equilibrium

    def __repr__(self) -> str:
        return f"Disease-free equilibrium: {self.disease_free!r}\nEndemic equilibrium: {self.endemic!r}"


def equilibria(
    model: Asked,
    parameters: ByName = None,
    *,
    initial: ByName = None,
    population: object = None,
    start: DateLike | None = None,
    time: ArrayLike | DateLike = 0.0,
) -> Equilibria:
    """The `disease_free` and `endemic` equilibria, stable or not. The arguments are those of `r0`.

    Each has `found`, `state`, `stable`, `period`, `damping_time`, `r` and `eigenvalues`. The endemic one is
    sought from a high prevalence, so of several it is usually the highest. The result is a pytree.

    Examples:
        >>> import jaxepi as je
        >>> endemic = je.equilibria(je.models.sis, population=1000).endemic
        >>> round(float(endemic.state["I"]), 1), bool(endemic.stable)
        (376.0, True)
    """
    snapshot = snapshot_of(Given(model, parameters, initial, population, start), time)
    if snapshot.model._triggers or snapshot.model._queues or snapshot.model.events:
        raise InputError(
            "With triggers, events or doses in order, where a model settles depends on its course. "
            "Simulate it, or ask this of the model without them."
        )
    return _equilibria(*snapshot)


@compiled
def _equilibria(model: Model, inputs: Inputs, time: Array) -> Equilibria:
    field, valid = Field(model, inputs, time), are_valid(model, inputs)
    infected, healthy = field.infected.compartments, before_infection(field, inputs)
    whole = Settling(field, model._variables, initial_state(model, inputs))
    free_found: Array = jnp.array(True)
    free = healthy
    if others := [name for name in model._variables if name not in infected]:
        rest = Settling(field, others, healthy)
        vector, free_found = rest.settle(rest.start)
        free = rest.people(vector)
    # Imported cases leave no state free of infection.
    free_found &= ~field.flatten(whole.people(whole.change(field.flatten(free, whole.names))), infected).any()
    endemic, found = endemic_state(field, initial_state(model, inputs))
    return Equilibria(
        _linearized(whole, free, valid & free_found), _linearized(whole, endemic, valid & found)
    )


def _linearized(whole: Settling, people: People, found: Array) -> Equilibrium:
    field, clock = whole.field, whole.field.model._clock
    jacobian = jax.jacfwd(whole.change)(field.flatten(people, whole.names))
    eps = whole.eps
    negligible = 4 * eps**0.75 * whole.pace

    def per_day(values: Array) -> Array:
        return values if clock is None else jnp.log(1 + clock.step * values) / clock.step

    def is_oscillation(values: Array) -> Array:
        # Rounding splits a repeated real eigenvalue into a pair with a small imaginary part.
        return values.imag > 1e-2 * jnp.abs(values.real) + eps**0.75

    def most_lasting(matrix: Array) -> Array:
        values = eigenvalues(matrix)
        return values[jnp.argmax(jnp.where(is_oscillation(per_day(values)), per_day(values).real, -jnp.inf))]

    rates = per_day(eigenvalues(jacobian))
    oscillates = is_oscillation(rates).any()
    wave = jnp.where(oscillates, per_day(eigenvalue(most_lasting, jacobian)), -1 + 1j)
    y = field.state(people)
    state, period, damping_time, r = nan_unless(
        found,
        (
            # A plain dictionary would come back from JAX in alphabetical order.
            OrderedDict({name: y[name] for name in with_sums(whole.names, field.model._groups)}),
            jnp.where(oscillates, 2 * math.pi / wave.imag, jnp.inf),
            jnp.where(oscillates, -1 / wave.real, jnp.inf),
            reproduction(field, people, field.infected.transmissions),
        ),
    )
    ordered = jnp.where(found, rates[jnp.argsort(-rates.real)], jnp.nan)
    return Equilibrium(
        found, state, found & (rates.real <= negligible).all(), period, damping_time, r, ordered
    )
