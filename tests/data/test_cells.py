"""A text file's grid holds the cells that were written, with the width and line of each row."""

import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxepi import InputError
from jaxepi._data.delimited import read_text
from jaxepi._data.grid import factorize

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


@given(st.lists(st.tuples(*[st.text("a1 ,\t\xa0я", max_size=30)] * 2), min_size=2, max_size=6))
def test_whole_rows_of_short_long_and_foreign_cells(rows):
    stream = io.StringIO()
    csv.writer(stream).writerows(rows := [("x", "y"), *rows])
    grid = read_text(stream.getvalue().encode(), None, ",")
    for n, column in enumerate(zip(*rows, strict=True)):
        assert list(grid.column(n)) == [text.strip() for text in column]


@given(st.lists(st.sampled_from(["", "a", "b", "12345678a", "12345678b", "22345678a", "12345678a2345678c"])))
def test_cells_of_fixed_width_are_factorized_as_pandas_does(cells):
    codes, texts = factorize(np.array(cells, str))
    expected = pd.factorize(np.array(cells, object))
    assert list(codes) == list(expected[0]) and list(texts) == list(expected[1])


@pytest.mark.parametrize("size", [5, 6, 7, 8, 100])
def test_a_late_cell_that_is_longer_than_the_first_ones_is_whole(size):
    grid = read_text(b"a,1\n" * 400 + b"b," + b"2" * size, None, ",")
    assert grid.row(400) == ["b", "2" * size] and grid.row(399) == ["a", "1"]


def test_short_rows_under_a_very_long_one_are_not_filled_up():
    with pytest.raises(InputError, match="scattered"):
        read_text(b"a," * 50_000 + b"\n1" * 60_000, None, ",")
