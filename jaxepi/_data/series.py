"""From the records of a table to one number for each date."""

import numpy as np
import pandas as pd

from jaxepi._data.meanings import COUNT_ADVICE, cannot_be_added, may_list_cases, number_columns
from jaxepi._data.numbers import is_number
from jaxepi._data.options import ReadOptions
from jaxepi._data.periods import changes_of_period
from jaxepi._data.records import Records, check_undated, check_widths, check_yearless
from jaxepi._data.repeats import check_no_total, check_period_lengths, explain_repeats
from jaxepi._data.selection import Choice, labelled, select
from jaxepi._data.table import DataTable
from jaxepi._data.times import Times
from jaxepi._data.wide import rows_with_data, second_header
from jaxepi._data.words import quoted, says, some
from jaxepi._errors import InputError
from jaxepi._model import PERIOD, UNIT
from jaxepi._words import counted


def gather(table: DataTable, times: Times, column: str | None, options: ReadOptions) -> Records:
    """The records that `column` and `where` choose."""
    warnings = list(times.warnings)
    chosen, parts = _chosen(table, times, column, options, warnings)
    if table.across:
        data = rows_with_data(table, asked_for=bool(options.where) or column is not None)
        chosen &= data
        if column is not None:
            chosen, parts = labelled(table, column, chosen, parts)
        columns = np.array(table.across)[parts].tolist()
        if (other := second_header(table)) is not None and chosen[other:].any():
            raise InputError(
                f"A second table, with other dates, starts on {table.place(other)}. Save each on its own."
            )
        data &= ~np.isnan(times.values).all(axis=-1)
    else:
        data = ~np.isnan(times.values)
        columns = [_only_column(table, times, options) if column is None else table.find(column)]
        if columns[0] in times.columns:
            advice = f" {COUNT_ADVICE}" * may_list_cases(table, times)
            raise InputError(
                f"{quoted(column)} gives the dates. Name a column of numbers, or set `date`.{advice}"
            )
    records = Records(table, times, np.flatnonzero(chosen & data), columns, options, warnings)
    (check_yearless if table.across else check_undated)(records, np.flatnonzero(chosen & ~data))
    check_widths(table, data, records.warnings)
    if not len(records.rows) or (table.crossing and np.isnan(records.when).all()):
        raise InputError("None of the chosen rows has a date and a number. Check `where`.")
    return records


def _chosen(
    table: DataTable, times: Times, column: str | None, options: ReadOptions, warnings: list[str]
) -> Choice:
    """What `where` keeps, in any letter case. But labels that share a date name different things."""
    notes: list[str] = []
    rows, parts = select(table, options.where or {}, notes)
    if options.where and not options.sum_rows:
        if not table.across:
            shared = pd.Index(times.values[rows]).dropna().has_duplicates
        elif table.crossing:
            shared = pd.Index(times.values[rows].ravel()).dropna().has_duplicates and not table.subcolumns
        else:
            shared = column is None and np.count_nonzero(rows) > 1
        if shared:
            return select(table, options.where, warnings, exact=True)
    warnings += notes
    return rows, parts


def _only_column(table: DataTable, times: Times, options: ReadOptions) -> int:
    ignored = times.columns + table.find_all(options.where or {})
    candidates = number_columns(table, ignored) or [
        n for n in table.labels if n not in ignored and any(map(is_number, table.sample(n)))
    ]
    if len(candidates) > 1 and times.period == "week":  # the weeks' own numbers are no series
        candidates = [n for n in candidates if table.names[n] not in times.numbered_by]
    if len(candidates) == 1:
        return candidates[0]
    listing = may_list_cases(table, times)
    if listing and all(cannot_be_added(table, n) for n in candidates):
        raise InputError(f"No column holds numbers of people. {COUNT_ADVICE}")
    names = [quoted(table.names[n]) for n in candidates or table.labels]
    raise InputError(f"Name the `column` to read: {some(names, 25)}." + f" {COUNT_ADVICE}" * listing)


def one_per_date(records: Records, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted distinct times and the number for each."""
    when, table = records.when, records.table
    dated = ~np.isnan(when)
    codes, dates = pd.factorize(when[dated], sort=True)
    sizes, sums = np.bincount(codes), np.bincount(codes, values[dated])
    if len(dates) == len(codes):
        _check_meaning(records, summed=False)
        return dates, sums
    fullest = dates[sizes.argmax()]
    cells, label = np.flatnonzero(when == fullest), records.times.label(fullest)
    if table.across:
        row, place = np.divmod(cells, len(records.columns))
        parts = table.subcolumns.codes[records.places[place]] if table.subcolumns else 0 * place
        if len(set(zip(row, parts, strict=True))) < len(cells):
            raise InputError(
                f"{label} heads several columns. Remove all but one, or name them in the row below."
            )
    check_period_lengths(records)
    if not records.options.sum_rows:
        raise InputError(explain_repeats(records, cells, values, label))
    if _check_meaning(records, summed=True):
        return dates, sums
    check_no_total(records, values, cells)
    incomplete = np.isnan(sums) & (np.bincount(codes, np.isnan(values[dated])) < sizes)
    for warning, found in (
        ("A part is missing on {}, so the sum is missing there too.", dates[incomplete]),
        (f"The sum has fewer than {sizes.max()} rows on {{}}.", dates[sizes < sizes.max()]),
    ):
        if len(found):
            first = records.times.label(found[0])
            records.warnings.append(warning.format(f"{counted(len(found), 'date')}, first on {first}"))
    return dates, sums


def _check_meaning(records: Records, *, summed: bool) -> bool:
    """Warn of identifiers that are taken for counts, and of sums that mean nothing. True if it did."""
    table, position = records.table, records.columns[0]
    name = table.header[position]
    if table.across or not (summed or says(name, "identifier")):
        return False
    if cannot_be_added(table, position) and may_list_cases(table, records.times):
        records.warnings.append(f"{quoted(name)} does not seem to count people. {COUNT_ADVICE}")
        return True
    if summed and "%" in name:
        records.warnings.append(f"{quoted(name)} holds percentages, which add up only if they share a base.")
    return False


def to_series(records: Records, column: str | None) -> pd.Series:
    """The series, with its oddities added to the warnings of the records."""
    when, values = one_per_date(records, records.read())
    name = column if records.table.across else records.table.names[records.columns[0]]
    negative = [f"{values[n]:.10g} on {records.times.label(when[n])}" for n in np.flatnonzero(values < 0)]
    if negative:
        kept = counted(len(negative), "negative value")
        records.warnings.append(f"Kept {kept}, perhaps corrections: {some(negative)}.")
    if np.isnan(values).all():
        records.warnings.append("Every value is missing.")
    if records.times.dated:
        records.warnings += changes_of_period(when)
    return as_series(records.times, when, values, name)


def as_series(times: Times, when: np.ndarray, values: np.ndarray, name: str | None) -> pd.Series:
    series = pd.Series(values, index=times.index(when), name=name)
    if times.period:
        series.attrs[PERIOD] = times.period
    if times.unit:
        series.attrs[UNIT] = times.unit
    return series
