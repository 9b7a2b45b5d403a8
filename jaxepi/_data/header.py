"""Finds the table in a grid: its header, and whether dates run down or across."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import groupby, pairwise

import numpy as np

from jaxepi._data.grid import CellGrid
from jaxepi._data.headings import Headings, Rows, Spread, filled_right, spread
from jaxepi._data.numbers import is_missing, is_number
from jaxepi._data.spellings import is_date, lacks_year
from jaxepi._data.table import DataTable
from jaxepi._data.words import fold, is_counted, is_just, names_time
from jaxepi._errors import InputError


def find_table(grid: CellGrid, header_line: int | None, listing: list[str] | None = None) -> DataTable:
    """The table under any titles.

    Args:
        header_line: Counted from 1; 0 means that there is no header.
        listing: For a line list, which needs no numbers, the names of its dates if they are known.
    """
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
        top = None if listing is None else _header_of_list(rows, listing)
        if top is not None:
            return table_under(grid, top, [], None)
        top = _find_header(grid)
    elif header_line > grid.lines[len(rows) - 1]:
        raise InputError(
            f"`header` is {header_line}, but must be within the first {grid.lines[len(rows) - 1]} lines."
        )
    else:
        top = int(np.searchsorted(grid.lines, header_line, side="right")) - 1
    return table_under(grid, top, *(_wide(rows, top) if top >= 0 else ([], None)))


def table_under(grid: CellGrid, top: int, across: list[int], under: Spread | None) -> DataTable:
    """The table whose header is this row of the grid; -1 for none."""
    rows = grid.head
    header = [""] * max(map(len, rows)) if top < 0 else under.header if under else rows[top]
    if across and top > 0 and _filled(rows[top - 1][: across[0]]) > 1:  # labels named in the row above
        header = [x or y for x, y in zip(header[: across[0]], rows[top - 1] + header, strict=False)] + header[
            across[0] :
        ]
    names, start = _names(header, rows[top - 1] if top > 0 else []), top + 1 + (under.depth if under else 0)
    subcolumns = Headings.of([under.paths.get(n, ()) for n in across], under.aliases) if under else None
    return DataTable(grid, names, top, start, across, header, subcolumns)


def _wide(rows: Rows, top: int) -> tuple[list[int], Spread | None]:
    if found := spread(rows, top):
        across = _across([*rows[:top], found.header, *rows[top + 1 + found.depth :]], top)
        if across:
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
    first = _first_data_row(rows, is_date)
    by_numbers = _first_data_row(rows, is_number)
    for top in range(len(rows)):
        if _wide(rows, top)[0]:
            return top
        if first is not None and by_numbers is not None and top > max(first, by_numbers):
            break
    if first is None or (
        by_numbers is not None and 2 * _tally(rows, is_date)[1] < _tally(rows, is_number)[1]
    ):
        first = by_numbers
    if first is None:
        raise InputError(
            "No rows of dates and numbers were found. Check `separator`, `header` and `sheet`."
            + grid.unsearched
        )
    # Of the rows just above the data (titles, groups, names, units), the names are the fullest.
    above = [row for row in range(first) if _filled(rows[row])][-4:]
    usual = np.median([_filled(row) for row in rows[first:] if _filled(row)])
    above = [row for row in above if _filled(rows[row]) > 1 or (usual <= 2 and len(rows[row]) > 1)]

    def merit(row: int) -> tuple[bool, bool, int, bool, int]:
        cells = rows[row]
        timed = any(names_time(cell) and not cell.endswith(":") and len(cell) < 40 for cell in cells)
        tags = all(cell.startswith("#") for cell in cells if cell)
        return not tags, _is_wordy(cells) or timed, _filled(cells), timed, row

    best = max(above, key=merit, default=-1)
    # The first rows of a line list may be all words. Its header is then further up, with no gap below it.
    for row in range(best - 1, -1, -1):
        if merit(best)[3] or _filled(rows[row]) < 2 or len(rows[row]) != len(rows[best]):
            break
        if merit(row)[3] and _is_wordy(rows[row]) and _filled(rows[row]) >= _filled(rows[best]):
            return row
    return best


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _is_wordy(row: list[str]) -> bool:
    if any(is_number(cell) or is_date(cell) for cell in row):
        return False
    return sum(not is_missing(cell) for cell in row) > 1


def _tally(rows: Rows, test: Callable[[str], bool]) -> tuple[int, int]:
    """The column in which most cells pass the test, and how many do."""
    counts = Counter(
        n for row in rows if len(row) > 1 for n, cell in enumerate(row[:60]) if cell and test(cell)
    )
    return counts.most_common(1)[0] if counts else (0, 0)


def _first_data_row(rows: Rows, test: Callable[[str], bool]) -> int | None:
    """Where the first long run of data starts. A row of words ends a run, such as 'Updated:, 2020-05-01'."""
    position, _ = _tally(rows, test)
    runs: list[list[int]] = [[]]
    for number, row in enumerate(rows):
        if len(row) > max(position, 1) and test(row[position]):
            runs[-1].append(number)
        elif _is_wordy(row) and not (runs[-1] and row in rows[: runs[-1][0]]):
            runs.append([])
    for run in filter(None, runs):  # even a short run is the table if it stands under a header of times
        above = next((row for row in rows[: run[0]][::-1] if any(row)), [])
        if _is_wordy(above) and any(
            is_just(cell, unit) for cell in above for unit in ("date", "day", "week")
        ):
            return run[0]
        if len(run) >= 4:
            break
    enough = max(1, min(4, max(map(len, runs))))
    long_runs = [run for run in runs if len(run) >= enough]
    return long_runs[0 if enough == 4 else -1][0] if long_runs else None


def _across(rows: Rows, top: int) -> list[int]:
    """The columns that this row heads with times, if it is the header of a wide table."""
    header = rows[top]
    below = [row for row in rows[top + 1 : top + 30] if _filled(row) > 1]
    dated = [n for n, cell in enumerate(header) if is_date(cell)]
    if len(dated) < 2 and not any(is_date(cell) for row in below[:3] for cell in row[:60]):
        days = [n for n, cell in enumerate(header) if lacks_year(cell, named=True)]
        dated = days if 2 * len(days) > _filled(header) else []
    if len(dated) < 2:
        dated = [
            n for n, cell in enumerate(header) if is_counted(cell) or (cell.isdecimal() and len(cell) < 20)
        ]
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
    """Distinct names. Twins take the name of their group from the row above, or else their position."""
    is_grouped = len(above) >= len(header) and any(above[1:])
    groups = filled_right(above[: len(header)]) if is_grouped else [""] * len(header)
    names = [" ".join(name.split()) for name in header]
    counts = Counter(names)
    names = [
        f"{group} {name}" if name and group and counts[name] > 1 else name
        for name, group in zip(names, groups, strict=True)
    ]
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} #{n + 1}".strip() for n, name in enumerate(names)
    ]
