"""The catalogue against reference solutions, closed forms and recursions written out by hand."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxepi as je
from jaxepi import models

SCENARIOS = json.loads((Path(__file__).parents[1] / "scenarios.json").read_text())


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario["name"])
def test_reference_scenario(scenario):
    model, parameters = getattr(models, scenario["model"]), dict(scenario["params"])
    if "daily_a" in scenario:
        parameters["a"] = je.Daily(scenario["daily_a"])
    run = je.simulate(model, parameters, initial=scenario["initial"], days=scenario["days"])
    for name, truth in scenario["states"].items():
        error = abs(np.asarray(run[name])[scenario["on_days"]] - truth) / np.maximum(np.abs(truth), 1)
        assert error.max() < 1e-6
    assert np.max(np.asarray(run["I"])) == pytest.approx(scenario["peak_I"], rel=1e-6)
    if "r0" in scenario:
        assert je.r0(run) == pytest.approx(scenario["r0"], rel=1e-12)
    if "r0_by_source" in scenario:
        assert je.r0(run, by="source") == pytest.approx(scenario["r0_by_source"], rel=1e-12)


@pytest.mark.parametrize(
    ("outbreak", "whole", "parts"),
    [
        ("sierra_leone", 1.776, (1.095, 0.246, 0.435)),
        ("liberia", 2.317, (1.356, 0.401, 0.560)),
        ("kikwit", 2.694, (0.499, 0.424, 1.771)),
    ],
)
def test_ebola_presets(outbreak, whole, parts):
    preset, observed = models.seihfr_preset(outbreak), models.seihfr_preset(outbreak, shares=True)
    assert je.r0(models.seihfr, **preset) == pytest.approx(whole, abs=5e-4)
    assert je.r0(models.seihfr, **preset, by="source") == pytest.approx(
        dict(zip("IHF", parts, strict=True)), abs=5e-4
    )
    shares = observed["parameters"]
    for name, weight in models.seihfr_weights(shares["theta"], shares["delta"], preset["parameters"]).items():
        assert weight == pytest.approx(preset["parameters"][name], abs=0.002)


def test_swept_shares_are_the_shares_that_a_run_shows():
    table = je.sweep(
        models.seihfr_shares,
        over={"theta": [0.0, 0.3, 1.0], "delta": [1.0, 0.6, 0.0]},
        outputs={name: je.total(name) for name in ("onset", "admission", "burial")},
        initial={"E": 1000},
        days=600,
    )
    assert_allclose(table.admission / table.onset, table.theta, atol=1e-6)
    assert_allclose(table.burial / table.onset, table.delta, atol=1e-6)


def test_conversion_is_differentiable_and_checked():
    def weight(delta):
        return models.seihfr_weights(0.4, delta)["theta_1"]

    assert jax.grad(weight)(0.8) == pytest.approx((weight(0.8 + 1e-6) - weight(0.8 - 1e-6)) / 2e-6, rel=1e-6)
    with pytest.raises(je.InputError, match="theta must be from 0 to 1"):
        models.seihfr_weights(41.2, 0.8)
    with pytest.raises(je.InputError, match="Did you mean 'liberia'"):
        models.seihfr_preset("Liberia")


def test_sir_peak_has_its_closed_form():
    run = je.simulate(
        models.sir,
        {"beta": 0.3, "gamma": 0.1},
        initial={"I": 10},
        population=1e6,
        times=np.linspace(55, 67, 2401),
    )
    assert run["I"].max() == pytest.approx(1e6 - 1e6 / 3 * (1 + np.log(3 * (1 - 1e-5))), rel=1e-6)


def test_core_groups_give_the_formula_of_anderson_and_may():
    sizes, partners = np.array([200.0, 9800.0]), np.array([40.0, 1.2])
    mean = np.average(partners, weights=sizes)
    variance = np.average((partners - mean) ** 2, weights=sizes)
    given = {"partners": partners, "transmission": 0.25, "nu": 1 / 182.5, "mu": 0}
    assert je.r0(models.core_groups, given, population=sizes) == pytest.approx(
        0.25 * (mean + variance / mean) * 0.5
    )
    alone = je.r0(models.core_groups, given | {"assortativity": 1}, population=sizes)
    assert alone == pytest.approx(0.25 * 40 * 0.5)


def test_syphilis_needs_its_core():
    def infections(core):
        people = np.array([[45_000, 5_000, core]] * 2)
        first = {"I1": {"men, active": 10}}
        run = je.simulate(models.syphilis, initial=first, population=people, times=7 * np.arange(209))
        assert_allclose(sum(run[name] for name in run.model.compartments)[-1], people, rtol=1e-12)
        assert min(run[name].min() for name in run.model.compartments) >= 0
        return je.r0(run), np.asarray(run.flows["infection"]).sum((1, 2))

    number, weekly = infections(core=0)
    assert number < 1 and weekly.sum() < 10
    number, weekly = infections(core=100)
    assert number > 1 and weekly.sum() > 1000 and weekly[-1] < weekly.max() / 2


def test_enko_follows_his_recursion():
    run = je.simulate(models.enko, {"k": 3}, initial={"I": 1}, population=400, days=15)
    susceptible, cases = 399, 1
    for generation in range(1, 16):
        cases = susceptible * (1 - (1 - cases / 399) ** 3)
        susceptible -= cases
        assert run["I"][generation] == pytest.approx(cases, rel=1e-9)
    assert je.r0(run) == pytest.approx(3 * 400 / 399)


def test_a_fit_recovers_the_undetected_from_those_found():
    screened, hidden, came = [150.0, 400, 250, 600, 300, 700, 500, 900], 1000.0, []
    for found in screened:
        came.append(0.45 * hidden)
        hidden += 0.9 * hidden - found - came[-1]
    years = 365 * np.arange(1, 9)
    given = {"screened": je.Piecewise(years[:-1], screened)}
    run = je.simulate(
        models.detection_balance, given | {"r": 0.9, "beta": 0.45}, initial={"X": 1000}, times=[0, *years]
    )
    assert_allclose(run.flows["self_referral"], came, rtol=1e-12)
    assert je.r0(run) == pytest.approx(2)
    fit = je.fit(
        models.detection_balance,
        given,
        unknowns={"r": (0.58, 1.15), "beta": (0.1, 1), "initial.X": (100, 5000)},
        observe={"came": je.Observed(pd.Series(came, years), flow="self_referral", covers="interval")},
        starts=8,
    )
    assert fit.parameters["initial.X"] == pytest.approx(1000, rel=1e-4)


def test_front_travels_at_the_minimal_speed():
    given = {"kernel": [0, 1, 0], "diffusion": 1.0}
    people = {
        "initial": {"I": {"0": 10}},
        "population": np.full(400, 1000),
        "times": [250, 400],
        "rtol": 1e-4,
    }
    reached = np.asarray(je.simulate(models.kendall, given, **people)["R"]).sum(1) / (1000 * 0.94048)
    speed = minimize_scalar(lambda k: (2 * (np.cosh(k) - 1) + 0.2) / k, bounds=(0.01, 5)).fun
    assert np.diff(reached)[0] / 150 == pytest.approx(speed, rel=0.02)
    assert je.simulate(models.kendall, given | {"beta": 0.09}, **people)["R"][-1].sum() < 100


def test_models_are_built_only_when_asked_for():
    code = "import sys, jaxepi.models; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
