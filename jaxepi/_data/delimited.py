"""Text with separators: which separator, how many cells each row has, and the cells."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from jaxepi._data.decoding import decode
from jaxepi._data.fetch import check_is_table
from jaxepi._data.grid import HEAD_ROWS, Grid
from jaxepi._data.numbers import is_number
from jaxepi._data.spellings import is_date
from jaxepi._errors import InputError

_SEPARATORS = "\t;|,"
_LAST_RESORTS = ":~^ "
_SMALL_FILE = 2_000_000  # bytes: up to here all columns are split at once
_QUOTE, _NEWLINE = ord('"'), ord("\n")


@dataclass
class _TextGrid(Grid):
    """Makes strings only of the columns that are asked for, which is most of the cost of a large file."""

    data: bytes = b""

    def load(self, positions: Iterable[int]) -> None:
        wanted = sorted(set(positions) - set(self.columns))
        if not wanted:
            return
        width = max(wanted[-1] + 1, *map(len, self.head))
        if len(self.data) < _SMALL_FILE and not self.columns and width * len(self.lines) < _SMALL_FILE:
            wanted = list(range(width))
        header = str(self.separator).join(map(str, range(width))).encode()
        try:
            frame = pd.read_csv(
                io.BytesIO(header + b"\n" + self.data),
                sep=self.separator,
                usecols=wanted,
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=self.separator != " ",
            )
            if len(frame) != len(self.lines):
                raise pd.errors.ParserError("its quotation marks do not pair up")
        except pd.errors.ParserError as error:
            raise InputError(f"The file cannot be split into cells: {error}. Check `separator`.") from None
        self.columns.update({int(name): cells.to_numpy() for name, cells in frame.items()})


def read_text(data: bytes, encoding: str | None, separator: str | None) -> Grid:
    """The grid of a text file."""
    check_is_table(data)
    text, encoding = decode(data, encoding)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError("The file is empty.")
    if not text.endswith("\n"):
        text += "\n"
    if declared := re.match(r'"?sep=([!#-~\t])"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    start = text[:_SMALL_FILE]
    separator = separator or _find_separator(start)
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    try:
        data = text.encode()
        shape = _row_shapes(data, separator)
        if shape is None:  # stray quotation marks: let the csv module say which of them count
            rewritten = io.StringIO()
            csv.writer(rewritten, delimiter=separator, lineterminator="\n").writerows(_rows(text, separator))
            data = rewritten.getvalue().encode()
            shape = _row_shapes(data, separator)
        rows = islice(_rows(text[: 10 * _SMALL_FILE].split("\n", 20 * HEAD_ROWS)[:-1], separator), HEAD_ROWS)
        head = [[cell.strip() for cell in row] for row in rows]
    except csv.Error as error:
        raise InputError(
            f"The file cannot be split into cells ({error}). Is a quotation mark unclosed?"
        ) from None
    assert shape is not None
    _check_no_rows_swallowed(data, separator, *shape)
    return _TextGrid(head, *shape, separator=separator, encoding=encoding, data=data)


def _rows(text: str | list[str], separator: str) -> Iterable[list[str]]:
    lines = io.StringIO(text) if isinstance(text, str) else (line + "\n" for line in text)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _find_separator(start: str) -> str:
    """The separator that leaves the most text in cells that are whole dates or numbers."""
    lines = [line[:1000] for line in start.split("\n", HEAD_ROWS)[:HEAD_ROWS] if line.strip()]
    lines = lines[:40] + lines[40::10]

    def score(separator: str) -> int:
        rows = [next(iter(_rows([line], separator))) for line in lines if separator in line]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        return sum(len(cell) for cell in cells if is_number(cell) or is_date(cell))

    usual, rare = max(_SEPARATORS, key=score), max(_LAST_RESORTS, key=score)
    if score(rare) > 3 * score(usual):
        return rare
    return usual if score(usual) else max(_SEPARATORS[::-1], key=start.count)


def _row_shapes(data: bytes, separator: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The first line and the number of cells of each row, or None if quotation marks are irregular.

    pandas pads short rows and cuts long ones without a word, and either may mean that cells have shifted.
    """
    signs = np.frombuffer(data, np.uint8)
    breaks = signs == _NEWLINE
    ends = breaks | (signs == ord(separator))
    if b'"' in data:
        is_quote = signs == _QUOTE
        quotes = np.flatnonzero(is_quote)
        if len(quotes) % 2 or not (ends | is_quote)[quotes[::2] - 1].all():
            return None
        ends &= ~np.logical_xor.accumulate(is_quote)
    cell_ends = np.flatnonzero(ends)
    row_ends = np.flatnonzero(breaks[cell_ends])
    lines = np.arange(1, len(row_ends) + 1)
    if len(row_ends) != np.count_nonzero(breaks):
        lines[1:] = np.searchsorted(np.flatnonzero(breaks), cell_ends[row_ends[:-1]]) + 2
    return lines, np.diff(row_ends, prepend=-1)


def _check_no_rows_swallowed(data: bytes, separator: str, lines: np.ndarray, widths: np.ndarray) -> None:
    """A quoted cell may span lines, but not lines that look like rows of the table."""
    spans = np.diff(lines, append=data.count(b"\n") + 1)
    if (spans == 1).all():
        return
    texts, usual = data.decode().split("\n"), max(np.median(widths), 2)
    for row in np.flatnonzero(spans > 1):
        inner = [text.split(separator) for text in texts[lines[row] - 1 : lines[row] + spans[row] - 1]]
        like_rows = [len(cells) >= usual and any(map(is_date, cells)) for cells in inner]
        if any(like_rows[1:]) and (sum(like_rows) > 1 or widths[row] == 1):
            raise InputError(
                f"A quotation mark on line {lines[row]} is not closed, and swallows the rows after it. "
                "Close or remove it."
            )
