"""Dates and model time. Time 0 is the end of the start date, so day `d` ends at `d - start`."""

import contextlib
import datetime
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from jax.typing import ArrayLike

from jaxepi._errors import InputError
from jaxepi._model import PERIOD
from jaxepi._model.numbers import Array, as_floats, brief, is_traced

if TYPE_CHECKING:
    import pandas as pd

DateLike = str | datetime.date | np.datetime64
_ISO_DATE = re.compile(r"\d{4}-\d{2}-\d{2}")
# A series that begins this late holds dates written as numbers, such as 202101 or 20210103.
_NO_DAY_NUMBER = 100_000


def is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(_ISO_DATE.match(value))
    return isinstance(value, datetime.date | np.datetime64)


def has_dates(value: object) -> bool:
    return is_date(value) or (isinstance(value, list | tuple) and any(map(is_date, value)))


def is_series(value: object) -> TypeGuard["pd.Series"]:
    # Nobody can hold a Series before pandas is imported, so this never pays for the import.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series)


def indexes_of(value: object) -> list["pd.Index"]:
    """The pandas Index along each axis of a Series, DataFrame or DataArray; none for anything else."""
    if hasattr(value, "get_index") and hasattr(value, "dims"):
        return [value.get_index(name) for name in value.dims]
    return list(value.axes) if hasattr(value, "iloc") and hasattr(value, "axes") else []


def is_unlabelled(index: "pd.Index") -> bool:
    """Whether an Index is 0, 1, 2 and so on, which pandas gives to whatever has no labels."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def as_date(value: Any, what: str) -> datetime.date:
    try:
        if isinstance(value, np.datetime64):
            value = str(value.astype("datetime64[D]"))
        if isinstance(value, str):
            value = datetime.datetime.fromisoformat(value)
        return datetime.date(value.year, value.month, value.day)
    except (AttributeError, TypeError, ValueError):
        remedy = " Write it as an ISO date, YYYY-MM-DD." if isinstance(value, str) else ""
        raise InputError(
            f"{what} must be a date such as '2020-03-23', but it is {brief(value)}.{remedy}"
        ) from None


def as_times(value: Any, what: str) -> Array:
    """One time or a list of them, as floats or as `datetime64`."""
    is_list = isinstance(value, list | tuple) or np.ndim(value) == 1
    listed = [] if is_traced(value) else list(value) if is_list else [value]
    if any(is_date(each) or isinstance(each, str) for each in listed):
        return np.array([as_date(each, what) for each in listed], "M8[D]").reshape((-1,) * is_list)
    times = as_floats(value, what)
    # As a count of days, a time such as 20200323 would never come.
    for time in times[(times >= 19_000_101) & (times <= 21_001_231) & (times != 2e7)] if listed else ():
        raise InputError(f"{what} counts days, but {time:.0f} looks like a date. Write it as 'YYYY-MM-DD'.")
    return times


def day_of(date: object, start: datetime.date | None, what: str) -> int:
    """The model time at which `date` ends."""
    return (as_date(date, what) - require_start(start, what)).days


def require_start(start: datetime.date | None, what: str) -> datetime.date:
    if start is None:
        raise InputError(f"{what} is dated, so the run needs a date too. Pass start='YYYY-MM-DD'.")
    return start


def dates_at(times: ArrayLike | Sequence[float], start: datetime.date) -> np.ndarray:
    """The labels of model times: whole days fall on their own date."""
    seconds = np.round(np.asarray(times, float) * 86_400).astype("timedelta64[s]")
    return np.datetime64(start, "s") + seconds


def is_dated(series: "pd.Series") -> bool:
    return len(series) > 0 and series.index.dtype.kind not in "iuf"


def series_days(
    series: "pd.Series", start: datetime.date | None, what: str, may_repeat: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A Series as (the time at which each row's day ends, its value), sorted, with NaN for blanks."""
    import pandas as pd

    index = series.index
    if not is_dated(series):
        days = index.to_numpy(float)
        if len(days) and days.min() >= _NO_DAY_NUMBER:
            raise InputError(
                f"{what} is indexed by numbers such as {index[0]}, which would count days since the start. "
                "Convert them to dates, as with pandas.to_datetime(series.index, format='%Y%m%d')."
            )
    else:
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp(how="end")
        elif not isinstance(index, pd.DatetimeIndex):
            index = pd.DatetimeIndex([as_date(label, f"Each label of {what}") for label in index])
        dates = (index if index.tz is None else index.tz_localize(None)).to_numpy().astype("M8[D]")
        days = (dates - np.datetime64(require_start(start, what), "D")) / np.timedelta64(1, "D")
    if np.isnan(days).any():
        raise InputError(f"{what} has a row with no date. Date that row or drop it.")
    order = np.argsort(days, kind="stable")
    repeated = np.flatnonzero(np.diff(days[order]) == 0)
    if len(repeated) and not may_repeat:
        label = series.index[order[repeated[0]]]
        raise InputError(f"{what} has several rows for {label}. Select one of them, or sum them, first.")
    try:
        values = series.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{what} holds values that are not numbers. Convert them first.") from None
    return days[order], values[order]


def row_lengths(series: "pd.Series") -> np.ndarray | None:
    """The days that each row spans, in order of date, if the reader's `attrs` or a PeriodIndex says so."""
    import pandas as pd

    # `attrs` survives resampling or a change of the index, so it is trusted only if the index agrees with it.
    index, period = series.index, series.attrs.get(PERIOD)
    if period == "week" and not is_dated(series) and not (np.diff(index) % 7).any():
        return np.full(len(index), 7.0)
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        index = index.tz_localize(None)
        if period == "week" and index.day_of_week.nunique() == 1:
            return np.full(len(index), 7.0)
        if period == "month" and index.is_month_end.all():
            index = index.to_period("M")
    if not isinstance(index, pd.PeriodIndex):
        return None
    index = index.sort_values()
    return (index.end_time.normalize() - index.start_time.normalize()).days.to_numpy(float) + 1


def period_ends(value: object, start: datetime.date | None, what: str) -> np.ndarray | None:
    """The times at which the periods of a Series end, if `value` is one that goes by periods."""
    if not is_series(value) or row_lengths(value) is None:
        return None
    return series_days(value, start, what)[0]


def describe_day(day: float, start: datetime.date | None) -> str:
    if start is not None:
        with contextlib.suppress(OverflowError):
            return str(start + datetime.timedelta(days=int(np.ceil(day))))
    return f"day {day:g}"
