"""Strata must not change the meaning of a model unnoticed."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._studies.models import catalogue

SIR = je.models.sir


def hospital(critical):
    def death(t, y, p):
        return 0.03 + 0.3 * jnp.maximum(critical(y) - p.beds, 0) / jnp.maximum(critical(y), 1e-9)

    flows = {
        "infection": je.Infection("S", "I", by={"I": "beta"}),
        "recovery": je.Flow("I", "R", 0.099),
        "admission": je.Flow("I", "C", 0.001),
        "discharge": je.Flow("C", "R", 0.07),
        "death": je.Flow("C", "D", death),
    }
    return je.Model("hospital", list("SICRD"), {"beta": 0.3, "beds": 500}, flows)


def deaths(model, ages):
    given = {"initial": {"I": np.full(ages, 10 / ages)}, "population": np.full(ages, 1e6 / ages)}
    return round(float(je.simulate(model.stratify("age", ages), **given, days=300)["D"][-1].sum()))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ages", [1, 2, 4])
def test_totals_keep_the_result(ages):
    assert deaths(hospital(lambda y: y.total.C), ages) == 5890


def test_a_rate_must_say_whose_people_it_means():
    with pytest.raises(je.InputError, match=r"flow 'death'.*y\.total\.C.*y\.own\.C"):
        deaths(hospital(lambda y: y.C), 2)
    assert deaths(hospital(lambda y: y.own.C), 2) == 4695


def saturating(scale, k=0.0):
    flows = {**SIR.flows, "infection": je.Infection("S", "I", by={"I": "beta"}, scale=scale)}
    return je.Model("m", SIR.compartments, {"beta": 0.3, "gamma": 0.1, "k": k}, flows)


def peak_by_scipy(k):
    def change(t, y):
        new = 0.3 * y[0] * y[1] / 1e6 / (1 + k * y[1])
        return -new, new - 0.1 * y[1]

    days = np.arange(301)
    return solve_ivp(change, (0, 300), [1e6 - 10, 10], "DOP853", days, rtol=1e-11, atol=1e-9).y[1].max()


def peak_in_quarters(model, k, **options):
    people = {"initial": {"I": [2.5] * 4}, "population": [2.5e5] * 4}
    return je.simulate(model.stratify("age", 4, **options), {"k": k}, **people, days=300)["I"].sum(1).max()


@pytest.mark.filterwarnings("error")
def test_both_meanings_of_saturation():
    k = 5e-5
    total = saturating(lambda t, y, p: 1 / (1 + p.k * y.total.I))
    own = saturating(lambda t, y, p: 1 / (1 + p.k * y.own.I))
    assert peak_in_quarters(total, k) == pytest.approx(peak_by_scipy(k), rel=1e-5)
    assert peak_in_quarters(own, k) == pytest.approx(peak_by_scipy(k / 4), rel=1e-5)
    assert "1 + k·I" in own.describe().transitions[0]["rate"]


@pytest.mark.parametrize(
    ("scale", "k"),
    [
        (lambda t, y, p: 1 / (1 + p.k * y.I), 0.0),
        (lambda t, y, p: y.I ** (p.k - 1), 1.0),
        *((lambda t, y, p: jnp.where(p.k < y.I, 0.5, 1), k) for k in (0.01, 3, 70, 2e3, 5e4, 1e7)),
    ],
)
def test_no_default_hides_a_change(scale, k):
    with pytest.raises(je.InputError, match="'infection' changes the results"):
        saturating(scale, k).stratify("age", 4)


def test_only_a_capacity_by_stratum_says_what_is_meant():
    model = saturating(lambda t, y, p: (1 + p.gamma) / (1 + p.k * y.I))
    assert model.stratify("age", 2, parameters={"k": [1e-4, 2e-4]}).strata
    with pytest.raises(je.InputError, match="changes the results"):
        model.stratify("age", 2, parameters={"gamma": [0.1, 0.2]})
    with pytest.raises(je.InputError, match="changes the results"):
        model.on_grid(5, kernel=[1, 1, 1])


def by_flow(rate):
    return je.Model(
        "m", SIR.compartments, SIR.parameters, {**SIR.flows, "infection": je.Flow("S", "I", rate)}
    )


@pytest.mark.filterwarnings("error")
def test_transmission_by_a_flow_must_say_who_meets():
    plain = by_flow(lambda t, y, p: p.beta * y.I / y.N)
    with pytest.raises(je.InputError, match=r"would never meet.*Infection\('S', 'I'.*y\.own\.I"):
        plain.stratify("age", 2)

    def unseeded(model):
        people = {"initial": {"I": [10, 0]}, "population": [5e5, 5e5]}
        return je.simulate(model, {"beta": 0.3, "gamma": 0.1}, **people, days=300)["R"][-1, 1]

    assert unseeded(plain.stratify("age", 2, mixing="separate")) == 0
    assert unseeded(by_flow(lambda t, y, p: p.beta * y.own.I / y.own.N).stratify("age", 2)) == 0
    mixed = by_flow(lambda t, y, p: p.beta * y.total.I / y.total.N).stratify("age", 2)
    assert unseeded(mixed) == pytest.approx(940_480 / 2, rel=1e-5)


def with_flow(flow):
    return je.Model("m", SIR.compartments, {**SIR.parameters, "k": 1e-3}, {**SIR.flows, "extra": flow})


@pytest.mark.parametrize(
    "flow",
    [
        je.Infection("R", "I", by={"I": "beta"}, scale=lambda t, y, p: 1 / (1 + p.k * y.I)),
        je.Flow("I", "R", lambda t, y, p: jnp.minimum(y.I, 2e5), total=True),
        je.Flow(None, "S", lambda t, y, p: p.k * y.total.N),
    ],
)
def test_other_rates_that_change(flow):
    with pytest.raises(je.InputError, match="'extra' changes the results"):
        with_flow(flow).stratify("age", 2)


@pytest.mark.filterwarnings("error")
def test_no_false_alarm():
    hospital(lambda y: y.C).stratify("place", 2, parameters={"beds": [100, 400]})
    hospital(lambda y: y.C).stratify("place", 2, mixing="separate")
    hospital(lambda y: y.C).stratify("place", 1).on_grid(5, diffusion=0.1)
    for guarded in lambda n: n + 1e-9, lambda n: n + 1, lambda n: n - 1, lambda n: jnp.maximum(n, 1):
        saturating(lambda t, y, p, f=guarded: 1 / (1 + p.k * y.I / f(y.N))).stratify("age", 2)
    with_flow(je.Flow(None, "S", lambda t, y, p: p.k * y.N)).vaccinate(5).stratify("age", 2).stratify(
        "sex", 2
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", catalogue())
def test_the_catalogue_takes_strata_and_ages(name):
    # En'ko's transmission is a Flow.
    mixing = "separate" if name == "enko" else None
    assert catalogue()[name].stratify("age", 2, mixing=mixing, ageing=15).strata["age"] == ("0", "1")


def test_a_compartment_may_still_be_named_total():
    flows = {"in": je.Flow(None, "total", lambda t, y, p: 0.1 * y.total)}
    run = je.simulate(je.Model("m", ["total"], {}, flows), initial={"total": 1}, days=10)
    assert run["total"][-1] == pytest.approx(np.e)


def test_totals_are_written_out_and_run_by_chance():
    model = with_flow(je.Flow("I", "R", lambda t, y, p: p.k * y.total.I)).stratify("age", 2)
    assert model.describe().transitions[-1]["rate"] == "k·ΣI"
    given = {"initial": {"I": [500, 1500]}, "days": 1}
    runs = je.ensemble(model, {"gamma": 0}, **given, runs=50)
    assert runs["I"][:, -1].sum(1).mean() == pytest.approx(2000 / 3, rel=0.02)
