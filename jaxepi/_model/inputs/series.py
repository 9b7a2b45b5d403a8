"""A pandas Series as an input that changes in time."""

import datetime
import re
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._errors import InputError, warn
from jaxepi._model import PERIOD
from jaxepi._model.inputs.calendar import dates_at, describe_day, is_dated, period_lengths, series_days
from jaxepi._model.inputs.schedules import Piecewise
from jaxepi._model.numbers import as_floats

if TYPE_CHECKING:
    import pandas as pd

# A run may start this many days before a series does with no warning, as runs often do.
_USUAL_HEAD_START = 7
# The largest fraction of a register's rows that a gap follows: a fifth for weekends, and some for holidays.
_MOST_SKIPS = 0.4
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")


def from_series(
    series: "pd.Series",
    start: datetime.date | None,
    what: str,
    first: float,
    last: float,
    is_people: bool = False,
) -> Piecewise:
    """Each value holds during its day, week or month, and on until the next one.

    Args:
        first, last: The times between which the run reads it.
        is_people: Whether it counts people a day, such as doses, of whom there are none on other dates.
    """
    ends, values = series_days(series, start, what)
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{what} has no values: the Series is empty or all blank.")
    if (ends % 1).any():
        raise InputError(
            f"{what} is indexed by times such as {ends[ends % 1 > 0][0]:g}, but a Series goes by whole "
            "days. For changes within a day, use Piecewise."
        )
    lengths = row_lengths(series)
    if lengths is None and not is_dated(series) and numbered_by(series.index.name, ends):
        raise InputError(
            f"{what} is indexed by {series.index.name!r}, but a run counts days. If they are weeks, read "
            "them with date_format='week_number', and give other periods their dates. If they are the "
            "model's own time, pass series.rename_axis('day'), or write the values as a schedule."
        )
    starts = ends - (1 if lengths is None else lengths)
    if is_people:
        return _people(what, starts, ends, values, start, first, last)
    if lengths is None and start and is_dated(series) and (found := _apparent_period(ends[known], start)):
        period, code = found
        warn(
            f"{what} has one value a {period}, and each is taken to hold from its date until the next. If "
            f"the dates are the last day of each {period}, pass series.dropna().to_period({code!r}), or read "
            f"it with date_format={period!r}. If not, pass series.dropna().asfreq('D', 'ffill'), "
            "or set gaps = 'previous' in a study."
        )
    elif not _lists_changes(known):
        blank = ~known & (ends < ends[known][-1])
        if (blank & (ends > first) & (starts + 1 <= last)).any():
            warn(
                f"{what} is blank on {(ends - starts)[blank].sum():g} of its days, first on "
                f"{describe_day(starts[blank][0] + 1, start)}. The last known value holds on those days; "
                "series.ffill(), or gaps = 'previous' in a study, says that this is meant."
            )
    starts, ends, values = starts[known], ends[known], values[known]
    begins = f"{what} begins on {describe_day(starts[0] + 1, start)}"
    if starts[0] >= last > first:
        raise InputError(f"{begins}, after the run ends. Check the dates.")
    # Counted from time 0: a lag reaches back before it, where few series have values.
    if last > first and starts[0] > _USUAL_HEAD_START:
        warn(f"{begins}, {starts[0]:g} days into the run. Its first value holds until then.")
    warn_if_short(what, ends[-1], last, start)
    return Piecewise._of(as_floats(starts[1:], what), as_floats(values, what))


def _apparent_period(days: np.ndarray, start: datetime.date) -> tuple[str, str] | None:
    """The period, and pandas' name for it, if these days may each be the last of a week or a month."""
    if len(days) < 2:
        return None
    next_days, gaps = dates_at(days + 1, start).astype("M8[D]"), np.diff(days)
    if not (gaps % 7).any() and np.median(gaps) == 7:
        return "week", f"W-{_WEEKDAYS[next_days[0].item().weekday() - 1]}"
    if (next_days == next_days.astype("M8[M]")).all() and np.median(gaps) <= 31:
        return "month", "M"
    return None


def _lists_changes(known: np.ndarray) -> bool:
    """Whether a column is filled only here and there, as a log of changes is, so that nothing is missing."""
    return known.mean() <= 1 / 3 and (known[1:] & known[:-1]).sum() < known.sum() / 2


def row_lengths(series: "pd.Series") -> np.ndarray | None:
    """The days that each row spans, if the file reader's `attrs` or a PeriodIndex says so."""
    # `attrs` survives a change of the index, so it is trusted only if the steps agree with it.
    if not is_dated(series) and series.attrs.get(PERIOD) == "week" and not (np.diff(series.index) % 7).any():
        return np.full(len(series), 7.0)
    return period_lengths(series)


def numbered_by(name: object, numbers: np.ndarray) -> str | None:
    """The period that an index of this name and these sorted numbers counts, if it is not the day."""
    found = re.search("week|month|year", words := str(name).casefold())
    return found[0] if found and "day" not in words and (np.diff(numbers) <= 1).any() else None


def _people(
    what: str,
    starts: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    start: datetime.date | None,
    first: float,
    last: float,
) -> Piecewise:
    """A register of doses leaves out the days on which none were given, and a plan those with no change.

    A series in which most rows directly follow another is a register. A sparser one may be either.
    """
    known = ~np.isnan(values)
    starts, ends, values = starts[known], ends[known], values[known]
    skipped = starts[1:] > ends[:-1]
    doubtful = skipped & (values[:-1] != 0) & (starts[1:] > first) & (ends[:-1] < last)
    if doubtful.any() and skipped.mean() > _MOST_SKIPS:
        raise InputError(
            f"{what} has no value on {(starts[1:] - ends[:-1]).sum():g} of its days, first on "
            f"{describe_day(ends[:-1][doubtful][0] + 1, start)}. If there were none on those days, give "
            "them a 0, as series.asfreq('D').fillna(0) does. If each number a day holds until the next, fill "
            "them forward, as series.asfreq('D').ffill() does. In a study, set gaps = 'zero' or 'previous'."
        )
    if starts[0] >= last > first:
        begins = describe_day(starts[0] + 1, start)
        warn(f"{what} begins on {begins}, after the run ends, so it is 0 throughout.")
    if values[-1]:
        warn_if_short(what, ends[-1], last, start, "It is 0 from then on.")
    times = np.union1d(starts, ends)
    per_day = np.zeros(len(times) + 1)
    per_day[np.searchsorted(times, starts) + 1] = values
    return Piecewise._of(as_floats(times, what), as_floats(per_day, what))


def warn_if_short(
    what: str,
    ends: float,
    needed: float,
    start: datetime.date | None,
    then: str = "Its last value holds from then on.",
) -> None:
    if ends < needed:
        warn(
            f"{what} ends on {describe_day(ends, start)}, but the run reads it until "
            f"{describe_day(needed, start)}. {then}"
        )
