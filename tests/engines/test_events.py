import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._engines.ode.accuracy import Accuracy


def count(name):
    return {name: lambda t, y, p: y[name] + 1}


# A drug that is topped up at a trough; two switches, at the same time by default; and counters.
TALLIES = {
    "weekly": lambda t, y, p: t % 2 == 0,
    "from": lambda t, y, p: t >= 3,
    "after": lambda t, y, p: t > 3,
    "swings": lambda t, y, p: jnp.sin(20 * t) > 0.9,
    "window": lambda t, y, p: (y.C < 2) & ~(t < 2.5),
}
DRUG = je.Model(
    "drug",
    parameters={"k": 0.7, "trough": 1.0, "dose": 3.0, "a": 2.0, "b": 2.0},
    states={"C": lambda t, y, p: -p.k * y.C, "x": lambda t, y, p: y.u + 2 * y.v}
    | dict.fromkeys(["u", "v", *TALLIES], 0),
    initial={"C": 4},
    events={
        "dose": je.Event(lambda t, y, p: p.trough > y.C, {"C": lambda t, y, p: y.C + p.dose}),
        "a": je.Event(lambda t, y, p: t >= p.a, {"u": 1}),
        "b": je.Event(lambda t, y, p: t >= p.b, {"v": lambda t, y, p: t}),
    }
    | {name: je.Event(when, count(name)) for name, when in TALLIES.items()},
)
SMALL = je.Model(
    "drug",
    parameters=DRUG.parameters,
    states={name: DRUG.states[name] for name in "Cxuv"},
    initial=DRUG.initial,
    events={name: DRUG.events[name] for name in ("dose", "a", "b")},
)


def exact(t, k=0.7, trough=1.0, dose=3.0, a=2.0, b=2.0):
    first, period = jnp.log(4 / trough) / k, jnp.log(1 + dose / trough) / k
    level = jnp.where(t < first, 4 * jnp.exp(-k * t), (trough + dose) * jnp.exp(-k * ((t - first) % period)))
    return level, jnp.maximum(t - a, 0) + 2 * b * jnp.maximum(t - b, 0)


def only(monkeypatch, scheme):
    stages = Accuracy.stages
    monkeypatch.setattr(
        Accuracy, "stages", lambda *given: (x for x in stages(*given) if x.method.scheme == scheme)
    )


@pytest.mark.parametrize("scheme", ["taylor", "cash_karp"])
def test_events_act_at_their_moments(monkeypatch, scheme):
    only(monkeypatch, scheme)
    run, t = je.simulate(DRUG._replace(), days=6), np.arange(7.0)
    np.testing.assert_allclose([run["C"], run["x"]], exact(t), rtol=1e-6, atol=1e-9)
    assert run["weekly"].tolist() == [1, 1, 2, 2, 3, 3, 4]
    assert run["from"].tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert run["after"].tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert run["swings"].tolist() == np.ceil((20 * t - np.arcsin(0.9)) / (2 * np.pi)).tolist()
    assert run["window"].tolist() == [0, 0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("method", ["rosenbrock", {"step": 0.02}], ids=str)
def test_the_other_methods_locate_them(monkeypatch, method):
    if isinstance(method, str):
        only(monkeypatch, method)
    run = je.simulate(SMALL._replace(), {"b": 3.3}, days=6, **{} if isinstance(method, str) else method)
    np.testing.assert_allclose([run["C"], run["x"]], exact(np.arange(7.0), b=3.3), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("mode", "options"), [(jax.jacfwd, {"step": 0.02}), (jax.grad, {})])
def test_derivatives_follow_each_moment_even_where_two_coincide(mode, options):
    def ours(given):
        run = je.simulate(SMALL, given, days=5, **options)
        return run["C"][-1] + run["x"][-1]

    given = {name: each.default for name, each in SMALL.parameters.items()}
    expected = jax.grad(lambda given: sum(exact(5.0, **given)))(given)
    assert jax.tree.map(float, mode(ours)(given)) == pytest.approx(jax.tree.map(float, expected), rel=1e-5)


def test_a_sweep_of_culls_agrees_with_scipy():
    cull = je.Event(lambda t, y, p: p.limit < y.I, {"I": lambda t, y, p: y.I / 2})
    sir = je.models.sir
    model = je.Model(
        "culled", sir.compartments, {**sir.parameters, "limit": 50}, sir.flows, events={"cull": cull}
    )
    limits, outputs = np.linspace(20, 200, 7), {"S": je.final("S"), "cases": je.total("infection")}
    people = {"initial": {"I": 1}, "population": 1000}
    table = je.sweep(
        model, {"beta": 0.5, "gamma": 0.1}, over={"limit": limits}, outputs=outputs, **people, days=60
    )

    def left(limit):
        def change(t, y):
            force = 0.5 * y[0] * y[1] / sum(y)
            return -force, force - 0.1 * y[1], 0.1 * y[1]

        def reached(t, y):
            return y[1] - limit

        reached.terminal, t, y = True, 0, np.array([999.0, 1, 0])
        while t < 60:
            found = solve_ivp(change, (t, 60), y, "DOP853", events=reached, rtol=1e-11, atol=1e-11)
            t, y = found.t[-1], found.y[:, -1] * [1, 0.5, 1]
        return y[0]

    np.testing.assert_allclose(table["S"], [*map(left, limits)], rtol=1e-6)
    np.testing.assert_allclose(table["cases"], 999 - table["S"], rtol=1e-6)


def test_events_of_one_moment_follow_sbml():
    def noon(t, y, p):
        return (t >= 0.5) & (y.gate == 0)

    events = {
        "swap": je.Event(noon, {"a": lambda t, y, p: y.b, "b": lambda t, y, p: y.a, "gate": 1}),
        "early": je.Event(noon, {"early": lambda t, y, p: y.a}),
        "late": je.Event(noon, {"late": lambda t, y, p: y.a}, values_at_trigger=False),
        "dropped": je.Event(noon, count("dropped"), persistent=False),
        "cascade": je.Event(lambda t, y, p: y.late == 2, count("cascade")),
        "opening": je.Event(lambda t, y, p: t < 9, count("opening")),
        "never": je.Event(lambda t, y, p: t < 9, count("never"), at_start=False),
        "scheduled": je.Event(lambda t, y, p: p.level > 1, {"scheduled": lambda t, y, p: t}),
    }
    states = dict.fromkeys(["a", "b", "gate", *events.keys() - {"swap"}], 0)
    model = je.Model("order", (), {"level": 0}, states=states, initial={"a": 1, "b": 2}, events=events)
    run = je.simulate(model, {"level": je.Piecewise([0.25], [0, 2])}, times=[0, 0.5])
    assert run["opening"][0] == 1
    last = {"a": 2, "b": 1, "gate": 1, "early": 1, "late": 2, "cascade": 1, "opening": 1, "scheduled": 0.25}
    assert {name: float(run[name][1]) for name in states} == dict.fromkeys(states, 0) | last


@pytest.mark.parametrize("options", [{}, {"step": 0.1}, {"solver": diffrax.Heun(), "rtol": 1e-2}], ids=str)
def test_an_edge_that_leaves_its_threshold_slowly_crosses_it_once(options):
    events = {
        "x": je.Event(lambda t, y, p: y.x > 0, count("n")),
        "t": je.Event(TALLIES["weekly"], count("m")),
    }
    states = {"x": lambda t, y, p: jnp.maximum(t - 0.5, 0) ** 4 * (1 - t / 4), "n": 0, "m": 0}
    model = je.Model("slow", states=states, initial={"x": 0}, events=events)
    run = je.simulate(model, days=3, **{"rtol": 1e-4} | options)
    assert (run["n"].tolist(), run["m"].tolist()) == ([0, 1, 1, 1], [1, 1, 2, 2])


def test_a_ball_bounces_on_its_threshold():
    bounce = je.Event(lambda t, y, p: y.h < 0, {"v": lambda t, y, p: -y.v})
    model = je.Model(
        "ball", states={"h": lambda t, y, p: y.v, "v": -2}, initial={"h": 1}, events={"b": bounce}
    )
    t = np.arange(1, 30) * 0.7 + 0.01
    np.testing.assert_allclose(je.simulate(model, times=t)["h"], 1 - ((t + 1) % 2 - 1) ** 2, rtol=1e-6)


def test_events_that_undo_each_other_chatter():
    events = {
        "up": je.Event(lambda t, y, p: y.x < 1, {"x": 2}),
        "down": je.Event(lambda t, y, p: y.x > 1, {"x": 0}),
    }
    with pytest.raises(je.SolverError, match="chatters"):
        je.simulate(je.Model("loop", states={"x": 0}, initial={"x": 0}, events=events), days=1)


def test_what_cannot_carry_events_refuses_them():
    sir, event = je.models.sir, je.Event(lambda t, y, p: t > 5, {"I": 0})

    def declared(event):
        return je.Model("ended", sir.compartments, sir.parameters, sir.flows, events={"end": event})

    model, people = declared(event), {"initial": {"I": 1}, "population": 100}
    for call, cause in [
        (lambda: model.stratify("age", ["young", "old"]), "cannot be carried"),
        (lambda: model.split("I", 2), "cannot be carried"),
        (model.discrete, "cannot be carried"),
        (lambda: je.ensemble(model, **people, days=9, runs=2), "No stochastic engine"),
        (lambda: je.equilibria(model, population=100), "events"),
        (lambda: je.final_size(model, **people), "an event sets the infected"),
        (
            lambda: declared(dataclasses.replace(event, then={"beta": 0})),
            "Unknown compartment or state 'beta'",
        ),
        (lambda: declared(dataclasses.replace(event, when=lambda t, y, p: t - 5)), "one boolean"),
        (lambda: declared(dataclasses.replace(event, when=lambda t, y, p: t > 1 and t < 2)), "pure JAX"),
        (lambda: je.Event("I > 5", {"I": 0}), "must be a function"),
    ]:
        with pytest.raises(je.InputError, match=cause):
            call()


@pytest.mark.parametrize("options", [{}, {"step": 0.5}, {"solver": diffrax.Tsit5()}])
def test_an_event_at_a_change_reads_the_new_value(options):
    events = {
        "dose": je.Event(lambda t, y, p: t % 1 == 0, {"given": lambda t, y, p: y.given + p.dose}),
        "course": je.Event(lambda t, y, p: (t % 1 == 0) & (p.on > 0), count("days")),
        "alarm": je.Event(lambda t, y, p: y.x > p.limit, count("alarms")),
    }
    states = {"x": 1} | dict.fromkeys(["given", "days", "alarms"], 0)
    model = je.Model(
        "doses", parameters=dict.fromkeys(["dose", "on", "limit"], 1.0), states=states, events=events
    )
    given = {
        "dose": je.Daily([1, 10, 100, 1000, 0, 0]),
        "on": je.Piecewise([1, 3], [0, 1, 0]),
        # It falls below x, then rises above it just as x would have passed it again, and x passes it later.
        "limit": je.Piecewise([1, 2, 3], [9, 0.5, 3, 4.5]),
    }
    run = je.simulate(model, given, initial={"x": 0}, days=5, **options)
    np.testing.assert_allclose(run["given"], [1, 11, 111, 1111, 1111, 1111])
    np.testing.assert_allclose(run["days"], [0, 1, 2, 2, 2, 2])
    np.testing.assert_allclose(run["alarms"], [0, 1, 1, 1, 1, 2])
