"""The cells of a text file or a sheet, before anything is known about their meaning."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxepi._errors import InputError

HEAD_ROWS = 300  # searched for the start of the table
_HEAD_CELLS, _FEWEST_HEAD_ROWS = 30_000, 30  # a very wide table is searched less far, to bound the time
_ZEROED = str.maketrans("123456789", "000000000")


@dataclass
class CellGrid:
    """Strings by row and column, stripped of white space. A short row is filled up with empty strings."""

    cells: np.ndarray
    widths: np.ndarray  # how many cells each row has in the file
    lines: np.ndarray  # the line of the file on which each row starts
    numbers: np.ndarray | None = None  # by row and column, what a workbook stores as numbers; else NaN
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    strays: list[str] = field(default_factory=list)  # describes the lone cells far to the right of a table

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows, in which the table is sought."""
        fitting = np.count_nonzero(np.cumsum(self.widths[:HEAD_ROWS]) < _HEAD_CELLS)
        return [self.row(n) for n in range(min(len(self.widths), max(_FEWEST_HEAD_ROWS, int(fitting))))]

    @property
    def unsearched(self) -> str:
        """Advice to append to a "no table" error if some rows were not searched; otherwise empty."""
        advice = f" A table must start within the first {len(self.head)} rows; if it is lower, remove some."
        return advice if len(self.head) < len(self.widths) else ""

    @cached_property
    def filled(self) -> np.ndarray:
        """How many cells of each row hold something."""
        return (self.cells != "").sum(axis=1)

    def row(self, row: int) -> list[str]:
        return self.cells[row, : self.widths[row]].tolist()


def check_compact(rows: int, columns: int, cells: int) -> None:
    """A table takes memory for its whole rectangle, so refuse one that is nearly all empty."""
    if rows * columns > 100 * cells + 1_000_000:
        raise InputError(
            f"Only {cells:,} cells are scattered over {rows:,} rows and {columns:,} columns, which is no "
            "table. Save the table on its own."
        )


def as_cells(texts: Iterable[str]) -> np.ndarray:
    return np.fromiter(texts, object)


def per_cell(function: Callable[[str], object], cells: np.ndarray, dtype: type = bool) -> np.ndarray:
    """The function's value for each cell. It is called once for each distinct text."""
    codes, texts = pd.factorize(cells)
    return np.array([function(text) for text in texts], dtype)[codes]


def shape_of(text: str) -> str:
    """The text with every digit a zero: '00/00/0000' for '31/12/2020'. A long column has few shapes."""
    return text.translate(_ZEROED)


def by_shape(texts: np.ndarray, respell: Callable[[str], str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The texts after `respell`, the index of each one's shape, and the distinct shapes."""
    codes, shapes = pd.factorize(as_cells(shape_of("\0".join(texts)).split("\0")[: len(texts)]))
    if any(respell(shape) != shape for shape in shapes):
        return by_shape(as_cells(map(respell, texts)), str)
    return texts, codes, shapes


def share(test: Callable[[str], object], cells: Collection[str]) -> float:
    """The fraction of the cells that pass the test; 0 if there are none."""
    return sum(bool(test(cell)) for cell in cells) / max(len(cells), 1)
