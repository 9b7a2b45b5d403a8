"""Determines the period that each value of a series covers. Every analysis does so once, before using it.

What the caller or the file reader has stated is used. Ambiguous data are refused.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._errors import InputError
from jaxepi._inference.observing.alignment import DatedValues, read_window
from jaxepi._inference.observing.observed import Observed
from jaxepi._model import PERIOD, UNIT
from jaxepi._model.inputs.calendar import is_dated, is_series, row_lengths
from jaxepi._model.inputs.schedules import numbered_by
from jaxepi._running.setting import Setting

if TYPE_CHECKING:
    import pandas as pd

_WEEK = 7
# A weekday counts as closed (without reporting) if its lack of reports has a p-value below `_CHANCE` over the
# whole window, or below `_WINDOW_CHANCE` in any period of `_WINDOW` days.
_CHANCE, _WINDOW_CHANCE, _WINDOW = 1e-3, 1e-5, 42
# Fewer gaps than this are holidays.
_FEWEST_GAPS = 3
# A day without cases is likely next to a count of up to `_SMALL`, and unlikely before one of `_LARGE`.
_SMALL, _LARGE = 2, 10
# The number of values, and the difference in deviance, needed to tell rising counts from cumulative ones.
_FEWEST_RISING, _EVIDENCE = 10, 20.0
# How far seven times a mean can lie from a whole number, if the mean was published with two decimals.
_ROUNDING = 0.04


def with_coverage(observe: Mapping[str, Observed], setting: Setting) -> dict[str, Observed]:
    """The series with `covers` filled in, and their rows converted to match. Blanks then mean missing."""
    observe = {name: _in_days(name, each, setting) for name, each in observe.items()}
    rows, times = read_window(observe, setting)
    found = {}
    for name, observed in observe.items():
        try:
            stock = observed.stock is not None
            found[name] = observed if stock else _set_covers(name, observed, rows[name], times[-1], setting)
        except InputError:
            # Whether a function counts or measures a stock is known only once it has been traced.
            if observed.function is None or observed.covers is not None:
                raise
            found[name] = observed
    return found


def require_coverage(name: str, observed: Observed, setting: Setting) -> None:
    """The same check for a function, once tracing has shown that it returns counts."""
    if observed.covers is None:
        rows, times = read_window({name: observed}, setting)
        _set_covers(name, observed, rows[name], times[-1], setting)


def is_weekly(observed: Observed) -> bool:
    """Whether the caller or the file reader has stated that each value spans a week."""
    if observed.covers is None and observed.flow is not None:
        return bool(np.all(_marked_lengths(observed.data) == _WEEK))
    return observed.covers in ("week", "week_mean")


def _marked_lengths(data: "pd.Series") -> np.ndarray:
    """The days that each row spans, from the file reader's `attrs` or a PeriodIndex; 1 without either."""
    lengths = row_lengths(data) if is_series(data) and len(data) else None
    return np.ones(1) if lengths is None else lengths


def _series(days: np.ndarray, values: np.ndarray) -> "pd.Series":
    import pandas as pd

    return pd.Series(values, days)


def _in_days(name: str, observed: Observed, setting: Setting) -> Observed:
    """Reindex a series that is numbered by weeks to the last day of each week."""
    data = observed.data
    if observed.covers == "day" or not is_series(data) or is_dated(data):
        return observed
    mark = data.attrs.get(UNIT)
    if not (unit := numbered_by(mark or data.index.name, np.sort(data.index))):
        return observed
    is_by_day = any("day" in (each.unit or "") for each in setting.model.parameters.values())
    if unit != "week" or not (observed.covers == "week" or (mark and is_by_day)):
        remedy = 'covers = "week" (or index it by 7, 14, 21, ...)' if unit == "week" else "dates"
        raise InputError(
            f"The series {name!r} is numbered by {unit}. If the model's rates are per day, give it {remedy}. "
            f'If they are per {unit}, add covers = "day", or read it with date_format = "number".'
        )
    factor = observed._factor
    if is_series(factor) and not is_dated(factor) and data.index.isin(factor.index).all():
        days = _WEEK * factor.index.to_numpy()[:, None] - np.arange(_WEEK)
        factor = _series(days.ravel(), factor.to_numpy().repeat(_WEEK))
    weeks = _series(_WEEK * data.index.to_numpy(), data.to_numpy())
    weeks.attrs[PERIOD] = "week"
    covariate = None if observed.covariate is None else np.asarray(observed.covariate)
    covers = None if observed.stock else observed.covers
    return observed._with_factor(factor, data=weeks, covers=covers, covariate=covariate)


def _set_covers(name: str, observed: Observed, rows: DatedValues, last: float, setting: Setting) -> Observed:
    if rows.has_replicates:
        return _with_replicates(name, observed, rows, last, setting)
    covers, gaps, (days, values) = observed.covers, observed.gaps, rows
    known = ~np.isnan(values)
    inside = known & (days > 0) & (days <= last)
    window = DatedValues(days[inside], values[inside])
    if not inside.any():
        return replace(observed, covers=covers or "day")
    lengths = _marked_lengths(observed.data) if covers is None and observed.flow else np.ones(1)
    if covers is None:
        _refuse_totals_and_means(name, DatedValues(days[known], values[known]))
        if (lengths == 1).all() and gaps != "later":
            _refuse_unless_daily(name, observed, window)
        covers = "week" if (lengths == _WEEK).all() else "day"
    if covers == "day" and (lengths > 1).any():
        # For periods such as months, a blank row marks the start of each that does not follow another.
        days = np.union1d(days, days - lengths)
        covers, values = "interval", rows.on(days)
    elif covers == "week_mean":
        # Consecutive rolling means overlap by six days, so only every seventh is kept.
        kept = (days - window.days[-1]) % _WEEK == 0
        covers, days, values = "week", days[kept], _WEEK * values[kept]
        if (abs(values - values.round())[known[kept]] < _ROUNDING).all():
            values = values.round()
    elif covers == "interval" or gaps == "later":
        kept = ~_unreported(name, gaps, rows, window, setting)
        covers, days, values = "interval", days[kept], values[kept]
        values = np.nan_to_num(values) if gaps == "zero" else values
    elif covers != "total":
        period = _WEEK if covers == "week" else 1
        if gaps == "zero":
            days = np.union1d(days, np.arange(period + window.days[0] % period, last + 1, period))
            values = np.where(days > 0, np.nan_to_num(rows.on(days)), rows.on(days))
        elif gaps is None and _lacks_zeros(window, period):
            raise InputError(
                f"The series {name!r} has small counts and {covers}s without a value, but no zero. If those "
                f'{covers}s had no cases, add gaps = "zero". If their counts are not known, add '
                'gaps = "unknown"; if the next value holds them, gaps = "later".'
            )
    is_same = days is rows.days and values is rows.values
    data = observed.data if is_same else _series(days, values)
    return replace(observed, data=data, covers=covers, gaps="unknown")


def _with_replicates(
    name: str, observed: Observed, rows: DatedValues, last: float, setting: Setting
) -> Observed:
    """The first value of each date tells what the counts cover."""
    days, firsts = np.unique(rows.days, return_index=True)
    covers = observed.covers or ("week" if is_weekly(observed) else None)
    single = replace(observed, data=_series(days, rows.values[firsts]), covers=covers)
    found = _set_covers(name, single, DatedValues(days, rows.values[firsts]), last, setting)
    if found.data is not single.data or found.covers not in ("day", "week"):
        repeated = setting.describe(rows.days[1:][np.diff(rows.days) == 0][0])
        raise InputError(
            f"{name!r} has several rows for {repeated}, but only counts of a day or a week can be "
            "replicates, with no gaps filled in. Select one of the rows, or sum them, first."
        )
    return replace(found, data=observed.data)


def _refuse_totals_and_means(name: str, known: DatedValues) -> None:
    values = known.values
    if _looks_cumulative(np.diff(values)) and not _scatters_as_counts(known):
        raise InputError(
            f'The series {name!r} hardly ever falls. If it is a running total, add covers = "total". If each '
            'value counts only new cases, add covers = "day", or covers = "week", or covers = "interval" for '
            "the days since the value before."
        )
    # The first six may be means of fewer days.
    sums = _WEEK * values[_WEEK - 1 :]
    if (abs(sums - sums.round()) < _ROUNDING).all() and np.count_nonzero(sums.round() % _WEEK) >= _WEEK:
        raise InputError(
            f"The values of {name!r} are all multiples of 1/7. If each is the mean of the seven days that "
            'end on its date, add covers = "week_mean"; a centred mean must first be dated three days later. '
            'If each belongs to its own day, add covers = "day".'
        )


def _looks_cumulative(steps: np.ndarray) -> bool:
    """Whether these differences look like those of a cumulative series. A short one may fall once."""
    falls, rises = steps[steps < 0], np.sum(steps > 0)
    corrected = len(falls) == 1 and len(steps) >= 8 and -falls[0] < 0.05 * steps.sum()
    is_rising = rises > 0.3 * len(steps) or rises >= 5 * (1 + len(falls))
    return len(steps) >= 3 and (len(falls) < 0.05 * len(steps) or corrected) and bool(is_rising)


def _scatters_as_counts(known: DatedValues) -> bool:
    """Whether a rising series is clearly incidence with independent errors, as in fast growth.

    The errors of a cumulative series add up instead. So the likelihood of the values about a smooth trend is
    compared with that of the increments about another.
    """
    days, values = known
    if len(values) < _FEWEST_RISING or np.ptp(np.diff(days)) or (values % 1).any():
        return False
    degree = min(2 + len(values) // 10, 6)

    def squares_about_trend(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, sizes = np.arange(len(counts)), np.maximum(counts, 0.5)
        curve = np.exp(np.polynomial.Polynomial.fit(x, np.log(sizes), degree, w=np.sqrt(sizes))(x))
        return (counts - curve) ** 2, np.maximum(curve, 0.5)

    def deviance(squares: np.ndarray, variances: np.ndarray) -> float:
        return float((squares / variances + np.log(variances)).sum(axis=1).min())

    (squares, means), (step_squares, steps) = map(squares_about_trend, (values[1:], np.diff(values)))
    as_counts = deviance(squares, means * np.array([[1], [1.5], [2]]))
    as_total = deviance(step_squares, steps + np.geomspace(1e-4, 10, 16)[:, None] * steps**2)
    return as_total - as_counts > _EVIDENCE


def _refuse_unless_daily(name: str, observed: Observed, window: DatedValues) -> None:
    steps = np.diff(window.days)
    if len(steps) and not (steps % _WEEK).any():
        raise InputError(
            f"The values of {name!r} lie whole weeks apart. If each counts the week that ends on its date, "
            'add covers = "week"; if the days since the value before, covers = "interval"; if only its own '
            'day, covers = "day".'
        )
    closed = _closed_weekdays(window)
    is_modelled = observed.weekday is not False and np.isin(closed, window.days % _WEEK).all()
    if len(closed) and not is_modelled:
        raise InputError(
            f"The series {name!r} reports nothing on {len(closed)} of the days of the week. If the next "
            'report holds their cases, as a Monday may hold the weekend, add covers = "interval". If each '
            'value counts only its own day, add covers = "day".'
        )
    if observed.gaps is None and len(steps) >= 2 and np.median(steps) > 1 and not _lacks_zeros(window, 1):
        raise InputError(
            f"The series {name!r} has a value about every {np.median(steps):g} days. If each counts the days "
            'since the value before, add covers = "interval". If it counts only its own day, add '
            'covers = "day", and gaps = "zero" if the days between had no cases.'
        )


def _closed_weekdays(window: DatedValues) -> np.ndarray:
    """The days of the week, as times modulo 7, that are absent, blank or 0 too often for chance."""
    days = window.days[window.values != 0]
    if not len(days) or (days % 1).any() or (np.diff(days) == 1).all():
        return np.zeros(0)
    every = np.arange(days[0], days[-1] + 1).astype(int)
    is_reported, found = np.isin(every, days), set()
    periods = [(slice(at, at + _WINDOW), _WINDOW_CHANCE) for at in range(0, len(every), _WEEK)]
    for period, limit in (slice(None), _CHANCE), *periods:
        weekdays, reported = every[period] % _WEEK, is_reported[period]
        closed, count = set(weekdays.tolist()) - set(weekdays[reported].tolist()), int(reported.sum())
        if closed:
            others = int(np.isin(weekdays, list(closed), invert=True).sum())
            ways = math.comb(_WEEK, len(closed)) * math.comb(others, count)
            found |= closed if ways / math.comb(len(weekdays), count) < limit else set()
    return np.array(sorted(found))


def _unreported(
    name: str, gaps: str | None, rows: DatedValues, window: DatedValues, setting: Setting
) -> np.ndarray:
    """The rows of a series of intervals to drop, because the next report includes their cases."""
    days, values = rows
    blank, zero, reported = np.isnan(values), values == 0, np.nan_to_num(values) != 0
    is_closed = np.isin(days % _WEEK, _closed_weekdays(window))
    # The first row opens the first interval, whatever it holds.
    blank[0] = zero[0] = False
    if gaps is None and (blank & is_closed).any():
        gaps = "later"
    resumed = days[1:][blank[:-1] & ~blank[1:]]
    resumed = resumed[np.isin(resumed, window.days[1:])]
    if gaps is None and len(resumed) >= _FEWEST_GAPS:
        raise InputError(
            f"{len(resumed)} values of {name!r} follow a blank, the first on "
            f"{setting.describe(resumed[0])}. If each holds the cases of the blank rows too, add "
            'gaps = "later". If it counts only from the blank row, add gaps = "unknown".'
        )
    if not (zero & is_closed).any():
        return blank & (gaps == "later")
    # If closed weekdays are recorded as 0, holidays are assumed to be too.
    following = np.append(values[reported], 0)[np.searchsorted(days[reported], days)]
    return (blank & (gaps == "later")) | (zero & (is_closed | (following >= _LARGE)))


def _lacks_zeros(window: DatedValues, period: int) -> bool:
    """Whether zeros seem to be omitted: the counts are never 0, but several gaps lie beside small ones."""
    days, values = window
    is_small = np.minimum(values[1:], values[:-1]) <= _SMALL
    count = np.sum((np.diff(days) > period) & is_small)
    return bool(count >= _FEWEST_GAPS and values.all() and not (values % 1).any())
