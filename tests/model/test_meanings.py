"""A declaration that can be read in two ways is refused, and each way through gives its own answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxepi as je
from jaxepi import Flow, Infection, Model, Parameter
from jaxepi.models import seihfr, seir_hcd, sir, sir_vital

pytestmark = pytest.mark.filterwarnings("error")

RATES = {"beta": 0.3, "gamma": 0.1}
CITY = {"initial": {"I": 10}, "population": 1e6}
TALLY = {"counting": Flow(None, "C", lambda t, y, p: p.gamma * y.I)}
WATER = {"shedding": Flow(None, "C", lambda t, y, p: 5 * y.I), "decay": Flow("C", None, 0.3)}
AMONG_PEOPLE = {"infection": Infection("S", "I", by={"I": "beta"}, per=["S", "I", "R"])}


def beside_sir(flows):
    return Model("m", ["S", "I", "R", "C"], RATES, sir.flows | flows)


@pytest.mark.parametrize("flows", [TALLY, WATER])
def test_a_tally_is_not_people(flows):
    with pytest.raises(
        je.InputError, match=r"no flow joins C with S, I and R.*per=\['S', 'I', 'R'\].*per='N'"
    ):
        beside_sir(flows)
    size = brentq(lambda r: 1e6 - r - (1e6 - 10) * np.exp(-3 * r / 1e6), 1e5, 1e6)
    run = je.simulate(beside_sir(flows | AMONG_PEOPLE), **CITY, days=300)
    assert run["R"][-1] == pytest.approx(size, rel=1e-6)
    assert round(size) == 940_481


def test_all_may_be_counted_if_that_is_said():
    model = beside_sir(TALLY | {"infection": Infection("S", "I", by={"I": "beta"}, per="N")})
    assert je.simulate(model, **CITY, days=300)["R"][-1] == pytest.approx(839_289, abs=1)


def test_functions_and_conditions_do_not_count_a_tally_either():
    with pytest.raises(je.InputError, match=r"'birth' reads N.*\(y\.S \+ y\.I \+ y\.R\)"):
        beside_sir(TALLY | AMONG_PEOPLE | {"birth": Flow(None, "S", lambda t, y, p: 1e-4 * y.N)})
    model = beside_sir(TALLY | AMONG_PEOPLE)
    with pytest.raises(je.InputError, match=r"condition of 'closing' reads N.*\(S \+ I \+ R\)"):
        model.scale("infection", 0.5, start="I / N > 0.01", name="closing")
    model = model.scale("infection", 0.5, start="I / (S + I + R) > 0.01").import_cases("I", 1)
    assert model.stratify("age", 2, ageing=15).vaccinate(100).strata


def test_strata_share_arrivals_by_their_people():
    model = beside_sir(WATER | AMONG_PEOPLE).import_cases("S", 40).stratify("town", 2)
    run = je.simulate(
        model.import_cases("C", 8, name="spill"), initial={"S": [100, 300], "C": [1e6, 0]}, days=1
    )
    assert_allclose([run.flows["imports"][0], run.flows["spill"][0]], [[10, 30], [2, 6]], 1e-6)


@pytest.mark.parametrize("flows", [{}, {"leaving": Flow("C", None, 1e-9)}])
def test_people_whom_no_flow_reaches_still_count(flows):
    model = beside_sir(flows).vaccinate(0, target="C")
    assert je.r0(model, initial={"C": 500}, population=1000) == pytest.approx(1.5)


def test_the_dead_are_not_infected_again():
    strains = {"names": ["a", "b"], "arrivals": {"b": 400}}
    for model, immune in (seihfr, None), (seihfr.split("F", 2), "R"), (seir_hcd, "D"):
        with pytest.raises(je.InputError, match="brings the dead to"):
            model.with_strains(**strains, cross_immunity=0.2, immune=immune)
    flows = seihfr.flows | {"burial": Flow("F", "D", "gamma_F")}
    apart = Model(seihfr.name, [*seihfr.compartments, "D"], seihfr.parameters, flows)
    model = apart.with_strains(**strains, cross_immunity=0, parameters={"beta_I": [0.4, 2.0]})
    run = je.simulate(model, initial={"I": 10}, population=1e5, days=900)
    assert run.flows["infection_b"].sum() > 1000
    # The first cases and the later strain's arrivals are no infections.
    cases = 20 + float(run.flows["infection"].sum())
    assert run.flows["burial"].sum() == pytest.approx(0.87 * cases, rel=2e-3)
    assert run["D"][-1] < 1e5


def test_the_dead_may_lie_among_those_whom_nothing_infects_again():
    model = seihfr.with_strains(["a", "b"], cross_immunity=1)
    assert je.r0(model, by="strain")["b"] == pytest.approx(1.7756493228920138)
    with pytest.raises(je.InputError, match="'cross_immunity' must be from 1 to 1"):
        je.r0(model, {"cross_immunity": 0.5})
    for living in seir_hcd, sir_vital:
        assert "cross_immunity" in living.with_strains(["a", "b"], cross_immunity=0.5).parameters


def recovering(rate, unit):
    parameters = {"beta": 0.0, "x": Parameter(2.0, unit=unit)}
    return Model("m", sir.compartments, parameters, sir.flows | {"recovery": Flow("I", "R", rate)})


@pytest.mark.parametrize(
    ("rate", "unit"),
    [
        ("x", "per year"),
        ("x", "1/yr"),
        ("x", "per week"),
        ("x", "per hour"),
        (lambda t, y, p: 0.5 * p.x, "per year"),
        (lambda t, y, p: 1 / p.x, "years"),
    ],
)
def test_ageing_needs_time_in_days(rate, unit):
    with pytest.raises(je.InputError, match=f"'x' has the unit '{unit}'"):
        recovering(rate, unit).stratify("age", 2, ageing=[15])


@pytest.mark.parametrize(
    ("rate", "unit"),
    [
        ("x", "per day"),
        (lambda t, y, p: p.x / 365, "per year"),
        (lambda t, y, p: p.x / 7, "per week"),
        (lambda t, y, p: 24 * p.x, "per hour"),
        (lambda t, y, p: 1 / (365 * p.x), "years"),
    ],
)
def test_a_converted_rate_may_age(rate, unit):
    model = recovering(rate, unit).stratify("age", 2, ageing=[15])
    assert model.parameters["age_years"].default == [15]


def test_children_grow_up_in_years():
    model = recovering(lambda t, y, p: p.x / 365, "per year").stratify("age", 2, ageing=[15])
    run = je.simulate(model, population=[1000, 0], times=[0, 15 * 365])
    assert run["S"][-1, 1] == pytest.approx(1000 * (1 - np.exp(-1)))


def test_travellers_given_as_rates_get_a_word():
    travellers, towns = [[0, 2000], [2000, 0]], {"population": [1e6, 1e6], "times": [0, 1e-3]}
    with pytest.warns(je.JaxepiWarning, match="per person and day, so at 2,000 people stay for 0.72 minutes"):
        sir.stratify("town", 2, migration=travellers)
    commuting = sir.stratify("town", 2, migration=[[0, 1], [3, 0]])
    je.simulate(commuting, **towns)
    with pytest.warns(je.JaxepiWarning, match="town_migration holds rates per person"):
        je.simulate(commuting, {"town_migration": travellers}, **towns)


def test_a_share_given_as_doses_gets_a_word():
    model = sir.vaccinate(0.002)
    with pytest.warns(je.JaxepiWarning, match="0.002 is one dose in 500 days.*give 2,000"):
        assert je.simulate(model, **CITY, days=10)["V"][-1] == pytest.approx(0.02)
    je.simulate(model, initial={"I": 1e-5}, population=1, days=10)
    for doses, people in (0, 1e6), (2000, 1e6), (0.5, 1000):
        je.simulate(model, {"vaccination_per_day": doses}, initial={"I": 10}, population=people, days=10)
