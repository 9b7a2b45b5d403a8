"""A table within a grid: its columns by name, which of them count people, and the rows that are chosen."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxepi._data.grid import CellGrid, as_cells, factorize, per_cell, share
from jaxepi._data.headings import Headings, sections
from jaxepi._data.numbers import Numerals, is_missing, is_number
from jaxepi._data.options import listed
from jaxepi._data.spellings import is_date
from jaxepi._data.times import Times
from jaxepi._data.words import fold, narrow, quoted, says
from jaxepi._errors import InputError, unknown_name

SECTION, SUBCOLUMN = "section", "subcolumn"  # what `where` calls the headings
MOST_LABELS = 200  # columns that are searched for hints and advice, to bound the time
COUNT_ADVICE = "If each row is one case, set `count` to count the rows of each date, and name no `column`."
Choice = tuple[np.ndarray, np.ndarray]  # flags for the rows, and for the dated columns of a wide table


class AmbiguousColumnError(InputError):
    """More than one column could be meant, so the table may well be the right one."""


@dataclass(frozen=True)
class CellDates:
    """The year, and the week or month, of each dated cell: arrays that broadcast to rows by columns."""

    years: np.ndarray  # below 2 where there is none
    numbers: np.ndarray  # 0 where there is none
    unit: str
    columns: list[int]  # the labels that give one of the two
    name: str


@dataclass(frozen=True)
class DataTable:
    """Named columns. Rows are counted from the first one under the header."""

    grid: CellGrid
    names: list[str]  # a column with no name is "#3"; equal names are "cases #2" and "cases #5"
    top: int  # the header's row in the grid, or -1
    start: int
    across: list[int]  # the columns headed by dates, in a wide table
    header: list[str]  # as written
    subcolumns: Headings | None = None  # of the columns `across`
    crossing: CellDates | None = None

    def __len__(self) -> int:
        return len(self.grid.lines) - self.start

    @cached_property
    def labels(self) -> list[int]:
        """The columns that are not headed by a date."""
        return sorted(set(range(len(self.names))) - set(self.across))

    @cached_property
    def sections(self) -> tuple[Headings, np.ndarray] | None:
        """The headings of the rows, and the row and column of each cell that holds one."""
        return sections(self.grid, self.top, self.start, self.labels, self.across)

    def heading_kind(self, name: str) -> str | None:
        """Which headings a key of `where` stands for, if it is no column's name."""
        if any(fold(name) in (fold(self.names[n]), fold(self.header[n])) for n in self.labels):
            return None
        if self.subcolumns and fold(name) == SUBCOLUMN:
            return SUBCOLUMN
        return SECTION if fold(name) == SECTION and self.sections else None

    def find_all(self, keys: Iterable[str], column: str | None = None) -> list[int]:
        """The positions of the keys of `where`, and of a long table's `column`. Unknown ones are refused."""
        names = [*keys, *([] if column is None or self.across else [column])]
        return [self.find(name) for name in names if not self.heading_kind(name)]

    @property
    def filled(self) -> np.ndarray:
        """How many cells of each row hold something."""
        return self.grid.filled[self.start :]

    def cells(self, columns: int | list[int]) -> np.ndarray:
        """One column, or several side by side."""
        if isinstance(columns, list):
            return np.asarray(list(map(self.cells, columns))).reshape(len(columns), len(self)).T
        return self.grid.column(columns)[self.start :]

    def sample(self, position: int) -> list[str]:
        """The first cells of a column that are not missing."""
        cells = (row[position] for row in self.grid.head[self.start :] if position < len(row))
        return [cell for cell in cells if not is_missing(cell)]

    def place(self, row: int) -> str:
        return f"{'line' if self.grid.sheet is None else 'row'} {self.grid.lines[self.start + row]}"

    def find(self, name: str) -> int:
        """The position of a column: by its exact name, else whatever its letter case and spacing."""
        for same in (str, fold):
            found = [n for n in self.labels if same(self.names[n]) == same(name)]
            found = found or [n for n in self.labels if same(self.header[n]) == same(name)]
            if len(found) == 1:
                return found[0]
            if found:
                choices = " or ".join(quoted(self.names[position]) for position in found)
                raise AmbiguousColumnError(f"Several columns are called {quoted(name)}. Ask for {choices}.")
        if name in (places := {f"#{position + 1}": position for position in self.labels}):
            return places[name]
        raise self.unknown("column", name, [self.names[position] for position in self.labels])

    def unknown(self, kind: str, name: object, valid: Sequence[str], owner: str = "") -> InputError:
        """The error for a name that the file lacks, which a wrong guess of its code page may explain."""
        error = unknown_name(kind, name, [x if x.isprintable() else repr(x) for x in valid], owner)
        hint = f" The file was read as {self.grid.encoding}; if that is wrong, set `encoding`."
        in_unicode = (self.grid.encoding or "utf").startswith("utf")
        return error if in_unicode or str(name).isascii() else InputError(f"{error}{hint}")

    def _holds_numbers(self, position: int) -> bool:
        """Whether most of a column's first filled cells are numbers."""
        cells = self.sample(position) or factorize(self.cells(position))[1][:100]
        return share(is_number, [cell for cell in cells if not is_missing(cell)]) > 0.5

    def number_columns(self, ignored: list[int]) -> list[int]:
        return [n for n in self.labels if n not in ignored and self._holds_numbers(n)]

    def amount_columns(self, ignored: list[int]) -> list[int]:
        """The columns whose names say that they hold numbers of people."""
        named = [n for n in self.labels[:MOST_LABELS] if says(self.header[n], "amount")]
        named = [n for n in named if not any(says(self.header[n], x) for x in ("trait", "day", "week"))]
        return [n for n in named if n not in ignored and self._holds_numbers(n) and not self.names_rows(n)]

    def _is_serial(self, position: int, fewest: int) -> bool:
        """Whether a column holds serial numbers: distinct integers that are nearly consecutive."""
        values = Numerals(self.cells(position)[:5000]).read(".")[0]
        values = values[np.isfinite(values)]
        if len(values) < fewest or (values % 1).any() or len(np.unique(values)) < len(values):
            return False
        return bool((np.diff(np.sort(values)) == 1).mean() > 0.7)

    def names_rows(self, position: int) -> bool:
        """Whether a column identifies rows, as 'Case no.' does and 'No. of cases' does not."""
        name, cells = self.header[position], self.sample(position)
        first, amount = position == 0, says(name, "amount")
        if not (says(name, "identifier") or name in ("", "#", "№")):
            return (first or not amount) and self._is_serial(position, fewest=3 if first else 20)
        if amount or not name:
            return self._is_serial(position, fewest=3)
        return len(set(cells)) > 0.9 * len(cells)

    def cannot_be_added(self, position: int) -> bool:
        """Whether a column describes its rows, as an identifier, an age or a word does."""
        name = self.header[position]
        if (cells := self.sample(position)) and not any(map(is_number, cells)):
            return True
        trait = says(name, "trait") and not says(name, "amount")  # with digits, 'age 0-4' counts people
        return self.names_rows(position) or (trait and not re.search(r"\d", name))

    def may_list_cases(self, times: Times) -> bool:
        """Whether this may be a line list: no column counts people, and dates differ in number of rows."""
        if self.across or self.amount_columns(times.columns):
            return False
        sizes = np.unique(times.values[~np.isnan(times.values)], return_counts=True)[1]
        numbers = self.number_columns(times.columns)
        uneven = bool((sizes == sizes.max()).mean() <= 0.5)
        return uneven or all(self.cannot_be_added(n) for n in numbers[:MOST_LABELS])


def select(table: DataTable, where: Mapping[str, object], warnings: list[str], exact: bool = False) -> Choice:
    """The rows, and a wide table's dated columns, that `where` keeps. For `exact`, see `_matches`."""
    rows, columns = np.ones(len(table), bool), np.ones(len(table.across), bool)
    for name, wanted in where.items():
        kind, values = table.heading_kind(name), listed(wanted)
        if kind == SECTION and table.sections:
            rows &= _under(table, table.sections[0], values, kind)
        elif kind == SUBCOLUMN and table.subcolumns:
            columns &= _under(table, table.subcolumns, values, kind)
        else:
            rows &= _rows_with(table, table.find(name), values, warnings, exact)
    if where and not (rows.any() and (columns.any() or not table.across)):
        raise InputError(f"No row meets all the conditions of `where`: {dict(where)!r}.")
    return rows, columns


def _under(table: DataTable, headings: Headings, values: list[object], kind: str) -> np.ndarray:
    chosen = np.zeros(len(headings.codes), bool)
    for value in values:
        if not (found := headings.under(value)).any():
            raise table.unknown(kind, value, list(filter(None, headings.names())))
        chosen |= found
    return chosen


def _rows_with(
    table: DataTable, position: int, values: list[object], warnings: list[str], exact: bool
) -> np.ndarray:
    codes, labels = factorize(table.cells(position))
    allowed, below = np.zeros(len(labels), bool), np.zeros(len(table), bool)
    for value in values:
        found = _matches(labels, value, exact)
        allowed |= found
        if np.count_nonzero(found[codes]) <= 20 and (section := _headed_by(table, position, value)).any():
            below |= section
        elif not found.any():
            valid = list(filter(None, labels[:5000].tolist()))
            raise table.unknown("value", value, valid, f"column {quoted(table.names[position])}")
    rows = allowed[codes] | below
    folded = {_bare(labels[code]) for code in np.flatnonzero(allowed)}
    if alike := [labels[code] for code in np.flatnonzero(~allowed) if _bare(labels[code]) in folded]:
        warnings.append(f"Rows spelled {quoted(alike[0])} were left out. List that too in `where`.")
    after = int(rows.argmax()) + 1 if rows.sum() == 1 else len(rows)
    if not table.across and after < len(rows) and not labels[codes[after]]:
        warnings.append(
            f"Only {table.place(after - 1)} has this {quoted(table.names[position])}, and the cell "
            "below is blank. If the label stands for the rows under it too, fill it down."
        )
    return rows


def _bare(label: str) -> str:
    """A label without what typing or copying may add: case, spaces, markup, and marks at its ends."""
    plain = re.sub(r"</?[a-z]+ ?/?>|\x1b\[[\d;]*m| ", "", fold(label[:300]))
    return plain.lstrip("*`'\"").rstrip(".,;:*†‡`'\"") or plain


def _headed_by(table: DataTable, position: int, value: object) -> np.ndarray:
    """The rows of a section whose heading stands in this column, unless that has a total of its own."""
    rows = _section_rows(table, value)
    return rows & any(rows[row] for row, n in table.sections[1] if n == position) if table.sections else rows


def _section_rows(table: DataTable, heading: object) -> np.ndarray:
    """The rows under a heading, if their labels recur outside it. Else it may be a row of missing values."""
    rows = table.sections[0].under(heading) if table.sections else np.zeros(len(table), bool)
    if not rows.any():
        return rows
    left = [n for n in table.labels[:20] if table.across and n < table.across[0]]
    keys = left if table.across else [n for n in table.labels[:20] if any(map(is_date, table.sample(n)))]
    inside, outside = (set(map(tuple, table.cells(keys)[x & (table.filled > 1)])) for x in (rows, ~rows))
    return rows & any(any(key) for key in inside & outside)


def labelled(table: DataTable, label: str, rows: np.ndarray, columns: np.ndarray) -> Choice:
    """The part of a wide table that a label means: a row's, a heading's, or several, as in 'Males 90+'."""
    cells = {n: table.cells(n) for n in table.labels}

    def one(text: str, rows: np.ndarray, columns: np.ndarray) -> Choice | None:
        found = {n: hits for n, labels in cells.items() if (hits := _matches(labels, text) & rows).any()}
        if found:
            first, *rest = found.values()
            if any((hits != first).any() for hits in rest):
                names = " and ".join(quoted(table.names[position]) for position in found)
                raise InputError(f"{quoted(text)} labels different rows in {names}. Choose with `where`.")
            return first, columns
        if table.subcolumns and (hits := table.subcolumns.under(text) & columns).any():
            return rows, hits
        return (hits, columns) if (hits := _section_rows(table, text) & rows).any() else None

    def several(words: list[str], rows: np.ndarray, columns: np.ndarray) -> Choice | None:
        for cut in range(len(words) - 1, 0, -1):
            head = " ".join(words[:cut])
            section = table.sections[0].under(head) & rows if table.sections else rows[:0]
            if first := (section, columns) if section.any() else one(head, rows, columns):
                return one(" ".join(words[cut:]), *first) or several(words[cut:], *first)
        return None

    words = str(label).split()[:20] if table.subcolumns or table.sections else []
    if found := one(label, rows, columns) or several(words, rows, columns):
        return found
    if one(label, np.ones_like(rows), np.ones_like(columns)):
        raise InputError(f"No row that `where` keeps is labelled {quoted(label)} and has numbers.")
    valid = dict.fromkeys(x for labels in cells.values() for x in labels.tolist() if x and not is_number(x))
    error = table.unknown("row", label, [*valid, *(table.subcolumns.names() if table.subcolumns else [])])
    raise InputError(f"{error} The dates run along the header, so `column` is a row's label or is left out.")


def _matches(labels: np.ndarray, value: object, exact: bool = True) -> np.ndarray:
    """The labels of the same number or text. If `exact`, another letter case is only a second choice."""
    value = "" if value is None or (isinstance(value, float) and math.isnan(value)) else value
    if isinstance(value, datetime.date):
        return per_cell(lambda label: label.startswith(value.isoformat()[:10]), labels)
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        texts = as_cells(narrow(label[:50]).replace(",", ".") for label in labels)
        return pd.to_numeric(texts, errors="coerce") == value
    same, folded = labels == str(value).strip(), fold(value)
    return same if exact and same.any() else per_cell(lambda label: fold(label) == folded, labels)
