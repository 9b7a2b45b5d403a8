"""The arguments that `forecast` and `backtest` add to those of a fit, and the data known at each origin."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._forecasting.as_of import Held
from jaxepi._inference.observing.alignment import DatedValues, read_window
from jaxepi._inference.observing.coverage import with_coverage
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.inputs.calendar import day_of, is_date, is_series, period_closes, series_days
from jaxepi._model.numbers import as_amount, as_count, as_floats, brief
from jaxepi._model.parameter import require_within
from jaxepi._running.setting import Setting

if TYPE_CHECKING:
    import pandas as pd

Drift = Sequence[str | Sequence[str]] | str

# A shorter window cannot show a weekday pattern, and fewer draws give no 95% quantile.
_LEAST_WINDOW, _LEAST_DRAWS = 7, 20
# No outbreak falls by this factor in a week from at least this count, so such a week is a missed report.
_MISSED_FALL = 20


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
    regions: Mapping[Any, Mapping[str, object]] | None = None
    scenarios: Mapping[str, Mapping[str, object]] | None = None
    vintages: "Mapping[str, pd.DataFrame] | None" = None
    is_backtest: bool = False


@dataclass(frozen=True)
class ForecastTerms:
    """The checked options and data of one place.

    Attributes:
        held: The schedules that count as data, and are therefore frozen at each origin.
        last: The latest origin.
        vintages: For some series and origins, values as they were then published.
    """

    options: ForecastOptions
    observe: Mapping[str, Observed]
    rows: Mapping[str, DatedValues]
    held: Held
    last: int
    seed: int
    vintages: Mapping[str, Mapping[int, DatedValues]]

    @classmethod
    def checked(
        cls, options: ForecastOptions, setting: Setting, calibration: Calibration, seed: int
    ) -> "ForecastTerms":
        """The last origin is the end of the setting's span, or else of the data."""
        observe = with_coverage(calibration.observe, setting)
        rows, times = read_window(observe, setting)
        given = setting.parameters.items() if isinstance(setting.parameters, Mapping) else ()
        held = {
            name: period_closes(value, setting.start, f"Parameter {name!r}")
            for name, value in given
            # A backtest must not see how any schedule went on. A forecast follows it, unless it is data.
            if options.is_backtest or is_series(value)
        }
        vintages, seed = _read_vintages(options.vintages, rows, setting.start), as_count(seed, "seed", 0)
        terms = cls(_checked(options), observe, rows, held, int(times[-1]), seed, vintages)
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
            (name in self.weekly)
            & self.is_tracked
            & (level >= _MISSED_FALL)
            & (values < level / _MISSED_FALL)
        )

    @property
    def is_tracked(self) -> bool:
        """Whether the model is tracked by the Kalman smoother, rather than fitted as by `fit`."""
        options = self.options
        return bool(options.drift) or options.window is not None or options.damping is not None

    @property
    def weekly(self) -> tuple[str, ...]:
        return tuple(name for name, each in self.observe.items() if each.covers == "week")


class Place(NamedTuple):
    setting: Setting
    calibration: Calibration
    terms: ForecastTerms


def _checked(options: ForecastOptions) -> ForecastOptions:
    damping, window, share = options.damping, options.window, options.provisional
    if share is not None and not 0.1 <= (share := as_amount(share, "provisional")) <= 2:
        raise InputError(
            f"provisional is the share of its final size that the last value has, such as 0.9, not {share:g}."
        )
    return options._replace(
        horizon=as_count(options.horizon, "horizon"),
        damping=None if damping is None else as_amount(damping, "damping, in days,"),
        window=None if window is None else as_count(window, "window", _LEAST_WINDOW),
        volatility=_read_volatility(options.volatility),
        provisional=share,
        n=as_count(options.n, "n", _LEAST_DRAWS),
    )


def _read_vintages(
    vintages: object, rows: Mapping[str, DatedValues], start: datetime.date | None
) -> dict[str, dict[int, DatedValues]]:
    if vintages is not None and not isinstance(vintages, Mapping):
        raise InputError(f"vintages must map a series' name to a table, but it is {brief(vintages)}.")
    found = {}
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


def _read_volatility(volatility: object) -> dict[str, float]:
    if volatility is not None and not isinstance(volatility, Mapping):
        raise InputError(
            f"volatility must map parameters to numbers, as in {{'beta': 0.03}}, not {brief(volatility)}."
        )
    found = {}
    for name, value in (volatility or {}).items():
        what = f"The volatility of {name!r}"
        spread = np.asarray(as_floats(value, what))
        if spread.ndim:
            raise InputError(f"{what} must be one number, but it is {brief(value)}.")
        require_within(spread, (0, 1), what)
        found[name] = float(spread)
    return found
