"""Counter-based random numbers, so that no run depends on the batch that it is in, and exact samplers.

A key is one 64-bit word. Number `n` under a key is output `n` of SplitMix64 (Steele, Lea and Flood 2014)
seeded with it: two multiplications, where JAX's Threefry takes twenty rounds.

A binomial draw is by inversion of one uniform number, so common random numbers keep scenarios close. A
Cornish-Fisher expansion gives the quantile wherever its error cannot change the result, as in Giles (2016)
for the Poisson distribution. Elsewhere the probabilities are summed.
"""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.special import ndtri

from jaxepi._engines.lockstep import Index, any_lane, log_complement, log_ratio, polynomial
from jaxepi._errors import InputError
from jaxepi._model.numbers import Array, as_count

# SplitMix64's increment, and the bits of the double 1.0.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(0x3FF0000000000000)
# The expansion's error bound holds for means of 3 or more. Below this mean, summation is faster.
_SMALL_MEAN = 8.0
# The terms that one iteration of the loop adds.
_TERMS_AT_ONCE = 6
# This probability is far below the spacing of the uniforms, as is the tail 10 standard deviations down.
_NEGLIGIBLE, _DEVIATIONS = 1e-20, 10
# The largest count that a double holds with a bit to spare.
_POISSON_TRIALS = 2.0**52
# The approximate normal quantile is used where -log(4 u (1 - u)) is below this limit. Its error is this.
_APPROX_LIMIT, _APPROX_ERROR = 6.0, 2e-7


def as_seed(seed: object) -> np.uint64:
    number = as_count(seed, "seed", 0)
    if number >= 2**64:
        raise InputError(f"seed must be below 2**64, but it is {number}.")
    return np.uint64(number)


def fold(key: Array | np.uint64, counter: Index) -> Array:
    """Derive a new key from a counter. Never use one key and counter for both `fold` and `uniform`."""
    word = key + (jnp.asarray(counter).astype(jnp.uint64) + np.uint64(1)) * _GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def section(key: Array, number: Index) -> Array:
    """Skip ahead: a key for the counters of `key` from `number` times 2**36 on. It needs no hashing."""
    return key + (jnp.asarray(number).astype(jnp.uint64) << np.uint64(36)) * _GOLDEN


def run_key(seed: Index, run: Index) -> Array:
    return fold(fold(np.uint64(0), seed), run)


def key_at(key: Array, time: Array) -> Array:
    """The key of the interval from `time`, so that other saved times or change points keep a day's draws."""
    return fold(key, lax.bitcast_convert_type(time, jnp.uint64))


def _as_uniform(word: Array) -> Array:
    return lax.bitcast_convert_type(word >> np.uint64(12) | _ONE, jnp.float64) - (1 - 2.0**-53)


def uniform(key: Array, counter: Index) -> Array:
    """A uniform number with 52 random bits, strictly between 0 and 1."""
    return _as_uniform(fold(key, counter))


class Stream(NamedTuple):
    """Doty-Humphrey's SFC64, a sequential generator. It needs no multiplication."""

    a: Array
    b: Array
    c: Array
    counter: Array | np.uint64

    @classmethod
    def of(cls, key: Array) -> "Stream":
        return cls(fold(key, 0), fold(key, 1), fold(key, 2), np.uint64(1))

    def word(self) -> tuple[Array, "Stream"]:
        a, b, c, counter = self
        word = a + b + counter
        return word, Stream(b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1)

    def uniform(self) -> tuple[Array, "Stream"]:
        word, rest = self.word()
        return _as_uniform(word), rest


def below(key: Array, counter: Index, count: Index) -> Array:
    """A uniform random integer from 0 to `count` - 1."""
    return (uniform(key, counter) * count).astype(jnp.int32)


class Trials(NamedTuple):
    """Binomial draws to be made. `n` and `p` broadcast together."""

    n: Array | float
    p: Array


def poisson_trials(mean: Array) -> Trials:
    """Poisson draws as binomials of 2**52 trials. The total variation distance is below mean / 2**52."""
    return Trials(_POISSON_TRIALS, mean / _POISSON_TRIALS)


def binomial(key: Array, *wanted: Trials) -> list[Array]:
    """The successes in each of `wanted`, as floats. They share one loop, which is compiled once."""
    pairs = [jnp.broadcast_arrays(*(jnp.asarray(x, jnp.float64) for x in each)) for each in wanted]
    n, p = (jnp.concatenate([x.ravel() for x in column]) for column in zip(*pairs, strict=True))
    counts = _quantiles(uniform(key, jnp.arange(len(n), dtype=jnp.uint64)), n, p)
    pieces = lax.split(counts, [each.size for each, _ in pairs])
    return [piece.reshape(each.shape) for piece, (each, _) in zip(pieces, pairs, strict=True)]


@custom_vmap
def _quantiles(u: Array, n: Array, p: Array) -> Array:
    """Draw in sequence, so that in SIMD a slow draw delays no later ones. Under `vmap`, draw all at once."""
    return lax.map(lambda each: quantile(*each), (u, n, p))


@_quantiles.def_vmap
def _quantiles_batched(size: int, batched: object, *given: Array) -> tuple[Array, bool]:
    return quantile(*jnp.broadcast_arrays(*given)), True


def quantile(u: Array, n: Array, p: Array) -> Array:
    """The least count whose cumulative probability reaches `u`."""
    rarer, u = lax.min(p, 1 - p), lax.select(p > 0.5, 1 - u, u)
    # NaN and other invalid arguments are treated as no trials, so every loop ends. Callers report the cause.
    usable = (rarer > 0) & (n > 0) & (n <= _POISSON_TRIALS)
    zero = lax.full_like(n, 0)
    trials, rarer = lax.select(usable, n, zero), lax.select(usable, rarer, zero)
    large = trials * rarer >= _SMALL_MEAN
    count = _where_needed(large, _by_expansion, zero, u, trials, rarer)
    count = _where_needed(usable & ~large, _from_zero, count, u, trials, rarer)
    return lax.select(p > 0.5, n - count, count)


def _where_needed(needed: Array, function: Callable[..., Array], otherwise: Array, *given: Array) -> Array:
    return lax.cond(
        any_lane(needed), lambda: lax.select(needed, function(needed, *given), otherwise), lambda: otherwise
    )


@functools.cache
def _approx_normal() -> list[float]:
    """The normal quantile divided by 2 u - 1, as a polynomial in -log(4 u (1 - u))."""

    def ratio(t: float) -> float:
        centred = math.sqrt(-math.expm1(-t))
        return statistics.NormalDist().inv_cdf((1 + centred) / 2) / centred

    fitted = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), 9, [0, _APPROX_LIMIT])
    return [*map(float, fitted.convert(kind=np.polynomial.Polynomial).coef)]


def _by_expansion(needed: Array, u: Array, n: Array, p: Array) -> Array:
    t = log_ratio(0.25, u * (1 - u), terms=5)
    count, sure = _cornish_fisher((2 * u - 1) * polynomial(t, _approx_normal()), _APPROX_ERROR, n, p)
    return _where_needed(needed & ~(sure & (t < _APPROX_LIMIT)), _by_exact_normal, count, u, n, p)


def _cornish_fisher(z: Array, z_error: float, n: Array, p: Array) -> tuple[Array, Array]:
    """The count at the normal quantile `z`, to third order, and whether the error bound proves it exact."""
    mean, spread, square = n * p, p * (1 - p), z * z
    sd = lax.sqrt(n * spread)
    inverse_sd, skew = 1 / sd, 1 - 2 * p
    second = z * ((14 * spread - 2) - (2 * spread + 1) * square) * (1 / 72)
    third = skew * (spread + 2) * ((square * (3 / 1620) + 7 / 1620) * square - 16 / 1620)
    base = lax.floor(mean)
    rest = (mean - base + 0.5) + skew * (square - 1) * (1 / 6) + sd * z
    rest += inverse_sd * (second + inverse_sd * third)
    error = 0.008 * (1 + square) ** 2 * (1 + jnp.abs(z)) * inverse_sd**3 + 2 * z_error * sd
    return base + lax.floor(rest), lax.floor(rest - error) == lax.floor(rest + error)


def _by_exact_normal(needed: Array, u: Array, n: Array, p: Array) -> Array:
    count, sure = _cornish_fisher(ndtri(u), 1e-14, n, p)
    return _where_needed(needed & ~sure, _from_tail, count, u, n, p)


def _from_zero(needed: Array, u: Array, n: Array, p: Array) -> Array:
    return _cum_pmf(needed, np.zeros(()), lax.exp(n * log_complement(p)), u, n, p)[0]


def _from_tail(needed: Array, u: Array, n: Array, p: Array) -> Array:
    """Sum from the far tail, with unnormalised probabilities. The first of two passes finds their total."""
    first = lax.max(lax.floor(n * p - _DEVIATIONS * lax.sqrt(n * p * (1 - p))), 0.0)

    def again(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        return _cum_pmf(needed, first, lax.full_like(n, 1), u * found[1], n, p)

    return lax.fori_loop(0, 2, again, (first, lax.full_like(n, np.inf)))[0]


def _cum_pmf(
    needed: Array, first: Array, mass: Array, goal: Array, n: Array, p: Array
) -> tuple[Array, Array]:
    """Sum probabilities from `mass`, that of count `first`. Returns the count at `goal`, and the sum."""
    odds, zero = p / (1 - p), lax.full_like(n, 0)

    def add(carry: Any) -> Any:
        k, count, mass, cdf, goal = carry
        for _ in range(_TERMS_AT_ONCE):
            cdf = cdf + mass
            count = count + (cdf < goal)
            k, mass = k + 1, mass * ((n - k) * odds * (1 / (k + 1)))
        going = (cdf < goal) & (mass > _NEGLIGIBLE * cdf)
        return k, count, lax.select(going, mass, zero), cdf, lax.select(going, goal, zero)

    # A finished draw has its mass and its goal set to 0.
    init = first, first + zero, lax.select(needed, mass, zero), zero, lax.select(needed, goal, zero)
    _, count, _, cdf, _ = lax.while_loop(lambda carry: any_lane(carry[2] > 0), add, init)
    return lax.min(count, n), cdf


def multinomial(key: Array, people: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    """Split each of `people` at random along the first axis of its `weights`, in proportion to them.

    The categories are bisected recursively, so a thousand of them take ten rounds of binomial draws.
    """
    trees = [_partial_sums(each) for each in weights]
    shared = [each[None] for each in people]
    for level in range(1, max(map(len, trees), default=0)):
        deep = [number for number, tree in enumerate(trees) if len(tree) > level]
        wanted = []
        for number in deep:
            parent, half = trees[number][level - 1], trees[number][level][::2]
            share = jnp.where(half < parent, half / parent, 1)
            wanted.append(Trials(shared[number], share))
        for number, first in zip(deep, binomial(fold(key, level), *wanted), strict=True):
            halves = jnp.stack([first, shared[number] - first], 1)
            shared[number] = halves.reshape(-1, *first.shape[1:])[: len(trees[number][level])]
    return shared


def _partial_sums(weights: Array) -> list[Array]:
    """The total, the sums of its halves, and so on down to the weights themselves."""
    if len(weights) == 1:
        return [weights]
    even = jnp.pad(weights, [(0, len(weights) % 2)] + [(0, 0)] * (weights.ndim - 1))
    return [*_partial_sums(even[::2] + even[1::2]), weights]
