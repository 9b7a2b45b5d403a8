"""`simulate` inside a user's own JAX code: it is the direct run, and transformations nest in any order."""

import logging
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._running.traced import primitive
from jaxepi.models import seir, sir

CITY = {"initial": {"I": 10}, "population": 1e6}
POINT = np.array([0.3, 0.1, 10])
DAYS = np.arange(61.0)


def run_of(x, **options):
    given = {"initial": {"I": x[2]}, "population": 1e6, "days": 60} | options
    return je.simulate(sir, {"beta": x[0], "gamma": x[1]}, **given)


def prevalence(x, **options):
    return run_of(x, **options)["I"]


def loss(x, **options):
    return jnp.log(prevalence(x, **options)).mean()


def sensitivities(field, first, x, times=DAYS, method="DOP853"):
    """The states and their Jacobian in x, by SciPy on the sensitivity equations."""
    count = len(first(x))

    @jax.jit
    def both(t, z):
        y, slopes = z[:count], z[count:].reshape(count, -1)
        in_state, in_inputs = jax.jacfwd(field, (1, 2))(t, y, x)
        return jnp.append(field(t, y, x), in_state @ slopes + in_inputs)

    begun = np.append(first(x), jax.jacfwd(first)(x))
    found = solve_ivp(
        lambda t, z: np.asarray(both(t, z)), (0, times[-1]), begun, method, times, rtol=1e-11, atol=1e-12
    ).y.T
    return found[:, :count], found[:, count:].reshape(len(times), count, -1)


def sir_by_scipy(x):
    def field(t, y, x):
        new = x[0] * y[0] * y[1] / 1e6
        return jnp.array([-new, new - x[1] * y[1]])

    values, slopes = sensitivities(field, lambda x: jnp.array([1e6 - x[2], x[2]]), x)
    return values[:, 1], slopes[:, 1]


def error(found, truth, values, x):
    """Of a Jacobian, as the manual defines it."""
    return np.max(abs((found - truth) * x) / np.maximum(abs(truth * x), np.maximum(values, 1)[..., None]))


def test_a_traced_run_has_the_bits_of_the_direct_one(caplog):
    points = POINT * np.random.default_rng(0).uniform(0.3, 3, (40, 3))
    direct = [run_of(x).to_pandas() for x in points]
    with caplog.at_level(logging.INFO, "jaxepi"):
        alone, together = jax.jit(prevalence), jax.jit(jax.vmap(run_of))(points)
    assert "Running on lane kernels." in caplog.messages
    for name in "SIR":
        np.testing.assert_array_equal(together[name], [each[name] for each in direct])
    np.testing.assert_array_equal([*map(alone, points)], together["I"])
    np.testing.assert_array_equal(jax.vmap(prevalence)(points), together["I"])
    np.testing.assert_array_equal(jax.lax.map(prevalence, points), together["I"])


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_jacobians_hold_their_tolerance(mode, rtol):
    # Without cases the state stands still, while its derivative grows.
    for x in POINT, np.array([1.5, 0.4, 3]), np.array([0.3, 0.1, 0]):
        values, truth = sir_by_scipy(x)
        assert error(mode(prevalence)(x, rtol=rtol), truth, values, np.where(x, x, 1)) <= 10 * rtol


def test_a_gradient_at_an_endemic_equilibrium():
    """The state stands still, so its own steps would be as long as they can be."""
    flows = {"infection": je.Infection("S", "I", by={"I": "beta"}), "recovery": je.Flow("I", "S", 1.0)}
    model = je.Model("sis", ["S", "I"], {"beta": 4.0}, flows)

    def infected(x):
        beta = je.Piecewise([3.0], jnp.array([4.0, x]))
        return je.simulate(model, {"beta": beta}, initial="endemic", population=1e3, days=50)["I"]

    # It relaxes at the rate beta - 1 toward N (1 - 1 / beta).
    expected = 1e3 / 16 * -np.expm1(-3 * np.maximum(np.arange(51) - 3, 0))
    assert error(jax.jacrev(infected)(4.0)[:, None], expected[:, None], np.full(51, 750), 4) <= 1e-5


def test_check_grads_to_the_second_order_in_both_modes():
    check_grads(lambda x: loss(x * POINT, rtol=1e-10), (np.ones(3),), 2, eps=1e-4, rtol=1e-6, atol=1e-6)


decay = je.Model("decay", ["X"], {"k": 0.1}, {"out": je.Flow("X", None, "k")})


def left(k, first=1000.0):
    return je.simulate(decay, {"k": k}, initial={"X": first}, days=5)["X"][-1]


@pytest.mark.parametrize(
    "nesting",
    [
        (jax.jacrev, jax.jacrev),
        (jax.jit, jax.jacfwd, jax.jit, jax.jacrev),
        (jax.jacrev, jax.checkpoint, jax.jacfwd),
        (jax.jacfwd, jax.jacrev, jax.jacrev, jax.jit),
    ],
)
def test_derivatives_nest(nesting):
    function, order = left, sum(each in (jax.jacfwd, jax.jacrev) for each in nesting)
    for each in nesting:
        function = each(function)
    rates = np.array([0.1, 0.7])
    np.testing.assert_allclose(
        jax.vmap(function)(rates), 1000 * (-5) ** order * np.exp(-5 * rates), rtol=1e-6
    )


def test_batches_nest_and_share_inputs():
    rates, firsts = np.array([0.1, 0.2, 0.3]), np.array([10.0, 20])
    table = jax.vmap(jax.vmap(left, (None, 0)), (0, None), 1)
    truth = np.outer(firsts, np.exp(-5 * rates))
    np.testing.assert_allclose(jax.jit(table)(rates, firsts), truth, rtol=1e-7)
    in_rates, in_firsts = jax.jit(jax.grad(lambda *x: table(*x).sum(), (0, 1)))(rates, firsts)
    np.testing.assert_allclose(in_rates, -5 * truth.sum(0), rtol=1e-7)
    np.testing.assert_allclose(in_firsts, truth.sum(1) / firsts, rtol=1e-7)
    for mapped in jax.vmap(jax.grad(left)), jax.jit(jax.vmap(jax.grad(left))):
        assert mapped(np.zeros(0)).shape == (0,)


def test_a_scan_may_go_on_from_the_end_of_each_run():
    def chained(k):
        return jax.lax.scan(lambda first, _: (left(k, first), None), 1000.0, length=3)[0]

    np.testing.assert_allclose(jax.jit(jax.hessian(chained))(0.1), 225_000 * np.exp(-1.5), rtol=1e-6)


def test_a_failed_run_harms_no_other_and_can_be_masked():
    def masked(gamma, betas):
        runs = jax.vmap(lambda beta: run_of([beta, gamma, 10]))(betas)
        return jnp.where(runs.ok, runs["I"][:, -1], 0).sum(), runs

    gradient = jax.jit(jax.grad(masked, has_aux=True))
    (found, runs), (expected, _) = (gradient(0.1, np.array(x)) for x in ([0.3, -1, np.nan], [0.3]))
    assert runs.status.tolist() == [0, 1, 1] and np.isnan(runs["S"][1:]).all()
    assert found == expected == pytest.approx(sir_by_scipy(POINT)[1][-1, 1], rel=1e-6)
    assert np.isnan(jax.grad(loss)(-POINT)).all()


def test_stiff_runs_need_no_solver():
    def onset(x):
        return je.simulate(seir, {"beta": x[0], "sigma": x[1], "gamma": 0.1}, **CITY, days=60)["I"]

    def field(t, y, x):
        new = x[0] * y[0] * y[2] / 1e6
        return jnp.array([-new, new - x[1] * y[1], x[1] * y[1] - 0.1 * y[2]])

    points = np.array([[0.3, 0.2], [0.3, 1e6], [0.4, 1e3]])
    last = jax.jit(jax.vmap(jax.value_and_grad(lambda x: onset(x)[-1])))(points)
    for x, value, gradient in zip(points, *last, strict=True):
        values, slopes = sensitivities(field, lambda _: jnp.array([1e6 - 10, 0, 10]), x, DAYS[-1:], "LSODA")
        assert value == pytest.approx(values[0, 2], rel=1e-6)
        assert error(gradient, slopes[0, 2], values[0, 2], x) <= 1e-5


def test_gradients_in_every_day_of_a_schedule_and_in_the_saved_times():
    def tail(rates, times):
        return je.simulate(decay, {"k": je.Daily(rates)}, initial={"X": 1000}, times=times)["X"].sum()

    rates, times = np.random.default_rng(0).uniform(0, 0.02, 400), np.array([0.5, 100.25, 399.5])

    def truth(rates, times):
        return (1000 * jnp.exp(-jnp.clip(times[:, None] - np.arange(400), 0, 1) @ rates)).sum()

    found, expected = (jax.jit(jax.grad(each, (0, 1)))(rates, times) for each in (tail, truth))
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-7), found, expected)


@pytest.mark.parametrize("times", [[3, 2.0], [-1, 2.0], [1, np.inf], [np.nan, 1]])
def test_traced_times_are_checked(times):
    run = jax.jit(lambda times: je.simulate(decay, initial={"X": 1}, times=times))(np.array(times))
    assert run.status == 1 and np.isnan(run["X"]).all()


@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.relu])
def test_a_rate_may_close_over_a_network(activation):
    weights, static = eqx.partition(
        eqx.nn.MLP(1, "scalar", 6, 1, activation, key=jax.random.key(1)), eqx.is_array
    )
    x, rebuilt = ravel_pytree(weights)

    def rate(x, level):
        return 0.1 * jnp.exp(eqx.combine(rebuilt(x), static)(jnp.array([level / 200 - 2])))

    @jax.jit
    def last(x):
        model = je.Model("learned", ["X"], {}, {"out": je.Flow("X", None, lambda t, y, p: rate(x, y.X))})
        return je.simulate(model, initial={"X": lambda p: 1000 + x[0]}, days=20)["X"][-1]

    values, slopes = sensitivities(lambda t, y, x: -rate(x, y[0]) * y, lambda x: 1000 + x[:1], x, DAYS[20:21])
    # The outer transformations come after the inner trace, and its closure, have ended.
    assert error(jax.jit(jax.grad(last))(x), slopes[0, 0], values[0, 0], 1) <= 1e-5
    assert jax.vmap(last)(jnp.stack([x, -x]))[0] == pytest.approx(values[0, 0], rel=1e-6)


def test_closures_of_one_form_do_not_mix_up_their_values():
    def last(k, scale):
        flows = {"out": je.Flow("X", None, lambda t, y, p: (k * scale).sum())}
        return je.simulate(je.Model("closure", ["X"], {}, flows), initial={"X": 1.0}, days=2)["X"][-1]

    for k, scale in (0.5, np.ones(4)), (0.25, np.ones(4)), (0.25, np.arange(4.0)), (1e5, np.ones(4)):
        expected = -2 * scale.sum() * np.exp(-2 * k * scale.sum())
        assert jax.grad(last)(k, scale) == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_a_rate_may_close_over_a_random_key():
    def last(key):
        flows = {"out": je.Flow("X", None, lambda t, y, p: jax.random.uniform(key))}
        return je.simulate(je.Model("drawn", ["X"], {}, flows), initial={"X": 1.0}, days=2)["X"][-1]

    keys = jax.random.split(jax.random.key(0), 3)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(last))(keys), np.exp(-2 * jax.vmap(jax.random.uniform)(keys)), rtol=1e-7
    )


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jaxepi as je

decay = je.Model("decay", ["X"], {"k": 0.1}, {"out": je.Flow("X", None, "k")})
one = lambda k, first=1.0: je.simulate(decay, {"k": k}, initial={"X": first}, days=5)["X"][-1]
left = jax.vmap(one, (0, None))
rates, mesh = np.array([0.1, 0.2, 0.3, 0.4]), jax.sharding.Mesh(jax.devices(), ("i",))
mapped = jax.shard_map(left, mesh=mesh, in_specs=(jax.P("i"), jax.P()), out_specs=jax.P("i"))
in_rates, in_first = jax.jit(jax.grad(lambda *x: mapped(*x).sum(), (0, 1)))(rates, 1.0)
np.testing.assert_allclose(in_rates, -5 * np.exp(-5 * rates), rtol=1e-7)
np.testing.assert_allclose(in_first, np.exp(-5 * rates).sum(), rtol=1e-7)
placed = jax.device_put(rates, jax.NamedSharding(jax.make_mesh((2,), ("i",)), jax.P("i")))
np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(one)))(placed), in_rates)
"""


def test_gradients_across_devices():
    devices = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], check=True, env=os.environ | devices)


def test_a_variable_that_changes_after_tracing_cannot_reach_a_later_method():
    scale = [1.0]
    model = je.Model(
        "global",
        ["X", "Y"],
        {"k": 1.0},
        {"there": je.Flow("X", "Y", lambda t, y, p: p.k * scale[0]), "back": je.Flow("Y", "X", "k")},
    )
    share = jax.jit(lambda k: je.simulate(model, {"k": k}, initial={"X": 1.0}, days=20)["X"][-1])
    assert share(1.0) == pytest.approx(0.5)
    scale[0] = 3.0
    with pytest.raises(Exception, match="reads a variable that has changed"):
        share(1e6).block_until_ready()


def test_a_users_own_rule_of_differentiation_is_kept():
    @jax.custom_vjp
    def doubled(k):
        return k

    doubled.defvjp(lambda k: (k, None), lambda _, cotangent: (2 * cotangent,))
    model = je.Model("own rule", ["X"], {"k": 0.1}, {"out": je.Flow("X", None, lambda t, y, p: doubled(p.k))})
    found = jax.grad(lambda k: je.simulate(model, {"k": k}, initial={"X": 1.0}, days=5)["X"][-1])(0.1)
    assert found == pytest.approx(-10 * np.exp(-0.5), rel=1e-6)


def test_in_float32():
    values, truth = sir_by_scipy(POINT)
    with jax.enable_x64(False):
        found = jax.jit(jax.jacrev(lambda x: prevalence(x, rtol=1e-4)))(POINT.astype(np.float32))
    assert found.dtype == np.float32 and error(np.asarray(found), truth, values, POINT) <= 1e-3


def test_where_there_are_no_kernels(monkeypatch, caplog):
    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    with caplog.at_level(logging.INFO, "jaxepi"):
        found = jax.jit(jax.vmap(jax.grad(lambda k: left(k))))(np.array([0.1, 0.2, 0.3]))
    assert "Running on XLA, because JAXEPI_KERNELS turns kernels off." in caplog.messages
    np.testing.assert_allclose(found, -5000 * np.exp(-5 * np.array([0.1, 0.2, 0.3])), rtol=1e-7)


@pytest.mark.parametrize(
    ("count", "chosen", "where"), [(5, True, "GPU"), (5, False, "lane"), (2048, False, "GPU")]
)
def test_on_a_gpu(count, chosen, where, gpu, monkeypatch):
    from jaxepi._batching.kernel import recording

    points = POINT * np.random.default_rng(0).uniform(0.5, 2, (count, 3))
    points[0, 1] = 1e6
    with jax.default_device("cpu"):
        expected = jax.jit(jax.vmap(jax.value_and_grad(lambda x: prevalence(x)[1:].sum())))(points)
    monkeypatch.setattr(primitive, "device_for", lambda _: gpu)
    with jax.default_device(gpu if chosen else None), recording() as paths:
        found = jax.jit(jax.vmap(jax.value_and_grad(lambda x: prevalence(x)[1:].sum())))(points)
    assert ("GPU kernels" in str(paths)) == (where == "GPU")
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-12, atol=1e-290), found, expected)
