"""The error check where it is hardest. No run that is called ok may be off by more than rtol.

Each sweep keeps one number, so that no other output can give a lucky agreement away.
`JAXEPI_HARD_RUNS=50000` runs that many of each case.
"""

import functools
import itertools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._engines.ode.accuracy import Accuracy

RUNS, PEOPLE = int(os.environ.get("JAXEPI_HARD_RUNS", 2000)), 1e6


class Case(NamedTuple):
    """SEIRS whose transmission is scaled by `scale(xp, t, I, a, b)`, with `doses` a day from S to R."""

    days: int
    ranges: dict
    scale: object = lambda xp, t, I, a, b: 1.0
    # SciPy needs to be told not to step over a pulse.
    longest: float = 1.0


def lockdown(xp, t, I, a, b):
    return xp.where((t >= 20) & (t < a), b, 1.0)


USUAL = {"beta": (0.25, 0.6), "kappa": (0.15, 0.5), "gamma": (0.08, 0.2)}
CASES = {
    "R0 near 1": Case(2000, {"beta": (0.195, 0.22), "kappa": (0.2, 1), "gamma": (0.2, 0.2)}),
    "a wave from far below one person": Case(
        900,
        {"beta": (0.6, 1), "kappa": (0.3, 1), "gamma": (0.2, 0.3), "a": (150, 400), "b": (0, 0.1)},
        lockdown,
    ),
    "recurrent waves": Case(
        3650,
        USUAL | {"waning": (1 / 1500, 1 / 200), "a": (0, 0.25)},
        lambda xp, t, I, a, b: 1 + a * xp.cos(2 * np.pi * t / 365),
    ),
    "very fast": Case(30, {"beta": (5, 60), "kappa": (1, 20), "gamma": (0.2, 4)}),
    "kinks": Case(
        300,
        USUAL | {"a": (1e3, 5e4), "b": (10, 90)},
        lambda xp, t, I, a, b: xp.minimum(1, a / (I + 1)) * (1 + 0.3 * xp.abs(xp.sin(t / b))),
    ),
    "doses that run out": Case(300, USUAL | {"doses": (3e3, 3e4)}),
    "a short pulse": Case(
        200,
        USUAL | {"beta": (0.05, 0.25), "a": (20, 150), "b": (0.1, 1)},
        lambda xp, t, I, a, b: 1 + 30 * xp.exp(-(((t - a) / b) ** 2)),
        longest=0.05,
    ),
    "a steep switch, on and off": Case(
        200,
        USUAL | {"beta": (0.05, 0.25), "a": (20, 150), "b": (0.02, 1)},
        lambda xp, t, I, a, b: 1 + 5 * (xp.tanh((t - a) / b) - xp.tanh((t - a - 3) / b)),
        longest=0.05,
    ),
    "a jump on the state": Case(
        300, USUAL | {"a": (1e2, 1e4), "b": (0.85, 2)}, lambda xp, t, I, a, b: xp.where(a < I, b, 1.0)
    ),
}
OUTPUTS = {"last": je.final("I"), "peak": je.peak("I"), "cases": je.total("infection")}


@functools.cache
def model_of(name):
    case = CASES[name]
    flows = {
        "infection": je.Infection(
            "S", "E", {"I": "beta"}, scale=lambda t, y, p: case.scale(jnp, t, y.I, p.a, p.b)
        ),
        "onset": je.Flow("E", "I", "kappa"),
        "recovery": je.Flow("I", "R", "gamma"),
        "waning": je.Flow("R", "S", "waning"),
    }
    if "doses" in case.ranges:
        flows["doses"] = je.Flow("S", "R", "doses", total=True)
    return je.Model("hard", list("SEIR"), dict.fromkeys([*USUAL, "waning", "doses", "a", "b"], 0.0), flows)


def by_scipy(case, beta, kappa, gamma, waning=0, doses=0, a=0, b=0):
    def field(t, y):
        S, E, I, R, _ = y
        new, given = case.scale(np, t, I, a, b) * beta * max(S, 0) * I / PEOPLE, doses * (S > 0)
        return (
            waning * R - new - given,
            new - kappa * E,
            kappa * E - gamma * I,
            gamma * I - waning * R + given,
            new,
        )

    options = {
        "rtol": 1e-12,
        "atol": [1e-7, 1e-150, 1e-150, 1e-9, 1e-9],
        "max_step": case.longest,
        "first_step": 1e-4,
    }
    days = np.arange(case.days + 1)
    course = solve_ivp(field, (0, case.days), [PEOPLE - 20, 10, 10, 0, 0], "DOP853", days, **options).y
    return course[2, -1], course[2].max(), course[4, -1]


def swept(name, outputs, rtol):
    case, random = CASES[name], np.random.default_rng(13)
    over = {key: random.uniform(*ends, RUNS) for key, ends in case.ranges.items()}
    setting = {"initial": {"E": 10, "I": 10}, "population": PEOPLE, "days": case.days, "progress": False}
    return je.sweep(model_of(name), over=over, outputs=outputs, rtol=rtol, **setting)


@functools.cache
def truth_of(name):
    """jaxepi's own tightest results, once SciPy has vouched for some."""
    truth = swept(name, OUTPUTS, 1e-9)
    for run in range(2):
        row = truth.isel(run=run)
        expected = by_scipy(CASES[name], **{key: float(row[key]) for key in CASES[name].ranges})
        np.testing.assert_allclose([row[key] for key in OUTPUTS], expected, rtol=2e-8, atol=2e-8)
    return truth


def errors(name, output, rtol):
    """Of each run, as a multiple of rtol; NaN if it failed."""
    truth, found = truth_of(name)[output].values, swept(name, {output: OUTPUTS[output]}, rtol)
    assert found.encoding["ran_on"].startswith("lane kernels")
    return abs(found[output].values - truth) / np.maximum(truth, 1) / rtol


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("scheme", ["taylor", "cash_karp", "rosenbrock"])
@pytest.mark.parametrize("name", CASES)
def test_no_run_that_is_called_ok_is_far_off(name, scheme, monkeypatch):
    truth_of(name)
    stages = Accuracy.stages

    def from_scheme_on(*given):
        return itertools.dropwhile(lambda stage: stage.method.scheme != scheme, stages(*given))

    monkeypatch.setattr(Accuracy, "stages", from_scheme_on)
    for output in OUTPUTS:
        for rtol in (1e-3, 1e-6):
            found = errors(name, output, rtol)
            assert np.isnan(found).mean() < 0.01, (output, rtol)
            assert np.nanmax(found) <= 1, (output, rtol)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("name", CASES)
def test_on_a_gpu_too(name, gpu):
    with jax.default_device("cpu"):
        truth, on_lanes = truth_of(name)["last"].values, swept(name, {"last": OUTPUTS["last"]}, 1e-3)
    with jax.default_device(gpu):
        found = swept(name, {"last": OUTPUTS["last"]}, 1e-3)
    assert found.encoding["ran_on"].startswith("GPU kernels")
    np.testing.assert_array_equal(found["status"], on_lanes["status"])
    assert np.nanmax(abs(found["last"].values - truth) / np.maximum(truth, 1)) <= 1e-3
    np.testing.assert_array_equal(found["last"], on_lanes["last"])


def test_a_fast_wave_that_returns_within_the_year():
    """Here a decline of hundreds of e-folds magnifies each step's error most."""
    random = np.random.default_rng(1)
    ranges = {
        "alpha_E": (0.1, 2),
        "alpha_I": (0, 1),
        "kappa": (0.1, 2),
        "beta": (0.05, 1),
        "a.times[1]": (50, 250),
    }
    over = {name: random.uniform(*ends, 10 * RUNS) for name, ends in ranges.items()}
    given = {
        "over": over,
        "outputs": {"I": je.final("I")},
        "initial": {"E": 10},
        "population": PEOPLE,
        "days": 365,
    }
    lifted = functools.partial(
        je.sweep, je.models.seir_hcd, {"a": je.Piecewise([8, 100], [0, 5, 0])}, **given
    )
    truth = lifted(rtol=1e-9)["I"].values
    for rtol in (1e-3, 1e-6):
        assert np.max(abs(lifted(rtol=rtol)["I"].values - truth) / np.maximum(truth, 1)) <= rtol
