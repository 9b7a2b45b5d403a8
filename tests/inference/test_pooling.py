"""Regions that share or pool unknowns, against a joint fit by SciPy."""

import numpy as np
import pandas as pd
import pytest
from inference import outbreaks
from scipy import optimize, stats

import jaxepi as je

BETAS, SHARES = (0.45, 0.5, 0.55), (0.002, 0.02, 0.05)
UNKNOWNS = {"beta": (0.1, 1.5, "log"), "gamma": (0.02, 1, "log")}


def data(seed=0, gammas=(0.2,) * 3, dispersion=1e-9):
    random = np.random.default_rng(seed)
    means = (share * outbreaks.incidence(*rates) for share, *rates in zip(SHARES, BETAS, gammas, strict=True))
    return [outbreaks.counts(random, mean, dispersion) for mean in means]


def fits(counts, **options):
    regions = {
        name: {"observe": outbreaks.observed(each, noise="poisson", reporting=share, covers="day")}
        for name, each, share in zip("abc", counts, SHARES, strict=False)
    }
    given = {"unknowns": UNKNOWNS, "starts": 8, **outbreaks.SETTING} | options
    return list(je.fit_regions(je.models.sir, regions=regions, **given).values())


def joint(counts, penalty):
    """The logarithms of each beta and of gamma, and their standard deviations."""

    def cost(logs):
        means = (s * outbreaks.incidence(*np.exp([b, logs[3]])) for s, b in zip(SHARES, logs, strict=False))
        return penalty(logs) - sum(
            stats.poisson(m).logpmf(y).sum() for m, y in zip(means, counts, strict=True)
        )

    best = optimize.minimize(cost, np.log([*BETAS, 0.2]), method="L-BFGS-B", jac="3-point", tol=1e-13).x
    steps = 1e-3 * np.eye(4)
    bends = [
        [cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b) for a in steps]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(np.array(bends) / 4e-6)))


@pytest.mark.parametrize("kind", ["shared", "with a prior", "pooled"])
def test_regions_reach_the_joint_maximum(kind):
    prior, counts = stats.norm(0.18, 0.01), data(1)
    options, penalty = {
        "shared": ({}, lambda logs: 0),
        "with a prior": ({"priors": {"gamma": prior}}, lambda logs: -prior.logpdf(np.exp(logs[3]))),
        "pooled": ({"pooled": {"beta": 0.02}}, lambda logs: 3 * logs[:3].var() / 2 / 0.02**2),
    }[kind]
    found = fits(counts, shared=["gamma"], **options)
    best, deviations = joint(counts, penalty)
    assert len({fit.parameters["gamma"] for fit in found}) == 1 and all(fit.converged for fit in found)
    for number, fit in enumerate(found):
        ends = np.log(fit.intervals(method="laplace")[["estimate", "low", "high"]].to_numpy())
        assert (abs(ends[:, 0] - best[[number, 3]]) < 0.02 * deviations[[number, 3]]).all()
        if kind != "pooled":
            np.testing.assert_allclose((ends[:, 2] - ends[:, 1]) / 3.92, deviations[[number, 3]], rtol=0.1)


def test_intervals_hold_under_the_wrong_noise():
    held = []
    for seed in range(30):
        found = fits(data(seed, dispersion=0.1), shared=["gamma"], pooled=["beta"])
        for fit, beta in zip(found, BETAS, strict=True):
            ends = fit.intervals(method="laplace")
            held.append((ends.low < [beta, 0.2]) & (ends.high > [beta, 0.2]))
    assert (np.mean(held, axis=0) >= 0.85).all()
    assert "beta is pooled with the other regions" in " ".join(found[0].verdict)


def test_regions_that_disagree_say_so():
    with pytest.warns(je.JaxepiWarning, match="disagree about gamma"):
        fits(data(gammas=(0.2, 0.12, 0.3)), shared="gamma")


@pytest.mark.parametrize(
    ("count", "wrong", "words"),
    [
        (3, {"shared": ["gama"]}, "Did you mean 'gamma'"),
        (3, {"shared": ["gamma"], "pooled": ["gamma"]}, "both shared and pooled"),
        (3, {"pooled": {"beta": -1}}, "spread of 'beta'"),
        (2, {"pooled": ["beta"]}, "give the spread"),
    ],
)
def test_an_impossible_pool_is_refused(count, wrong, words):
    with pytest.raises(je.InputError, match=words):
        fits(data()[:count], **wrong)


def test_a_study_shares_and_pools(study, no_figures):
    pd.DataFrame(dict(zip("abc", data(), strict=True))).to_csv("cases.csv", index_label="date")
    text = """
        model = "sir"
        population = 100_000
        start = 2021-01-01
        initial.I = 20
        data.source = "cases.csv"
        [fit]
        starts = 8
        intervals = "laplace"
        shared = ["gamma"]
        pooled = { beta = 0.1 }
        unknowns = { beta = [0.1, 1.5, "log"], gamma = [0.02, 1, "log"] }
        observe.cases = { column = "a", flow = "infection", noise = "poisson", covers = "day" }
    """
    for name, share in zip("abc", SHARES, strict=True):
        text += f'regions.{name}.observe.cases = {{ column = "{name}", reporting = {share} }}\n'
    found = study("fit", text).result["regions"]
    expected = fits(data(), shared=["gamma"], pooled={"beta": 0.1})
    assert [each["parameters"] for each in found.values()] == [
        pytest.approx(x.parameters, 1e-3) for x in expected
    ]


def test_a_region_adds_to_a_list_of_unknowns_and_to_the_values_of_other_strata():
    model = je.models.sir.stratify("age", ["young", "old"])
    people = {"initial": {"I": [10, 10]}, "population": [6e4, 3e4], "days": 40}
    truth = je.simulate(model, {"beta": 0.4, "gamma": [0.2, 0.15]}, **people).flows["infection"].sum(-1)
    region = {"parameters": {"gamma": {"old": 0.15}}, "unknowns": {"initial.I[old]": (1, 50)}}
    observe = {"cases": je.Observed(truth, flow="infection", covers="day")}
    common = {"gamma": {"young": 0.2, "old": 0.1}}
    fits = je.fit_regions(model, common, regions={"a": region}, unknowns=["beta"], observe=observe, **people)
    assert fits["a"].parameters == pytest.approx({"beta": 0.4, "initial.I[old]": 10}, rel=1e-3)


def test_a_common_address_gives_way_to_what_a_region_sets():
    model = je.models.sir.stratify("age", ["young", "old"])
    people = {"initial": {"I": [10, 10]}, "population": [6e4, 3e4], "days": 40}
    truth = je.simulate(model, {"beta": 0.4, "gamma": 0.2}, **people).flows["infection"].sum(-1)
    observe = {"cases": je.Observed(truth, flow="infection", covers="day")}
    common, region = {"gamma[old]": 0.05, "initial.I": [99, 99]}, {"parameters": {"gamma": 0.2}, **people}
    fits = je.fit_regions(model, common, regions={"a": region}, unknowns=["beta"], observe=observe, starts=4)
    assert fits["a"].parameters["beta"] == pytest.approx(0.4, rel=1e-4)


def test_a_prior_on_a_shared_unknown_counts_once_whoever_gives_it():
    people = {"initial": {"I": 20}, "population": 1e4, "days": 40}
    means = je.simulate(je.models.sir, {"beta": 0.3, "gamma": 0.1}, **people).flows["infection"]
    counts = np.random.default_rng(0).poisson(means, (2, 40))
    a, b = (
        {"observe": {"n": je.Observed(x, flow="infection", noise="poisson", covers="day")}} for x in counts
    )
    prior, given = {"priors": {"gamma": stats.norm(0.13, 0.005)}}, {"unknowns": ["beta", "gamma"], **people}
    common = je.fit_regions(je.models.sir, regions={"a": a, "b": b}, shared=["gamma"], **prior, **given)
    own = je.fit_regions(je.models.sir, regions={"a": a | prior, "b": b}, shared=["gamma"], **given)
    assert own["b"].parameters["gamma"] == pytest.approx(common["b"].parameters["gamma"], rel=1e-3)
