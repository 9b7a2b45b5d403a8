"""Forecasts that continue a fit, and comparisons."""

import numpy as np
import pytest
from scipy import stats

import jaxepi as je

SIR, END = je.models.sir, "2021-04-15"


def fitted(counts, plain, gamma=0.1, end=END):
    observe = {"cases": je.Observed(counts, flow="infection", noise="poisson")}
    return je.fit(SIR, {"gamma": gamma}, observe=observe, end=end, starts=4, optimizer_steps=0, **plain)


@pytest.fixture(scope="module")
def fit(outbreak, plain):
    return fitted(outbreak[1], plain)


def test_a_well_known_model_leaves_only_poisson_noise(fit, outbreak):
    result = je.forecast(fit, horizon=7, n=4000)
    mean = outbreak[0]["2021-04-16"]
    first = result.quantiles.iloc[0]
    assert first[0.5] == pytest.approx(mean, rel=0.01)
    assert 1 <= (first[0.95] - first[0.05]) / np.ptp(stats.poisson(mean).interval(0.9)) < 1.25
    assert "No parameter drifts" in result.verdict[-1]


def test_volatility_adds_the_spread_of_a_random_walk(fit):
    draws = je.forecast(fit, horizon=7, n=2000, volatility={"beta": 0.1}).draws["unchanged"]["cases"]
    # On the first day, cases follow the first shock, and grow by half a day of it.
    assert np.log(draws[:, 0]).std() == pytest.approx(0.1 * 1.1, rel=0.08)
    assert np.log(draws[:, 6]).std() > 0.1 * 7**0.5


def test_a_scenario_matches_a_simulation(fit):
    result = je.forecast(fit, horizon=7, scenarios={"less": {"beta": 0.1}})
    beta = je.Piecewise([45], [fit.parameters["beta"], 0.1])
    run = je.simulate(SIR, {"beta": beta, "gamma": 0.1}, initial={"I": 200}, population=1e6, days=52)
    np.testing.assert_allclose(result.draws["less"]["cases"].mean(0), run.flows["infection"][45:], rtol=0.01)


def test_a_fit_takes_no_other_inputs(fit):
    with pytest.raises(je.InputError, match="population= does not apply"):
        je.forecast(fit, population=5)


def test_criteria_match_scipy_and_favour_the_truth(fit, outbreak, plain):
    ranked = je.compare({"wrong": fitted(outbreak[1], plain, gamma=0.3), "right": fit})
    series = fit.series["cases"]
    deviance = -2 * stats.poisson(series.predicted).logpmf(series.data).sum()
    assert list(ranked.table.index) == ["right", "wrong"]
    expected = [deviance + 2, deviance + 2 + 4 / 43, deviance + np.log(45), 1]
    np.testing.assert_allclose(
        ranked.table.loc["right", ["aic", "aicc", "bic", "weight"]], expected, rtol=1e-6
    )
    assert ranked.verdict[0].startswith("The data favour right")
    assert len(ranked.plot().axes[0].lines) == 3


def test_only_like_results_on_the_same_data_are_compared(fit, outbreak, plain):
    with pytest.raises(je.InputError, match="different values of 'cases'"):
        je.compare({"a": fit, "b": fitted(outbreak[1] + 1, plain)})
    with pytest.raises(je.InputError, match="all of one kind"):
        je.compare({"a": fit, "b": je.forecast(fit, horizon=7)})
