"""Checks what a caller gave, and converts it to `Inputs`."""

import datetime
import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxepi._errors import InputError, warn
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
    require_single_strata,
)
from jaxepi._model.inputs.schedules import InputUse, Schedule, from_series
from jaxepi._model.inputs.state import (
    PEOPLE,
    InitialRules,
    Inputs,
    domain_of,
    fits_into,
    people_in,
    placed_people,
)
from jaxepi._model.model import Model, require_model
from jaxepi._model.numbers import (
    Array,
    as_floats,
    brief,
    broadcasts_to,
    default_float,
    is_traced,
    require_known,
    require_shape,
)
from jaxepi._model.parameter import require_within
from jaxepi._model.structure.coupling import warn_of_travellers
from jaxepi._model.structure.interventions import Factor
from jaxepi._model.views import total, with_sums

ENDEMIC = "endemic"
_PLAIN = frozenset({float, int, np.float64})
# A smaller population may be counted in fractions or in millions.
_FEWEST_PEOPLE = 100
# A campaign that reaches less than this fraction of the people in a year does nothing.
_LEAST_COVERAGE = 0.01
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
    resolved = resolve_parameters(model, given, start, horizon, varied)
    has_population = population is not None or "population" in varied
    if has_population and not model.compartments:
        raise InputError(f"Model {model.name!r} has only states, and so no population. Leave that out.")
    initial = as_initial(initial)
    if model.initial:
        # A call overrides the model's own initial state, and a population sets the first compartment.
        taken = {initial_compartment(model, x) for x in (*initial, *model.compartments[:has_population])}
        kept = {name: x for name, x in model.initial.items() if initial_compartment(model, name) not in taken}
        initial = {**kept, **initial}
    everyone = None if population is None else _resolve_amount(model, population, "The population", PEOPLE)
    inputs = _with_initial(model, resolved, everyone, initial, bool(varied))
    if sentence := enormous_rate(model, inputs, (*given, *varied)):
        warn(sentence)
    for name, flow in model._daily_totals.items():
        if flow.source and name not in varied and not is_traced(inputs):
            _warn_of_few_doses(name, resolved[name], inputs.headcount(model))
    if model.strata:
        _check_no_stratum_forgotten(model, initial, population, varied)
    if not (varied and any(name.startswith(("initial.", "population")) for name in varied)):
        check_headcount(model, inputs)
    return inputs


def resolve_parameters(
    model: Model,
    given: Mapping[str, Any],
    start: datetime.date | None,
    horizon: float = 0.0,
    varied: Collection[str] = (),
) -> dict[str, Any]:
    """Every parameter as an array or a schedule in days. The arguments are those of `resolve_inputs`."""
    require_known("parameter", given, model.parameters, f"model {model.name!r}")
    resolved: dict[str, Any] = {}
    declarations, shapes, dtype = model.parameters, model._shapes, default_float()
    for name, value in {**model._defaults, **given}.items():
        declared = declarations[name]
        low, high = declared.domain
        # A short cut for the commonest case, since a single run takes only microseconds.
        if type(value) in _PLAIN and low <= value <= high and -1e30 < value < 1e30 and not shapes.get(name):
            resolved[name] = np.array(value, dtype)
            continue
        if value is None:
            if name not in varied:
                raise InputError(f"Parameter {name!r} has no default, so it needs a value.")
            value = np.full(shapes.get(name, ()), np.clip(1.0, low, high))
        lag = resolved.get(declared.lag or "", 0.0)
        lag = 0.0 if declared.lag in varied or is_traced(lag) else float(lag)
        use = InputUse(f"Parameter {name!r}", start, -lag, horizon - lag)
        resolved[name] = _resolve_parameter(model, name, value, use)
        # `stratify` has already checked the default of a migration.
        if name in given and name in (f"{axis}_migration" for axis in model.strata):
            warn_of_travellers(name, resolved[name])
    return resolved


def as_initial(initial: object) -> Mapping[str, Any]:
    """`"endemic"` is short for `{"endemic": True}`, beside which a second species can be given its size."""
    if isinstance(initial, str) and initial == ENDEMIC:
        return {ENDEMIC: True}
    return as_mapping(initial, "initial", "{'I': 10}")


def is_rule(model: Model, name: str, value: object) -> bool:
    return callable(value) or (name == ENDEMIC and name not in (*model._variables, *model._groups))


def _resolve_parameter(model: Model, name: str, given: object, use: InputUse) -> Array | Schedule:
    what, domain = use.what, model.parameters[name].domain
    shaped = name if name in model._shapes else None
    value: Array | Schedule
    if name in model._instants and (has_dates(given) or isinstance(given, str)):
        value = np.vectorize(day_of, [default_float()])(np.array(given, object), use.start, what)
        value -= model._instants[name]
        if value.min() < 0 == domain[0]:
            raise InputError(f"{what} is {given}, but it must come after the start, {use.start}.")
    elif isinstance(given, Schedule):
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
        if name in model._totals:
            require_single_strata(model, name, given)
        value = per_stratum(model, given, what, others=model.parameters[name].default)
    values = value.values if isinstance(value, Schedule) else value
    check_shape(model, name, values.shape[1:] if isinstance(value, Schedule) else values.shape)
    require_within(values, domain, what)
    if any(name == queue.uptake for queue in model._queues.values()):
        if isinstance(value, Schedule):
            raise InputError(f"{what} cannot change in time. Add a second campaign instead.")
    elif name in model._constants:
        if isinstance(value, Schedule) or value.shape != model._shapes.get(name, ()):
            raise InputError(f"{what} is a time, so it must be a single number.")
        if type(value) is np.ndarray and value.ndim and (np.diff(value) <= 0).any():
            raise InputError(f"The times in {name!r} must increase, but they are {brief(value)}.")
    return value


def check_shape(model: Model, name: str, shape: tuple[int, ...]) -> None:
    if name in model._shapes:
        require_shape(shape, model._shapes[name], f"Parameter {name!r}")
    elif not model.strata:
        remedy = "For a value that changes in time use Daily or Piecewise; for many runs use sweep."
        require_shape(shape, (), f"Parameter {name!r}", remedy)
    elif not broadcasts_to(shape, model._shape):
        raise InputError(
            f"Parameter {name!r} must be one number, or one for each stratum with shape {model._shape} "
            f"({', '.join(model.strata)}), but it has shape {shape}."
        )


def initial_compartment(model: Model, name: str) -> str:
    """The compartment that an initial value fills: the first stage, where `name` was split."""
    if name in model._variables or is_rule(model, name, None):
        return name
    valid = with_sums(model._variables, model._groups)
    require_known("compartment", [name], valid, f"the initial state of {model.name!r}")
    return model._members(name)[0]


def _with_initial(
    model: Model, parameters: dict[str, Any], everyone: Array | None, initial: Mapping[str, Any], varies: bool
) -> Inputs:
    placed, functions, hashes, endemic = dict[str, Array](), [], [], False
    for name, value in initial.items():
        variable, what = initial_compartment(model, name), f"The initial {name}"
        if name == ENDEMIC and is_rule(model, name, None):
            endemic = _checked_endemic(model, value)
        elif callable(value):
            functions.append((variable, value))
            alone = Inputs(parameters, {}, everyone, InitialRules(((variable, value),), False))
            hashes.append(_checked_function(model, alone, what))
            if not varies:
                require_within(placed_people(model, alone)[variable], domain_of(model, variable), what)
        elif variable in placed:
            raise InputError(f"The initial state gives {variable} twice, once as {name}. Keep one.")
        else:
            placed[variable] = _resolve_amount(model, value, what, domain_of(model, variable))
    rules = InitialRules(tuple(functions), endemic, tuple(hashes)) if functions or endemic else None
    return Inputs(parameters, placed, everyone, rules)


def _checked_endemic(model: Model, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"In the initial state, {ENDEMIC!r} is True or False, not {brief(value)}.")
    if value and (model._triggers or model._queues or model.events):
        raise InputError(
            "An endemic start is not defined with triggers, events or doses in order. Give the state that "
            "equilibria finds for the model without them."
        )
    if value and not infected_part(model).compartments:
        raise InputError(f"Model {model.name!r} has no infection to be endemic. Declare an Infection.")
    return value


def _checked_function(model: Model, alone: Inputs, what: str) -> str:
    """The fingerprint of the one initial function in `alone`."""
    try:
        program = jax.make_jaxpr(functools.partial(placed_people, model))(alone)
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(
            f"{what} must be a pure JAX function of the parameters, as in lambda p: 2 * p.seed"
            f"{', which returns one array over all strata' * bool(model.strata)}. "
            f"{str(cause).splitlines()[0]}"
        ) from error
    if (shape := program.out_avals[0].shape) or model.compartments:
        require_shape(shape, model._shape, what)
    return fingerprint(program)


def _resolve_amount(model: Model, value: Any, what: str, domain: tuple[float, float]) -> Array:
    """An initial value or a population. With compartments, one number for all strata is ambiguous."""
    if type(value) in _PLAIN and not model.strata and 0 <= value < 1e30:
        return np.array(value, default_float())
    if isinstance(value, Mapping) and any(map(callable, value.values())):
        raise InputError(f"{what} must be numbers, or one function that returns an array over all strata.")
    amount = per_stratum(model, value, what, others=0.0, is_count=bool(model.compartments))
    if amount.shape:
        require_shape(amount.shape, model._shape, what)
    require_within(amount, domain, what)
    return amount


def _check_no_stratum_forgotten(
    model: Model, initial: Mapping[str, object], population: object, varied: tuple[str, ...]
) -> None:
    """Check that inputs which set the strata's sizes name them all. Initial cases may name only some."""
    if "population" in varied or not model.compartments:
        return
    numbers = {name: value for name, value in initial.items() if not is_rule(model, name, value)}
    if population is not None:
        sizes, problem, supplied = [population], "The population", "population"
    elif model.compartments[0] in (initial_compartment(model, name) for name in numbers):
        sizes = list(people_in(model, numbers).values())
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
    if is_traced(placed) or is_traced(population):
        return
    if not (placed.ndim or population.ndim or first in people) and float(placed) <= float(population):
        return
    placed, population = np.broadcast_arrays(placed, population)
    wrong = ~fits_into(placed, population, exactly=first in people) & ~np.isnan(placed + population)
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


def _warn_of_few_doses(name: str, value: Array | Schedule, people: float) -> None:
    """Warn of doses a day that seem to be a share of the people."""
    rows = value.values if isinstance(value, Schedule) else value[None]
    doses = np.reshape(rows, (len(rows), -1)).sum(1).max()
    if people >= _FEWEST_PEOPLE and 0 < doses < min(1, _LEAST_COVERAGE * people / 365):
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
