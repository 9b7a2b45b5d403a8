"""Line lists: a row for each case, counted by day, week or month."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxepi._data.days import WEEK_FORMS, month_ends, week_ends
from jaxepi._data.grid import per_cell
from jaxepi._data.options import ReadOptions, listed
from jaxepi._data.records import check_widths
from jaxepi._data.table import DataTable, select
from jaxepi._data.times import Times
from jaxepi._data.words import is_just, quoted, some
from jaxepi._errors import InputError
from jaxepi._words import counted

_MOST_DAYS = 100_000  # that a line list may span: more means a mistyped date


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
        raise InputError("The dates run along the header, so the rows are no cases. Leave out `count`.")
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
        whole_first = periods.values[0] - first == 6 if weekly else month_ends(first[None] - 1) < first
        values[0] = values[0] if whole_first else np.nan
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
    own = times.period or "day"
    period = own if options.count is True else str(options.count)
    if not times.dated:
        if options.count is not True or (known % 1).any():
            raise InputError(
                f"{quoted(times.name)} holds plain numbers. Their rows are counted only if they are whole, "
                "and with `count` set to true."
            )
        return replace(times, values=np.arange(first, last + 1, 7 if times.period else 1))
    if own not in ("day", period):
        raise InputError(f"Rows dated by {own} cannot be counted by {period}. Set `count` to {own!r}.")
    if period == "day" and options.weeks:
        raise InputError("`weeks` does not apply to counts by day. Set `count` to 'week', or leave it out.")
    days, form = np.arange(first, last + 1), times.form
    if period == own == "week":
        days = np.unique(np.append(known, days[::7] if not np.ptp(known % 7) else []))
    elif period == "week":
        system = options.weeks or "iso"
        days, form = week_ends(days, system), f"{form}; counted by {WEEK_FORMS[system]}"
    elif period == "month":
        days, form = month_ends(days), form + "; counted by months, dated by their last day" * (own == "day")
    return replace(times, values=np.unique(days), form=form, period=None if period == "day" else period)
