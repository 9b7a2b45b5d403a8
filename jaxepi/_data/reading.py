"""`read_series`, and a source that is fetched and parsed once however many series are read from it."""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import pandas as pd

from jaxepi._data.counting import count_rows, counted_by
from jaxepi._data.delimited import read_text
from jaxepi._data.fetch import XLS_MARK, ZIP_MARK, fetch, public_name, unpack, without_secrets
from jaxepi._data.layout import crossed_table, find_table
from jaxepi._data.options import MAX_MB, ReadOptions, listed
from jaxepi._data.periods import paired_weeks
from jaxepi._data.records import gather
from jaxepi._data.series import to_series
from jaxepi._data.table import AmbiguousColumnError, DataTable
from jaxepi._data.timeline import time_columns, times_of
from jaxepi._data.times import Times
from jaxepi._data.words import fold, quoted
from jaxepi._data.workbook import Workbook
from jaxepi._errors import InputError, JaxepiWarning, unknown_name

T = TypeVar("T")


class DataFile:
    """A path or https address, to give to `read_series` or `describe` in its place. Read on first use.

    Attributes:
        source: Its name in errors: as it was given, without the user, password and query of a URL.
        name: Its name in warnings and results: the same, but never an absolute path.
    """

    def __init__(self, source: str | os.PathLike[str]) -> None:
        if not isinstance(source, str | os.PathLike) or "\0" in str(source):
            raise InputError(f"A source is a path or an https address, not {quoted(type(source).__name__)}.")
        self._place = os.fspath(source)
        self.source, self.name = without_secrets(self._place), public_name(self._place)
        self.packing: str | None = None
        self.workbook: Workbook | None = None
        self._data = b""
        self._stored: bytes | None = None
        self._kept: dict[tuple[object, ...], Any] = {}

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

    def series(self, column: str | None, options: ReadOptions) -> tuple[pd.Series, list[str]]:
        """The series, and the warnings that go with it."""
        column, options = counted_by(column, options)
        table = self.table(column, options)
        if options.count:
            counts = count_rows(table, self.times(table, options), options)
            return counts.times.series(counts.times.values, counts.values, "count"), counts.warnings
        records = gather(table, self.times(table, options), column, options)
        return to_series(records, column), records.warnings

    def _table_with(self, sheet: str, column: str | None, options: ReadOptions) -> DataTable:
        table = self._table(sheet, column, options)
        table.find_all(options.where or {}, column)
        with suppress(AmbiguousColumnError):  # a sheet with too many dates is still a candidate
            time_columns(table, options)
        if options.count and table.across:
            raise InputError("It is no line list.")
        return table

    def _table(self, sheet: str | None, column: str | None, options: ReadOptions) -> DataTable:
        key, book = (sheet, options.encoding, options.separator), self.workbook
        grid = self._once(key, lambda: book.grid(str(sheet)) if book else read_text(self._data, *key[1:]))
        crossed = self._once((*key, column, repr(options)), lambda: crossed_table(grid, column, options))
        listing = None if not options.count else [] if options.date is None else listed(options.date)
        plain = partial(find_table, grid, options.header, listing)
        return crossed or self._once((*key, options.header, repr(listing)), plain)

    def _once(self, key: tuple[object, ...], make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _load(self, max_mb: float) -> bytes:
        if self._stored is None:
            stored = fetch(self._place, max_mb)
            self._data, self.packing = unpack(stored, max_mb)
            self.workbook = Workbook(self._data) if self._data.startswith((ZIP_MARK, XLS_MARK)) else None
            self._stored = stored
        return self._stored


Source = str | os.PathLike[str] | DataFile


def opened(source: Source) -> DataFile:
    return source if isinstance(source, DataFile) else DataFile(source)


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
    file = opened(source)
    with file.named_in_errors():
        series, notes = file.series(column, options)
    subject = file.name if series.name is None or count else f"{file.name}, {quoted(series.name)}"
    for message in notes:
        warnings.warn(f"{subject}: {message}", JaxepiWarning, stacklevel=2)
    return series
