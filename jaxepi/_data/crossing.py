"""Tables of years by months or by weeks, in which a cell's date comes from its row and its column."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi._data.grid import CellGrid, per_cell, share
from jaxepi._data.header import table_under
from jaxepi._data.headings import Headings, Rows, spread
from jaxepi._data.numbers import is_number
from jaxepi._data.options import ReadOptions, listed
from jaxepi._data.spellings import is_date, is_day, year_of
from jaxepi._data.table import CellDates, DataTable
from jaxepi._data.words import fold, is_just, month_number, names_weeks, narrow, quoted, says, week_number
from jaxepi._errors import InputError

_SEARCHED_ROWS = 40


def crossed_table(grid: CellGrid, column: str | None, options: ReadOptions) -> DataTable | None:
    """The table, if it is of this kind and the caller has not asked for one row or column as it stands."""
    rows = grid.head
    tops = range(min(len(rows) - 1, _SEARCHED_ROWS))
    for top in tops if options.header is None else [n for n in tops if grid.lines[n] == options.header]:
        if any(map(is_day, rows[top][:60])) and any(map(is_day, rows[top + 1][:60])):
            return None
        table = _periods_across(grid, top, column, options) or _years_across(grid, top, column, options)
        if table and table.crossing:
            named = {fold(table.names[n]) for n in table.crossing.columns}
            return table if options.date is None or set(map(fold, listed(options.date))) <= named else None
        cells = [cell for cell in rows[top][:60] if cell]
        if len(cells) > 1 and all(map(is_number, cells)) and not any(map(year_of, cells)):
            break  # another table has begun
    return None


def _periods_across(grid: CellGrid, top: int, column: str | None, options: ReadOptions) -> DataTable | None:
    rows = grid.head
    if not _periods(rows[top], "week")[1]:
        return None
    header = found.header if (found := spread(rows, top)) else rows[top]
    words = [cell for row in rows[max(top - 2, 0) : top + 1] for cell in row if len(cell) < 40]
    numbers, unit, numbered = _periods(header, _unit(words, options))
    across = np.flatnonzero(numbers).tolist()
    if not unit or (column is not None and fold(column) in {fold(header[n]) for n in across}):
        return None
    table, numbers = table_under(grid, top, across, found), numbers[across]
    if any(says(table.names[n], "month") for n in table.labels) and numbers.max() <= 31 and numbered:
        return None
    position = _year_column(table)
    if position is not None:
        (years, seasons), name = _years_down(table, position), table.names[position]
        years = years[:, None] + _turn_of_year(numbers, seasons, name)
        where = {fold(key): listed(values) for key, values in (options.where or {}).items()}
        one_year = len(set(years[years[:, 0] > 1, 0])) == 1 or len(where.get(fold(name), [])) == 1
    elif (above := _years_above(rows[max(top - 2, 0) : top], across, numbers)) is not None:
        years, one_year = above[None], len(set(above)) == 1
    else:
        return None
    if one_year and numbered and not (options.weeks or options.date_format in ("week", "month")):
        return None  # the numbers of one year's weeks serve as times by themselves
    columns = [] if position is None else [position]
    return replace(table, crossing=CellDates(years, numbers[None], unit, columns, " ".join(words)))


def _years_across(grid: CellGrid, top: int, column: str | None, options: ReadOptions) -> DataTable | None:
    header = grid.head[top]
    across = [n for n, cell in enumerate(header) if _first_year(cell)]
    if len({header[n] for n in across}) < max(2, len(across)) or any(map(is_day, header)):
        return None
    table = table_under(grid, top, across, None)
    for position in table.labels[:8]:
        name, sample = table.names[position], table.sample(position)
        stated = "week" if names_weeks(name) else "month" * is_just(name, "month")
        found, unit, numbered = _periods(sample, stated, in_order=False)
        if unit and np.count_nonzero(found) > len(sample) / 2 and (stated or not sample[0].isdecimal()):
            break
    else:
        return None
    codes, texts = pd.factorize(table.cells(position))
    numbers = _periods(list(texts), unit, in_order=False)[0][codes]
    known = numbers[numbers > 0]
    one_row = fold(name) in map(fold, options.where or {}) or fold(column) in map(fold, texts)
    one_column = numbered and fold(column) in map(fold, header) and not options.weeks
    if one_row or one_column or (options.sum_rows and len(set(known)) == len(known)):
        return None
    seasons = not year_of(header[across[0]])
    turn = np.zeros(len(table), int)
    turn[numbers > 0] = _turn_of_year(known, seasons, name)
    years = np.array([_first_year(header[n]) for n in across]) + turn[:, None]
    crossing = CellDates(years, numbers[:, None], unit, [position], name)
    return replace(table, crossing=crossing, subcolumns=Headings.of([(header[n],) for n in across]))


def _unit(words: list[str], options: ReadOptions) -> str:
    if options.date_format in ("week", "month") or options.weeks:
        return "month" if options.date_format == "month" else "week"
    found = [unit for unit in ("week", "month") if any(says(word, unit) for word in words)]
    return found[0] if len(found) == 1 else ""


def _periods(cells: list[str], unit: str, in_order: bool = True) -> tuple[np.ndarray, str, bool]:
    """The week or month of each cell or 0, which of the two they are, and whether they count as numbers."""

    def month(cell: str) -> int:
        return 0 if re.search(r"[^\dM]\d", narrow(cell)) or is_date(cell) else month_number(cell)

    def bare(cell: str) -> int:
        return int(cell) if cell.isdecimal() and len(cell) <= 2 and int(cell) <= 53 else 0

    for read, kind in ((month, "month"), (week_number, "week"), (bare, unit)):
        numbers = np.array([read(cell) if 0 < len(cell) < 40 else 0 for cell in cells], int)
        known = numbers[numbers > 0]
        steps = np.diff(known)
        steps = steps[steps != 0]
        regular = (np.abs(steps) == 1) | np.isin(np.abs(steps), (11, 51, 52))
        if len(steps) > (read is bare and in_order) and (not in_order or regular.mean() > 0.8):
            if not kind and (len(set(known)) >= 12 or (steps < -1).any()):
                kind = "month" if known.max() == 12 else "week" if known.max() >= 52 else ""
            if kind == "month" and known.max() > 12:
                break
            return numbers, kind, read is not month
    return np.zeros(len(cells), int), "", False


def _first_year(text: str) -> int:
    """A year, or the first of a season such as '2019/20'."""
    season = re.fullmatch(r"((?:19|20)\d\d)\s?[-/–]\s?(?:19|20)?(\d\d)", narrow(text))
    return int(season[1]) if season and (int(season[1]) + 1) % 100 == int(season[2]) else year_of(text)


def _year_column(table: DataTable) -> int | None:
    found = [n for n in table.labels[:20] if share(_first_year, table.sample(n)) >= 0.5]
    named = [n for n in found if says(table.names[n], "year")]
    found = named or [n for n in found if n < table.across[0]]  # on the right, 2,014 may be a total
    if len(found) > 1:
        choices = " and ".join(quoted(table.names[n]) for n in found)
        raise InputError(f"Both {choices} hold years. Keep the one that dates the numbers.")
    return found[0] if found else None


def _years_down(table: DataTable, position: int) -> tuple[np.ndarray, bool]:
    """The year of each row or 0, and whether they are seasons. A labelled row takes a year from above."""
    cells = table.cells(position)
    years = per_cell(_first_year, cells, int)
    labels = table.cells([n for n in table.labels if n < table.across[0]])
    for row in np.flatnonzero(cells[1:] == "") + 1:
        if any(labels[row]):
            years[row] = years[row - 1] * (not says(" ".join(labels[row]), "total") or years[row:].any())
    return years, any(_first_year(text) and not year_of(text) for text in set(cells))


def _years_above(rows: Rows, across: list[int], numbers: np.ndarray) -> np.ndarray | None:
    """The year of each column, where one year stands somewhere over each run of months or weeks."""
    steps = np.diff(numbers)
    runs = np.split(across, np.flatnonzero(steps * np.sign(steps[np.abs(steps) == 1].sum()) < 0) + 1)
    for row in rows[::-1]:
        found = [{year_of(row[n]) for n in run if n < len(row) and row[n]} for run in runs]
        if all(len(years) == 1 and 0 not in years for years in found):
            return np.repeat([years.pop() for years in found], list(map(len, runs)))
    return None


def _turn_of_year(numbers: np.ndarray, seasons: bool, name: str) -> np.ndarray:
    """1 for the weeks or months that come after New Year."""
    steps = np.diff(numbers)
    later = (numbers < numbers[0]) & (np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0))
    if seasons and not later.any() and numbers[0] < 7:
        raise InputError(
            f"The seasons by {quoted(name)} do not show where each year ends. Write calendar years."
        )
    if not seasons and later.any() and not (steps[: later.argmax() - 1] < 0).any() and numbers[0] > 3:
        raise InputError(
            f"The weeks or months run past New Year, so a year by {quoted(name)} may be the one before it or "
            "after. Write each as a season, such as 2019/20."
        )
    return (later & seasons).astype(int)
