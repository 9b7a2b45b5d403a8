"""What a study may give for a parameter, and for a count of people."""

import datetime
from collections.abc import Callable
from typing import Any

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.inputs.calendar import has_dates
from jaxepi._model.inputs.schedules import Daily, Piecewise, Smooth
from jaxepi._model.model import Model
from jaxepi._studies.schema import Section, T, checked, is_number, shown
from jaxepi._studies.sources import Column, ParameterColumn

_SCHEDULES = ("piecewise", "smooth", "daily")
# A wide file needs no column, so any of these marks a table as a series.
_SERIES = ("column", "data", "where")


class Changes(Section):
    times: list[object]
    values: list[object]


def numbers(value: T, what: str) -> T:
    """A number, lists of them, or a table of them by stratum. TOML's true is no number."""
    if isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            numbers(each, what)
    elif not is_number(value):
        quoted = " Leave out the quotation marks." if isinstance(value, str) and value[:1].isdigit() else ""
        raise InputError(f"{what} must be a number, but it is {shown(value)}.{quoted}")
    return value


def total(value: Any) -> float:
    """The sum of what `numbers` accepts."""
    if isinstance(value, list | dict):
        return sum(map(total, value.values() if isinstance(value, dict) else value))
    return float(value)


def parameter(model: Model, name: str, value: object, series: Callable[[Column], object]) -> object:
    """A parameter as the library takes it."""
    what = f"parameters.{name}"
    if has_dates(value):  # the library knows which parameters are times
        return value
    if not isinstance(value, dict):
        return numbers(value, what)
    if any(key in value for key in _SERIES) or isinstance(value.get("count"), bool | str):
        return series(checked(ParameterColumn, value, "parameters", name))
    if any(key in value for key in _SCHEDULES):
        if len(value) > 1:
            raise InputError(f"{what} takes one schedule and nothing beside it, but has {', '.join(value)}.")
        return _schedule(name, *next(iter(value.items())))
    if model.strata:
        return numbers(value, what)
    if "values" in value or not value:
        raise InputError(
            f"{what}: Say how it changes, as in {name}.piecewise = {{ times = [30], values = [0.3, 0.1] }}."
        )
    raise unknown_name("key", next(iter(value)), [*_SCHEDULES, "column"], what)


def scenarios(
    model: Model, given: dict[str, dict[str, object]], series: Callable[[Column], object]
) -> dict[str, dict[str, object]]:
    def change(name: str, value: object) -> object:
        if isinstance(value, dict) and set(value) == {"multiply"}:
            return {"multiply": parameter(model, name, value["multiply"], series)}
        return parameter(model, name, value, series)

    return {label: {name: change(name, x) for name, x in changes.items()} for label, changes in given.items()}


def _schedule(name: str, kind: str, given: object) -> object:
    what = f"parameters.{name}.{kind}"
    if kind == "daily":
        arguments = [numbers(given, what)]
    else:
        changes = checked(Changes, given, "parameters", name, kind)
        if any(isinstance(time, list | dict) for time in changes.times):
            raise InputError(f"{what}.times must be one list of days or dates, with no list or table in it.")
        if not all(isinstance(time, datetime.date | str) for time in changes.times):
            numbers(changes.times, f"Unless all are dates, each of {what}.times")
        arguments = [changes.times, numbers(changes.values, f"Each of {what}.values")]
    try:
        return {"piecewise": Piecewise, "smooth": Smooth, "daily": Daily}[kind](*arguments)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
