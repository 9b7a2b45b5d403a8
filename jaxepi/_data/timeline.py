"""Which columns or header cells of a table give the time, and whether its dates stand for weeks or months."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from jaxepi._data.days import day_number, iso, month_ends, read_weeks, weekdays_of
from jaxepi._data.grid import as_cells, factorize, nearly_all, per_cell, shape_of, share
from jaxepi._data.numbers import Numerals, is_number
from jaxepi._data.options import ReadOptions, listed
from jaxepi._data.spellings import date_part, first_year, is_date, is_day, is_long_period, lacks_year, year_of
from jaxepi._data.table import MOST_LABELS, AmbiguousColumnError, CellDates, DataTable, select
from jaxepi._data.times import Times, read_times
from jaxepi._data.words import fold, is_just, month_number, names_time, names_week, narrow, quoted, says, some
from jaxepi._errors import InputError
from jaxepi._words import counted

_COMPACT_STEPS = (1, 48, 49, 89)  # from 202301 to 202302, and over New Year from week 53, 52 or month 12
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


def time_columns(table: DataTable, options: ReadOptions) -> list[int]:
    """One column of times, or those of year and week, year and month, or year, month and day."""
    if table.across:
        return table.crossing.columns if table.crossing else []
    if options.date is not None:
        return [table.find(name) for name in listed(options.date)]
    samples = {position: table.sample(position) for position in table.labels}
    if options.year is not None and (yearless := _yearless(table, samples)):
        return [_one_of(table, yearless, options)]
    dated = [n for n, cells in samples.items() if _holds_dates(table, n, cells, bool(options.count))]
    daily = [n for n in dated if any(map(is_day, samples[n])) or not any(map(is_date, samples[n]))]
    numeric = [n for n, cells in samples.items() if share(is_number, cells) > 0.5]

    def called(meaning: str) -> list[int]:
        return [n for n in table.labels if samples[n] and n not in dated and is_just(table.names[n], meaning)]

    year, month, week, day = map(called, ("year", "month", "week", "day"))
    if year and week and all(re.fullmatch(r"\d{6}", cell) for cell in samples[week[0]][:3]):
        year = []
    keys = set(map(fold, options.where or {}))
    free = [n for n in numeric if n not in year and fold(table.names[n]) not in keys]
    compact = [] if daily else [n for n in free if _holds_year_and_week(samples[n])]
    if not (daily or compact or week or month or day):
        week = [n for n in free if year and _counts_weeks(table, year[0], n, options)]
        named = [n for n in table.labels if year and n not in numeric and len(set(samples[n])) > 2]
        month = [n for n in named if share(month_number, samples[n]) > 0.8]
    elif (week or month) and not (daily or year):
        named = [n for n in free if says(table.names[n], "year") and len(set(samples[n])) > 1]
        year = [n for n in named if all(map(year_of, samples[n]))]
    groups = [] if compact and not week + month else [[year, month, day], [year, week], [year, month]]
    parts = next(filter(all, groups), [])
    has_starts = any(names_edge(table.names[n], "start") for n in dated)
    ends = [n for n in dated if has_starts and names_edge(table.names[n], "end")]
    # A column that repeats one release date is not the time of the rows.
    varying = [n for n in dated if _varies(table.cells(n), bool(options.count)) or n in ends]
    varied = [n for n in varying if n in daily] or varying
    if varied and (set(varied) <= set(daily) or not parts):
        return [_one_of(table, varied, options)]
    if parts:
        return [_one_of(table, group, options) for group in parts]
    date_like = [n for n in numeric if is_just(table.names[n], "date") or _holds_large_dates(table, n)]
    if day and not date_like and (coarser := [n for n in month + year if len(set(samples[n])) > 1]):
        raise AmbiguousColumnError(
            f"{quoted(table.names[day[0]])} may start again with each {quoted(table.names[coarser[0]])}. Set "
            "`date` to columns of year, month and day, or to the one column that counts days throughout."
        )
    if group := date_like or day or week or called("time") or month or dated or compact or year:
        return [_one_of(table, group, options)]
    unread = [n for n in table.labels if says(table.names[n], "date") and n not in numeric]
    if len(unread := unread or _yearless(table, samples)) == 1:
        return unread
    raise InputError(
        f"No column of dates was found among {', '.join(map(quoted, table.names[:25]))}. Name it with "
        f"`date`, or give the line of the column names as `header`.{table.grid.unsearched}"
    )


def times_of(table: DataTable, columns: list[int], options: ReadOptions) -> Times:
    """The time of each row, or of each dated column of a wide table."""
    if table.crossing:
        return _times_crossed(table, table.crossing, options)
    if table.across:
        return with_period(table, _times_across(table, options), options)
    name = " and ".join(table.names[position] for position in columns)
    if len(columns) == 1:
        blocks = [] if options.year is None else _blocks(table, columns[0])
        times = read_times(table.cells(columns[0]), name, options, table.place, blocks)
        return with_period(table, times, options)
    if len(columns) == 3 and any(says(table.names[position], "week") for position in columns):
        raise InputError("`date` takes year and week, or year, month and day, but no day of a week.")
    rank = {"year": 0, "month": 1, "week": 1, "day": 2}
    roles = [next((rank[unit] for unit in rank if says(table.names[n], unit)), None) for n in columns]
    if set(roles) == set(range(len(columns))):
        columns = [columns[roles.index(role)] for role in range(len(columns))]
    if len(columns) == 3:
        options = replace(options, date_format="ymd")
    elif options.date_format != "month":
        options = replace(options, date_format="month" if says(table.names[columns[1]], "month") else "week")
    return read_times(_combined(table, columns), name, options, table.place)


def _yearless(table: DataTable, samples: dict[int, list[str]]) -> list[int]:
    """The columns of days with no year. Cells such as '1.5' count only under the name of a time."""
    tests = {n: partial(lacks_year, named=not names_time(table.names[n])) for n in samples}
    return [n for n, cells in samples.items() if share(tests[n], cells) > 0.5]


def _blocks(table: DataTable, dates: int) -> list[int]:
    """The rows at which another group begins, by each column whose equal cells all stand together."""
    found = []
    for position in set(table.labels[:20]) - {dates}:
        rows = np.flatnonzero((table.cells(position) != "") & (table.filled > 1))
        codes = factorize(table.cells(position)[rows])[0]
        if len(rows) and (np.diff(codes) >= 0).all() and np.median(np.bincount(codes)) > 1:
            found += rows[1:][np.diff(codes) > 0].tolist()
    return found


def _holds_dates(table: DataTable, position: int, sample: list[str], listing: bool) -> bool:
    name, dates = table.names[position], sum(map(is_date, sample))
    if dates and not names_time(name) and all(first_year(cell) and not year_of(cell) for cell in sample):
        return False  # seasons such as '2010-11', which are neither months nor weeks
    if listing and says(name, "date"):  # most cases of a line list may lack this date
        return any(map(is_date, factorize(table.cells(position))[1][:1000]))
    longer = sum(map(is_long_period, sample)) if 0 < dates <= len(sample) / 2 else 0
    return dates + longer > (0.1 if listing else 0.5) * len(sample)


def _holds_year_and_week(cells: list[str]) -> bool:
    """Whether cells are like 202301 and 202302: weeks or months in a row, whatever their name."""
    numbers = [cell for cell in cells if is_number(cell)]
    if not all(re.fullmatch(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])", cell) for cell in numbers):
        return False
    steps = np.diff(sorted(set(map(int, numbers))))
    return len(steps) > 0 and bool(np.isin(steps, _COMPACT_STEPS).mean() > 0.5)


def _counts_weeks(table: DataTable, year: int, position: int, options: ReadOptions) -> bool:
    """Whether a column numbers the weeks of each year, whatever its name."""
    years, cells = table.sample(year), table.sample(position)
    if len(set(years)) == len(years) > 1 or not all(re.fullmatch(r"\d\d?", cell) for cell in cells):
        return False
    weeks = np.array(list(map(int, cells)))
    steps = np.abs(np.diff(weeks))
    if not 0 < weeks.min() < weeks.max() <= 53 or np.isin(steps[steps > 0], (1, 51, 52)).mean() < 0.8:
        return False
    return bool(weeks.max() >= 52 or options.weeks or names_week(table.names[position]))


def _combined(table: DataTable, columns: list[int]) -> np.ndarray:
    """Cells such as '2020-9', from the year, the week or month, and any day, in columns of their own."""
    parts = [per_cell(date_part, table.cells(position), object) for position in columns]
    if ((parts[0] == "") & (parts[1] != "")).any():
        numbers = per_cell(lambda text: text if text.isdecimal() and len(text) < 3 else 0, parts[1], int)
        parts[0] = parts[0][_rows_of_years(parts[0] != "", numbers)]
    return as_cells("-".join(filter(None, row)) for row in zip(*parts, strict=True))


def _rows_of_years(written: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """For each row, the one with its year: itself, or one above if the months or weeks between keep order."""
    rows = np.arange(len(written))
    above = np.maximum.accumulate(np.where(written, rows, 0))
    known = np.flatnonzero(numbers)
    steps = np.diff(numbers[known]) * (np.diff(above[known]) == 0)
    backwards = steps * (1 if np.sign(steps).sum() >= 0 else -1) < 0
    return np.where((numbers > 0) & ~np.isin(above, above[known[1:][backwards]]), above, rows)


def _varies(cells: np.ndarray, listing: bool) -> bool:
    """Whether a column holds two different dates; in a line list, a date and a blank will do."""
    two = (len(list(islice(filter(is_date, factorize(part)[1]), 2))) == 2 for part in (cells[::50], cells))
    return any(two) or (listing and not all(map(is_date, cells[:20])))


def _holds_large_dates(table: DataTable, position: int) -> bool:
    """Whether a column holds dates as single numbers: 20200301, or 43891 under a name that speaks of time."""
    cells = [cell for cell in table.sample(position) if is_number(cell)]
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell) for cell in cells):
        return len(set(cells)) > 2 or names_time(table.names[position])
    large = all(re.match(r"\d{5}", cell) for cell in cells)
    return large and (says(table.names[position], "date") or (position == 0 and names_time(table.names[0])))


def _one_of(table: DataTable, candidates: list[int], options: ReadOptions) -> int:
    """The only candidate; or the first of some that agree; or the last day of a week beside its first."""
    if len(candidates) == 1:
        return candidates[0]
    try:
        first, *rest = (times_of(table, [position], options).values for position in candidates)
        offsets = [set(np.unique((other - first)[~np.isnan(first) | ~np.isnan(other)])) for other in rest]
    except InputError:
        offsets = []
    if offsets and all(offset == {0} for offset in offsets):
        return candidates[0]
    if len(offsets) == 1:
        for last, (ends, starts) in enumerate([(first, rest[0]), (rest[0], first)]):
            if are_weeks(ends, ends - starts == 6):
                return candidates[last]
    choices = " or ".join(quoted(table.names[position]) for position in candidates)
    raise AmbiguousColumnError(f"Several columns hold dates. Set `date` to {choices}.")


def _times_across(table: DataTable, options: ReadOptions) -> Times:
    """The time of each dated column."""
    if options.date is not None:
        raise InputError("The dates of this table run along its header, so leave out `date`.")
    corner = table.header[0] if names_time(table.header[0]) and table.across[0] else ""
    cells = as_cells(table.header[n] for n in table.across)
    times = read_times(cells, corner, options, lambda n: f"column {table.across[n] + 1}")
    unread = [n for n, time in zip(table.across, times.values, strict=True) if np.isnan(time)]
    inner = [n for n in table.labels if table.across[0] < n < table.across[-1]]
    unread += [n for n in table.labels if n > table.across[0] and re.match(r"\d[^%]*\d\W*$", table.header[n])]
    unread += [n for n in inner if re.search(r"\d", table.header[n])]
    if unread := [n for n in unread if n in table.across or not is_long_period(table.header[n])]:
        raise InputError(
            f"The header {quoted(table.header[unread[0]])} (column {unread[0] + 1}) stands among dates "
            "but is not written like them. Correct it."
        )
    for n in inner:
        if not table.header[n] and any(map(is_number, table.sample(n))):
            raise InputError(
                f"Column {n + 1} stands among dates and holds numbers, but has no header. Write its date; "
                "or, if each date has several columns, name those in the row below."
            )
    return replace(times, warnings=times.warnings + _undated_columns(table))


def _times_crossed(table: DataTable, crossing: CellDates, options: ReadOptions) -> Times:
    """The time of each dated cell, by row and column."""
    shape = len(table), len(table.across)
    years, numbers = (np.broadcast_to(part, shape).ravel() for part in (crossing.years, crossing.numbers))
    known, days = (years > 1) & (numbers > 0), np.full(len(years), np.nan)
    if crossing.unit == "month":
        days[known] = month_ends(day_number(years[known], numbers[known], 1))
        form = "months, dated by their last day"
    else:
        cells = table.cells(table.across).ravel()
        known &= (numbers < 53) | (cells != "")
        numerals = Numerals(cells)
        fillers = (numbers == 53) & ~(np.abs(np.fmax(*(numerals.read(mark)[0] for mark in ".,"))) > 0)
        which = np.flatnonzero(known)
        if fillers[which].all():
            raise InputError("No cell has both a year and a week. Check `header`.")
        years, numbers, rows = years[which], numbers[which], which // shape[1]
        days[which], form = read_weeks(
            years, numbers, options.weeks, crossing.name, lambda n: table.place(rows[n]), fillers[which]
        )
    if np.isnan(days).all():
        raise InputError("No cell has both a year and a month. Check `header`.")
    form = f"years by {form}"
    return Times(days.reshape(shape), form, period=crossing.unit, warnings=_undated_columns(table))


def _undated_columns(table: DataTable) -> list[str]:
    """A warning of numbers under a whole year, or under a word such as 'unknown'."""
    found = [n for n in table.labels if is_long_period(table.header[n]) or says(table.header[n], "unknown")]
    names = [quoted(table.names[n]) for n in found if any(map(is_number, table.sample(n)))]
    what = f"{counted(len(names), 'column')} of a whole year, a quarter or no date"
    return [f"Left out {what}: {some(names)}."] if names else []


def with_period(table: DataTable, times: Times, options: ReadOptions) -> Times:
    """Plain dates as the last days of weeks or months, if the options or the table say that they are such."""
    if times.period or not times.dated:
        return times
    known = np.flatnonzero(~np.isnan(times.values))
    days, words = times.values[known], _heading_words(table, times)
    weekly = [word for word in words if says(word, "week") or re.match(r"w[/.]?[ce]\b", fold(word))]
    starts, ends = (any(says(word, edge) for word in weekly) for edge in ("start", "end"))
    times = replace(times, spans=_spans(table, times, options))
    if is_weekly := nearly_all(_on_usual_weekday(days), 0.2) and are_weeks(days):
        regular = known[_on_usual_weekday(days)]
        numbered = _weekdays(table, times, regular[:: 1 + len(regular) // 100], options)
        offsets, times = set().union(*numbered.values()), replace(times, numbered_by=tuple(numbered))
        if offsets and not (starts or ends):
            starts, ends = (any(says(word, edge) for word in words) for edge in ("start", "end"))
        if starts == ends or (ends and offsets == {0}):
            starts, ends = 0 in offsets, 6 in offsets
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
        return _as_period(times, times.values, "week")
    period = options.date_format
    if period not in ("week", "month"):
        monthly = any(is_just(word, "month") for word in words) and (month_ends(days) == days).all()
        return _as_period(times, times.values, "month") if monthly else times
    last = month_ends(times.values)
    if period == "week" or len(np.unique(last[known])) < len(np.unique(days)):
        instead = f"To count by {period}, set `count` to {period!r} in its place"
        remedy = instead if options.count else "Leave it out"
        raise InputError(f"The dates are not whole {period}s apart, as `date_format` says. {remedy}.")
    return _as_period(times, last, period)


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
    weekdays = days.astype(int) % 7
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
    return _as_period(times, values + 6 * by_first_day, "week", *notes)


def _as_period(times: Times, values: np.ndarray, period: str, *notes: str) -> Times:
    form = f"{times.form}; {period}s, dated by their last day"
    return replace(times, values=values, form=form, period=period, warnings=[*times.warnings, *notes])


def _heading_words(table: DataTable, times: Times) -> list[str]:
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
    offsets = {}
    for name, texts in _other_labels(table, times, which):
        weeks = [_year_and_week(text) for text in texts]
        # A few small numbers, or row numbers, may match by chance.
        by_chance = len(set(weeks)) < 3 or not name or says(name, "identifier") or says(name, "amount")
        if names_week(name) or any(year for year, _ in weeks) or not by_chance:
            offsets[name] = weekdays_of(times.values[which], weeks, options.weeks)
    return {name: found for name, found in offsets.items() if found}


def _other_labels(table: DataTable, times: Times, which: np.ndarray) -> Iterator[tuple[str, list[str]]]:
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
    found, main = {}, table.names.index(times.name)
    shapes = set(map(shape_of, table.sample(main)[:3]))
    for n in table.labels[:MOST_LABELS]:
        cells = table.sample(n)[:3]
        if n != main and any(is_day(x) or lacks_year(x, named=True) or shape_of(x) in shapes for x in cells):
            with suppress(InputError):
                other = read_times(table.cells(n), table.names[n], options, table.place)
                if other.dated:
                    found[n] = other.values - times.values
    return found


def changes_of_period(days: np.ndarray) -> list[str]:
    """A warning if sorted dates run at one period and then at another."""
    if np.diff(days).max(initial=0) < 7:
        return []
    days = np.unique(days)
    steps, found = np.diff(days), {}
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
