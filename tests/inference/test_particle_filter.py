"""The particle filter and its fits, against a chain that is small enough to enumerate."""

import functools
import itertools
import os
import signal
import threading
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import jaxepi as je
from jaxepi._batching import blocks
from jaxepi._batching.compiling import Compiled
from jaxepi._inference.filtering import bootstrap
from jaxepi._kernels.cpu import machine

SIR, PEOPLE = je.models.sir, 14
GIVEN = {"initial": {"I": 2}, "population": PEOPLE}
RATES, CASES = {"beta": 0.8, "gamma": 0.25}, np.array([1, 0, 2, np.nan, 3, 1, 0, 1.0])
STATES = np.array([(s, i) for s in range(PEOPLE + 1) for i in range(PEOPLE + 1 - s)])
S, I = STATES.T
NEW = S[:, None] - S


def transitions(engine, beta=0.8, gamma=0.25):
    """Over one day, from each state to each."""
    recovered = I[:, None] + NEW - I
    if engine == "binomial":
        infections = stats.binom.pmf(NEW, S[:, None], -np.expm1(-beta * I / PEOPLE)[:, None])
        return infections * stats.binom.pmf(recovered, I[:, None], -np.expm1(-gamma))
    rates = (beta * S * I / PEOPLE)[:, None] * ((NEW == 1) & (recovered == 0))
    rates = rates + gamma * I[:, None] * ((NEW == 0) & (recovered == 1))
    return expm(rates - np.diag(rates.sum(1)))


def forward(steps):
    """The log-likelihood, and the mean of I given the data so far and given all. `steps` hold the data."""
    ahead = list(itertools.accumulate(steps, np.matmul, initial=1.0 * ((S == PEOPLE - 2) & (I == 2))))
    back = list(itertools.accumulate(steps[::-1], lambda x, step: step @ x, initial=np.ones(len(S))))[::-1]
    filtered = [each @ I / each.sum() for each in ahead]
    return (
        np.log(ahead[-1].sum()),
        filtered,
        [(a * b) @ I / (a @ b) for a, b in zip(ahead, back, strict=True)],
    )


def exact(engine="binomial", reporting=0.7, **rates):
    step = transitions(engine, **rates)
    return forward(
        [step * (1 if np.isnan(y) else stats.poisson.pmf(y, reporting * NEW.clip(0))) for y in CASES]
    )


def cases(data=CASES, **more):
    return {"cases": je.Observed(data, flow="infection", **{"noise": "poisson", "reporting": 0.7} | more)}


def filtered(observe, model=SIR, rates=RATES, **more):
    return je.particle_filter(
        model, rates, observe=observe, **GIVEN | {"particles": 40_000, "step": 1} | more
    )


@pytest.mark.parametrize("engine", ["binomial", "exact"])
def test_the_likelihood_and_the_states_are_the_chains(engine):
    found, (wanted, means, smoothed) = filtered(cases(), engine=engine), exact(engine)
    assert found.log_likelihood == pytest.approx(wanted, abs=0.05)
    assert found.ran_on == "lane kernels"
    assert list(found.ess.index) == [1, 2, 3, 5, 6, 7, 8]
    np.testing.assert_allclose(found.filtered().loc["I", "mean"], np.delete(means, [0, 4]), 0.02)
    np.testing.assert_allclose(found.smoothed["I"].mean(0), smoothed, atol=0.3)
    np.testing.assert_array_equal(-np.diff(found.smoothed["S"]), found.smoothed.flows["infection"])
    susceptible = np.median(found.smoothed["S"], axis=0)
    np.testing.assert_allclose(found.effective_r()["estimate"], 3.2 * susceptible / PEOPLE)


def test_the_error_is_that_of_repeated_filters():
    found = [filtered(cases(), particles=200, seed=seed) for seed in range(60)]
    logs = np.array([each.log_likelihood for each in found])
    assert np.mean([each.error for each in found[:12]]) == pytest.approx(logs.std(), rel=0.3)
    assert np.log(np.exp(logs).mean()) == pytest.approx(exact()[0], abs=4 * logs.std() / np.sqrt(60))


def test_totals_stocks_and_surveys_together():
    step = transitions("binomial")
    three, four = (np.linalg.matrix_power(step, n) for n in (3, 4))
    first = three * stats.nbinom.pmf(4, 5, 5 / (5 + NEW.clip(1e-9))) * stats.norm.pdf(3.5, I, 2)
    second = (
        four
        * stats.nbinom.pmf(5, 5, 5 / (5 + NEW.clip(1e-9)))
        * stats.binom.pmf(7, 20, 0.9 * (1 - (S + I) / PEOPLE))
    )
    observe = {
        "cases": je.Observed(
            pd.Series([0, 4, 9], [0, 3, 7]),
            flow="infection",
            covers="total",
            noise="negative_binomial",
            dispersion=0.2,
        ),
        "ill": je.Observed(pd.Series([1, 3.5], [0, 3]), stock="I", noise="normal", dispersion=2),
        "survey": je.Observed(pd.Series([7], [7]), stock="R", noise="binomial", tested=20, sensitivity=0.9),
    }
    wanted = forward([first, second])[0] + stats.norm.logpdf(1, 2, 2)
    assert filtered(observe).log_likelihood == pytest.approx(wanted, abs=0.05)


def test_late_reports_and_weekdays_match_weights_on_whole_runs():
    data, shares, weekday = np.array([0, 1, 1, 2, 2, 1, 1, 0, 1]), [0.2, 0.5, 0.3], np.arange(1, 8) / 4
    runs = je.ensemble(SIR, RATES, **GIVEN, days=9, runs=400_000, engine="binomial", step=1).flows[
        "infection"
    ]
    means = (
        sum(x * np.pad(runs, [(0, 0), (n, 0)])[:, :9] for n, x in enumerate(shares))
        * weekday[np.arange(9) % 7]
    )
    wanted = np.log(stats.poisson.pmf(data, 0.7 * means).prod(1).mean())
    assert filtered(cases(data, delay=shares, weekday=weekday)).log_likelihood == pytest.approx(
        wanted, abs=0.06
    )


def test_strata_pulses_triggers_and_changes_are_carried_along():
    model = (
        SIR.stratify("age", ["a", "b"])
        .move("S", "R", at=2, share=0.2)
        .scale("infection", 0.3, start="I > 4", lag=1)
    )
    rates, table = (
        RATES | {"gamma": je.Piecewise([3.5], [0.25, 0.5])},
        pd.DataFrame({"a": [1, 2, 0], "b": [2, 1, 1]}, [2, 4, 6]),
    )
    given = {"initial": {"I": [1, 1]}, "population": [7, 7]}
    runs = je.ensemble(model, rates, **given, days=6, runs=200_000, engine="binomial", step=1)
    wanted = np.log(stats.poisson.pmf(table.to_numpy(), runs["I"][:, 2::2]).prod((1, 2)).mean())
    found = filtered({"ill": je.Observed(table, stock="I", noise="poisson")}, model, rates, **given)
    assert found.log_likelihood == pytest.approx(wanted, abs=0.06)


@pytest.mark.parametrize("kind", ["volatility", "fluctuation"])
def test_transmission_that_varies_by_chance(kind):
    """The factor's logarithm joins the state, on a grid."""
    grid = np.linspace(-5, 5, 41)
    steps = np.array([transitions("binomial", 0.8 * np.exp(each)) for each in grid])
    moves = (
        stats.norm.pdf(grid, grid[:, None], 0.4)
        if kind == "volatility"
        else np.tile(stats.norm.pdf(grid, -0.405, 0.9), (41, 1))
    )
    state = np.outer(grid == 0, (S == PEOPLE - 2) & (I == 2))
    for y in CASES:
        state = (moves / moves.sum(1, keepdims=True)).T @ state
        state = np.einsum(
            "gs,gst->gt", state, steps * (1 if np.isnan(y) else stats.poisson.pmf(y, 0.7 * NEW.clip(0)))
        )
    found = filtered(cases(), **{kind: {"beta": 0.4 if kind == "volatility" else 0.9}})
    assert found.log_likelihood == pytest.approx(np.log(state.sum()), abs=0.05)
    assert abs(found.log_likelihood - exact()[0]) > 0.15


def test_a_seed_gives_the_same_on_any_number_of_cores(monkeypatch):
    found = []
    for count in 1, 2, 5:
        for module in blocks, machine:
            monkeypatch.setattr(module, "cores", lambda count=count: count)
        # The compiled loop holds the number of cores, and serves from the second pass on.
        monkeypatch.setattr(bootstrap, "_kernels", functools.cache(bootstrap._Kernels))
        found += [filtered(cases(), particles=6000).log_likelihood for _ in range(2)]
    assert len(set(found)) == 1


@pytest.fixture
def looped(monkeypatch):
    """How many segments each call of the compiled loop was given, however slow the machine."""
    counts, call = [], Compiled.__call__

    def counted(compiled, *given, **options):
        if compiled.function.__name__ == "_steps":
            counts.append(given[-1])
        return call(compiled, *given, **options)

    monkeypatch.setattr(Compiled, "__call__", counted)
    monkeypatch.setattr(bootstrap, "_SECONDS", 1e9)
    return counts


def test_the_loop_gives_what_single_segments_give_for_any_batch(looped):
    system = filtered(cases(np.append(CASES, np.zeros(132))), particles=50)._system
    alone = system(np.zeros((1, 0)), 50, 3)
    looped.clear()
    first, second = (system(np.zeros((3, 0)), 50, 3) for _ in range(2))
    assert looped == [8, 64, 64, 3]
    for one, by_segment, by_loop in zip(alone, first, second, strict=True):
        np.testing.assert_array_equal(by_loop, by_segment)
        np.testing.assert_array_equal(by_loop[:1], one)
    assert len(set(second.finite_logs)) == 3
    np.testing.assert_equal(system(np.zeros((3, 0)), 50, 3), second)
    assert looped[4:] == [8, 64, 64, 4]


def test_slow_segments_stay_out_of_the_loop(looped, monkeypatch):
    monkeypatch.setattr(bootstrap, "_SECONDS", 0)
    assert len({filtered(cases(), particles=60).log_likelihood for _ in range(2)}) == 1
    assert not looped


def test_a_chosen_gpu_runs_the_loop_and_agrees(gpu, looped):
    with jax.default_device(gpu):
        found = filtered(cases(), particles=500)
        states = found.filtered()
    assert looped == [7] and found.ran_on == "GPU kernels"
    wanted = filtered(cases(), particles=500)
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, rel=1e-12)
    pd.testing.assert_frame_equal(states, wanted.filtered())


def test_a_gpu_that_is_only_in_view_is_left_alone(stand_in, looped):
    driver = stand_in()
    assert len({filtered(cases(), particles=2500).log_likelihood for _ in range(2)}) == 1
    assert looped == [7] and not driver.launches


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C on Windows")
def test_ctrl_c_stops_an_exact_filter_that_would_take_minutes(looped):
    counts = cases(np.full(60, 1000.0), noise="negative_binomial", dispersion=100)
    with warnings.catch_warnings(action="ignore"):
        system = filtered(counts, population=1e6, particles=10, engine="exact", step=None)._system
    # As if such a pass had been before.
    bootstrap._kernels(system.propagator, jax.local_devices(backend="cpu")[0]).sizes.add((1, 50_000))
    before = set(threading.enumerate())
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        system(np.zeros((1, 0)), 50_000, 0)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
    assert not looped


def test_without_kernels_it_agrees(monkeypatch, looped):
    wanted = filtered(cases(), particles=300).log_likelihood
    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    found = filtered(cases(), particles=300)
    assert found.log_likelihood == pytest.approx(wanted, rel=1e-9)
    assert found.ran_on.startswith("XLA") and not looped


@settings(max_examples=30)
@given(
    st.lists(st.floats(1e-3, 1) | st.just(0.0), min_size=7, max_size=7).filter(any), st.floats(1e-6, 0.999)
)
def test_resampling_takes_evenly_spaced_quantiles(weights, offset):
    reached, marks = np.cumsum(weights) / np.sum(weights), (np.arange(1, 8) - offset) / 7
    assume(abs(reached[:, None] - marks).min() > 1e-9)
    assert (
        bootstrap.systematic(np.array(weights), offset).tolist() == np.searchsorted(reached, marks).tolist()
    )


def test_impossible_data_and_a_collapse_are_dated():
    with pytest.warns(
        je.JaxepiWarning, match=r"No particle could have given the data of 2021-01-02 \(cases = 1\)"
    ):
        found = filtered(cases(), rates={"beta": 0}, start="2021-01-01")
    assert found.log_likelihood == -np.inf
    assert not found.to_pandas().isna().any(axis=None)
    assert "-inf" in repr(found)
    with pytest.warns(je.JaxepiWarning, match="collapsed on day 3"):
        filtered(cases([1, 1, 60.0]), particles=500)


@pytest.fixture(scope="module")
def fit():
    unknowns = {"beta": (0.05, 8, "log")}
    return je.fit(
        SIR, RATES, unknowns=unknowns, observe=cases(), **GIVEN, engine="binomial", step=1, starts=8
    )


@pytest.fixture(scope="module")
def curve():
    betas = np.geomspace(0.05, 8, 120)
    return betas, np.array([exact(beta=each)[0] for each in betas])


def test_a_fit_and_its_profile_are_the_chains(fit, curve):
    betas, logs = curve
    assert exact(beta=fit.parameters["beta"])[0] > logs.max() - 0.05
    assert fit.log_likelihood == pytest.approx(logs.max(), abs=0.15)
    inside = betas[logs > logs.max() - 1.92]
    np.testing.assert_allclose(
        fit.intervals().loc["beta", ["low", "high"]].astype(float), inside[[0, -1]], 0.12
    )
    assert fit.quality == "good"
    assert len(fit.bands()) == 7
    assert je.particle_filter(fit).log_likelihood == pytest.approx(logs.max(), abs=0.2)


def test_particle_mcmc_draws_the_chains_posterior(fit, curve):
    betas, logs = curve
    wanted = np.interp(
        [0.1, 0.5, 0.9], (np.cumsum(weights := np.exp(logs)) - weights / 2) / weights.sum(), betas
    )
    posterior = fit.sample(400)
    assert posterior.summary["r_hat"].max() < 1.03
    for draws in posterior.draws, fit.draws(1000):
        np.testing.assert_allclose(np.quantile(draws["beta"], [0.1, 0.5, 0.9]), wanted, 0.1)


def test_a_forecast_goes_on_from_the_particles(fit, curve):
    betas, logs = curve
    expected, ended = [], []
    for beta in betas:
        step, state = transitions("binomial", beta), 1.0 * ((S == PEOPLE - 2) & (I == 2))
        for y in CASES:
            state = state @ (step * (1 if np.isnan(y) else stats.poisson.pmf(y, 0.7 * NEW.clip(0))))
        expected.append(0.7 * state @ (step * NEW).sum(1))
        ended.append(state @ np.linalg.matrix_power(step, 10) @ (I == 0))
    ahead = je.forecast(fit, horizon=10, n=4000, scenarios={"stop": {"beta": 0}})
    assert ahead.expected["unchanged"]["cases"][:, 0].mean() == pytest.approx(
        sum(expected) / np.exp(logs).sum(), rel=0.15
    )
    assert not ahead.draws["stop"]["cases"].any()
    share = int(ahead.verdict[-1].split("and in ")[1].partition("%")[0])
    assert share == pytest.approx(100 * sum(ended) / np.exp(logs).sum(), abs=4)


def test_consett(data_dir):
    weeks = pd.read_csv(data_dir / "classic" / "Measles_Consett_1948.csv", index_col="week")["cases"].loc[:42]
    observe = {
        "cases": je.Observed(
            weeks.set_axis(7 * weeks.index),
            flow="recovery",
            covers="week",
            noise="negative_binomial",
            dispersion=0.1,
        )
    }
    given = {"observe": observe, "population": 38_001, "step": 1}
    point = {"beta": 0.518464, "gamma": 2 / 7, "cases.reporting": 0.0556942}
    found = je.particle_filter(SIR, point, initial={"I": 1, "R": 14_723}, particles=80_000, **given)
    assert found.log_likelihood == pytest.approx(-104.358, abs=0.1)
    unknowns = {"beta": (0.1, 12, "log"), "cases.reporting": (0.01, 1, "log"), "initial.R": (0, 37_000)}
    fit = je.fit(SIR, {"gamma": 2 / 7}, unknowns=unknowns, initial={"I": 1}, engine="binomial", **given)
    assert fit.log_likelihood > -104.36 - 0.5


def test_in_a_study(study, cli, no_figures):
    pd.Series(CASES, pd.Index(range(1, 9), name="day"), name="cases").to_csv("cases.csv")
    text = """model = "sir"
    population = 14
    initial.I = 2
    parameters.gamma = 0.25
    data.source = "cases.csv"
    [fit]
    engine = "binomial"
    step = 1
    starts = 4
    particles = 400
    fluctuation.beta = 0.1
    unknowns = { beta = [0.05, 8, "log"], beta_fluctuation = [0.01, 0.5], "cases.reporting" = [0.3, 1] }
    intervals = "posterior"
    observe.cases = { column = "cases", flow = "infection", noise = "poisson" }
    """
    best = study("fit", text).result["log_likelihood"]
    assert best > exact()[0] - 0.2
    again = cli("filter", "study.toml", "--fitted", "out", "--out", "again")
    assert float(again.out.split()[1].rstrip(",")) == pytest.approx(best, abs=0.5)
    assert "Nobody is infected any more" in study("forecast", text).page
    assert "Only a single forecast" in study("backtest", f"{text}[backtest]\norigins = [5]").err


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"observe": cases(noise="least_squares")}, "needs a likelihood"),
        ({"observe": cases(noise="negative_binomial")}, "needs its dispersion"),
        (
            {
                "observe": {
                    "x": je.Observed(
                        CASES, function=lambda run: run.flows["infection"].cumsum(), noise="poisson"
                    )
                },
                "days": 8,
            },
            "reads values from other days",
        ),
        ({"engine": "network"}, "engine for a particle filter"),
        ({"initial": {"I": 2.5}}, "whole people"),
        ({"volatility": {"bta": 0.1}}, "Did you mean 'beta'"),
        ({"engine": "exact", "population": 1e10}, "too large"),
    ],
)
def test_bad_input_is_explained(wrong, message):
    with pytest.raises(je.InputError, match=message):
        je.particle_filter(SIR, RATES, **{"observe": cases(np.ones(60)), **GIVEN, "step": 1} | wrong)


def test_kikwit_is_filtered_through_its_unreported_weeks(cli, data_dir):
    study = Path(__file__).parents[2] / "experiments" / "kikwit_1995.toml"
    ended = cli("filter", study, "--data", data_dir / "ebola" / "ebola_kikwit_1995.csv", "--out", "out")
    assert ended.table("observations")["time"][0] == "1995-03-01"
    assert ended.table("effective_r")["estimate"].iloc[-1] == pytest.approx(0.5, abs=0.01)


def test_the_verdict_says_that_poisson_noise_is_taken_on_trust(fit):
    assert sum("poisson noise" in line and "negative_binomial" in line for line in fit.verdict) == 1


def test_a_negative_count_joins_those_before_it():
    def filtered(data, **options):
        cases = je.Observed(data, flow="infection", noise="poisson", **options)
        return je.particle_filter(SIR, RATES, observe={"cases": cases}, step=1, particles=20_000, **GIVEN)

    with pytest.warns(je.JaxepiWarning, match="negative"):
        found = filtered([1, 2, 3, -1, 1]).log_likelihood
    step = transitions("binomial")
    spans = [(step, 1), (step, 2), (step @ step, 2), (step, 1)]
    wanted = forward([each * stats.poisson.pmf(y, NEW.clip(0)) for each, y in spans])[0]
    assert found == pytest.approx(wanted, abs=0.06)


def test_a_code_for_missing_that_is_taken_for_a_count_spoils_the_fit_aloud():
    observe = {"cases": je.Observed([1, 0, 2, 9999, 3, 1], flow="infection", noise="poisson")}
    search = {"engine": "binomial", "step": 1, "particles": 400, "starts": 2}
    found = je.fit(SIR, RATES, unknowns={"beta": (0.1, 2)}, observe=observe, **search, **GIVEN)
    assert found.quality == "poor" and found.series["cases"].residuals[3] > 100
    assert found.log_likelihood < stats.poisson.logpmf(9999, PEOPLE)
    with pytest.warns(je.JaxepiWarning, match="collapsed at this fit"):
        found.draws(10)
    with pytest.raises(je.InputError, match="also give a first value, as in volatility="):
        je.fit(SIR, unknowns={"beta_volatility": (0, 1)}, observe=observe, **search, **GIVEN)
