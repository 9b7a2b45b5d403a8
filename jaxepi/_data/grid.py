"""The cells of a text file or a sheet, before anything is known about their meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxepi._data.cells import Cells
from jaxepi._errors import InputError

HEAD_ROWS = 300
_HEAD_CELLS, _FEWEST_HEAD_ROWS = 30_000, 30
MOST_COLUMNS = 100_000


def check_compact(rows: int, columns: int, cells: int) -> None:
    """A table costs by its rectangle, which must therefore not dwarf what the file holds."""
    if rows * columns > 100 * cells + 1_000_000:
        raise InputError(
            f"Only {cells:,} cells are scattered over {rows:,} rows and {columns:,} columns, which is no "
            "table. Save the table on its own."
        )


@dataclass
class CellGrid:
    """Rows of cells, of any lengths. Cell n lies between the bytes at `bounds[n]` and `bounds[n + 1]`."""

    data: bytes
    bounds: np.ndarray
    widths: np.ndarray  # the number of cells in each row
    lines: np.ndarray  # the line of the file on which each row starts
    quoted: bool = False  # whether some cells stand in quotation marks
    numbers: np.ndarray | None = None  # by row and column, what a workbook stores as numbers; else NaN
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    strays: list[tuple[str, str]] = field(default_factory=list)  # cells far beside the rest: name and text
    _columns: dict[int, Cells] = field(default_factory=dict)

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.cumsum(self.widths) - self.widths

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows, without padding, for finding the table."""
        ends = np.cumsum(self.widths[:HEAD_ROWS])
        ends = ends[: max(_FEWEST_HEAD_ROWS, int(np.searchsorted(ends, _HEAD_CELLS)))]
        rows = np.split(np.arange(ends[-1]), ends[:-1])
        return [[text.strip() for text in self._between(row, row + 1)] for row in rows]

    @property
    def unsearched(self) -> str:
        """For an error that finds no table: the limit, if there are rows beyond it."""
        if len(self.head) == len(self.widths):
            return ""
        return f" A table must start within the first {len(self.head)} rows; if it is lower, remove some."

    @cached_property
    def filled(self) -> np.ndarray:
        """How many cells of each row hold something."""
        cells = self._between(slice(None, -1), slice(1, None))
        holds = cells.lengths > 0
        padded = np.flatnonzero(holds & (np.frombuffer(self.data, np.uint8).take(cells.starts) <= ord(" ")))
        codes, shapes = cells[padded].shapes()
        holds[padded] = np.array([not shape.isspace() for shape in shapes], bool)[codes]
        return np.add.reduceat(holds, self._firsts, dtype=np.intp)

    def row(self, row: int) -> list[str]:
        index = self._firsts[row] + np.arange(self.widths[row])
        return [text.strip() for text in self._between(index, index + 1)]

    def column(self, position: int) -> Cells:
        if position not in self._columns:
            width = self.widths[0]
            if position < width and (self.widths == width).all():
                cells = self._between(slice(position, -1, width), slice(position + 1, None, width))
            else:
                cells = self.block(np.arange(len(self.widths)), [position])
            self._columns[position] = cells
        return self._columns[position]

    def block(self, rows: np.ndarray, positions: Sequence[int]) -> Cells:
        """The cells of these rows and columns, row by row; empty where a row is too short."""
        absent = (self.widths[rows, None] <= positions).ravel()
        index = (self._firsts[rows, None] + positions).ravel()
        index[absent] = 0
        cells = self._between(index, index + 1)
        cells.lengths[absent] = 0
        return cells

    def place(self, row: int) -> str:
        return f"{'line' if self.sheet is None else 'row'} {self.lines[row]}"

    def _between(self, left: np.ndarray | slice, right: np.ndarray | slice) -> Cells:
        starts = self.bounds[left] + 1
        lengths = self.bounds[right] - starts
        if self.quoted and (marks := np.frombuffer(self.data, np.uint8).take(starts) == ord('"')).any():
            starts += marks
            lengths -= 2 * marks
        return Cells(self.data, starts, lengths)
