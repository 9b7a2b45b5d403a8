import json
import warnings
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import twin
from scipy.interpolate import PchipInterpolator

import jaxepi as je
from jaxepi._kernels.cpu.lanes import LaneKernel
from jaxepi.models import seir, seir_hcd, sir

YEAR = {"initial": {"I": 10}, "population": 1e6, "days": 365}
DAYS = np.arange(366)
Y0 = [1e6 - 10, 10, 0]
SCENARIOS = json.loads((Path(__file__).parents[1] / "scenarios.json").read_text())
decay = je.Model("decay", ["X", "Y"], {"k": 0.1}, {"exit": je.Flow("X", "Y", "k")})


def stacked(run):
    return np.array([run[name] for name in run.model.compartments])


@pytest.mark.parametrize(
    "scenario", [each for each in SCENARIOS if each["model"] in ("sir", "seir_hcd")], ids=lambda s: s["name"]
)
def test_reference_scenarios_hold_with_default_settings(scenario):
    parameters = scenario["params"] | ({"a": je.Daily(scenario["daily_a"])} if "daily_a" in scenario else {})
    model = getattr(je.models, scenario["model"])
    run = je.simulate(model, parameters, initial=scenario["initial"], days=scenario["days"])
    for name, truth in scenario["states"].items():
        assert twin.error(np.asarray(run[name])[scenario["on_days"]], truth) < 1e-6
    assert twin.error(np.max(run["I"]), scenario["peak_I"]) < 1e-6
    assert np.argmax(run["I"]) == scenario["peak_I_day"]


@settings(max_examples=15)
@given(
    beta=st.floats(0, 4),
    gamma=st.floats(0, 2),
    population=st.sampled_from([1.0, 763.0, 1e6, 1.4e9]),
    share=st.floats(1e-9, 0.5),
    rtol=st.sampled_from([1e-3, 1e-6, 1e-9]),
)
def test_results_hold_rtol_for_people_and_for_fractions(beta, gamma, population, share, rtol):
    first = share * population
    run = je.simulate(
        sir, {"beta": beta, "gamma": gamma}, initial={"I": first}, population=population, days=365, rtol=rtol
    )
    truth = twin.sir(beta, gamma, [population - first, first, 0], DAYS)
    assert twin.error(stacked(run), truth, min(1, 1e-6 * population)) < rtol
    np.testing.assert_allclose(-np.diff(run["S"]), run.flows["infection"], atol=1e-12 * population)
    np.testing.assert_allclose(np.diff(run["R"]), run.flows["recovery"], atol=1e-12 * population)


def test_a_fierce_epidemic_leaves_no_negative_people_and_no_second_wave():
    run = je.simulate(sir, {"beta": 5, "gamma": 0.1}, **YEAR | {"days": 3650})
    assert stacked(run).min() >= -1e-6
    np.testing.assert_allclose(stacked(run).sum(0), 1e6, rtol=1e-9)
    assert (np.diff(run["I"])[10:] <= 0).all()


@pytest.mark.parametrize("wrap", [lambda call: call, jax.jit], ids=["direct", "traced"])
def test_a_second_wave_grows_from_far_below_one_person(wrap):
    def run(low):
        return je.simulate(sir, {"beta": je.Piecewise([10, 110], [0.3, low, 0.9]), "gamma": 0.5}, **YEAR)

    truth = twin.sir(lambda t, opened: {0: 0.3, 10: 0.0, 110: 0.9}[opened], 0.5, Y0, DAYS, [10, 110])
    assert truth[1].min() < 1e-20 < 1e5 < truth[1].max()
    assert twin.error(stacked(wrap(run)(0.0)), truth) < 1e-6


def test_a_half_day_event_is_not_stepped_over():
    model = je.Model("imports", ["I"], {"rate": 0}, {"arrival": je.Flow(None, "I", "rate")})
    run = je.simulate(
        model, {"rate": je.Piecewise([200.25, 200.75], [0, 100, 0])}, initial={"I": 10}, days=365
    )
    assert run["I"][-1] == pytest.approx(60, abs=1e-9)
    assert run.flows["arrival"][200] == pytest.approx(50, abs=1e-9)


def test_stiff_rates_fall_back_to_an_implicit_solver():
    run = je.simulate(seir, {"sigma": 1e5}, **YEAR)
    assert np.abs(run["I"] - twin.sir(0.3, 0.1, Y0, DAYS)[1]).max() < 1e-3 * 1e6


def test_one_case_in_a_billion_is_counted():
    run = je.simulate(sir, {"beta": 0.3, "gamma": 0.1}, initial={"I": 1}, population=1.4e9, days=365)
    assert run["S"].dtype == np.float64
    np.testing.assert_allclose(
        run.flows["infection"][:7], np.diff(1.5 * np.exp(0.2 * np.arange(8))), rtol=1e-6
    )


@pytest.mark.parametrize("switch", [30.0, 30.3])
def test_an_undeclared_jump_is_resolved_by_the_error_check(switch):
    model = je.Model(
        "switch",
        ["X", "Y"],
        {},
        {"exit": je.Flow("X", "Y", lambda t, y, p: jnp.where(t < switch, 0.01, 0.1))},
    )
    run = je.simulate(model, initial={"X": 1000}, days=50)
    assert run["X"][-1] == pytest.approx(1000 * np.exp(-0.01 * switch - 0.1 * (50 - switch)), rel=1e-6)


def test_counts_cover_the_day_that_ends_at_their_label():
    table = je.simulate(decay, initial={"X": 1000}, days=10, start="2020-02-28").to_pandas()
    assert table.index[2] == pd.Timestamp("2020-03-01")
    np.testing.assert_allclose(table["exit"][:3], [np.nan, 95.163, 86.107], atol=1e-3)
    assert list(table) == ["X", "Y", "exit"]


@pytest.mark.parametrize("times", [[0, 0.25, 7, 40.5], [3, 4.5, 20, 21]])
def test_any_saved_times(times):
    run = je.simulate(decay, initial={"X": 1000}, times=times)
    truth = 1000 * np.exp(-0.1 * np.array(times))
    np.testing.assert_array_equal(run.times, times)
    np.testing.assert_allclose(run["X"], truth, rtol=1e-6)
    np.testing.assert_allclose(run.flows["exit"], -np.diff(truth), rtol=1e-6)


def test_a_dated_value_holds_during_its_day_and_acts_late_by_its_lag():
    rates = pd.Series([0.1, 0.2, 0.4], pd.date_range("2020-01-02", periods=3))
    late = je.Model(
        "late", ["X"], {"k": je.Parameter(0, lag="lag"), "lag": 0}, {"exit": je.Flow("X", None, "k")}
    )
    for lag, hazards in {0: [0.1, 0.2, 0.4], 1: [0.1, 0.1, 0.2], 0.5: [0.1, 0.15, 0.3]}.items():
        for k in (rates[::-1], je.Daily(rates.to_numpy()), je.Piecewise(rates.index[1:], rates.to_numpy())):
            run = je.simulate(late, {"k": k, "lag": lag}, initial={"X": 1}, days=3, start="2020-01-01")
            np.testing.assert_allclose(-np.diff(np.log(run["X"])), hazards, rtol=1e-5)


def test_a_series_with_blanks_or_an_early_end_says_so():
    rates = pd.Series([0.1, np.nan, 0.3], pd.date_range("2020-01-02", periods=3))
    with pytest.warns(je.JaxepiWarning) as caught:
        run = je.simulate(decay, {"k": rates}, initial={"X": 1}, days=10, start="2020-01-01")
    assert "first on 2020-01-03" in str(caught[0].message)
    assert "ends on 2020-01-04" in str(caught[1].message)
    assert np.log(run["X"][-1]) == pytest.approx(-0.2 - 8 * 0.3, rel=1e-6)


def test_smooth_is_the_monotone_cubic_through_its_knots():
    # Flat pieces on both sides give SciPy's curve our end slopes of zero.
    knots, values = [20.5, 40, 55, 90], [0.4, 0.3, 0.05, 0.25]
    curve = PchipInterpolator([0, *knots, 365], [0.4, *values, 0.25])
    run = je.simulate(sir, {"beta": je.Smooth(knots, values), "gamma": 0.1}, **YEAR)
    assert twin.error(stacked(run), twin.sir(lambda t, _: curve(t), 0.1, Y0, DAYS, knots)) < 1e-6


def test_fixed_steps_converge_at_fourth_order_and_warn_when_coarse():
    truth = twin.sir(0.6, 0.1, Y0, DAYS)
    with pytest.warns(je.JaxepiWarning, match="more than rtol"):
        runs = [je.simulate(sir, {"beta": 0.6, "gamma": 0.1}, step=h, **YEAR) for h in (0.5, 0.25)]
    assert twin.error(stacked(runs[0]), truth) / twin.error(stacked(runs[1]), truth) == pytest.approx(
        16, rel=0.15
    )


def test_a_solver_of_the_users_choice():
    run = je.simulate(decay, initial={"X": 1000}, days=10, solver=diffrax.Dopri8())
    assert run["X"][-1] == pytest.approx(1000 / np.e, rel=1e-7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxepiWarning)
        run = je.simulate(decay, initial={"X": 1000}, days=10, solver=diffrax.Euler(), step=0.5)
    assert run["X"][-1] == pytest.approx(1000 * 0.95**20, rel=1e-12)


def test_a_direct_call_raises_with_the_reason():
    model = je.Model("drain", ["X"], {}, {"in": je.Flow(None, "X", lambda t, y, p: -1.0)})
    with pytest.raises(je.SolverError, match="below zero"):
        je.simulate(model, initial={"X": 5}, days=10)


def test_other_numbers_compile_nothing(monkeypatch):
    compiled, compile_one = [], LaneKernel.__init__
    monkeypatch.setattr(LaneKernel, "__init__", lambda *given: compiled.append(given) or compile_one(*given))

    def run(beta, first, population, change):
        parameters = {"beta": beta, "gamma": je.Piecewise([change], [0.1, 0.2])}
        je.simulate(sir, parameters, initial={"I": first}, population=population, days=77)

    run(0.3, 10, 1e6, 5)
    assert len(compiled) == 1
    for number, kind in enumerate([int, float, np.float32, np.float64, np.int32] * 4):
        run(kind(number % 3), kind(number), kind(1000 + number), kind(number * 1.25))
    assert len(compiled) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"gama": 0.1}}, "Did you mean 'gamma'"),
        ({"initial": {"i": 1}}, "Did you mean 'I'"),
        ({"parameters": {"beta": -1}}, "'beta' must be finite and not negative, but it is -1"),
        ({"parameters": {"beta": np.nan}}, "'beta' must be finite"),
        ({"parameters": {"beta": "fast"}}, "'beta' must be a number"),
        ({"parameters": {"beta": [0.1, 0.2]}}, "use Daily or Piecewise"),
        ({"parameters": {"a": 5.5}}, "'a' must be from 0 to 5"),
        ({"parameters": {"a": je.Piecewise([3], [1, 6])}}, "includes 6"),
        ({"parameters": {"a": je.Piecewise(["2020-03-01"], [1, 2])}}, "Pass start="),
        ({"parameters": {"tau": je.Piecewise([3], [1, 2])}}, "single number"),
        ({"initial": {"I": -1}}, "initial I must be finite and not negative"),
        ({"initial": {"I": 2e6}}, "more than the population"),
        ({"initial": {"S": 5, "I": 1}}, "Leave out the initial S"),
        ({"initial": None, "population": None}, "nobody"),
        ({"days": 0}, "days must be a whole number"),
        ({"days": 2.5}, "days must be a whole number"),
        ({"times": [0, 1]}, "either days="),
        ({"days": None, "times": [0, 2, 1]}, "rise strictly"),
        ({"start": "23/03/2020"}, "start must be a date"),
        ({"rtol": 0}, "rtol"),
        ({"step": -1}, "step"),
        ({"solver": "Tsit5"}, "diffrax solver"),
        ({"solver": diffrax.Euler()}, "needs step="),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(je.InputError, match=message):
        je.simulate(seir_hcd, **YEAR | change)


def test_calls_that_share_their_preparation_share_nothing_else():
    town = {"initial": {"I": 100}, "population": 100, "days": 20}
    runs = {
        (day, rate): je.simulate(je.models.sir, {"gamma": je.Piecewise([day], [0, rate])}, **town)
        for day in (5, 5.5, 12)
        for rate in (0.1, 0.3)
    }
    for (day, rate), run in runs.items():
        assert run["I"][-1] == pytest.approx(100 * np.exp(-rate * (20 - day)), rel=1e-6)
    for wrong in -0.1, np.nan, np.inf:
        with pytest.raises(je.InputError, match="gamma"):
            je.simulate(je.models.sir, {"gamma": wrong}, **town)


def test_a_repeated_call_with_plain_numbers_is_the_same_as_a_first():
    def both(parameters, **people):
        arrays = {name: np.array(value) for name, value in parameters.items()}
        return [
            je.simulate(model, each, days=30, start="2021-01-01", **people) for each in (parameters, arrays)
        ]

    model = je.models.seir.split("I", 2)
    for beta, first, population in (0.3, 5, 1000), (0.5, 7.5, 2e3), (np.float64(0.9), 1, 10):
        for people in (
            {"initial": {"I": first}, "population": population},
            {"initial": {"S": population, "E": first}},
        ):
            quick, slow = both({"gamma": 0.2, "beta": beta}, **people)
            assert quick.to_pandas().equals(slow.to_pandas()) and quick.parameters == slow.parameters
            assert je.r0(quick) == je.r0(slow) and quick._people == slow._people
            quick.times[:], quick.parameters["sigma"][...] = 0, 9
    with pytest.raises(je.InputError, match="more than the population"):
        both({"gamma": 0.2, "beta": 0.3}, initial={"I": 11}, population=10)
    with pytest.raises(je.InputError, match="'beta' must be"):
        both({"gamma": 0.2, "beta": -1}, initial={"I": 1}, population=10)
