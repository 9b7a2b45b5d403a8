"""Noise models and priors, against SciPy's distributions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inference import outbreaks
from inference.outbreaks import pose
from scipy import stats

import jaxepi as je
from jaxepi._inference.observing.alignment import AlignedSeries, fit_for_noise
from jaxepi._inference.observing.noise import NOISES, Noise

MEAN, DISPERSION = 30.0, 0.25
TWINS = {
    "normal": stats.norm(MEAN, DISPERSION),
    "student_t": stats.t(4, MEAN, DISPERSION),
    "lognormal": stats.lognorm(DISPERSION, scale=MEAN),
    "poisson": stats.poisson(MEAN),
    "negative_binomial": stats.nbinom(1 / DISPERSION, 1 / (1 + DISPERSION * MEAN)),
}


def posed(observe=None, parameters=None, **options):
    given = {"unknowns": outbreaks.UNKNOWNS, **outbreaks.SETTING} | options
    observe = observe or outbreaks.observed(np.ones(outbreaks.DAYS))
    return pose(je.models.sir, parameters, observe=observe, **given)


@pytest.mark.parametrize("kind", TWINS)
def test_scores_draws_and_information_are_those_of_the_distribution(kind):
    noise, twin = NOISES[kind], TWINS[kind]
    draws = noise.sample(np.random.default_rng(0), np.full(40_000, MEAN), DISPERSION)
    assert draws.mean() == pytest.approx(twin.mean(), abs=4 * twin.std() / 200)
    assert draws.std() == pytest.approx(twin.std(), rel=0.02)
    log_density = twin.logpmf if hasattr(twin, "pmf") else twin.logpdf
    np.testing.assert_allclose(
        jax.jit(noise.log_density)(draws, MEAN, DISPERSION), log_density(draws), 0, 5e-10
    )
    assert noise.variance(MEAN, DISPERSION) == pytest.approx(twin.var())
    slopes = jax.jit(jax.jacfwd(noise.log_density, 1))(draws, MEAN, DISPERSION)
    assert noise.information(MEAN, DISPERSION) == pytest.approx(float(np.var(slopes)), rel=0.03)


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial"])
def test_a_predicted_zero_is_free_if_nothing_is_seen_and_dear_but_finite_otherwise(kind):
    score = jax.jit(jax.value_and_grad(NOISES[kind].log_density, (1, 2)))
    for mean in (0.0, -1e-12):
        nothing, three = score(0.0, mean, 0.1), score(3.0, mean, 0.1)
        assert abs(nothing[0]) < 5e-10 and three[0] < -50
        assert np.isfinite(jax.tree.leaves((nothing, three))).all()


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(0.5, 0.2),
        stats.halfnorm(scale=2),
        stats.truncnorm(-1, np.inf, 0.4, 0.3),
        stats.lognorm(0.5, scale=0.4),
        stats.expon(scale=0.2),
        stats.gamma(a=3, scale=0.2),
        stats.invgamma(3),
        stats.weibull_min(2),
        stats.beta(2, 5),
        stats.t(4, 0.5, 0.1),
        stats.cauchy(0.2),
        stats.halfcauchy(),
        stats.uniform(0.25, 0.5),
        stats.loguniform(0.2, 2),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_a_prior_costs_its_log_density_and_cuts_the_bounds(prior):
    problem = posed(priors={"beta": prior})
    low, high = (problem.objective.priors.penalty((np.array(x),)) for x in (0.3, 0.7))
    assert high - low == pytest.approx(-2 * (prior.logpdf(0.7) - prior.logpdf(0.3)), abs=1e-10)
    assert np.isfinite(prior.logpdf([problem.bounds.low[0], problem.bounds.high[0]])).all()


@given(st.lists(st.integers(-30, 60), min_size=1, max_size=12).filter(lambda values: sum(values) >= 0))
def test_pooled_corrections_keep_every_person_and_every_day(values):
    data, days = np.array(values, float), np.arange(len(values))
    target = AlignedSeries(data, days, days + 1, days[:, None], np.ones((len(days), 1)))
    pooled, notes = fit_for_noise("cases", NOISES["poisson"], True, target, None)
    assert (pooled.data >= 0).all() and bool(notes) == (min(values) < 0)
    np.testing.assert_array_equal(pooled.predict(data), pooled.data)
    assert [*pooled.opens, len(days)] == [0, *pooled.closes]


def test_zeros_under_lognormal_noise_and_fractions_under_poisson_are_remarked_on():
    data = np.arange(outbreaks.DAYS)[::-1] / 2
    assert "has 1 zero." in posed(outbreaks.observed(data, noise="lognormal")).notes[0]
    assert "not whole numbers" in posed(outbreaks.observed(data, noise="poisson")).notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": "poison"}, "Did you mean 'poisson'"),
        ({"noise": "poisson", "dispersion": 1}, "no dispersion"),
        ({"noise": "normal", "dispersion": 0}, "above 0"),
        ({"reporting": (0, 1)}, "among the unknowns"),
        ({"delay": -1}, "number of days"),
        ({"delay": [0.5, 0.2]}, "sum to 1"),
        ({"weekday": [1, 2]}, "seven factors"),
        ({"weekday": True, "covers": "week"}, "no weekday pattern"),
    ],
)
def test_a_bad_series_is_refused(options, words):
    with pytest.raises(je.InputError, match=words):
        outbreaks.observed([1.0], **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unknowns": ["case.delay"]}, "Did you mean 'cases'"),
        ({"unknowns": ["cases.dealy"]}, "Did you mean 'cases.delay'"),
        ({"unknowns": ["cases.dispersion"]}, "no dispersion"),
        ({"priors": {"bta": stats.norm()}}, "Did you mean 'beta'"),
        ({"priors": {"beta": (2, 1)}}, "SciPy distribution"),
        ({"priors": {"beta": stats.norm(1, -1)}}, "valid numbers"),
        ({"priors": {"beta": stats.poisson(1)}}, "Unknown family"),
        ({"priors": {"beta": stats.uniform(5, 1)}}, "outside its bounds"),
        ({"roughness": {"beta": 0.1}}, "values of a schedule"),
        ({"observe": {"ill": je.Observed(-np.ones(42), stock="I", noise="poisson")}}, "cannot produce"),
    ],
)
def test_a_bad_problem_is_refused(options, words):
    with pytest.raises(je.InputError, match=words):
        posed(**options)


@pytest.mark.parametrize("name", NOISES)
def test_the_parts_of_every_noise_agree(name):
    """A new noise model is tested here with no more work."""
    noise = dataclasses.replace(NOISES[name], trials=3 * MEAN)
    dispersion = (0.02 if noise.is_survey else DISPERSION) if noise.dispersions or noise.pooled else None
    draws = noise.sample(np.random.default_rng(0), np.full(100_000, MEAN), dispersion)
    assert draws.var() == pytest.approx(noise.variance(MEAN, dispersion), rel=0.05)
    scores, information = (
        jax.jacfwd(noise.log_density, 1)(draws, MEAN, dispersion),
        noise.information(MEAN, dispersion),
    )
    assert scores.var() == pytest.approx(information, rel=0.03)
    np.testing.assert_allclose(
        noise.working_residuals(draws, np.array(MEAN), dispersion), scores / information, 1e-6, 1e-9
    )
    if noise.dispersions:
        scores = jax.jacfwd(noise.log_density, 2)(draws, MEAN, dispersion)
        assert scores.var() == pytest.approx(float(noise.dispersion_information(MEAN, dispersion)), rel=0.2)
    assert noise.residuals(draws, np.array(MEAN), dispersion).std() == pytest.approx(1, rel=0.03)
    values = (
        np.arange(3 * MEAN if noise.is_survey else 100 * MEAN)
        if noise.discrete
        else np.linspace(-20 * MEAN * noise.signed, 20 * MEAN, 200_001)[1:]
    )
    chances = np.exp(noise.log_density(values, MEAN, dispersion)) * (values[1] - values[0])
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    assert chances @ values == pytest.approx(draws.mean(), abs=4 * draws.std() / len(draws) ** 0.5)
    assert chances @ (values - chances @ values) ** 2 == pytest.approx(
        noise.variance(MEAN, dispersion), rel=0.01
    )


def test_a_noise_needs_only_its_own_class(monkeypatch):
    class Laplace(Noise):
        name, signed, dispersions = "laplace", True, (1e-3, 1.0, 1e3)

        def log_density(self, data, mean, dispersion):
            return -abs(data - mean) / dispersion - jnp.log(2 * dispersion)

        def variance(self, mean, dispersion):
            return 2 * dispersion**2

        def sample(self, random, mean, dispersion):
            return random.laplace(mean, dispersion)

    monkeypatch.setitem(NOISES, "laplace", Laplace())
    data = np.random.default_rng(0).laplace(outbreaks.incidence(), 3)
    fit = outbreaks.fit(outbreaks.observed(data, noise="laplace"))
    misses, bands = abs(fit.series["cases"].predicted - data), fit.bands()
    assert fit.parameters["cases.dispersion"] == pytest.approx(misses.mean(), rel=0.02)
    assert fit.log_likelihood == pytest.approx(stats.laplace.logpdf(misses, 0, misses.mean()).sum(), abs=0.1)
    assert np.mean((bands.data_low <= data) & (data <= bands.data_high)) > 0.85
