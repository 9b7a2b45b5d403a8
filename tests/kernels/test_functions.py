"""Elementary functions against NumPy's long doubles and SciPy, in ulps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels.lanes import assert_same, by_jax, on_lanes, on_threads
from scipy import special

RANDOM = np.random.default_rng(0)
COUNT = 20_001
STRANGE = np.array([np.nan, np.inf, -np.inf, 0, -0.0, 1, -1, 2, -2, -3, 0.5, -0.5, 1e-30, 1e30, -1e30])


def spread(least, most, signed=True):
    """Numbers of every size between two."""
    sizes = np.exp(RANDOM.uniform(np.log(least), np.log(most), COUNT))
    return sizes * RANDOM.choice([-1, 1], COUNT) if signed else sizes


def ulps(found, exact):
    return float(np.max(abs(found - exact) / np.spacing(abs(exact).astype(found.dtype))))


CASES = {
    "exp": (np.append(spread(1e-20, 708), RANDOM.uniform(-708, 709.7, COUNT)), 1.5),
    "expm1": (spread(1e-20, 709), 2.5),
    "log": (np.append(spread(1e-307, 1e308, False), 1 + spread(1e-16, 0.9)), 1.5),
    "log1p": (np.append(spread(1e-30, 1e300, False), -spread(1e-30, 1, False)), 2),
    "sin": (np.append(spread(1e-10, 1e15), np.pi * np.arange(1, 5000)), 2),
    "cos": (np.append(spread(1e-10, 1e15), np.pi * np.arange(0.5, 5000)), 2),
    "tan": (spread(1e-10, 1e6), 4),
    "tanh": (spread(1e-20, 50), 3.5),
    "sinh": (spread(1e-20, 710), 3),
    "cosh": (spread(1e-20, 710), 2),
    "exp2": (spread(1e-20, 1000), 1.5),
    "sqrt": (spread(1e-300, 1e300, False), 1),
    "arctan": (np.append(spread(1e-20, 1e20), RANDOM.uniform(0, 3, COUNT)), 1.5),
    "arcsin": (np.append(spread(1e-20, 1), 1 - spread(1e-16, 1, False)), 3),
    "arccos": (np.append(spread(1e-20, 1), 1 - spread(1e-16, 1, False)), 3),
    "arcsinh": (np.append(spread(1e-20, 1e300), spread(0.01, 100)), 3),
    "arccosh": (1 + np.append(spread(1e-6, 1e300, False), spread(1e-6, 10, False)), 3),
    "arctanh": (np.append(spread(1e-20, 1), 1 - spread(1e-7, 1, False)), 3),
    "cbrt": (np.append(spread(1e-300, 1e300), spread(1e-30, 1e30)), 1.5),
}


@pytest.mark.parametrize("name", CASES)
def test_a_function_errs_by_a_few_ulps_at_most(name):
    x, most = CASES[name]
    assert ulps(on_lanes(getattr(jnp, name), x)[0], getattr(np, name)(x.astype(np.longdouble))) <= most
    with np.errstate(all="ignore"):
        single = x.astype(np.float32)
        exact = getattr(np, name)(single.astype(float))
    usable = np.all([(abs(each) > 1e-37) & (abs(each) < 1e38) for each in (single, exact)], axis=0)
    assert ulps(on_lanes(getattr(jnp, name), single[usable])[0], exact[usable]) <= most


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_angle_may_be_of_any_size(dtype):
    x = spread(1e3, np.finfo(dtype).max).astype(dtype)
    sine, cosine = on_lanes(lambda x: (jnp.sin(x), jnp.cos(x)), x)
    assert ulps(sine, np.sin(x.astype(np.longdouble))) <= 2 >= ulps(cosine, np.cos(x.astype(np.longdouble)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_remainder_is_exact_and_an_angle_finds_its_quadrant(dtype):
    most = np.finfo(dtype).max ** 0.7
    x, y = (np.append(spread(1 / most, most), spread(0.1, 1e3)).astype(dtype) for _ in range(2))
    x = np.append(x, np.nextafter(y * 3, 0))
    y = np.tile(y, 2)
    np.testing.assert_array_equal(on_lanes(jnp.fmod, x, y)[0], np.fmod(x, y))
    x, y = (spread(1e-9, 1e9).astype(dtype) for _ in range(2))
    assert ulps(on_lanes(jnp.arctan2, x, y)[0], np.arctan2(x.astype(np.longdouble), y)) <= 2


def test_the_tail_of_the_error_function_keeps_its_digits():
    x = RANDOM.uniform(-6, 26, COUNT)
    exact = np.array([math.erfc(each) for each in x])
    np.testing.assert_allclose(on_lanes(lax.erfc, x)[0], exact, rtol=2e-15)


def test_special_functions_in_float32():
    x = np.append(spread(1e-3, 1e6, False), -spread(0.01, 20, False)).astype(np.float32)
    found = on_lanes(lambda x: (lax.lgamma(x), lax.erf(x), lax.erfc(x)), x)
    for ours, function in zip(found, (special.gammaln, special.erf, special.erfc), strict=True):
        floor = 5e-6 if function is special.gammaln else 1e-37
        np.testing.assert_allclose(ours, function(x.astype(float)), rtol=1e-6, atol=floor)


def test_a_power_keeps_its_digits_up_to_the_largest_double():
    x = np.append(spread(1e-300, 1e300, False), 1 + spread(1e-9, 0.9))
    y = RANDOM.uniform(-700, 700, len(x)) / np.log(x)
    assert ulps(on_lanes(jnp.power, x, y)[0], x.astype(np.longdouble) ** y) <= 2


def test_special_functions_agree_with_scipy():
    x = np.append(spread(1e-3, 1e6, False), -spread(0.01, 20, False))
    digamma, log_gamma, error, logistic = on_lanes(
        lambda x: (lax.digamma(x), lax.lgamma(x), lax.erf(x), jax.nn.sigmoid(x)), x
    )
    np.testing.assert_allclose(digamma, special.digamma(x), rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(log_gamma, special.gammaln(x), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(error, special.erf(x), rtol=1e-14)
    np.testing.assert_allclose(logistic, special.expit(x), rtol=1e-15)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_infinities_zeros_and_nan_give_what_jax_gives(dtype):
    x, y = (each.ravel().astype(dtype) for each in np.meshgrid(STRANGE, STRANGE))

    def every(x, y):
        ones = [getattr(jnp, name)(x) for name in (*CASES, "round", "sign")]
        twos = [f(x, y) for f in (jnp.power, jnp.divide, jnp.arctan2, jnp.logaddexp, jnp.maximum, jnp.mod)]
        ones += [f(x) for f in (lax.erf, lax.erfc)]
        return [*ones, *twos, x**-3, x**0, lax.rsqrt(x), jax.nn.sigmoid(x), x.astype(jnp.int32)]

    assert_same(on_lanes(every, x, y), by_jax(every, x, y), ulps=16)
    exact = np.where(np.isinf(x), np.inf, special.gammaln(x.astype(float)))
    np.testing.assert_allclose(on_lanes(lax.lgamma, x)[0], exact, rtol=32 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_gpu_gives_the_same_bits(gpu, dtype):
    x, y = (np.append(STRANGE, spread(1e-9, most)[:2000]).astype(dtype) for most in (1e30, 10))

    def every(x, y):
        ones = [getattr(jnp, name) for name in CASES] + [lax.erf, lax.erfc, lax.lgamma, lax.digamma]
        return [f(z) for f in ones for z in (x, y)], [f(x, y) for f in (jnp.power, jnp.arctan2, jnp.fmod)]

    assert_same(on_threads(gpu, every, x, y), on_lanes(every, x, y))
