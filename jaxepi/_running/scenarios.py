"""Scenarios: named sets of changes to parameters, each from a time of its own."""

import inspect
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.events import Condition
from jaxepi._model.inputs.calendar import day_of, describe_day, is_date
from jaxepi._model.inputs.labels import in_strata_order, is_partial, is_time_series, named_strata, per_stratum
from jaxepi._model.inputs.resolving import check_shape, resolve_parameters
from jaxepi._model.inputs.schedules import InputUse, Piecewise, Schedule, at_one_time, from_series
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_amount, as_count, brief
from jaxepi._model.parameter import Parameter, require_within
from jaxepi._model.structure.changes import GatedChange, with_changes
from jaxepi._running.designs import Axis, CrossedDesigns, Design, as_design
from jaxepi._running.setting import Setting

# The methods of a model that add a measure, and the argument that says when it begins.
MEASURES = {"scale": "start", "vaccinate": "start", "import_cases": "start", "move": "at"}
# The arguments in which scenarios that share a measure may differ.
_NUMBERS = {"by", "per_day", "share", "people", "efficacy", "start", "end", "at", "name"}
# A day that no run reaches, and a threshold that no sum does.
_NEVER, _HUGE = 1e9, 1e30

Scenarios = Mapping[str, Mapping[str, object]]
UNCHANGED = "unchanged"
_EXAMPLE = "{'masks': {'beta': {'multiply': 0.7}}}"


@dataclass(frozen=True, eq=False, repr=False)
class Dormant(Parameter):
    """The time or the threshold at which an added measure starts. Its default is never reached."""


class _Added(NamedTuple):
    """A measure as one scenario gives it.

    Attributes:
        start: The parameter for its start time or threshold; `never` is a value that is never reached.
        values: Its parameters, with dates as days.
        form: What must be equal in all scenarios that share it.
    """

    kind: str
    arguments: dict[str, object]
    name: str
    start: str
    never: float
    values: dict[str, Array | Schedule]
    form: object
    adds_v: bool


def _measures_of(setting: Setting, label: str, changes: Mapping[str, Any], origin: float) -> Iterator[_Added]:
    """Each measure of a scenario, checked by adding it to the model with only that scenario's others."""
    model, horizon = setting.model, float(setting.times[-1])
    begins = origin if "start" in model.parameters else changes.get("start", origin)
    for kind in (key for key in changes if key in MEASURES and key not in model.parameters):
        for given in changes[kind] if isinstance(changes[kind], list) else [changes[kind]]:
            try:
                arguments = {MEASURES[kind]: begins, **given}
                inspect.signature(getattr(model, kind)).bind(**arguments)
            except TypeError as error:
                raise InputError(f"{kind} takes the arguments of Model.{kind}: {error}.") from None
            before, model = model, getattr(model, kind)(**arguments)
            resolved = resolve_parameters(model, {}, setting.start, horizon, before.parameters)
            values = {key: x for key, x in resolved.items() if key not in before.parameters}
            if not (start := next((key for key in values if key.endswith(f"_{MEASURES[kind]}")), "")):
                raise InputError(f"The {kind} of scenario {label!r} needs a time or a number to start at.")
            measure = model._measures.get(name := start.rpartition("_")[0])
            never = measure.start.sign * _HUGE if measure and isinstance(measure.start, Condition) else _NEVER
            fixed = {key: repr(each) for key, each in arguments.items() if key not in _NUMBERS}
            form = kind, fixed, str(measure), {key: np.shape(at_one_time(x)) for key, x in values.items()}
            adds_v = model.compartments != before.compartments
            yield _Added(kind, arguments, name, start, never, values, form, adds_v)


def _require_order(label: str, measures: Sequence[_Added], order: Sequence[str]) -> None:
    """Moves at one time act in the model's `order`, which must then be that of the scenario."""
    for first, second in itertools.combinations([x for x in measures if x.kind == "move"], 2):
        coincide = np.isin(
            np.asarray(first.values[first.start]), np.asarray(second.values[second.start])
        ).any()
        if coincide and order.index(first.name) > order.index(second.name):
            raise InputError(
                f"Scenario {label!r} makes the move {first.name!r} before {second.name!r}, but an earlier "
                f"scenario has put {second.name!r} first. Give it a name of its own in this one."
            )


def with_measures(setting: Setting, scenarios: Scenarios, origin: float) -> tuple[Setting, Scenarios]:
    """A setting whose model has every scenario's measures, and scenarios that set their parameters."""
    model, shared = setting.model, dict[str, _Added]()
    values = defaultdict[str, dict[str, Array | Schedule]](dict)
    added = {label: list(_measures_of(setting, label, given, origin)) for label, given in scenarios.items()}
    for label, each in ((x, y) for x in added for y in added[x]):
        if each.adds_v and (campaign := next((x for x in shared.values() if x.adds_v), None)):
            # V is there already, so this scenario sets the efficacy of the campaign that made it.
            given, first = f"{each.name}_efficacy", f"{campaign.name}_efficacy"
            same_source = each.arguments.get("source") == campaign.arguments.get("source")
            if not same_source or (given in each.values) != (first in campaign.values):
                raise InputError("Campaigns share V, so give all one source, and all or none an efficacy.")
            each.values.update({first: each.values.pop(given)} if given in each.values else {})
            each.arguments["efficacy"] = None
        if shared.setdefault(each.name, each) is each:
            model = getattr(model, each.kind)(**each.arguments)
        elif each.form != shared[each.name].form:
            raise InputError(
                f"The measure {each.name!r} of scenario {label!r} differs from an earlier one in more than "
                f"its sizes and times. Give it a name of its own, as in name='{each.name}_2'."
            )
        for name, value in each.values.items():
            values[name][label] = value
    for label, measures in added.items():
        _require_order(label, measures, list(shared))
    kinds = MEASURES.keys() - model.parameters.keys()
    plain = {label: {k: x for k, x in given.items() if k not in kinds} for label, given in scenarios.items()}
    declared, starts = dict(model.parameters), {each.start: each.never for each in shared.values()}
    for name, by_label in values.items():
        one, *others = map(jax.tree.leaves, by_label.values())
        if name in starts or not all(all(map(np.array_equal, one, other)) for other in others):
            if name in (*(setting.parameters or ()), *(key for label in by_label for key in plain[label])):
                raise InputError(f"{name!r} belongs to a measure that scenarios add. Set it in the measure.")
            for label, value in by_label.items():
                plain[label][name] = value
            if name in starts or name in model._instants:
                rising = np.arange(1, one[0].size + 1).reshape(one[0].shape)
                declared[name] = Dormant(starts.get(name, _NEVER) * rising, domain=(-np.inf, np.inf))
    return replace(setting, model=model._replace(parameters=declared) if values else model), plain


class Change(NamedTuple):
    """A number, an array or a schedule, which replaces a parameter or multiplies it.

    Attributes:
        among: The strata that it changes, if it leaves some as they are.
    """

    value: Any
    multiplies: bool
    among: np.ndarray | None = None


class Scenario(NamedTuple):
    """From the time `start` on, `changes` hold. `times` are new days for interventions that come later.

    Attributes:
        given_start: The start that it was given, if any, even if that is before time 0. A lag counts from it.
    """

    start: float
    changes: dict[str, Change]
    times: dict[str, np.ndarray]
    given_start: float | None


def require_steerable(model: Model, name: object, what: str) -> None:
    """Refuse a parameter that cannot change during a run."""
    if not isinstance(name, str) or name not in model.parameters:
        if str(name).partition("[")[0].partition(".")[0] in (*model.parameters, "initial"):
            raise InputError(
                f"{what.capitalize()} changes whole parameters from a time on, so it cannot take {name!r}. "
                "Give a new schedule, or a value for each stratum; to change the whole run, sweep with over=."
            )
        raise unknown_name("parameter", name, model.parameters, what)
    if name in model._constants:
        kind = "an uptake" if name.endswith("_uptake") else "a time"
        raise InputError(
            f"{name!r} is {kind}, so {what} cannot change it during a run. Set it as a parameter."
        )


def _checked(scenarios: object) -> Scenarios:
    if scenarios is not None and not isinstance(scenarios, Mapping):
        raise InputError(f"scenarios must map names to changes, as in {_EXAMPLE}, not {brief(scenarios)}.")
    for label, changes in (scenarios or {}).items():
        if not isinstance(changes, Mapping):
            raise InputError(f"The scenario {label!r} must map parameters to changes, as in {_EXAMPLE}.")
        if label == UNCHANGED and changes:
            raise InputError(f"{UNCHANGED!r} names the runs without changes. Rename your scenario.")
    return {UNCHANGED: {}, **{str(label): changes for label, changes in (scenarios or {}).items()}}


def read_scenarios(scenarios: object, setting: Setting, origin: float) -> dict[str, Scenario]:
    """Parse the scenarios, "unchanged" first. Each begins at `origin`, unless it has a `start`."""
    given = _checked(scenarios).items()
    return {label: _scenario(dict(spec), setting, origin, f"scenario {label!r}") for label, spec in given}


def with_scenarios(
    setting: Setting, scenarios: object, varied: Sequence[str]
) -> tuple[Setting, dict[str, Scenario]]:
    """The setting with the scenarios' measures added, and the parsed scenarios."""
    if scenarios is None:
        return setting, {}
    origin = setting.fitted.data_end if setting.fitted else 0
    setting, plain = with_measures(setting, _checked(scenarios), origin)
    found = read_scenarios(plain, setting.varying(varied), origin)
    for name in varied:
        times = [each.times[name] for each in found.values() if name in each.times]
        # The start of an added measure may vary, if it is a time on which the scenarios agree.
        is_dormant = isinstance(setting.model.parameters.get(name), Dormant)
        if len(np.unique(times, axis=0)) != is_dormant:
            raise InputError(f"{name!r} is set by a scenario, so it cannot vary too. Keep one.")
    return setting, found


def _scenario(given: dict[str, object], setting: Setting, start: float, what: str) -> Scenario:
    given_start = None
    if "start" in given and "start" not in setting.model.parameters:
        when, whose = given.pop("start"), f"The start of {what}"
        if is_date(when) or isinstance(when, str):
            # Changes hold from the beginning of their date.
            given_start = day_of(when, setting.start, whose) - 1.0
        else:
            given_start = as_amount(when, whose, may_be_zero=True)
        start = max(given_start, 0)
    if np.isnan(start):
        raise InputError("The folder of the fit does not say where its data end. Give each scenario a start.")
    for kind in (kind for kind in MEASURES if kind in given and kind not in setting.model.parameters):
        raise InputError(
            f"Only sweep and the sensitivity analyses can add a measure, as {what} does. For a forecast, "
            f"declare it with the model's {kind}, with no effect, and let the scenario set its size."
        )
    moved = [name for name in given if name in setting.model._instants]
    times = {name: _time(setting, name, given.pop(name), start, what) for name in moved}
    changes = {name: _change(setting, name, each, what) for name, each in given.items()}
    return Scenario(start, changes, times, given_start)


def _time(setting: Setting, name: str, value: object, start: float, what: str) -> np.ndarray:
    old, new = map(np.asarray, (setting.inputs.parameters[name], _resolve_value(setting, name, value, what)))
    begins = f"{what} begins, on {_first_day(start, setting)}"
    remedy = "To change the past, sweep, and give the scenario an earlier start."
    if start > 0 and np.any((new != old) & (old < start)):
        raise InputError(f"{name!r} has passed when {begins}. {remedy}")
    if start > 0 and np.any((new != old) & (new < start)):
        raise InputError(
            f"{name!r} is set to a time before {begins}. To act as early as that, set it to that day. "
            f"{remedy}"
        )
    return new


def _first_day(time: float, setting: Setting) -> str:
    return describe_day(time + bool(setting.start), setting.start)


def _change(setting: Setting, name: str, value: object, what: str) -> Change:
    require_steerable(model := setting.model, name, what)
    if isinstance(value, Mapping) and set(value) == {"multiply"}:
        return Change(_factor(setting, name, value["multiply"], f"The factor on {name!r} in {what}"), True)
    if isinstance(value, Mapping) and not model.strata and name not in model._trees:
        raise unknown_name("key", next((key for key in value if key != "multiply"), ""), ["multiply"], what)
    new = _resolve_value(setting, name, value, what)
    if name in model._totals:
        model._totals[name].require_total(np.shape(at_one_time(new)))
    return Change(new, False, named_strata(model, value) if is_partial(model, name, value) else None)


def _factor(setting: Setting, name: str, given: Any, what: str) -> Array | Schedule:
    """One number for the whole parameter, or one for each of its elements; or a schedule of either."""
    model = setting.model
    if is_time_series(model, given, what):
        given = from_series(given, InputUse(what, setting.start, 0, 0), is_people=False)
    if isinstance(given, Schedule) or name in model._shapes:
        factor = in_strata_order(model, given, what, name if name in model._shapes else None)
    else:
        factor = per_stratum(model, given, what, others=1.0)
    if isinstance(factor, Schedule):
        factor = factor._in_days(setting.start, what)
    require_within(np.asarray(factor.values if isinstance(factor, Schedule) else factor), (0, np.inf), what)
    if shape := np.shape(at_one_time(factor)):
        try:
            check_shape(model, name, shape)
        except InputError as error:
            raise InputError(f"{what} must be one number, or shaped like the parameter. {error}") from None
    return factor


def _resolve_value(setting: Setting, name: str, value: object, what: str) -> Array | Schedule:
    given = setting.inputs.parameters | {name: value}
    try:
        return resolve_parameters(setting.model, given, setting.start)[name]
    except InputError as error:
        raise InputError(f"In {what}: {error}") from None


def scenario_axis(scenarios: Mapping[str, Scenario], setting: Setting) -> tuple[Setting, Axis]:
    """A setting whose model holds every scenario, and the rows that turn each one on."""
    slots, given, rows = [], dict(setting.parameters or {}), {}
    is_endemic = bool(setting.inputs.rules and setting.inputs.rules.endemic)
    for number, (label, (start, changes, times, given_start)) in enumerate(scenarios.items()):
        if (changes or times) and start >= setting.times[-1]:
            raise InputError(
                f"The scenario {label!r} begins on {_first_day(start, setting)}, but by then the run is "
                "over. Give a later end= or more days=, or give the scenario an earlier start."
            )
        for name, change in changes.items():
            slot = GatedChange(
                parameter=name,
                value=f"{name}_in_scenario_{number}",
                multiplies=change.multiplies,
                domain=setting.model.parameters[name].domain,
                is_number=not np.ndim(at_one_time(change.value)),
                is_late=bool(start > 0),
                among=() if change.among is None else tuple(change.among.ravel().tolist()),
                shape=setting.model._shape,
            )
            slots.append(slot)
            switch, held_before = start, start <= 0 and not is_endemic
            if setting.model.parameters[name].lag and given_start is not None:
                switch, held_before = given_start, False
            given |= {slot.value: change.value, slot.gate: Piecewise([switch], [0.0, 0.0])}
            rows[f"{slot.gate}.values"] = np.outer(np.arange(len(scenarios)) == number, [held_before, 1.0])
    hidden, drawn = tuple(rows), {address.key for address in setting.addresses if address.part == "parameter"}
    for name in dict.fromkeys(name for each in scenarios.values() for name in each.times):
        usual = np.asarray(setting.inputs.parameters[name], float)
        rows[name] = np.array([each.times.get(name, usual) for each in scenarios.values()])
        is_set = np.array([name in each.times for each in scenarios.values()])
        is_dormant = isinstance(setting.model.parameters[name], Dormant)
        # NaN leaves the time to the design, where a scenario adds the measure or keeps the declared time.
        if name in drawn:
            rows[name][is_set == is_dormant] = np.nan
        elif is_dormant:
            hidden += (name,)
    model = with_changes(setting.model, tuple(slots)) if slots else setting.model
    axis = Axis("scenario", len(scenarios), rows)
    axis._labels, axis._hidden = {"scenario": list(scenarios)}, hidden
    return replace(setting, model=model, parameters=given), axis


def plan_runs(
    setting: Setting, over: object, draws: object, seed: object, scenarios: object = None
) -> tuple[Setting, Design | None]:
    """The axes are those of scenarios, of `over` and of draws. The design is `None` if nothing varies."""
    varied = () if over is None or scenarios is None else as_design(over, setting.model)._names
    setting, found = with_scenarios(setting, scenarios, varied)
    parts = [] if over is None else [as_design(over, setting.model)]
    varied = parts[0]._names if parts else ()
    # Drop the fit, so that it is not pickled for other processes.
    fitted, setting = setting.fitted, setting.varying(varied, fitted=None)
    if draws is not None:
        if fitted is None:
            raise InputError("draws= draws from a fit's uncertainty. Pass the Fit in place of the model.")
        if fitted.draw is None:
            raise InputError("The folder of this fit holds no draws. Leave out draws=, or fit again.")
        rows = fitted.draw(as_count(draws, "draws"), as_count(seed, "seed", 0))
        kept = replace(fitted, model=setting.model).draws(rows, setting.inputs, varied)
        parts.append(Axis("draw", len(next(iter(rows.values()))), kept))
    if found:
        setting, axis = scenario_axis(found, replace(setting, varied=CrossedDesigns(parts)._names))
        parts.insert(0, axis)
    design = parts[0] if len(parts) == 1 else CrossedDesigns(parts)
    if draws is not None and not design._names:
        raise InputError("The arguments replace every estimate of the fit, so its draws are all alike.")
    if design._names != varied:
        setting = setting.varying(design._names)
    return setting, design._at(setting.addresses) if design._names else None
