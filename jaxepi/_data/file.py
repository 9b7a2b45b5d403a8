"""A source that is fetched and parsed once, however many series are drawn from it."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from jaxepi._data.counting import count_rows, counted_by
from jaxepi._data.crossing import crossed_table
from jaxepi._data.delimited import read_text
from jaxepi._data.download import download, is_address, public_name, without_secrets
from jaxepi._data.fetch import fetch, unpack
from jaxepi._data.grid import CellGrid
from jaxepi._data.header import find_table
from jaxepi._data.messages import quoted
from jaxepi._data.options import MAX_MB, ReadOptions, listed
from jaxepi._data.periods import paired_weeks
from jaxepi._data.series import as_series, gather, to_series
from jaxepi._data.table import AmbiguousColumnError, DataTable
from jaxepi._data.timeline import time_columns, times_of
from jaxepi._data.times import Times
from jaxepi._data.words import fold
from jaxepi._data.workbook import Workbook, is_workbook
from jaxepi._errors import InputError, unknown_name

T = TypeVar("T")


class DataFile:
    """A path or https address, to give to `read_series` or `describe` in its place. Read on first use.

    Attributes:
        source: What errors call it: as it was given, but for the user, password and query of an address.
        name: What warnings and results call it: the same, but never an absolute path.
    """

    def __init__(self, source: str | os.PathLike[str]) -> None:
        if not isinstance(source, str | os.PathLike) or "\0" in str(source):
            raise InputError(f"A source is a path or an https address, not {quoted(type(source).__name__)}.")
        self._place = os.fspath(source)
        self.source, self.name = without_secrets(self._place), public_name(self._place)
        self.packing: str | None = None
        self.workbook: Workbook | None = None
        self._data = b""
        self._sha256 = ""
        self._stored = b""
        self._loaded = False
        self._kept: dict[tuple[Any, ...], Any] = {}

    @property
    def sha256(self) -> str:
        """The SHA-256 of the bytes that were read, as stored or served (before unpacking)."""
        if not self._sha256:
            with self.named_in_errors():
                self._load(MAX_MB)
            self._sha256 = hashlib.sha256(self._stored).hexdigest()
        return self._sha256

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None

    def table(self, column: str | None, options: ReadOptions, *, first_sheet: bool = False) -> DataTable:
        """The table; in a workbook, that of the only sheet that can be meant (or the first, if asked)."""
        self._load(options.max_mb)
        if self.workbook is None:
            if options.sheet is not None:
                raise InputError("This is a text file, which has no sheets. Leave out `sheet`.")
            return self._table(None, column, options)
        names = self.workbook.names
        if options.sheet is not None:
            same = [name for name in names if name == options.sheet]
            if not (same := same or [name for name in names if fold(name) == fold(options.sheet)]):
                raise unknown_name("sheet", options.sheet, names)
            return self._table(same[0], column, options)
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

    def times(self, table: DataTable, options: ReadOptions) -> tuple[Times, list[int]]:
        """The times of a table, and the columns that they come from."""
        key = id(table), repr(replace(options, where=dict.fromkeys(options.where or {}), sum_rows=False))
        columns = self._once(("columns", *key), lambda: time_columns(table, options))
        times = self._once(("times", *key), lambda: times_of(table, columns, options))
        return paired_weeks(table, times, options), columns

    def series(self, column: str | None, options: ReadOptions) -> tuple[pd.Series, list[str]]:
        """The series, and the warnings that go with it."""
        column, options = counted_by(column, options)
        table = self.table(column, options)
        if options.count:
            counts = count_rows(table, *self.times(table, options), options)
            return as_series(counts.times, counts.times.values, counts.values, "count"), counts.warnings
        records = gather(table, *self.times(table, options), column, options)
        return to_series(records, column), records.warnings

    def _table_with(self, sheet: str, column: str | None, options: ReadOptions) -> DataTable:
        table = self._table(sheet, column, options)
        table.require(column, options.where or {})
        with suppress(AmbiguousColumnError):  # a sheet with too many dates is still a candidate
            time_columns(table, options)
        if options.count and table.across:
            raise InputError("It is no line list.")
        return table

    def _table(self, sheet: str | None, column: str | None, options: ReadOptions) -> DataTable:
        def read() -> CellGrid:
            if self.workbook is None or sheet is None:
                return read_text(self._data, options.encoding, options.separator)
            return self.workbook.grid(sheet)

        key = (sheet, options.encoding, options.separator)
        grid = self._once(("grid", *key), read)
        crossed = self._once(
            ("crossed", *key, column, repr(options)), lambda: crossed_table(grid, column, options)
        )
        listing = None if not options.count else [] if options.date is None else listed(options.date)
        return crossed or self._once(
            ("table", *key, options.header, repr(listing)), lambda: find_table(grid, options.header, listing)
        )

    def _once(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _load(self, max_mb: float) -> None:
        if not self._loaded:
            self._stored = (download if is_address(self._place) else fetch)(self._place, max_mb)
            self._data, self.packing = unpack(self._stored, max_mb)
            self.workbook = Workbook(self._data) if is_workbook(self._data) else None
            self._loaded = True


Source = str | os.PathLike[str] | DataFile


def opened(source: Source) -> DataFile:
    return source if isinstance(source, DataFile) else DataFile(source)
