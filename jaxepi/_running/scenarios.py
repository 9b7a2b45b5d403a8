"""Scenarios: named sets of changes to parameters, each from a time of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.inputs.calendar import day_of, describe_day, is_date
from jaxepi._model.inputs.dating import dating
from jaxepi._model.inputs.labels import in_strata_order, per_stratum
from jaxepi._model.inputs.resolving import as_initial, check_shape, resolve_inputs
from jaxepi._model.inputs.schedules import Piecewise, Schedule, at_one_time
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_amount, brief
from jaxepi._model.parameter import require_within
from jaxepi._model.structure.changes import ChangedInitial, GatedChange, with_changes
from jaxepi._running.designs import Axis
from jaxepi._running.setting import Setting

UNCHANGED = "unchanged"
_EXAMPLE = "{'masks': {'beta': {'multiply': 0.7}}}"


class Change(NamedTuple):
    """A number, an array or a schedule, which replaces a parameter or multiplies it."""

    value: Any
    multiplies: bool


class Scenario(NamedTuple):
    """From the time `start` on, `changes` hold. `times` are new days for interventions that come later."""

    start: float
    changes: dict[str, Change]
    times: dict[str, float]


def require_steerable(model: Model, name: object, what: str) -> None:
    """Refuse what cannot change in the course of a run."""
    if not isinstance(name, str) or name not in model.parameters:
        if isinstance(name, str) and name.partition("[")[0].partition(".")[0] in (
            *model.parameters,
            "initial",
        ):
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


def read_scenarios(scenarios: object, setting: Setting, origin: float) -> dict[str, Scenario]:
    """Parse the scenarios, "unchanged" first. Each begins at `origin`, unless it has a `start`."""
    if scenarios is not None and not isinstance(scenarios, Mapping):
        raise InputError(f"scenarios must map names to changes, as in {_EXAMPLE}, not {brief(scenarios)}.")
    found = {UNCHANGED: Scenario(origin, {}, {})}
    for label, changes in (scenarios or {}).items():
        if not isinstance(changes, Mapping):
            raise InputError(f"The scenario {label!r} must map parameters to changes, as in {_EXAMPLE}.")
        if label == UNCHANGED and changes:
            raise InputError(f"{UNCHANGED!r} names the runs without changes. Rename your scenario.")
        found[str(label)] = _scenario(dict(changes), setting, origin, f"scenario {label!r}")
    return found


def _scenario(given: dict[str, Any], setting: Setting, start: float, what: str) -> Scenario:
    if "start" in given and "start" not in setting.model.parameters:
        when, whose = given.pop("start"), f"The start of {what}"
        is_dated = is_date(when) or isinstance(when, str)
        # Changes hold from the beginning of their date. On the run's start date, they hold for the whole run.
        start = (
            day_of(when, setting.start, whose) - 1 if is_dated else as_amount(when, whose, may_be_zero=True)
        )
        start = max(start, 0)
    if np.isnan(start):
        raise InputError("The folder of the fit does not say where its data end. Give each scenario a start.")
    moved = [name for name in given if isinstance(name, str) and "." not in name]
    moved = [
        name
        for name in moved
        if dating(setting.model, None, None, name) and not setting.model._shapes.get(name)
    ]
    times = {name: _time(setting, name, given.pop(name), start, what) for name in moved}
    return Scenario(start, {name: _change(setting, name, each, what) for name, each in given.items()}, times)


def _time(setting: Setting, name: str, value: object, start: float, what: str) -> float:
    old, new = float(setting.inputs.parameters[name]), float(_resolved(setting, name, value, what))
    begins = f"{what} begins, on {_opening(start, setting)}"
    remedy = "To change the past, sweep, and give the scenario an earlier start."
    if start > 0 and new != old < start:
        raise InputError(f"{name!r} has passed when {begins}. {remedy}")
    if start > 0 and old != new < start:
        raise InputError(
            f"{name!r} is set to a time before {begins}. To act as early as that, set it to that day. "
            f"{remedy}"
        )
    return new


def _opening(time: float, setting: Setting) -> str:
    return describe_day(time + bool(setting.start), setting.start)


def _change(setting: Setting, name: str, value: object, what: str) -> Change:
    require_steerable(setting.model, name, what)
    if isinstance(value, Mapping) and set(value) == {"multiply"}:
        return Change(_factor(setting, name, value["multiply"], f"The factor on {name!r} in {what}"), True)
    if isinstance(value, Mapping) and not setting.model.strata and name not in setting.model._trees:
        raise unknown_name("key", next((key for key in value if key != "multiply"), ""), ["multiply"], what)
    return Change(_resolved(setting, name, value, what), False)


def _factor(setting: Setting, name: str, given: Any, what: str) -> Any:
    """One number for the whole parameter, or one for each of its elements; or a schedule of either."""
    model = setting.model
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


def _resolved(setting: Setting, name: str, value: object, what: str) -> Any:
    try:
        given = setting.inputs.parameters | {name: value}
        return resolve_inputs(
            setting.model, given, None, None, setting.start, varied=("population",)
        ).parameters[name]
    except InputError as error:
        raise InputError(f"In {what}: {error}") from None


def on_an_axis(scenarios: Mapping[str, Scenario], setting: Setting) -> tuple[Setting, Axis]:
    """A setting whose model holds every scenario, and the rows that turn each one on."""
    slots, given, rows = [], dict(setting.parameters or {}), {}
    is_endemic = bool(setting.inputs.rules and setting.inputs.rules.endemic)
    for number, (label, (start, changes, times)) in enumerate(scenarios.items()):
        if (changes or times) and start >= setting.times[-1]:
            raise InputError(
                f"The scenario {label!r} begins on {_opening(start, setting)}, but by then the run is over. "
                "Give a later end= or more days=, or give the scenario an earlier start."
            )
        for name, change in changes.items():
            slot = GatedChange(
                parameter=name,
                value=f"{name}_in_scenario_{number}",
                multiplies=change.multiplies,
                domain=setting.model.parameters[name].domain,
                is_number=not np.ndim(at_one_time(change.value)),
                is_late=bool(start > 0),
            )
            slots.append(slot)
            # With a lag, a change from time 0 must also hold in the days before it.
            on = np.outer(np.arange(len(scenarios)) == number, [start <= 0 and not is_endemic, 1.0])
            given |= {slot.value: change.value, slot.gate: Piecewise([start], [0.0, 0.0])}
            rows[f"{slot.gate}.values"] = on
    hidden, drawn = tuple(rows), {address.key for address in setting.addresses if address.part == "parameter"}
    for name in dict.fromkeys(name for each in scenarios.values() for name in each.times):
        usual = np.nan if name in drawn else float(setting.inputs.parameters[name])
        rows[name] = np.array([each.times.get(name, usual) for each in scenarios.values()])
    model = with_changes(setting.model, tuple(slots)) if slots else setting.model
    initial = {
        name: ChangedInitial(each, tuple(slots)) if slots and callable(each) else each
        for name, each in as_initial(setting.initial).items()
    }
    axis = Axis("scenario", len(scenarios), rows, list(scenarios), hidden)
    return replace(setting, model=model, parameters=given, initial=initial), axis
