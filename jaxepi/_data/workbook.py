"""The sheets of a workbook, read by calamine, with guards against one that would fill the memory."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import python_calamine as calamine

from jaxepi._data.fetch import ZIP_MARK
from jaxepi._data.grid import CellGrid, check_compact
from jaxepi._data.words import quoted
from jaxepi._errors import InputError

Merges = list[tuple[tuple[int, int], tuple[int, int]]]  # the first and last cell of each merged range
_STRAY_GAP = 8  # empty columns between a table and a cell that is no part of it
_PACKED_WIDTH = 256  # cells in each row of a sparse sheet, once they are moved together
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384  # Excel's limits
_CELL = re.compile(rb"<(?:[^\s<>:]+:)?c[\s>/]")
_USUAL_CELL = re.compile(rb'<c r="([A-Z]{1,3})([1-9]\d{0,6})"(?: (?:[st]|[cv]m|ph)="\w*")* ?(/?)>')
_SHEET = re.compile(rb"<(?:[^\s<>:]+:)?sheetData[\s>]")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_PERCENT_FORMATS = ("9", "10")  # the formats 0% and 0.00%
_NUMBER = rb"(?P<number>-?\d{1,30}(?:\.\d{0,30})?(?:[eE][-+]?\d{1,3})?)"
_IN_ODS = rb'office:value-type="percentage"[^<>]{0,300}? office:value="' + _NUMBER + rb'(?=")'
_FORMULA = rb"(?:<(?:\w+:)?f\b[^<>]*>(?:[^<]*</(?:\w+:)?f>)?\s*)?"


class Workbook:
    """The names of the sheets, and the grid of each."""

    def __init__(self, data: bytes) -> None:
        with _explain_errors():
            zipped = data.startswith(ZIP_MARK)
            data, self._positions = _make_safe(data) if zipped else (data, {})
            self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
            # calamine knows of no merged cells in an ods file.
            self._has_merges = not (zipped and "content.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist())
        sheets = [x for x in self._book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible]

    def grid(self, name: str) -> CellGrid:
        """The rows that hold something, with one empty row for each run of them."""
        with _explain_errors():
            sheet = self._book.get_sheet_by_name(name, load_merged_cells=self._has_merges)
            rows, columns, values = self._filled(sheet)
            merges = (sheet.merged_cell_ranges if self._has_merges else None) or []
        if not len(values):
            raise InputError("The sheet is empty.")
        strays = np.flatnonzero(stray := columns >= _width(columns))
        described = [f"{_cell_name(rows[n], columns[n])} ({quoted(_text(values[n]))})" for n in strays]
        rows, columns, values = rows[~stray], columns[~stray], values[~stray]
        lines = np.unique(np.concatenate([[0], rows, rows[rows < rows.max()] + 1]))
        kept = np.arange(columns.max() + 1)
        if len(lines) * len(kept) > 10 * len(values) + 100_000:
            kept = np.unique(columns)
        check_compact(len(lines), len(kept), len(values))
        places = np.searchsorted(lines, rows), np.searchsorted(kept, columns)
        texts = np.full((len(lines), len(kept)), "", object)
        numbers = np.full(texts.shape, np.nan)
        texts[places] = list(map(_text, values))
        numbers[places] = [value if type(value) in (float, int) else np.nan for value in values]
        _fill_merged(texts, numbers, lines, kept, merges)
        widths = np.full(len(lines), len(kept))
        return CellGrid(list(texts.T), widths, lines + 1, numbers, sheet=name, strays=described)

    def _filled(self, sheet: calamine.CalamineSheet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the value of each cell that holds something."""
        block = np.array(sheet.to_python(skip_empty_area=True) or [[]], object)
        rows, columns = np.nonzero(block != "")
        values = block[rows, columns]
        if len(values) and (places := self._positions.get(values[0])) is not None:
            rows, columns = places[(rows * _PACKED_WIDTH + columns)[1:] - 1].T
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
    texts: np.ndarray, numbers: np.ndarray, lines: np.ndarray, kept: np.ndarray, merges: Merges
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
    return str(cell).replace("\r", " ").replace("\0", " ").strip()


@contextmanager
def _explain_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except BaseException as error:
        # A panic in calamine is no Exception, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"The workbook cannot be read ({error}). Save it as unprotected xlsx.") from None


def _make_safe(data: bytes) -> tuple[bytes, dict[str, np.ndarray]]:
    """An xlsx or ods file that calamine can open safely, with percentages as they are shown.

    calamine holds a sheet as a full rectangle, so the cells of a sparse xlsx sheet are moved side by side,
    after a cell with a unique text. For each such text, the true row and column of the cells are returned.
    """
    places: dict[str, np.ndarray] = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members |= (scaled := _percentages_as_shown(members))
    for name, xml in members.items():
        if name == "content.xml":
            _check_ods(xml)
        elif _SHEET.search(xml) and not _is_dense(xml):
            mark = f"packed by jaxepi {len(places)}"
            members[name], places[mark] = _packed_sheet(xml, mark)
        elif b"uniqueCount" in xml[:2000]:  # calamine would reserve room for as many strings as are claimed
            claim = re.search(rb"""uniqueCount\s*=\s*["']\+?(\d{1,30})""", xml[:2000])
            if claim and int(claim[1]) > len(xml):
                raise ValueError("it claims more texts than it holds")
    if not places and not scaled:
        return data, places
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, xml in members.items():
            archive.writestr(name, xml)
    return stream.getvalue(), places


def _cell_name(row: int, column: int) -> str:
    """'B1' for row 0 and column 1."""
    letters, column = "", column + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _is_dense(xml: bytes) -> bool:
    """Whether a quick look proves that the rectangle is hardly larger than what fills it."""
    cells = _USUAL_CELL.findall(xml)
    if len(cells) != len(_CELL.findall(xml)):
        return False
    filled = [cell for cell in cells if not cell[2]]
    width = max((_column_number(letters.decode()) for letters in {cell[0] for cell in filled}), default=0)
    return width * max(map(int, {cell[1] for cell in filled}), default=0) <= 10 * len(filled) + 10_000


def _packed_sheet(xml: bytes, mark: str) -> tuple[bytes, np.ndarray]:
    cells = [f'<c r="A1" t="str"><v>{mark}</v></c>']
    places, merges, row, column = [], [], 0, 0
    for event, node in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        tag = node.tag.rpartition("}")[2]
        if event == "start":
            if tag == "row":
                row, column = int(node.get("r", row + 1)), 0
        elif tag == "mergeCell":
            merges.append(f"<mergeCell ref={quoteattr(node.get('ref', ''))}/>")
        elif tag == "row":
            node.clear()
        elif tag == "c":
            at, column = row, column + 1
            if named := re.fullmatch(r"([A-Za-z]{1,9})(\d+)", node.get("r", "")):
                at, column = int(named[2]), _column_number(named[1])
            if not (0 < at <= _LAST_ROW and column <= _LAST_COLUMN):
                raise ValueError("a cell lies outside the sheet")
            parts = node.findall("{*}is/{*}t") + node.findall("{*}is/{*}r/{*}t")
            inline = "".join(part.text or "" for part in parts)
            if value := inline or node.findtext("{*}v"):
                kept = "".join(f" {key}={quoteattr(node.attrib[key])}" for key in "st" if key in node.attrib)
                body = f"<is><t>{escape(value)}</t></is>" if inline else f"<v>{escape(value)}</v>"
                cells.append(f'<c r="{_cell_name(*divmod(len(cells), _PACKED_WIDTH))}"{kept}>{body}</c>')
                places.append((at - 1, column - 1))
    sheet = f"<sheetData><row>{''.join(cells)}</row></sheetData><mergeCells>{''.join(merges)}</mergeCells>"
    return f"<worksheet>{sheet}</worksheet>".encode(), np.array(places, np.int64).reshape(-1, 2)


def _check_ods(xml: bytes) -> None:
    """OpenDocument writes repeated rows and cells once, and calamine spreads out all sheets as it opens."""
    row = column = rows = columns = cells = 0
    holds = False
    for _, node in ElementTree.iterparse(io.BytesIO(xml)):
        tag = node.tag.removeprefix(_ODS_TABLE)
        if tag in ("table-cell", "covered-table-cell"):
            column += abs(int(node.get(_ODS_TABLE + "number-columns-repeated", 1)))
            if len(node) or any("value" in key for key in node.attrib):
                columns, cells, holds = max(columns, column), cells + 1, True
        elif tag == "table-row":
            row += abs(int(node.get(_ODS_TABLE + "number-rows-repeated", 1)))
            rows, column, holds = row if holds else rows, 0, False
            node.clear()
        elif tag == "table":
            try:
                check_compact(rows, columns, cells)
            except InputError as error:
                raise InputError(f"{error} Or save the workbook as xlsx.") from None
            row = rows = columns = cells = 0


def _percentages_as_shown(members: dict[str, bytes]) -> dict[str, bytes]:
    """The files that hold percentages, with 0.125 rewritten as 12.5: calamine does not tell a format."""
    pattern = _IN_ODS
    if "content.xml" not in members:
        if not (styles := _percent_styles(members.get("xl/styles.xml", b"<none/>"))):
            return {}
        cell = rb'<(?:\w+:)?c(?![^<>]* t="[^n])(?=[^<>]* s="(?:%b)") [^<>]*>\s*' % b"|".join(styles)
        pattern = cell + _FORMULA + rb"<(?:\w+:)?v>" + _NUMBER + rb"(?=<)"

    def hundredfold(match: re.Match[bytes]) -> bytes:
        return match[0].removesuffix(match["number"]) + b"%.15g" % (100 * float(match["number"]))

    changed = {name: re.sub(pattern, hundredfold, xml) for name, xml in members.items()}
    return {name: xml for name, xml in changed.items() if xml != members[name]}


def _percent_styles(xml: bytes) -> list[bytes]:
    """The numbers of the styles that scale by 100. A sign in quotes, or after a backslash, does not."""
    root, formats = ElementTree.fromstring(xml), dict.fromkeys(_PERCENT_FORMATS, "%")
    for node in root.iterfind("{*}numFmts/{*}numFmt"):
        formats[node.get("numFmtId", "")] = re.sub(r'"[^"]*"|[\\_*].', "", node.get("formatCode", ""))
    styles = enumerate(root.iterfind("{*}cellXfs/{*}xf"))
    return [b"%d" % number for number, node in styles if "%" in formats.get(node.get("numFmtId", ""), "")]
