"""Days written with no year, such as '30 January'. The order of the rows shows where the year turns."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxepi._data.days import day_number
from jaxepi._data.messages import Locate
from jaxepi._data.spellings import is_date, is_day
from jaxepi._data.words import narrow
from jaxepi._errors import InputError

_YEAR, _LONG_STEP = 12 * 31, 4 * 31  # in a calendar whose months all have 31 days


def with_year(text: str, year: int) -> str | None:
    """The day in a year, if the text is one that lacks it."""
    text = narrow(text).strip()
    if not 2 < len(text) < 40 or is_date(text):
        return None
    if match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\.?", text):
        return match[2].join([match[1], match[3], str(year)])
    return next(filter(is_day, (f"{text} {year}", f"{year}年{text}")), None)


def lacks_year(text: str, *, named: bool = False) -> bool:
    """Whether a cell is such a day. With `named`, '5-9' and '1.5' are not."""
    if len(text) >= 40 or not re.search(r"\d", text) or (named and not any(map(str.isalpha, text))):
        return False
    return with_year(text, 2000) is not None


def rolled_over(days: np.ndarray, year: int, blocks: Sequence[int], locate: Locate) -> np.ndarray:
    """Days of one year, row by row, moved so that the first is in `year` and the others follow from it.

    Args:
        blocks: The rows at which a label changes. If the same days then come again, they are another group's.
    """
    rows = np.flatnonzero(~np.isnan(days))
    dates = days[rows].astype("M8[D]")
    months, within = dates.astype("M8[M]").astype(int) % 12, (dates - dates.astype("M8[M]")).astype(int)
    places = 31 * months + within
    running, seen = places.copy(), dict[int, int]()
    for first, stop in pairwise(np.unique([0, *np.searchsorted(rows, blocks), len(rows)])):
        again = next((n for n in range(first, stop) if places[n] in seen), None)
        start = first if again is not None else max(first - 1, 0)
        steps = _steps(places[start:stop], rows[start:stop], locate)
        running[start:stop] = running[start] + np.append(0, np.cumsum(steps))
        if again is not None:
            running[first:stop] += seen[places[again]] - running[again]
        seen = dict(zip(places[first:stop][::-1], running[first:stop][::-1], strict=True)) | seen
    years, moved = year + running // _YEAR, days.copy()
    moved[rows] = day_number(years, months + 1, within + 1)
    for n in np.flatnonzero(np.isnan(moved[rows])):
        raise InputError(f"{years[n]} has no 29 February ({locate(rows[n])}). Check `year`.")
    return moved


def _steps(places: np.ndarray, rows: np.ndarray, locate: Locate) -> np.ndarray:
    """From each row to the next: the short way round the year, or if that is long, the way the others go."""
    steps = (np.diff(places) + _YEAR // 2) % _YEAR - _YEAR // 2
    long = np.abs(steps) > _LONG_STEP
    forward, backward = (steps[~long] > 0).any(), (steps[~long] < 0).any()
    if long.any() and forward and backward:
        raise InputError(
            f"The dates are out of order, so nothing shows the year of {locate(rows[long.argmax() + 1])}. "
            "Sort the rows, or write the years."
        )
    return np.where(long, steps % (-_YEAR if backward else _YEAR), steps)
