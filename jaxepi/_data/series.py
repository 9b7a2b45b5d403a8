"""From the records of a table to one number for each date."""

import numpy as np
import pandas as pd

from jaxepi._data.cells import counted, quoted, some
from jaxepi._data.numbers import is_number
from jaxepi._data.options import Options
from jaxepi._data.records import Records, check_undated, check_widths, holds_numbers
from jaxepi._data.selection import explain_repeats, rows_labelled, select_rows, telling_columns
from jaxepi._data.table import Table
from jaxepi._data.times import Times
from jaxepi._data.words import says
from jaxepi._errors import InputError


def gather(
    table: Table, times: Times, time_columns: list[int], column: str | None, options: Options
) -> Records:
    """The records that `column` and `where` choose."""
    chosen = select_rows(table, options.where or {})
    if table.across:
        data = _rows_with_data(table)
        chosen = chosen & data if column is None else rows_labelled(table, column, chosen & data)
        columns = table.across
    else:
        data = ~np.isnan(times.values)
        columns = [_only_column(table, time_columns, options) if column is None else table.find(column)]
        if columns[0] in time_columns:
            raise InputError(f"{quoted(column)} gives the dates. Name a column of numbers, or set `date`.")
    records = Records(table, times, time_columns, np.flatnonzero(chosen & data), columns, options)
    records.warnings += times.warnings
    if not table.across:
        check_undated(records, np.flatnonzero(chosen & ~data))
        # A row whose date has moved to another column has too many cells, and no date where it should be.
        data = data | (table.grid.widths[table.start :] > table.width) & (np.cumsum(data[::-1])[::-1] > 0)
    check_widths(table, np.flatnonzero(data), records.warnings)
    if not len(records.rows):
        raise InputError("None of the chosen rows has a date and a number. Check `where`.")
    return records


def number_columns(table: Table, time_columns: list[int]) -> list[int]:
    table.grid.load(position for position in table.labels if not table.sample(position))
    return [n for n in table.labels if n not in time_columns and holds_numbers(table, n)]


def _only_column(table: Table, time_columns: list[int], options: Options) -> int:
    selecting = [table.find(name) for name in options.where or {}]
    candidates = number_columns(table, time_columns + selecting)
    if len(candidates) != 1:
        names = [quoted(table.names[n]) for n in candidates or table.labels]
        raise InputError(f"Name the `column` to read: {some(names, len(names), 25)}.")
    return candidates[0]


def _rows_with_data(table: Table) -> np.ndarray:
    """The rows of a wide table that are not empty, notes or repeats of the header."""
    table.grid.load(range(len(table.names)))
    cells = np.column_stack([table.cells(position) for position in table.across])
    header = [table.header[position] for position in table.across]
    last = np.array([any(map(is_number, row)) for row in cells], bool)
    above_notes = np.cumsum(last[::-1])[::-1] > 0
    marks = np.array([all(text.strip() for text in row) for row in cells], bool)
    complete = table.grid.widths[table.start :] > table.across[-1]
    labelled = np.zeros(len(table), bool)
    for position in table.labels:
        labelled |= np.array([bool(text.strip()) for text in table.cells(position)], bool)
    return (last | marks | (above_notes & complete & labelled)) & (cells != header).any(axis=1)


def one_per_date(records: Records, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted distinct times and the number for each."""
    when = records.when
    order = np.argsort(when, kind="stable")
    when, values = when[order], values[order]
    starts = np.flatnonzero(np.diff(when, prepend=-np.inf))
    if len(starts) == len(when):
        return when, values
    sizes = np.diff(starts, append=len(when))
    fullest = starts[sizes.argmax()]
    rows = np.unique(records.row_of(order[fullest : fullest + sizes.max()]))
    ignored = records.time_columns + records.columns
    if len(rows) < sizes.max():
        raise InputError(f"{records.times.label(when[fullest])} heads several columns. Remove all but one.")
    if not records.options.sum_rows:
        raise InputError(explain_repeats(records.table, rows, records.times.label(when[fullest]), ignored))
    sums = np.add.reduceat(values, starts)
    _check_sum(records, when[starts], values, starts, sizes, sums)
    for position, texts in telling_columns(records.table, rows, ignored):
        if total := next((text for text in texts if says(text, "total")), None):
            records.warnings.append(
                f"The sum includes {quoted(total)} of {quoted(records.table.names[position])}, which looks like "
                "a total of other rows. Leave it out with `where`."
            )
    return when[starts], sums


def _check_sum(
    records: Records,
    when: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    sums: np.ndarray,
) -> None:
    def first(dates: np.ndarray) -> str:
        return f"{counted(dates.sum(), 'date')}, first on {records.times.label(when[dates.argmax()])}"

    partial = np.isnan(sums) & np.logical_or.reduceat(~np.isnan(values), starts)
    if partial.any():
        records.warnings.append(f"A part is missing on {first(partial)}, so the sum is missing there too.")
    if (fewer := sizes < sizes.max()).any():
        records.warnings.append(f"The sum has fewer than {sizes.max()} rows on {first(fewer)}.")
    telling = (np.add.reduceat((values > 0).astype(int), starts) > 1) & (sums > 10)
    doubled = np.isclose(2 * np.maximum.reduceat(values, starts), sums, rtol=1e-3)
    if telling.any() and doubled[telling].mean() > 0.8:
        records.warnings.append(
            f"One row equals the sum of the others on {first(doubled & telling)}, so a total or a repeat "
            "seems to be counted twice. Leave it out with `where`."
        )


def to_series(records: Records, column: str | None) -> pd.Series:
    """The series, with its oddities added to the warnings of the records."""
    when, values = one_per_date(records, records.read())
    name = column if records.table.across else records.table.names[records.columns[0]]
    negative = np.flatnonzero(values < 0)
    if len(negative):
        listing = some(
            (f"{values[n]:.10g} on {records.times.label(when[n])}" for n in negative), len(negative)
        )
        records.warnings.append(
            f"Kept {counted(len(negative), 'negative value')}, perhaps corrections: {listing}."
        )
    if np.isnan(values).all():
        records.warnings.append("Every value is missing.")
    return pd.Series(values, index=records.times.index(when), name=name)
