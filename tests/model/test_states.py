"""States that are not people, derived quantities, and a model's own initial state."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

CHOLERA, VIRUS = je.models.cholera, je.models.within_host
TOWN = {"initial": {"I": 5}, "population": 1e4}
MU = CHOLERA.parameters["mu"].default


def solved(change, first, times, **others):
    span = 0, times[-1]
    return solve_ivp(change, span, first, "DOP853", times, rtol=1e-12, atol=1e-30, **others).y


def cholera(t, x, beta_W=0.025, shedding=1.0):
    S, I, R, W = x
    infected = S * (0.25 * I + beta_W * W) / 1e4
    return MU * (I + R) - infected, infected - (0.25 + MU) * I, 0.25 * I - MU * R, shedding * I - 0.1 * W


def virus(t, x):
    T, I, V = x
    return -2.7e-5 * T * V, 2.7e-5 * T * V - 4 * I, 0.012 * I - 3 * V


def with_prevalence():
    derived = {"prevalence": lambda t, y, p: y.own.I / y.own.N, "shed": lambda t, y, p: p.shedding * y.I}
    states = {"W": lambda t, y, p: y.shed - p.decay * y.W}
    return je.Model("c", ["S", "I", "R"], CHOLERA.parameters, CHOLERA.flows, states=states, derived=derived)


DERIVED = with_prevalence()
SPRING = je.Model(
    "spring",
    parameters={"w": 1.0},
    states={"x": lambda t, y, p: p.w * y.v, "v": lambda t, y, p: -p.w * y.x},
    initial={"v": 1e-9},
)


@pytest.mark.parametrize("method", [{}, {"step": 0.05}, {"solver": diffrax.Tsit5()}])
def test_a_reservoir_lies_outside_the_population(method):
    run = je.simulate(CHOLERA, initial={"I": 5, "W": 3000}, population=1e4, days=40, **method)
    truth = solved(cholera, [9995, 5, 0, 3000], np.arange(41))
    np.testing.assert_allclose([run[name] for name in "SIRW"], truth, rtol=1e-6, atol=1e-8)


def test_a_model_of_states_carries_its_initial_state():
    run, times = je.simulate(VIRUS, days=8), np.arange(9)
    np.testing.assert_allclose([run[name] for name in "TIV"], solved(virus, [4e8, 0, 0.093], times), 1e-6)
    run = je.simulate(pickle.loads(pickle.dumps(VIRUS)), initial={"V": 2}, days=8)
    np.testing.assert_allclose(run["V"], solved(virus, [4e8, 0, 2], times)[2], 1e-6)
    assert list(run.to_pandas()) == ["T", "I", "V"] and float(run["delta"][3]) == 4


def test_a_tiny_state_that_changes_sign_has_its_own_scale():
    times = np.pi * np.array([0, 0.3, 1, 2, 7.5])
    np.testing.assert_allclose(je.simulate(SPRING, times=times)["x"], 1e-9 * np.sin(times), 1e-6, 1e-17)
    table = je.sweep(SPRING, over={"initial.v": [-3.0, 1e-12]}, outputs={"x": je.final("x")}, days=5)
    np.testing.assert_allclose(table["x"], np.array([-3, 1e-12]) * np.sin(5), 1e-6)
    slope = jax.grad(lambda w: je.simulate(SPRING, {"w": w}, days=3)["x"][-1])(1.0)
    assert slope == pytest.approx(3e-9 * np.cos(3), rel=1e-5)


def test_a_tiny_state_is_checked_beside_millions_of_people():
    """The sort leaves the rate without a Taylor series, and the people alone would allow long steps."""
    fast = {"x": lambda t, y, p: 1e-8 * jnp.sort(jnp.stack([jnp.cos(40 * t), 2.0]))[0]}
    model = je.Model("both", ["A", "B"], {}, {"go": je.Flow("A", "B", 0.01)}, states=fast)
    run = je.simulate(model, population=1e7, days=3)
    np.testing.assert_allclose(run["x"], 1e-8 * np.sin(40 * np.arange(4)) / 40, 1e-6)


def test_a_state_that_is_only_rounding_error_fails_no_run():
    states = {"x": lambda t, y, p: -y.x, "zero": lambda t, y, p: 0.1 * y.x + 0.2 * y.x - 0.3 * y.x}
    run = je.simulate(je.Model("noise", states=states, initial={"x": 1}), days=3)
    assert abs(run["zero"]).max() < 1e-15


def test_a_stiff_state():
    model = je.Model("stiff", states={"x": lambda t, y, p: -1e7 * (y.x - jnp.cos(t)) - jnp.sin(t)})
    run = je.simulate(model, initial={"x": 1}, days=10)
    np.testing.assert_allclose(run["x"], np.cos(np.arange(11)), 1e-6)


def test_the_sign_of_a_state_is_a_real_threshold():
    states = {"x": lambda t, y, p: p.speed, "above": lambda t, y, p: jnp.where(y.x > 0, 1.0, 0.0)}
    model = je.Model("sign", parameters={"speed": 2.0}, states=states, initial={"x": -3})
    slope = jax.grad(lambda speed: je.simulate(model, {"speed": speed}, days=4)["above"][-1])(2.0)
    assert slope == pytest.approx(3 / 4, rel=1e-5)


def test_derived_quantities_are_read_like_states():
    I = solved(cholera, [9995, 5, 0, 0], np.arange(61))[1]
    np.testing.assert_allclose(je.simulate(DERIVED, **TOWN, days=60)["prevalence"], I / 1e4, 1e-6)
    outputs = {kind.__name__: kind("prevalence") for kind in (je.peak, je.peak_day, je.final)}
    row = je.sweep(DERIVED, over={"beta": [0.25]}, outputs=outputs, **TOWN, days=60).isel(run=0)
    np.testing.assert_allclose([row[x] for x in outputs], [I.max() / 1e4, I.argmax(), I[-1] / 1e4], 1e-6)


def test_an_intervention_on_a_parameter_reaches_states_and_derived_quantities_once():
    def change(t, x):
        return cholera(t, x, shedding=0.5)

    truth = solved(change, [9995, 5, 0, 0], np.arange(21))
    run = je.simulate(DERIVED.scale("shedding", 0.5), **TOWN, days=20)
    np.testing.assert_allclose([run["W"], run["shed"]], [truth[3], 0.5 * truth[1]], 1e-6)


def test_a_trigger_watches_a_state():
    def crossing(t, x):
        return x[3] - 200

    moment = solve_ivp(cholera, (0, 40), [9995, 5, 0, 0], rtol=1e-11, atol=1e-11, events=crossing).t_events
    run = je.simulate(CHOLERA.scale("beta_W", 0.1, start="W > 200", name="boil"), **TOWN, days=40)
    assert run.periods("boil")[0][0] == pytest.approx(moment[0][0], rel=1e-6)


def test_identical_strata_change_nothing():
    model = DERIVED.stratify("village", ["a", "b"])
    parts = je.simulate(model, initial={"I": [1, 4]}, population=[2e3, 8e3], days=30)
    whole = je.simulate(DERIVED, **TOWN, days=30)
    np.testing.assert_allclose(parts["W"].sum(1), whole["W"], 1e-6)
    np.testing.assert_allclose(parts["prevalence"][:, 0], whole["prevalence"], 1e-6)
    assert je.r0(model, population=[2e3, 8e3]) == pytest.approx(je.r0(CHOLERA))
    assert parts.to_pandas().shape == (62, 12)


def test_strata_refuse_a_state_whose_meaning_they_would_change():
    states = {"W": lambda t, y, p: y.I / y.N - y.W}
    with pytest.raises(je.InputError, match="derivative of 'W' changes the results"):
        je.Model("c", list("SIR"), CHOLERA.parameters, CHOLERA.flows, states=states).stratify("village", 2)


def test_each_host_has_its_own_states():
    run = je.simulate(VIRUS.stratify("host", 2), {"delta": [4, 2]}, days=8)
    np.testing.assert_allclose(run["V"][:, 0], je.simulate(VIRUS, days=8)["V"], 1e-6)


def test_thresholds_with_a_reservoir():
    r0 = 0.5 / (0.25 + MU)
    assert je.r0(CHOLERA) == pytest.approx(r0)
    assert list(map(float, je.r0(CHOLERA, by="source").values())) == pytest.approx([r0 / 2] * 2)
    assert je.growth_rate(CHOLERA) == pytest.approx(np.linalg.eigvals([[-MU, 0.025], [1, -0.1]]).max())
    endemic = je.equilibria(CHOLERA, population=1e4).endemic
    I = MU * 1e4 * (1 - 1 / r0) / (0.25 + MU)
    assert [endemic.state[name] for name in "SIW"] == pytest.approx([1e4 / r0, I, 10 * I]) and endemic.stable
    share = je.final_size(CHOLERA, {"mu": 0}, initial={"I": 1e-3}, population=1e4) / 1e4
    assert share == pytest.approx(1 - np.exp(-2 * share), rel=1e-5)


def test_thresholds_within_a_host():
    assert je.r0(VIRUS) == pytest.approx(2.7e-5 * 4e8 * 0.012 / 12)
    states = {**VIRUS.states, "T": lambda t, y, p: 0.1 * (4e8 - y.T) - p.beta * y.T * y.V}
    chronic = je.Model("chronic", parameters=VIRUS.parameters, states=states, initial=VIRUS.initial)
    found, T = je.equilibria(chronic), 4e8 / 10.8
    I = 0.1 * (4e8 - T) / 4
    assert [found.endemic.state[name] for name in "TIV"] == pytest.approx([T, I, 0.004 * I])
    assert found.endemic.stable and found.disease_free.found and not found.disease_free.stable
    assert not je.equilibria(chronic, {"beta": 1e-6}).endemic.found


def test_thresholds_of_plain_equations():
    states = {
        "S": lambda t, y, p: 0.01 * y.R - 0.5 * y.S * y.I / (y.S + y.I + y.R),
        "I": lambda t, y, p: (0.5 * y.S / (y.S + y.I + y.R) - 0.2) * y.I,
        "R": lambda t, y, p: 0.2 * y.I - 0.01 * y.R,
    }
    model = je.Model("sirs", states=states, initial={"S": 999, "I": 1})
    assert je.r0(model) == pytest.approx(2.5)
    state = je.equilibria(model).endemic.state
    assert [state[name] for name in "SIR"] == pytest.approx([400, 600 / 21, 12_000 / 21])


def test_a_fit_to_a_state():
    titres = pd.Series(solved(virus, [4e8, 0, 0.093], np.arange(8))[2][1:], np.arange(1, 8))
    observe = {"titre": je.Observed(titres, stock="V")}
    fit = je.fit(VIRUS, observe=observe, unknowns={"delta": (3.1, 8), "initial.V": (0.01, 1)})
    assert [fit.parameters[name] for name in fit.bounds] == pytest.approx([4, 0.093], rel=1e-3)


def test_states_follow_their_equations_between_binomial_steps():
    runs = je.ensemble(DERIVED, initial={"I": 5000, "W": 0.5}, population=1e7, days=30, runs=20)
    truth = je.simulate(DERIVED, initial={"I": 5000, "W": 0.5}, population=1e7, days=30)
    assert runs.engine == "binomial" and runs.ok.all()
    np.testing.assert_allclose(runs["W"].mean(0)[10:], truth["W"][10:], 0.06)
    np.testing.assert_allclose(runs["shed"], runs["I"])
    quiet = je.ensemble(DERIVED, {"beta_W": 0}, initial={"W": 7.5}, population=10, days=30, runs=2)
    np.testing.assert_allclose(quiet["W"][0], 7.5 * np.exp(-0.1 * np.arange(31)), 1e-6)


def test_a_discrete_model_steps_its_states():
    model = je.Model("halving", states={"x": lambda t, y, p: -1.5 * y.x}, initial={"x": 8}).discrete()
    np.testing.assert_allclose(je.simulate(model, days=3)["x"], [8, -4, 2, -1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: je.ensemble(CHOLERA, **TOWN, days=3, engine="exact"), "engine='binomial'"),
        (lambda: je.ensemble(VIRUS, days=3), "no flows of people"),
        (lambda: je.simulate(VIRUS, population=10, days=3), "no population"),
        (lambda: je.simulate(VIRUS, initial={"V": np.nan}, days=3), "initial V"),
        (lambda: je.final_size(VIRUS), "infects states"),
        (lambda: CHOLERA.with_strains(["a", "b"], cross_immunity=1), "which strain"),
        (lambda: DERIVED.scale("shedding", 0.5, start="I > 9"), "derived 'shed' reads a parameter"),
        (lambda: je.Model("m", states={"x": lambda t, y, p: y.N}), "derivative of 'x'"),
        (lambda: je.Model("m", states={"x": 1}, initial={"y": 1}), "'y'"),
        (lambda: je.Model("m", states=["x"]), "its derivative"),
        (lambda: je.Model("m", ["A"], {}, {"f": je.Flow("A", "x", 1)}, states={"x": 1}), "x is a state"),
        (lambda: je.Model("m", derived={"a": lambda t, y, p: y.a}), "depends on itself"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(je.InputError, match=words):
        call()


def test_results_speak_in_the_models_own_unit_of_time():
    flows = {"death": je.Flow("A", None, 0.1)}
    model = je.Model("cohort", ["A"], flows=flows, initial={"A": 100}, time_unit="years")
    for result in je.simulate(model, days=3), je.ensemble(model, days=3, runs=4):
        axes = result.plot("death").axes[0]
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (years)", "people per year")
        assert "year 3" in repr(result)
    assert "per person each year" in repr(model.describe())
    with pytest.warns(je.JaxepiWarning, match="Dates count days, but .* is in years"):
        je.simulate(model, start="2020-01-01", days=3)


def test_mass_action_with_a_scale_of_its_own_is_not_called_enormous():
    flows = {"infection": je.Infection("S", "I", {"I": "beta"}, scale="per_head", mass_action=True)}
    model = je.Model("scaled", ["S", "I"], {"beta": 0.5, "per_head": 1e-6}, flows)
    assert je.simulate(model, initial={"I": 1}, population=1e6, days=2)["I"][2] == pytest.approx(np.e, 1e-5)


def test_the_figures_of_a_filter_and_a_policy_do_not_count_a_state_as_people():
    water = {"W": lambda t, y, p: p.shedding * y.A - y.W}
    model = je.Model(
        "pond", ["A"], {"shedding": 1.0}, {"death": je.Flow("A", None, 0.1)}, states=water, time_unit="weeks"
    )
    observe = {"sample": je.Observed(pd.Series([60.0, 75], [1, 2]), stock="W", noise="normal", dispersion=9)}
    found = je.particle_filter(model, observe=observe, initial={"A": 100}, particles=200)
    policy = je.optimize(
        model, control={"shedding": (0, 1)}, limits={"W": 50}, initial={"A": 100}, days=7, starts=1
    )
    panels = *found.plot("A", "W").axes[:3], policy.plot().axes[1]
    assert [axes.get_ylabel() for axes in panels] == ["", "people", "", ""]
    assert {axes.get_xlabel() for axes in panels} == {"time (weeks)"}
