"""The rows that make one series: their numbers, or their count in a line list. Those left out are checked."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jaxepi._data.days import WEEK_FORMS, month_ends, week_ends
from jaxepi._data.grid import per_cell
from jaxepi._data.numbers import Numerals, decimal_mark, is_missing, is_number
from jaxepi._data.options import ReadOptions, listed
from jaxepi._data.spellings import is_date, is_long_period
from jaxepi._data.table import COUNT_ADVICE, DataTable, labelled, select
from jaxepi._data.times import Times
from jaxepi._data.words import fold, is_just, names_time, quoted, says, some
from jaxepi._errors import InputError
from jaxepi._words import counted

_SECOND_TABLE = "A second table, with other {}, starts on {}. Save each on its own."
_LIKE_A_DATE = re.compile(r"\W*\d\S*(\s\S+){0,2}")  # up to three words, starting with a digit
_MOST_DAYS = 100_000  # that a line list may span: more means a mistyped date


@dataclass
class Records:
    """The cells at `rows` and `columns`, row by row: one column of a long table, or many of a wide one."""

    table: DataTable
    times: Times
    rows: np.ndarray
    columns: list[int]
    options: ReadOptions
    warnings: list[str] = field(default_factory=list)
    decimal: str | None = None  # set by `read`, if the cells show one

    @cached_property
    def when(self) -> np.ndarray:
        """The time of each cell."""
        if not self.table.across:
            return self.times.values[self.rows]
        shape = len(self.table), len(self.table.across)
        return np.broadcast_to(self.times.values, shape)[np.ix_(self.rows, self.offsets)].ravel()

    @property
    def offsets(self) -> np.ndarray:
        """The indices of the records' columns among the dated columns of a wide table."""
        return np.searchsorted(self.table.across, self.columns)

    def row_of(self, cell: np.ndarray) -> np.ndarray:
        return self.rows[cell // len(self.columns)]

    def read(self) -> np.ndarray:
        """The number in each cell, NaN for a missing mark."""
        cells, stored = self._cells(self.rows, self.columns)
        marks = listed(self.options.missing)
        if folded := set(map(fold, marks)):
            cells[per_cell(lambda text: fold(text) in folded, cells)] = ""
        numerals = Numerals(cells)
        others, separator = self._other_cells(), self.table.grid.separator
        decimal = self.options.decimal or decimal_mark(numerals, others, separator, self.warnings)
        self.decimal = decimal if numerals.proof or numerals.ambiguous else None
        values, unreadable = numerals.read(decimal)
        if self.options.decimal and (odd := numerals.proof.get("," if decimal == "." else ".")):
            raise InputError(f"{quoted(odd)} is not a number when `decimal` is {decimal!r}.")
        if unreadable.any():
            problem = f"{self._first(unreadable)} is not a number"
            any_number = numerals.numeric().any() or not np.isnan(stored).all()
            if not self.table.across and not any_number and len(self.rows) > 1:
                raise InputError(f"{problem}, nor is any other cell there. {COUNT_ADVICE}")
            such = counted(unreadable.sum(), "such cell")
            raise InputError(f"{problem} ({such}). If it marks a missing value, list it in `missing`.")
        if (hidden := numerals.suppressed()).any():
            such = f"{counted(hidden.sum(), 'cell')}, such as {self._first(hidden)}"
            self.warnings.append(f"Small counts are hidden in {such}. These read as missing.")
        values = np.where(np.isnan(stored), values, stored)
        for mark in marks:
            values[values == pd.to_numeric(mark, errors="coerce")] = np.nan
        return values

    def _first(self, cells: np.ndarray) -> str:
        """The text and the place of the first of some flagged cells."""
        table, cell = self.table, cells.argmax()
        row, position = self.rows[cell // len(self.columns)], self.columns[cell % len(self.columns)]
        place = f"{table.place(row)}, column {quoted(table.names[position])}"
        return f"{quoted(table.cells(position)[row])} ({place})"

    def _cells(self, rows: np.ndarray, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The cells that hold text, and the numbers that a workbook stores in the others; else NaN."""
        grid, start = self.table.grid, self.table.start
        block = self.table.cells(columns) if self.table.across else grid.stored[columns[0]][start:]
        cells = block[rows].ravel()
        if grid.numbers is None:
            return cells, np.full(len(cells), np.nan)
        stored = grid.numbers[np.ix_(rows + start, columns)].ravel()
        return np.where(np.isnan(stored), cells, ""), stored

    def _other_cells(self) -> Iterator[Iterator[Numerals]]:
        """Evidence for the decimal mark: the same columns in every row, then the other columns of numbers."""
        table = self.table
        rows = np.arange(len(table)) if table.across else np.flatnonzero(~np.isnan(self.times.values))
        yield iter([Numerals(self._cells(rows, self.columns)[0])])
        others = table.number_columns(self.columns + self.times.columns)
        yield (Numerals(self._cells(rows, [position])[0]) for position in others)


def gather(table: DataTable, times: Times, column: str | None, options: ReadOptions) -> Records:
    """The records that `column` and `where` choose."""
    warnings = list(times.warnings)
    chosen, parts = select(table, options.where or {}, warnings)
    if options.where and not options.sum_rows and _shares_dates(table, times, column, chosen):
        warnings = list(times.warnings)  # 'M' and 'm' on one date are different things, so choose again
        chosen, parts = select(table, options.where, warnings, exact=True)
    if table.across:
        data = rows_with_data(table, asked_for=bool(options.where) or column is not None)
        chosen &= data
        if column is not None:
            chosen, parts = labelled(table, column, chosen, parts)
        columns = np.array(table.across)[parts].tolist()
        if (other := _second_header(table)) is not None and chosen[other:].any():
            raise InputError(_SECOND_TABLE.format("dates", table.place(other)))
        data &= ~np.isnan(times.values).all(axis=-1)
    else:
        data = ~np.isnan(times.values)
        columns = [_only_column(table, times, options) if column is None else table.find(column)]
        if columns[0] in times.columns:
            advice = f" {COUNT_ADVICE}" * table.may_list_cases(times)
            raise InputError(f"{quoted(column)} holds the dates. Name another column, or set `date`.{advice}")
    records = Records(table, times, np.flatnonzero(chosen & data), columns, options, warnings)
    (_check_yearless if table.across else _check_undated)(records, np.flatnonzero(chosen & ~data))
    check_widths(table, data, records.warnings)
    if not len(records.rows) or (table.crossing and np.isnan(records.when).all()):
        raise InputError("None of the chosen rows has a date and a number. Check `where`.")
    return records


def _shares_dates(table: DataTable, times: Times, column: str | None, rows: np.ndarray) -> bool:
    """Whether some rows give several numbers for one date."""
    if table.across and not table.crossing:
        return column is None and int(rows.sum()) > 1
    return pd.Index(times.values[rows].ravel()).dropna().has_duplicates and not table.subcolumns


def _only_column(table: DataTable, times: Times, options: ReadOptions) -> int:
    ignored = times.columns + table.find_all(options.where or {})
    free = [n for n in table.labels if n not in ignored]
    candidates = table.number_columns(ignored) or [n for n in free if any(map(is_number, table.sample(n)))]
    if len(candidates) > 1 and times.period == "week":  # the weeks' own numbers are no series
        candidates = [n for n in candidates if table.names[n] not in times.numbered_by]
    if len(candidates) == 1:
        return candidates[0]
    listing = table.may_list_cases(times)
    if listing and all(table.cannot_be_added(n) for n in candidates):
        raise InputError(f"No column holds numbers of people. {COUNT_ADVICE}")
    names = [quoted(table.names[n]) for n in candidates or table.labels]
    raise InputError(f"Name the `column` to read: {some(names, 25)}." + f" {COUNT_ADVICE}" * listing)


def _check_undated(records: Records, undated: np.ndarray) -> None:
    """Pass over notes and totals; refuse a misspelled date or a second table; report any other number."""
    if not len(undated):
        return
    table, position = records.table, records.columns[0]
    dated = np.flatnonzero(~np.isnan(records.times.values))
    values, labels = table.cells(position), table.cells(records.times.columns)
    last_dated, lost, years = dated[-1], [], []
    for row in undated[values[undated] != ""]:
        label, value = " ".join(labels[row]).strip(), values[row]
        if not is_number(value):
            is_header = names_time(label) or fold(label) == fold(table.header[records.times.columns[0]])
            renamed = not is_missing(value) and fold(value) != fold(table.header[position])
            if label and is_header and renamed and dated[0] < row < last_dated:
                raise InputError(_SECOND_TABLE.format("columns", table.place(row)))
        elif says(label, "total"):
            continue
        elif records.times.dated and is_long_period(label):
            years.append(label)
        elif _LIKE_A_DATE.fullmatch(label[:200]) or (row < last_dated and re.search(r"\d\d", label)):
            raise InputError(
                f"{quoted(label)} ({table.place(row)}) is not a date like the others in its column "
                f"({records.times.form}). Correct it, or set `date_format`."
            )
        elif label or row < last_dated or not _is_total(table, row):
            lost.append(f"{table.place(row)} ({quoted(label)}, with {value})")
    _warn_left_out(records, years, "for a whole year or quarter")
    _warn_left_out(records, lost, "with no date")


def _check_yearless(records: Records, rows: np.ndarray) -> None:
    """Report the rows of a table of years by months or weeks that hold numbers but belong to no date."""
    table = records.table
    cells = {row: list(filter(None, table.grid.row(table.start + row))) for row in rows}
    lost = [row for row in rows if any(map(is_number, cells[row])) and not _is_total(table, row)]
    _warn_left_out(records, [f"{table.place(row)} ({quoted(cells[row][0])})" for row in lost], "with no date")


def _warn_left_out(records: Records, rows: list[str], why: str) -> None:
    if rows:
        records.warnings.append(f"Left out {counted(len(rows), 'row')} {why}: {some(rows)}.")


def _is_total(table: DataTable, row: int) -> bool:
    cells = table.grid.row(table.start + row)
    return any(says(cells[position], "total") for position in table.labels[:20] if position < len(cells))


def check_widths(table: DataTable, data: np.ndarray, warnings: list[str]) -> None:
    """Rows of data with more or fewer cells than the header may have their numbers under the wrong names."""
    grid = table.grid
    widths = grid.widths[table.start :]
    if (widths == len(table.header)).all() or not data.any():
        return
    # A row whose date has moved to another column has too many cells, and no date where it should be.
    rows = np.flatnonzero(data | ((widths > len(table.header)) & _up_to_last(data)))
    widths = widths[rows]
    named = max((n + 1 for n, name in enumerate(table.header) if name), default=len(table.header))

    def describe(row: int) -> str:
        cells = counted(grid.widths[table.start + row], "cell")
        return f"{table.place(row)} has {cells} and the header {named}"

    beyond = table.cells(list(range(len(table.header), len(grid.stored))))
    if len(long := rows[(beyond[rows] != "").any(axis=1)]):
        advice = f"Quote any cell that holds {grid.separator!r}, or check `separator` and `header`."
        raise InputError(f"The cells do not line up: {describe(long[0])}. {advice}")
    odd = rows[(widths < named) | (widths > max(len(table.header), np.median(widths)))]
    if len(odd) and grid.separator == " ":
        raise InputError(f"The cells do not line up: {describe(odd[0])}. Write NA in empty cells.")
    if len(odd):
        warnings.append(
            f"The length of {counted(len(odd), 'row')} differs from the header's: {describe(odd[0])}. "
            "Cells were matched from the left; check that none has shifted and the file is not cut short."
        )


def rows_with_data(table: DataTable, *, asked_for: bool) -> np.ndarray:
    """The rows that are not empty, notes, headings, or more of the header."""
    cells = table.cells(table.across)
    numeric = np.asarray(Numerals(cells.ravel()).numeric().reshape(cells.shape).any(axis=1))
    marked, labelled = (cells != "").all(axis=1), (table.cells(table.labels or [0]) != "").any(axis=1)
    complete = table.grid.widths[table.start :] > table.across[-1]
    data = numeric | marked | ((_up_to_last(numeric) | asked_for) & complete & labelled)
    heads = [table.grid.row(row) for row in range(table.top, table.start)]
    ends = np.array([table.grid.column(table.across[n]) for n in (0, -1)]).T.tolist()
    for row, pair in enumerate(ends[table.start :]):
        again = pair in ends[table.top : table.start]
        again = again and (not is_number(pair[0]) or table.grid.row(table.start + row) in heads)
        data[row] &= not (again or is_date(pair[0]))
    if not asked_for and len(table) > 1 and any(is_just(table.cells(n)[0], "week") for n in table.labels[:3]):
        data[0] = False  # the numbers of the weeks
    labels = table.cells([n for n in table.labels if n < table.across[0]])[numeric]
    # Where labels repeat, a row with a label alone is a heading, and not a row of missing values.
    if (data & ~numeric).any() and table.sections and len(set(map(tuple, labels))) < len(labels):
        headings = table.sections[1][:, 0]
        data[headings] &= numeric[headings]
    return data


def _second_header(table: DataTable) -> int | None:
    """The row at which other dates head the columns, so that the header no longer holds."""
    ends, seen = [table.across[0], table.across[-1]], False
    header = [table.grid.column(n)[table.top] for n in ends]
    for row, pair in enumerate(table.cells(ends).tolist()):
        if seen and is_date(pair[0]) and not is_number(pair[0]) and pair != header:
            return row
        seen = seen or any(map(is_number, pair))
    return None


def _up_to_last(flags: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(flags[::-1])[::-1]


@dataclass(frozen=True)
class RowCounts:
    times: Times  # of the counts, in order and with no gap
    values: np.ndarray
    rows: np.ndarray  # those that were counted
    undated: np.ndarray
    warnings: list[str]


def counted_by(column: str | None, options: ReadOptions) -> tuple[str | None, ReadOptions]:
    """A count reads no column of numbers, so a column that is named beside it can only give the dates."""
    if not options.count or column is None:
        return column, options
    if options.date is not None and listed(options.date) != [column]:
        raise InputError(f"`count` reads no `column` ({quoted(column)}). Choose a group with `where`.")
    return None, replace(options, date=column)


def count_rows(table: DataTable, times: Times, options: ReadOptions) -> RowCounts:
    """The chosen rows in each period. Every group gets the span of the whole list, so that groups line up."""
    if table.across:
        raise InputError("The dates run along the header, so the rows are not cases. Leave out `count`.")
    warnings, dated = list(times.warnings), ~np.isnan(times.values)
    cases = _cases(table, dated)
    chosen = cases & select(table, options.where or {}, warnings)[0]
    check_widths(table, cases & dated, warnings)
    rows, undated = np.flatnonzero(chosen & dated), np.flatnonzero(chosen & ~dated)
    if len(undated):
        marks = Counter(table.cells(times.columns[-1])[undated])
        listing = (f"{count:,} {quoted(text) if text else 'blank'}" for text, count in marks.most_common())
        warnings.append(
            f"Left out {counted(len(undated), 'row')} with no date, of {len(rows) + len(undated):,}: "
            f"{some(listing)}. The first is {table.place(undated[0])}."
        )
    for position in table.amount_columns(times.columns)[:1]:
        if set(table.sample(position)) - {"1"}:
            warnings.append(
                f"Each row was counted as one, though {quoted(table.names[position])} may say how many it "
                "stands for. If so, read that column with `sum_rows` in place of `count`."
            )
    periods = _periods(table, times, np.flatnonzero(cases & dated), options)
    codes = np.searchsorted(periods.values, times.values[rows])
    values = np.bincount(codes, minlength=len(periods.values)).astype(float)
    if periods.period and not times.period:  # a list may begin and end within a week or a month
        first, last = times.values[cases & dated].min(), times.values[cases & dated].max()
        weekly = periods.period == "week"
        is_complete = periods.values[0] - first == 6 if weekly else month_ends(first[None] - 1) < first
        values[0] = values[0] if is_complete else np.nan
        values[-1] = values[-1] if periods.values[-1] == last else np.nan
        if np.isnan(values).all():
            warnings.append(f"The list covers no whole {periods.period}, so every count is missing.")
    return RowCounts(periods, values, rows, undated, warnings)


def _cases(table: DataTable, dated: np.ndarray) -> np.ndarray:
    """The rows that are cases: not empty rows, notes, totals or repeats of the header."""
    filled = table.filled
    last = np.flatnonzero(dated)[-1]
    cases = (filled > 0) | ((len(table.header) == 1) & (np.arange(len(table)) < last))
    # Only an undated or nearly empty row can be something else, and its first cell tells.
    doubtful = np.flatnonzero(cases & (~dated | (filled <= 2)))
    position = next((n for n, name in enumerate(table.header) if name), 0)
    name, having = table.header[position] or None, partial(per_cell, cells=table.cells(position)[doubtful])
    other = having(lambda text: text == name or text.endswith((":", "：")))
    other |= ~dated[doubtful] & having(lambda text: not text[:1].isdigit() and is_just(text, "total"))
    last = np.setdiff1d(np.flatnonzero(dated), doubtful[other], assume_unique=True).max(initial=0)
    alone = ~dated[doubtful] & (filled[doubtful] == 1)
    other |= alone & (doubtful > last) & having(lambda text: re.search(r"^[*※#注]|[:：]|\S \S+ \S", text))
    if len(table.header) > 2:
        other |= alone & having(lambda text: text and not re.fullmatch(r"\S*\d\S*", text[:100]))
    cases[doubtful[other]] = False
    if not (cases & dated).any():
        raise InputError("No row of the list has a date. Check `date` and `header`.")
    return cases


def _periods(table: DataTable, times: Times, rows: np.ndarray, options: ReadOptions) -> Times:
    """The last day of each period, from the first row's to the last's."""
    known = times.values[rows]
    first, last = known.min(), known.max()
    if last - first > _MOST_DAYS:
        far = rows[np.abs(known - np.median(known)).argmax()]
        raise InputError(
            f"The rows span more than {_MOST_DAYS:,} days, out to {times.label(times.values[far])} "
            f"({table.place(far)}). Correct that date, or list it in `missing`."
        )
    unit = times.period or "day"
    period = unit if options.count is True else str(options.count)
    if not times.dated:
        if options.count is not True or (known % 1).any():
            raise InputError(
                f"{quoted(times.name)} holds plain numbers. Their rows are counted only if they are whole, "
                "and with `count` set to true."
            )
        return replace(times, values=np.arange(first, last + 1, 7 if times.period else 1))
    if unit not in ("day", period):
        raise InputError(f"Rows dated by {unit} cannot be counted by {period}. Set `count` to {unit!r}.")
    if period == "day" and options.weeks:
        raise InputError("`weeks` does not apply to counts by day. Set `count` to 'week', or leave it out.")
    days, form = np.arange(first, last + 1), times.form
    if period == unit == "week":
        days = np.unique(np.append(known, days[::7] if not np.ptp(known % 7) else []))
    elif period == "week":
        system = options.weeks or "iso"
        days, form = week_ends(days, system), f"{form}; counted by {WEEK_FORMS[system]}"
    elif period == "month":
        days, form = month_ends(days), form + "; counted by months, dated by their last day" * (unit == "day")
    return replace(times, values=np.unique(days), form=form, period=None if period == "day" else period)
