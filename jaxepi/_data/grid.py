"""The cells of a text file or a sheet, before anything is known about their meaning."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

HEAD_ROWS = 300


@dataclass
class Grid:
    """Rows and columns of text."""

    head: list[list[str]]  # the first rows, without padding, for finding the table
    lines: np.ndarray  # the line of the file on which each row starts
    widths: np.ndarray  # the number of cells in each row
    columns: dict[int, np.ndarray] = field(default_factory=dict)
    numbers: dict[int, np.ndarray] = field(
        default_factory=dict
    )  # what a workbook stores as numbers, else NaN
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def load(self, positions: Iterable[int]) -> None:
        """Make these columns ready in one pass."""
        for position in positions:
            if position not in self.columns:
                self.columns[position] = np.full(len(self.lines), "", object)

    def column(self, position: int) -> np.ndarray:
        self.load([position])
        return self.columns[position]

    def place(self, row: int) -> str:
        return f"{'line' if self.sheet is None else 'row'} {self.lines[row]}"
