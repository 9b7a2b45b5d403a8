"""What is known at an origin. Every forecast is made from this alone, which keeps later data out of it."""

import datetime
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi._errors import InputError, unknown_name
from jaxepi._forecasting.call import SAY_WHAT_TO_FIT, ForecastCall, with_defaults
from jaxepi._inference.call import BY_REGION
from jaxepi._inference.observing.alignment import AlignedSeries, DatedValues, align, read_window
from jaxepi._inference.observing.coverage import is_weekly, with_coverage
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.inputs import calendar
from jaxepi._model.inputs.calendar import is_series, series_days
from jaxepi._model.inputs.labels import as_mapping
from jaxepi._model.inputs.schedules import Schedule, Smooth
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import as_amount, as_count, as_floats, brief
from jaxepi._model.parameter import require_within
from jaxepi._running.setting import Setting

# A shorter window cannot show a weekday pattern, and fewer draws give no 95% quantile.
_LEAST_WINDOW, _LEAST_DRAWS = 7, 20
# No outbreak falls by this factor in a week from at least this count, so such a week is a missed report.
_MISSED_FALL = 20
_ANY_DATE = datetime.date(2000, 1, 1)


class ForecastSpan(NamedTuple):
    """The days of one forecast: data lie after `start` and up to `origin`; the run continues to `end`."""

    start: int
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
    def is_integer(self) -> bool:
        return bool((self.data == np.round(self.data)).all())

    @property
    def offset(self) -> float:
        """What is added before a logarithm is taken: one person, or less in a series of fractions."""
        return 1.0 if self.is_integer else min(1.0, 1e-2 * float(self.data.mean()))

    def reported(self, values: np.ndarray) -> np.ndarray:
        """Forecast values, along the last axis, in the form that the data have."""
        return self.accumulated(np.round(values) if self.is_integer else values)

    def accumulated(self, values: np.ndarray) -> np.ndarray:
        values = np.clip(values, 0, self.ceiling)
        return values if self.total is None else self.total + np.cumsum(values, axis=-1)


def inputs_at(
    inputs: Inputs, names: Mapping[str, np.ndarray | None], origin: int, setting: Setting
) -> Inputs:
    """`inputs` with the named schedules held at their last value from `origin` on, unless they are fitted."""
    frozen = {}
    fitted = {a.key for a in setting.addresses if a.part == "times" or (a.part == "values" and not a.index)}
    for name, closes in names.items():
        if name in fitted or not isinstance(schedule := inputs.parameters[name], Schedule):
            continue
        if isinstance(schedule, Smooth):
            last = np.searchsorted(schedule.times, origin, side="right") - 1
        else:
            # The value of a week or a month is not known until it is over.
            known = origin if closes is None else closes[closes <= origin].max(initial=-np.inf)
            last = np.searchsorted(schedule.times, known, side="left")
        if last < 0:
            raise _begins_late(f"Parameter {name!r}", origin, setting)
        kept = np.minimum(np.arange(len(schedule.values)), last)
        frozen[name] = schedule._of(schedule.times, schedule.values[kept])
    return replace(inputs, parameters=inputs.parameters | frozen)


def _begins_late(what: str, origin: int, setting: Setting) -> InputError:
    return InputError(
        f"{what} has no value on or before the origin {setting.describe(origin)}, and a forecast may use "
        "nothing later. Choose a later origin, or leave it out."
    )


def _dense(aligned: AlignedSeries, length: int) -> np.ndarray:
    weights = np.zeros((len(aligned.index), length))
    np.add.at(weights, (np.arange(len(weights))[:, None], aligned.index), aligned.weight)
    return weights


class ForecastTerms:
    """The checked options and data of one place. `forecast` and `backtest` describe the options.

    Attributes:
        frozen: The schedules that count as data, and are therefore frozen at each origin. A weekly or monthly
            one maps to the last day of each period.
        last: The latest origin: at first the end of the setting's span, or else of the data.
        vintages: For some series and origins, values as they were then published.
        is_tracked: Whether the model is tracked by the Kalman smoother, rather than fitted as by `fit`.
    """

    region: Hashable = None

    def __init__(self, call: ForecastCall, setting: Setting, calibration: Calibration) -> None:
        self.setting, self.calibration = setting, calibration
        self._read_options(call)
        self.is_tracked = bool(self.drift) or self.window is not None or self.damping is not None
        self.observe = with_coverage(calibration.observe, setting)
        self.weekly = tuple(name for name, each in self.observe.items() if each.covers == "week")
        self.rows, times = read_window(self.observe, setting)
        self.last, self.vintages = int(times[-1]), self._read_vintages(call.vintages)
        given = setting.parameters.items() if isinstance(setting.parameters, Mapping) else ()
        self.frozen = {
            name: calendar.period_ends(value, setting.start, f"Parameter {name!r}")
            for name, value in given
            # A backtest must not see how any schedule went on. A forecast follows it, unless it is data.
            if call.is_backtest or is_series(value)
        }
        for name, each in self.observe.items():
            if callable(each.noise):
                raise InputError(
                    f"A forecast draws new values of {name!r}, but its noise is a log-density, which gives "
                    "no sampler. Choose a built-in noise, or for the curve alone use sweep(fit, draws=...)."
                )
            if isinstance(each.reporting, Schedule) and (call.is_backtest or self.is_tracked or self.borrow):
                raise InputError(
                    f"The reporting of {name!r} is a schedule, which only the forecast of a fit follows. "
                    "Give it as a series in scale=, or use forecast(fit)."
                )
            if self.rows[name].has_replicates:
                raise InputError(
                    f"{name!r} has several rows for one date, but a forecast takes one. Select one of them, "
                    "or sum them, first."
                )
        if self.is_tracked and (calibration.roughness or self.volatility):
            raise InputError(
                "roughness and volatility belong to a plain fit. With drift or a window, leave them out and "
                "name the parameters that change in drift=."
            )
        if not self.is_tracked and not calibration.unknowns:
            raise InputError(SAY_WHAT_TO_FIT)

    def _read_options(self, call: ForecastCall) -> None:
        damping, window, fraction = call.damping, call.window, call.provisional
        self.drift, self.borrow, self.combine = call.drift, call.borrow, call.combine
        self.scenarios, self.horizon = call.scenarios, as_count(call.horizon, "horizon")
        self.n, self.seed = as_count(call.n, "n", _LEAST_DRAWS), as_count(call.calibration.seed, "seed", 0)
        self.damping = None if damping is None else as_amount(damping, "damping, in days,")
        self.window = None if window is None else as_count(window, "window", _LEAST_WINDOW)
        self.provisional = fraction = 1 if fraction is None else as_amount(fraction, "provisional")
        if not 0.1 <= fraction <= 2:
            raise InputError(
                f"provisional is the last value's share of its final size, such as 0.9, not {fraction:g}."
            )
        self.volatility = as_mapping(call.volatility, "volatility", "{'beta': 0.03}")
        for name, value in self.volatility.items():
            what = f"The volatility of {name!r}"
            require_within(np.asarray(as_amount(value, what, may_be_zero=True)), (0, 1), what)

    def _read_vintages(self, given: Mapping[str, pd.DataFrame] | None) -> dict[str, dict[int, DatedValues]]:
        found, given, start = {}, {} if given is None else given, self.setting.start
        if not isinstance(given, Mapping) or not all(isinstance(x, pd.DataFrame) for x in given.values()):
            raise InputError(
                "vintages must map a series' name to a DataFrame with a column for each origin, which holds "
                f"the values as they were then published. It is {brief(given)}."
            )
        for name, table in given.items():
            if name not in self.rows:
                raise unknown_name("series", name, self.rows, "vintages")
            if self.calibration.observe[name].covers == "week_mean":
                raise InputError(
                    f"{name!r} is forecast as weekly counts, which vintages of its means cannot revise. Give "
                    "both as weekly counts, with covers='week', or leave the vintages out."
                )
            what = f"A vintage of {name!r}"
            found[name] = {
                as_day(origin, start, what): DatedValues(*series_days(column.dropna(), start, what))
                for origin, column in table.dropna(axis=1, how="all").items()
            }
        return found

    def published(self, name: str, origin: int) -> DatedValues:
        """A series as it stood at an origin."""
        days, values = (each[self.rows[name].days <= origin] for each in self.rows[name])
        if (then := self.vintages.get(name, {}).get(origin)) is not None:
            # A 0 on a day that has no row of its own is no report, and does not end an interval.
            is_report = (then.values != 0) | (self.observe[name].covers != "interval")
            revised = then.on(every := np.union1d(days, then.days[is_report & (then.days <= origin)]))
            days, values = every, np.where(np.isnan(revised), DatedValues(days, values).on(every), revised)
        return DatedValues(days, values)

    def known(self, name: str, origin: int) -> DatedValues:
        """As `published`, but without missed reports, and with a provisional last value scaled up."""
        days, values = self.published(name, origin)
        values[self.missed(name, values)] = np.nan
        period, filled = 7 if name in self.weekly else 1, np.flatnonzero(~np.isnan(values))
        is_total, fraction = self.observe[name].covers == "total", self.provisional
        if fraction != 1 and len(filled) > is_total and days[filled[-1]] > origin - period:
            last, before = values[filled[-1]], values[filled[-2]] if is_total else 0
            final = before + (last - before) / fraction
            values[filled[-1]] = final if (values[filled] % 1).any() else round(final)
        return DatedValues(days, values)

    def missed(self, name: str, values: np.ndarray) -> np.ndarray:
        """Which weeks fall implausibly far below both weeks before them."""
        before = np.pad(values, (2, 0))
        level = np.minimum(before[1:-1], before[:-2])
        may_miss = self.is_tracked and name in self.weekly
        return may_miss & (level >= _MISSED_FALL) & (values < level / _MISSED_FALL)

    def observed_at(self, span: ForecastSpan) -> dict[str, Observed]:
        """The series as a fit at the origin would be given them."""
        found = {}
        for name in self.observe:
            (days, values), scaled = self.known(name, span.origin), self._with_known_scale(name, span)
            found[name] = scaled._with_factor(scaled._factor, data=pd.Series(values, days))
        return found

    def _with_known_scale(self, name: str, span: ForecastSpan) -> Observed:
        """A series with its scale indexed from `span.start`, and held at its last value after the origin."""
        observed, start, what = self.observe[name], self.setting.start, f"The scale of {name!r}"
        if np.ndim(scale := observed._factor) == 0:
            return observed
        if is_series(scale):
            days, values = series_days(scale, start, what)
        else:
            days, values = np.arange(1.0, len(scale) + 1), np.asarray(as_floats(scale, what))
        known = (days <= span.origin) & ~np.isnan(values)
        if not known.any():
            raise _begins_late(what, span.origin, self.setting)
        later = np.arange(span.origin + 1.0, span.end + 1)
        days, values = np.append(days[known], later), np.pad(values[known], (0, len(later)), "edge")
        return observed._with_factor(pd.Series(values, days - span.start))

    def target(self, name: str, is_count: bool, span: ForecastSpan) -> ForecastTarget:
        """Align what is known of a series at the origin with the run."""
        (days, values), start = self.known(name, span.origin), self.setting.start
        times, origin = np.arange(span.end - span.start + 1.0), span.origin - span.start
        days, start_date = days - span.start, start and start + datetime.timedelta(span.start)
        observed = self._with_known_scale(name, span)
        past = align(name, observed, DatedValues(days, values), times[: origin + 1], start_date, is_count)
        # A correction that makes a count negative says nothing of that day.
        usable = past.data >= 0
        if not usable.any():
            raise InputError(f"{name!r} has only negative values up to {self.setting.describe(span.origin)}.")
        total, covers, ahead = None, "day", origin + np.arange(1.0, span.horizon + 1)
        if observed.covers == "week":
            covers, ahead = "week", ahead[(ahead - past.closes[-1]) % 7 == 0]
        elif observed.covers == "total":
            covers, ahead = "interval", np.insert(ahead, 0, past.closes[-1])
            total = float(values[days == past.closes[-1]][0])
        if not len(ahead):
            raise InputError(
                f"No week of {name!r} ends within {span.horizon} days. Give a horizon of 7 or more."
            )
        blanks = DatedValues(ahead, 0 * ahead)
        future = align(name, replace(observed, covers=covers), blanks, times, start_date, is_count)
        kept = np.append(usable, np.ones(len(future.closes), bool))
        closes, opens = np.append(past.closes, future.closes), np.append(past.opens, future.opens)
        weights = np.vstack([_dense(aligned, len(times) - is_count) for aligned in (past, future)])
        lengths, data = np.maximum(closes - opens, 1), np.asarray(past.data[usable])
        return ForecastTarget(closes[kept] + span.start, lengths[kept], data, weights[kept], total)

    def label(self, name: str) -> str:
        """The name of a series' target."""
        return name if self.region is None else f"{name}[{self.region}]"


def as_day(origin: object, start: datetime.date | None, what: str) -> int:
    return calendar.day_of(origin, start, what) if calendar.is_date(origin) else as_count(origin, what)


def read_places(call: ForecastCall) -> list[ForecastTerms]:
    """The terms of each region, all with one start date; without regions, those of one place."""
    if (regions := call.regions) is None:
        return [_place(call)]
    allowed = [key for key in BY_REGION if key not in ("targets", "start", "end", "days")]
    allowed += ["vintages"] if call.is_backtest else []
    if call.given.start is None:
        starts = call.each_region(regions, _start, allowed).values()
        call = call.changed(start=min(filter(None, starts), default=None))
    places = call.each_region(regions, _place, allowed)
    first = next(iter(places.values()))
    for name, place in places.items():
        place.region = name
        if not place.is_tracked:
            raise InputError(
                f"Regions are forecast by tracking, but {name!r} would get a plain fit. Give drift or a "
                "window, or leave out unknowns."
            )
        if list(place.observe) != list(first.observe):
            raise InputError(
                f"Every region needs the same series, but {name!r} has others. A series may be blank."
            )
    return list(places.values())


def _place(call: ForecastCall) -> ForecastTerms:
    call = with_defaults(call if call.given.start is not None else call.changed(start=_start(call)))
    return ForecastTerms(call, call.setting(), call.calibration.checked())


def _start(call: ForecastCall) -> datetime.date | None:
    """A window needs no start date: the default is the day before the first that any dated series covers."""
    has_window = with_defaults(call).window is not None
    firsts = [
        series_days(each.data, _ANY_DATE, f"Series {name!r}")[0][0] - (7 if is_weekly(each) else 1)
        for name, each in call.calibration.checked().observe.items()
        if has_window and is_series(each.data) and calendar.is_dated(each.data)
    ]
    return _ANY_DATE + datetime.timedelta(min(firsts)) if firsts else None
