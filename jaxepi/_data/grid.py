"""The cells of a text file or a sheet, before anything is known about their meaning.

To make a Python string of each cell would take longer than all the rest of reading. So where the cells of a
column are short and ASCII, they are an array of fixed width; any other column is an array of objects.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jaxepi._errors import InputError

HEAD_ROWS = 300  # searched for the start of the table
_HEAD_CELLS, _FEWEST_HEAD_ROWS = 30_000, 30  # a very wide table is searched less far, to bound the time
_ZEROED = bytes.maketrans(b"123456789", b"000000000")


@dataclass
class CellGrid:
    """Strings by row and column, stripped of white space. A short row is filled up with empty strings."""

    stored: Sequence[np.ndarray]  # the columns; those of fixed width as bytes, which take less memory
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
        return sum((self.column(n) != "" for n in range(len(self.stored))), np.zeros(len(self.lines), int))

    def column(self, position: int) -> np.ndarray:
        if (cells := self.stored[position]).dtype == object:
            return cells
        return cells.view(np.uint8).astype(np.uint32).view(f"U{cells.itemsize}")  # `astype(str)` is slow

    def row(self, row: int) -> list[str]:
        return [as_text(column[row]) for column in self.stored[: self.widths[row]]]


def check_compact(rows: int, columns: int, cells: int) -> None:
    """A table takes memory for its whole rectangle, so refuse one that is nearly all empty."""
    if rows * columns > 100 * cells + 1_000_000:
        raise InputError(
            f"Only {cells:,} cells are scattered over {rows:,} rows and {columns:,} columns, which is not "
            "a table. Save the table on its own."
        )


def as_cells(texts: Iterable[str]) -> np.ndarray:
    return np.fromiter(texts, object)


def as_text(cell: str | bytes) -> str:
    return cell.decode() if isinstance(cell, bytes) else cell


def as_bytes(cells: np.ndarray) -> np.ndarray:
    """Cells as an array of fixed width with one byte for each character, which keeps those of ASCII."""
    if cells.dtype.kind == "S":
        return cells
    texts = np.ascontiguousarray(cells, str)
    return texts.view(np.uint32).astype(np.uint8).view(f"S{texts.itemsize // 4}")


def translated(cells: np.ndarray, table: bytes) -> np.ndarray:
    """`bytes.translate` of every cell at once."""
    return np.frombuffer(cells.tobytes().translate(table), cells.dtype)


def factorize(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `pandas.factorize`, which for cells of fixed width is given eight bytes at a time as an integer."""
    if cells.dtype == object:
        return pd.factorize(cells)
    raw = as_bytes(cells)
    # Cells in rising order, as the dates of a single series are, must be distinct.
    if all((part[1:] > part[:-1]).all() for part in (raw[:HEAD_ROWS], raw)):
        return np.arange(len(cells)), cells
    codes, numbered = np.zeros(len(cells), np.intp), partial(pd.factorize, size_hint=1000)
    for word in raw.astype(f"S{-(-raw.itemsize // 8) * 8}").view(np.uint64).reshape(len(cells), -1).T:
        if (word != word[0]).any():
            word_codes, distinct = numbered(word)
            codes = numbered(codes * len(distinct) + word_codes)[0] if codes.any() else word_codes
    examples = np.empty(codes.max() + 1, np.intp)
    examples[codes] = np.arange(len(cells))
    return codes, cells[examples]


def per_cell(function: Callable[[str], object], cells: np.ndarray, dtype: type = bool) -> np.ndarray:
    """The function's value for each cell. It is called once for each distinct text."""
    codes, texts = factorize(cells)
    return np.array([function(as_text(text)) for text in texts.tolist()], dtype)[codes]


def shape_of(text: str) -> str:
    """The text with every digit a zero: '00/00/0000' for '31/12/2020'. A long column has few shapes."""
    return text.encode(errors="replace").translate(_ZEROED).decode()


def by_shape(texts: np.ndarray, respell: Callable[[str], str]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The texts after `respell`, the index of each one's shape, and the distinct shapes."""
    if texts.dtype == object:
        codes, distinct = factorize(as_cells(shape_of("\0".join(texts)).split("\0")[: len(texts)]))
    else:
        codes, distinct = factorize(translated(texts := as_bytes(texts), _ZEROED))
    shapes = list(map(as_text, distinct))
    if any(respell(shape) != shape for shape in shapes):
        return by_shape(per_cell(respell, texts, object), str)
    return texts, codes, shapes


def share(test: Callable[[str], object], cells: Collection[str]) -> float:
    """The fraction of the cells that pass the test; 0 if there are none."""
    return sum(bool(test(cell)) for cell in cells) / max(len(cells), 1)


def nearly_all(flags: np.ndarray, allowed: float = 0.02) -> bool:
    """Whether all flags are true except for the fraction `allowed`, or for one among five or more."""
    return int(np.count_nonzero(~flags)) <= max(allowed * len(flags), len(flags) >= 5)
