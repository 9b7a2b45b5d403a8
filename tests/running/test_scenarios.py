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
