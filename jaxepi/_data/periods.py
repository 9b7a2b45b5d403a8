"""Whether plain dates stand for weeks or months, and whether a series changes its period."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxepi._data.days import iso, month_ends, nearly_all, places_in_week
from jaxepi._data.grid import shape_of
from jaxepi._data.options import ReadOptions
from jaxepi._data.spellings import is_day, lacks_year
from jaxepi._data.table import MOST_LABELS, DataTable, select
from jaxepi._data.times import Times, read_times
from jaxepi._data.words import fold, is_just, names_weeks, narrow, quoted, says
from jaxepi._errors import InputError
from jaxepi._words import counted

# Words that mark the start or end of a period only as a whole header, and words for a date of publication.
_EDGES = {"start": "from|since|von|desde|dal", "end": "to|until|through|bis|hasta"}
_RELEASE = re.compile(r"publi|releas|report|updat|issue|as ?of|vintage")
# The shortest and longest step of each period, and how many steps in a row show it.
_STEPS = {
    "daily": (1, 1, 5),
    "weekly": (7, 7, 4),
    "monthly": (28, 31, 2),
    "quarterly": (89, 92, 2),
    "yearly": (365, 366, 1),
}


def with_period(table: DataTable, times: Times, options: ReadOptions) -> Times:
    """Plain dates as the last days of weeks or months, if the options or the table say that they are such."""
    if times.period or not times.dated:
        return times
    known = np.flatnonzero(~np.isnan(times.values))
    days, words = times.values[known], _words_over(table, times)
    weekly = [word for word in words if says(word, "week") or re.match(r"w[/.]?[ce]\b", fold(word))]
    starts, ends = (any(says(word, edge) for word in weekly) for edge in ("start", "end"))
    times = replace(times, spans=_spans(table, times, options))
    if is_weekly := nearly_all(_on_usual_weekday(days), 0.2) and are_weeks(days):
        regular = known[_on_usual_weekday(days)]
        numbered = _weekdays(table, times, regular[:: 1 + len(regular) // 100], options)
        places, times = set().union(*numbered.values()), replace(times, numbered_by=tuple(numbered))
        if places and not (starts or ends):
            starts, ends = (any(says(word, edge) for word in words) for edge in ("start", "end"))
        if starts == ends or (ends and places == {0}):
            starts, ends = 0 in places, 6 in places
        if starts and not ends:
            return _as_weeks(times, known, by_first_day=True)
        if starts and options.date_format != "week":
            raise InputError(
                "The week numbers fit MMWR weeks that start on these dates, and ISO weeks that end on them. "
                "Set `weeks` to 'mmwr' for the first or 'iso' for the second."
            )
    if is_weekly and (ends or options.date_format == "week"):
        return _as_weeks(times, known, by_first_day=False)
    if ends and np.median(np.diff(np.unique(days))) >= 6:
        return _marked(times, times.values, "week")
    period = options.date_format
    if period not in ("week", "month"):
        monthly = any(is_just(word, "month") for word in words) and (month_ends(days) == days).all()
        return _marked(times, times.values, "month") if monthly else times
    last = month_ends(times.values)
    if period == "week" or len(np.unique(last[known])) < len(np.unique(days)):
        instead = f"To count by {period}, set `count` to {period!r} in its place"
        remedy = instead if options.count else "Leave it out"
        raise InputError(f"The dates are not whole {period}s apart, as `date_format` says. {remedy}.")
    return _marked(times, last, period)


def paired_weeks(table: DataTable, times: Times, options: ReadOptions) -> Times:
    """Plain dates as weeks, if in the rows that `where` keeps another column has each week's other end."""
    if times.period or not any((np.abs(spans) == 6).any() for spans in times.spans.values()):
        return times
    rows = np.flatnonzero(~np.isnan(times.values) & select(table, options.where or {}, [])[0])
    for position, spans in times.spans.items():
        if are_weeks(times.values[rows], spans[rows] == -6):
            return _as_weeks(times, rows, by_first_day=False)
        may_start = not (says(times.name, "end") or _RELEASE.search(fold(table.names[position])))
        if may_start and nearly_all(spans[rows] == 6) and are_weeks(times.values[rows]):
            return _as_weeks(times, rows, by_first_day=True)
    return times


def names_edge(name: str, edge: str) -> bool:
    """Whether a header is that of the "start" or the "end" of a period."""
    pattern = rf"(date |week |period )?({_EDGES[edge]})( ?date)?"
    return says(name, edge) or re.fullmatch(pattern, fold(name)) is not None


def are_weeks(days: np.ndarray, proven: np.ndarray | None = None) -> bool:
    """Whether nearly all dates fall on one weekday, and have a row that is `proven` to be a week's."""
    dates = np.unique(days[~np.isnan(days)])
    if not len(dates) or (proven is not None and not nearly_all(np.isin(dates, days[proven]))):
        return False
    return nearly_all(_on_usual_weekday(dates))


def _on_usual_weekday(days: np.ndarray) -> np.ndarray:
    weekdays = (days % 7).astype(int)
    return weekdays == np.bincount(weekdays).argmax()


def _as_weeks(times: Times, rows: np.ndarray, *, by_first_day: bool) -> Times:
    """Read dates as weeks. One off the usual weekday gets the week between its neighbours, or the nearest."""
    values, notes, days = times.values.copy(), [], times.values[rows]
    if not (usual := _on_usual_weekday(days)).all():
        before, after = np.append(np.nan, days[:-1]), np.append(days[1:], np.nan)
        between = np.isin(np.abs(after - before), (0, 14)) & np.roll(usual, 1)
        nearest = days + (days[usual][0] - days + 3) % 7 - 3
        values[rows] = np.where(between & ~usual, (before + after) / 2, nearest)
        notes.append(
            f"{counted((~usual).sum(), 'date')} fell on another weekday than the rest: "
            f"{iso(days[~usual][0])} was taken for {iso(values[rows][~usual][0])}."
        )
    if by_first_day:
        subject = quoted(times.name) if times.name else "The header"
        notes.append(f"{subject} holds the first days of weeks; each is dated 6 days later, by its last.")
    return _marked(times, values + 6 * by_first_day, "week", *notes)


def _marked(times: Times, values: np.ndarray, period: str, *notes: str) -> Times:
    form = f"{times.form}; {period}s, dated by their last day"
    return replace(times, values=values, form=form, period=period, warnings=[*times.warnings, *notes])


def _words_over(table: DataTable, times: Times) -> list[str]:
    """The name of a column of dates; or the cells beside a header of dates, and else those just above it."""
    if not table.across:
        return [times.name]
    beside = [cell for cell in table.header[: table.across[0]] if cell]
    above = [cell for row in table.grid.head[max(table.top - 2, 0) : table.top] for cell in row]
    if any(says(cell, "week") for cell in beside):
        return beside
    return beside + [cell for cell in above if cell and not re.search(r"\d\d", cell)]


def _weekdays(table: DataTable, times: Times, which: np.ndarray, options: ReadOptions) -> dict[str, set[int]]:
    """The position of the dates in their weeks (0 to 6), by each column or row that numbers the weeks."""
    places = {}
    for name, texts in _beside(table, times, which):
        weeks = [_year_and_week(text) for text in texts]
        # A few small numbers, or row numbers, may match by chance.
        by_chance = len(set(weeks)) < 3 or not name or says(name, "identifier") or says(name, "amount")
        if names_weeks(name) or any(year for year, _ in weeks) or not by_chance:
            places[name] = places_in_week(times.values[which], weeks, options.weeks)
    return {name: found for name, found in places.items() if found}


def _beside(table: DataTable, times: Times, which: np.ndarray) -> Iterator[tuple[str, list[str]]]:
    """The name and cells of each other column; in a wide table, of each row near the header."""
    for n in [] if table.across else table.labels[:MOST_LABELS]:
        if table.names[n] != times.name:
            yield table.header[n], list(table.cells(n)[which])
    for row in table.grid.head[max(table.top - 3, 0) : table.start + 1]:
        if table.across and len(row) > table.across[-1]:
            yield " ".join(row[: table.across[0]]).strip(), [row[table.across[n]] for n in which]


def _year_and_week(text: str) -> tuple[int, int]:
    """Parse '202301', '2023-W01', '1/2023' or 'week 1', with 0 for a part that the cell does not give."""
    parts = re.findall(r"\d+", re.sub(r"\.0$", "", narrow(text[:40]).strip()))
    if len(parts) == 1 and len(parts[0]) == 6:
        parts = [parts[0][:4], parts[0][4:]]
    years, weeks = [x for x in parts if len(x) == 4], [x for x in parts if len(x) <= 2]
    return (int(years[0]) if years else 0, int(weeks[-1])) if weeks and len(parts) <= 2 else (0, 0)


def _spans(table: DataTable, times: Times, options: ReadOptions) -> dict[int, np.ndarray]:
    """For each other column of dates, the days between its date and the main date in each row."""
    if table.across or options.count:
        return {}
    found, own = {}, table.names.index(times.name)
    shapes = set(map(shape_of, table.sample(own)[:3]))
    for n in table.labels[:MOST_LABELS]:
        cells = table.sample(n)[:3]
        if n != own and any(is_day(x) or lacks_year(x, named=True) or shape_of(x) in shapes for x in cells):
            with suppress(InputError):
                other = read_times(table.cells(n), table.names[n], options, table.place)
                if other.dated:
                    found[n] = other.values - times.values
    return found


def changes_of_period(days: np.ndarray) -> list[str]:
    """A warning if sorted dates run at one period and then at another."""
    steps = np.diff(days)
    if len(steps) < 2 or steps.max() < 7:
        return []
    found = {}
    for name, (shortest, longest, needed) in _STEPS.items():
        edges = np.flatnonzero(np.diff((steps >= shortest) & (steps <= longest), prepend=False, append=False))
        lengths = edges[1::2] - edges[::2]
        needed = 1 if name == "monthly" and np.count_nonzero(np.isin(steps, (365, 366))) > 1 else needed
        if (lengths >= needed).any():
            found[edges[::2][(lengths >= needed).argmax()]] = name
    if len(found) < 2:
        return []
    parts = ", then ".join(f"{found[start]} from {iso(days[start])}" for start in sorted(found))
    return [f"The dates are {parts}, so values may cover periods of different lengths. Use each part alone."]
