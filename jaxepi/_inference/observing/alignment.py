"""Aligns each series of data with the saved times of a run, and with what its noise can produce."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxepi._errors import InputError
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.observed import Observed
from jaxepi._model.inputs.calendar import describe_day, is_series, series_days
from jaxepi._model.model import DAYS
from jaxepi._model.numbers import Array, as_floats
from jaxepi._running.setting import Setting
from jaxepi._words import counted, listed

_MOST_TIMES = 20_000
_NUMBERED_WEEKS = (
    "Plain numbers count days: index weekly values by 7, 14, 21 and so on, or read a file of numbered weeks "
    "with date_format='week_number'. For uneven periods, set covers='interval'. For a trailing sum, divide "
    "it by 7 and set covers='week_mean'."
)


class DatedValues(NamedTuple):
    """Values, and the time at which each one's day ends. Blanks are NaN."""

    days: np.ndarray
    values: np.ndarray

    @property
    def has_replicates(self) -> bool:
        return bool((np.diff(self.days) == 0).any())

    def on(self, days: np.ndarray) -> np.ndarray:
        """The values on these days, with NaN for a day that has none."""
        if not len(self.days):
            return np.full(np.shape(days), np.nan)
        index = np.minimum(np.searchsorted(self.days, days), len(self.days) - 1)
        return np.where(self.days[index] == days, self.values[index], np.nan)


@dataclass(frozen=True, eq=False)
class AlignedSeries:
    """The usable values of one series. Each is predicted by a weighted sum along the model's trajectory.

    Attributes:
        opens, closes: The start and end of the period that each value counts; equal for a stock.
        index, weight: A row for each value: the positions in the trajectory, and their weights.
        covariate: What a noise that is a function takes for each value.
    """

    data: np.ndarray
    opens: np.ndarray
    closes: np.ndarray
    index: np.ndarray
    weight: np.ndarray
    covariate: np.ndarray | None = field(default=None, kw_only=True)

    def predict(self, course: Array) -> Array:
        return (course[self.index] * self.weight).sum(-1)


def read_window(
    observe: Mapping[str, Observed], setting: Setting
) -> tuple[dict[str, DatedValues], np.ndarray]:
    """Each series as rows, and the saved times: every day of the window, and any data between days."""
    last: float | None = None if setting.times is None else math.ceil(setting.times[-1])
    rows = {
        name: _rows(observed.data, f"Series {name!r}", setting.start, last, observed.flow is not None)
        for name, observed in observe.items()
    }
    known = np.concatenate([[], *(each.days[~np.isnan(each.values)] for each in rows.values())])
    last = last or max(float(known.max(initial=0)), 1.0)
    inside = known[(known > 0) & (known <= last)]
    return rows, np.union1d(np.arange(int(last) + 1.0), inside)


def thinned(times: np.ndarray, rows: Mapping[str, DatedValues], time_unit: str) -> np.ndarray:
    """Keep few saved times in a very long window, such as one in seconds. Stocks need only their own."""
    if times[-1] < 1000 or (time_unit == DAYS and len(times) <= _MOST_TIMES):
        return times
    is_kept = np.isin(times, np.concatenate([times[-1:], *(each.days for each in rows.values())]))
    return times[is_kept | (times % 10 ** math.floor(math.log10(times[-1]) - 2) == 0)]


def _rows(
    data: object, what: str, start: datetime.date | None, last: float | None, is_count: bool
) -> DatedValues:
    if is_series(data):
        rows = DatedValues(*series_days(data, start, what, may_repeat=True))
    else:
        values = np.asarray(as_floats(data, what))
        if values.ndim != 1:
            raise InputError(
                f"{what} must be a pandas Series or a list of daily values, not shape {values.shape}."
            )
        # A list of a stock may or may not include day 0. Only the window's length tells which.
        if last is None and not is_count:
            raise InputError(
                f"{what} has no dates, so it could begin on day 0 or on day 1. Pass days=, "
                "or a Series on day numbers."
            )
        if last is not None and len(values) not in ((last,) if is_count else (last, last + 1)):
            raise InputError(
                f"{what} has {len(values)} values for {last:g} days. Give one for each day, "
                "or a Series on day numbers."
            )
        rows = DatedValues(np.arange(1.0 - len(values), 1) + (last or len(values)), values.astype(float))
    if np.isinf(rows.values).any():
        day = describe_day(rows.days[np.isinf(rows.values)][0], start)
        raise InputError(f"{what} is infinite on {day}. Correct that value, or leave it blank.")
    return rows


def align(
    name: str,
    observed: Observed,
    rows: DatedValues,
    times: np.ndarray,
    start: datetime.date | None,
    is_count: bool,
    from_zero: bool = False,
) -> AlignedSeries:
    """The values of `rows` that lie wholly within the run, and how to predict each.

    Args:
        from_zero: Whether to keep the value of a stock at time 0.
    """
    if observed.covers not in (None, "day") and not is_count:
        raise InputError(
            f"covers={observed.covers!r} describes counts, but {name!r} measures a stock. Use flow=."
        )
    opens, closes, data = _spans(name, observed.covers or "day", rows) if is_count else (rows.days, *rows)
    usable = ~np.isnan(data) & (opens >= 0) & ((closes > 0) | from_zero) & (closes <= times[-1])
    opens, closes, data = opens[usable], closes[usable], data[usable]
    first, last = np.searchsorted(times, opens), np.searchsorted(times, closes)
    if is_count and (times[first] != opens).any():
        raise InputError(f"{name!r} counts between times that are not whole days. Use covers='interval'.")
    lengths = last - first if is_count else np.ones_like(first)
    offsets = np.arange(lengths.max(initial=1))
    covered = offsets < lengths[:, None]
    index = first[:, None] + offsets * covered
    weight = _scale(name, observed._factor, rows, usable, times[index + is_count], times[-1], start) * covered
    scaled = ~np.isnan(weight).any(axis=1)
    if observed.tested is not None:
        for row in np.flatnonzero((data > weight[:, 0]) | (data < 0))[:1]:
            raise InputError(
                f"{name!r} has {data[row]:g} positives among {weight[row, 0]:g} people tested on "
                f"{describe_day(closes[row], start)}. Correct that value or tested=, or leave it blank."
            )
        scaled &= weight[:, 0] > 0
    if not scaled.any():
        raise _nothing_to_fit(name, rows, times[-1], start, blank_scale=len(data) > 0)
    covariate = None
    if observed.covariate is not None:
        dated = type(observed.data)(np.asarray(observed.covariate, float), observed.data.index)
        covariate = series_days(dated, start, name, may_repeat=True)[1][usable][scaled]
    return AlignedSeries(*(x[scaled] for x in (data, opens, closes, index, weight)), covariate=covariate)


def left_out(observed: Observed, rows: DatedValues, aligned: AlignedSeries, last: float) -> str:
    """In words, the values that `aligned` lacks, if it lacks any."""
    if len(days := rows.days[~np.isnan(rows.values)]) == len(aligned.data):
        return ""
    # The first value of a cumulative series is not fitted itself, but the next is differenced from it.
    days = np.setdiff1d(days, np.append(aligned.closes, aligned.opens if observed.covers == "total" else []))
    is_stock = (aligned.opens == aligned.closes).all()
    spans_days = observed.covers in ("week", "interval", "total")
    reasons = {
        "at time 0, which no unknown can move": (days == 0) & is_stock,
        "outside the window": (days <= 0) | (days > last),
        "counted from before the window or from no known day": spans_days & (days < aligned.opens[0] + 1),
        "with no scale or nobody tested": np.ones(len(days), bool),
    }
    first = np.argmax(np.broadcast_arrays(*reasons.values()), axis=0)
    parts = [f"{np.sum(first == n):,} {reason}" for n, reason in enumerate(reasons) if (first == n).any()]
    return listed(parts) if parts else ""


def _spans(name: str, covers: str, rows: DatedValues) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start and the end of the period of each count, and the count."""
    days, values = rows
    if covers == "total":
        days, values = days[~np.isnan(values)], values[~np.isnan(values)]
        return days[:-1], days[1:], np.diff(values)
    if covers == "interval":
        return days[:-1], days[1:], values[1:]
    length = 7 if covers == "week" else 1
    if (np.diff(np.unique(days[~np.isnan(values)])) < length).any():
        raise InputError(
            f"{name!r} has values less than a {covers} apart, so they cannot each cover one. "
            + (_NUMBERED_WEEKS if covers == "week" else "Set covers='interval' to fit them.")
        )
    return days - length, days, values


def _scale(
    name: str,
    scale: object,
    rows: DatedValues,
    usable: np.ndarray,
    times: np.ndarray,
    last: float,
    start: datetime.date | None,
) -> np.ndarray:
    """The scale on the day in which each of `times` falls. They have a row for each `usable` value."""
    what = f"The scale of {name!r}"
    if np.asarray(scale).ndim == 0:
        factors = np.full(times.shape, as_floats(scale, what), float)
    elif not (given := _rows(scale, what, start, math.ceil(last), is_count=False)).has_replicates:
        factors = np.where(np.isin(times, given.days), given.on(times), given.on(np.ceil(times)))
    elif np.array_equal(given.days, rows.days):
        factors = np.broadcast_to(given.values[usable, None], times.shape)
    else:
        raise InputError(f"{what} has several rows for one date. Give one for each date, or for each value.")
    if (wrong := (factors < 0) | np.isinf(factors)).any():
        raise InputError(
            f"{what} must be finite and not negative, but it is {factors[wrong][0]:g} on "
            f"{describe_day(times[wrong][0], start)}. Correct that value, or leave it blank."
        )
    return factors


def _nothing_to_fit(
    name: str, rows: DatedValues, last: float, start: datetime.date | None, blank_scale: bool
) -> InputError:
    known = rows.days[~np.isnan(rows.values)]
    if blank_scale:
        cause = "Its scale is blank on every day that has data."
    elif len(known):
        cause = f"Its values run from {describe_day(known[0], start)} to {describe_day(known[-1], start)}."
    else:
        cause = "It is blank throughout."
    return InputError(
        f"Series {name!r} has no data in the window from {describe_day(1, start)} to "
        f"{describe_day(last, start)}. {cause} Move start and end, or leave the series out."
    )


def fit_for_noise(
    name: str, noise: Noise, is_count: bool, aligned: AlignedSeries, start: datetime.date | None
) -> tuple[AlignedSeries, list[str]]:
    """The values that enter the likelihood, and notes on any adjustments."""
    negative, notes = aligned.data < 0, []
    if is_count and len(repeated := aligned.closes[1:][np.diff(aligned.closes) == 0]):
        notes.append(
            f"{name} has several rows for {describe_day(repeated[0], start)}. Counts on one date were fitted "
            "as replicates. If they are parts of one count, sum them first."
        )
    if negative.any() and noise.built_in:
        found = (
            f"{name} has {counted(int(negative.sum()), 'negative value')}, "
            f"the first on {describe_day(float(aligned.closes[negative][0]), start)}"
        )
        if noise.signed:
            notes.append(f"{found}. They were fitted as they are.")
        elif is_count and aligned.data.cumsum()[-1] >= 0:
            aligned = _without_negatives(aligned)
            notes.append(
                f"{found}. A count cannot be negative, so each was added to the counts before it, and their "
                "sum was fitted over the same days. The total is unchanged."
            )
        else:
            raise InputError(
                f"{found}, which {noise.name} noise cannot produce. Correct them, leave them "
                "blank, or choose noise='normal'."
            )
    return aligned, [*notes, *noise.remarks(name, np.asarray(aligned.data))]


def _without_negatives(aligned: AlignedSeries) -> AlignedSeries:
    """Join each negative count to those before it, or at the start to those after, until none is left."""
    totals = aligned.data.cumsum()
    # A period ends wherever the running total is not negative, and is never lower again.
    lasts = np.flatnonzero((totals >= 0) & (totals == np.minimum.accumulate(totals[::-1])[::-1]))
    firsts = np.append(0, lasts[:-1] + 1)
    rows = firsts[:, None] + np.arange((lasts - firsts).max() + 1)
    index = aligned.index.take(rows, 0, mode="clip")
    weight = aligned.weight.take(rows, 0, mode="clip") * (rows <= lasts[:, None])[..., None]
    data, opens, closes = np.diff(totals[lasts], prepend=0), aligned.opens[firsts], aligned.closes[lasts]
    return AlignedSeries(data, opens, closes, index.reshape(len(rows), -1), weight.reshape(len(rows), -1))
