"""The arguments that `forecast` and `backtest` add to those of a fit, checked."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._forecasting.as_of import Held
from jaxepi._inference.observing.alignment import DatedValues, read_window
from jaxepi._inference.observing.coverage import is_weekly, with_coverage
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.inputs.calendar import day_of, is_date, is_dated, is_series, period_closes, series_days
from jaxepi._model.numbers import as_amount, as_count, as_floats, brief
from jaxepi._model.parameter import require_within
from jaxepi._running.setting import Setting

_LEAST_WINDOW, _LEAST_DRAWS, _MANY = 7, 20, 20
_ANY_DATE = datetime.date(2000, 1, 1)


@dataclass(frozen=True)
class ForecastTerms:
    """What the forecasts of one call have in common.

    Attributes:
        scenarios, drift: As the caller gave them.
        held: The schedules that count as data, and are therefore cut at each origin.
        window: How many days of data a forecast reads; all of them if `None`.
        last: The latest origin.
        vintages: For some series and origins, values as they were then published.
        provisional: The share of its final size that the last value is taken to have.
    """

    observe: Mapping[str, Observed]
    rows: Mapping[str, DatedValues]
    scenarios: Any
    held: Held
    horizon: int
    drift: Any
    damping: float | None
    window: int | None
    volatility: dict[str, float]
    last: int
    draws: int
    seed: int
    vintages: Mapping[str, Mapping[int, DatedValues]]
    provisional: float
    borrow: bool
    combine: bool

    @classmethod
    def of(cls, arguments: Mapping[str, Any], setting: Setting, calibration: Calibration) -> "ForecastTerms":
        """From the `locals()` of a public call. The last origin ends the setting's span, or else the data."""
        get, observe = arguments.get, with_coverage(calibration.observe, setting)
        rows, times = read_window(observe, setting)
        given = setting.parameters.items() if isinstance(setting.parameters, Mapping) else ()
        terms = cls(
            observe,
            rows,
            get("scenarios"),
            # Past origins must not see how a schedule went on.
            {
                name: period_closes(value, setting.start, f"Parameter {name!r}")
                for name, value in given
                if "origins" in arguments or is_series(value)
            },
            as_count(get("horizon"), "horizon"),
            get("drift"),
            None if get("damping") is None else as_amount(get("damping"), "damping, in days,"),
            None if get("window") is None else as_count(get("window"), "window", _LEAST_WINDOW),
            _read_volatility(get("volatility")),
            int(times[-1]),
            as_count(get("n"), "n", _LEAST_DRAWS),
            as_count(get("seed"), "seed", 0),
            _read_vintages(get("vintages"), rows, setting.start),
            1.0 if get("provisional") is None else as_amount(get("provisional"), "provisional"),
            bool(get("borrow")),
            bool(get("combine")),
        )
        if terms.is_tracked and (calibration.roughness or terms.volatility):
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
        if not 0.1 <= terms.provisional <= 2:
            raise InputError(
                f"provisional is the share of its final size that the last value has, such as 0.9, not "
                f"{terms.provisional:g}."
            )
        return terms

    def published(self, name: str, origin: int) -> DatedValues:
        """A series as it stood at an origin."""
        days, values = self.rows[name]
        values = values[days <= origin]
        days = days[days <= origin]
        if (then := self.vintages.get(name, {}).get(origin)) is not None:
            # A 0 on a day that has no row of its own is no report, and closes no interval.
            is_report = (then.values != 0) | (self.observe[name].covers != "interval")
            revised = then.on(every := np.union1d(days, then.days[is_report & (then.days <= origin)]))
            days, values = every, np.where(np.isnan(revised), DatedValues(days, values).on(every), revised)
        return DatedValues(days, values)

    def known(self, name: str, origin: int) -> DatedValues:
        """The same without missed reports, and with its last value made up for those still to come."""
        days, values = self.published(name, origin)
        values[self.missed(name, values)] = np.nan
        period, filled = 7 if name in self.weekly else 1, np.flatnonzero(~np.isnan(values))
        is_total = self.observe[name].covers == "total"
        if self.provisional != 1 and len(filled) > is_total and days[filled[-1]] > origin - period:
            last, before = values[filled[-1]], values[filled[-2]] if is_total else 0
            final = before + (last - before) / self.provisional
            values[filled[-1]] = final if (values[filled] % 1).any() else round(final)
        return DatedValues(days, values)

    def missed(self, name: str, values: np.ndarray) -> np.ndarray:
        """Which weeks have next to no counts after two with many, as no outbreak would bring about."""
        before = np.pad(values, (2, 0))
        level = np.minimum(before[1:-1], before[:-2])
        return (name in self.weekly) & self.is_tracked & (level >= _MANY) & (values < level / _MANY)

    @property
    def is_tracked(self) -> bool:
        """Whether the model is tracked through the data, rather than fitted as `fit` does it."""
        return bool(self.drift) or self.window is not None or self.damping is not None

    @property
    def weekly(self) -> tuple[str, ...]:
        return tuple(name for name, each in self.observe.items() if each.covers == "week")


def read_arguments(arguments: Mapping[str, Any]) -> tuple[Setting, Calibration, ForecastTerms]:
    """A moving window needs no start to be given: time 0 is then the eve of the data."""
    calibration, start = Calibration.of(arguments), arguments["start"]
    if start is None and arguments["window"] is not None:
        start = first_eve(calibration.observe)
    setting = Setting.of({**arguments, "start": start}, needs_span=False)
    return setting, calibration, ForecastTerms.of(arguments, setting, calibration)


def first_eve(observe: Any) -> datetime.date | None:
    """The day before the first that any dated series counts."""
    firsts = [
        series_days(each.data, _ANY_DATE, f"Series {name!r}")[0][0] - (7 if is_weekly(each) else 1)
        for name, each in Calibration.of({"observe": observe}).observe.items()
        if is_series(each.data) and is_dated(each.data)
    ]
    return _ANY_DATE + datetime.timedelta(min(firsts)) if firsts else None


def _read_vintages(
    vintages: Any, rows: Mapping[str, DatedValues], start: datetime.date | None
) -> dict[str, Any]:
    if vintages is not None and not isinstance(vintages, Mapping):
        raise InputError(f"vintages must map a series' name to a table, but it is {brief(vintages)}.")
    found: dict[str, Any] = {}
    for name, table in (vintages or {}).items():
        if name not in rows:
            raise unknown_name("series", name, rows, "vintages")
        if not hasattr(table, "columns"):
            raise InputError(
                f"The vintages of {name!r} must be a DataFrame with a column for each origin, which holds "
                f"the values as they were then published. They are {brief(table)}."
            )
        what = f"A vintage of {name!r}"
        found[name] = {
            day_of(origin, start, what) if is_date(origin) else as_count(origin, what): DatedValues(
                *series_days(column.dropna(), start, what)
            )
            for origin, column in table.items()
            if column.notna().any()
        }
    return found


def _read_volatility(volatility: Any) -> dict[str, float]:
    if volatility is not None and not isinstance(volatility, Mapping):
        raise InputError(
            f"volatility must map parameters to numbers, as in {{'beta': 0.03}}, not {brief(volatility)}."
        )
    found = {}
    for name, value in (volatility or {}).items():
        what = f"The volatility of {name!r}"
        spread = as_floats(value, what)
        if spread.ndim:
            raise InputError(f"{what} must be one number, but it is {brief(value)}.")
        require_within(spread, (0, 1), what)
        found[name] = float(spread)
    return found
