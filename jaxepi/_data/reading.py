"""`read_series`, a source that is fetched and parsed once, and a description of how it is read."""

import hashlib
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxepi._data.delimited import read_text
from jaxepi._data.fetch import XLS_MARK, ZIP_MARK, fetch, public_name, unpack, without_secrets
from jaxepi._data.grid import CellGrid
from jaxepi._data.layout import crossed_table, find_table
from jaxepi._data.options import MAX_MB, ReadOptions, listed
from jaxepi._data.records import count_rows, counted_by, gather, rows_with_data
from jaxepi._data.series import one_per_date, to_series
from jaxepi._data.spellings import is_date
from jaxepi._data.table import MOST_LABELS, SECTION, SUBCOLUMN, AmbiguousColumnError, DataTable, select
from jaxepi._data.timeline import changes_of_period, paired_weeks, time_columns, times_of
from jaxepi._data.times import Times
from jaxepi._data.words import fold, quoted, some
from jaxepi._data.workbook import Workbook
from jaxepi._errors import InputError, JaxepiWarning, unknown_name
from jaxepi._words import counted

T = TypeVar("T")
# Limits that keep the description short: lines under one title, names on one line, values of a column that
# still count as groups, and series that are read.
_MOST_LINES, _MOST_NAMES, _MOST_GROUPS, _MOST_SERIES = 8, 40, 60, 250
_TITLES = (
    "file, sha256, encoding, separator, decimal mark, sheet, sheets, layout, dates, columns, headings, "
    "counted, groups, series, gaps, corrections, skipped, left out, warnings, to settle"
)


class DataFile:
    """A path or https address, to give to `read_series` or `describe` in its place. Read on first use.

    Attributes:
        source: Its name in errors: as it was given, without the user, password and query of a URL.
        name: Its name in warnings and results: the same, but never an absolute path.
    """

    def __init__(self, source: str | os.PathLike[str]) -> None:
        if not isinstance(source, str | os.PathLike) or "\0" in str(source):
            raise InputError(f"A source is a path or an https address, not {quoted(type(source).__name__)}.")
        self._path = os.fspath(source)
        self.source, self.name = without_secrets(self._path), public_name(self._path)
        self.packing: str | None = None
        self.workbook: Workbook | None = None
        self._data = b""
        self._stored: bytes | None = None
        self._cache: dict[tuple[object, ...], Any] = {}

    @cached_property
    def sha256(self) -> str:
        """The SHA-256 of the bytes that were read, as stored or served (before unpacking)."""
        with self.named_in_errors():
            return hashlib.sha256(self._load(MAX_MB)).hexdigest()

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None

    def table(self, column: str | None, options: ReadOptions, *, first_sheet: bool = False) -> DataTable:
        """The table. In a workbook it is that of the only matching sheet, or the first with `first_sheet`."""
        self._load(options.max_mb)
        if self.workbook is None:
            if options.sheet is not None:
                raise InputError("This is a text file, which has no sheets. Leave out `sheet`.")
            return self._table(None, column, options)
        names = self.workbook.names
        if options.sheet is not None:
            if not (same := [name for name in names if fold(name) == fold(options.sheet)]):
                raise unknown_name("sheet", options.sheet, names)
            return self._table(options.sheet if options.sheet in same else same[0], column, options)
        names = self.workbook.visible or names
        if len(names) == 1:
            return self._table(names[0], column, options)
        tables, problems = [], []
        for name in names:
            try:
                tables.append(self._table_with(name, column, options))
            except InputError as error:
                problems.append(f"Sheet {quoted(name)}: {error}")
            if tables and first_sheet:
                break
        if len(tables) == 1:
            return tables[0]
        if tables:
            choices = " or ".join(quoted(table.grid.sheet) for table in tables)
            raise InputError(f"Several sheets could be meant. Set `sheet` to {choices}.")
        raise InputError(f"No sheet has the series; set `sheet` to one of {names}. {' '.join(problems[:2])}")

    def times(self, table: DataTable, options: ReadOptions) -> Times:
        """The time of each row, or of each dated cell of a wide table."""
        key = id(table), repr(replace(options, where=dict.fromkeys(options.where or {}), sum_rows=False))
        columns = self._once(("columns", *key), lambda: time_columns(table, options))
        times = self._once(("times", *key), lambda: times_of(table, columns, options))
        return paired_weeks(table, replace(times, columns=columns), options)

    def _table_with(self, sheet: str, column: str | None, options: ReadOptions) -> DataTable:
        table = self._table(sheet, column, options)
        table.find_all(options.where or {}, column)
        with suppress(AmbiguousColumnError):  # a sheet with too many dates is still a candidate
            time_columns(table, options)
        if options.count and table.across:
            raise InputError("It is not a line list.")
        return table

    def _table(self, sheet: str | None, column: str | None, options: ReadOptions) -> DataTable:
        key, book = (sheet, options.encoding, options.separator), self.workbook
        grid = self._once(key, lambda: book.grid(str(sheet)) if book else read_text(self._data, *key[1:]))
        crossed = self._once((*key, column, repr(options)), lambda: crossed_table(grid, column, options))
        listing = None if not options.count else [] if options.date is None else listed(options.date)
        plain = partial(find_table, grid, options.header, listing)
        return crossed or self._once((*key, options.header, repr(listing)), plain)

    def _once(self, key: tuple[object, ...], make: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def _load(self, max_mb: float) -> bytes:
        if self._stored is None:
            stored = fetch(self._path, max_mb)
            self._data, self.packing = unpack(stored, max_mb)
            self.workbook = Workbook(self._data) if self._data.startswith((ZIP_MARK, XLS_MARK)) else None
            self._stored = stored
        return self._stored


Source = str | os.PathLike[str] | DataFile


def read_series(
    source: Source,
    column: str | None = None,
    *,
    where: Mapping[str, object] | None = None,
    sum_rows: bool = False,
    replicates: bool = False,
    count: bool | str = False,
    sheet: str | None = None,
    header: int | None = None,
    date: str | Sequence[str] | None = None,
    date_format: str | None = None,
    year: int | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
    separator: str | None = None,
    encoding: str | None = None,
    max_mb: float = MAX_MB,
) -> pd.Series:
    """Read one series from a surveillance file, as it was published.

    Separator, header, layout, dates and decimal mark are found from the file. Where it is truly
    ambiguous, the error names the option that settles it.

    Args:
        source: A path or an https address (downloaded at every call): CSV, TSV or xlsx, perhaps gzipped.
        column: The column of numbers, in any letter case. Where dates run along the header, a row's label.
            May be left out if there is only one choice.
        where: The rows to keep: for each named column a value, or a list of values. `"section"` chooses by
            the heading above some rows, and `"subcolumn"` among the columns under one date.
        sum_rows: Add up the rows of each date. Otherwise several rows for one date are an error, as is a
            total among them.
        replicates: Keep all the rows of each date, as repeated measurements for a fit.
        count: Count the rows of a line list: `True` for each date, or `"week"` or `"month"`. Dates with no
            row get 0, from the first date of the whole list to its last. `where` chooses a group. A week or
            month that this span covers only in part is missing.
        sheet: The name of the sheet of a workbook.
        header: The line that holds the column names, counted from 1; 0 if there is none.
        date: The column of dates, or those of `[year, week]`, `[year, month]` or `[year, month, day]`.
        date_format: `"dmy"`, `"mdy"`, `"ymd"`, `"week"`, `"month"`, `"excel"`, `"number"`, or a pattern
            such as `"%d%m%Y"`. On plain dates, `"week"` says that each is the last day of a week, and
            `"month"` that each stands for its month. `"week_number"` turns weeks 1, 2, 3 into days 7, 14, 21.
        year: For dates that have none, such as `30 January`: the year of the first row. Later rows roll over.
        weeks: `"iso"` or `"mmwr"`. Rows are counted by ISO weeks unless it is given.
        decimal: The decimal mark, `"."` or `","`.
        missing: Marks of a missing value beyond the usual ones, such as `["pending", -999]`.
        separator: The character between cells.
        encoding: The text encoding, such as `"cp932"`. Unicode, cp1252 and cp1251 need none.
        max_mb: The largest input to accept, in megabytes after unpacking.

    Returns:
        The file's own numbers as floats, NaN where missing, on its own dates in order. A week or a month is
        dated by its last day, and named in `attrs["period"]`. Day or week numbers without a year give a
        numeric index.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.

    Warns:
        JaxepiWarning: Negative values were kept, rows with no date were left out, or dates were repaired.
    """
    rows, times = (where, sum_rows, replicates, count, sheet, header), (date, date_format, year, weeks)
    options = ReadOptions(*rows, *times, decimal, missing, separator, encoding, max_mb)
    file = source if isinstance(source, DataFile) else DataFile(source)
    with file.named_in_errors():
        column, options = counted_by(column, options)
        table = file.table(column, options)
        if count:
            counts = count_rows(table, file.times(table, options), options)
            series, notes = counts.times.series(counts.times.values, counts.values, "count"), counts.warnings
        else:
            records = gather(table, file.times(table, options), column, options)
            series, notes = to_series(records, column), records.warnings
    subject = file.name if series.name is None or count else f"{file.name}, {quoted(series.name)}"
    for message in notes:
        warnings.warn(f"{subject}: {message}", JaxepiWarning, stacklevel=2)
    return series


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
    column, options = counted_by(column, ReadOptions.of(given))
    file = source if isinstance(source, DataFile) else DataFile(source)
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
    found["series"], found["warnings"] = [_summary("count", counts.values)], counts.warnings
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
        found["series"].append(_summary(label, values))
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


def _summary(name: str, values: np.ndarray) -> str:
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
