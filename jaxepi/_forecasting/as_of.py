"""What is known at an origin. Every forecast is made from this alone, which keeps later data out of it."""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi._errors import InputError
from jaxepi._inference.observing.alignment import AlignedSeries, DatedValues, align
from jaxepi._inference.observing.observed import Observed
from jaxepi._model.inputs.calendar import describe_day, is_series, series_days
from jaxepi._model.inputs.schedules import Schedule, Smooth
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import as_floats
from jaxepi._running.setting import Setting

# The parameters that are frozen at an origin. A weekly or monthly one maps to the last day of each period.
Held = Mapping[str, np.ndarray | None]


class ForecastSpan(NamedTuple):
    """The days of one forecast: data lie after `opening` and up to `origin`; the run goes on to `end`."""

    opening: int
    origin: int
    horizon: int
    end: int


class ForecastTarget(NamedTuple):
    """One series at one origin: its known values, and after them the values to forecast.

    Attributes:
        closes: The last day of each value's period, whether or not the value is known yet.
        data: The known values. For running totals, their differences.
        weights: A row for each value, which gives it as a weighted sum of the model's daily output.
        total: The last running total, for a series of them.
        ceiling: For each future value, the most that the population could give.
    """

    closes: np.ndarray
    lengths: np.ndarray
    data: np.ndarray
    weights: np.ndarray
    total: float | None
    ceiling: np.ndarray | float = np.inf

    @property
    def days(self) -> np.ndarray:
        """The days that are forecast."""
        return self.closes[len(self.data) :]

    @property
    def future_weights(self) -> np.ndarray:
        return self.weights[len(self.data) :]

    @property
    def is_whole(self) -> bool:
        return bool((self.data == np.round(self.data)).all())

    @property
    def offset(self) -> float:
        """What is added before a logarithm is taken: one person, or less in a series of fractions."""
        return 1.0 if self.is_whole else min(1.0, 1e-2 * float(self.data.mean()))

    def reported(self, values: np.ndarray) -> np.ndarray:
        """Forecast values, along the last axis, in the form that the data have."""
        return self.accumulated(np.round(values) if self.is_whole else values)

    def accumulated(self, values: np.ndarray) -> np.ndarray:
        values = np.clip(values, 0, self.ceiling)
        return values if self.total is None else self.total + np.cumsum(values, axis=-1)


def held_schedules(names: Held, setting: Setting) -> Held:
    """The schedules in `names` that are frozen at an origin: all but those with fitted values or times."""
    fitted = {a.key for a in setting.addresses if a.part == "times" or (a.part == "values" and not a.index)}
    return {
        name: closes
        for name, closes in names.items()
        if name not in fitted and isinstance(setting.inputs.parameters[name], Schedule)
    }


def inputs_at(inputs: Inputs, names: Held, origin: int, start: datetime.date | None) -> Inputs:
    """`inputs` with each of the named schedules held, from `origin` on, at its last value."""
    held = {}
    for name, closes in names.items():
        schedule = inputs.parameters[name]
        if isinstance(schedule, Smooth):
            last = np.searchsorted(schedule.times, origin, side="right") - 1
        else:
            # The value of a week or a month is not known until it is over.
            known = origin if closes is None else closes[closes <= origin].max(initial=-np.inf)
            last = np.searchsorted(schedule.times, known, side="left")
        if last < 0:
            raise _begins_late(f"Parameter {name!r}", origin, start)
        kept = np.minimum(np.arange(len(schedule.values)), last)
        held[name] = schedule._of(schedule.times, schedule.values[kept])
    return replace(inputs, parameters=inputs.parameters | held)


def _begins_late(what: str, origin: int, start: datetime.date | None) -> InputError:
    return InputError(
        f"{what} has no value on or before the origin {describe_day(origin, start)}, and a forecast may use "
        "nothing later. Choose a later origin, or leave it out."
    )


def target_at(
    name: str,
    observed: Observed,
    rows: DatedValues,
    is_count: bool,
    span: ForecastSpan,
    start: datetime.date | None,
) -> ForecastTarget:
    """Truncate a series at the origin, and align it with the run."""
    known = rows.days <= span.origin
    days, values = rows.days[known] - span.opening, rows.values[known]
    times, origin = np.arange(span.end - span.opening + 1.0), span.origin - span.opening
    opened = start and start + datetime.timedelta(span.opening)
    observed = with_known_scale(name, observed, span, start)
    past = align(name, observed, DatedValues(days, values), times[: origin + 1], opened, is_count)
    # A correction that makes a count negative says nothing of that day.
    usable = past.data >= 0
    if not usable.any():
        raise InputError(f"{name!r} has only negative values up to {describe_day(span.origin, start)}.")
    total = None
    if observed.covers == "week":
        ahead = np.arange(float(past.closes[-1]), origin + span.horizon + 1, 7)
        ahead = ahead[ahead > origin]
    else:
        ahead = origin + np.arange(1.0, span.horizon + 1)
    if not len(ahead):
        raise InputError(f"No week of {name!r} ends within {span.horizon} days. Give a horizon of 7 or more.")
    covers, edges = "week" if observed.covers == "week" else "day", ahead
    if observed.covers == "total":
        covers, edges = "interval", np.insert(ahead, 0, past.closes[-1])
        total = float(values[days == past.closes[-1]][0])
    future = align(
        name, replace(observed, covers=covers), DatedValues(edges, 0 * edges), times, opened, is_count
    )
    kept = np.append(usable, np.ones(len(ahead), bool))
    closes, opens = np.append(past.closes, future.closes), np.append(past.opens, future.opens)
    weights = np.vstack([_dense(aligned, len(times) - is_count) for aligned in (past, future)])
    lengths = np.maximum(closes - opens, 1)
    data = np.asarray(past.data[usable])
    return ForecastTarget(closes[kept] + span.opening, lengths[kept], data, weights[kept], total)


def _dense(aligned: AlignedSeries, length: int) -> np.ndarray:
    weights = np.zeros((len(aligned.index), length))
    np.add.at(weights, (np.arange(len(weights))[:, None], aligned.index), aligned.weight)
    return weights


def with_known_scale(
    name: str, observed: Observed, span: ForecastSpan, start: datetime.date | None
) -> Observed:
    """The series with its scale indexed from the opening, and held at its last value after the origin."""
    import pandas as pd

    if np.ndim(scale := observed._factor) == 0:
        return observed
    what = f"The scale of {name!r}"
    if is_series(scale):
        days, values = series_days(scale, start, what)
    else:
        days, values = np.arange(1.0, len(scale) + 1), np.asarray(as_floats(scale, what))
    known = (days <= span.origin) & ~np.isnan(values)
    if not known.any():
        raise _begins_late(what, span.origin, start)
    later = np.arange(span.origin + 1.0, span.end + 1)
    held = np.full(len(later), values[known][-1])
    days, values = np.append(days[known], later), np.append(values[known], held)
    return observed._with_factor(pd.Series(values, days - span.opening))
