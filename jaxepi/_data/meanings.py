"""What the columns of a table mean, as far as advice depends on it: the sum of some is nonsense."""

import re

import numpy as np
import pandas as pd

from jaxepi._data.numbers import Numerals, is_missing, is_number
from jaxepi._data.table import MOST_LABELS, DataTable
from jaxepi._data.times import Times
from jaxepi._data.words import says

COUNT_ADVICE = "If each row is one case, set `count` to count the rows of each date, and name no `column`."


def holds_numbers(table: DataTable, position: int) -> bool:
    """Whether a column has numbers in most of its first filled cells."""
    cells = table.sample(position)
    if not cells:
        cells = [text for text in pd.unique(table.cells(position))[:100] if not is_missing(text)]
    return sum(map(is_number, cells)) > len(cells) / 2


def number_columns(table: DataTable, ignored: list[int]) -> list[int]:
    return [n for n in table.labels if n not in ignored and holds_numbers(table, n)]


def amount_columns(table: DataTable, ignored: list[int]) -> list[int]:
    """The columns whose names say that they hold numbers of people."""
    return [
        n
        for n in table.labels[:MOST_LABELS]
        if n not in ignored
        and says(table.header[n], "amount")
        and not any(says(table.header[n], other) for other in ("trait", "day", "week"))
        and holds_numbers(table, n)
        and not names_rows(table, n)
    ]


def is_serial(table: DataTable, position: int, fewest: int) -> bool:
    """Whether a column's numbers are all different, and lie about as close together as they can."""
    values = Numerals(table.cells(position)[:5000]).read(".")[0]
    values = values[np.isfinite(values)]
    if len(values) < fewest or (values % 1).any() or len(np.unique(values)) < len(values):
        return False
    return bool((np.diff(np.sort(values)) == 1).mean() > 0.7)


def names_rows(table: DataTable, position: int) -> bool:
    """Whether a column identifies rows, as 'Case no.' does and 'No. of cases' does not."""
    name, cells = table.header[position], table.sample(position)
    first, amount = position == 0, says(name, "amount")
    if not (says(name, "identifier") or name in ("", "#", "№")):
        return (first or not amount) and is_serial(table, position, fewest=3 if first else 20)
    if amount or not name:
        return is_serial(table, position, fewest=3)
    return len(set(cells)) > 0.9 * len(cells)


def cannot_be_added(table: DataTable, position: int) -> bool:
    """Whether a column describes its rows, as an identifier, an age or a word does."""
    name = table.header[position]
    if (cells := table.sample(position)) and not any(map(is_number, cells)):
        return True
    trait = says(name, "trait") and not says(name, "amount")
    return names_rows(table, position) or (trait and not re.search(r"\d", name))  # 'age 0-4' counts people


def is_rate(name: str) -> bool:
    return says(name, "rate") or "%" in name


def may_list_cases(table: DataTable, times: Times) -> bool:
    """Whether rows may be cases: no column counts people, and dates differ in how many rows they have."""
    if table.across or amount_columns(table, times.columns):
        return False
    sizes = np.unique(times.values[~np.isnan(times.values)], return_counts=True)[1]
    numbers = number_columns(table, times.columns)
    if all(cannot_be_added(table, n) for n in numbers[:200]):
        return True
    return bool((sizes == sizes.max()).mean() <= 0.5)
