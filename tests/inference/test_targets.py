"""Calibration targets."""

import re

import numpy as np
import pytest
from inference import outbreaks
from inference.outbreaks import UNKNOWNS, incidence
from scipy import optimize, stats

import jaxepi as je


@pytest.mark.parametrize(
    ("output", "known", "words"),
    [
        ("R", (1, 2), "takes an output first"),
        (je.r0, 2.5, "takes a range"),
        (je.r0, (1, 2, 3), "takes a range"),
        (je.r0, ("a", "b"), "must be a number"),
        (je.r0, (3, 2), "in that order"),
        (je.r0, (np.nan, 2), "in that order"),
        (je.r0, (-np.inf, np.inf), "finite end"),
        (je.r0, ([1, 2], [3, 4, 5]), "cannot use"),
        (je.r0, stats.norm(2, -1), "invalid numbers"),
        (je.r0, stats.norm, "with its numbers"),
    ],
)
def test_a_target_that_makes_no_sense_is_refused(output, known, words):
    with pytest.raises(je.InputError, match=words):
        je.Target(output, known)


LONG = {"initial": {"I": 20}, "population": 1e5, "days": 200}


def with_r0(known):
    targets = {"R0": je.Target(je.r0, known)}
    return je.fit(
        je.models.sir, {"gamma": 0.1}, unknowns={"beta": (0.01, 1.5)}, targets=targets, population=1e5
    )


@pytest.mark.parametrize(
    ("known", "mode"),
    [
        (stats.norm(2.5, 0.2), 2.5),
        (stats.lognorm(0.2, scale=2), 2 * np.exp(-0.04)),
        (stats.beta(2, 5, 1, 3), 1.6),
        (stats.expon(2), 2),
        (stats.cauchy(3, 0.1), 3),
        (stats.Normal(mu=2, sigma=0.1), 2),
    ],
)
def test_a_target_alone_gives_its_mode_and_its_density(known, mode):
    fit = with_r0(known)
    assert fit.parameters["beta"] == pytest.approx(mode / 10, rel=1e-4)
    assert fit.converged and fit.quality == "good" and fit.targets.met.all()
    assert fit.loss == pytest.approx(-2 * known.logpdf(mode), abs=1e-3)
    high = fit.intervals().high["beta"]
    assert 2 * (known.logpdf(mode) - known.logpdf(10 * high)) == pytest.approx(3.841, rel=0.02)


def test_a_range_is_the_interval_and_the_spread_of_the_draws():
    fit = with_r0((2, 3))
    np.testing.assert_allclose(fit.intervals().loc["beta", ["low", "high"]].tolist(), [0.2, 0.3], rtol=1e-3)
    for method in None, "bootstrap":
        assert fit.draws(1000, method=method)["beta"].std() == pytest.approx(0.05 / 1.96, rel=0.08)
    assert fit.to_pandas().empty and "R0 is 2.5 (target 2 to 3)" in fit._repr_html_()


def test_two_targets_give_two_unknowns_and_a_conflict_is_named():
    def fit(size):
        targets = {"R0": je.Target(je.r0, (1.99, 2.01)), "size": je.Target(je.final("R"), size)}
        targets["peak"] = je.Target(je.peak("infection"), (3000, 4000))
        return je.fit(je.models.sir, unknowns=UNKNOWNS, targets=targets, **LONG)

    # The final size of R0 = 2 is 79.7%.
    found = fit((70_000, 90_000))
    assert found.targets.met.all() and found.targets.predicted["size"] == pytest.approx(79_700, rel=1e-3)
    assert je.simulate(found).flows["infection"].max() == pytest.approx(3500, rel=1e-3)
    found = fit((95_000, 99_000))
    assert found.quality == "poor" and not found.targets.met["size"]
    assert re.search(r"not met: .*size is", found.verdict[0])


def test_a_prior_on_r0_and_an_array_beside_a_series_reach_scipys_optimum():
    data, prior = outbreaks.counts(np.random.default_rng(0), incidence()), stats.gamma(100, scale=0.03)
    early = stats.norm([10, 40], [1, 4])
    targets = {"R0": je.Target(je.r0, prior), "early": je.Target(lambda x: x.flows["infection"][:5:4], early)}
    fit = outbreaks.fit(outbreaks.observed(data, noise="negative_binomial", dispersion=0.05), targets=targets)

    def log_likelihood(mean):
        return stats.nbinom.logpmf(data, 20, 1 / (1 + 0.05 * mean)).sum()

    def loss(x):
        mean = incidence(*x).to_numpy()
        return -2 * (log_likelihood(mean) + prior.logpdf(x[0] / x[1]) + early.logpdf(mean[:5:4]).sum())

    best = optimize.minimize(loss, [0.5, 0.2], method="Nelder-Mead", options={"xatol": 1e-6})
    np.testing.assert_allclose(list(fit.parameters.values()), best.x, rtol=1e-4)
    assert fit.loss == pytest.approx(best.fun, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(log_likelihood(incidence(*best.x)), abs=1e-2)
    assert list(fit.targets.index) == ["R0", "early[0]", "early[1]"]
    assert fit.observations == len(fit.bands()) == len(data)


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        (je.Target(je.peak_day("I"), (30, 40)), LONG, "no derivative"),
        (je.Target(je.peak("I"), (-np.inf, 40)), LONG, "finite width"),
        (je.Target(je.peak("I"), ([1, 2], [3, 4])), LONG, r"has shape \(\)"),
        (je.Target(je.peak("I"), (30, 40)), LONG | {"days": None}, "Give days="),
        (je.Target(je.peak("I"), (30, 40)), LONG | {"engine": "binomial"}, "use abc"),
        ((je.r0, (1, 2)), LONG, "must map names to Targets"),
    ],
)
def test_a_target_that_fit_cannot_take_is_refused(target, options, words):
    with pytest.raises(je.InputError, match=words):
        je.fit(je.models.sir, unknowns=UNKNOWNS, targets={"it": target}, **options)


@pytest.mark.parametrize("peak", [je.peak("I"), je.peak("infection", by="age")])
def test_a_peak_that_is_met_only_because_the_window_ends_is_named(peak):
    model = je.models.sir.stratify("age", ["young", "old"])
    given = {"unknowns": {"beta": (0.11, 1)}, "targets": {"top": je.Target(peak, (900, 1100))}, "starts": 4}
    given |= {"initial": {"I": [5, 5]}, "population": [5e4, 5e4]}
    with pytest.warns(je.JaxepiWarning, match="'top' is still rising"):
        assert "still rising" in str(je.fit(model, {"gamma": 0.1}, days=20, **given))
    assert "still rising" not in str(je.fit(model, {"gamma": 0.1}, days=900, **given))
