"""A text file as a grid: its encoding, its separator and its cells."""

import csv
import io
import json
import re
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from jaxepi._data.grid import HEAD_ROWS, CellGrid, as_cells, check_compact, per_cell
from jaxepi._data.numbers import is_number
from jaxepi._data.spellings import is_date, is_day, lacks_year
from jaxepi._data.words import names_time
from jaxepi._errors import InputError

_SEPARATORS, _RARE_SEPARATORS = "\t;|,", ":~^ "
_MOST_COLUMNS = 100_000  # the search for the header takes time for each
# A column gets a fixed width if its first cells have at most this many bytes, and this many more to spare.
_SHORT, _SPARE = 30, 5
# How the files begin that are often saved or served in place of a table.
_NOT_TABLES = {
    r"<(!doctype html|!--|(html|head|body|title|meta|script|div|h1|p)[\s>])": "a web page. Use the raw file",
    r"<\?xml|\[?\s*\{\s*\"": "XML or JSON. Save it as CSV or xlsx",
    r"%PDF": "a PDF. Save it as CSV or xlsx",
    r"version https://git-lfs": "a Git LFS pointer. Fetch the file it stands for",
}


def read_text(data: bytes, encoding: str | None, separator: str | None) -> CellGrid:
    """The grid of a text file."""
    for start, what in _NOT_TABLES.items():
        if re.match(rf"(?i)\s*({start})", data[:1000].decode("utf-8-sig", "replace")):
            raise InputError(f"This is not a table but {what}.")
    encoding = encoding or _guess_encoding(data)
    try:
        text = data.decode(encoding).rstrip("\0\x1a").replace("\ufeff", "")
        if "\0" in text:
            raise UnicodeError("it holds a zero byte")
    except UnicodeError as error:
        raise InputError(f"This is not {encoding} text or a workbook ({error}). Set `encoding`.") from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=([!#-~\t])"?(?=\n)', text):
        separator, text = separator or declared[1], text[declared.end() :]
    if not text or text.isspace():
        raise InputError("The file is empty.")
    try:
        return _split(text, separator or _find_separator(text[:500_000]), encoding)
    except csv.Error as error:
        raise InputError(f"The text cannot be split into cells ({error}). Look for a stray quote.") from None


def _guess_encoding(data: bytes) -> str:
    """Unicode, or else a code page of Windows: Cyrillic if three letters in a row are outside ASCII."""
    with suppress(UnicodeError):
        data.decode(encoding := json.detect_encoding(data))
        return encoding
    return "cp1251" if re.search(rb"[\xb2-\xff]{3}", data) else "cp1252"


def _split(text: str, separator: str, encoding: str) -> CellGrid:
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    elif columns := _rectangle(text, separator):
        widths, lines = np.full(len(columns[0]), len(columns)), np.arange(1, len(columns[0]) + 1)
        return CellGrid(columns, widths, lines, separator=separator, encoding=encoding)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    texts, sizes, ends = [], [], [0]
    for row in reader:
        texts += row or [""]
        sizes.append(len(row) or 1)
        ends.append(reader.line_num)
    widths, lines = np.array(sizes), np.array(ends) + 1
    if widths.max() > _MOST_COLUMNS:
        raise InputError(
            f"Line {lines[widths.argmax()]} has more than {_MOST_COLUMNS:,} cells. Check `separator`, or put "
            "the dates down a column."
        )
    check_compact(len(widths), widths.max(), len(texts))
    _check_quotes_close(text, separator, widths, lines)
    cells = np.full((len(widths), widths.max()), "", object)
    cells[np.arange(widths.max()) < widths[:, None]] = as_cells(map(str.strip, texts))
    return CellGrid(list(cells.T), widths, lines[:-1], separator=separator, encoding=encoding)


def _rectangle(text: str, separator: str) -> list[np.ndarray] | None:
    """The columns, if every line is a whole row. pandas is fast, but would hide that a row is short."""
    rows, width = text.count("\n") + (text[-1] != "\n"), text.count(separator, 0, text.find("\n")) + 1
    if not 1 < width < rows or rows * (width - 1) > len(text):  # pandas would fill up any number of rows
        return None
    try:
        columns = _parse_columns(text.encode(), separator)
    except ValueError:
        return None
    if len(columns) != width or len(columns[0]) != rows:
        return None
    may_be_short = ("" if columns[-1].dtype == object else b"") in columns[-1]
    if may_be_short and text.count(separator) != rows * (width - 1):
        return None
    for n, cells in enumerate(columns):
        content = "".join(cells).encode() if cells.dtype == object else cells.tobytes()
        if may_be_short and separator.encode() in content:  # a quoted one made up the count
            return None
        if cells.dtype == object or not content.isascii():
            columns[n] = per_cell(str.strip, cells, object)
        elif any(space in content for space in b" \t\v\f"):
            columns[n] = np.strings.strip(cells)
    return columns


def _parse_columns(data: bytes, separator: str) -> list[np.ndarray]:
    """Each column as bytes of a fixed width, if its cells are short; otherwise as objects."""
    options = {"header": None, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    parse = partial(pd.read_csv, sep=separator, low_memory=False, **options)
    head = parse(io.BytesIO(data), dtype=object, nrows=HEAD_ROWS).to_numpy()
    sizes = [max(len(cell.encode()) for cell in cells) for cells in head.T]
    types = {n: f"S{size + _SPARE}" if size <= _SHORT else "O" for n, size in enumerate(sizes)}
    columns = [cells.to_numpy(types[n]) for n, cells in parse(io.BytesIO(data), dtype=types).items()]
    longest = {n: np.strings.str_len(x).max(initial=1) for n, x in enumerate(columns) if x.dtype != object}
    truncated = [n for n in longest if longest[n] == columns[n].itemsize]
    columns = [x.astype(f"S{longest[n]}") if n in longest else x for n, x in enumerate(columns)]
    if truncated:  # a cell that fills the width may have lost its end
        for n, cells in parse(io.BytesIO(data), dtype=object, usecols=truncated).items():
            columns[n] = cells.to_numpy()
    return columns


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
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        return sum(len(x) for x in cells if is_number(x) or is_date(x) or lacks_year(x, named=True))

    usual, rare = max(_SEPARATORS, key=score), max(_RARE_SEPARATORS, key=score)
    if score(rare) > 3 * score(usual):
        return rare
    return usual if score(usual) else max(_SEPARATORS[::-1], key=start.count)


def _check_quotes_close(text: str, separator: str, widths: np.ndarray, lines: np.ndarray) -> None:
    """A quoted cell may span lines, but not lines that look like rows of the table."""
    spanning = np.flatnonzero(np.diff(lines) > 1)
    texts, usual = (text.split("\n"), max(np.median(widths), 2)) if len(spanning) else ([], 2)
    for row in spanning:
        inner = [line.split(separator) for line in texts[lines[row] - 1 : lines[row + 1] - 1]]
        like_rows = [len(cells) >= usual and any(map(is_number, cells)) for cells in inner]
        if any(like_rows[1:]) and (sum(like_rows) > 1 or widths[row] < usual):
            raise InputError(
                f"A quotation mark on line {lines[row]} is not closed, and swallows the rows after it. "
                "Close or remove it."
            )
