"""A text file's grid holds the cells that were written, with the width and line of each row."""

import csv
import io
from contextlib import suppress

from hypothesis import given
from hypothesis import strategies as st

from jaxepi import InputError
from jaxepi._data.delimited import read_text

TEXTS = st.text('ab019 ,"\nя', max_size=12).filter(lambda text: "," not in text or "\n" not in text)


@given(st.lists(st.lists(TEXTS, min_size=2, max_size=4), min_size=1))
def test_the_grid_of_rows_of_any_lengths(rows):
    stream, lines = io.StringIO(), []
    for row in rows:
        lines.append(stream.getvalue().count("\n") + 1)
        csv.writer(stream).writerow(row)
    grid = read_text(stream.getvalue().encode(), None, ",")
    assert [grid.row(n) for n in range(len(rows))] == [[text.strip() for text in row] for row in rows]
    assert list(grid.lines) == lines
    assert list(grid.filled) == [sum(bool(text.strip()) for text in row) for row in rows]


@given(st.text('a1 ,,,""\n\n\t', min_size=1), st.integers(0, 6))
def test_a_long_table_is_split_as_the_csv_module_splits_it(tail, rows):
    text = "x,1\n" * rows + tail
    reader = csv.reader(io.StringIO(text), skipinitialspace=True)
    expected = [([cell.strip() for cell in row or [""]], reader.line_num) for row in reader]
    with suppress(InputError):  # the file is empty, or a quote is not closed
        grid = read_text(text.encode(), None, ",")
        assert [grid.row(n) for n in range(len(grid.lines))] == [row for row, _ in expected]
        assert list(grid.lines[1:]) == [line + 1 for _, line in expected[:-1]]
