"""A fit stands for its model: estimates, draws and scenarios, against SciPy."""

import copy
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from inference import outbreaks
from inference.outbreaks import DAYS, FIRST, PEOPLE, SETTING
from scipy.integrate import solve_ivp

import jaxepi as je

SIR, CASES = je.models.sir, {"cases": je.total("infection")}
STEP = je.Piecewise([20], [0.4, 0.4])
UNKNOWNS = {"beta.values": (0.05, 1.5), "initial.I": (1, 200)}


def infections(beta, changes=(), gamma=lambda t: 0.2, first=FIRST, days=80, doses=lambda t: 0):
    """In all, by SciPy, which stops at each change."""

    def slopes(t, y):
        new = beta(t) * y[0] * y[1] / PEOPLE
        return -new - doses(t), new - gamma(t) * y[1], new

    y, edges = [PEOPLE - first, first, 0], [0, *sorted(changes), days]
    for a, b in itertools.pairwise(edges):
        y = solve_ivp(slopes, (a + 1e-12, b - 1e-12), y, "DOP853", rtol=1e-11, atol=1e-9).y[:, -1]
    return y[2]


def stepped(values, at=20):
    return lambda t: values[int(t >= at)]


def fit_of(seed, model=SIR):
    counts = outbreaks.counts(np.random.default_rng(seed), outbreaks.incidence(stepped([0.5, 0.3])), 0.02)
    observe = outbreaks.observed(counts, noise="negative_binomial")
    return je.fit(
        model, {"beta": STEP, "gamma": 0.2}, unknowns=UNKNOWNS, observe=observe, starts=8, **SETTING
    )


@pytest.fixture(scope="module")
def fit():
    return fit_of(0)


def at(fit, **others):
    beta, first = fit.parameters["beta.values"], fit.parameters["initial.I"]
    return infections(**{"beta": stepped(beta), "changes": [20], "first": first} | others)


def total(run):
    return float(run.flows["infection"].sum())


def test_a_fit_brings_its_estimates_and_setting(fit):
    assert total(je.simulate(fit)) == pytest.approx(at(fit, days=DAYS), 1e-5)
    run = je.simulate(fit, end="2021-03-22")
    assert total(run) == pytest.approx(at(fit), 1e-5) and run.start == fit.start
    beta = fit.parameters["beta.values"]
    assert [je.r0(fit), je.r0(fit, time=30)] == pytest.approx(beta / 0.2)
    assert je.growth_rate(fit) == pytest.approx(beta[0] - 0.2)
    assert je.herd_immunity(fit) == pytest.approx(1 - 0.2 / beta[0])
    assert je.final_size(fit) == pytest.approx(at(fit, days=1500) + fit.parameters["initial.I"], 1e-4)
    np.testing.assert_array_equal(je.effective_r(fit), je.effective_r(fit.run))


def test_arguments_override_a_fit(fit):
    beta = fit.parameters["beta.values"]
    for arguments, others in [
        ({"parameters": {"gamma": 0.25}}, {"gamma": lambda t: 0.25}),
        ({"parameters": {"beta": 0.35}}, {"beta": lambda t: 0.35}),
        ({"parameters": {"beta.values[1]": 0.1}}, {"beta": stepped([beta[0], 0.1])}),
        ({"parameters": {"beta.times[0]": "2021-01-12"}}, {"beta": stepped(beta, 10), "changes": [10]}),
        ({"initial": {"I": 3}}, {"first": 3}),
    ]:
        assert total(je.simulate(fit, days=80, **arguments)) == pytest.approx(at(fit, **others), 1e-5)
    with pytest.warns(je.JaxepiWarning, match="initial state holds on 2021-01-01"):
        je.simulate(fit, start="2021-02-01", days=3)


def test_estimates_serve_as_parameters(fit):
    people = {"initial": {"I": 1}, "population": PEOPLE, "days": 80}
    copied = json.loads(json.dumps({name: np.array(x).tolist() for name, x in fit.parameters.items()}))
    for given in fit.parameters, copy.deepcopy(fit.parameters), copied, {"beta": STEP, **copied}:
        assert total(je.simulate(SIR, {"gamma": 0.2, **given}, **people)) == pytest.approx(at(fit), 1e-5)
    with pytest.raises(je.InputError, match="pass the Fit itself"):
        je.simulate(SIR, {"beta.values": copied["beta.values"]}, **people)
    for first in 5.0, 50.0:
        assert je.simulate(SIR, {"initial.I": first}, **people)["I"][0] == first


def test_the_sensitivity_analyses_take_a_fit(fit):
    local = je.elasticities(fit, names=["gamma"], outputs=CASES)
    ends = [at(fit, gamma=lambda t, h=h: 0.2 + h, days=DAYS) for h in (-1e-5, 1e-5)]
    assert local["derivative"].item() == pytest.approx(np.diff(ends)[0] / 2e-5, 1e-4)
    ranges = {"beta.values[1]": (0.2, 0.4), "gamma": (0.2, 0.2001)}
    assert je.sobol(fit, ranges=ranges, outputs=CASES, n=256)["ST"].values[0] == pytest.approx(
        [1, 0], abs=0.03
    )


def test_draws_are_crossed_with_a_design(fit):
    drawn = fit.draws(30, seed=3)
    table = je.sweep(fit, over={"beta.times[0]": [13, 20]}, draws=30, seed=3, outputs=CASES, days=80)
    assert table["cases"].dims == ("run", "draw") and table.encoding["ran_on"] == "lane kernels"
    expected = infections(stepped(drawn["beta.values"][7], 13), [13], first=drawn["initial.I"][7])
    assert table["cases"][0, 7] == pytest.approx(expected, 1e-5)
    # What the design or an argument sets is not drawn.
    design = je.grid({"beta.values[1]": [0.1, 0.2]})
    table = je.sweep(fit, over=design, draws=30, seed=3, initial={"I": 9}, outputs=CASES, days=80)
    expected = infections(stepped([drawn["beta.values"][7, 0], 0.2]), [20], first=9)
    assert table["cases"][1, 7] == pytest.approx(expected, 1e-5)


def test_scenarios_begin_where_the_data_end_or_on_their_date(fit):
    scenarios = {
        "masks": {"beta": {"multiply": 0.9}},
        "sooner": {"start": "2021-01-12", "beta": {"multiply": 0.9}},
        "care": {"start": 50.5, "gamma": 0.3, "beta": je.Smooth([60, 70], [0.3, 0.1])},
    }
    table = je.sweep(fit, scenarios=scenarios, outputs=CASES, days=80)["cases"]
    assert list(table["scenario"].values) == ["unchanged", *scenarios]
    beta = stepped(fit.parameters["beta.values"])

    def curve(t):
        x = np.clip((t - 60) / 10, 0, 1)
        return beta(t) if t < 50.5 else 0.3 - 0.2 * x**2 * (3 - 2 * x)

    expected = [
        at(fit),
        at(fit, beta=lambda t: beta(t) * (0.9 if t > DAYS else 1), changes=[20, DAYS]),
        at(fit, beta=lambda t: beta(t) * (0.9 if t > 10 else 1), changes=[10, 20]),
        at(fit, beta=curve, gamma=stepped([0.2, 0.3], 50.5), changes=[20, 50.5, 60, 70]),
    ]
    np.testing.assert_allclose(table, expected, rtol=1e-5)


def test_a_scenario_keeps_lags_domains_and_strata():
    model, people = je.models.seir_hcd.stratify("age", ["young", "old"]), {"young": 6e5, "old": 4e5}
    given = {"initial": {"E": {"young": 100}}, "population": people, "days": 60}
    scenarios = {"x": {"start": 20, "a": {"multiply": 4}, "nu": {"young": 0.01, "old": 0.1}}}
    table = je.sweep(model, {"a": 2}, scenarios=scenarios, outputs={"D": je.final("D")}, **given)
    by_hand = {"a": je.Piecewise([20], [2, 5]), "nu": je.Piecewise([20], [[0.03, 0.03], [0.01, 0.1]])}
    assert table["D"][1] == pytest.approx(float(je.simulate(model, by_hand, **given)["D"][-1].sum()), 1e-5)


def test_the_interval_of_what_is_averted_is_tight_and_true():
    base, scenarios = stepped([0.5, 0.3]), {"masks": {"beta": {"multiply": 0.98}}}
    truth = infections(base, [20]) - infections(lambda t: base(t) * (0.98 if t > DAYS else 1), [20, DAYS])
    ends = []
    for seed in range(40):
        cases = je.sweep(fit_of(seed), scenarios=scenarios, draws=200, seed=seed, outputs=CASES, days=80)[
            "cases"
        ]
        ends.append(np.quantile(cases[0] - cases[1], [0.025, 0.975]))
    low, high = np.transpose(ends)
    assert np.mean((low < truth) & (truth < high)) >= 0.85 and np.median(high - low) < 0.2 * truth


def test_a_forecast_pairs_its_scenarios(fit):
    ahead = je.forecast(fit, horizon=14, scenarios={"masks": {"beta": {"multiply": 0.99}}})
    reported, expected = (
        (each["unchanged"]["cases"] - each["masks"]["cases"]).sum(1) for each in (ahead.draws, ahead.expected)
    )
    beta = stepped(fit.parameters["beta.values"])
    masked = at(fit, beta=lambda t: beta(t) * (0.99 if t > DAYS else 1), changes=[20, DAYS], days=56)
    assert np.median(expected) == pytest.approx(at(fit, days=56) - masked, 0.03)
    assert np.std(reported - expected) < 0.06 * np.median(expected)
    alone = je.forecast(fit, horizon=14)
    np.testing.assert_array_equal(alone.draws["unchanged"]["cases"], ahead.draws["unchanged"]["cases"])


def test_a_scenario_moves_an_intervention():
    fit, scenarios = fit_of(0, SIR.vaccinate(500, start=70)), {"sooner": {"vaccination_start": 45}}
    expected = [at(fit, doses=stepped([0, 500], day), changes=[20, day]) for day in (70, 45)]
    table = je.sweep(fit, scenarios=scenarios, outputs=CASES, days=80)
    np.testing.assert_allclose(table["cases"], expected, rtol=1e-5)
    ahead = je.forecast(fit, horizon=38, scenarios=scenarios).expected
    averted = (ahead["unchanged"]["cases"] - ahead["sooner"]["cases"]).sum(1)
    assert np.median(averted) == pytest.approx(expected[0] - expected[1], 0.03)
    with pytest.raises(je.InputError, match="a time before scenario 'past' begins"):
        je.sweep(fit, scenarios={"past": {"vaccination_start": 5}}, outputs=CASES, days=80)


@pytest.mark.parametrize("extra", [8, 32])
def test_a_needless_change_hardly_widens_a_forecast(extra):
    mean = outbreaks.incidence(lambda t: 0.5 if t < 14 else 0.35 if t < 24 else 0.25)
    observe = outbreaks.observed(np.random.default_rng(0).poisson(mean), noise="poisson")
    widths = []
    for times in [14, 24], sorted([14, 24, extra]):
        given = {"beta": je.Piecewise(times, [0.3] * (len(times) + 1)), "gamma": 0.2}
        fit = outbreaks.fit(observe, given, unknowns={"beta.values": (0.05, 1)})
        widths.append(np.ptp(je.forecast(fit, horizon=28).quantiles[[0.05, 0.95]].values[-1]))
    assert widths[1] < 1.4 * widths[0]


def test_a_smooth_curve_is_known_by_its_two_halves():
    curve = je.Smooth([0, 20, 42], [0.5, 0.4, 0.3])
    data = outbreaks.incidence(lambda t: float(curve._at(t)))
    found = outbreaks.fit(outbreaks.observed(data), {"beta": curve, "gamma": 0.2}, unknowns=["beta.values"])
    run = je.simulate(SIR, {"gamma": 0.2} | copy.deepcopy(found.parameters), **SETTING)
    np.testing.assert_allclose(run.flows["infection"], data, 1e-4)
    assert "beta.times" not in repr(found) and np.isfinite(found.log_density(found.parameters))


def test_an_ensemble_rounds_a_fit_and_gives_each_draw_its_own_luck(fit):
    runs = je.ensemble(fit, {"beta": 0.3}, draws=40, runs=1, outputs=CASES, days=10)
    assert runs["cases"].dims == ("draw", "run") and (runs["initial.I"] % 1 == 0).all()
    # With common random numbers, draws that round to the same first cases would give the same run.
    assert np.unique(runs["cases"]).size > np.unique(runs["initial.I"]).size


def test_a_robust_schedule_is_tried_on_fresh_draws():
    fit = fit_of(0, SIR.scale("infection", 1.0, name="mask"))
    asked = {
        "control": {"mask_factor": (0, 1)},
        "limits": {"cases": (CASES["cases"], 56_000)},
        "during": (42, 84),
        "every": 21,
    }
    policy = je.optimize(fit, **asked, draws=5, days=84, starts=1)
    (sentence,) = (each for each in policy.verdict if "fresh draws" in each)
    schedule = {"mask_factor": policy.parameters["mask_factor"]}
    cases = je.sweep(fit, schedule, draws=2000, seed=9, outputs=CASES, days=84)["cases"]
    said = float(sentence.split("limit in ")[1].split("%")[0]) / 100
    assert said == pytest.approx(float((cases > 56_016).mean()), abs=0.06)


def test_a_store_holds_scenarios_and_draws(fit, tmp_path):
    asked = {"scenarios": {"x": {"gamma": 0.3}}, "draws": 8, "outputs": CASES, "days": 80}
    stored = je.sweep(fit, store=tmp_path / "runs.zarr", **asked)
    np.testing.assert_array_equal(stored["cases"].sel(scenario="x"), je.sweep(fit, **asked)["cases"][1])
    with pytest.raises(je.InputError, match="gamma"):
        je.sweep(fit, store=tmp_path / "runs.zarr", **asked | {"scenarios": {"x": {"gamma": 0.4}}})


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"scenarios": {"x": {"betta": 0.1}}}, "Did you mean 'beta'"),
        ({"scenarios": {"x": {"beta.values[1]": 0.1}}}, "sweep with over="),
        ({"scenarios": {"x": {"beta": 0.1}}, "days": None}, "by then the run is over"),
        ({"scenarios": {"x": {"beta": 0.1, "start": "soon"}}}, "start of scenario 'x'"),
        ({"scenarios": {"x": {"beta": {"multiply": -1}}}}, "factor on 'beta'"),
        ({"draws": 0}, "draws"),
        ({"draws": 5, "model": SIR, "population": 10}, "Pass the Fit"),
        ({"draws": 5, "parameters": {"beta": 0.3}, "initial": {"I": 1}}, "all alike"),
        ({"draws": 5, "parameters": {"beta.values[1]": -1}}, "must be"),
        ({}, "Say what varies"),
    ],
)
def test_an_impossible_request_is_explained(fit, wrong, words):
    with pytest.raises(je.InputError, match=words):
        je.sweep(**{"model": fit, "outputs": CASES, "days": 80} | wrong)


STUDY = """
model = "sir"
population = 100_000
start = 2021-01-01
initial.I = 20
parameters.gamma = 0.2
data.source = "cases.csv"
fit.unknowns.beta = [0.1, 1]
fit.observe.c = { column = "c", flow = "infection", noise = "poisson" }
ensemble = { days = 20, runs = 2, draws = 10 }
[sweep]
days = 80
scenarios.masks = { beta.multiply = 0.5 }
outputs.cases = { total = "infection" }
"""


def test_a_study_carries_draws_to_its_scenarios(study, cli):
    counts = np.random.default_rng(0).poisson(outbreaks.incidence(0.35))
    pd.Series(counts, outbreaks.DATES, name="c").to_csv("cases.csv", index_label="date")
    beta = study("fit", STUDY).result["parameters"]["beta"]
    shutil.move("out", "fit")
    averted = infections(lambda t: beta) - infections(stepped([beta, beta / 2], DAYS), [DAYS])
    ended = study("sweep", STUDY, "--fitted", "fit")
    row = ended.table("outcomes").set_index("scenario").loc["masks"]
    assert row.averted_low < averted < row.averted_high < 1.01 * averted
    assert (
        ended.result["draws"] == 200
        and "infection: the median and 95% interval" in ended.page
        and "averted" in ended.out
    )
    bands = ended.table("bands").query("scenario == 'masks'").set_index("time")
    assert bands.loc["2021-02-12", "averted_high"] < 1e-2 < bands.loc["2021-02-13", "averted_low"]
    assert len(study("ensemble", STUDY, "--fitted", "fit").table("runs")) == 20
    # Release 0.1 wrote neither the draws nor the days.
    result = json.loads(Path("fit/result.json").read_text())
    Path("fit/result.json").write_text(
        json.dumps({k: x for k, x in result.items() if k not in ("draws", "days")})
    )
    ended = study("sweep", STUDY + "[sweep.grid]\ngamma = [0.2, 0.3]", "--fitted", "fit")
    assert ended.table("outcomes")["averted_median"][2] == pytest.approx(averted, 1e-4)
    assert "There are no intervals" in ended.out
    assert (
        "holds no draws"
        in study("sweep", STUDY.replace("days = 80", "days = 80\ndraws = 9"), "--fitted", "fit").err
    )


def test_what_rests_on_a_poor_fit_says_so():
    observe = {"cases": je.Observed(np.linspace(500, 1, 30).round(), flow="infection", covers="day")}
    poor = je.fit(SIR, unknowns={"beta": (0.1, 0.2)}, observe=observe, initial={"I": 1}, population=1e5)
    with pytest.warns(je.JaxepiWarning, match="rest on a poor fit"):
        je.simulate(poor, days=40)
