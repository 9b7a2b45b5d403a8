"""Finds the table in a grid: its header, and whether dates run down, across, or both (years by months)."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, pairwise, zip_longest

import numpy as np

from jaxepi._data.grid import CellGrid, factorize, per_cell, share
from jaxepi._data.headings import Headings, Rows, Spread, filled_right, spread
from jaxepi._data.numbers import is_missing, is_number
from jaxepi._data.options import ReadOptions, listed
from jaxepi._data.spellings import first_year, is_date, is_day, lacks_year, year_of
from jaxepi._data.table import CellDates, DataTable
from jaxepi._data.words import (
    fold,
    is_counted,
    is_just,
    month_number,
    names_time,
    names_week,
    narrow,
    quoted,
    says,
    week_number,
)
from jaxepi._errors import InputError

_SAMPLED_COLUMNS = 60  # of each row, when looking for dates; this bounds the time on wide tables
_LONG_RUN = 4  # rows of data that are surely the table, and not notes above it
_SEARCHED_ROWS = 40  # for the header of a table of years by months or weeks


def find_table(grid: CellGrid, header_line: int | None, listing: list[str] | None = None) -> DataTable:
    """The table under any titles. For a line list, `listing` names its date columns, or is empty."""
    rows = grid.head
    if listing is None and not any(_filled(row) > 1 for row in rows):
        only_dates = sum(is_date(cell) for row in rows for cell in row) > 1
        raise InputError(
            "No table was found: a series needs a column of dates and one of numbers. "
            + ("If each date is one case, set `count`. " if only_dates else "")
            + ("Check `separator`." if grid.sheet is None else "Check `sheet`.")
            + grid.unsearched
        )
    if header_line is None:
        if listing is not None and (top := _header_of_list(rows, listing)) is not None:
            return _table_under(grid, top, [], None)
        top = _find_header(grid)
    elif header_line > (last := grid.lines[len(rows) - 1]):
        raise InputError(f"`header` is {header_line}, but must be within the first {last} lines.")
    else:
        top = int(np.searchsorted(grid.lines, header_line, side="right")) - 1
    return _table_under(grid, top, *(_wide(rows, top) if top >= 0 else ([], None)))


def _table_under(grid: CellGrid, top: int, across: list[int], under: Spread | None) -> DataTable:
    """The table whose header is this row of the grid; -1 for none."""
    rows = grid.head
    header = [""] * max(map(len, rows)) if top < 0 else under.header if under else rows[top]
    if across and top > 0 and _filled(rows[top - 1][: across[0]]) > 1:  # labels named in the row above
        header = [x or above for x, above in zip_longest(header, rows[top - 1][: across[0]], fillvalue="")]
    names, start = _names(header, rows[top - 1] if top > 0 else []), top + 1 + (under.depth if under else 0)
    subcolumns = Headings.of([under.paths.get(n, ()) for n in across]) if under else None
    return DataTable(grid, names, top, start, across, header, subcolumns)


def _wide(rows: Rows, top: int) -> tuple[list[int], Spread | None]:
    found = spread(rows, top)
    if found and (across := _across([*rows[:top], found.header, *rows[top + 1 + found.depth :]], top)):
        return across, found
    return _across(rows, top), None


def _header_of_list(rows: Rows, names: list[str]) -> int | None:
    """The fullest row that has the names asked for; or, in a single column, the row above the first date."""
    wanted = set(map(fold, names))
    if found := [top for top, row in enumerate(rows) if wanted and wanted <= set(map(fold, row))]:
        return max(found, key=lambda top: (_filled(rows[top]), -top))
    if any(_filled(row) > 1 for row in rows):
        return None
    texts = ["".join(row) for row in rows]
    data = (n for n, text in enumerate(texts) if is_date(text) or is_number(text) or lacks_year(text))
    first = next(data, len(texts))
    above = [n for n in range(first) if not is_missing(texts[n])]
    return max(above, key=lambda n: (names_time(texts[n]), n), default=-1)


def _find_header(grid: CellGrid) -> int:
    rows = grid.head
    (first, dates), (by_numbers, numbers) = (_first_data_row(rows, test) for test in (is_date, is_number))
    for top in range(len(rows)):
        if _wide(rows, top)[0]:
            return top
        if first is not None and by_numbers is not None and top > max(first, by_numbers):
            break
    if first is None or (by_numbers is not None and 2 * dates < numbers):
        first = by_numbers
    is_only_header = by_numbers is None and dates == 1 and not any(map(_is_wordy, rows[:first][-1:]))
    if first is None or is_only_header:
        advice = f"Check `separator`, `header` and `sheet`.{grid.unsearched}"
        raise InputError(f"No rows of dates and numbers were found. {advice}")
    # Of the rows just above the data (titles, groups, names, units), the names are the fullest.
    above = [row for row in range(first) if _filled(rows[row])][-4:]
    usual = np.median([_filled(row) for row in rows[first:] if _filled(row)])
    above = [row for row in above if _filled(rows[row]) > 1 or (usual <= 2 and len(rows[row]) > 1)]

    def score(row: int) -> tuple[bool, bool, int, bool, int]:
        cells = rows[row]
        timed = any(names_time(cell) and not cell.endswith(":") and len(cell) < 40 for cell in cells)
        tags = all(cell.startswith("#") for cell in cells if cell)
        return not tags, _is_wordy(cells) or timed, _filled(cells), timed, row

    best = max(above, key=score, default=-1)
    # The first rows of a line list may be all words. Its header is then further up, with no gap below it.
    for row in range(best - 1, -1, -1):
        if score(best)[3] or _filled(rows[row]) < 2 or len(rows[row]) != len(rows[best]):
            break
        if score(row)[3] and _is_wordy(rows[row]) and _filled(rows[row]) >= _filled(rows[best]):
            return row
    return best


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _is_wordy(row: list[str]) -> bool:
    return not any(is_number(x) or is_date(x) for x in row) and sum(not is_missing(x) for x in row) > 1


def _first_data_row(rows: Rows, test: Callable[[str], bool]) -> tuple[int | None, int]:
    """In the column where most cells pass `test`: the row where their first long run starts, and a count.

    A row of words ends a run, so that a line such as 'Updated:, 2020-05-01' above the header is passed over.
    """
    found = (n for row in rows if len(row) > 1 for n, x in enumerate(row[:_SAMPLED_COLUMNS]) if x and test(x))
    position, count = (Counter(found).most_common(1) or [(0, 0)])[0]
    runs: list[list[int]] = [[]]
    for number, row in enumerate(rows):
        if len(row) > max(position, 1) and test(row[position]):
            runs[-1].append(number)
        elif _is_wordy(row) and not (runs[-1] and row in rows[: runs[-1][0]]):
            runs.append([])
    for run in filter(None, runs):  # even a short run is the table if it stands under a header of times
        above = next((row for row in rows[: run[0]][::-1] if any(row)), [])
        timed = any(is_just(cell, unit) for cell in above for unit in ("date", "day", "week"))
        if len(run) >= _LONG_RUN or (timed and _is_wordy(above)):
            return run[0], count
    longest = max(runs[::-1], key=len)
    return longest[0] if longest else None, count


def _across(rows: Rows, top: int) -> list[int]:
    """The columns in which this row holds times, if it is the header of a wide table."""
    header = rows[top]
    below = [row for row in rows[top + 1 : top + 30] if _filled(row) > 1]
    dated = [n for n, cell in enumerate(header) if is_date(cell)]
    if len(dated) < 2 and not any(is_date(cell) for row in below[:3] for cell in row[:_SAMPLED_COLUMNS]):
        days = [n for n, cell in enumerate(header) if lacks_year(cell, named=True)]
        dated = days if 2 * len(days) > _filled(header) else []
    if len(dated) < 2:
        dated = [n for n, x in enumerate(header) if is_counted(x) or (x.isdecimal() and len(x) < 20)]
        counts = [int(re.sub(r"\D", "", cell)) for cell, _ in groupby(header[n] for n in dated)]
        steps = Counter(right - left for left, right in pairwise(counts))
        counts_up = len(dated) > 2 and max(steps[1], steps[7]) > 0.8 * (len(counts) - 1)
        labelled = below and all(row[0] and not (is_number(row[0]) or is_date(row[0])) for row in below)
        first = all(_filled(row) < len(dated) for row in rows[:top])
        if not (counts_up and labelled and first) or any(is_date(cell) for cell in header + below[0]):
            return []
    cells = [[row[n] for n in dated[:50] + dated[-50:] if n < len(row) and row[n]] for row in below]
    numbers = sum(is_number(cell) for row in cells for cell in row)
    dates = sum(is_date(cell) for row in cells for cell in row)
    wider = any(_filled(row) > 2 * _filled(header) for row in below)
    heads_a_table = any(_is_wordy(row) and any(map(names_time, row)) for row in below[:3])
    return dated if numbers > dates and not wider and not heads_a_table else []


def _names(header: list[str], above: list[str]) -> list[str]:
    """Distinct names. Equal ones get their group's name from the row above, or else their position."""
    is_grouped = len(above) >= len(header) and any(above[1:])
    groups = filled_right(above[: len(header)]) if is_grouped else [""] * len(header)
    names = [" ".join(name.split()) for name in header]
    counts = Counter(names)
    names = [f"{g} {x}" if x and g and counts[x] > 1 else x for x, g in zip(names, groups, strict=True)]
    counts = Counter(names)
    return [x if x and counts[x] == 1 else f"{x} #{n + 1}".strip() for n, x in enumerate(names)]


def crossed_table(grid: CellGrid, column: str | None, options: ReadOptions) -> DataTable | None:
    """A table of years by months or weeks, unless the options ask for one row or column as it stands."""
    rows = grid.head
    tops = range(min(len(rows) - 1, _SEARCHED_ROWS))
    for top in tops if options.header is None else [n for n in tops if grid.lines[n] == options.header]:
        if all(any(map(is_day, row[:_SAMPLED_COLUMNS])) for row in rows[top : top + 2]):
            return None
        table = _periods_across(grid, top, column, options) or _years_across(grid, top, column, options)
        if table and table.crossing:
            named = {fold(table.names[n]) for n in table.crossing.columns}
            return table if options.date is None or set(map(fold, listed(options.date))) <= named else None
        cells = [cell for cell in rows[top][:_SAMPLED_COLUMNS] if cell]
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
    table, numbers = _table_under(grid, top, across, found), numbers[across]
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
        return None  # the week numbers of a single year can be used as times directly
    columns = [] if position is None else [position]
    return replace(table, crossing=CellDates(years, numbers[None], unit, columns, " ".join(words)))


def _years_across(grid: CellGrid, top: int, column: str | None, options: ReadOptions) -> DataTable | None:
    header = grid.head[top]
    across = [n for n, cell in enumerate(header) if first_year(cell)]
    if len({header[n] for n in across}) < max(2, len(across)) or any(map(is_day, header)):
        return None
    table = _table_under(grid, top, across, None)
    for position in table.labels[:8]:
        name, sample = table.names[position], table.sample(position)
        stated = "week" if names_week(name) else "month" * is_just(name, "month")
        found, unit, numbered = _periods(sample, stated, in_order=False)
        if unit and np.count_nonzero(found) > len(sample) / 2 and (stated or not sample[0].isdecimal()):
            break
    else:
        return None
    codes, texts = factorize(table.cells(position))
    numbers = _periods(list(texts), unit, in_order=False)[0][codes]
    known = numbers[numbers > 0]
    one_row = fold(name) in map(fold, options.where or {}) or fold(column) in map(fold, texts)
    one_column = numbered and fold(column) in map(fold, header) and not options.weeks
    if one_row or one_column or (options.sum_rows and len(set(known)) == len(known)):
        return None
    seasons = not year_of(header[across[0]])
    turn = np.zeros(len(table), int)
    turn[numbers > 0] = _turn_of_year(known, seasons, name)
    years = np.array([first_year(header[n]) for n in across]) + turn[:, None]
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


def _year_column(table: DataTable) -> int | None:
    found = [n for n in table.labels[:20] if share(first_year, table.sample(n)) >= 0.5]
    named = [n for n in found if says(table.names[n], "year")]
    found = named or [n for n in found if n < table.across[0]]  # on the right, 2014 may be a total
    if len(found) > 1:
        choices = " and ".join(quoted(table.names[n]) for n in found)
        raise InputError(f"Both {choices} hold years. Keep the one that dates the numbers.")
    return found[0] if found else None


def _years_down(table: DataTable, position: int) -> tuple[np.ndarray, bool]:
    """The year of each row or 0, and whether they are seasons. A labelled row takes a year from above."""
    cells = table.cells(position)
    years = per_cell(first_year, cells, int)
    labels = table.cells([n for n in table.labels if n < table.across[0]])
    for row in np.flatnonzero(cells[1:] == "") + 1:
        if any(labels[row]):
            years[row] = years[row - 1] * (not says(" ".join(labels[row]), "total") or years[row:].any())
    return years, any(first_year(text) and not year_of(text) for text in set(cells))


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
        raise InputError(f"The seasons by {quoted(name)} do not show where a year ends. Use calendar years.")
    if not seasons and later.any() and not (steps[: later.argmax() - 1] < 0).any() and numbers[0] > 3:
        raise InputError(
            f"The weeks or months run past New Year, so a year by {quoted(name)} may be the one before it or "
            "after. Write each as a season, such as 2019/20."
        )
    return (later & seasons).astype(int)
