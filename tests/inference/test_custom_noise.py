"""A user's own log-density, and replicates, against SciPy's densities and optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from inference import outbreaks
from inference.outbreaks import DATES, SETTING, UNKNOWNS, incidence
from jax.scipy import stats as densities
from scipy import optimize, special, stats

import jaxepi as je
from jaxepi._batching.kernel import RowKernel

SIR = je.Model(
    "sir",
    ["S", "I", "R"],
    {"beta": 0.3, "gamma": 0.1, "sigma": 1.0, "share": 0.5},
    {"infection": je.Infection("S", "I", by={"I": "beta"}), "recovery": je.Flow("I", "R", "gamma")},
)
SPREAD = {"sigma": (1e-3, 1e3, "log")}
# The decay of a load, from 1000, at `rate`.
DECAY = je.Model("decay", ["V", "gone"], {"rate": 0.5, "sigma": 1.0}, {"loss": je.Flow("V", "gone", "rate")})
TIMES = np.repeat([0, 0.3, 1.25, 2, 3.7, 5.5, 8.125, 11], 3)
LIMIT = 0.5


def fit(data, noise, unknowns):
    cases = je.Observed(data, flow="infection", noise=noise)
    return je.fit(SIR, unknowns=UNKNOWNS | unknowns, observe={"cases": cases}, starts=16, **SETTING)


def titre(value, mean, p):
    """Log titres, of which those at the limit of detection are censored."""
    level = jnp.log10(mean)
    below = densities.norm.logcdf(LIMIT, level, p.sigma)
    return jnp.where(value <= LIMIT, below, densities.norm.logpdf(value, level, p.sigma))


@pytest.fixture(scope="module")
def titres():
    true = np.log10(1000 * np.exp(-0.7 * TIMES))
    values = np.maximum(true + 0.2 * np.random.default_rng(0).normal(size=len(TIMES)), LIMIT)
    load = je.Observed(pd.Series(values, TIMES).sample(frac=1, random_state=0), stock="V", noise=titre)
    unknowns = {"rate": (0.05, 2), "sigma": (0.01, 5, "log")}

    def log_likelihood(rate, sigma):
        level = 3 - np.multiply.outer(rate, TIMES) / np.log(10)
        normal = stats.norm(level, np.asarray(sigma)[..., None])
        return np.where(values <= LIMIT, normal.logcdf(LIMIT), normal.logpdf(values)).sum(-1)

    return je.fit(DECAY, unknowns=unknowns, observe={"load": load}, initial={"V": 1000}), log_likelihood


def lowest(function, start):
    return optimize.minimize(function, start, method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-6})


def test_censored_replicates_on_another_scale_reach_scipys_optimum(titres):
    found, log_likelihood = titres
    best = lowest(lambda x: -log_likelihood(*x), [0.5, 0.5])
    assert (found.converged, found.quality, found.observations) == (True, "good", len(TIMES))
    assert found.ran_on == "lane kernels"
    np.testing.assert_allclose(list(found.parameters.values()), best.x, rtol=1e-4)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert 0.5 < found.series["load"].residuals.std() < 1.5


def test_its_profiles_laplace_intervals_and_density_are_those_of_the_likelihood(titres):
    found, log_likelihood = titres
    table = found.intervals()
    for rate in table.loc["rate", ["low", "high"]]:
        least = lowest(lambda x: -log_likelihood(rate, x[0]), [0.2]).fun  # noqa: B023
        assert 2 * (least + found.log_likelihood) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=0.02)
    quick = found.intervals(method="laplace")
    np.testing.assert_allclose(quick.high - quick.low, table.high - table.low, rtol=0.1)
    rise = found.log_density({"rate": 0.7, "sigma": 0.3}) - found.log_density({"rate": 0.6, "sigma": 0.3})
    assert rise == pytest.approx(log_likelihood(0.7, 0.3) - log_likelihood(0.6, 0.3), rel=1e-4)


def test_nuts_samples_its_posterior(titres):
    pytest.importorskip("numpyro")
    found, log_likelihood = titres
    rate, sigma = np.meshgrid(np.linspace(0.55, 0.85, 120), np.geomspace(0.05, 0.6, 120))
    weights = special.softmax(log_likelihood(rate, sigma))
    summary = found.sample(500, warmup=200, chains=2).summary
    for name, grid in ("rate", rate), ("sigma", sigma):
        mean = np.sum(weights * grid)
        deviation = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert summary["mean"][name] == pytest.approx(mean, abs=0.2 * deviation)
        assert summary["sd"][name] == pytest.approx(deviation, rel=0.15)


def test_what_needs_a_sampler_says_so(titres):
    found = titres[0]
    with pytest.raises(je.InputError, match="no sampler"):
        found.intervals(method="bootstrap")
    with pytest.raises(je.InputError, match="no sampler"):
        je.forecast(found)
    with pytest.warns(je.JaxepiWarning, match="no sampler"):
        bands = found.bands()
    assert bands.data_low.isna().all()
    assert ((bands.low <= bands.predicted) & (bands.predicted <= bands.high)).all()


def test_draws_that_fail_their_check_are_replaced_without_a_sampler(titres, monkeypatch):
    found = titres[0]
    monkeypatch.setattr("jaxepi._inference.uncertainty.draws.excess_deviance", lambda _, x: np.ones(len(x)))
    ends = np.quantile(found.draws(400, seed=5)["rate"], [0.025, 0.975])
    assert np.ptp(ends) == pytest.approx(np.ptp(found.intervals().loc["rate", ["low", "high"]]), rel=0.2)


def test_a_parameter_that_scales_the_mean_has_the_information_of_a_reporting_fraction():
    data = pd.Series(np.random.default_rng(1).poisson(0.01 * incidence()), DATES)
    own = fit(data, lambda value, mean, p: densities.poisson.logpmf(value, p.share * mean), {"share": (0, 1)})
    built_in = fit(data, "poisson", {"cases.reporting": (0, 1)})
    mean = own.parameters["share"] * own.series["cases"].predicted
    deviances = 2 * (special.xlogy(data, data / mean) - data + mean)
    assert (data == 0).any()
    np.testing.assert_allclose(
        own.series["cases"].residuals, np.sign(data - mean) * deviances**0.5, atol=0.02
    )
    assert own.loss == pytest.approx(built_in.loss, abs=1e-6)
    ends = (each.intervals(method="laplace")[["low", "high"]].to_numpy() for each in (own, built_in))
    np.testing.assert_allclose(*ends, rtol=1e-4)


def test_a_density_with_a_kink_converges_and_has_fishers_intervals():
    data = incidence() + np.random.default_rng(2).laplace(0, 40, len(DATES))
    found = fit(data, lambda value, mean, p: densities.laplace.logpdf(value, mean, p.sigma), SPREAD)
    start = list(found.parameters.values())
    best = lowest(lambda x: -stats.laplace.logpdf(data, incidence(*x[:2]), x[2]).sum(), start)
    assert found.converged
    assert found.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    steps = 1e-6 * np.eye(2)
    jacobian = np.array([incidence(*best.x[:2] + x) - incidence(*best.x[:2] - x) for x in steps]) / 2e-6
    widths = 2 * 1.96 * best.x[2] * np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))
    table = found.intervals(list(UNKNOWNS), method="laplace")
    np.testing.assert_allclose(table.high - table.low, widths, rtol=0.02)


def test_a_noise_that_is_far_too_narrow_is_named():
    data = outbreaks.counts(np.random.default_rng(3), 0.3 * incidence())
    found = fit(
        data, lambda value, mean, p: densities.poisson.logpmf(value, p.share * mean), {"share": (0, 1)}
    )
    assert any("times more, in variance, than your noise says" in each for each in found.verdict)


def test_the_filter_scores_every_replicate_with_the_users_density():
    """Nobody leaves, so the likelihood has a closed form."""
    data = pd.Series([48.0, 53, 50, 45, 51, 55], [0, 2, 2, 2, 3.5, 3.5])
    load = je.Observed(data, stock="V", noise=lambda x, mean, p: densities.norm.logpdf(x, mean, p.sigma))
    found = je.particle_filter(
        DECAY, {"rate": 0, "sigma": 3}, observe={"load": load}, initial={"V": 50}, particles=20, step=1
    )
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(data, 50, 3).sum())


def test_replicates_of_a_survey_have_their_own_sample_sizes():
    positives, tested = pd.Series([30, 140, 9, 52], [1, 1, 3, 3]), np.array([50, 200, 30, 150])
    survey = je.Observed(positives, stock="V", noise="binomial", tested=tested)
    found = je.fit(DECAY, unknowns={"rate": (0.05, 2)}, observe={"survey": survey}, initial={"V": 1000})
    best = lowest(lambda x: -stats.binom.logpmf(positives, tested, np.exp(-x * positives.index)).sum(), [0.5])
    assert found.parameters["rate"] == pytest.approx(best.x[0], rel=1e-5)


def test_repeated_counts_are_replicates_with_a_warning_unless_they_are_totals():
    twice = pd.concat([incidence(), 1.2 * incidence()])
    with pytest.warns(je.JaxepiWarning, match="fitted as replicates"):
        found = outbreaks.fit(outbreaks.observed(twice))
    assert found.parameters == pytest.approx(outbreaks.fit(outbreaks.observed(1.1 * incidence())).parameters)
    with pytest.raises(je.InputError, match="several rows for 2021-01-02"):
        outbreaks.fit(outbreaks.observed(twice.cumsum(), covers="total"))


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (lambda value, mean: 0, r"noise\(value, mean, p\)"),
        (lambda value, mean, p: stats.norm.logpdf(value, mean), "in place of NumPy and SciPy"),
        (lambda value, mean, p: p.sigm, "Did you mean 'sigma'"),
        (lambda value, mean, p: jnp.stack([value, mean]), "must return one number"),
        (lambda value, mean, p: p.share * mean, "'share', which changes in time"),
        (lambda value, mean, p: jnp.log(-mean), "log-density of some value"),
    ],
)
def test_a_density_that_cannot_be_used_is_refused(noise, words):
    observe, share = outbreaks.observed(incidence(), noise=noise), {"share": je.Piecewise([9], [0.1, 0.2])}
    with pytest.raises(je.InputError, match=words):
        je.fit(SIR, share, unknowns=UNKNOWNS, observe=observe, starts=2, optimizer_steps=0, **SETTING)


def test_kernels_have_the_second_and_third_derivatives_of_the_log_gamma_function():
    x = np.geomspace(1e-6, 1e9, 200)
    kernel = RowKernel(lambda _, x: [jax.scipy.special.polygamma(n, x) for n in (1, 2)])
    np.testing.assert_allclose(kernel((), x), [special.polygamma(n, x) for n in (1, 2)], rtol=1e-11)
