"""Differences, added measures, correlations and crossed designs in study files."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je

SIR = """
model = "sir"
population = 1_000_000
days = 50
initial = { I = 10 }
parameters = { beta = 0.01, gamma = 0.1 }
"""
DOSES = """
[sensitivity]
n = 256
outputs = { V = { final = "V" } }
scenarios = { campaign = { vaccinate = { per_day = 1 } } }
ranges = { vaccination_per_day = [100, 300], vaccination_start = [0, 50], gamma = [0.1, 0.2] }
"""
CROSSED = """
[sweep]
n = 256
grid = { "initial.I" = [1, 10] }
quasirandom = { beta = [0.1, 0.2], gamma = [0.3, 0.4] }
correlations = [["beta", "gamma", 0.6]]
outputs = { R0 = { r0 = true } }
"""


def test_a_difference_is_ranked(study):
    ended = study("sensitivity", SIR + DOSES)
    # The doses are per_day (50 - start): a product of two independent uniform inputs.
    total = ended.result["indices"]["ST"]["change in V under campaign"]
    np.testing.assert_allclose(list(total.values()), [1 / 4, 13 / 16, 0], atol=0.02)
    assert "people a day" in ended.page


def test_a_grid_crosses_with_correlated_ranges(study):
    runs = study("sweep", SIR + CROSSED).table("runs")
    assert list(runs["initial.I"].value_counts()) == [256, 256]
    assert stats.spearmanr(runs["beta"], runs["gamma"]).statistic == pytest.approx(0.6, abs=0.02)
    np.testing.assert_allclose(runs["R0"], runs["beta"] / runs["gamma"])


@pytest.mark.usefixtures("no_figures")
def test_measures_begin_where_the_data_of_a_fit_end(study, cli):
    ill = je.simulate(je.models.sir, {"beta": 0.2, "gamma": 0.1}, initial={"I": 10}, population=1e6, days=20)[
        "I"
    ]
    pd.DataFrame({"day": range(21), "ill": np.asarray(ill).round()}).to_csv("ill.csv", index=False)
    text = f"""{SIR.replace("days = 50", "days = 20")}
    data = {{ source = "ill.csv" }}
    fit = {{ starts = 4, unknowns = ["beta"], observe.ill = {{ column = "ill", stock = "I" }} }}
    [sweep]
    days = 50
    draws = 10
    outputs = {{ V = {{ final = "V" }}, days = {{ total = "masks_days" }} }}
    [sweep.scenarios.both]
    vaccinate = {{ per_day = {{ piecewise = {{ times = [40], values = [100, 300] }} }} }}
    scale = [{{ rate = "beta", by = 0.5, end = 45, name = "masks" }}]
    {DOSES.replace("vaccination_start = [0, 50], ", "")}days = 50"""
    assert study("fit", text).result
    assert cli("sweep", "study.toml", "--fitted", "out", "--out", "swept").err == ""
    outcomes = pd.read_csv("swept/outcomes.csv").query("scenario == 'both'")
    np.testing.assert_allclose(outcomes["median"], [20 * 100 + 10 * 300, 25])
    cli("sensitivity", "study.toml", "--fitted", "out", "--out", "ranked")
    np.testing.assert_allclose(pd.read_csv("ranked/indices.csv")["output_mean"], 30 * 200, rtol=0.01)


@pytest.mark.parametrize("method", ["sobol", "morris"])
def test_independence_is_required(study, method):
    ended = study(
        "sensitivity",
        f'{SIR}{DOSES}method = "{method}"\ncorrelations = [["gamma", "vaccination_start", 0.5]]',
    )
    assert ended.status == 2 and "as independent" in ended.err
