"""The ways in which XLA is coaxed, each against the plain way."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxepi as je
from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.packing import Packed
from jaxepi._engines.ode import one_kernel

TABLE = jnp.array([0.1, 0.3, 0.2])


def everything_known(t, y, p):
    s = t / 10
    smooth = jnp.arctan(s) + jnp.cos(s) ** 2 + jax.scipy.special.erf(s) + jnp.exp(-s) + jnp.expm1(s)
    smooth += jnp.log(1 + s) + jnp.log1p(s) + jax.nn.sigmoid(s) + (1 + s) ** p.k + jnp.square(jnp.sin(s))
    smooth += jnp.sqrt(1 + s) + jnp.tanh(s) + jax.lax.stop_gradient(s) + jax.nn.relu(s)
    kinked = jnp.abs(t - 3) + jnp.maximum(t, 2) + jnp.minimum(t, 4) + jnp.sign(t - 5) + t % 7
    flags = ((t > 1) & (t <= 6)) | ~((t >= 2) & (t < 8)) | ((p.k == 1) & (p.k != 2))
    rounded = jnp.ceil(t) - jnp.floor(t / 2)
    pair = jnp.concatenate([jnp.stack([s, 2 * s]), jnp.reshape(s, (1,)), jnp.broadcast_to(s, (2,))])
    return (smooth + kinked + flags + rounded + pair[1]) / 200


def decay(rate):
    return je.Model("decay", ["A", "B"], {"k": je.Parameter(1.5)}, {"out": je.Flow("A", "B", rate)})


@pytest.mark.parametrize(
    ("rate", "is_one_kernel"),
    [(everything_known, True), (lambda t, y, p: jnp.interp(t, jnp.array([0.0, 4, 10]), TABLE), False)],
)
def test_a_lone_run_is_one_kernel_only_if_its_operations_are_known(monkeypatch, rate, is_one_kernel):
    seen, operations = set(), one_kernel.operations
    monkeypatch.setattr(
        one_kernel, "operations", lambda code: seen.update(found := operations(code)) or found
    )
    run = je.simulate(decay(rate), initial={"A": 1000}, days=10)
    assert (seen <= one_kernel.KNOWN) == is_one_kernel
    if is_one_kernel:
        assert seen >= one_kernel.KNOWN - {"stack"}  # which only some versions of JAX have
    plain = jax.jit(lambda t: rate(t, None, type("P", (), {"k": 1.5})))
    hazard = np.cumsum([0, *(quad(plain, day, day + 1)[0] for day in range(10))])
    np.testing.assert_allclose(run["A"], 1000 * np.exp(-hazard), rtol=1e-6)


def test_packing_keeps_every_value_shape_and_type():
    tree = {
        "a": np.arange(6.0).reshape(2, 3),
        "b": (np.int32(7), None, np.array([True, False])),
        "c": np.ones(0),
    }
    packed = Packed.of(tree | {"d": np.int64(2**60 + 1)})
    assert len(jax.tree.leaves(packed)) == 4
    found = jax.jit(Packed.unpack)(packed)
    assert found.pop("d") == 2**60 + 1
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(np.asarray(a), b, strict=True), found, tree)


def test_results_mix_with_arrays_on_the_users_own_device():
    """Kernels run on a private CPU device, which must not show."""
    mine = jax.device_put(jnp.array(0.3), jax.devices()[0])
    model = decay(lambda t, y, p: mine * p.k)
    run = je.simulate(model, {"k": mine}, initial={"A": 1}, days=10)
    assert (run["A"] * mine).devices() == mine.devices()
    np.testing.assert_allclose(run["A"][-1], np.exp(-0.9), rtol=1e-6)


def test_threads_that_ask_at_once_share_one_kernel():
    @shared_by_threads
    def make(key):
        time.sleep(0.02)
        return object()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(make, "aaab"))) == 2
