"""Labels that stand over several rows or columns: sections, and the subcolumns of a date."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise

import numpy as np

from jaxepi._data.grid import CellGrid, factorize, share
from jaxepi._data.numbers import is_missing, is_number
from jaxepi._data.spellings import is_date
from jaxepi._data.words import fold, is_counted, month_number, week_number

Rows = list[list[str]]
_MOST_LEVELS = 3  # of headings within each other
_TIME_TESTS = (str.isdecimal, is_date, is_counted, month_number, week_number)
_FOOTNOTE_MARK = re.compile(r"(\[[^\]]*\]|\(\w\)|[\d,*†‡:) ]){1,12}$")
Found = dict[int, tuple[int, str]]  # by row, the column and the text of a heading
Columns = Callable[[int], np.ndarray]  # the cells of a column, under the header


@dataclass(frozen=True)
class Headings:
    """For each row or column, the headings that it stands under, the outermost first."""

    codes: np.ndarray
    paths: list[tuple[str, ...]]

    @classmethod
    def of(cls, paths: list[tuple[str, ...]]) -> "Headings":
        codes = {path: code for code, path in enumerate(dict.fromkeys(paths))}
        return cls(np.array([codes[path] for path in paths], np.intp), list(codes))

    def under(self, heading: object) -> np.ndarray:
        """Which rows or columns lie under a heading or a whole path. A footnote mark may be omitted."""
        wanted = fold(heading)
        names = [{fold(text) for text in (*path, " ".join(path)) if text} for path in self.paths]
        if not any(wanted in each for each in names):
            marked = {name for each in names for name in each if _FOOTNOTE_MARK.sub("", name[:200]) == wanted}
            wanted = marked.pop() if len(marked) == 1 else wanted
        return np.array([wanted in each for each in names], bool)[self.codes]

    def names(self, which: np.ndarray | slice = slice(None)) -> list[str]:
        """The distinct headings of some rows or columns, without the levels that they share."""
        paths = list(dict.fromkeys(self.paths[code] for code in self.codes[which].tolist()))
        shared = set.intersection(*map(set, paths)) if len(paths) > 1 else set()
        short = [" ".join(text for text in path if text not in shared) for path in paths]
        known = {text for path in paths for text in path}
        return [name if name in known else " ".join(path) for name, path in zip(short, paths, strict=True)]


@dataclass(frozen=True)
class Spread:
    """A header in which each time has several columns."""

    header: list[str]  # with the time written over each of its columns
    depth: int  # how many rows under it name those columns
    paths: dict[int, tuple[str, ...]]


def spread(rows: Rows, top: int) -> Spread | None:
    """The subcolumns of the times in a row, if rows next to it name the same ones under each."""
    width = max(map(len, rows[top : top + 2]))
    header, *below = (row + [""] * (width - len(row)) for row in rows[top : top + 2 + _MOST_LEVELS])
    if not below or len(set(header) - {""}) == len(header):
        return None
    timed = {cell for cell in set(header) if any(test(cell) for test in _TIME_TESTS)}
    if len(timed) < 2:
        return None
    first = next(n for n, cell in enumerate(header) if cell in timed)
    original, header = header, _centred(header, below[0], first, timed)
    for n in range(1, width):
        if not header[n] and header[n - 1] in timed and any(row[n] for row in below[:_MOST_LEVELS]):
            header[n] = header[n - 1]
    groups = [list(run) for time, run in groupby(range(width), header.__getitem__) if time in timed]
    paths: dict[int, tuple[str, ...]] = {n: () for group in groups for n in group}
    depth = 0
    for row in below[:_MOST_LEVELS]:
        corner = [cell for cell, above in zip(row[: groups[0][0]], header, strict=False) if cell != above]
        distinct = all(len({paths[n] for n in group}) == len(group) for group in groups)
        if distinct or not _is_level([[row[n] for n in group] for group in groups], any(corner)):
            break
        depth += 1
        for group in groups:
            for n, label in zip(group, filled_right([row[n] for n in group]), strict=True):
                paths[n] += (label,) if label and label not in paths[n] else ()
    if depth:
        # A blank beyond the last date's subcolumns may belong to something else, such as a total.
        for n in groups[-1][max(map(len, groups[:-1])) :]:
            header[n] = original[n]
        names = [next((row[n] for row in below[:depth] if row[n]), "") for n in range(width)]
        header = [cell or name for cell, name in zip(header, names, strict=True)]
        return Spread(header, depth, paths)
    above = filled_right(rows[top - 1] + [""] * width) if top else [""] * width
    paths = {n: (above[n],) for n in paths if original[n]}
    keys = {(original[n], x) for n in paths if (x := above[n]) and not any(test(x) for test in _TIME_TESTS)}
    return Spread(original, 0, paths) if len(timed) < len(keys) == len(paths) else None


def filled_right(cells: list[str]) -> list[str]:
    last = ""
    return [last := cell or last for cell in cells]


def _centred(header: list[str], below: list[str], first: int, timed: set[str]) -> list[str]:
    """The header with each time over the first of its columns, if it was written over a later one."""
    later, shift = set(below[first:]) - {""}, 0
    while shift < first and not header[first - shift - 1] and below[first - shift - 1] in later:
        shift += 1
    moved = ["" if cell in timed else cell for cell in header]
    for n, cell in enumerate(header):
        moved[n - shift] = cell if cell in timed else moved[n - shift]
    return moved


def _is_level(groups: list[list[str]], labelled: bool) -> bool:
    """Whether cells, date by date, are names of subcolumns and not data."""
    cells = [cell for group in groups for cell in group if cell]
    if share(is_number, cells) > 0.5:
        return not labelled and len(set(groups[0])) > 1 and all(group == groups[0] for group in groups)
    named = [{cell for cell in group if not is_missing(cell)} for group in groups]
    return any(one & other for one, other in pairwise(named))


def sections(
    grid: CellGrid, top: int, start: int, labels: list[int], across: list[int]
) -> tuple[Headings, np.ndarray] | None:
    """The headings of each row from `start` on, and the row and column of each cell that holds one."""
    filled, header = grid.filled[start:].copy(), grid.row(max(top, 0))
    column = cache(lambda position: grid.column(position)[start:])
    corners = _in_corners(column, header, across)
    filled[list(corners)] = 1
    data = np.flatnonzero(filled > 1)
    if not len(data) or not labels:
        return None
    lone = np.flatnonzero(grid.filled[start : start + data[-1]] == 1)
    found = corners | _lone_cells(column, lone, labels[:8] + across[:100], data)
    found = found or _not_filled_down(column, labels, data)
    if not (found := found or (_with_totals(column, labels, data) if across else {})):
        return None
    # Where each section repeats the header, the first heading is in the header or above it.
    first = header if corners else []
    if top > 0 and grid.filled[top - 1] == 1 and header == grid.row(start + min(max(found) + 1, data[-1])):
        first = grid.row(top - 1)
    paths = [tuple(filter(None, first))[:1]]
    uses, codes = Counter(text for _, text in found.values()), np.zeros(len(filled) + 1, np.intp)
    for _, run in groupby(sorted(found), lambda row: np.searchsorted(data, row)):
        rows = list(run)
        paths.append(_nested(paths[-1], tuple(found[row][1] for row in rows)[-_MOST_LEVELS:], uses))
        position, last = found[rows[-1]][0], rows[-1]
        is_total = filled[last] > 1 and column(position)[min(last + 1, data[-1])]
        codes[last + 1 if is_total else rows[0]] = len(paths) - 1
        if is_total:  # it is no part of its own section, which it would double
            paths.append(())
            codes[last] = len(paths) - 1
    starts = np.flatnonzero(codes)
    codes = np.append(0, codes[starts])[np.searchsorted(starts, np.arange(len(filled)), side="right")]
    return Headings(codes, paths), np.array([(row, position) for row, (position, _) in sorted(found.items())])


def _lone_cells(column: Columns, lone: np.ndarray, positions: list[int], data: np.ndarray) -> Found:
    """Headings that are the only cell in their row."""
    found = {}
    for position in positions if len(lone) else []:
        cells = column(position)
        texts = {int(row): str(cells[row]) for row in lone if cells[row]}
        # A label that has numbers elsewhere is a blank row of data.
        others = set(cells[data]) if texts else set()
        for row, text in texts.items():
            is_datum = is_date(text) or is_missing(text) or (position != positions[0] and is_number(text))
            if text not in others and not is_datum:
                found[row] = position, text
    return found


def _in_corners(column: Columns, header: list[str], across: list[int]) -> Found:
    """Headings that stand before a repeat of the header's dates."""
    if not across or not 0 < across[0] < len(header) or not is_date(header[across[0]]):
        return {}
    again = np.flatnonzero(column(across[0]) == header[across[0]]).tolist()
    return {row: (0, text) for row in again if (text := column(0)[row]) and text != header[0]}


def _nested(before: tuple[str, ...], run: tuple[str, ...], uses: Counter[str]) -> tuple[str, ...]:
    """The path after a run of headings. A recurring one, such as 'Rural', keeps the outer headings."""
    once = [n for n, text in enumerate(run) if uses[text] == 1]
    if once:
        return run[once[0] :]
    return max(before[: -len(run)], tuple(text for text in before if uses[text] < 2), key=len) + run


def _not_filled_down(column: Columns, labels: list[int], data: np.ndarray) -> Found:
    """Labels that are written once, beside the first of the rows that only they tell apart."""
    for position, beside in pairwise(labels[:4]):
        cells = column(position)[data]
        written = cells != ""
        if not written[0] or written.all() or is_date(cells[0]) or is_number(cells[0]):
            continue
        keys, blocks = factorize(column(beside)[data])[0], np.cumsum(written)
        repeated = len(np.unique(keys[~written])) < np.count_nonzero(~written)
        if repeated and len(np.unique(blocks * len(keys) + keys)) == len(keys):
            return {int(data[n]): (position, cells[n]) for n in np.flatnonzero(written)}
    return {}


def _with_totals(column: Columns, labels: list[int], data: np.ndarray) -> Found:
    """Headings whose rows hold totals: each appears once, before a run of labels that recurs."""
    if len(labels) > 1 and any(column(labels[1])[data]):
        return {}
    codes, texts = factorize(column(labels[0])[data])
    once = np.bincount(codes)[codes] == 1
    firsts = np.flatnonzero(codes == codes[once.argmin()])
    if once.all() or not firsts[0] or not once[firsts - 1].all():
        return {}
    return {int(data[n]): (labels[0], texts[codes[n]]) for n in firsts - 1}
