"""A scenario that adds a measure gives what a model declared with that measure alone gives."""

import numpy as np
import pytest

import jaxepi as je

SIR = je.Model("sir", list("SIR"), {"beta": 0.3, "gamma": 0.1}, je.models.sir.flows)
TOWN = {"initial": {"I": 20}, "population": 1e5, "days": 120, "start": "2021-01-01"}
CASES = {"cases": je.total("infection")}


def declared(model, *measures, parameters=None, town=TOWN):
    for kind, arguments in measures:
        model = getattr(model, kind)(**arguments)
    return je.simulate(model, parameters, **town)


def cases(*measures, **given):
    return float(declared(SIR, *measures, **given).flows["infection"].sum())


def test_each_scenario_has_its_own_measures_alone():
    lockdown = {"rate": "infection", "by": 0.4, "name": "lockdown"}
    measures = {
        "slow": [("vaccinate", {"per_day": 200, "efficacy": 0.9, "start": 10})],
        "fast": [("vaccinate", {"per_day": 900, "efficacy": 0.6, "start": "2021-01-20"})],
        "named": [("vaccinate", {"per_day": 500, "efficacy": 0.7, "uptake": 0.2, "name": "clinic"})],
        "short": [("scale", lockdown | {"start": 10, "end": 25})],
        "both": [
            ("scale", lockdown | {"start": 30, "end": 70}),
            ("vaccinate", {"per_day": 200, "efficacy": 0.9, "start": 10}),
        ],
        "visitors": [("import_cases", {"target": "I", "per_day": je.Piecewise([9], [30, 5])})],
        "pulses": [("move", {"source": "S", "target": "R", "at": [15, 30], "share": 0.2})],
    }
    scenarios = {label: dict(each) for label, each in measures.items()}
    scenarios["both"]["start"] = 10
    outputs = CASES | {"days": je.total("lockdown_days"), "doses": je.total("vaccination")}
    table = je.sweep(SIR, scenarios=scenarios, outputs=outputs, **TOWN)
    np.testing.assert_allclose(table["cases"], [cases(*x) for x in ([], *measures.values())], rtol=1e-5)
    np.testing.assert_allclose(table["days"], [0, 0, 0, 0, 15, 40, 0, 0], atol=1e-9)
    assert list(table["scenario"].values[table["doses"] > 0]) == ["slow", "fast", "both"]
    assert set(table.data_vars) == {*outputs, "ok", "status"}


@pytest.mark.parametrize(("start", "end"), [("I > 500", "I < 300"), ("S < 99000", 60)])
def test_a_trigger_fires_only_in_its_scenario(start, end):
    measure = {"rate": "beta", "by": 0.2, "start": start, "end": end, "name": "lockdown"}
    outputs = CASES | {"days": je.total("lockdown_days")}
    table = je.sweep(SIR, scenarios={"lockdown": {"scale": measure}}, outputs=outputs, **TOWN)
    np.testing.assert_allclose(table["cases"], [cases(), cases(("scale", measure))], rtol=1e-5)
    assert table["days"][0] == 0 and table["days"][1] > 10


def test_doses_follow_their_closed_form_over_a_design():
    scenarios = {"campaign": {"start": 5, "vaccinate": {"per_day": 1}}}
    over = je.grid({"vaccination_start": [20, 100], "vaccination_per_day": [10, 30]})
    table = je.sweep(SIR, {"beta": 0}, scenarios=scenarios, over=over, outputs={"V": je.final("V")}, **TOWN)
    np.testing.assert_allclose(table["V"], [np.zeros((2, 2)), np.outer([100, 20], [10, 30])], rtol=1e-9)


def test_a_fit_with_draws_gains_a_measure_where_its_data_end():
    town = {"initial": {"I": 20}, "population": 1e5}
    truth = je.simulate(SIR, {"beta": 0.3}, days=30, **town).flows["infection"]
    observed = je.Observed(np.random.default_rng(0).poisson(truth), flow="infection", noise="poisson")
    fit = je.fit(SIR, unknowns={"beta": (0.1, 1)}, observe={"cases": observed}, starts=4, **town)
    campaign = {"per_day": 800, "efficacy": 0.8}
    table = je.sweep(fit, scenarios={"vaccine": {"vaccinate": campaign}}, draws=3, outputs=CASES, days=100)
    for draw, beta in enumerate(fit.draws(3)["beta"]):
        given = {"parameters": {"beta": beta}, "town": town | {"days": 100}}
        expected = [cases(**given), cases(("vaccinate", campaign | {"start": 30}), **given)]
        np.testing.assert_allclose(table["cases"][:, draw], expected, rtol=1e-5)
    with pytest.raises(je.InputError, match="give the scenario an earlier start"):
        je.sweep(fit, scenarios={"x": {"vaccinate": campaign | {"start": 9}}}, outputs=CASES, days=100)
    with pytest.raises(je.InputError, match="Only sweep and the sensitivity analyses can add"):
        je.forecast(fit, scenarios={"x": {"vaccinate": campaign}}, horizon=7)


def test_strata_are_vaccinated_in_each_scenarios_order():
    model = SIR.stratify("age", ["young", "old"], mixing=np.array([[1.2, 0.3], [0.3, 0.6]]))
    town = {"initial": {"I": [10, 10]}, "population": [5e4, 5e4], "days": 100}
    campaigns = {age: {"per_day": 500, "among": age, "name": f"to_{age}"} for age in ("young", "old")}
    scenarios = {age: {"vaccinate": each} for age, each in campaigns.items()}
    table = je.sweep(model, scenarios=scenarios, outputs=CASES, **town)
    runs = [declared(model, ("vaccinate", each), town=town) for each in campaigns.values()]
    np.testing.assert_allclose(table["cases"][1:], [run.flows["infection"].sum() for run in runs], rtol=1e-5)


ONE = {"vaccinate": {"per_day": 10}}
TRIGGER = {"scale": {"rate": "beta", "by": 0.5, "start": "I > 5"}}


@pytest.mark.parametrize(
    ("scenarios", "given", "words"),
    [
        ([{"vaccinate": {"doses": 1}}], {}, "takes the arguments of Model.vaccinate"),
        ([{"vaccinate": 1000}], {}, "takes the arguments of Model.vaccinate"),
        ([ONE, {"vaccinate": {"per_day": 10, "end": 9}}], {}, "a name of its own"),
        ([ONE, {"vaccinate": {"per_day": 10, "efficacy": 0.5, "name": "other"}}], {}, "all or none"),
        ([{"scale": {"rate": "beta", "by": 0.5, "start": "I > gamma"}}], {}, "a time or a number"),
        ([ONE], {"parameters": {"vaccination_start": 5}}, "Set it in the measure"),
        ([ONE, ONE | {"start": 9}], {"over": {"vaccination_start": [5]}}, "cannot vary too"),
        ([TRIGGER], {"over": {"beta_start": [5]}}, "cannot vary too"),
    ],
)
def test_bad_measures(scenarios, given, words):
    with pytest.raises(je.InputError, match=words):
        je.sweep(SIR, scenarios=dict(zip("ab", scenarios, strict=False)), outputs=CASES, **TOWN, **given)


def test_an_endemic_start_comes_before_the_measure():
    flows = {**SIR.flows, "waning": je.Flow("R", "S", 0.01)}
    model = je.Model("sirs", list("SIR"), {"beta": 0.3, "gamma": 0.1}, flows)
    scenarios = {"masks": {"scale": {"rate": "beta", "by": 0.5}}, "vaccine": {"vaccinate": {"per_day": 1}}}
    outputs = {"S": je.trajectory("S")}
    table = je.sweep(model, scenarios=scenarios, outputs=outputs, initial="endemic", population=900, days=5)
    np.testing.assert_allclose(table["S"][:, 0], 300, rtol=1e-6)
    assert table["S"][2, -1] < 299 and table["S"][1, -1] > 301
