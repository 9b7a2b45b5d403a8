"""What is known at an origin. Every forecast is made from this alone, which keeps later data out of it."""

import datetime
from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.fit import BY_REGION, each_region
from jaxepi._inference.observing.alignment import AlignedSeries, DatedValues, align, read_window
from jaxepi._inference.observing.coverage import is_weekly, with_coverage
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.checks import plain_defaults
from jaxepi._model.flows import Infection, Product, Rate, evaluate
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import (
    day_of,
    describe_day,
    is_date,
    is_dated,
    is_series,
    period_closes,
    series_days,
)
from jaxepi._model.inputs.schedules import Schedule, Smooth
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model, require_model
from jaxepi._model.numbers import as_amount, as_count, as_floats, brief
from jaxepi._model.parameter import require_within
from jaxepi._model.views import Values
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Setting, Span

Drift = Sequence[str | Sequence[str]] | str
# A shorter window cannot show a weekday pattern, and fewer draws give no 95% quantile.
_LEAST_WINDOW, _LEAST_DRAWS = 7, 20
# No outbreak falls by this factor in a week from at least this count, so such a week is a missed report.
_MISSED_FALL = 20
# The default window and damping half-life in days, from COVID-19 in 2020-21; see docs/forecasting.md.
_WINDOW, _DAMPING = 42, 14
_ANY_DATE = datetime.date(2000, 1, 1)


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


def inputs_at(
    inputs: Inputs, names: Mapping[str, np.ndarray | None], origin: int, setting: Setting
) -> Inputs:
    """`inputs` with the named schedules held at their last value from `origin` on, unless they are fitted."""
    held = {}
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
            raise _begins_late(f"Parameter {name!r}", origin, setting.start)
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
    """Align the `rows` that are known at the origin with the run."""
    days, values = rows.days - span.opening, rows.values
    times, origin = np.arange(span.end - span.opening + 1.0), span.origin - span.opening
    opened = start and start + datetime.timedelta(span.opening)
    observed = with_known_scale(name, observed, span, start)
    past = align(name, observed, DatedValues(days, values), times[: origin + 1], opened, is_count)
    # A correction that makes a count negative says nothing of that day.
    usable = past.data >= 0
    if not usable.any():
        raise InputError(f"{name!r} has only negative values up to {describe_day(span.origin, start)}.")
    total, ahead = None, origin + np.arange(1.0, span.horizon + 1)
    if observed.covers == "week":
        ahead = ahead[(ahead - past.closes[-1]) % 7 == 0]
    if not len(ahead):
        raise InputError(f"No week of {name!r} ends within {span.horizon} days. Give a horizon of 7 or more.")
    covers, edges = "week" if observed.covers == "week" else "day", ahead
    if observed.covers == "total":
        covers, edges = "interval", np.insert(ahead, 0, past.closes[-1])
        total = float(values[days == past.closes[-1]][0])
    observed = replace(observed, covers=covers)
    future = align(name, observed, DatedValues(edges, 0 * edges), times, opened, is_count)
    kept = np.append(usable, np.ones(len(ahead), bool))
    closes, opens = np.append(past.closes, future.closes), np.append(past.opens, future.opens)
    weights = np.vstack([_dense(aligned, len(times) - is_count) for aligned in (past, future)])
    lengths, data = np.maximum(closes - opens, 1), np.asarray(past.data[usable])
    return ForecastTarget(closes[kept] + span.opening, lengths[kept], data, weights[kept], total)


def _dense(aligned: AlignedSeries, length: int) -> np.ndarray:
    weights = np.zeros((len(aligned.index), length))
    np.add.at(weights, (np.arange(len(weights))[:, None], aligned.index), aligned.weight)
    return weights


def with_known_scale(
    name: str, observed: Observed, span: ForecastSpan, start: datetime.date | None
) -> Observed:
    """The series with its scale indexed from the opening, and held at its last value after the origin."""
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


class ForecastOptions(NamedTuple):
    """The options as the caller gave them. `forecast` and `backtest` describe each."""

    horizon: int = 14
    drift: Drift = ()
    damping: float | None = None
    window: int | None = None
    volatility: Mapping[str, float] | None = None
    borrow: bool | None = None
    combine: bool = False
    provisional: float | None = None
    n: int = 1000
    seed: int = 0
    regions: Mapping[Any, Mapping[str, object]] | None = None
    scenarios: Mapping[str, Mapping[str, object]] | None = None
    vintages: Mapping[str, pd.DataFrame] | None = None
    is_backtest: bool = False

    def checked(self) -> "ForecastOptions":
        share, volatility = self.provisional, self.volatility or {}
        if share is not None and not 0.1 <= (share := as_amount(share, "provisional")) <= 2:
            raise InputError(
                f"provisional is the last value's share of its final size, such as 0.9, not {share:g}."
            )
        if not isinstance(volatility, Mapping):
            raise InputError(f"volatility must be a table such as {{'beta': 0.03}}, not {brief(volatility)}.")
        for name, value in volatility.items():
            what = f"The volatility of {name!r}"
            require_within(np.asarray(as_amount(value, what, may_be_zero=True)), (0, 1), what)
        return self._replace(
            horizon=as_count(self.horizon, "horizon"),
            damping=None if self.damping is None else as_amount(self.damping, "damping, in days,"),
            window=None if self.window is None else as_count(self.window, "window", _LEAST_WINDOW),
            provisional=share,
            n=as_count(self.n, "n", _LEAST_DRAWS),
            seed=as_count(self.seed, "seed", 0),
        )


@dataclass(frozen=True)
class ForecastTerms:
    """The checked options and data of one place.

    Attributes:
        held: The schedules that count as data, and are therefore frozen at each origin. A weekly or monthly
            one maps to the last day of each period.
        last: The latest origin.
        vintages: For some series and origins, values as they were then published.
    """

    setting: Setting
    calibration: Calibration
    options: ForecastOptions
    observe: Mapping[str, Observed]
    rows: Mapping[str, DatedValues]
    held: Mapping[str, np.ndarray | None]
    last: int
    vintages: Mapping[str, Mapping[int, DatedValues]]
    region: Hashable = None

    @classmethod
    def checked(cls, options: ForecastOptions, setting: Setting, calibration: Calibration) -> "ForecastTerms":
        """The last origin is the end of the setting's span, or else of the data."""
        observe = with_coverage(calibration.observe, setting)
        rows, times = read_window(observe, setting)
        for name, each in observe.items():
            if callable(each.noise):
                raise InputError(
                    f"A forecast draws new values of {name!r}, but its noise is a log-density, which gives "
                    "no sampler. Choose a built-in noise, or for the curve alone use sweep(fit, draws=...)."
                )
            is_plain = not (options.is_backtest or options.drift or options.window or options.borrow)
            if isinstance(each.reporting, Schedule) and not is_plain:
                raise InputError(
                    f"The reporting of {name!r} is a schedule, which only the forecast of a fit follows. "
                    "Give it as a series in scale=, or use forecast(fit)."
                )
            if rows[name].has_replicates:
                raise InputError(
                    f"{name!r} has several rows for one date, but a forecast takes one. Select one of them, "
                    "or sum them, first."
                )
        given = setting.parameters.items() if isinstance(setting.parameters, Mapping) else ()
        held = {
            name: period_closes(value, setting.start, f"Parameter {name!r}")
            for name, value in given
            # A backtest must not see how any schedule went on. A forecast follows it, unless it is data.
            if options.is_backtest or is_series(value)
        }
        vintages = _read_vintages(options.vintages, rows, setting.start)
        terms = cls(setting, calibration, options.checked(), observe, rows, held, int(times[-1]), vintages)
        if terms.is_tracked and (calibration.roughness or options.volatility):
            raise InputError(
                "roughness and volatility belong to a plain fit. With drift or a window, leave them out and "
                "name the parameters that change in drift=."
            )
        if not terms.is_tracked and not calibration.unknowns:
            raise InputError("Say what to fit: give unknowns=, or drift= for parameters that keep changing.")
        for name in terms.vintages:
            if calibration.observe[name].covers == "week_mean":
                raise InputError(
                    f"{name!r} is forecast as weekly counts, which vintages of its means cannot revise. Give "
                    "both as weekly counts, with covers='week', or leave the vintages out."
                )
        return terms

    def published(self, name: str, origin: int) -> DatedValues:
        """A series as it stood at an origin."""
        days, values = self.rows[name]
        values = values[days <= origin]
        days = days[days <= origin]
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
        is_total, share = self.observe[name].covers == "total", self.options.provisional or 1
        if share != 1 and len(filled) > is_total and days[filled[-1]] > origin - period:
            last, before = values[filled[-1]], values[filled[-2]] if is_total else 0
            final = before + (last - before) / share
            values[filled[-1]] = final if (values[filled] % 1).any() else round(final)
        return DatedValues(days, values)

    def missed(self, name: str, values: np.ndarray) -> np.ndarray:
        """Which weeks fall implausibly far below both weeks before them."""
        before = np.pad(values, (2, 0))
        level = np.minimum(before[1:-1], before[:-2])
        return (
            (level >= _MISSED_FALL)
            & (values < level / _MISSED_FALL)
            & (self.is_tracked and name in self.weekly)
        )

    def observed_at(self, span: ForecastSpan) -> dict[str, Observed]:
        """The series as a fit at the origin would be given them."""
        found = {}
        for name, observed in self.observe.items():
            days, values = self.known(name, span.origin)
            scaled = with_known_scale(name, observed, span, self.setting.start)
            found[name] = scaled._with_factor(scaled._factor, data=pd.Series(values, days))
        return found

    def label(self, name: str) -> str:
        """The name of a series' target."""
        return name if self.region is None else f"{name}[{self.region}]"

    @property
    def is_tracked(self) -> bool:
        """Whether the model is tracked by the Kalman smoother, rather than fitted as by `fit`."""
        options = self.options
        return bool(options.drift) or options.window is not None or options.damping is not None

    @property
    def weekly(self) -> tuple[str, ...]:
        return tuple(name for name, each in self.observe.items() if each.covers == "week")


def as_day(origin: object, start: datetime.date | None, what: str) -> int:
    return day_of(origin, start, what) if is_date(origin) else as_count(origin, what)


def _read_vintages(
    vintages: Mapping[str, pd.DataFrame] | None, rows: Mapping[str, DatedValues], start: datetime.date | None
) -> dict[str, dict[int, DatedValues]]:
    found, vintages = {}, {} if vintages is None else vintages
    if not isinstance(vintages, Mapping) or not all(isinstance(x, pd.DataFrame) for x in vintages.values()):
        raise InputError(
            "vintages must map a series' name to a DataFrame with a column for each origin, which holds the "
            f"values as they were then published. It is {brief(vintages)}."
        )
    for name, table in vintages.items():
        if name not in rows:
            raise unknown_name("series", name, rows, "vintages")
        what = f"A vintage of {name!r}"
        found[name] = {
            as_day(origin, start, what): DatedValues(*series_days(column.dropna(), start, what))
            for origin, column in table.dropna(axis=1, how="all").items()
        }
    return found


class FitArguments(NamedTuple):
    """The arguments of `Calibration.checked`, to which a region may still add its own."""

    observe: Mapping[str, Observed] | None = None
    unknowns: Ranges | None = None
    constraints: Sequence[str] = ()
    priors: Mapping[str, object] | None = None
    roughness: Mapping[str, float] | None = None
    starts: int = 1
    optimizer_steps: int = 0


class ForecastCall(NamedTuple):
    """The arguments of a public call, unchecked."""

    given: Given = Given(None)
    span: Span = Span()
    integration: Integration = Integration()
    workers: Workers = Workers()
    fitting: FitArguments = FitArguments()
    options: ForecastOptions = ForecastOptions()

    def keywords(self) -> dict[str, object]:
        return {name: value for part in self for name, value in part._asdict().items()}

    def replaced(self, keywords: Mapping[str, Any]) -> "ForecastCall":
        """A copy with the keyword arguments that a region or a study overrides."""
        parts: Sequence[Any] = self
        return ForecastCall(
            *(x._replace(**{k: keywords[k] for k in x._fields if k in keywords}) for x in parts)
        )


def read_places(call: ForecastCall) -> list[ForecastTerms]:
    """The terms of each region, all with one start date; without regions, those of one place."""
    if call.options.regions is None:
        return [_place(with_defaults(call))]
    allowed = [key for key in BY_REGION if key not in ("start", "end", "days", "targets")]
    allowed += ["vintages"] * call.options.is_backtest
    if call.given.start is None:
        starts = each_region(call.keywords(), lambda own: _start(with_defaults(call.replaced(own))), allowed)
        call = call.replaced({"start": min(filter(None, starts.values()), default=None)})
    places = each_region(call.keywords(), lambda own: _place(with_defaults(call.replaced(own))), allowed)
    first = next(iter(places.values()))
    if not first.is_tracked:
        raise InputError("Regions are forecast by tracking. Give drift or a window, or leave out unknowns.")
    for name, place in places.items():
        if list(place.observe) != list(first.observe):
            raise InputError(
                f"Every region needs the same series, but {name!r} has others. A series may be blank."
            )
    return [replace(place, region=name) for name, place in places.items()]


def _place(call: ForecastCall) -> ForecastTerms:
    calibration = Calibration.checked(**call.fitting._asdict(), seed=call.options.seed)
    given = call.given._replace(start=_start(call)) if call.given.start is None else call.given
    setting = Setting.checked(
        given, call.span, call.integration, call.workers, needs_span=False, has_data=True
    )
    return ForecastTerms.checked(call.options, setting, calibration)


def _start(call: ForecastCall) -> datetime.date | None:
    """A window needs no start date: the default is the day before the first that any dated series covers."""
    firsts = [
        series_days(each.data, _ANY_DATE, f"Series {name!r}")[0][0] - (7 if is_weekly(each) else 1)
        for name, each in Calibration.checked(call.fitting.observe).observe.items()
        if call.options.window is not None and is_series(each.data) and is_dated(each.data)
    ]
    return _ANY_DATE + datetime.timedelta(min(firsts)) if firsts else None


def with_defaults(call: ForecastCall) -> ForecastCall:
    """Unless the call says what to fit, transmission drifts in a window whose initial outbreak is fitted."""
    given, options, unknowns = call.given, call.options, call.fitting.unknowns
    require_model(given.model)
    is_chosen = bool(options.window or unknowns or options.drift)
    if options.borrow is None:
        # A caller who chose a window for one place expects nothing before it to be read.
        options = options._replace(borrow=options.regions is not None or not is_chosen)
    if not (is_chosen or options.volatility or call.fitting.roughness):
        damping = _DAMPING if options.damping is None else options.damping
        options = options._replace(drift=[_transmission(given.model)], window=_WINDOW, damping=damping)
    names = unknowns if isinstance(unknowns, Mapping | list | tuple) else ()
    infected, people = infected_part(given.model).compartments, given.population
    is_seeded = isinstance(given.initial, Sized) and len(given.initial) > 0
    is_seeded = is_seeded or any(f"initial.{name}" in names for name in infected)
    if options.window and not is_seeded and not given.model.strata and isinstance(people, Real):
        # Only the proportions matter.
        given = given._replace(initial=dict.fromkeys(infected, 1e-6 * max(0.0, float(people))))
    return call._replace(given=given, options=options)


def _transmission(model: Model) -> list[str]:
    """The parameters to which the rates of infection are proportional."""

    def named(rate: Rate) -> Rate:
        return named(rate.factors[-1]) if isinstance(rate, Product) else rate

    def proportional(rate: Rate) -> list[str]:
        """The first parameter whose doubling doubles this function."""
        p, people = plain_defaults(model), dict.fromkeys(model._variables, np.ones(model._shape))
        t = np.zeros(())
        y = model._state(t, people, Values(p, model._trees))
        usual = evaluate(rate, t, y, Values(p, model._trees))
        return [
            name
            for name in model.parameters
            if np.any(usual)
            and np.allclose(evaluate(rate, t, y, Values(p | {name: 2 * p[name]}, model._trees)), 2 * usual)
        ][:1]

    rates = [x for flow in model.flows.values() if isinstance(flow, Infection) for x in flow.by.values()]
    names = [[rate] if isinstance(rate, str) else proportional(rate) for rate in map(named, rates)]
    if not names or not all(names):
        raise InputError("Say what to fit: give unknowns=, or drift= for parameters that keep changing.")
    return [name for (name,) in dict.fromkeys(map(tuple, names)) if np.any(model._default(name) != 0)]
