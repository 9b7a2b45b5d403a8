"""Reporting as a schedule, and a roughness that is fitted."""

import numpy as np
import pandas as pd
import pytest
from inference import outbreaks
from inference.outbreaks import DATES, DAYS, TRUTH, UNKNOWNS, incidence, observed
from scipy import optimize, stats

import jaxepi as je

# A dated change takes effect at the start of its day.
IS_LATE = DATES >= "2021-01-20"
STEP = je.Piecewise(["2021-01-20"], [0.2, 0.3])


def test_a_step_in_reporting_is_fitted_with_the_interval_of_a_poisson_rate():
    mean = incidence()
    data = pd.Series(np.random.default_rng(0).poisson(mean * np.where(IS_LATE, 0.6, 0.2)), DATES)
    observe = observed(data, noise="poisson", reporting=STEP)
    fit = outbreaks.fit(observe, TRUTH, unknowns=["cases.reporting.values"])
    counts, exposures = (np.array([x[~IS_LATE].sum(), x[IS_LATE].sum()]) for x in (data, mean))
    np.testing.assert_allclose(fit.parameters["cases.reporting.values"], counts / exposures, rtol=1e-5)
    table = fit.intervals()
    np.testing.assert_allclose(table.high - table.low, 2 * 1.96 * np.sqrt(counts) / exposures, rtol=0.01)
    later = je.simulate(je.models.sir, TRUTH, **outbreaks.SETTING | {"days": DAYS + 3}).flows["infection"][
        -3:
    ]
    assert je.forecast(fit, horizon=3).draws["unchanged"]["cases"].mean() == pytest.approx(
        0.6 * float(later.mean()), rel=0.03
    )


def test_one_value_of_a_schedule_is_fitted_beside_the_model_and_passed_on():
    observe = observed(incidence() * np.where(IS_LATE, 0.6, 0.2), reporting=STEP)
    fit = outbreaks.fit(observe, unknowns=UNKNOWNS | {"cases.reporting.values[1]": None})
    assert fit.parameters == pytest.approx(TRUTH | {"cases.reporting.values[1]": 0.6}, rel=1e-4)
    np.testing.assert_allclose(
        je.simulate(je.models.sir, fit.parameters, **outbreaks.SETTING)["I"], fit.run["I"]
    )


def test_the_filter_reads_a_stock_at_the_reporting_of_its_day():
    """Nobody moves, so the likelihood has a closed form."""
    data, numbers = (
        pd.Series([3, 2, 9, 12], [1, 2, 3, 4]),
        {"beta": 0, "gamma": 0, "ill.reporting.values[1]": 0.5},
    )
    ill = je.Observed(data, stock="I", noise="poisson", reporting=je.Piecewise([2], [0.1, 0.9]))
    found = je.particle_filter(
        je.models.sir, numbers, observe={"ill": ill}, initial={"I": 20}, population=100, particles=20, step=1
    )
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(data, [2, 2, 10, 10]).sum())


def test_a_fitted_roughness_maximises_the_exact_marginal_likelihood():
    """Log reports are log incidence plus a random walk plus noise, so the model is linear and normal."""
    random, mean = np.random.default_rng(1), incidence()
    logs = np.log(0.3) + np.repeat(0.15 * random.normal(size=14).cumsum(), 3) + 0.1 * random.normal(size=DAYS)
    steps = je.Piecewise(np.arange(3, DAYS, 3), [0.3] * 14)
    fit = outbreaks.fit(
        observed(mean * np.exp(logs), noise="lognormal", dispersion=0.1, reporting=steps),
        TRUTH,
        unknowns={"cases.reporting.values": (1e-3, 10, "log")},
        roughness=["cases.reporting.values"],
    )
    knots = np.arange(DAYS) // 3

    def loss(step):
        covariance = 100 + step**2 * np.minimum.outer(knots, knots) + 0.01 * np.eye(DAYS)
        return -stats.multivariate_normal.logpdf(logs, cov=covariance) - np.log(step)

    best = optimize.minimize_scalar(loss, bounds=(0.01, 1)).x
    assert fit.roughness == {"cases.reporting.values": pytest.approx(best, rel=2e-3)}
    assert any("The roughness of cases.reporting.values was fitted" in each for each in fit.verdict)


@pytest.mark.parametrize(
    ("reporting", "unknown", "options", "words"),
    [
        (0.5, "cases.reporting.values", {}, "needs reporting= to be a schedule"),
        (STEP, "cases.reporting.values[2]", {}, "must count from 0"),
        (STEP, "cases.reporting.times", {}, "cases.reporting.values"),
        (STEP, "cases.reporting.values", {"roughness": {"cases.reporting.values": (0, 1)}}, "above 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused(reporting, unknown, options, words):
    with pytest.raises(je.InputError, match=words):
        outbreaks.fit(observed(incidence(), reporting=reporting), unknowns=[unknown], **options)
