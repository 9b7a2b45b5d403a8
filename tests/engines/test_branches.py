"""Branches and powers inside a rate: no method steps over a pulse, and no derivative misses a jump."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

CITY = {"initial": {"I": 10}, "population": 1e6}


def decay(rate):
    return je.Model("decay", ["A", "B"], {"a": 20.3, "k": 1.0}, {"out": je.Flow("A", "B", rate)})


# Each rate, and its integral over 40 days.
PULSES = {
    "three hours": (lambda t, y, p: jnp.where((t > 20.3) & (t < 20.425), p.k, 0), 0.125),
    "at a parameter's time": (lambda t, y, p: p.k * (abs(t - p.a) < 0.005), 0.01),
    "beside an interpolation": (
        lambda t, y, p: (
            jnp.where((t > 20.3) & (t < 20.425), p.k, 0) * jnp.interp(t, np.array([0, 99.0]), np.ones(2))
        ),
        0.125,
    ),
    "an interpolation": (
        lambda t, y, p: jnp.interp(t, np.array([20.3, 20.31, 20.33]), np.array([0, 9.0, 0])),
        0.135,
    ),
    "with no series": (
        lambda t, y, p: jnp.where((t > p.a) & (t < p.a + 0.01), p.k, 0) + 0 * jnp.tan(t / 99),
        0.01,
    ),
    "office hours": (lambda t, y, p: jnp.where((t % 1 > 1 / 3) & (t % 1 < 2 / 3), 0.03 * p.k, 0), 0.4),
}
DECAYS = {name: decay(rate) for name, (rate, _) in PULSES.items()}
STOCK = {"initial": {"A": 10_000}, "days": 40}
WAYS = {
    "direct": lambda model: je.simulate(model, **STOCK)["A"][-1],
    "fixed steps": lambda model: je.simulate(model, **STOCK, step=0.25)["A"][-1],
    "diffrax": lambda model: je.simulate(model, **STOCK, solver=diffrax.Tsit5())["A"][-1],
    "traced": lambda model: jax.jit(lambda k: je.simulate(model, {"k": k}, **STOCK)["A"][-1])(1.0),
}


@pytest.mark.parametrize(
    ("name", "way"),
    [
        *((x, y) for x in PULSES for y in ("direct", "fixed steps")),
        ("three hours", "traced"),
        ("an interpolation", "diffrax"),
    ],
)
def test_no_method_steps_over_a_pulse(name, way):
    assert WAYS[way](DECAYS[name]) == pytest.approx(10_000 * np.exp(-PULSES[name][1]), rel=1e-6)


@pytest.mark.parametrize("engine", ["exact", "binomial"])
@pytest.mark.parametrize("name", ["at a parameter's time", "office hours"])
def test_nor_does_an_engine_of_whole_people(name, engine):
    moved = je.ensemble(DECAYS[name], engine=engine, runs=64, **STOCK)["B"][:, -1]
    assert abs(moved.mean() + 10_000 * np.expm1(-PULSES[name][1])) < 4 * moved.std() / 8


def switching(scale):
    flows = {"infection": je.Infection("S", "I", {"I": 0.4}, scale=scale), "recovery": je.Flow("I", "R", 0.1)}
    return je.Model("switching", ["S", "I", "R"], {"a": 20.3}, flows)


def by_scipy(factors_and_ends):
    """R at the last end, where a factor holds until each."""
    y, t = [1e6 - 10, 10, 0], 0
    for factor, end in factors_and_ends:

        def field(_, y, factor=factor):
            new = factor * 0.4 * y[0] * y[1] / 1e6
            return -new, new - 0.1 * y[1], 0.1 * y[1]

        y, t = solve_ivp(field, (t, end), y, "DOP853", rtol=1e-12, atol=1e-9).y[:, -1], end
    return y[2]


def slope_of(function, a):
    return (function(a + 1e-4) - function(a - 1e-4)) / 2e-4


def by_elasticities(model, a, **options):
    found = je.elasticities(model, {"a": a}, outputs={"R": je.final("R")}, **CITY, days=90, **options)
    return (found["elasticity"].sel(parameter="a") * found["value"]).item() / a


LOCKDOWN = switching(lambda t, y, p: jnp.where(t > p.a, 0.3, 1))
CYCLES = switching(lambda t, y, p: jnp.where(jnp.fmod(t, p.a) > 20, 0.3, 1))
SLOPES = {
    "series": by_elasticities,
    "fixed steps": lambda model, a: by_elasticities(model, a, step=0.0625),
    "reverse mode": lambda model, a: jax.grad(
        lambda a: je.simulate(model, {"a": a}, **CITY, days=90, step=0.125)["R"][-1]
    )(a),
}


@pytest.mark.parametrize("way", SLOPES)
@pytest.mark.parametrize("a", [20.3, 20.0])
def test_the_derivative_in_the_time_of_a_jump(a, way):
    expected = slope_of(lambda a: by_scipy([(1, a), (0.3, 90)]), a)
    assert a != 20.3 or expected == pytest.approx(14_565, abs=0.5)
    assert SLOPES[way](LOCKDOWN, a) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("way", ["series", "fixed steps"])
def test_the_derivative_in_the_period_of_a_remainder(way):
    expected = slope_of(lambda a: by_scipy([(1, 20), (0.3, a), (1, a + 20), (0.3, 90)]), 50.5)
    assert SLOPES[way](CYCLES, 50.5) == pytest.approx(expected, rel=1e-5)


def test_a_fit_finds_the_time_of_a_jump_without_a_word(recwarn):
    cases = je.Observed(
        je.simulate(LOCKDOWN, {"a": 25.7}, **CITY, days=60).flows["infection"], flow="infection", covers="day"
    )
    fit = je.fit(LOCKDOWN, unknowns={"a": (10, 40)}, observe={"cases": cases}, **CITY, days=60, starts=4)
    assert fit.parameters["a"] == pytest.approx(25.7, rel=1e-6)
    assert [str(each.message) for each in recwarn if each.category is je.JaxepiWarning] == []


def test_a_jump_with_the_state_has_its_derivative_or_is_refused():
    model = decay(lambda t, y, p: jnp.where(p.a < y.A, 0.2, 0.05))
    # A falls to a at log(100 / a) / 0.2, and from there more slowly.
    found = je.elasticities(model, {"a": 30}, outputs={"A": je.final("A")}, initial={"A": 100}, days=20)
    assert found["elasticity"].sel(parameter="a").item() == pytest.approx(1 - 0.05 / 0.2, rel=1e-6)
    seen = je.Observed(je.simulate(model, {"a": 30}, initial={"A": 100}, days=20)["A"][1:], stock="A")
    fit = je.fit(model, unknowns={"a": (10, 60)}, observe={"A": seen}, initial={"A": 100}, days=20, starts=2)
    assert fit.parameters["a"] == pytest.approx(30, rel=1e-6)

    def logarithm(a, **options):
        return jnp.log(je.simulate(model, {"a": a}, initial={"A": 100}, days=20, **options)["A"][-1])

    assert jax.grad(logarithm)(30.0) == pytest.approx(0.75 / 30, rel=1e-6)
    with pytest.raises(je.InputError, match=r"flow 'out' branches on the state.*declare a trigger"):
        jax.eval_shape(jax.grad(lambda a: logarithm(a, step=0.1)), 30.0)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, y, p: jnp.where(y.A + y.B > 0, p.k, 0),
        lambda t, y, p: p.k * jnp.minimum(y.A, 1),
        lambda t, y, p: p.k * jnp.interp(y.A, np.array([0, 1.0]), np.array([0, 1.0])),
    ],
    ids=["a guard", "a cap", "an interpolation"],
)
def test_what_only_bends_or_guards_is_differentiated(rate):
    def left(k):
        return je.simulate(decay(rate), {"k": k}, initial={"A": 100}, days=2, step=0.05)["A"][-1]

    assert jax.grad(left)(0.5) == pytest.approx(-200 / np.e, rel=1e-6)


def test_a_power_of_an_empty_compartment_is_fitted():
    flows = {
        "infection": je.Flow("S", "E", lambda t, y, p: p.beta * y.I**p.q / y.N),
        "onset": je.Flow("E", "I", 0.3),
        "recovery": je.Flow("I", "R", 0.1),
    }
    model = je.Model("power", list("SEIR"), {"beta": 0.8, "q": 0.9}, flows)
    given = {"initial": {"E": 20}, "population": 1e5, "days": 60}
    cases = {"cases": je.Observed(je.simulate(model, **given).flows["onset"], flow="onset")}
    fit = je.fit(model, unknowns={"beta": (0.1, 2), "q": (0.5, 1.2)}, observe=cases, starts=8, **given)
    assert fit.parameters == pytest.approx({"beta": 0.8, "q": 0.9}, rel=1e-4)


@pytest.mark.parametrize("way", ["direct", "diffrax"])
def test_a_narrow_smooth_pulse_is_not_missed(way):
    model = decay(lambda t, y, p: jnp.exp(-(((t - 3.55) / 0.01) ** 2)) / (0.01 * np.sqrt(np.pi)))
    assert WAYS[way](model) == pytest.approx(10_000 / np.e, rel=1e-6)


def test_a_solver_for_split_equations_is_refused():
    with pytest.raises(je.InputError, match="KenCarp3 needs a split equation"):
        je.simulate(DECAYS["three hours"], **STOCK, solver=diffrax.KenCarp3())


def test_a_wrapped_solver_runs():
    run = je.simulate(
        decay("k"), initial={"A": 1}, days=1, rtol=1e-3, solver=diffrax.HalfSolver(diffrax.Heun())
    )
    assert run["A"][-1] == pytest.approx(1 / np.e, rel=1e-3)
