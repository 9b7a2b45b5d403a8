"""A pandas Series as an input that changes in time."""

import datetime
import warnings
from typing import Any

import numpy as np

from jaxepi._errors import InputError, JaxepiWarning
from jaxepi._model.calendar import describe_day, period_lengths, series_days
from jaxepi._model.numbers import as_floats
from jaxepi._model.schedules import Piecewise

# Runs often start a few days before their data do.
_USUAL_HEAD_START = 7
# What `resample("W")` and `resample("ME")` give: each period under its last day.
_BY_LAST_DAY = {"W-SUN": "week", "ME": "month", "M": "month"}


def from_series(
    series: Any, start: datetime.date | None, what: str, first: float, last: float, is_people: bool = False
) -> Piecewise:
    """Each value holds during its day, week or month, and on until the next one.

    Args:
        first, last: The times between which the run reads it.
        is_people: Whether it counts people a day, such as doses, of whom there are none outside its dates.
    """
    closes, values = series_days(series, start, what)
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{what} has no values: the Series is empty or all blank.")
    lengths = period_lengths(series)
    opens = closes - (1 if lengths is None else lengths)
    if lengths is None and (period := _BY_LAST_DAY.get(getattr(series.index, "freqstr", ""))):
        _warn(
            f"{what} is dated by the last day of each {period}, and each value holds from that day on. For "
            f"it to hold during its {period}, pass series.to_period(); if not, series.asfreq('D', 'ffill')."
        )
    blank = ~known & (closes > first) & (opens + 1 <= last) & (closes < closes[known][-1])
    if is_people:
        blank &= closes > closes[known][0]
    if blank.any():
        _warn(
            f"{what} is blank on {(closes - opens)[blank].sum():g} of the days used, first on "
            f"{describe_day(opens[blank][0] + 1, start)}. The last known value holds on those days."
        )
    opens, ends, values = opens[known], closes[known][-1], values[known]
    begins, missed = f"{what} begins on {describe_day(opens[0] + 1, start)}", opens[0] >= last > first
    if is_people:
        if missed:
            _warn(f"{begins}, after the run ends, so it is 0 throughout.")
        if values[-1]:
            warn_if_short(what, ends, last, start, "It is 0 from then on.")
        return Piecewise._of(as_floats(np.append(opens, ends), what), as_floats(np.pad(values, 1), what))
    if missed:
        raise InputError(f"{begins}, after the run ends. Check the dates.")
    # Counted from time 0: a lag reaches back before it, where few series have values.
    if last > first and opens[0] > _USUAL_HEAD_START:
        _warn(f"{begins}, {opens[0]:g} days into the run. Its first value holds until then.")
    warn_if_short(what, ends, last, start)
    return Piecewise._of(as_floats(opens[1:], what), as_floats(values, what))


def warn_if_short(
    what: str,
    ends: float,
    needed: float,
    start: datetime.date | None,
    then: str = "Its last value holds from then on.",
) -> None:
    if ends < needed:
        _warn(
            f"{what} ends on {describe_day(ends, start)}, but the run reads it until "
            f"{describe_day(needed, start)}. {then}"
        )


def _warn(message: str) -> None:
    warnings.warn(message, JaxepiWarning, stacklevel=3)
