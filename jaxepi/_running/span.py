"""How long a run lasts and when it is saved, from `start` and one of `end`, `days` and `times`."""

import datetime
from typing import Any

import numpy as np

from jaxepi._engines.grid import saved_times
from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import DateLike, day_of, is_date
from jaxepi._model.numbers import Array


def read_times(start: datetime.date | None, days: object, end: DateLike | None, times: Any) -> Array:
    """The saved times, in days from the end of the date `start`."""
    if end is not None:
        days = days_until(end, start)
    elif _has_dates(times):
        times = [_time_of(each, start) if is_date(each) else each for each in times]
    return saved_times(days, times)


def days_until(end: object, start: datetime.date | None) -> int:
    days = day_of(end, start, "end")
    if days < 1:
        raise InputError(f"end ({end}) must come after start ({start}).")
    return days


def _has_dates(times: Any) -> bool:
    kind = getattr(getattr(times, "dtype", None), "kind", "f")
    may_have = isinstance(times, list | tuple) or (kind in "MOU" and np.ndim(times) == 1)
    return may_have and any(map(is_date, times))


def _time_of(date: object, start: datetime.date | None) -> int:
    time = day_of(date, start, "Each of times")
    moment = str(date.astype("datetime64[s]")) if isinstance(date, np.datetime64) else date
    moment = datetime.datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    # A date stands for the end of its day, so a time of day on it would be ambiguous.
    if isinstance(moment, datetime.datetime) and moment.time() != datetime.time():
        raise InputError(f"times holds {date}. Give whole dates, or numbers of days for times within a day.")
    if time < 0:
        raise InputError(f"times holds {moment:%Y-%m-%d}, which comes before start ({start}).")
    return time
