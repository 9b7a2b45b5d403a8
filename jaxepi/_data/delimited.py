"""Text with separators: which separator, how many cells each row has, and the cells."""

import csv
import io
import re
from collections.abc import Iterable

import numpy as np

from jaxepi._data.cells import PADDING
from jaxepi._data.decoding import to_utf8
from jaxepi._data.fetch import check_is_table
from jaxepi._data.grid import HEAD_ROWS, MOST_COLUMNS, CellGrid
from jaxepi._data.numbers import is_number
from jaxepi._data.spellings import is_date, is_day
from jaxepi._data.words import names_time
from jaxepi._data.yearless import lacks_year
from jaxepi._errors import InputError

_SEPARATORS = "\t;|,"
_LAST_RESORTS = ":~^ "
_QUOTE, _NEWLINE = ord('"'), ord("\n")


def read_text(data: bytes, encoding: str | None, separator: str | None) -> CellGrid:
    """The grid of a text file."""
    check_is_table(data)
    data, encoding = to_utf8(data, encoding)
    if b"\r" in data:
        data = _with_plain_line_ends(data)
    if not data or data.isspace():
        raise InputError("The file is empty.")
    if declared := re.match(rb'"?sep=([!#-~\t])"?\n', data):
        separator, data = separator or declared[1].decode(), data[declared.end() - 1 :]
    try:
        separator = separator or _find_separator(data[:500_000].decode(errors="ignore"))
        if separator == " ":
            data = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", data))
        grid = _split(data, separator) or _split(_requoted(data, separator), separator)
    except csv.Error as error:
        raise InputError(f"The text cannot be split into cells ({error}). Look for a stray quote.") from None
    assert grid is not None
    grid.encoding = encoding
    if grid.widths[widest := grid.widths.argmax()] > MOST_COLUMNS:
        raise InputError(
            f"Line {grid.lines[widest]} has more than {MOST_COLUMNS:,} cells. Check `separator`, or put the "
            "dates down a column."
        )
    _check_no_rows_swallowed(grid, separator)
    return grid


def _with_plain_line_ends(data: bytes) -> bytes:
    signs = np.frombuffer(data + b"\n", np.uint8)
    following = signs[np.flatnonzero(signs == ord("\r")) + 1]
    if (following == _NEWLINE).all():
        return data.replace(b"\r", b"")
    return re.sub(rb"\r{0,2}\n|\r", b"\n", data)


def _rows(lines: Iterable[str], separator: str) -> Iterable[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _requoted(data: bytes, separator: str) -> bytes:
    """The same cells with regular quoting: the csv module says which stray quotation marks count."""
    stream = io.StringIO()
    rows = _rows(io.StringIO(data.decode()), separator)
    csv.writer(stream, delimiter=separator, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode()


def _find_separator(start: str) -> str:
    """The separator that leaves the most text in cells that are whole dates or numbers."""
    lines = [line[:1000] for line in start.split("\n", HEAD_ROWS)[:HEAD_ROWS] if line.strip()]
    lines = lines[:40] + lines[40::10]

    days = [n for n, line in enumerate(lines) if is_day(line) or lacks_year(line, named=True)]
    # Under 'date,cases', the line '30 December,12' is no day of 2012.
    above = lines[: min(days, default=0)][-2:]
    split = any(len(re.split("[,\t]", line.strip())) == 2 and names_time(line) for line in above)
    if len(days) > len(lines) / 2 and not split and not any("|" in line for line in lines):
        return "|"  # one column of dates, which their own spaces and commas must not split

    def score(separator: str) -> int:
        rows = [next(iter(_rows([line], separator))) for line in lines if separator in line]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        return sum(
            len(cell) for cell in cells if is_number(cell) or is_date(cell) or lacks_year(cell, named=True)
        )

    usual, rare = max(_SEPARATORS, key=score), max(_LAST_RESORTS, key=score)
    if score(rare) > 3 * score(usual):
        return rare
    return usual if score(usual) else max(_SEPARATORS[::-1], key=start.count)


def _split(data: bytes, separator: str) -> CellGrid | None:
    """Where the cells lie, or None if the quotation marks are irregular.

    `pandas.read_csv` would pad short rows without a word, and they may mean that cells have shifted.
    """
    data = b"".join([b"\n", data, b"" if data.endswith(b"\n") else b"\n", PADDING])
    signs = np.frombuffer(data, np.uint8)
    breaks = signs == _NEWLINE
    ends = signs == ord(separator)
    ends |= breaks
    if quoted := b'"' in data:
        is_quote = signs == _QUOTE
        quotes, edges = np.flatnonzero(is_quote), ends | is_quote
        if len(quotes) % 2 or not (edges[quotes[::2] - 1].all() and edges[quotes[1::2] + 1].all()):
            return None
        ends &= ~np.logical_xor.accumulate(is_quote)
    bounds = np.flatnonzero(ends)
    row_bounds = np.flatnonzero(breaks.take(bounds))
    lines = np.arange(1, len(row_bounds))
    if quoted and len(row_bounds) != np.count_nonzero(breaks):
        lines = np.searchsorted(np.flatnonzero(breaks), bounds[row_bounds[:-1]]) + 1
    return CellGrid(data, bounds, np.diff(row_bounds), lines, quoted, separator=separator)


def _check_no_rows_swallowed(grid: CellGrid, separator: str) -> None:
    """A quoted cell may span lines, but not lines that look like rows of the table."""
    if not grid.quoted:
        return
    last = grid.data.count(b"\n", grid.bounds[-1 - grid.widths[-1]] + 1)
    spans = np.diff(grid.lines, append=grid.lines[-1] + last)
    if (spans == 1).all():
        return
    texts, usual = grid.data.decode().split("\n"), max(np.median(grid.widths), 2)
    for row in np.flatnonzero(spans > 1):
        line = grid.lines[row]
        inner = [text.split(separator) for text in texts[line : line + spans[row]]]
        like_rows = [len(cells) >= usual and any(map(is_number, cells)) for cells in inner]
        if any(like_rows[1:]) and (sum(like_rows) > 1 or grid.widths[row] < usual):
            raise InputError(
                f"A quotation mark on line {line} is not closed, and swallows the rows after it. "
                "Close or remove it."
            )
