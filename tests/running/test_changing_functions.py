"""A function that reads a variable gives the present value of that variable."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi._model import checks

FACTOR, TABLE, SETTINGS = 1.0, np.ones(3), types.SimpleNamespace(factor=1.0)
TOWN = {"initial": {"I": 1000}, "days": 10}


def helper():
    return FACTOR


def decay(rate):
    return je.Model("decay", ["I", "R"], {"k": 0.1}, {"out": je.Flow("I", "R", rate)})


@pytest.fixture
def change(monkeypatch):
    def to(factor):
        monkeypatch.setitem(globals(), "FACTOR", factor)
        TABLE[1] = SETTINGS.factor = factor

    yield to
    to(1.0)


RATES = {
    "a global": lambda t, y, p: p.k * FACTOR,
    "through a helper": lambda t, y, p: p.k * helper(),
    "an array changed in place": lambda t, y, p: p.k * jnp.asarray(TABLE)[1],
    "an attribute": lambda t, y, p: p.k * SETTINGS.factor,
}
LEFT = {
    "simulate": lambda model: je.simulate(model, **TOWN)["I"][-1],
    "traced": lambda model: jax.jit(lambda k: je.simulate(model, {"k": k}, **TOWN)["I"][-1])(0.1),
    "sweep": lambda model: je.sweep(model, over={"k": [0.1]}, outputs={"I": je.final("I")}, **TOWN)["I"],
}


@pytest.mark.parametrize(
    ("rate", "verb"), [*((x, "simulate") for x in RATES), *(("a global", x) for x in LEFT)]
)
def test_a_rate(rate, verb, change):
    model = decay(RATES[rate])
    for factor in 1.0, 2.0, 1.0:
        change(factor)
        np.testing.assert_allclose(LEFT[verb](model), 1000 * np.exp(-factor), rtol=1e-6)


def test_a_rate_inside_strata_measures_thresholds_and_chance(change):
    flows = {"infection": je.Infection("S", "I", {"I": 0.3}), "out": je.Flow("I", "R", RATES["a global"])}
    plain = je.Model("sir", ["S", "I", "R"], {"k": 0.1}, flows)
    model = plain.scale("infection", 0, start=1e-9).stratify("age", 2, mixing=np.eye(2))
    people = {"initial": {"I": [1000, 1000]}, "population": [1000, 1000]}
    for factor in 1.0, 2.0:
        change(factor)
        assert je.r0(plain) == pytest.approx(3 / factor)
        runs = je.ensemble(model, **people, days=10, runs=50)
        assert runs["I"][:, -1].mean() == pytest.approx(1000 * np.exp(-factor), rel=0.03)


def test_an_output_an_initial_value_and_an_observation(change):
    model, output, first = decay("k"), lambda run: FACTOR * run["I"], lambda p: 1000 * FACTOR
    seen = je.Observed(2000 * np.exp(-0.1 * np.arange(1, 11)), function=output)
    for factor in 1.0, 2.0:
        change(factor)
        table = je.sweep(model, over={"k": [0.1]}, outputs={"x": output}, **TOWN)
        assert table["x"][0, 0] == je.simulate(model, initial={"I": first}, days=10)["I"][0] == 1000 * factor
        fit = je.fit(model, unknowns={"initial.I": (1, 5000)}, observe={"x": seen}, days=10, starts=2)
        assert fit.parameters["initial.I"] == pytest.approx(2000 / factor, rel=1e-5)


def test_unchanged_functions_keep_their_code_and_plain_ones_are_not_even_traced(change, monkeypatch):
    plain, other = decay(RATES["an array changed in place"]), decay(RATES["an attribute"])
    SETTINGS.unread = 1
    assert je.simulate(plain, **TOWN).model is plain and je.simulate(other, **TOWN).model is other
    monkeypatch.setattr(checks, "trace_flows", None)
    assert je.simulate(plain, **TOWN).model is plain
