"""Blocks as a page."""

import pandas as pd
from studies.samples import drawn_texts

from jaxepi import plot
from jaxepi._reports import Figure
from jaxepi._reports.page import render

BAND = pd.DataFrame({"estimate": [2.0, 1], "low": [1.5, 0.5], "high": [3.0, 2]})


def test_a_figure_may_be_made_when_the_page_is_written():
    now, later = (
        render("Title", "", [Figure(drawing, "R")], "")
        for drawing in (plot.effective_r(BAND), lambda: plot.effective_r(BAND))
    )
    assert now == later and "Effective reproduction number" in drawn_texts(now)
