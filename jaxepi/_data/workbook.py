"""Sheets of a workbook, read by calamine."""

import datetime
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxepi._data.cells import Cells
from jaxepi._data.extent import PACKED_WIDTH, PackedBook, cell_name, packed
from jaxepi._data.fetch import ZIP_MARK
from jaxepi._data.grid import CellGrid, check_compact
from jaxepi._errors import InputError

_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_STRAY_GAP = 8  # empty columns between a table and a cell that is no part of it


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP_MARK, _OLD_EXCEL_MARK))


class Workbook:
    """The names of the sheets, and the grid of each."""

    def __init__(self, data: bytes) -> None:
        import python_calamine as calamine

        with _readable():
            book = packed(data) if data.startswith(ZIP_MARK) else PackedBook(data, {})
            self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(book.data))
        self._places, self._has_merges = book.places, not book.is_ods  # calamine knows of none in ods
        sheets = [
            sheet for sheet in self._book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible]

    def grid(self, name: str) -> CellGrid:
        """The rows that hold something, with one empty row for each run of them."""
        with _readable():
            sheet = self._book.get_sheet_by_name(name, load_merged_cells=self._has_merges)
            rows, columns, values = self._filled(sheet)
            merges = sheet.merged_cell_ranges if self._has_merges else []
        if not len(values):
            raise InputError("The sheet is empty.")
        stray = columns >= _width(columns)
        strays = [(cell_name(rows[n], columns[n]), _text(values[n])) for n in np.flatnonzero(stray)]
        rows, columns, values = rows[~stray], columns[~stray], values[~stray]
        lines = np.unique(np.concatenate([[0], rows, rows[rows < rows.max()] + 1]))
        kept = np.arange(columns.max() + 1)
        if len(lines) * len(kept) > 10 * len(values) + 100_000:
            kept = np.unique(columns)
        check_compact(len(lines), len(kept), len(values))
        places = np.searchsorted(lines, rows), np.searchsorted(kept, columns)
        texts, numbers = (
            np.full((len(lines), len(kept)), "", object),
            np.full((len(lines), len(kept)), np.nan),
        )
        texts[places] = list(map(_text, values))
        numbers[places] = [value if type(value) in (float, int) else np.nan for value in values]
        _fill_merged(texts, numbers, lines, kept, merges)
        cells, widths = Cells.of(["", *texts.ravel()]), np.full(len(lines), len(kept))
        bounds = cells.starts + cells.lengths
        return CellGrid(cells.data, bounds, widths, lines + 1, numbers=numbers, sheet=name, strays=strays)

    def _filled(self, sheet: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the value of each cell that holds something."""
        block = np.array(sheet.to_python(skip_empty_area=True) or [[]], object)
        rows, columns = np.nonzero(block != "")
        values = block[rows, columns]
        if len(values) and (places := self._places.get(values[0])) is not None:
            rows, columns = places[(rows * PACKED_WIDTH + columns)[1:] - 1].T
            return rows, columns, values[1:]
        top, left = sheet.start or (0, 0)
        return rows + top, columns + left, values


def _width(columns: np.ndarray) -> int:
    """The number of columns, without any lone cells far to the right."""
    used, counts = np.unique(columns, return_counts=True)
    if not (counts > 1).any():
        return used[-1] + 1
    last = np.flatnonzero(counts > 1)[-1]
    gaps = np.flatnonzero(np.diff(used[last:]) > _STRAY_GAP)
    return used[last + gaps[0] if len(gaps) else -1] + 1


def _fill_merged(
    texts: np.ndarray, numbers: np.ndarray, lines: np.ndarray, kept: np.ndarray, merges: list[Any]
) -> None:
    """A label merged downwards belongs to each of its rows. A number does not: it would count twice."""
    done: dict[int, int] = {}
    for (top, left), (bottom, _) in sorted(merges):
        row, stop = np.searchsorted(lines, [top, bottom + 1])
        column = int(np.searchsorted(kept, left))
        found = row < stop and lines[row] == top and column < len(kept) and kept[column] == left
        if found and row >= done.get(column, 0) and np.isnan(numbers[row, column]):
            texts[row:stop, column], done[column] = texts[row, column], stop


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(cell).replace("\r", " ").replace("\0", " ")


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except BaseException as error:
        # A panic in calamine is no Exception, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"The workbook cannot be read ({error}). Save it again as xlsx, with no password."
        ) from None
