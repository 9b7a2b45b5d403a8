"""`--fitted` takes the fit of this study, and of no other."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies.samples import DATES, FIT, SIR, cases, sir

pytestmark = pytest.mark.usefixtures("no_figures")
STEPPED = SIR.replace("gamma = 0.2", "gamma.piecewise = { times = [60], values = [0.2, 0.2] }")
OWN = """import jaxepi as je
model = je.models.sir.stratify("age", ["-4", "5"])
"""


@pytest.fixture
def fitted(study):
    """Fits a study, and gives a function that simulates another from that fit."""

    def fit(text):
        cases().to_csv("cases.csv")
        assert study("fit", text).status == 0
        shutil.move("out", "fit")
        return lambda edited: study("simulate", edited, "--fitted", "fit")

    return fit


def check_is_the_outbreak(ended):
    infected = ended.table("trajectories").groupby("time")["I"].sum()[:43]
    np.testing.assert_allclose(infected, sir(0.4, 25)[1], rtol=1e-3)
    assert ended.err == ""


def test_an_input_that_was_held_fixed_may_not_change(fitted):
    simulate = fitted(SIR + FIT)
    for before, now, words in [
        ("2021-01-01", "2020-12-01", "start was 2021-01-01 and is now 2020-12-01"),
        ("gamma = 0.2", "gamma = 0.1", "gamma was 0.2 and is now 0.1"),
        ("gamma = 0.2", "", "gamma was 0.2 and is now 0.0963"),
        ("10_000", "20_000", "population was 10000 and is now 20000"),
        ("I = 10", "I = 10\nR = 500", "initial.R was not given and is now 500"),
    ]:
        ended = simulate(SIR.replace(before, now))
        assert ended.status == 2 and f"another study: {words}." in ended.err
    for before, now in [
        ("beta = 0.5", "beta = 0.9"),
        ("I = 10", "I = 3"),
        ("days = 42", 'days = 100\ntitle = "Later"\nseed = 3'),
        ("2021-01-01", '"2021-01-01"'),
        ("10_000", "1e4"),
    ]:
        check_is_the_outbreak(simulate(SIR.replace(before, now)))


def test_a_change_after_the_data_end_is_a_plan(fitted):
    simulate = fitted(SIR + FIT)
    planned = STEPPED.replace("0.2]", "0.5]").replace("days = 42", "days = 90")
    check_is_the_outbreak(simulate(planned))
    assert "gamma was 0.2 and is now piecewise" in simulate(planned.replace("[60]", "[40]")).err


def test_a_model_file_counts_by_what_it_computes(fitted):
    Path("own.py").write_text(OWN)
    text = SIR.replace('"sir"', '"own.py:model"').replace("10_000", "[5000, 5000]")
    text = text.replace("I = 10", "I = [12.5, 12.5]")
    simulate = fitted(text + FIT.replace("initial.I = [1, 100]", ""))
    Path("own.py").write_text(OWN + "# Two like groups.")
    check_is_the_outbreak(simulate(text))
    Path("own.py").write_text(OWN.replace('"5"]', '"5"], mixing=[[3, 0], [0, 1]]'))
    assert "the model's file has changed" in simulate(text).err


def test_a_series_behind_a_parameter_may_grow_but_not_be_revised(fitted):
    def save(values):
        dates = pd.date_range(DATES[0], periods=len(values), name="date")
        pd.Series(values, dates, name="gamma").to_csv("rates.csv")

    text = SIR.replace("gamma = 0.2", 'gamma = { data = "rates", column = "gamma" }')
    text += FIT + '[data.rates]\nsource = "rates.csv"'
    save([0.2] * 42)
    simulate = fitted(text)
    save([0.2] * 42 + [0.3] * 7)
    check_is_the_outbreak(simulate(text))
    save([0.2] * 20 + [0.3] * 22)
    assert "the data that its inputs come from have changed" in simulate(text).err


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_the_fit_of_an_earlier_release_is_checked_too(study, release):
    shutil.copytree(Path(__file__).parents[1] / "release" / release, "fit")
    text = Path("fit/study.toml").read_text()
    ended = study("simulate", text.replace("[0.4, 0.4]", "[0.3, 0.3]"), "--fitted", "fit")
    assert (ended.status, ended.err) == (0, "")
    ended = study("simulate", text.replace("gamma = 0.2", "gamma = 0.1"), "--fitted", "fit")
    assert ended.status == 2 and "gamma was 0.2 and is now 0.1" in ended.err
