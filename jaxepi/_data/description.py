"""Describes how a file is read and what is left out, for a person to check."""

from collections import Counter

import numpy as np

from jaxepi._data.counting import count_rows, counted_by
from jaxepi._data.grid import CellGrid
from jaxepi._data.options import ReadOptions
from jaxepi._data.periods import changes_of_period
from jaxepi._data.reading import Source, opened
from jaxepi._data.records import gather, rows_with_data
from jaxepi._data.series import one_per_date
from jaxepi._data.spellings import is_date
from jaxepi._data.table import MOST_LABELS, SECTION, SUBCOLUMN, DataTable, select
from jaxepi._data.times import Times
from jaxepi._data.words import quoted, some
from jaxepi._errors import InputError
from jaxepi._words import counted

# Limits that keep the description short: lines under one title, names on one line, values of a column that
# still count as groups, and series that are read.
_MOST_LINES, _MOST_NAMES, _MOST_GROUPS, _MOST_SERIES = 8, 40, 60, 250
_TITLES = (
    "file, sha256, encoding, separator, decimal mark, sheet, sheets, layout, dates, columns, headings, "
    "counted, groups, series, gaps, corrections, skipped, left out, warnings, to settle"
)


class FileDescription(dict[str, list[str]]):
    """Lines of text under each title. `str` gives them as a table, without control characters."""

    def __str__(self) -> str:
        lines = []
        for title, found in self.items():
            texts = [text for text in dict.fromkeys(found) if text]
            if title in ("gaps", "warnings", "to settle") and len(texts) > _MOST_LINES:
                texts[_MOST_LINES:] = [f"and {len(texts) - _MOST_LINES:,} more"]
            if title in ("gaps", "corrections") and self["dates"]:
                texts = texts or ["none"]
            lines += [f"{'' if number else title:<14}{text}" for number, text in enumerate(texts)]
        return "\n".join("".join(c if c.isprintable() else repr(c)[1:-1] for c in line) for line in lines)


def describe(source: Source, column: str | None = None, **given: object) -> FileDescription:
    """Say what `read_series` understands of a file, given the same arguments.

    Without `column`, every column of numbers is looked at. Once a table is found, what would stop
    `read_series` is listed under "to settle" and not raised.
    """
    (column, options), file = counted_by(column, ReadOptions.of(given)), opened(source)
    with file.named_in_errors():
        table = file.table(column, options, first_sheet=True)
        table.find_all(options.where or {}, column)
    grid, sheets = table.grid, file.workbook.names if file.workbook else []
    found = FileDescription({title: [] for title in _TITLES.split(", ")})
    found["file"] = [file.source + (f" ({file.packing})" if file.packing else "")]
    found["sha256"] = [file.sha256]
    if grid.sheet is None:
        found["encoding"], found["separator"] = [str(grid.encoding)], [repr(grid.separator)]
    else:
        found["sheet"], found["sheets"] = [grid.sheet], [", ".join(sheets)]
    found["columns"] = [", ".join(table.names[position] for position in table.labels)]
    for key, headings in ((SECTION, table.sections and table.sections[0]), (SUBCOLUMN, table.subcolumns)):
        if headings:
            names = dict.fromkeys(filter(None, headings.names()))
            found["headings"].append(f"{key}: {some(map(quoted, names), 25)}")
    others = [quoted(name) for name in sheets if name != grid.sheet]
    found["left out"] = [_listing("stray cell", grid.strays), _listing("other sheet", others)]
    rows, skipped = len(table), np.zeros(len(table), bool)
    try:
        add = _add_counts if options.count else _add_series
        rows, skipped, unchosen = add(found, table, file.times(table, options), column, options)
        if count := int(np.count_nonzero(table.filled[unchosen])):
            found["left out"].append(f"{counted(count, 'row')} that the options do not choose")
    except InputError as error:
        found["to settle"].append(str(error))
    layout = "line list" if options.count else "wide" if table.across else "long"
    found["layout"] = [f"{layout}, {counted(rows, 'row')}"]
    found["skipped"] = _skipped(grid, [*range(table.top), *(np.flatnonzero(skipped) + table.start)])
    return found


def _add_counts(
    found: FileDescription, table: DataTable, times: Times, column: str | None, options: ReadOptions
) -> tuple[int, np.ndarray, np.ndarray]:
    """Describe a line list. Returns its number of cases, and flags for the rows skipped and not chosen."""
    counts, chosen = count_rows(table, times, options), select(table, options.where or {}, [])[0]
    _add_dates(found, table, counts.times, counts.times.values)
    found["series"], found["warnings"] = [_known("count", counts.values)], counts.warnings
    found["counted"] = [f"{counted(len(counts.rows), 'row')}; {len(counts.undated):,} had no date"]
    for position in table.labels[:MOST_LABELS]:
        sizes = Counter(table.cells(position)[counts.rows])
        few = 1 < len(sizes) <= min(_MOST_GROUPS, len(counts.rows) - 1)
        if few and position not in times.columns and not any(map(is_date, sizes)):
            groups = (f"{quoted(text)} {size:,}" for text, size in sizes.most_common())
            found["groups"].append(f"{table.names[position]}: {some(groups, 12)}")
    skipped = chosen & ~np.isin(np.arange(len(table)), counts.rows)
    return len(counts.rows) + len(counts.undated), skipped, ~chosen


def _add_series(
    found: FileDescription, table: DataTable, times: Times, column: str | None, options: ReadOptions
) -> tuple[int, np.ndarray, np.ndarray]:
    """Describe each series. Returns the number of rows read, and flags for those skipped and not chosen."""
    names, used = [column], times.columns + table.find_all(options.where or {})
    if column is None and not table.across:
        numbers = table.number_columns(used)
        if not (all(table.cannot_be_added(n) for n in numbers) and table.may_list_cases(times)):
            names = [table.names[n] for n in numbers[:_MOST_SERIES]] or names
    dates, rows, repeats_explained = times.values, np.arange(len(table)), False
    for name in names:
        try:
            records = gather(table, times, name, options)
            when, values = records.when, records.read()
        except InputError as error:
            found["to settle"].append(str(error))
            continue
        dates, rows, used = when, records.rows, used + records.columns
        if records.decimal and not found["decimal mark"]:
            found["decimal mark"] = [repr(records.decimal)]
        try:
            if options.sum_rows or not repeats_explained:  # every column would have the same repeated dates
                when, values = one_per_date(records, values)
                found["warnings"] += changes_of_period(when) if times.dated else []
        except InputError as error:
            found["to settle"].append(str(error))
            repeats_explained = True
        label = name or ("values" if table.across else table.names[records.columns[0]])
        found["series"].append(_known(label, values))
        if corrections := [f"{size:.10g} on {times.label(day)}" for day, size in _corrections(when, values)]:
            found["corrections"].append(f"{label}: {some(corrections)}")
        found["warnings"] += records.warnings
    _add_dates(found, table, times, np.unique(dates[~np.isnan(dates)]))
    data, chosen = ~np.isnan(times.values), np.isin(np.arange(len(table)), rows)
    if table.across:
        data = rows_with_data(table, asked_for=False) & data.any(axis=-1) | chosen & bool(found["series"])
    if found["series"]:
        # The labels to the left of a wide table's dates are not left out: they name its rows.
        unread = [n for n in table.labels if n >= min(table.across, default=0) and n not in used]
        unread = [n for n in unread if table.header[n] or any(table.cells(n))]
        found["left out"].append(_listing("column", [quoted(table.names[n]) for n in unread]))
        if dated := len(set(table.across) - set(used)):
            found["left out"].append(f"{counted(dated, 'dated column')} that the options do not choose")
    return len(rows), ~data, data & ~chosen


def _add_dates(found: FileDescription, table: DataTable, times: Times, dates: np.ndarray) -> None:
    place = "along the header" if table.across else quoted(times.name)
    found["dates"].append(f"{'by row and column' if table.crossing else place}: {times.form}")
    found["dates"].append(f"{len(dates):,} from {times.label(dates[0])} to {times.label(dates[-1])}")
    steps = np.diff(dates)
    gaps = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf))  # a month of 31 days is no gap
    found["gaps"] = [f"between {times.label(dates[n])} and {times.label(dates[n + 1])}" for n in gaps]


def _known(name: str, values: np.ndarray) -> str:
    return f"{name}: {(~np.isnan(values)).sum():,} known, {np.isnan(values).sum():,} missing"


def _listing(noun: str, names: list[str]) -> str:
    return f"{counted(len(names), noun)}: {some(names, _MOST_NAMES)}" if names else ""


def _skipped(grid: CellGrid, rows: list[int]) -> list[str]:
    """List the first skipped rows that are not empty, each with its first text, and the others' lines."""
    rows = [row for row in rows if grid.filled[row]]
    shown = [f"line {grid.lines[n]}: {quoted(next(filter(None, grid.row(n))))}" for n in rows[:_MOST_LINES]]
    if len(rest := grid.lines[rows[_MOST_LINES:]]):
        runs = np.split(rest, np.flatnonzero(np.diff(rest) > 1) + 1)
        spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        shown.append(f"and {len(rest):,} more, on lines {some(spans, 30)}")
    return shown


def _corrections(when: np.ndarray, values: np.ndarray) -> list[tuple[float, float]]:
    """The time and size of each negative value; or of each fall, if the series is like a running total."""
    when, values = when[~np.isnan(values)], values[~np.isnan(values)]
    steps = np.diff(values)
    rises, falls = steps[steps > 0], steps[steps < 0]
    climbs = (np.diff(when) > 0).all() and len(rises) >= 4 * len(falls) and rises.sum() > -4 * falls.sum()
    if climbs and (values >= 0).all():
        when, values = when[1:], steps
    return sorted(zip(when[values < 0], values[values < 0], strict=True))
