"""Intervals, identifiability, batches of regions, and the posterior."""

import numpy as np
import pandas as pd
import pytest
from inference.outbreaks import SETTING, TRUTH, UNKNOWNS, counts, fit, incidence, observed
from scipy import optimize, stats

import jaxepi as je
from jaxepi._inference.uncertainty.sandwich import covariance_root

CASES = incidence()
NOISY = counts(np.random.default_rng(1), CASES)
NOISE = {"noise": "negative_binomial"}
METHODS = ("profile", "laplace", "bootstrap")


@pytest.fixture(scope="module")
def found():
    return fit(observed(NOISY, **NOISE))


def deviance(beta, gamma, log_dispersion):
    size = np.exp(-log_dispersion)
    return -2 * stats.nbinom.logpmf(NOISY, size, size / (size + incidence(beta, gamma))).sum()


def test_a_profile_ends_where_an_independent_refit_reaches_the_threshold(found):
    assert found.loss == pytest.approx(-2 * found.log_likelihood)
    ends, threshold = found.intervals().loc["beta"], found.profile("beta").threshold[0]
    assert threshold == pytest.approx(stats.chi2.ppf(0.95, 1), rel=0.1)
    for beta in (ends.low, ends.high):
        refit = optimize.minimize(
            lambda x, b=beta: deviance(b, *x), [beta - 0.3, -3], method="Nelder-Mead", tol=1e-3
        )
        assert refit.fun - found.loss == pytest.approx(threshold, abs=0.05)


def test_the_three_methods_agree_where_the_data_are_rich(found):
    profile, *others = (found.intervals(method=method, names=list(TRUTH), n=400) for method in METHODS)
    for other in others:
        assert (other.verdict == "determined").all()
        assert (
            abs(other.low - profile.low) + abs(other.high - profile.high)
            < 0.25 * (profile.high - profile.low)
        ).all()
    assert not found.undetermined


def test_bands_hold_the_curve_and_most_of_the_data(found):
    bands = found.bands()
    assert ((bands.low < bands.predicted) & (bands.predicted < bands.high)).all()
    assert bands.data.between(bands.data_low, bands.data_high).mean() > 0.85
    assert bands.residual.std() == pytest.approx(1, abs=0.2)


def test_draws_follow_their_seed():
    first, again, other = (fit(observed(NOISY, **NOISE)).draws(5, seed=seed)["beta"] for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).all()


def test_profile_intervals_cover_the_truth_in_200_outbreaks():
    random, regions, truths = np.random.default_rng(0), {}, {}
    for number in range(200):
        gamma = random.uniform(0.15, 0.3)
        truths[number] = pd.Series({"beta": gamma * random.uniform(2, 3), "gamma": gamma})
        data = counts(random, incidence(*truths[number]), random.uniform(0.02, 0.2))
        regions[number] = {"observe": observed(data, **NOISE)}
    fits = je.fit_regions(je.models.sir, regions=regions, unknowns=UNKNOWNS, starts=4, **SETTING)
    tables = {number: each.intervals(names=list(TRUTH)) for number, each in fits.items()}
    covered = np.mean([truths[n].between(table.low, table.high) for n, table in tables.items()], axis=0)
    assert ((covered >= 0.9) & (covered <= 0.98)).all(), covered
    assert np.mean([table.verdict == "determined" for table in tables.values()]) > 0.9


def test_regions_with_unlike_data_equal_their_own_fits(found):
    small = counts(np.random.default_rng(2), incidence(0.6, people=2e4))[3:]
    regions = {
        "large": {"observe": observed(NOISY, **NOISE)},
        "small": {"observe": observed(small, **NOISE), "population": 2e4},
    }
    fits = je.fit_regions(je.models.sir, regions=regions, unknowns=UNKNOWNS, starts=8, **SETTING)
    for name, alone in (("large", found), ("small", fit(**regions["small"]))):
        assert fits[name].parameters == pytest.approx(alone.parameters, rel=1e-3)
        np.testing.assert_allclose(
            fits[name].series["cases"].predicted, alone.series["cases"].predicted, 1e-3
        )
    with pytest.raises(je.InputError, match=r"Region 'a'.*Did you mean 'population'"):
        je.fit_regions(je.models.sir, regions={"a": {"populaton": 5}})


def test_a_bound_is_not_passed_off_as_an_answer():
    pressed = fit(observed(NOISY, **NOISE), unknowns=UNKNOWNS | {"beta": (0.1, 0.45)})
    assert pressed.at_bound == ["beta"] and any("upper bound, 0.45" in line for line in pressed.verdict)
    for method in METHODS:
        assert pressed.intervals(method=method, n=100).loc["beta"].verdict == "only a lower limit"
    assert pressed.draws(200)["beta"].max() <= 0.45


def test_a_profile_keeps_an_ordering():
    # The data want beta far above gamma, so the two are equal here, and stay so along either profile.
    tied = fit(observed(NOISY[:6], covers="day", noise="poisson"), constraints=["gamma > beta"])
    table = tied.intervals()
    assert table.low["beta"] == pytest.approx(table.low["gamma"], rel=1e-2)


@pytest.mark.parametrize("data", [CASES, NOISY], ids=["exact", "noisy"])
def test_the_factors_of_a_product_are_not_determined_but_the_product_is(data):
    unknowns = {"contacts": (0.5, 10), "chance": (0.02, 0.4)}
    given = {"observe": observed(data), "starts": 16, "optimizer_steps": 0}
    product = je.fit(PRODUCT, unknowns=unknowns, **given, **SETTING)
    assert product.undetermined == ["contacts", "chance"]
    assert np.prod(list(product.parameters.values())) == pytest.approx(0.5, rel=0.02)
    assert "The data do fix contacts × chance" in " ".join(product.verdict)
    for method in METHODS:
        assert (product.intervals(method=method, n=50).verdict == "not determined").all()
    # Draws follow the curved valley, which Laplace's straight one leaves.
    draws = product.draws(50)
    assert np.ptp(draws["contacts"]) > 1
    np.testing.assert_allclose(draws["contacts"] * draws["chance"], 0.5, rtol=0.05)


PRODUCT = je.Model(
    "product",
    compartments=["S", "I", "R"],
    parameters={"contacts": je.Parameter(2.0), "chance": je.Parameter(0.1), "gamma": je.Parameter(0.2)},
    flows={
        "infection": je.Infection("S", "I", by={"I": "contacts"}, scale=lambda t, y, p: p.chance),
        "recovery": je.Flow("I", "R", "gamma"),
    },
)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.intervals(method="profil"), "Did you mean 'profile'"),
        (lambda fit: fit.intervals("laplace"), "Pass it as method="),
        (lambda fit: fit.intervals(level=95), "between 0 and 1"),
        (lambda fit: fit.profile(["bta"]), "Did you mean 'beta'"),
        (lambda fit: fit.draws(0), "at least 1"),
        (lambda fit: fit.log_density(TRUTH), "cases.dispersion"),
        (lambda fit: fit.sample(chains=1), "at least 2"),
    ],
)
def test_bad_requests_are_refused(found, call, words):
    with pytest.raises(je.InputError, match=words):
        call(found)


@pytest.mark.parametrize("tie", [0.0, 0.5], ids=["independent", "equally correlated"])
def test_rounding_does_not_choose_the_directions_of_draws(tie):
    sizes = np.array([2e3, 1.0, 30.0])
    precision = np.outer(sizes, sizes) * (tie + (1 - tie) * np.eye(3))
    root = covariance_root(precision)
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(3), atol=1e-12)
    for noise in 1e-13 * np.random.default_rng(0).normal(size=(20, 3, 3)):
        jolted = covariance_root(precision + np.outer(sizes, sizes) * (noise + noise.T))
        np.testing.assert_allclose(sizes[:, None] * jolted, sizes[:, None] * root, atol=1e-8)


def test_a_minimum_in_the_stiff_part_of_the_bounds_is_found():
    model = je.Model("uptake", parameters={"k": 1.0}, states={"x": lambda t, y, p: 1000 - p.k * y.x})
    observe = {"x": je.Observed(pd.Series([0.49, 0.52, 0.49], [1, 2, 3]), stock="x")}
    found = je.fit(model, observe=observe, unknowns={"k": (1e-3, 1e5, "log")}, initial={"x": 1}, starts=16)
    assert found.parameters["k"] == pytest.approx(2000, rel=1e-4)
