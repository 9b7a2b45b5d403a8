"""Derivatives of traced runs through jumps, corners and triggers, and in the error check's hardest cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from running.test_error_check import CASES, PEOPLE, RUNS, by_scipy, model_of
from scipy.integrate import solve_ivp

import jaxepi as je

WEEK = np.array([1, 1.2, 0.8, 1.1, 0.9, 0.6, 0.7])
DAILY = {"w": je.Daily(np.ones(40))}


def decay(rate):
    flows = {"out": je.Flow("X", None, lambda t, y, p: p.w * rate(t, y.X, p.a))}
    return je.Model("decay", ["X"], {"a": 1.0, "w": 1.0}, flows)


def lockdown(t, a):
    return jnp.where(t > a, 0.02, 0.1)


def falling_to(a):
    """The time at which X, from 1000, reaches a at the rate 0.1."""
    return 10 * jnp.log(1000 / a)


# Each rate, its point, other parameters, and log(X) on day 40 in closed form, up to a constant.
BRANCHES = {
    "a jump in time": (lambda t, X, a: lockdown(t, a), 20.3, {}, lambda a: -0.08 * a),
    "on a declared change": (lambda t, X, a: lockdown(t, a), 20.0, DAILY, lambda a: -0.08 * a),
    "from the other side": (
        lambda t, X, a: jnp.where(t - a >= 0, 0.02, 0.1),
        20.0,
        DAILY,
        lambda a: -0.08 * a,
    ),
    "on another jump": (
        lambda t, X, a: lockdown(t, a) + 0.1 * jnp.asarray(WEEK)[(t % 7).astype(int)],
        20.0,
        {},
        lambda a: -0.08 * a,
    ),
    "on a knot": (
        lambda t, X, a: lockdown(t, a) + 0.1 * jnp.interp(t, np.arange(7.0) * 10, WEEK),
        20.0,
        {},
        lambda a: -0.08 * a,
    ),
    "a corner in time": (
        lambda t, X, a: 0.01 * jnp.maximum(t - a, 0),
        20.0,
        {},
        lambda a: -0.005 * (40 - a) ** 2,
    ),
    "a jump with the state": (
        lambda t, X, a: jnp.where(a < X, 0.1, 0.02),
        300.0,
        {},
        lambda a: -0.08 * falling_to(a),
    ),
    "a corner with the state": (
        lambda t, X, a: 0.1 * jnp.minimum(1, X / a),
        300.0,
        {},
        lambda a: jnp.log(a / (5 - 0.1 * falling_to(a))),
    ),
    "relu": (
        lambda t, X, a: 0.1 - 0.1 * jax.nn.relu(1 - X / a),
        300.0,
        {},
        lambda a: jnp.log(a / (5 - 0.1 * falling_to(a))),
    ),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_first_and_second_derivatives_follow_a_branch(name):
    rate, a, given, logarithm = BRANCHES[name]
    model = decay(rate)

    def found(a):
        return jnp.log(je.simulate(model, {"a": a, **given}, initial={"X": 1000}, days=40)["X"][-1])

    first, second = jax.jvp(jax.grad(found), (a,), (a,))
    assert first == pytest.approx(float(jax.grad(logarithm)(a)), rel=1e-6)
    assert second == pytest.approx(a * float(jax.hessian(logarithm)(a)), rel=1e-5, abs=1e-7)


def test_strata_that_jump_at_once_keep_their_own_derivatives():
    flows = {"out": je.Flow("X", None, lambda t, y, p: lockdown(t, p.a))}
    model, people = je.Model("decay", ["X"], {"a": 1.0}, flows).stratify("place", 5), np.arange(1.0, 6)
    found = jax.grad(lambda a: je.simulate(model, {"a": a}, initial={"X": people}, days=40)["X"][-1].sum())
    np.testing.assert_allclose(found(np.full(5, 20.0)), -0.08 * people * np.exp(-2.4), rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_corner_in_a_rate_without_a_series_has_first_derivatives_only(mode):
    model = decay(lambda t, X, a: 0.1 * jnp.sort(jnp.stack([1, X / a]))[0])

    def found(a):
        return jnp.log(je.simulate(model, {"a": a}, initial={"X": 1000}, days=40)["X"][-1])

    assert mode(found)(300.0) == pytest.approx(float(jax.grad(BRANCHES["relu"][3])(300.0)), rel=1e-5)
    with pytest.raises(je.InputError, match=r"flow 'out' has a kink.*softplus"):
        jax.eval_shape(mode(mode(found)), 300.0)


def test_a_gradient_through_many_triggers():
    model = je.models.sir.scale("infection", 0.1, name="lockdown", start="I > 10000", end="I < 2000")

    def by_events(beta, high, kept):
        def field(t, y, on):
            new = beta * (kept if on else 1) * y[0] * y[1] / PEOPLE
            return -new, new - 0.2 * y[1]

        def crossing(t, y, on):
            return y[1] - (2000 if on else high)

        crossing.terminal, t, y, on = True, 0, [PEOPLE - 10, 10], False
        while t < 200:
            part = solve_ivp(field, (t, 200), y, "DOP853", events=crossing, args=(on,), rtol=1e-13, atol=1e-9)
            t, y, on = part.t[-1], part.y[:, -1], not on
        return y[0]

    def susceptible(x):
        given = {"beta": x[0], "gamma": 0.2, "lockdown_start": x[1], "lockdown_factor": x[2]}
        return je.simulate(model, given, initial={"I": 10}, population=PEOPLE, days=200)["S"][-1]

    x = np.array([0.5, 1e4, 0.1])
    truth = [(by_events(*x + h) - by_events(*x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)]
    np.testing.assert_allclose(jax.grad(susceptible)(x), truth, rtol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_no_gradient_is_far_off_in_the_hard_cases(name):
    """The truth is jaxepi's own tightest, once differences of SciPy's runs have vouched for it."""
    case, random = CASES[name], np.random.default_rng(13)
    points = np.column_stack([random.uniform(*ends, RUNS // 10) for ends in case.ranges.values()])

    def last(x, rtol):
        given = {"initial": {"E": 10, "I": 10}, "population": PEOPLE, "days": case.days, "rtol": rtol}
        return je.simulate(model_of(name), dict(zip(case.ranges, x, strict=True)), **given)["I"][-1]

    def scaled(rtol):
        values, gradients = jax.vmap(jax.value_and_grad(lambda x: last(x, rtol)))(points)
        return np.maximum(values, 1)[:, None], gradients * points

    sizes, truth = scaled(1e-8)
    sizes, direction = np.maximum(sizes, abs(truth)), random.uniform(0.5, 1, points.shape[1])
    ends = (points[0] * (1 + h * direction) for h in (1e-6, -1e-6))
    high, low = (by_scipy(case, **dict(zip(case.ranges, x, strict=True)))[0] for x in ends)
    assert truth[0] @ direction == pytest.approx((high - low) / 2e-6, abs=1e-4 * sizes[0].max())
    for rtol in (1e-3, 1e-6):
        errors = (abs(scaled(rtol)[1] - truth) / sizes).max(1)
        assert np.isnan(errors).mean() <= 0.01
        assert np.nanmax(errors) <= 10 * rtol
