"""Blocks as a page."""

import pandas as pd
import pytest
from studies.samples import drawn_texts

from jaxepi import plot
from jaxepi._reports import Figure, Table, Verdict
from jaxepi._reports.page import render
from jaxepi._words import with_interval

BAND = pd.DataFrame({"estimate": [2.0, 1], "low": [1.5, 0.5], "high": [3.0, 2]})


def test_a_figure_may_be_made_when_the_page_is_written():
    now, later = (
        render("Title", "", [Figure(drawing, "R")], "")
        for drawing in (plot.effective_r(BAND), lambda: plot.effective_r(BAND))
    )
    assert now == later and "Effective reproduction number" in drawn_texts(now)


def test_a_caveat_is_said_once_and_later_notes_are_folded():
    notes = [f"Note {n}." for n in range(8)]
    page = render("Title", "", [Verdict("Found.", [*notes, "Note 0.", "Mind this."])], ["Mind this."])
    assert all(page.count(each) == 1 for each in [*notes, "Mind this."])
    assert page.index("Note 3.") < page.index("<summary>4 more notes") < page.index("Note 4.")


def test_a_blank_column_is_left_out():
    page = render("Title", "", [Table(["kept", "blank"], [(0, ""), (0.5, None)])])
    assert ">kept<" in page and ">blank<" not in page and page.count("<td") == 2


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ((20_123.4, 17_841.2, 23_577.9), "20,100 (17,800 to 23,600)"),
        ((0.492013, 0.488534, 0.495511), "0.4920 (0.4885 to 0.4955)"),
        ((0.3, 1.234e-4, 0.9), "0.30 (0.0001 to 0.90)"),
        ((0.0, 0.0, 0.0), "0 (0 to 0)"),
        ((12.3456,), "12.3"),
    ],
)
def test_digits_match_the_interval(given, shown):
    assert with_interval(*given) == shown
