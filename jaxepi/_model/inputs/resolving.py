"""Checks what a caller gave, and converts it to `Inputs`."""

import dataclasses
import datetime
import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._model.fingerprints import fingerprint
from jaxepi._model.flows import Infection
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import day_of, has_dates
from jaxepi._model.inputs.labels import (
    as_mapping,
    in_strata_order,
    is_time_series,
    per_stratum,
    require_every_stratum,
)
from jaxepi._model.inputs.schedules import InputUse, Schedule, from_series
from jaxepi._model.inputs.state import (
    ANY_NUMBER,
    PEOPLE,
    InitialRules,
    Inputs,
    domain_of,
    fits_into,
    people_in,
    placed_people,
)
from jaxepi._model.model import Model, require_model
from jaxepi._model.numbers import Array, as_floats, brief, broadcasts_to, default_float, is_traced
from jaxepi._model.parameter import require_within
from jaxepi._model.structure.coupling import warn_of_travellers
from jaxepi._model.structure.interventions import Factor
from jaxepi._model.views import total, with_sums

ENDEMIC = "endemic"
PLAIN = frozenset({float, int, np.float64})
# A smaller population may be counted in fractions or in millions.
_FEWEST_PEOPLE = 100
# A campaign that reaches less than this fraction of the people in a year does nothing.
_LEAST_REACH = 0.01
# No disease comes near this many infections a day by one case.
_MOST_INFECTIONS = 100


def resolve_inputs(
    model: Model,
    parameters: Mapping[str, object] | None,
    initial: Mapping[str, object] | str | None,
    population: object,
    start: datetime.date | None = None,
    horizon: float = 0.0,
    varied: tuple[str, ...] = (),
) -> Inputs:
    """Check what a caller gave, and fill in the defaults. Traced values are left to `are_valid`.

    Args:
        horizon: The last time of the run, to tell whether a series covers it.
        varied: Names that a sweep or fit will supply, and which therefore need no value here.
    """
    require_model(model)
    given = as_mapping(parameters, "parameters", "{'beta': 0.3}")
    for name in given:
        if name not in model.parameters:
            raise unknown_name("parameter", name, model.parameters, f"model {model.name!r}")
    resolved: dict[str, Any] = {}
    instants, double = model._instants, default_float() == np.float64
    # A parameter with a lag comes after the one that holds it.
    for name in sorted(model.parameters, key=lambda name: model.parameters[name].lag is not None):
        declared = model.parameters[name]
        value, (low, high) = given[name] if name in given else model._default(name), declared.domain
        # A fast path for the commonest case, since a lone run takes only microseconds.
        is_plain = type(value) in PLAIN and double and not model._shapes.get(name)
        if is_plain and low <= value <= high and abs(value) < 1e300:
            resolved[name] = np.array(value, np.float64)
            continue
        if value is None:
            if name not in varied:
                raise InputError(f"Parameter {name!r} has no default, so it needs a value.")
            value = np.full(model._shapes.get(name, ()), np.clip(1.0, low, high))
        if name in instants and (has_dates(value) or isinstance(value, str)):
            dates = np.array(value, object)
            days = [day_of(date, start, f"Parameter {name!r}") - instants[name] for date in dates.ravel()]
            if min(days) < 0 == low:
                raise InputError(f"Parameter {name!r} is {value}, but it must come after the start, {start}.")
            value = np.reshape(days, dates.shape)
        lag = resolved.get(declared.lag or "", 0.0)
        lag = 0.0 if declared.lag in varied or isinstance(lag, jax.core.Tracer) else float(lag)
        use = InputUse(f"Parameter {name!r}", start, -lag, horizon - lag)
        resolved[name] = value = _resolve_parameter(model, name, value, use)
        if name in model._constants:
            _require_constant(model, name, value)
    has_population = population is not None or "population" in varied
    if has_population and not model.compartments:
        raise InputError(f"Model {model.name!r} has only states, and so no population. Leave that out.")
    initial, rules = _rules_apart(model, _with_carried(model, as_initial(initial), has_population))
    placed = _resolve_initial(model, initial)
    everyone = None if population is None else _resolve_people(model, population, "The population")
    inputs = Inputs(resolved, placed, everyone, rules)
    if rules is not None:
        inputs = dataclasses.replace(inputs, rules=_checked_rules(model, inputs, rules, bool(varied)))
    _warn_of_units(model, inputs, given, varied)
    if model.strata:
        _check_no_stratum_forgotten(model, initial, population, varied)
    if not any(name.startswith(("initial.", "population")) for name in varied):
        check_headcount(model, inputs)
    return inputs


def _require_constant(model: Model, name: str, value: Array | Schedule) -> None:
    if any(name == queue.uptake for queue in model._queues.values()):
        if isinstance(value, Schedule):
            raise InputError(f"Parameter {name!r} cannot change in time. Add a second campaign instead.")
    elif isinstance(value, Schedule) or value.shape != model._shapes.get(name, ()):
        raise InputError(f"Parameter {name!r} is a time, so it must be a single number.")
    elif type(value) is np.ndarray and value.ndim and (np.diff(value) <= 0).any():
        raise InputError(f"The times in {name!r} must rise, but they are {brief(value)}.")


def as_initial(initial: object) -> Mapping[str, Any]:
    """`"endemic"` is short for `{"endemic": True}`, beside which a second species can be given its size."""
    if isinstance(initial, str) and initial == ENDEMIC:
        return {ENDEMIC: True}
    return as_mapping(initial, "initial", "{'I': 10}")


def _with_carried(model: Model, given: Mapping[str, object], has_population: bool) -> Mapping[str, object]:
    """The model's own initial state, overridden by a call's. A population sets the first compartment."""
    if not model.initial:
        return given
    taken = {initial_compartment(model, name) for name in given} | set(model.compartments[:has_population])
    kept = {name: x for name, x in model.initial.items() if initial_compartment(model, name) not in taken}
    return {**kept, **given}


def is_rule(model: Model, name: str, value: object) -> bool:
    return callable(value) or (name == ENDEMIC and name not in (*model._variables, *model._groups))


def _rules_apart(
    model: Model, initial: Mapping[str, object]
) -> tuple[dict[str, object], InitialRules | None]:
    numbers = {name: value for name, value in initial.items() if not is_rule(model, name, value)}
    functions = [(initial_compartment(model, name), x) for name, x in initial.items() if callable(x)]
    endemic = ENDEMIC not in numbers and initial.get(ENDEMIC, False)
    if not isinstance(endemic, bool):
        raise InputError(f"In the initial state, {ENDEMIC!r} is True or False, not {brief(endemic)}.")
    return numbers, InitialRules(tuple(functions), endemic) if functions or endemic else None


def _checked_rules(model: Model, inputs: Inputs, rules: InitialRules, will_vary: bool) -> InitialRules:
    if rules.endemic and (model._triggers or model._queues or model.events):
        raise InputError(
            "An endemic start is not defined with triggers, events or doses in order. Give the state that "
            "equilibria finds for the model without them."
        )
    if rules.endemic and not infected_part(model).compartments:
        raise InputError(
            f"Model {model.name!r} has no infection that could be endemic. Declare an Infection."
        )
    computes, trace = [], jax.make_jaxpr(functools.partial(placed_people, model), return_shape=True)
    for pair in rules.functions:
        what = f"The initial {pair[0]}"
        try:
            alone = Inputs(inputs.parameters, {}, inputs.population, InitialRules((pair,), False))
            program, shapes = trace(alone)
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(
                f"{what} must be a pure JAX function of the parameters, as in lambda p: 2 * p.seed"
                f"{', which returns one array over all strata' * bool(model.strata)}. "
                f"{str(cause).splitlines()[0]}"
            ) from error
        if (shape := shapes[pair[0]].shape) != model._shape and (shape or not _is_broadcast(model, pair[0])):
            raise InputError(f"{what} must have the shape of the strata, {model._shape}, but it has {shape}.")
        if not will_vary:
            require_within(placed_people(model, alone)[pair[0]], domain_of(model, pair[0]), what)
        computes.append(fingerprint(program))
    return dataclasses.replace(rules, computes=tuple(computes))


def _resolve_parameter(model: Model, name: str, given: object, use: InputUse) -> Array | Schedule:
    what, shaped = use.what, name if name in model._shapes else None
    value: Array | Schedule
    if isinstance(given, Schedule):
        use.warn_if_short(given._last_day)
        in_days = in_strata_order(model, given, what, shaped)._in_days(use.start, what)
        value = in_days._of(as_floats(in_days.times, what), as_floats(in_days.values, what))
    elif name in model._trees:
        value = model._trees[name].vector(given)
    elif is_time_series(model, given, what):
        value = from_series(given, use, name in model._daily_totals)
    elif shaped:
        value = in_strata_order(model, given, what, shaped)
    else:
        value = per_stratum(model, given, what, others=model.parameters[name].default)
    values = value.values if isinstance(value, Schedule) else value
    check_shape(model, name, values.shape[1:] if isinstance(value, Schedule) else values.shape)
    require_within(values, model.parameters[name].domain, what)
    return value


def check_shape(model: Model, name: str, shape: tuple[int, ...]) -> None:
    if name in model._shapes:
        if shape != model._shapes[name]:
            raise InputError(f"Parameter {name!r} must have shape {model._shapes[name]}, but it has {shape}.")
    elif not broadcasts_to(shape, model._shape):
        if model.strata:
            raise InputError(
                f"Parameter {name!r} must be one number, or one for each stratum with shape {model._shape} "
                f"({', '.join(model.strata)}), but it has shape {shape}."
            )
        raise InputError(
            f"Parameter {name!r} must be one number, but it has shape {shape}. For a value that changes in "
            "time use Daily or Piecewise; for many runs use sweep."
        )


def initial_compartment(model: Model, name: str) -> str:
    """The compartment that an initial value fills: the first stage, where `name` was split."""
    if name in model._variables or is_rule(model, name, None):
        return name
    if name not in (names := with_sums(model._variables, model._groups)):
        raise unknown_name("compartment", name, names, f"the initial state of {model.name!r}")
    return model._members(name)[0]


def _resolve_initial(model: Model, initial: Mapping[str, object]) -> dict[str, Array]:
    resolved: dict[str, Array] = {}
    for name, value in initial.items():
        compartment = initial_compartment(model, name)
        if compartment in resolved:
            raise InputError(f"The initial state gives {compartment} twice, once as {name}. Keep one.")
        if isinstance(value, Mapping) and any(map(callable, value.values())):
            raise InputError(
                f"Give the initial {name} as one function, which returns an array over all strata."
            )
        what = f"The initial {name}"
        if compartment in model.states:
            each = per_stratum(model, value, what, others=0.0, is_count=not _is_broadcast(model, name))
            if each.shape not in ((), model._shape):
                raise InputError(f"{what} must have shape {model._shape}, but it has {each.shape}.")
            require_within(each, ANY_NUMBER, what)
            resolved[compartment] = each
        else:
            resolved[compartment] = _resolve_people(model, value, what)
    return resolved


def _is_broadcast(model: Model, name: str) -> bool:
    """Whether one initial value serves all strata. Beside people it is ambiguous, as a count of them is."""
    return name in model.states and not model.compartments


def _resolve_people(model: Model, value: Any, what: str) -> Array:
    if type(value) in PLAIN and not model.strata and 0 <= value <= 1e30:
        return np.array(value, default_float())
    people = per_stratum(model, value, what, others=0.0, is_count=True)
    require_within(people, PEOPLE, what)
    return people


def _check_no_stratum_forgotten(
    model: Model, initial: Mapping[str, object], population: object, varied: tuple[str, ...]
) -> None:
    """Check that inputs which set the strata's sizes name them all. Initial cases may name only some."""
    if "population" in varied or not model.compartments:
        return
    if population is not None:
        sizes, problem, supplied = [population], "The population", "population"
    elif model.compartments[0] in (initial_compartment(model, name) for name in initial):
        sizes = list(people_in(model, initial).values())
        problem, supplied = "With no population, the initial state", "initial."
    else:
        return
    for name in (name for name in varied if name.startswith(supplied)):
        labels = name.partition("[")[2].removesuffix("]")
        sizes.append({labels: 0} if labels else 0)
    require_every_stratum(model, sizes, problem, "Give its size, or 0 if it is meant to be empty.")


def check_headcount(model: Model, inputs: Inputs) -> None:
    """Refuse an initial state that is missing, or that does not fit into the population."""
    people = people_in(model, inputs.initial)
    if inputs.population is None:
        if model.compartments and not (people or model.initial or (inputs.rules and inputs.rules.functions)):
            raise InputError("There is nobody in the model. Give initial=, population= or both.")
        return
    if not people:
        return
    placed, population, first = total(people.values()), inputs.population, model.compartments[0]
    if isinstance(placed, jax.core.Tracer) or isinstance(population, jax.core.Tracer):
        return
    are_scalars = not placed.ndim and not population.ndim
    if are_scalars and first not in inputs.initial and float(placed) <= float(population):
        return
    placed, population = np.broadcast_arrays(placed, population)
    wrong = ~fits_into(placed, population, exactly=first in inputs.initial) & ~np.isnan(placed + population)
    if wrong.any():
        placed, population = placed[wrong][0], population[wrong][0]
        if placed > population:
            raise InputError(
                f"The initial state holds {placed:,.10g} people, more than the population of "
                f"{population:,.10g}. Lower the initial values or raise the population."
            )
        raise InputError(
            f"The initial state holds {placed:,.10g} people, but the population is {population:,.10g}. "
            f"Leave out the initial {first} to fill it with the remainder, or leave out population."
        )


def _warn_of_units(model: Model, inputs: Inputs, given: Collection[str], varied: Collection[str]) -> None:
    """Warn of numbers that are taken as written, but are most likely in another unit."""
    if sentence := enormous_rate(model, inputs, (*given, *varied)):
        warn(sentence)
    # `stratify` has already checked the default of a migration.
    for name in {f"{axis}_migration" for axis in model.strata}.intersection(given):
        warn_of_travellers(name, inputs.parameters[name])
    for name, flow in model._daily_totals.items():
        if name in varied or not flow.source or is_traced(inputs):
            continue
        value, people = inputs.parameters[name], inputs.headcount(model)
        rows = value.values if isinstance(value, Schedule) else value[None]
        doses = np.reshape(rows, (len(rows), -1)).sum(1).max()
        if people >= _FEWEST_PEOPLE and 0 < doses < min(1, _LEAST_REACH * people / 365):
            warn(
                f"{name} counts people, so {doses:.3g} is one dose in {1 / doses:,.3g} days among "
                f"{people:,.0f}. For that share of them each day, give {doses * people:,.6g}."
            )


def enormous_rate(model: Model, inputs: Inputs, exempt: Collection[str]) -> str | None:
    """A warning about the first rate of mass action, not `exempt`, that suits a far smaller population."""
    for flow in model.flows.values():
        if not isinstance(flow, Infection) or not flow.mass_action or is_traced(inputs):
            continue
        if not isinstance(flow.scale, Factor | None):
            continue  # a declared scale may divide by the people
        people = inputs.headcount(model)
        rates = (rate for source, rate in flow.by.items() if source not in model.states)
        for name in (rate for rate in rates if isinstance(rate, str) and rate not in exempt):
            value = np.min(getattr(inputs.parameters[name], "values", inputs.parameters[name]))
            if value * people > _MOST_INFECTIONS and flow.source == model.compartments[0]:
                return (
                    f"Model {model.name!r} uses mass action, so with {name} = {value:.3g} and {people:,.0f} "
                    f"people one case infects {value * people:,.0f} a day, and R0 is enormous. Give {name} "
                    f"as a daily rate divided by the population, such as {0.5 / people:.2g}."
                )
    return None
