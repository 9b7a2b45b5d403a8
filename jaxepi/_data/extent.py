"""Keeps calamine, which holds a sheet as a full rectangle, from paying for the empty space in one."""

import io
import re
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from jaxepi._data.grid import check_compact
from jaxepi._data.percentages import percentages_as_shown
from jaxepi._errors import InputError

PACKED_WIDTH = 256
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384
_CELL = re.compile(rb"<(?:[^\s<>:]+:)?c[\s>/]")
_USUAL_CELL = re.compile(rb'<c r="([A-Z]{1,3})([1-9]\d{0,6})"(?: (?:[st]|[cv]m|ph)="\w*")* ?(/?)>')
_SHEET = re.compile(rb"<(?:[^\s<>:]+:)?sheetData[\s>]")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass(frozen=True)
class PackedBook:
    """A workbook in which the filled cells of sparse sheets stand side by side, after a cell that names them.

    `places` has, for the text of each such first cell, the true row and column of the cells that follow it.
    """

    data: bytes
    places: dict[str, np.ndarray]
    is_ods: bool = False


def packed(data: bytes) -> PackedBook:
    places: dict[str, np.ndarray] = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members |= (scaled := percentages_as_shown(members))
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
        return PackedBook(data, places, "content.xml" in members)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, xml in members.items():
            archive.writestr(name, xml)
    return PackedBook(stream.getvalue(), places, "content.xml" in members)


def cell_name(row: int, column: int) -> str:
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
    from xml.sax.saxutils import escape, quoteattr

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
            inline = "".join(
                part.text or "" for path in ("{*}is/{*}t", "{*}is/{*}r/{*}t") for part in node.findall(path)
            )
            if value := inline or node.findtext("{*}v"):
                kept = "".join(f" {key}={quoteattr(node.attrib[key])}" for key in "st" if key in node.attrib)
                body = f"<is><t>{escape(value)}</t></is>" if inline else f"<v>{escape(value)}</v>"
                cells.append(f'<c r="{cell_name(*divmod(len(cells), PACKED_WIDTH))}"{kept}>{body}</c>')
                places.append((at - 1, column - 1))
    rows = "".join(
        f"<row>{''.join(cells[n : n + PACKED_WIDTH])}</row>" for n in range(0, len(cells), PACKED_WIDTH)
    )
    text = f"<worksheet><sheetData>{rows}</sheetData><mergeCells>{''.join(merges)}</mergeCells></worksheet>"
    return text.encode(), np.array(places, np.int64).reshape(-1, 2)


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
