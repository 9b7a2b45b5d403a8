"""Parameters that are pytrees, such as the networks of equinox."""

import json
import pickle
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._cli import main
from jaxepi._model.parameter import Pytree, as_vector

TOWN = {"initial": {"I": 10}, "population": 1000, "days": 30}


def network(seed, width=3, activation=jnp.tanh):
    return eqx.nn.MLP(1, 1, width, 1, activation, key=jax.random.key(seed))


def declare(default, contacts):
    flows = {
        "infection": je.Infection("S", "I", by={"I": "beta"}, scale=contacts),
        "recovery": je.Flow("I", "R", 0.2),
    }
    return je.Model("learned", ["S", "I", "R"], {"beta": 0.5, "net": default}, flows)


def by_network(t, y, p):
    return jnp.exp(p.net(jnp.stack([y.I / y.N]))[0])


def by_line(t, y, p):
    return jnp.exp(p.net["slope"][0] * (y.I / y.N) ** p.net["power"] + p.net["level"])


def line(slope, level):
    return {"slope": np.array([slope]), "level": level, "power": 1}


LEARNED = declare(network(0), by_network)
LINEAR = declare(je.Parameter(line(-2.0, 0.1), bounds=(-5, 5)), by_line)


def by_scipy(log_contacts):
    """The people who are infectious on each day."""

    def change(t, y):
        infections = 0.5 * np.exp(log_contacts(y[1] / 1000)) * y[0] * y[1] / 1000
        return [-infections, infections - 0.2 * y[1]]

    return solve_ivp(change, (0, 30), [990, 10], "DOP853", np.arange(31), rtol=1e-12, atol=1e-12).y[1]


def with_weights(weights):
    """The same for a network, written out from its ten weights."""
    first, bias, second, last = np.split(np.asarray(weights), [3, 6, 9])
    return by_scipy(lambda share: second @ np.tanh(first * share + bias) + last[0])


def infectious(net):
    return je.simulate(LEARNED, {"net": net}, rtol=1e-9, **TOWN)["I"]


def test_a_network_agrees_with_scipy_directly_and_under_jit_and_vmap():
    wanted = [with_weights(as_vector(network(seed))) for seed in (0, 1)]
    assert as_vector(network(0)).min() < 0
    np.testing.assert_allclose(je.simulate(LEARNED, **TOWN)["I"], wanted[0], rtol=1e-6)
    np.testing.assert_allclose(infectious(network(1)), wanted[1], rtol=1e-6)
    np.testing.assert_allclose(eqx.filter_jit(infectious)(network(1)), wanted[1], rtol=1e-6)
    both = eqx.filter_vmap(network)(jnp.arange(2))
    np.testing.assert_allclose(eqx.filter_vmap(infectious)(both), wanted, rtol=1e-6)


def test_the_gradient_in_a_network_matches_finite_differences_of_scipy():
    net = network(1)
    gradient = eqx.filter_grad(lambda net: infectious(net)[-1])(net)
    weights = as_vector(net)
    wanted = [(with_weights(weights + h) - with_weights(weights - h))[-1] / 2e-5 for h in 1e-5 * np.eye(10)]
    assert gradient.layers[0].weight.shape == (3, 1)
    np.testing.assert_allclose(as_vector(gradient), wanted, rtol=1e-5)


class Line(NamedTuple):
    slope: Any
    level: Any


@pytest.mark.parametrize(
    "form", [Line, lambda a, b: (np.array([a]), np.array([b])), lambda a, b: [np.array([a]), np.array([[b]])]]
)
def test_tuples_and_ragged_lists_are_trees_for_jax_grad(form):
    model = declare(form(-1.0, 0.0), lambda t, y, p: jnp.exp(p.net[0] * y.I / y.N + p.net[1]).sum())
    gradient = jax.grad(lambda net: je.simulate(model, {"net": net}, rtol=1e-9, **TOWN)["I"][-1])
    found = gradient(form(-2.0, 0.1))
    ends = [by_scipy(lambda share, h=h: (h - 2) * share + 0.1)[-1] for h in (1e-5, -1e-5)]
    assert type(found) is type(form(0.0, 0.0))
    np.testing.assert_allclose(found[0], (ends[0] - ends[1]) / 2e-5, rtol=1e-5)


def test_a_run_gives_the_tree_back_also_from_jit_and_vmap():
    run = jax.jit(lambda beta: je.simulate(LEARNED, {"beta": beta, "net": network(1)}, **TOWN))(0.5)
    assert eqx.tree_equal(run.parameters["net"], network(1), rtol=1e-12)
    np.testing.assert_allclose(je.simulate(LEARNED, run.parameters, **TOWN)["I"], run["I"], rtol=1e-5)
    levels = jnp.array([0.0, 0.1, jnp.inf])
    runs = jax.vmap(lambda level: je.simulate(LINEAR, {"net": line(-1.0, level)}, **TOWN))(levels)
    assert runs.ok.tolist() == [True, True, False]
    assert runs.parameters["net"]["slope"].shape == (3, 1) and runs.parameters["net"]["power"] == 1
    np.testing.assert_array_equal(runs.parameters["net"]["level"], levels)


@pytest.mark.parametrize(
    ("model", "value", "message"),
    [
        (LEARNED, network(0, width=4), "structure of its default"),
        (LEARNED, network(0, activation=jnp.sin), r"at \.activation is static"),
        (LEARNED, 0.3, "structure of its default"),
        (LEARNED, np.zeros(9), r"must have shape \(10,\)"),
        (LINEAR, {"level": 0.0}, "structure of its default"),
        (LINEAR, line(1.0, 0.0) | {"power": 2}, r"at \['power'\] is static, so it must be 1"),
        (LINEAR, line(1.0, np.zeros(2)), r"at \['level'\] must be one number"),
        (LINEAR, line(1.0, "high"), r"at \['level'\] must be a number"),
        (LINEAR, line(np.nan, 0.0), "must be finite, but it includes nan"),
    ],
)
def test_a_value_of_another_form_is_refused(model, value, message):
    with pytest.raises(je.InputError, match=message):
        je.simulate(model, {"net": value}, **TOWN)


def test_a_static_leaf_cannot_be_traced():
    with pytest.raises(je.InputError, match="cannot be traced"):
        jax.jit(lambda net: je.simulate(LINEAR, {"net": net}, **TOWN))(line(1.0, 0.0))


@pytest.mark.parametrize(
    ("default", "message"),
    [
        (je.Parameter(line(-2.0, 0.1), domain=(0, np.inf)), "not negative, but it includes -2"),
        (line(np.inf, 0.1), "must be finite"),
        ({"slope": 1, "level": 2}, "write 1.0 for 1"),
        (line(1.0, je.Piecewise([3], [0.1, 0.2])), "a parameter of its own"),
    ],
)
def test_a_bad_default_is_refused(default, message):
    with pytest.raises(je.InputError, match=message):
        declare(default, by_line)


def test_a_static_function_may_read_a_variable_that_changes():
    shift = [0.0]
    model = declare(
        {"level": 0.1, "f": lambda x: jnp.exp(x + shift[0])}, lambda t, y, p: p.net["f"](p.net["level"])
    )
    for shift[0] in (0.0, 0.2):
        wanted = by_scipy(lambda share: 0.1 + shift[0])
        np.testing.assert_allclose(je.simulate(model, **TOWN)["I"], wanted, rtol=1e-6)


def test_a_tree_is_no_rate():
    with pytest.raises(je.InputError, match="cannot be a rate itself"):
        declare({"young": 1.0, "old": 0.5}, "net")


def test_lists_and_dicts_by_stratum_keep_their_meaning():
    for default in ([0.5, 1.0], (0.5, 1.0), [np.ones(2), np.ones(2)]):
        model = declare(default, lambda t, y, p: p.net.mean())
        assert model.parameters["net"].domain == (0, np.inf)
    by_age = {"risk": je.Parameter({"young": 0.5, "old": 1.0})}
    risk = je.models.sir.stratify("age", ["young", "old"], parameters=by_age).parameters["risk"]
    assert risk.default.tolist() == [0.5, 1.0] and risk.domain == (0, np.inf)


def test_strata_and_strains_keep_the_tree():
    def by_total(t, y, p):
        return jnp.exp(p.net["slope"][0] * y.total.I / y.total.N + p.net["level"])

    model, wanted = declare(line(-2.0, 0.1), by_total), by_scipy(lambda share: 0.1 - 2 * share)
    halves = {"initial": {"I": [5, 5]}, "population": [500, 500], "days": 30}
    run = je.simulate(model.stratify("age", ["young", "old"]), {"net": line(-2.0, 0.1)}, **halves)
    np.testing.assert_allclose(run["I"].sum(1), wanted, rtol=1e-6)
    model = declare(line(0.0, 0.0), lambda t, y, p: jnp.exp(p.net["level"]))
    strains = model.with_strains(
        ["a", "b"], cross_immunity=1, parameters={"net": [line(0.0, 0.0), line(0.0, 0.3)]}
    )
    run = je.simulate(strains, **TOWN | {"initial": {"I_b": 10}})
    np.testing.assert_allclose(run["I_b"], by_scipy(lambda share: 0.3), rtol=1e-6)
    halved = model.scale("net", 0.5).with_strains(
        ["a", "b"], cross_immunity=1, parameters={"net": [line(0.0, 0.0), line(0.0, 0.6)]}
    )
    run = je.simulate(halved, **TOWN | {"initial": {"I_b": 10}})
    np.testing.assert_allclose(run["I_b"], by_scipy(lambda share: 0.3), rtol=1e-6)


def test_thresholds_scenarios_and_stores(tmp_path):
    np.testing.assert_allclose(je.r0(LINEAR, population=1000), 2.5 * np.exp(0.1))
    np.testing.assert_allclose(
        je.r0(je.simulate(LINEAR, {"net": line(1.0, -0.5)}, **TOWN)), 2.5 * np.exp(-0.5)
    )
    outputs = {"last": lambda run: run["I"][-1], "level": lambda run: run.parameters["net"]["level"]}
    scenarios = {"other": {"net": line(-1.0, 0.3)}}
    table = je.sweep(LINEAR, scenarios=scenarios, outputs=outputs, **TOWN)
    wanted = [by_scipy(lambda share: 0.1 - 2 * share)[-1], by_scipy(lambda share: 0.3 - share)[-1]]
    np.testing.assert_allclose(table["last"], wanted, rtol=1e-6)
    np.testing.assert_allclose(table["level"], [0.1, 0.3])
    table = je.sweep(LINEAR, over={"net": [line(-2.0, 0.1), line(-1.0, 0.3)]}, outputs=outputs, **TOWN)
    np.testing.assert_allclose(table["last"], wanted, rtol=1e-6)
    stored = {"over": {"beta": [0.5]}, "outputs": outputs, "store": tmp_path / "store", **TOWN}
    np.testing.assert_allclose(je.sweep(LINEAR, **stored)["last"], wanted[0], rtol=1e-6)
    with pytest.raises(je.InputError, match="parameter 'net'"):
        je.sweep(LINEAR, parameters={"net": line(-1.0, 0.3)}, **stored)


def test_a_stochastic_engine_reads_the_tree():
    city = {"initial": {"I": 10_000}, "population": 1e6, "days": 5, "outputs": {"I": je.final("I")}}
    runs = je.ensemble(LINEAR, {"net": line(-1.0, -0.3)}, engine="exact", runs=8, **city)
    np.testing.assert_allclose(runs["I"].mean() / 1000, by_scipy(lambda share: -0.3 - share)[5], rtol=0.03)


def test_a_fit_gives_the_tree_back():
    data = by_scipy(lambda share: 0.3 - 3 * share)[1:]
    fit = je.fit(LINEAR, unknowns=["net"], observe={"I": je.Observed(data, stock="I")}, starts=4, **TOWN)
    found = fit.parameters["net"]
    np.testing.assert_allclose([found["slope"][0], found["level"], found["power"]], [-3, 0.3, 1], rtol=1e-4)
    np.testing.assert_allclose(je.simulate(LINEAR, fit.parameters, **TOWN)["I"][1:], data, rtol=1e-4)
    np.testing.assert_allclose(je.simulate(fit)["I"][1:], data, rtol=1e-4)
    assert fit.log_density(fit.parameters) > fit.log_density({"net": line(-2.0, 0.1)})
    assert "net" in repr(fit)


def test_a_study_fits_a_tree_and_stores_its_numbers(tmp_path):
    (tmp_path / "own.py").write_text(
        "import jax.numpy as jnp, jaxepi as je\n"
        "rate = lambda t, y, p: jnp.exp(p.net['level'] + p.net['slope'] * y.I / y.N)\n"
        "flows = {'infection': je.Infection('S', 'I', by={'I': 0.5}, scale=rate),\n"
        "         'recovery': je.Flow('I', 'R', lambda t, y, p: p.fixed['rate'])}\n"
        "parameters = {'net': {'level': 0.0, 'slope': 0.0}, 'fixed': {'rate': 0.2, 'f': jnp.tanh}}\n"
        "model = je.Model('own', ['S', 'I', 'R'], parameters, flows)\n"
    )
    data = by_scipy(lambda share: 0.3 - 3 * share)
    rows = "".join(f"2020-01-{day + 1:02},{data[day]}\n" for day in range(1, 31))
    (tmp_path / "ill.csv").write_text(f"date,ill\n{rows}")
    (tmp_path / "study.toml").write_text(
        'model = "own.py:model"\npopulation = 1000\nstart = 2020-01-01\nend = 2020-01-31\n'
        "initial = { I = 10 }\n"
        '[data.ill]\nsource = "ill.csv"\n'
        "[fit]\nstarts = 4\nunknowns = { net = [-5, 5] }\n"
        '[fit.observe.ill]\nstock = "I"\n'
    )
    assert main(["fit", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    np.testing.assert_allclose(result["parameters"]["net"], [0.3, -3], rtol=1e-4)


def test_the_model_describes_itself_and_can_be_pickled():
    assert LEARNED.describe().parameters[1]["default"] == "MLP of 10 values"
    assert LEARNED.describe().parameters[1]["valid"] == "finite"
    assert pickle.loads(pickle.dumps(LINEAR)).parameters == LINEAR.parameters


floats = st.lists(st.integers(0, 3), max_size=2).map(
    lambda shape: np.random.default_rng(0).normal(size=shape)
)
trees = st.recursive(
    floats | st.integers() | st.none() | st.just(jnp.tanh),
    lambda inner: st.tuples(inner, inner) | st.dictionaries(st.sampled_from("abc"), inner),
    max_leaves=6,
)


@settings(max_examples=50)
@given(trees)
def test_any_tree_survives_its_vector(tree):
    tree = {"any": tree, "one": np.array(1.5)}
    form = Pytree("net", tree)
    found = form.rebuilt(form.vector(tree))
    assert jax.tree.structure(found) == jax.tree.structure(tree)
    assert all(map(np.array_equal, jax.tree.leaves(found), jax.tree.leaves(tree)))
    np.testing.assert_array_equal(as_vector(found), form.default)
