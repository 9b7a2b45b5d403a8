"""What a verdict says of outliers, of jumps that derivatives miss, and of times."""

import datetime

import jax.numpy as jnp
import numpy as np
import pytest
from inference.outbreaks import DATES, SETTING, UNKNOWNS, counts, fit, incidence, observed, pose

import jaxepi as je
from jaxepi._model.inputs.addresses import dating
from jaxepi._running.runner import moving_jumps


def switching(scale):
    return je.Model(
        "switching",
        compartments=["S", "I", "R"],
        parameters={
            "beta": je.Parameter(0.5, bounds=(0.1, 1)),
            "gamma": je.Parameter(0.2),
            "t0": je.Parameter(20.0, bounds=(5, 35)),
        },
        flows={
            "infection": je.Infection("S", "I", by={"I": "beta"}, scale=scale),
            "recovery": je.Flow("I", "R", rate="gamma"),
        },
    )


IN_TIME = switching(lambda t, y, p: jnp.where(t > p.t0, 0.5, 1.0))


def verdict_on(data):
    return " ".join(fit(observed(data, noise="poisson")).verdict)


def test_an_outlier_is_named_and_told_from_scatter_throughout():
    random = np.random.default_rng(0)
    clean = incidence().map(random.poisson).astype(float)
    assert verdict_on(clean).startswith("This is a good fit")
    outlier = verdict_on(clean.mask(DATES == "2021-01-12", clean + 400))
    assert "On 2021-01-12, cases lies" in outlier and "variance" not in outlier
    scattered = verdict_on(counts(random, incidence(), 0.01))
    assert "times the variance" in scattered and "standard deviations" not in scattered
    assert "good fit" not in outlier + scattered


def test_an_outlier_is_placed_in_the_models_unit_of_time():
    sir = je.models.sir
    model = je.Model(
        "yearly", compartments=sir.compartments, parameters=sir.parameters, flows=sir.flows, time_unit="years"
    )
    data = np.random.default_rng(0).poisson(incidence()) + 400.0 * (np.arange(len(DATES)) == 10)
    given = SETTING | {"start": None, "starts": 8, "optimizer_steps": 0}
    found = je.fit(model, unknowns=UNKNOWNS, observe=observed(data, noise="poisson"), **given)
    assert "At year 11, cases lies" in " ".join(found.verdict)


def test_a_jump_that_an_unknown_moves_is_reported_on_every_call():
    for _ in range(2):
        with pytest.warns(je.JaxepiWarning) as heard:
            found = je.fit(
                IN_TIME.discrete(),
                unknowns=["t0"],
                observe=observed(incidence()),
                starts=2,
                optimizer_steps=0,
                **SETTING,
            )
        assert any("'t0' is only looked at" in str(each.message) for each in heard)
        assert "'t0' is only looked at on set days" in " ".join(found.verdict)


def test_only_the_inputs_that_move_a_jump_are_named():
    assert moving_jumps(IN_TIME, ["beta", "t0"]) == []
    (sentence,) = moving_jumps(IN_TIME.discrete(), ["beta", "t0"])
    assert sentence.startswith("'t0' is only looked at on set days")


@pytest.mark.parametrize(
    ("parameters", "name", "time"),
    [
        ({"beta": je.Piecewise(["2021-01-21"], [0.5, 0.2])}, "beta.times[0]", 19),
        (
            {"beta": je.Smooth(["2021-01-01", "2021-01-21", "2021-02-10"], [0.5, 0.2, 0.2])},
            "beta.times[1]",
            20,
        ),
        ({"beta_start": "2021-01-21"}, "beta_start", 19),
        ({"beta_end": "2021-01-21"}, "beta_end", 20),
    ],
)
def test_a_date_means_the_same_time_as_a_value_as_a_bound_and_when_shown(parameters, name, time):
    model = je.models.sir
    if "beta" not in parameters:
        model = model.scale("beta", 0.5, start=5, end=30)
    unknowns = {name: ("2021-01-18", "2021-01-24")}
    problem = pose(model, parameters, unknowns=unknowns, observe=observed(incidence()), **SETTING)
    assert np.ravel(problem.bounds).tolist() == [time - 3, time + 3]
    assert problem.values_at(problem.guess)[name] == pytest.approx(time)
    assert dating(model, parameters, datetime.date(2021, 1, 1), name).dates(time - 0.2) == "2021-01-21"


def test_three_unknowns_that_act_only_through_their_sum_are_said_to_trade_off():
    flows = dict(je.models.sir.flows) | {"recovery": je.Flow("I", "R", lambda t, y, p: p.a + p.b + p.c)}
    model = je.Model("three ways", list("SIR"), {"beta": 0.5, "a": 0.1, "b": 0.1, "c": 0.1}, flows)
    given = {"observe": observed(counts(np.random.default_rng(0), incidence())), "optimizer_steps": 0}
    found = je.fit(model, unknowns=dict.fromkeys("abc", (0, 0.2)), starts=4, **given, **SETTING)
    assert found.undetermined == ["a", "b", "c"]
    assert "can be made up for by lowering" in " ".join(found.verdict)
