"""What drives a difference between scenarios, and correlated inputs, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import jaxepi as je

DECAY = je.Model(
    "decay", ["A", "B"], {"k": 0.1, "price": 2.0, "overhead": 1.0}, {"exit": je.Flow("A", "B", "k")}
)
COST = {"cost": lambda run: run.parameters["overhead"] + run.parameters["price"] * run["B"][-1]}
RANGES = {"price": (1, 3), "initial.A": (0, 100), "overhead": (0, 1e4)}
CHEAPER = {"scenarios": {"cheaper": {"price": {"multiply": 0.5}}}, "outputs": COST, "days": 10}
# The change in cost is this times price times initial.A. The overhead, which dominates the cost, cancels.
FACTOR = -0.5 * (1 - np.exp(-1))
# Of price and initial.A: means, variances, and the variance of their product.
MEANS, VARIANCES = np.array([2, 50]), np.array([4, 1e4]) / 12
VARIANCE = np.prod(VARIANCES + MEANS**2) - np.prod(MEANS**2)
TOTAL = VARIANCES * (VARIANCES + MEANS**2)[::-1] / VARIANCE


def test_sobol_indices_of_a_difference():
    result = je.sobol(DECAY, ranges=RANGES, n=2048, **CHEAPER)
    assert list(result["output"].values) == ["change in cost under cheaper"] and result.runs == 2 * 5 * 2048
    np.testing.assert_allclose(result["S1"][0], [*VARIANCES * MEANS[::-1] ** 2 / VARIANCE, 0], atol=0.01)
    np.testing.assert_allclose(result["ST"][0], [*TOTAL, 0], atol=0.01)
    np.testing.assert_allclose(result["output_mean"], FACTOR * MEANS.prod(), rtol=1e-3)
    assert "overhead can be fixed" in result.summary


def test_the_other_methods_rank_the_same_difference():
    bounds = je.dgsm(DECAY, ranges=RANGES, **CHEAPER)
    np.testing.assert_allclose(bounds["bound"][0], [*TOTAL * 12 / np.pi**2, 0], rtol=0.03, atol=1e-12)
    effects = je.morris(DECAY, ranges=RANGES, n=512, **CHEAPER)
    np.testing.assert_allclose(effects["mu"][0], FACTOR * np.array([100, 200, 0]), rtol=0.1, atol=1e-9)
    price, people, overhead = je.prcc(DECAY, ranges=RANGES, **CHEAPER)["prcc"].values[0]
    assert people < price < -0.7 and abs(overhead) < 0.1


def test_elasticities_of_a_difference():
    local = je.elasticities(DECAY, initial={"A": 100}, **CHEAPER)
    assert list(local["parameter"].values) == ["k", "price", "overhead"]
    np.testing.assert_allclose(local["elasticity"][0], [1 / (np.e - 1), 1, 0], rtol=1e-5)
    np.testing.assert_allclose(local["value"], 200 * FACTOR, rtol=1e-6)


def test_the_solvers_error_is_not_ranked():
    scenarios = {"late": {"start": 5, "k": {"multiply": 3}}, "dearer": {"overhead": 1.5}}
    outputs = {"B": je.trajectory("B"), **COST}
    given = {"initial": {"A": 1e6}, "days": 10, "n": 64}
    result = je.sobol(DECAY, ranges={"k": (0.1, 2)}, scenarios=scenarios, outputs=outputs, **given)
    assert list(result["constant"].sel(output="change in B under late").values) == [True] * 6 + [False] * 5
    assert result["constant"].sel(output=["change in B under dearer", "change in cost under dearer"]).all()
    np.testing.assert_allclose(
        result["output_mean"].sel(output="change in cost under dearer"), 0.5, atol=1e-6
    )


def test_the_inputs_of_an_added_measure_can_be_ranked():
    # With no exits, the doses are per_day (10 - start).
    scenarios = {"campaign": {"vaccinate": {"per_day": 20, "start": 4}}}
    given = {"scenarios": scenarios, "outputs": {"V": je.final("V")}, "initial": {"A": 1e3}, "days": 10}
    local = je.elasticities(DECAY, {"k": 0}, names=["vaccination_per_day", "vaccination_start"], **given)
    np.testing.assert_allclose(local["derivative"][0], [6, -20], rtol=1e-6)
    ranges = {"vaccination_per_day": (10, 30), "vaccination_start": (0, 10)}
    np.testing.assert_allclose(je.sobol(DECAY, {"k": 0}, ranges=ranges, **given)["ST"][0], TOTAL, atol=0.01)


def test_r0_under_a_scenario_needs_no_days():
    local = je.elasticities(je.models.sir, scenarios={"x": {"beta": 0.2}}, outputs={"R0": je.r0})
    beta, gamma = local["parameter_value"].values
    np.testing.assert_allclose(local["derivative"][0], [-1 / gamma, (beta - 0.2) / gamma**2])


@pytest.mark.parametrize(
    ("model", "scenarios", "words"),
    [(DECAY, {}, "names no change"), (lambda price: price, {"x": {"price": 1}}, "applies to a Model")],
)
def test_bad_scenarios(model, scenarios, words):
    given = {"outputs": COST, "initial": {"A": 1}, "days": 1} if model is DECAY else {}
    with pytest.raises(je.InputError, match=words):
        je.sobol(model, ranges={"price": (1, 2)}, scenarios=scenarios, **given)


NORMALS = dict.fromkeys("abc", stats.norm()) | {("a", "c"): 0.6}
PEARSON = 2 * np.sin(np.pi * 0.6 / 6)


def test_correlated_inputs_are_ranked_as_a_group():
    result = je.sobol(lambda a, b, c: a + b + c, ranges=NORMALS, groups={"pair": ["a", "c"]})
    share = (2 + 2 * PEARSON) / (3 + 2 * PEARSON)
    np.testing.assert_allclose([result["S1"][0], result["ST"][0]], [[share, 1 - share]] * 2, atol=0.005)


def test_prcc_does_not_credit_an_input_with_its_partners_effect():
    result = je.prcc(lambda a, b, c: a + b, ranges=NORMALS, n=4096)
    assert result["prcc"][0, :2].min() > 0.9 and abs(result["prcc"][0, 2]) < 0.06
    # The inputs were correlated: a + c has the variance of a correlated pair.
    spread = je.prcc(lambda a, b, c: a + c, ranges=NORMALS, n=4096)["output_sd"]
    np.testing.assert_allclose(spread**2, 2 + 2 * PEARSON, rtol=0.05)


@pytest.mark.parametrize("method", [je.sobol, je.morris, je.dgsm])
def test_methods_that_assume_independence_refuse_correlations(method):
    with pytest.raises(je.InputError, match=r"as independent.*prcc"):
        method(lambda a, b, c: a + b + c, ranges=NORMALS)
