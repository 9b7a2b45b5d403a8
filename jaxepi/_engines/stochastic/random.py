"""Counter-based random numbers, so that no run depends on the batch that it is in.

A key is one 64-bit word. Number `n` under a key is output `n` of SplitMix64 (Steele, Lea and Flood 2014)
seeded with it: two multiplications, where JAX's Threefry takes twenty rounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._errors import InputError
from jaxepi._model.numbers import Array, as_count

# A counter, or a position in an array.
Index = Array | np.integer | int
# SplitMix64's increment, and the bits of the double 1.0.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(0x3FF0000000000000)


def as_seed(seed: object) -> np.uint64:
    whole = as_count(seed, "seed", 0)
    if whole >= 2**64:
        raise InputError(f"seed must be below 2**64, but it is {whole}.")
    return np.uint64(whole)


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
