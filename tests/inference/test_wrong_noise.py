"""Posteriors, bands and verdicts where the noise or the model is not the data's own."""

import numpy as np
import pandas as pd
import pytest
from inference.outbreaks import DATES, DAYS, SETTING, counts, fit, incidence, observed

import jaxepi as je

MEANS = incidence()


@pytest.fixture(scope="module")
def interval():
    """The 95% interval of gamma under a tempered likelihood of least squares, by quadrature."""
    gammas = np.linspace(0.02, 1, 197)
    gamma, growth = (each.ravel() for each in np.meshgrid(gammas, np.linspace(0.15, 0.42, 100)))
    over, outputs = {"beta": gamma + growth, "gamma": gamma}, {"cases": je.trajectory("infection")}
    means = je.sweep(je.models.sir, over=over, outputs=outputs, **SETTING)["cases"].values[:, -DAYS:]

    def of(data, tempering):
        logs = -DAYS / 2 * np.log(((means - data.to_numpy()) ** 2).sum(1)) / tempering
        mass = np.exp(logs - logs.max()).reshape(100, -1).sum(0).cumsum()
        return np.interp([0.025, 0.975], mass / mass[-1], gammas + 0.0025)

    return of


def test_the_tempered_posterior_holds_the_truth(interval):
    held = []
    for seed in range(100):
        data = counts(np.random.default_rng(seed), MEANS, 0.1)
        ends = [interval(data, each) for each in (1, fit(observed(data))._estimate.sandwich.tempering)]
        held.append([low < 0.2 < high for low, high in ends])
    plain, tempered = np.mean(held, axis=0)
    assert plain < 0.8 and 0.9 <= tempered <= 0.98


def test_the_sampler_draws_from_the_tempered_posterior(interval):
    pytest.importorskip("numpyro")
    data = counts(np.random.default_rng(1), MEANS, 0.1)
    found = fit(observed(data))
    posterior = found.sample(1000, warmup=200, chains=2)
    ends = posterior.summary.loc["gamma", ["low", "high"]].to_list()
    assert ends == pytest.approx(interval(data, found._estimate.sandwich.tempering), abs=0.02)
    assert "divided by" in posterior.verdict[-1]


@pytest.mark.parametrize("noise", ["negative_binomial", "least_squares", "poisson"])
def test_the_band_of_a_poor_fit_holds_the_data(noise):
    """A fast rise and a slow fall, which no SIR with such a quick recovery has."""
    days = np.arange(1, 43)
    wards = pd.Series(np.random.default_rng(0).poisson(30 + 40 * days**3 * np.exp(-days / 5) / 7), DATES)
    observe = {"wards": je.Observed(wards, stock="I", noise=noise)}
    unknowns = {"beta": (0.1, 2), "gamma": (0.5, 1), "wards.reporting": (0, 1)}
    found = fit(observe, unknowns=unknowns)
    bands = found.bands()
    assert found.quality == "poor" and bands.data.between(bands.data_low, bands.data_high).mean() > 0.8


def test_a_size_given_as_the_dispersion_is_named():
    data = counts(np.random.default_rng(0), MEANS, 1 / 20)
    wrong, right = (fit(observed(data, noise="negative_binomial", dispersion=d)) for d in (20, 1 / 20))
    (sentence,) = (each for each in wrong.verdict if "1/size" in each)
    expected = 1 / np.mean((MEANS + MEANS**2 / 20) / (MEANS + 20 * MEANS**2))
    assert float(sentence.split("scatter ")[1].split()[0]) == pytest.approx(expected, 0.5)
    assert "scatter explains" not in wrong.verdict[0] and "times less" not in " ".join(right.verdict)


def test_an_ensemble_keeps_the_random_walk_of_its_fit():
    """Recoveries from a large pool, whose hazard a walk in the logarithm spreads by a known amount."""
    people = {"initial": {"I": 1e6}, "population": 1e6, "step": 1}
    data = np.random.default_rng(0).poisson(np.full(10, 1000))
    found = je.fit(
        je.models.sir, {"beta": 0}, unknowns={"gamma": (5e-4, 2e-3)}, volatility={"gamma": 0.1},
        observe={"cases": je.Observed(data, flow="recovery", noise="poisson")},
        engine="binomial", particles=100, starts=2, **people,
    )  # fmt: skip
    for engine in "binomial", "exact":
        runs = je.ensemble(found, days=16, runs=400, engine=engine)
        logs = np.log(runs.flows["recovery"][:, -1] / runs["I"][:, -2] / found.parameters["gamma"])
        assert (logs.mean(), logs.std()) == pytest.approx((0, 0.1 * 16**0.5), abs=0.06)
    still = je.ensemble(found, {"gamma_volatility": 0}, days=16, runs=100, engine="binomial")
    assert np.log(still.flows["recovery"][:, -1]).std() < 0.05
