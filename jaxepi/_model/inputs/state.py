"""The numbers that one run takes, as a pytree, and the initial state and schedules that they give."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.parameter import within
from jaxepi._model.structure.changes import in_scenario_now
from jaxepi._model.views import Values, switch_key, total, trigger_key

T = TypeVar("T")
PEOPLE, ANY_NUMBER = (0.0, math.inf), (-math.inf, math.inf)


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

    def headcount(self, model: Model) -> float:
        """The population over all strata, or else the people who were placed. It cannot be traced."""
        placed = people_in(model, self.initial).values()
        return float(np.sum(sum(placed) if self.population is None else self.population))


def people_in(model: Model, values: Mapping[str, T]) -> dict[str, T]:
    """`values` without the states."""
    return {name: each for name, each in values.items() if name not in model.states}


def domain_of(model: Model, variable: str) -> tuple[float, float]:
    return ANY_NUMBER if variable in model.states else PEOPLE


def fits_into(placed: Array, population: Array, exactly: bool) -> Array:
    rounding = 16 * np.finfo(placed.dtype).eps * population
    return (abs(placed - population) if exactly else placed - population) <= rounding


def placed_people(model: Model, inputs: Inputs) -> dict[str, Array]:
    """The initial values that were given, as numbers or as functions. A number overrides a function."""
    if inputs.rules is None or not inputs.rules.functions:
        return inputs.initial
    zero = jnp.zeros((), jnp.result_type(float, *jax.tree.leaves(inputs)))
    p = Values(in_scenario_now(model, parameters_at(model, inputs, zero)), model._trees)
    return {
        name: jnp.asarray(function(p), zero.dtype) for name, function in inputs.rules.functions
    } | inputs.initial


def initial_state(model: Model, inputs: Inputs) -> dict[str, Array]:
    """Every compartment and state at time 0, in declared order and at the full shape of the strata.

    For an endemic start, this is the state before it is brought to equilibrium.
    """
    given = dict(placed_people(model, inputs))
    if inputs.population is not None and (first := model.compartments[0]) not in given:
        placed = people_in(model, given)
        remainder = inputs.population - total(placed.values()) if placed else inputs.population
        given[first] = jnp.where(remainder < 0, 0, remainder)
    nobody = jnp.zeros(model._shape, jnp.result_type(float, *(given.values() or jax.tree.leaves(inputs))))
    return {name: nobody + given[name] if name in given else nobody for name in model._variables}


def are_valid(model: Model, inputs: Inputs) -> Array:
    """The checks of `resolve_inputs` as one traced boolean."""
    given = placed_people(model, inputs)
    checks = [within(each, domain_of(model, name)) for name, each in sorted(given.items())]
    if inputs.population is not None:
        checks.append(within(inputs.population, PEOPLE))
        if placed := people_in(model, given):
            is_complete = model.compartments[0] in placed
            checks.append(fits_into(total(placed.values()), inputs.population, is_complete).all())
    for name, value in inputs.parameters.items():
        if isinstance(value, Schedule):
            checks += [value._ordered(value.times), within(value.times, ANY_NUMBER)]
            value = value.values
        checks.append(within(value, model.parameters[name].domain))
    return jnp.stack(checks or [True]).all()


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
        found[switch_key(name)] = Piecewise._of(at[None], np.arange(2, dtype=at.dtype))
    return found


def parameters_at(model: Model, inputs: Inputs, t: Array) -> dict[str, Any]:
    """Every parameter's value just after `t`, with triggers in their initial state and no queue empty."""
    found = {
        name: each._at(t) for name, each in schedules(model, inputs).items() if name not in model._pulse_times
    }
    triggers = {trigger_key(name): float(measure.starts_on) for name, measure in model._triggers.items()}
    found |= {queue.waiting: np.ones(model._shape, jnp.result_type(t)) for queue in model._queues.values()}
    return inputs.parameters | found | triggers
