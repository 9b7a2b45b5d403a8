"""A scenario reaches everything that reads a parameter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error")

SIR = je.models.sir
FATAL = je.Model("m", SIR.compartments, {"beta": 0.3, "gamma": 0.1, "cfr": 0.01, "seed": 10.0}, SIR.flows)
CITY = {"initial": {"I": 10}, "population": 1e6, "days": 300}
CONTACTS = np.array([[2, 0.5], [1, 1]])
AGES = FATAL.stratify("age", ["young", "old"], mixing=CONTACTS)
TOWN = {"initial": {"I": [5, 5]}, "population": [6e4, 3e4], "days": 60}


def deaths(run):
    return run.parameters["cfr"] * run.flows["infection"].sum()


def deaths_by_day(run):
    return (run.parameters["cfr"].values_at(run.times[:-1]) * run.flows["infection"]).sum()


def test_an_output_sees_its_scenario():
    scenarios = {"halved": {"cfr": {"multiply": 0.5}}, "set": {"cfr": 0.002}}
    table = je.sweep(FATAL, scenarios=scenarios, outputs={"deaths": deaths}, **CITY)
    assert_allclose(table["deaths"], [9404.7, 4702.4, 1880.9], atol=0.06)


@pytest.mark.parametrize("cfr", [0.01, je.Piecewise([80], [0.01, 0.03]), je.Smooth([20, 90], [0.01, 0.03])])
def test_from_a_later_day_it_sees_a_schedule(cfr):
    given = {"scenarios": {"later": {"start": 60, "cfr": {"multiply": 0.5}}}, **CITY}
    table = je.sweep(FATAL, {"cfr": cfr}, outputs={"deaths": deaths_by_day}, **given)
    days = np.arange(300)
    usual = je.simulate(FATAL, **CITY).flows["infection"] * (cfr if cfr == 0.01 else cfr.values_at(days))
    assert_allclose(table["deaths"], [usual.sum(), np.where(days < 60, usual, usual / 2).sum()], 1e-5)
    with pytest.raises(je.InputError, match="values_at"):
        je.sweep(FATAL, {"cfr": cfr}, outputs={"deaths": deaths}, **given)


def test_thresholds_apply_a_change_once():
    outputs = {"first": je.r0, "later": lambda run: je.r0(run, time=70)}
    scenarios = {"now": {"beta": {"multiply": 0.5}}, "then": {"start": 60, "beta": {"multiply": 0.5}}}
    table = je.sweep(FATAL, scenarios=scenarios, outputs=outputs, **CITY)
    assert_allclose([table["first"], table["later"]], [[3, 1.5, 3], [3, 1.5, 1.5]])


def test_a_run_with_the_parameters_of_a_scenario_repeats_that_scenario():
    outputs = {"again": lambda run: je.r0(run.model, run.parameters), "beta": lambda run: run["beta"][0]}
    table = je.sweep(FATAL, scenarios={"now": {"beta": {"multiply": 0.5}}}, outputs=outputs, **CITY)
    assert_allclose([table["again"], table["beta"]], [[3, 1.5], [0.3, 0.15]])


def test_an_initial_value_sees_a_change_from_time_zero():
    scenarios = {"now": {"seed": {"multiply": 3}}, "then": {"start": 5, "seed": {"multiply": 3}}}
    given = CITY | {"initial": {"I": lambda p: 2 * p.seed}}
    table = je.sweep(FATAL, scenarios=scenarios, outputs={"I": je.trajectory("I")}, **given)
    assert_allclose(table["I"][:, 0], [20, 60, 20])


def test_a_factor_goes_element_by_element():

    factor = np.array([[0.2, 0.7], [1, 0.9]])
    labelled = pd.DataFrame(factor, ["young", "old"], ["young", "old"]).iloc[::-1, ::-1]
    closing = je.Piecewise([10], [CONTACTS, CONTACTS * factor])
    meant = [
        ({"age_mixing": {"multiply": factor}}, {"age_mixing": CONTACTS * factor}),
        ({"age_mixing": {"multiply": labelled}, "start": 10}, {"age_mixing": closing}),
        (
            {"age_mixing": {"multiply": je.Piecewise([10], [np.ones((2, 2)), factor])}},
            {"age_mixing": closing},
        ),
        ({"beta": {"multiply": {"old": 0.5}}}, {"beta": [0.3, 0.15]}),
    ]
    scenarios = {str(number): changes for number, (changes, _) in enumerate(meant)}
    table = je.sweep(AGES, scenarios=scenarios, outputs={"R": je.final("R", by="age")}, **TOWN)
    assert_allclose(table["R"][1:], [je.simulate(AGES, each, **TOWN)["R"][-1] for _, each in meant], 1e-5)


@pytest.mark.parametrize(("name", "factor"), [("age_mixing", [0.5, 1]), ("beta", np.ones((2, 2)))])
def test_a_factor_of_another_shape_is_refused(name, factor):
    with pytest.raises(je.InputError, match="shaped like the parameter"):
        je.sweep(AGES, scenarios={"a": {name: {"multiply": factor}}}, outputs={"R": je.final("R")}, **TOWN)


def test_a_forecast_takes_a_matrix_too():
    counts = np.asarray(je.simulate(AGES, **TOWN | {"days": 12}).flows["infection"].sum(1)).round()
    people = {key: TOWN[key] for key in ("initial", "population")}
    observe = {"cases": je.Observed(counts, flow="infection", noise="poisson", covers="day")}
    fit = je.fit(AGES, unknowns={"beta": (0.2, 0.4)}, observe=observe, starts=4, **people)
    factor = np.array([[0.2, 0.7], [1, 0.9]])
    scenarios = {"times": {"age_mixing": {"multiply": factor}}, "set": {"age_mixing": CONTACTS * factor}}
    ahead = je.forecast(fit, horizon=7, scenarios=scenarios).expected
    assert_allclose(ahead["times"]["cases"], ahead["set"]["cases"], 1e-6)
    assert ahead["times"]["cases"].sum() < 0.7 * ahead["unchanged"]["cases"].sum()


def test_an_intervention_is_not_put_off_unasked():
    model, given = FATAL.vaccinate(500, start=70), {"outputs": {"V": je.final("V")}, **CITY | {"days": 80}}
    with pytest.raises(je.InputError, match="a time before scenario 'a' begins, on day 42"):
        je.sweep(model, scenarios={"a": {"start": 42, "vaccination_start": 5}}, **given)
    scenarios = {"soon": {"start": 42, "vaccination_start": 42}, "past": {"start": 5, "vaccination_start": 5}}
    assert_allclose(je.sweep(model, scenarios=scenarios, **given)["V"], 500 * np.array([10, 38, 75]))


def cases_in(model, scenario, parameters=None, **given):
    table = je.sweep(
        model, parameters, scenarios={"s": scenario}, outputs={"n": je.total("infection")}, **given
    )
    return table["n"].values[1]


def cases_of(model, parameters, **given):
    return je.simulate(model, parameters, **given).flows["infection"].sum()


@pytest.mark.parametrize("usual", [0.5, [0.5, 0.6], je.Piecewise([30], [0.5, 0.7])])
def test_strata_that_a_scenario_leaves_out_keep_their_values(usual):
    young = usual.values if isinstance(usual, je.Piecewise) else [0.5, 0.5]
    first = np.broadcast_to(young[0] if isinstance(usual, je.Piecewise) else usual, 2)
    by_hand = je.Piecewise([10, 30], [first, [young[0], 0.1], [young[1], 0.1]])
    found = cases_in(AGES, {"start": 10, "beta": {"old": 0.1}}, {"beta": usual}, **TOWN)
    assert_allclose(found, cases_of(AGES, {"beta": by_hand}, **TOWN), 1e-5)


def test_strata_that_are_left_out_keep_the_values_of_a_fit():
    town = TOWN | {"days": 20}
    counts = np.round(je.simulate(AGES, {"beta": 0.2}, **town).flows["infection"].sum(-1))
    observe = {"cases": je.Observed(counts, flow="infection", noise="poisson", covers="day")}
    fit = je.fit(AGES, unknowns={"beta": (0.1, 1)}, observe=observe, starts=4, **town)
    beta = fit.parameters["beta"]
    assert beta == pytest.approx(0.2, rel=0.01)
    assert_allclose(
        cases_of(fit, {"beta": {"old": 0.1}}), cases_of(AGES, {"beta": [beta, 0.1]}, **town), 1e-5
    )
    scenarios = {
        "same": {"beta": {"old": beta}},
        "part": {"beta": {"old": 0.1}},
        "all": {"beta": [beta, 0.1]},
    }
    ahead = je.forecast(fit, horizon=7, scenarios=scenarios)
    means = {name: each["cases"].mean(0) for name, each in ahead.draws.items()}
    assert_allclose(means["same"], means["unchanged"], 0.01)
    assert_allclose(means["part"], means["all"], 0.01)


@pytest.mark.parametrize("doses", [{"young": 100, "old": 900}, [100, 900], {"old": 900}])
def test_a_scenario_cannot_give_a_shared_total_by_stratum(doses):
    with pytest.raises(je.InputError, match="total that the strata share"):
        cases_in(AGES.vaccinate(0), {"vaccination_per_day": doses}, **TOWN)
    expected = cases_of(AGES.vaccinate([100, 900]), None, **TOWN)
    assert_allclose(
        cases_in(AGES.vaccinate([0, 0]), {"vaccination_per_day": [100, 900]}, **TOWN), expected, 1e-5
    )


@pytest.mark.parametrize("start", [0, "2020-02-27", "2020-03-01", "2020-03-02", "2020-03-03", None])
def test_a_lag_counts_from_the_start_that_a_scenario_is_given(start):
    declared = {"beta": je.Parameter(0.4, lag="tau"), "tau": 5.0, "gamma": 0.1}
    model, given = je.Model("lagged", SIR.compartments, declared, SIR.flows), CITY | {"start": "2020-03-01"}
    scenario = {"beta": 0.1} if start is None else {"beta": 0.1, "start": start}
    beta = 0.1 if start is None else je.Piecewise([start], [0.4, 0.1])
    assert_allclose(cases_in(model, scenario, **given), cases_of(model, {"beta": beta}, **given), 1e-5)


@pytest.mark.parametrize(("model", "people"), [(FATAL, CITY), (AGES, TOWN)])
def test_a_factor_may_be_a_dated_series(model, people):
    factors, given = (
        pd.Series([0.5, 0.8], pd.to_datetime(["2021-01-20", "2021-02-10"])),
        {"start": "2021-01-01"},
    )
    found = cases_in(model, {"start": "2021-01-20", "beta": {"multiply": factors}}, **people, **given)
    beta = je.Piecewise(["2021-01-20", "2021-02-10"], [0.3, 0.15, 0.24])
    assert_allclose(found, cases_of(model, {"beta": beta}, **people, **given), 1e-5)


def test_a_model_of_states_alone_takes_new_values_and_addresses():
    model = je.Model(
        "decay", parameters={"k": 0.5}, states={"V": lambda t, y, p: -p.k * y.V}, initial={"V": 8}
    )
    table = je.sweep(model, scenarios={"drug": {"start": 2, "k": 1.0}}, outputs={"V": je.final("V")}, days=3)
    assert_allclose(table["V"], 8 * np.exp([-1.5, -2]), 1e-5)
    assert_allclose(je.simulate(model, {"initial.V": 2}, days=3)["V"][-1], 2 * np.exp(-1.5), 1e-5)
    with pytest.raises(je.InputError, match="only states"):
        je.simulate(model, {"population": 2}, days=3)


@pytest.mark.parametrize("start", [None, "2021-01-01"])
def test_scenarios_begin_where_the_data_end_in_a_longer_window(tmp_path, start):
    city = CITY | {"start": start}
    counts = np.round(je.simulate(SIR, {"beta": 0.3, "gamma": 0.1}, **city).flows["infection"])[:40]
    counts = pd.Series(counts, pd.date_range("2021-01-02", periods=40) if start else range(1, 41))
    observe = {"cases": je.Observed(counts, flow="infection", noise="poisson", covers="day")}
    fit = je.fit(SIR, {"gamma": 0.1}, unknowns=["beta"], observe=observe, starts=4, **city)
    beta = fit.parameters["beta"]
    expected = cases_of(SIR, {"beta": je.Piecewise([40], [beta, beta / 2]), "gamma": 0.1}, **city)
    fit.save(tmp_path / "fit", intervals="laplace", draws=10)
    (tmp_path / "fit" / "fit.csv").unlink()
    for each in fit, je.read_fit(tmp_path / "fit", SIR):
        assert_allclose(cases_in(each, {"beta": {"multiply": 0.5}}), expected, 1e-5)


def test_addresses_must_cover_a_parameter_that_has_no_default():
    model = je.Model("m", SIR.compartments, {"beta": je.Parameter(), "gamma": 0.1}, SIR.flows)
    ages = model.stratify("age", ["young", "old"])
    with pytest.raises(je.InputError, match="no default"):
        je.simulate(ages, {"beta[old]": 0.1}, **TOWN)
    found = cases_of(ages, {"beta[old]": 0.1, "beta[young]": 0.3}, **TOWN)
    assert_allclose(found, cases_of(ages, {"beta": [0.3, 0.1]}, **TOWN))


def test_another_scenario_cannot_reorder_the_moves_of_one_moment():
    cure = {"source": "I", "target": "S", "at": 20, "share": 0.5, "name": "cure"}
    protect = {"source": "S", "target": "R", "at": 20, "share": 0.5, "name": "protect"}
    scenarios, given = {"one": {"move": protect}, "both": {"move": [cure, protect]}}, {"n": je.final("R")}
    with pytest.raises(je.InputError, match="name of its own"):
        je.sweep(FATAL, scenarios=scenarios, outputs=given, **CITY)
    table = je.sweep(FATAL, scenarios=dict(reversed(scenarios.items())), outputs=given, **CITY)
    by_hand = je.simulate(FATAL.move(**cure).move(**protect), **CITY)["R"][-1]
    assert_allclose(table["n"].sel(scenario="both"), by_hand, 1e-5)


def test_the_parameters_of_a_fit_repeat_its_run_where_one_value_and_the_times_are_fitted():
    city, guess = CITY | {"days": 80}, je.Piecewise([25], [0.35, 0.3])
    truth = je.simulate(FATAL, {"beta": je.Piecewise([30], [0.35, 0.15])}, **city).flows["infection"]
    observe = {"cases": je.Observed(truth, flow="infection", covers="day")}
    unknowns = {"beta.values[1]": (0.05, 0.5), "beta.times": (20, 40)}
    fit = je.fit(FATAL, {"beta": guess}, unknowns=unknowns, observe=observe, starts=8, **city)
    assert_allclose(cases_of(FATAL, {"beta": guess, **fit.parameters}, **city), truth.sum(), 1e-3)
