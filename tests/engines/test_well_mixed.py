"""The exact and binomial engines against exact distributions, published cases and the ODE."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from engines.cases import DAYS, follows, mean_is, sir, sir_final_sizes
from scipy import integrate, stats

import jaxepi as je

BOTH = pytest.mark.parametrize("engine", ["exact", "binomial"])

colony = je.Model(
    "colony",
    ["X", "A"],
    dict.fromkeys(["birth", "immigration", "death", "other"], 0.0),
    {
        "gain": je.Flow(None, "X", lambda t, y, p: p.birth * y.X + p.immigration),
        "loss": je.Flow("X", None, "death"),
        "exit": je.Flow("X", "A", "other"),
    },
)


def grow(engine, first, runs=10_000, step=1, **rates):
    return je.ensemble(colony, rates, engine=engine, initial={"X": first}, days=DAYS, runs=runs, step=step)


@pytest.mark.parametrize(
    ("case", "first", "rates"),
    [
        ("00001", 100, {"birth": 0.1, "death": 0.11}),
        ("00004", 10, {"birth": 0.1, "death": 0.11}),
        ("00020", 0, {"immigration": 1, "death": 0.1}),
        ("00021", 0, {"immigration": 10, "death": 0.1}),
    ],
)
def test_the_exact_engine_passes_the_stochastic_test_suite(data_dir, case, first, rates):
    truth = pd.read_csv(data_dir / "dsmts" / f"{case}-results.csv").iloc[1:]
    mean, sd = truth["X-mean"].to_numpy(), truth["X-sd"].to_numpy()
    x = grow("exact", first, **rates)["X"][:, 1:]
    z = np.sqrt(len(x)) * (x.mean(axis=0) - mean) / sd
    y = np.sqrt(len(x) / 2) * (((x - mean) ** 2).mean(axis=0) / sd**2 - 1)
    assert (abs(z) >= 3).sum() + (abs(y) >= 5).sum() <= 1


def test_final_sizes_match_the_exact_distribution():
    runs = sir("exact", 2.0, 1.0, 1, 30, runs=40_000)
    assert follows(runs.final_size(), sir_final_sizes(2.0, 1, 30))
    assert not follows(runs.final_size(), sir_final_sizes(2.1, 1, 30))


def test_binomial_final_sizes_approach_it_with_short_steps():
    assert follows(sir("binomial", 0.8, 0.4, 1, 12, step=0.05).final_size(), sir_final_sizes(2.0, 1, 12))


@pytest.mark.parametrize(("engine", "options"), [("exact", {}), ("binomial", {"step": 0.02})])
def test_means_approach_the_ode_as_the_population_grows(engine, options):
    ode = je.simulate(
        je.models.sir, {"beta": 0.3, "gamma": 0.1}, initial={"I": 0.02}, population=1, days=DAYS
    )
    gaps = [
        abs(sir(engine, 0.3, 0.1, size // 50, size, 512, **options)["I"].mean(axis=0) / size - ode["I"]).max()
        for size in (100, 1000, 20_000)
    ]
    assert gaps[0] > 3 * gaps[1] > 6 * gaps[2] and gaps[2] < 1e-3


@BOTH
def test_people_are_whole_and_the_flows_account_for_them(engine):
    runs = sir(engine, 5.0, 2.0, 3, 200)
    stocks = np.stack([runs[name] for name in "SIR"])
    assert stocks.shape == (3, 4000, DAYS + 1) and (stocks % 1 == 0).all() and stocks.min() == 0
    np.testing.assert_array_equal(stocks.sum(axis=0), 200)
    np.testing.assert_array_equal(np.diff(runs["I"]), runs.flows["infection"] - runs.flows["recovery"])


@pytest.mark.parametrize(
    ("engine", "step"), [("exact", 1), ("binomial", 1), ("binomial", 0.25), ("binomial", 0.05)]
)
def test_leaving_does_not_depend_on_the_step(engine, step):
    left = grow(engine, 1000, 2000, step, death=0.5)["X"][:, 2]
    assert follows(left, stats.binom.pmf(np.arange(1001), 1000, np.exp(-1))) and mean_is(left, 367.879)
    split = grow(engine, 1000, 2000, step, death=3, other=1)["A"][:, -1]
    assert follows(split, stats.binom.pmf(np.arange(1001), 1000, 0.25))


def test_binomial_births_are_poisson():
    births = grow("binomial", 0, 2000, 0.5, immigration=40).flows["gain"]
    assert follows(births.ravel(), stats.poisson.pmf(np.arange(200), 40))


def test_half_of_the_runs_die_out_early_at_an_r0_of_two():
    assert sir("exact", 2.0, 1.0, 1, 2000, 10_000).extinction(below=200) == pytest.approx(0.5, abs=0.016)


@BOTH
def test_a_batch_with_zero_rates_ends_and_a_bad_run_spoils_no_other(engine):
    over = {
        "initial.I": [0, 0, 5, 5, 5],
        "population": [100, 0, 100, 100, 100],
        "beta": [0.3, 0.3, 0, np.nan, 0.3],
    }
    with pytest.warns(je.JaxepiWarning, match="80 of 400 runs failed: 80 because an input is NaN"):
        runs = je.ensemble(
            je.models.sir, {"gamma": 0.1}, engine=engine, over=over, days=DAYS, runs=80, step=1
        )
    assert not runs.flows["infection"][:3].any() and np.isnan(runs["I"][3]).all()
    np.testing.assert_array_equal(runs.ok.all(axis=1), [True, True, True, False, True])
    np.testing.assert_array_equal(runs.extinction()[[0, 1, 3]], [1, 1, np.nan])
    # Run i of a scenario is run i of the same inputs alone.
    np.testing.assert_array_equal(runs["I"][4], sir(engine, 0.3, 0.1, 5, 100)["I"][:80])


@BOTH
def test_a_seed_gives_the_same_runs_in_any_batch_on_any_workers(engine, monkeypatch):
    many = sir(engine, 0.6, 0.2, 5, 2000, 1000, seed=7)["I"]
    assert (many != sir(engine, 0.6, 0.2, 5, 2000, 1000, seed=8)["I"]).any(axis=1).all()
    np.testing.assert_array_equal(sir(engine, 0.6, 0.2, 5, 2000, 3, seed=7)["I"], many[:3])
    for workers in (1, 5):
        monkeypatch.setattr("jaxepi._batching.blocks.cores", lambda workers=workers: workers)
        monkeypatch.setattr("jaxepi._batching.workers.cores", lambda workers=workers: workers)
        np.testing.assert_array_equal(sir(engine, 0.6, 0.2, 5, 2000, 700, seed=7)["I"], many[:700])


@BOTH
def test_runs_are_paired_across_scenarios(engine):
    low, high = (sir(engine, beta, 0.2, 5, 2000)["R"][:, 10] for beta in (0.5, 0.505))
    assert np.corrcoef(low, high)[0, 1] > 0.8


def tide(t):
    return 0.3 * (1 + jnp.sin(9 * t)) * (t > 0.41)


clinic = je.Model(
    "clinic",
    ["tidal", "smooth", "stepped", "imported"],
    {"curve": 0.0, "steps": 0.0, "imports": 0.0, "spike": 0.0},
    {
        "ebb": je.Flow(
            "tidal", None, lambda t, y, p: tide(t) + p.spike * jnp.exp(-np.pi * ((t - 1.03) / 0.02) ** 2)
        ),
        "fade": je.Flow("smooth", None, "curve"),
        "drop": je.Flow("stepped", None, "steps"),
        "arrive": je.Flow(None, "imported", "imports"),
    },
)


def visit(engine, spike=0.0, **options):
    schedules = {
        "curve": je.Smooth([0, 2], [0, 1]),
        "steps": je.Piecewise([0.7], [0.1, 0.6]),
        "imports": je.Piecewise([1.25, 1.75], [0, 100, 0]),
        "spike": spike,
    }
    first = {"tidal": 3, "smooth": 3, "stepped": 3}
    return je.ensemble(
        clinic, schedules, engine=engine, initial=first, times=[0, 0.9, 2], runs=20_000, **options
    )


@pytest.mark.parametrize(("engine", "options"), [("exact", {}), ("binomial", {"step": 0.01})])
def test_rates_may_change_in_time(engine, options):
    runs = visit(engine, **options)
    for place, t in ((1, 0.9), (2, 2.0)):
        hazards = {
            "tidal": integrate.quad(lambda s: 0.3 * (1 + np.sin(9 * s)), 0.41, t)[0],
            "smooth": t**3 / 4 - t**4 / 16,
            "stepped": 0.07 + 0.6 * (t - 0.7),
        }
        for name, hazard in hazards.items():
            assert follows(runs[name][:, place], stats.binom.pmf(range(4), 3, np.exp(-hazard))), (name, t)
    assert follows(runs["imported"][:, -1], stats.poisson.pmf(range(200), 50))


def test_a_spike_between_two_looks_is_reported_and_a_shorter_step_follows_it():
    with pytest.warns(je.JaxepiWarning, match="rose and fell again within one step"):
        visit("exact", spike=50.0)
    hazard = 1 + integrate.quad(lambda s: 0.3 * (1 + np.sin(9 * s)), 0.41, 2)[0]
    left = visit("exact", spike=50.0, step=0.02)["tidal"][:, -1]
    assert follows(left, stats.binom.pmf(range(4), 3, np.exp(-hazard)))
