"""Reports and figures speak in the model's own unit of time."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies.samples import cases, drawn_texts, sir

import jaxepi as je

MODEL = """
import jaxepi as je
flows = {{"infection": je.Infection("S", "I", by={{"I": "beta"}}), "recovery": je.Flow("I", "R", "gamma")}}
slow = je.Model("slow", ["S", "I", "R"], {{"beta": 0.4, "gamma": 0.2}}, flows, time_unit="{}")
"""
STUDY = """
model = "slow.py:slow"
population = 1e4
days = 42
initial.I = 25
parameters.gamma.piecewise = { times = [30], values = [0.2, 0.2] }
data.source = "cases.csv"

[fit]
starts = 4
intervals = "laplace"
unknowns = { beta = [0.1, 1], gamma.times = [20, 40], cases.delay = [0, 2] }
observe.cases = { column = "cases", flow = "infection", noise = "poisson" }

[sweep]
grid.beta = [0.3, 0.5]
outputs = { I = { trajectory = "I" }, top = { peak_day = "I" } }

[sensitivity]
n = 32
ranges = { beta = [0.3, 0.5] }
outputs = { I = { trajectory = "I" } }

[optimize]
starts = 1
control = { beta = [0, 0.4] }
limits = { I = 1000 }

[forecast]
horizon = 3
window = 21
drift = "beta"
n = 320

[backtest]
origins = [30, 35]
"""


@pytest.fixture
def in_unit(study):
    def run(verb, unit):
        Path("slow.py").write_text(MODEL.format(unit))
        pd.DataFrame({"time": np.arange(1, 43), "cases": cases().round().to_numpy()}).to_csv(
            "cases.csv", index=False
        )
        return study(verb, STUDY)

    return run


@pytest.mark.parametrize(
    "verb", ["simulate", "sweep", "fit", "sensitivity", "optimize", "forecast", "backtest"]
)
def test_no_figure_or_table_counts_days(in_unit, verb):
    page = in_unit(verb, "years").page
    drawn, cells = drawn_texts(page), map(html.unescape, re.findall(r"<t[dh][ >].*?</t[dh]>", page))
    assert "time (years)" in drawn and "time" not in drawn
    assert [text for text in (*drawn, *cells) if re.search(r"\b(days?|daily)\b", text)] == []


@pytest.mark.parametrize(("unit", "words"), [("days", "on day"), ("years", "at year"), ("", "at time")])
def test_the_time_of_a_peak(in_unit, unit, words):
    shown = in_unit("simulate", unit).out
    susceptible, infected, _ = sir(0.4, 25)
    assert f"I peaks {words} {infected.argmax()}," in shown
    assert f"Infections peak {words} {np.diff(susceptible).argmin() + 1}," in shown
    model = je.Model("decay", ["A"], flows={"loss": je.Flow("A", None, 0.1)}, time_unit=unit)
    assert f"; {words} 3:" in repr(je.simulate(model, initial={"A": 1}, days=3))
