"""Many series as one table, and many unknowns by reverse mode, against the plain way."""

from unittest import mock

import diffrax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from inference.outbreaks import pose
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._engines.ode.accuracy import Rung, rungs
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.searching.batch import ProblemBatch

PATCHES, DAYS = 18, 30
MIXING = 0.7 * np.eye(PATCHES) + 0.3 / PATCHES
BETA = np.linspace(0.25, 0.6, PATCHES)
model = je.models.sir.stratify("patch", PATCHES, mixing=MIXING)
SETTING = {"initial": {"I": np.full(PATCHES, 20)}, "population": np.full(PATCHES, 2e4), "days": DAYS}
GUESS = {"beta": np.full(PATCHES, 0.3), "gamma": 0.1}
FUNCTIONS = [lambda run, n=n: run.flows["infection"][:, n] for n in range(PATCHES)]


def incidence(beta):
    def slopes(_, y):
        s, i = y.reshape(2, -1)
        new = s * (MIXING @ (beta * i / 2e4))
        return np.concatenate([-new, new - 0.1 * i])

    start = np.repeat([2e4 - 20, 20], PATCHES)
    solved = solve_ivp(slopes, (0, DAYS), start, "DOP853", np.arange(DAYS + 1), rtol=1e-11, atol=1e-9)
    return -np.diff(solved.y[:PATCHES])


CASES = np.random.default_rng(0).poisson(incidence(BETA)).astype(float)
CASES[3, 5:9] = np.nan
OBSERVE = {f"p{n}": je.Observed(CASES[n], function=FUNCTIONS[n], noise="poisson") for n in range(PATCHES)}


def fitted(high=1, starts=8, **options):
    return je.fit(
        model, GUESS, unknowns={"beta": (0.05, high)}, observe=OBSERVE, starts=starts, **SETTING, **options
    )


@pytest.fixture(scope="module")
def fit():
    return fitted()


def by_scipy(high):
    def deviances(beta):
        mean = incidence(beta)
        each = np.sign(CASES - mean) * np.sqrt(
            2 * abs(stats.poisson.logpmf(CASES, CASES) - stats.poisson.logpmf(CASES, mean))
        )
        return each[~np.isnan(CASES)]

    return optimize.least_squares(
        deviances, np.minimum(BETA, high - 1e-3), bounds=(0.05, high), xtol=1e-12, diff_step=1e-6
    ).x


def test_the_minimum_is_scipys(fit):
    assert fit._estimate.batch.is_wide and fit.converged and fit.agreed > 4 and fit.ran_on == "lane kernels"
    np.testing.assert_allclose(fit.parameters["beta"], by_scipy(1), rtol=1e-4)
    mean = incidence(fit.parameters["beta"])
    assert fit.loss == pytest.approx(-2 * np.nansum(stats.poisson.logpmf(CASES, mean)), rel=1e-6)
    np.testing.assert_allclose(fit.series["p3"].predicted, mean[3][~np.isnan(CASES[3])], rtol=1e-5)
    np.testing.assert_allclose(fit.series["p4"].predicted, mean[4], rtol=1e-5)


def test_a_minimum_on_the_bounds_is_scipys():
    fit = fitted(0.5, optimizer=optax.adam(0.1))
    assert fit.converged and fit.at_bound == ["beta"]
    np.testing.assert_allclose(fit.parameters["beta"], by_scipy(0.5), rtol=1e-4)


def test_its_intervals_agree_with_each_other(fit):
    ends = [
        fit.intervals(["beta[2]"], method=m, n=200)[["low", "high"]].values
        for m in ("laplace", "profile", "bootstrap")
    ]
    width = np.ptp(ends[0])
    assert abs(ends[1] - ends[0]).max() < 0.02 * width and abs(ends[2] - ends[0]).max() < 0.2 * width
    bands = fit.bands()
    assert ((bands.low < bands.predicted) & (bands.predicted < bands.high)).all()


def test_every_way_gives_the_same_derivatives(monkeypatch):
    """With series of several kinds in turn, unknowns of their own, delays and gaps."""
    kinds = [
        {"noise": "negative_binomial", "delay": 1.5},
        {"noise": "lognormal", "dispersion": 0.3, "weekday": [1, 1, 1, 1, 1, 2, 2]},
    ]
    observe = {f"p{n}": je.Observed(CASES[n], function=FUNCTIONS[n], **kinds[n % 2]) for n in range(8)}
    unknowns = {"beta": (0.05, 1)} | {f"p{n}.reporting": (0.2, 1) for n in range(1, 8, 2)}

    def evaluated(order):
        problem = pose(model, GUESS, unknowns=unknowns, observe=observe, **SETTING)
        points = np.random.default_rng(0).uniform(0.2, 0.6, (2, problem.box.size))
        batch = ProblemBatch(problem)
        found = batch.evaluate(Rung(Method("rk4"), Level(*np.ones(2))), points, order=order)
        return found._replace(predicted=found.predicted[:, batch.indices_of(problem)])

    reverse, lanes = evaluated(1), evaluated(2)
    monkeypatch.setattr("jaxepi._inference.searching.batch._MOST_TANGENTS_WITH_STRATA", 99)
    monkeypatch.setattr("jaxepi._inference.searching.batch._FEWEST_STACKED", 99)
    plain = evaluated(2)
    for found in reverse._replace(curvature=lanes.curvature), lanes:
        for ours, theirs in zip(found, plain, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9 * abs(theirs).max())


def test_one_start_finds_the_same_minimum_with_one_hessian_and_its_verdict_takes_another(fit, monkeypatch):
    jacobian = mock.create_autospec(ProblemBatch._forward_mode, side_effect=ProblemBatch._forward_mode)
    monkeypatch.setattr(ProblemBatch, "_forward_mode", jacobian)
    alone = fitted(starts=1)
    assert alone.converged and jacobian.call_count == 1
    np.testing.assert_allclose(alone.parameters["beta"], fit.parameters["beta"], rtol=1e-5)
    assert "a single start" in alone.verdict[1] and not alone.undetermined and jacobian.call_count == 2


def test_the_verdict_names_the_series_that_scatters_too_much_and_the_idle_unknown():
    noisy = np.random.default_rng(1).negative_binomial(5, 5 / (5 + incidence(BETA)[9])).astype(float)
    observe = OBSERVE | {"p9": je.Observed(noisy, function=FUNCTIONS[9], noise="poisson")}
    idle = je.Model("idle", list("SIR"), {"beta": 0.3, "gamma": 0.1, "x": 0.5}, dict(je.models.sir.flows))
    given = {"unknowns": {"beta": (0.05, 1), "x": (0, 1)}, "observe": observe, "starts": 1} | SETTING
    fit = je.fit(idle.stratify("patch", PATCHES, mixing=MIXING), GUESS, **given)
    assert fit.undetermined == ["x"] and list(fit._estimate.sandwich.error_models) == ["p9"]
    assert any("p9" in sentence and "allow for that" in sentence for sentence in fit.verdict)


@pytest.mark.parametrize(
    "method",
    [Method("rk4"), Method("cash_karp"), Method("diffrax", solver=diffrax.Tsit5())],
    ids=lambda x: x.scheme,
)
def test_every_method_has_the_gradient_of_the_series(method):
    batch = ProblemBatch(pose(model, GUESS, unknowns={"beta": (0.05, 1)}, observe=OBSERVE, **SETTING))
    series, level = list(rungs(batch.stages()))[1]
    points = np.random.default_rng(0).uniform(0.2, 0.5, (2, PATCHES))
    expected = batch.evaluate(Rung(series, level), points, order=2).gradient
    found = batch.evaluate(Rung(method, Level(*np.array([1e-9, 16]))), points, order=1).gradient
    assert series.scheme == "taylor"
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_starts_that_cannot_be_run_are_left_out():
    flows = dict(je.models.sir.flows) | {
        "recovery": je.Flow("I", "R", lambda t, y, p: p.gamma + 0 * jnp.log(0.98 - p.beta))
    }
    frail = je.Model("frail", list("SIR"), {"beta": 0.3, "gamma": 0.1}, flows).stratify(
        "patch", PATCHES, mixing=MIXING
    )
    fit = je.fit(frail, GUESS, unknowns={"beta": (0.05, 1)}, observe=OBSERVE, starts=8, **SETTING)
    assert fit.converged and np.isinf(fit.losses).any()
    np.testing.assert_allclose(fit.parameters["beta"], BETA, rtol=0.1)
