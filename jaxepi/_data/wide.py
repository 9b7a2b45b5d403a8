"""The times and the rows of a table whose dates run along its header."""

import re
from dataclasses import replace

import numpy as np

from jaxepi._data.days import last_days_of_months, read_weeks
from jaxepi._data.grid import as_cells
from jaxepi._data.numbers import Numerals, is_number
from jaxepi._data.options import ReadOptions
from jaxepi._data.spellings import is_date, is_long_period
from jaxepi._data.table import CellDates, DataTable
from jaxepi._data.times import Times, read_times
from jaxepi._data.words import is_just, names_time, quoted, says, some
from jaxepi._errors import InputError
from jaxepi._words import counted


def times_across(table: DataTable, options: ReadOptions) -> Times:
    """The time of each dated column."""

    def locate(index: int) -> str:
        return f"column {table.across[index] + 1}"

    if options.date is not None:
        raise InputError("The dates of this table run along its header, so leave out `date`.")
    corner = table.header[0] if names_time(table.header[0]) and table.across[0] else ""
    times = read_times(as_cells(table.header[n] for n in table.across), corner, options, locate)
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


def times_crossed(table: DataTable, crossing: CellDates, options: ReadOptions) -> Times:
    """The time of each dated cell, by row and column."""
    shape = len(table), len(table.across)
    years, numbers = (np.broadcast_to(part, shape).ravel() for part in (crossing.years, crossing.numbers))
    known, days = (years > 1) & (numbers > 0), np.full(len(years), np.nan)
    if crossing.unit == "month":
        days[known] = last_days_of_months(years[known], numbers[known])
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
    warning = (
        f"Left out {counted(len(names), 'column')} of a whole year, a quarter or no date: {some(names)}."
    )
    return [warning] if names else []


def rows_with_data(table: DataTable, *, asked_for: bool) -> np.ndarray:
    """The rows that are not empty, notes, headings, or more of the header."""
    cells = table.cells(table.across)
    numeric = np.asarray(Numerals(cells.ravel()).numeric().reshape(cells.shape).any(axis=1))
    marked, labelled = (cells != "").all(axis=1), (table.cells(table.labels or [0]) != "").any(axis=1)
    complete = table.grid.widths[table.start :] > table.across[-1]
    data = numeric | marked | ((up_to_last(numeric) | asked_for) & complete & labelled)
    heads = table.grid.cells[table.top : table.start]
    ends = [table.across[0], table.across[-1]]
    for row, pair in enumerate(table.cells(ends).tolist()):
        whole = table.grid.cells[table.start + row]
        again = pair in heads[:, ends].tolist() and (not is_number(pair[0]) or list(whole) in heads.tolist())
        data[row] &= not (again or is_date(pair[0]))
    if not asked_for and len(table) > 1 and any(is_just(table.cells(n)[0], "week") for n in table.labels[:3]):
        data[0] = False  # the numbers of the weeks
    if (data & ~numeric).any() and table.sections and _repeats_labels(table, numeric):
        headings = table.sections[1][:, 0]
        data[headings] &= numeric[headings]
    return data


def second_header(table: DataTable) -> int | None:
    """The row at which other dates head the columns, so that the header no longer holds."""
    ends, seen = [table.across[0], table.across[-1]], False
    own = table.grid.cells[table.top, ends].tolist()
    for row, pair in enumerate(table.cells(ends).tolist()):
        if seen and is_date(pair[0]) and not is_number(pair[0]) and pair != own:
            return row
        seen = seen or any(map(is_number, pair))
    return None


def up_to_last(flags: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(flags[::-1])[::-1]


def _repeats_labels(table: DataTable, rows: np.ndarray) -> bool:
    """Whether some rows have the same labels, so that a lone label is a heading and not blank data."""
    labels = list(zip(*(table.cells(n)[rows] for n in table.labels if n < table.across[0]), strict=True))
    return len(set(labels)) < len(labels)
