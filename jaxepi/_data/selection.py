"""Which rows and subcolumns are meant."""

import datetime
import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxepi._data.grid import as_cells, per_cell
from jaxepi._data.headings import Headings
from jaxepi._data.numbers import is_number
from jaxepi._data.options import listed
from jaxepi._data.spellings import is_date
from jaxepi._data.table import SECTION, SUBCOLUMN, DataTable
from jaxepi._data.words import fold, narrow, quoted
from jaxepi._errors import InputError

Choice = tuple[np.ndarray, np.ndarray]  # flags for the rows, and for the dated columns of a wide table


def select_rows(table: DataTable, where: Mapping[str, object], warnings: list[str]) -> np.ndarray:
    """Which rows hold, in each named column, one of the values given for it."""
    return select(table, where, warnings)[0]


def select(table: DataTable, where: Mapping[str, object], warnings: list[str], exact: bool = False) -> Choice:
    """The rows, and the dated columns of a wide table, that meet every condition.

    Args:
        exact: Take another letter case only if no row has the one given.
    """
    rows, columns = np.ones(len(table), bool), np.ones(len(table.across), bool)
    for name, wanted in where.items():
        kind, values, parts = table.heading_kind(name), listed(wanted), table.subcolumns
        if kind == SECTION and table.sections:
            rows &= _under(table, table.sections[0], values, kind)
        elif parts and (kind or _means_subcolumns(table, parts, name, values)):
            columns &= _under(table, parts, values, SUBCOLUMN)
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


def _means_subcolumns(table: DataTable, parts: Headings, name: str, values: list[object]) -> bool:
    """The cell before the names of the subcolumns may name either them or the labels below it."""
    if fold(name) not in map(fold, parts.aliases) or not all(parts.under(value).any() for value in values):
        return False
    labels = table.cells(table.find(name))
    return not any(_matches(labels, value).any() for value in values)


def _rows_with(
    table: DataTable, position: int, values: list[object], warnings: list[str], exact: bool
) -> np.ndarray:
    codes, labels = pd.factorize(table.cells(position))
    allowed, below = np.zeros(len(labels), bool), np.zeros(len(table), bool)
    for value in values:
        found = _matches(labels, value, exact)
        allowed |= found
        if np.count_nonzero(found[codes]) <= 20 and (section := _headed_by(table, position, value)).any():
            below |= section
        elif not found.any():
            valid = list(filter(None, labels[:5000]))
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
    if not table.sections:
        return np.zeros(len(table), bool)
    cells, rows = table.sections[1], _sure_section(table, value)
    return rows & rows[cells[cells[:, 1] == position, 0]].any()


def _sure_section(table: DataTable, heading: object) -> np.ndarray:
    """The rows under a heading, if their labels occur elsewhere too. Else it may be a row with no numbers."""
    rows = table.sections[0].under(heading) if table.sections else np.zeros(len(table), bool)
    if not rows.any():
        return rows
    left = [n for n in table.labels[:20] if table.across and n < table.across[0]]
    keys = left if table.across else [n for n in table.labels[:20] if any(map(is_date, table.sample(n)))]
    inside, outside = (set(map(tuple, table.cells(keys)[x & (table.filled > 1)])) for x in (rows, ~rows))
    return rows & any(any(key) for key in inside & outside)


def labelled(table: DataTable, label: str, rows: np.ndarray, columns: np.ndarray) -> Choice:
    """The part of a wide table that a label means: a row's, a heading's, or several such in a row."""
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
        if (hits := _sure_section(table, text) & rows).any():
            return hits, columns
        return None

    def several(words: list[str], rows: np.ndarray, columns: np.ndarray) -> Choice | None:
        for cut in range(len(words) - 1, 0, -1):
            head = " ".join(words[:cut])
            section = table.sections[0].under(head) & rows if table.sections else rows[:0]
            if first := (section, columns) if section.any() else one(head, rows, columns):
                return one(" ".join(words[cut:]), *first) or several(words[cut:], *first)
        return None

    has_headings = table.subcolumns or table.sections
    words = str(label).split()[:20] if has_headings else []
    if found := one(label, rows, columns) or several(words, rows, columns):
        return found
    if one(label, np.ones_like(rows), np.ones_like(columns)):
        raise InputError(f"No row that `where` keeps is labelled {quoted(label)} and has numbers.")
    valid = dict.fromkeys(x for labels in cells.values() for x in labels if x and not is_number(x))
    error = table.unknown("row", label, [*valid, *(table.subcolumns.names() if table.subcolumns else [])])
    raise InputError(f"{error} The dates run along the header, so `column` is a row's label or is left out.")


def _matches(labels: np.ndarray, value: object, exact: bool = True) -> np.ndarray:
    """The labels of the same number or text. If `exact`, another letter case is only a second choice."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        value = ""
    if isinstance(value, datetime.date):
        return per_cell(lambda label: label.startswith(value.isoformat()[:10]), labels)
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        texts = as_cells(narrow(label[:50]).replace(",", ".") for label in labels)
        return pd.to_numeric(texts, errors="coerce") == value
    same, folded = labels == str(value).strip(), fold(value)
    return same if exact and same.any() else per_cell(lambda label: fold(label) == folded, labels)
