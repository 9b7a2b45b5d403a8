"""The random numbers, the arithmetic under them, and each sampler against SciPy."""

import functools
import math

import jax
import numpy as np
import pytest
from engines.cases import counts_follow, mean_is
from hypothesis import given
from hypothesis import strategies as st
from kernels.lanes import called, kernel_of
from scipy import stats

from jaxepi._engines import lockstep
from jaxepi._engines.stochastic import random as samplers
from jaxepi._engines.stochastic.random import Stream, fold, run_key, uniform

DRAWS = 100_000
TRIALS = [1, 2, 7, 27, 28, 45, 300, 10**4, 10**6, 10**9]
CHANCES = [1e-9, 1.4e-8, 1e-5, 1e-3, 0.047, 0.3, 0.5, 0.52, 0.97, 1 - 1e-9, 1]


def one(seed, n, p, run):
    return samplers.binomial(run_key(seed, run), samplers.Trials(n, p))[0]


@functools.cache
def kernel():
    return kernel_of(one, [np.arange(1)], (np.uint64(0), np.float64(0), np.float64(0)))


by_xla = jax.jit(lambda *given: jax.vmap(functools.partial(one, *given))(np.arange(2000)))


def draw(*given):
    """On a lane kernel. XLA must make the same draws."""
    (values,) = called(kernel(), *given, np.arange(DRAWS))
    np.testing.assert_array_equal(values[:2000], by_xla(*given))
    return values


def matches(values, law):
    cuts = np.unique(law.ppf([1e-4, 1e-3, 0.01, *np.linspace(0.02, 0.98, 49), 0.99, 0.999, 0.9999]))
    seen = np.bincount(np.searchsorted(cuts, values), minlength=len(cuts) + 1)
    return counts_follow(seen, np.diff([0, *law.cdf(cuts), 1]))


@pytest.mark.parametrize("n", TRIALS)
def test_binomial_draws_match_scipy(n):
    for seed, p in enumerate(CHANCES):
        values = np.asarray(draw(np.uint64(n + seed), float(n), float(p)))
        assert (values % 1 == 0).all() and values.min() >= 0 and values.max() <= n
        assert matches(values, stats.binom(n, p)), p


@pytest.mark.parametrize("mean", [1e-9, 0.01, 1, 7.99, 8, 13.99, 14, 30, 1e3, 1e6, 1e9])
def test_poisson_draws_match_scipy(mean):
    n, p = samplers.poisson_trials(float(mean))
    assert matches(np.asarray(draw(np.uint64(mean), n, p)), stats.poisson(mean))


def test_the_comparison_notices_a_small_error():
    assert not matches(np.asarray(draw(np.uint64(0), 300.0, 0.3)), stats.binom(300, 0.302))


@pytest.mark.parametrize(("n", "p"), [(0, 0.5), (5, 0), (np.nan, 0.5), (5, np.nan), (np.inf, 0.1), (-3, 0.2)])
def test_a_draw_ends_whatever_it_is_given(n, p):
    assert not draw(np.uint64(0), float(n), float(p)).any()


@pytest.mark.parametrize("p", [1e-7, 0.01, 0.1, 0.3, 0.43, 0.5, 0.8])
def test_a_draw_is_the_exact_quantile(p):
    """Right beside each of its steps, far into the tails. No sample could show errors this small."""
    quantile = jax.jit(samplers.quantile)
    for mean in [0.5, 7.9, 8, 8.5, 11, 17.3, 40, 100, 1e3, 1e5]:
        n = float(math.ceil(mean / p))
        law = stats.binom(n, p)
        steps = law.cdf(np.linspace(law.ppf(1e-9), law.isf(1e-9), 200).round())
        gaps = np.minimum(steps, 1 - steps) * np.array([[-1e-2], [-1e-4], [1e-4], [1e-2]])
        u = np.append(steps + gaps, np.linspace(0, 1, 2002)[1:-1] + 1e-7).clip(1e-9 / 7, 1 - 1e-9 / 7)
        found = np.asarray(quantile(u, np.full(len(u), n), np.full(len(u), p)))
        assert (law.cdf(found - 1) < u).all() and (u <= law.cdf(found)).all(), mean


def test_the_approx_normal_quantile_keeps_within_its_stated_error():
    u = np.linspace(0, 1, 200_001)[1:-1]
    t = np.asarray(lockstep.log_ratio(0.25, u * (1 - u), terms=5))
    error = (2 * u - 1) * lockstep.polynomial(t, samplers._approx_normal()) - stats.norm.ppf(u)
    assert abs(error[t < samplers._APPROX_LIMIT]).max() < samplers._APPROX_ERROR


def test_a_stream_is_numpys_sfc64():
    stream, theirs = Stream.of(run_key(np.uint64(3), 5)), np.random.SFC64()
    theirs.state = theirs.state | {"state": {"state": np.array(stream, np.uint64)}}
    for expected in theirs.random_raw(20):
        word, stream = stream.word()
        assert word == expected


def test_people_are_shared_out_multinomially():
    weights = np.array([3, 0, 1, 0.5, 5.5])
    share = jax.jit(lambda ways: samplers.multinomial(np.uint64(1), [np.full(20_000, 50.0)], [ways])[0])
    shared = np.asarray(share(np.tile(weights[:, None], 20_000))).T
    law = stats.multinomial(50, weights / 10)
    assert (shared.sum(axis=1) == 50).all() and mean_is(shared, law.mean())
    np.testing.assert_allclose(np.cov(shared.T), law.cov(), atol=0.4)


def test_neighbouring_seeds_runs_and_counters_are_unrelated():
    seeds, runs, counters = np.ogrid[:40, :50, :60]
    numbers = np.asarray(jax.jit(lambda: uniform(fold(run_key(seeds, runs), 1), counters))())
    assert len(np.unique(numbers)) == numbers.size
    for axis in range(3):
        cells = np.histogram2d(numbers.ravel(), np.roll(numbers, 1, axis).ravel(), 16, [(0, 1)] * 2)[0]
        assert counts_follow(cells.ravel(), np.full(256, 1 / 256))


@jax.jit
def arithmetic(a, b, p):
    return lockstep.log_ratio(a, b), lockstep.log_complement(p), lockstep.chance_of(a)


@given(st.floats(1e-30, 1e30), st.floats(1e-30, 1e30), st.floats(1e-30, 0.5))
def test_the_vectorised_arithmetic_is_right_to_rounding(a, b, p):
    log = math.log1p((a - b) / b) if 0.5 < a / b < 2 else math.log(a / b)
    np.testing.assert_allclose(arithmetic(a, b, p), (log, math.log1p(-p), -math.expm1(-a)), rtol=1e-14)
