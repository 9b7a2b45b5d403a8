"""The numbers that one run takes, as a pytree, and the initial state and schedules that they give."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.parameter import within
from jaxepi._model.views import Values, passed, total, triggered

PEOPLE = (0.0, math.inf)


@jax.tree_util.register_static
@dataclass(frozen=True)
class InitialRules:
    """The part of an initial state that depends on the parameters.

    Attributes:
        functions: Compartments, each with a function of `p`.
        endemic: Whether the population is brought to its endemic equilibrium before time 0.
        computes: The fingerprint of each function, since a variable that it reads may change.
    """

    functions: tuple[tuple[str, Callable[[Values], Array]], ...]
    endemic: bool
    computes: tuple[str, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inputs:
    """Every parameter (an array or a schedule in days), the initial values given, and the population."""

    parameters: dict[str, Any]
    initial: dict[str, Array]
    population: Array | None
    rules: InitialRules | None = None

    @property
    def people(self) -> tuple[dict[str, Array], Array | None, InitialRules | None]:
        """The initial values, the population and the rules: everything but the parameters."""
        return self.initial, self.population, self.rules

    @property
    def headcount(self) -> float:
        """The population over all strata, or else the initial values that were given. It cannot be traced."""
        return float(np.sum(sum(self.initial.values()) if self.population is None else self.population))


def fits_into(placed: Array, population: Array, exactly: bool) -> Array:
    rounding = 16 * np.finfo(placed.dtype).eps * population
    return (abs(placed - population) if exactly else placed - population) <= rounding


def placed_people(model: Model, inputs: Inputs) -> dict[str, Array]:
    """The initial values that were given, as numbers or as functions. A number overrides a function."""
    if inputs.rules is None or not inputs.rules.functions:
        return inputs.initial
    zero = jnp.zeros((), jnp.result_type(float, *jax.tree.leaves(inputs)))
    p = Values(parameters_at(model, inputs, zero), model._trees)
    return {
        name: jnp.asarray(function(p), zero.dtype) for name, function in inputs.rules.functions
    } | inputs.initial


def initial_state(model: Model, inputs: Inputs) -> dict[str, Array]:
    """Every compartment at time 0, in declared order and at the full shape of the strata.

    For an endemic start, this is the state before it is brought to equilibrium.
    """
    given = dict(placed_people(model, inputs))
    first = model.compartments[0]
    if inputs.population is not None and first not in given:
        remainder = inputs.population - total(given.values()) if given else inputs.population
        given[first] = jnp.where(remainder < 0, 0, remainder)
    nobody = jnp.zeros(model._shape, jnp.result_type(*given.values()))
    return {name: nobody + given[name] if name in given else nobody for name in model.compartments}


def are_valid(model: Model, inputs: Inputs) -> Array:
    """The checks of `resolve_inputs` as one traced boolean."""
    given = placed_people(model, inputs)
    checks = [within(people, PEOPLE) for people in jax.tree.leaves((given, inputs.population))]
    if inputs.population is not None and given:
        checks.append(
            fits_into(total(given.values()), inputs.population, model.compartments[0] in given).all()
        )
    for name, value in inputs.parameters.items():
        if isinstance(value, Schedule):
            checks += [value._ordered(value.times), within(value.times, (-math.inf, math.inf))]
            value = value.values
        checks.append(within(value, model.parameters[name].domain))
    return jnp.stack(checks).all()


def schedules(model: Model, inputs: Inputs) -> dict[str, Schedule]:
    """The time-varying parameters, with their times shifted by any lags."""
    found = {}
    for name, declared in model.parameters.items():
        value = inputs.parameters[name]
        if type(value) is not np.ndarray and isinstance(value, Schedule):
            lag = declared.lag
            found[name] = value._of(value.times + inputs.parameters[lag], value.values) if lag else value
    for name in model._pulse_times:
        at = inputs.parameters[name]
        # The value of each piece is the time at which it begins.
        at = at[None] if not at.ndim else np.sort(at) if type(at) is np.ndarray else jnp.sort(at)
        found[name] = Piecewise._of(at, at[np.maximum(np.arange(len(at) + 1) - 1, 0)])
    for name in model._switches:
        at = inputs.parameters[name]
        found[passed(name)] = Piecewise._of(at[None], np.arange(2, dtype=at.dtype))
    return found


def parameters_at(model: Model, inputs: Inputs, t: Array) -> dict[str, Any]:
    """Every parameter's value just after `t`, with triggers in their initial state and no queue empty."""
    found = {
        name: each._at(t) for name, each in schedules(model, inputs).items() if name not in model._pulse_times
    }
    triggers = {triggered(name): float(measure.opens_on) for name, measure in model._triggers.items()}
    found |= {queue.waiting: np.ones(model._shape, jnp.result_type(t)) for queue in model._queues.values()}
    return inputs.parameters | found | triggers
