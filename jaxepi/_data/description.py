"""Finds out what is understood of a file, for a person to check."""

from dataclasses import replace
from typing import Any

import numpy as np

import jaxepi._data.omissions as omissions
from jaxepi._data.account import FileDescription
from jaxepi._data.counting import count_rows, counted_by
from jaxepi._data.file import Source, opened
from jaxepi._data.meanings import cannot_be_added, may_list_cases, number_columns
from jaxepi._data.messages import quoted
from jaxepi._data.options import ReadOptions
from jaxepi._data.periods import changes_of_period
from jaxepi._data.selection import select_rows
from jaxepi._data.series import gather, one_per_date
from jaxepi._data.spellings import is_date
from jaxepi._data.table import DataTable
from jaxepi._data.times import Times
from jaxepi._data.wide import rows_with_data
from jaxepi._errors import InputError

_MOST_GROUPS, _MOST_SERIES = 60, 250


def describe(source: Source, column: str | None = None, **options: Any) -> FileDescription:
    """Say what `read_series` understands of a file, given the same arguments.

    Without `column`, every column of numbers is looked at. Once a table is found, what would stop
    `read_series` is listed under `problems` and not raised.
    """
    (column, settings), file = counted_by(column, ReadOptions.of(options)), opened(source)
    with file.named_in_errors():
        table = file.table(column, settings, first_sheet=True)
        table.require(column, settings.where or {})
        grid = table.grid
    sheets = tuple(file.workbook.names) if file.workbook else ()
    outline = FileDescription(
        source=file.source,
        sha256=file.sha256,
        packing=file.packing,
        encoding=grid.encoding,
        separator=grid.separator,
        sheet=grid.sheet,
        sheets=sheets,
        layout="line list" if settings.count else "wide" if table.across else "long",
        rows=len(table),
        columns=tuple(table.names[position] for position in table.labels),
        headings=omissions.headings(table),
        skipped=omissions.rows(table, np.arange(-table.start, table.top - table.start)),
        left_out=omissions.beside(table, sheets),
    )
    try:
        times, time_columns = file.times(table, settings)
        if settings.count:
            return _with_counts(outline, table, times, time_columns, settings)
        return _with_series(outline, table, times, time_columns, column, settings)
    except InputError as error:
        return replace(outline, problems=(str(error),))


def _with_dates(
    outline: FileDescription, table: DataTable, times: Times, dates: np.ndarray
) -> FileDescription:
    place = (
        "by row and column" if table.crossing else "along the header" if table.across else quoted(times.name)
    )
    return replace(
        outline,
        dates=f"{place}: {times.form}",
        first=times.label(dates[0]),
        last=times.label(dates[-1]),
        count=len(dates),
        gaps=_gaps(dates, times),
    )


def _with_counts(
    outline: FileDescription, table: DataTable, times: Times, time_columns: list[int], options: ReadOptions
) -> FileDescription:
    counts = count_rows(table, times, time_columns, options)
    unchosen, missing = ~select_rows(table, options.where or {}, []), int(np.isnan(counts.values).sum())
    return replace(
        _with_dates(outline, table, counts.times, counts.times.values),
        rows=len(counts.rows) + len(counts.undated),
        series=(("count", len(counts.values) - missing, missing),),
        undated=len(counts.undated),
        groups=_groups(table, counts.rows, time_columns),
        skipped=outline.skipped + omissions.rows(table, np.setdiff1d(np.flatnonzero(~unchosen), counts.rows)),
        left_out=outline.left_out + omissions.unchosen(table, unchosen),
        warnings=tuple(counts.warnings),
    )


def _groups(table: DataTable, rows: np.ndarray, ignored: list[int]) -> tuple[tuple[str, str, int], ...]:
    """The counted rows by each column that has few values."""
    found = []
    for position in table.labels[:200] if len(rows) else []:
        codes, texts = table.block(rows, [position]).factorize()
        if position not in ignored and 1 < len(texts) <= min(_MOST_GROUPS, len(rows) - 1):
            sizes = np.bincount(codes)
            order = np.argsort(-sizes, kind="stable")
            if not any(map(is_date, texts)):
                found += [(table.names[position], texts[n].strip(), int(sizes[n])) for n in order]
    return tuple(found)


def _with_series(
    outline: FileDescription,
    table: DataTable,
    times: Times,
    time_columns: list[int],
    column: str | None,
    options: ReadOptions,
) -> FileDescription:
    names, selecting = [column], table.find_all(options.where or {})
    if column is None and not table.across:
        numbers = number_columns(table, time_columns + selecting)
        if not all(cannot_be_added(table, n) for n in numbers) or not may_list_cases(
            table, times.values, time_columns
        ):
            names = [table.names[n] for n in numbers[:_MOST_SERIES]] or names
    dates, rows = np.unique(times.values[~np.isnan(times.values)]), outline.rows
    series, corrections, warnings, problems, decimal = [], [], [], [], None
    repeats_explained, used = False, time_columns + selecting
    unchosen = np.zeros(len(table), bool)
    for name in names:
        try:
            records = gather(table, times, time_columns, name, options)
            when, values = records.when, records.read()
        except InputError as error:
            problems.append(str(error))
            continue
        dates, rows, decimal = np.unique(when[when == when]), len(records.rows), decimal or records.decimal
        used, unchosen[:] = used + records.columns, True
        unchosen[records.rows] = False
        if len(dates) == len(when) or options.sum_rows or not repeats_explained:
            try:
                when, values = one_per_date(records, values)
                warnings += changes_of_period(when) if times.dated else []
            except InputError as error:
                problems.append(str(error))
                repeats_explained = True
        label = name or ("values" if table.across else table.names[records.columns[0]])
        missing = int(np.isnan(values).sum())
        series.append((label, len(values) - missing, missing))
        corrections += [(label, times.label(day), size) for day, size in _corrections(when, values)]
        warnings += records.warnings
    data = ~np.isnan(times.values)
    if table.across:
        data = rows_with_data(table, asked_for=False) & data.any(axis=-1) | ~unchosen & bool(series)
    return replace(
        _with_dates(outline, table, times, dates),
        rows=rows,
        decimal=decimal,
        series=tuple(series),
        corrections=tuple(corrections),
        skipped=outline.skipped + omissions.rows(table, np.flatnonzero(~data)),
        left_out=outline.left_out
        + (omissions.columns(table, used) if series else ())
        + omissions.unchosen(table, unchosen & data),
        warnings=tuple(dict.fromkeys(warnings)),
        problems=tuple(dict.fromkeys(problems)),
    )


def _gaps(dates: np.ndarray, times: Times) -> tuple[tuple[str, str], ...]:
    """Steps well above the shortest, so that months of 28 and 31 days are no gaps."""
    steps = np.diff(dates)
    long = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf))
    return tuple((times.label(dates[n]), times.label(dates[n + 1])) for n in long)


def _corrections(when: np.ndarray, values: np.ndarray) -> list[tuple[float, float]]:
    """Negative values; and falls, if the series otherwise climbs like a running total."""
    known = ~np.isnan(values)
    when, values = when[known], values[known]
    found = [(when[n], float(values[n])) for n in np.flatnonzero(values < 0)]
    if not found and len(values) and (np.diff(when) > 0).all():
        steps = np.diff(values)
        rises, falls = steps[steps > 0], steps[steps < 0]
        if len(rises) >= 4 * len(falls) and rises.sum() > -4 * falls.sum():
            found = [(when[n + 1], float(steps[n])) for n in np.flatnonzero(steps < 0)]
    return sorted(found)
