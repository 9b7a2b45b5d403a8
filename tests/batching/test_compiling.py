"""How arguments reach compiled code, and how threads share it."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxepi as je
from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.rows import Packed


def decay(rate):
    return je.Model("decay", ["A", "B"], {"k": je.Parameter(1.5)}, {"out": je.Flow("A", "B", rate)})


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
