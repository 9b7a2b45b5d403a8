"""Cells held as bytes behave like the list of strings that they stand for."""

import csv
import io
import re

from hypothesis import given
from hypothesis import strategies as st

from jaxepi._data.cells import Cells
from jaxepi._data.delimited import read_text

TEXTS = st.text('ab019 ,"\nя', max_size=12) | st.sampled_from(
    ["x" * 70 + "1", "x" * 70 + "2", "x" * 8, "x" * 9]
)


@given(st.lists(TEXTS, max_size=200))
def test_grouping(texts):
    cells = Cells.of(texts)
    codes, distinct = cells.factorize()
    assert list(distinct) == list(dict.fromkeys(texts)) and list(distinct[codes]) == texts
    codes, shapes = cells.shapes()
    assert [shapes[code] for code in codes] == [re.sub(r"\d", "0", text) for text in texts]


@given(
    st.lists(
        st.lists(TEXTS.filter(lambda text: "," not in text or "\n" not in text), min_size=2, max_size=4),
        min_size=1,
    )
)
def test_splitting_undoes_the_csv_module(rows):
    stream = io.StringIO()
    csv.writer(stream).writerows(rows)
    grid = read_text(stream.getvalue().encode(), None, ",")
    assert list(grid.widths) == [len(row) for row in rows]
    for position in range(4):
        assert list(grid.column(position)) == [[*row, "", ""][position] for row in rows]
