"""Stiff runs against closed forms and SciPy's Radau, and the way by which they reach the stiff method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import expit

import jaxepi as je
from jaxepi._engines.elimination import block_lu
from jaxepi._engines.ode import accuracy
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.outputs import Record
from jaxepi._running.fitted import Given
from jaxepi._running.setting import Setting, Span

SEIR, CITY = je.models.seir, {"initial": {"I": 10}, "population": 1e6}
EXPLICIT, ALL = ["taylor"], ["taylor", "cash_karp", "rosenbrock"]


@pytest.fixture
def tried(monkeypatch):
    """The schemes that direct calls have reached."""
    schemes, stages = [], accuracy.Accuracy.stages

    def watched(*given):
        for stage in stages(*given):
            schemes.extend({stage.method.scheme} - set(schemes))
            yield stage

    monkeypatch.setattr(accuracy.Accuracy, "stages", watched)
    return schemes


def radau(field, y0, times, **options):
    options = {"rtol": 1e-10, "atol": 1e-12} | options
    return solve_ivp(field, (0, times[-1]), np.array(y0, float), "Radau", times, **options).y


def error(found, expected, floor=1):
    return np.max(abs(np.asarray(found) - expected) / np.maximum(abs(expected), floor))


def seir_field(t, y, beta=0.3, sigma=1e5):
    S, E, I = y[:3]
    return np.array([-beta * S * I / 1e6, beta * S * I / 1e6 - sigma * E, sigma * E - 0.1 * I])


@pytest.mark.parametrize("bend", [0, 1], ids=["constant", "in time"])
def test_the_method_is_of_the_fifth_order(bend):
    flow = je.Infection("S", "I", {"I": "beta"}, scale=(lambda t, y, p: 1 + t * t) if bend else None)
    model = je.Model("logistic", ["S", "I"], {"beta": 2.0}, {"infection": flow})
    setting, record = Setting.checked(Given(model, None, {"I": 0.1}, 1.0), Span(1)), Record("final", "I")
    run = jax.jit(functools.partial(solve, Plan(model, (record,)), Method("rosenbrock")))
    exact = expit(np.log(1 / 9) + 2 * (1 + bend / 3))
    # No tolerance holds these steps back, so their number is that of the cuts.
    found = [run(setting.inputs, setting.grid, Level(1e9, cuts * 1.001)) for cuts in (16.0, 32.0)]
    coarse, fine = (abs(each.values[record] - exact) for each in found)
    assert np.log2(coarse / fine) == pytest.approx(5, abs=0.3)


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_a_sparse_block_system_is_solved_as_a_dense_one(seed):
    random, names = np.random.default_rng(seed), list("abcde")
    whole, blocks = np.zeros((5, 3, 5, 3)), {}
    for i, j in np.ndindex(5, 5):
        if i == j or random.random() < 0.4:
            matrix, is_dense = (
                random.uniform(-1, 1, (3, 3)) + 15 * (i == j) * np.eye(3),
                random.random() < 0.3,
            )
            blocks[names[i], names[j]] = jnp.asarray(matrix if is_dense else np.diag(matrix))
            whole[i, :, j] = matrix if is_dense else np.diag(np.diag(matrix))
    side = random.normal(size=(5, 3))
    found = block_lu(blocks, names)[0](dict(zip(names, side, strict=True)))
    np.testing.assert_allclose(whole.reshape(15, 15) @ np.ravel([*map(found.get, names)]), side.ravel(), 1e-9)


EXCHANGE = je.Model(
    "exchange",
    ["A", "B", "C"],
    {"k": 1e6, "loss": 0.1},
    {"there": je.Flow("A", "B", "k"), "back": je.Flow("B", "A", "k"), "out": je.Flow("B", "C", "loss")},
)


def left_after_exchange(k, t, loss=0.1, xp=np):
    """A + B, from 1,000 in A. The slow rate is written so that nothing cancels."""
    fast = k + loss / 2 + xp.sqrt(k * k + loss * loss / 4)
    slow = k * loss / fast
    return 1000 * (fast * xp.exp(-slow * t) - slow * xp.exp(-fast * t)) / (fast - slow)


@pytest.mark.parametrize(
    ("dtype", "rtol", "fastest"), [("float64", 1e-6, 1e12), ("float64", 1e-10, 1e9), ("float32", 1e-4, 1e6)]
)
def test_a_slow_loss_survives_a_fast_exchange(dtype, rtol, fastest):
    k, given = np.geomspace(0.1, fastest, 40), {"initial": {"A": 1000}, "days": 60, "dtype": dtype}
    found = je.sweep(EXCHANGE, over={"k": k}, outputs={"out": je.trajectory("out")}, rtol=rtol, **given)
    assert found.encoding["ran_on"] == "lane kernels"
    expected = -np.diff(left_after_exchange(k[:, None], np.arange(61)))
    assert error(found["out"].values[:, 1:], expected, 1e-3) <= rtol


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-6), ("float32", 1e-4)])
def test_a_rate_too_fast_for_the_precision_is_right_or_refused(dtype, rtol):
    k, given = np.geomspace(0.01, 1e6, 40) / np.finfo(dtype).eps, {"initial": {"A": 1000}, "days": 60}
    found = je.sweep(EXCHANGE, over={"k": k}, outputs={"C": je.final("C")}, rtol=rtol, dtype=dtype, **given)
    ok = found["ok"].values
    assert ok[0] and error(found["C"].values[ok], 1000 - left_after_exchange(k[ok], 60)) <= rtol


def test_robertsons_reactions(tried):
    flows = {
        "slow": je.Flow("A", "B", 0.04),
        "back": je.Flow("B", "A", lambda t, y, p: 1e4 * y.C),
        "fast": je.Flow("B", "C", lambda t, y, p: 3e7 * y.B),
    }

    def field(t, y):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return back - slow, slow - back - fast, fast

    times = np.geomspace(1e-4, 400, 20)
    run = je.simulate(je.Model("robertson", list("ABC"), {}, flows), initial={"A": 1}, times=times)
    assert error([run[name] for name in "ABC"], radau(field, [1, 0, 0], times, atol=1e-16), 1e-6) <= 1e-6
    assert tried == ALL


def test_strata_that_mix_and_travel(tried):
    mixing, travel = np.array([[2, 0.5], [0.3, 1]]), np.array([[0, 0.1, 0], [0, 0, 0.2], [0.3, 0.05, 0]])
    model = SEIR.stratify("age", 2, mixing=mixing).stratify("town", 3, mixing="separate", migration=travel)
    sizes, first = 1e5 * np.arange(1.0, 7).reshape(2, 3), np.array([[10.0, 0, 0], [0, 0, 0]])
    sigma = np.array([[1e5, 3e3, 0.5], [2.0, 1e4, 1e6]])

    def field(t, y):
        S, E, I, _ = y = y.reshape(4, 2, 3)
        cases = 0.3 * S * (mixing @ (I / y.sum(0)))
        change = np.array([-cases, cases - sigma * E, sigma * E - 0.1 * I, 0.1 * I])
        return (change + y @ travel - y * travel.sum(1)).ravel()

    run = je.simulate(model, {"sigma": sigma}, initial={"I": first}, population=sizes, days=40)
    expected = radau(field, np.ravel([sizes - first, 0 * first, first, 0 * first]), np.arange(41), rtol=1e-9)
    assert error(np.stack([run[name] for name in "SEIR"], 1).reshape(41, -1), expected.T) <= 1e-6
    assert tried == ALL


def test_stiffness_that_begins_late_and_grows_with_a_root_of_an_empty_compartment(tried):
    def rate(t, E, xp):
        return 0.2 + 1e5 * (t > 40.5) * xp.sqrt(E)

    flows = SEIR.flows | {"onset": je.Flow("E", "I", lambda t, y, p: rate(t, y.E, jnp))}
    run = je.simulate(
        je.Model("late", SEIR.compartments, {"beta": 0.3, "gamma": 0.1}, flows), **CITY, days=60
    )
    early = radau(functools.partial(seir_field, sigma=0.2), [1e6 - 10, 0, 10], [40.5])[:, 0]
    late = radau(lambda t, y: seir_field(t, y, sigma=rate(41, abs(y[1]), np)), early, np.arange(0.5, 20))
    assert error([run[name][41:] for name in "SEI"], late) <= 1e-6
    assert tried == ALL


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: jnp.exp(-(((t - 20.31) / 0.002) ** 2)), 0.002 * np.sqrt(np.pi)),
        (lambda t: 1.0 * (abs(t - 20.31) < 0.002), 0.004),
    ],
    ids=["smooth", "square"],
)
def test_a_stiff_run_steps_over_no_pulse(pulse, area, tried):
    flows = EXCHANGE.flows | {"pulse": je.Flow("D", "C", lambda t, y, p: 100 * pulse(t))}
    model = je.Model("pulse", list("ABCD"), EXCHANGE.parameters, flows)
    run = je.simulate(model, initial={"A": 1000, "D": 1000}, days=30)
    assert run["D"][-1] == pytest.approx(1000 * np.exp(-100 * area), rel=1e-6)
    assert tried == ALL


def test_a_trigger_a_schedule_and_a_queue_in_a_stiff_run(tried):
    """As the latent period vanishes SEIR becomes SIR, which other tests hold to SciPy."""

    def run(model, **parameters):
        model = model.scale("infection", 0.2, start="I > 10000", end="I < 2000", name="lockdown")
        model = model.stratify("age", ["a", "b"]).vaccinate(4000, among=["b", "a"], in_order=True, uptake=0.7)
        parameters |= {"beta": je.Piecewise([20.5], [0.3, 0.4]), "gamma": 0.1}
        found = je.simulate(model, parameters, initial={"I": [4, 6]}, population=[9e5, 1e5], days=100)
        return np.array([found[name] for name in "SIRV"]), np.array(found.periods("lockdown"))

    for found, expected in zip(run(SEIR, sigma=1e10), run(je.models.sir), strict=True):
        assert error(found, expected) <= 1e-6
    assert tried == ALL


def test_derivatives_against_the_sensitivity_equations(tried):
    def field(t, z):
        (S, E, I), (by_beta, by_sigma) = z[:3], z[3:].reshape(2, 3)
        force, exposure = 0.3 * I / 1e6, 0.3 * S / 1e6
        jacobian = np.array([[-force, 0, -exposure], [force, -500, exposure], [0, 500, -0.1]])
        direct = np.array([-1, 1, 0]) * force * S, np.array([0, -1, 1]) * 500 * E
        changes = jacobian @ by_beta + direct[0], jacobian @ by_sigma + direct[1]
        return np.concatenate([seir_field(t, z, sigma=500), *changes])

    last = radau(field, [1e6 - 10, 0, 10, *[0] * 6], [60])[:, 0].reshape(3, 3)
    given = {"names": ["beta", "sigma"], "outputs": {name: je.final(name) for name in "SEI"}, "days": 60}
    found = je.elasticities(SEIR, {"sigma": 500}, **given, **CITY)["elasticity"]
    assert error(found.transpose("parameter", ...), last[1:] / last[0]) <= 1e-6
    assert tried == ALL


def test_a_traced_run_has_its_first_and_second_derivatives():
    def lost(x):
        return je.simulate(EXCHANGE, {"k": 1e4 * x[0], "loss": x[1]}, initial={"A": 1000}, days=20)["C"][-1]

    def exact(x):
        return 1000 - left_after_exchange(1e4 * x[0], 20, x[1], jnp)

    for derivative in jax.grad, jax.hessian:
        found, expected = (jax.jit(derivative(each))(np.array([1, 0.1])) for each in (lost, exact))
        assert error(found, expected) <= 1e-6


def test_a_rejected_step_that_takes_the_root_of_a_negative_number_spoils_no_gradient():
    flow = je.Flow("A", "B", lambda t, y, p: p.k * jnp.sqrt(y.A))
    model = je.Model("root", ["A", "B"], {"k": 1.0}, {"out": flow, "in": je.Flow(None, "A", 1e4)})

    def left(k):
        return je.simulate(model, {"k": k}, initial={"A": 1000}, days=2)["A"][-1]

    # It is soon steady, at (1e4 / k) ** (2 / 3).
    assert 1e4 * jax.grad(left)(1e4) == pytest.approx(-2 / 3, rel=1e-6)


def test_only_what_is_stiff_for_long_leaves_the_series(tried):
    flows = SEIR.flows | {
        "infection": je.Infection("S", "E", {"I": "beta"}, scale=lambda t, y, p: 1 + jnp.sin(p.pace * t) / 2)
    }
    model = je.Model("forced", SEIR.compartments, SEIR.parameters | {"pace": 0.0}, flows)
    for parameters in (
        {"sigma": je.Piecewise([30, 31], [10, 10, 10])},
        {"sigma": je.Piecewise([30, 31], [0.2, 150, 0.2])},
        {"sigma": je.Piecewise([30, 31], [0.2, 0.2, 0.2]), "pace": 200},
    ):
        je.simulate(model, parameters, **CITY, days=100)
        assert tried == EXPLICIT
    je.simulate(model, {"sigma": je.Piecewise([90, 91], [0.2, 0.2, 300])}, **CITY, days=100)
    assert tried == ALL


def test_rates_without_a_jacobian_stay_with_an_explicit_method(tried):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    flows = EXCHANGE.flows | {"there": je.Flow("A", "B", lambda t, y, p: p.k * same(y.A), total=True)}
    model = je.Model("opaque", EXCHANGE.compartments, EXCHANGE.parameters, flows)
    run = je.simulate(model, {"k": 200}, initial={"A": 1000}, days=20)
    assert error(run["C"], 1000 - left_after_exchange(200, np.arange(21))) <= 1e-6
    assert tried == ["cash_karp"]


def test_a_model_too_large_for_the_elimination_goes_to_diffrax(tried, monkeypatch):
    monkeypatch.setattr(accuracy, "_MOST_COMPARTMENTS", 2)
    run = je.simulate(SEIR, {"sigma": 1e5}, **CITY, days=3, rtol=1e-4)
    assert error([run[name] for name in "SEI"], radau(seir_field, [1e6 - 10, 0, 10], np.arange(4))) <= 1e-4
    assert tried == ["taylor", "cash_karp", "diffrax"]


def test_a_gpu_gives_the_bits_of_the_lanes(gpu):
    given = {"over": {"k": np.geomspace(1, 1e8, 9)}, "outputs": {"C": je.final("C")}, "days": 10}
    with jax.default_device("cpu"):
        on_lanes = je.sweep(EXCHANGE, initial={"A": 1000}, **given)
    with jax.default_device(gpu):
        found = je.sweep(EXCHANGE, initial={"A": 1000}, **given)
    assert found.encoding["ran_on"].startswith("GPU kernels")
    np.testing.assert_array_equal(found["C"], on_lanes["C"])
