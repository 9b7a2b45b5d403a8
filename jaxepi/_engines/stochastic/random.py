"""Random numbers from counters, so that no run depends on the batch that it is in.

A key is one 64-bit word. Number `n` under a key is output `n` of SplitMix64 (Steele, Lea and Flood 2014)
seeded with it: two multiplications, where JAX's Threefry takes twenty rounds.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._errors import InputError
from jaxepi._model.numbers import Array, as_count

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(0x3FF0000000000000)


def as_seed(seed: object) -> np.uint64:
    whole = as_count(seed, "seed", 0)
    if whole >= 2**64:
        raise InputError(f"seed must be below 2**64, but it is {whole}.")
    return np.uint64(whole)


def fold(key: Array, counter: Array) -> Array:
    """A new key for each counter. A key serves either `fold` or `uniform`, never both at one counter."""
    word = key + (jnp.asarray(counter).astype(jnp.uint64) + np.uint64(1)) * _GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def run_key(seed: Array, run: Array) -> Array:
    return fold(fold(np.uint64(0), seed), run)


def key_at(key: Array, time: Array) -> Array:
    """The key of what begins at `time`. Other saved times or change points then leave a day's draws alone."""
    return fold(key, lax.bitcast_convert_type(time, jnp.uint64))


def spread(key: Array, shape: tuple[int, ...]) -> Array:
    """A key for each element of an array."""
    return fold(key, jnp.arange(math.prod(shape)).reshape(shape))


def uniform(key: Array, counter: Array) -> Array:
    """52 random bits, strictly between 0 and 1."""
    from_one_to_two = lax.bitcast_convert_type(fold(key, counter) >> np.uint64(12) | _ONE, jnp.float64)
    return from_one_to_two - (1 - 2.0**-53)


def below(key: Array, counter: Array, count: Array) -> Array:
    """A whole number from 0 to `count` - 1."""
    return (uniform(key, counter) * count).astype(jnp.int32)
