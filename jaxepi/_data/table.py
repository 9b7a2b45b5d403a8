"""A table within a grid: its columns by name, and its rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxepi._data.grid import CellGrid
from jaxepi._data.headings import Headings, sections
from jaxepi._data.numbers import is_missing
from jaxepi._data.words import fold, quoted
from jaxepi._errors import InputError, unknown_name

SECTION, SUBCOLUMN = "section", "subcolumn"  # what `where` calls the headings
MOST_LABELS = 200  # columns that are searched for hints and advice, to bound the time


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
    names: list[str]  # a column with no name is "#3"; twins are "cases #2" and "cases #5"
    top: int  # the header's row in the grid, or -1
    start: int
    across: list[int]  # the columns headed by dates, in a wide table
    header: list[str]  # as written
    subcolumns: Headings | None = None  # of the columns `across`
    crossing: CellDates | None = None

    def __len__(self) -> int:
        return len(self.grid.lines) - self.start

    @property
    def width(self) -> int:
        return len(self.header)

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
        if self.subcolumns and fold(name) in (SUBCOLUMN, *map(fold, self.subcolumns.aliases)):
            return SUBCOLUMN
        return SECTION if fold(name) == SECTION and self.sections else None

    def find_all(self, names: Iterable[str]) -> list[int]:
        """The columns that keys of `where` name."""
        return [self.find(name) for name in names if not self.heading_kind(name)]

    def require(self, column: str | None, keys: Iterable[str]) -> None:
        """Refuse keys of `where`, or a column of a long table, that the table lacks."""
        self.find_all([*keys, *([] if column is None or self.across else [column])])

    @property
    def filled(self) -> np.ndarray:
        """How many cells of each row hold something."""
        return self.grid.filled[self.start :]

    def cells(self, columns: int | list[int]) -> np.ndarray:
        """One column, or several side by side."""
        return self.grid.cells[self.start :, columns]

    def sample(self, position: int) -> list[str]:
        """The first cells of a column that are not missing."""
        cells = (row[position] for row in self.grid.head[self.start :] if position < len(row))
        return [cell for cell in cells if not is_missing(cell)]

    def place(self, row: int) -> str:
        return f"{'line' if self.grid.sheet is None else 'row'} {self.grid.lines[self.start + row]}"

    def find(self, name: str) -> int:
        """The position of a column: by its exact name, else whatever its letter case and spacing."""
        for same in (str, fold):
            found = [position for position in self.labels if same(self.names[position]) == same(name)]
            found = found or [
                position for position in self.labels if same(self.header[position]) == same(name)
            ]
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
        error = unknown_name(
            kind, name, [text if text.isprintable() else repr(text) for text in valid], owner
        )
        if (self.grid.encoding or "utf").startswith("utf") or str(name).isascii():
            return error
        return InputError(
            f"{error} The file was read as {self.grid.encoding}; if that is wrong, set `encoding`."
        )
