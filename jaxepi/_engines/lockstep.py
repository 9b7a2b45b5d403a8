"""Loops, and branch-free elementary functions, that let many runs advance together as SIMD instructions."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap

from jaxepi._kernels.program import ANY_LANE
from jaxepi._model.numbers import Array

# A counter, or a position in an array.
Index = Array | np.integer | int
Carry = TypeVar("Carry")
Log = TypeVar("Log")


@custom_vmap
def any_lane(truth: Array) -> Array:
    """Whether any element of `truth` holds, in any run of the batch.

    With a condition for each run, a vmapped loop would select between old and new for its whole carry.
    """
    return checkpoint_name(truth.any(), ANY_LANE)


@any_lane.def_vmap
def _across_the_batch(size: int, batched: object, truth: Array) -> tuple[Array, bool]:
    return any_lane(truth), False


def repeat(
    going: Callable[[Carry], Array], turn: Callable[[Carry, Log], tuple[Carry, Log]], state: Carry, log: Log
) -> tuple[Carry, Log]:
    """Repeat `state, log = turn(state, log)` while `going(state)`.

    Under `vmap` a finished run keeps writing to its `log`, which must be harmless. That saves a copy of the
    whole log in each iteration.
    """
    if not jax.tree.leaves(log):
        return lax.while_loop(going, lambda state: turn(state, log)[0], state), log

    def masked(carry: tuple[Carry, Log]) -> tuple[Carry, Log]:
        (after, log), on = turn(*carry), going(carry[0])
        return jax.tree.map(functools.partial(lax.select, on), after, carry[0]), log

    return lax.while_loop(lambda carry: any_lane(going(carry[0])), masked, (state, log))


def repeat_while(
    going: Callable[[Index, Carry], Array], body: Callable[[Index, Carry], Carry], carry: Carry
) -> Carry:
    """`carry = body(iteration, carry)` while any run is `going`. The body must leave the others unchanged."""
    return lax.while_loop(lambda c: any_lane(going(*c)), lambda c: (c[0] + 1, body(*c)), (0, carry))[1]


def row_at(array: Array, index: Index) -> Array:
    """`array[index]`, without the code that would handle a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, index: Index, row: Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Coefficients start at the constant term. Separate even and odd sums halve the dependency chain."""
    square = x * x

    def horner(terms: Sequence[float]) -> Array | float:
        return terms[0] if len(terms) == 1 else horner(terms[1:]) * square + terms[0]

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def log_ratio(a: Array | float, b: Array | float, terms: int = 11) -> Array:
    """log(a / b) for positive numbers, accurate to rounding even where they nearly agree.

    It takes fewer instructions than a general logarithm, and on XLA it needs no library call.
    Each term fewer loses a digit and a half.
    """
    a_bits, b_bits = (lax.bitcast_convert_type(jnp.asarray(x, jnp.float64), jnp.uint64) for x in (a, b))
    # The difference of their exponents, plus 2,048. Few processors can convert integer vectors to floats.
    octaves = (a_bits - b_bits + np.uint64(4097 << 51)) >> 52
    rescaled = lax.bitcast_convert_type(b_bits + np.uint64(1 << 63) + (octaves << 52), jnp.float64)
    exponent = lax.bitcast_convert_type(octaves | np.float64(2**52).view(np.uint64), jnp.float64) - (
        2**52 + 2048
    )
    s = (a - rescaled) / (a + rescaled)
    return exponent * np.log(2) + s * polynomial(s * s, [2 / odd for odd in range(1, 2 * terms, 2)])


def log_complement(p: Array) -> Array:
    """log(1 - p), accurate for tiny p too."""
    rest = 1 - p
    return log_ratio(rest, 1.0) + ((1 - rest) - p) / rest


def chance_of(hazard: Array) -> Array:
    """1 - exp(-hazard), accurate for a tiny hazard too."""
    series = hazard * polynomial(-hazard, 1 / np.cumprod(np.arange(1.0, 9)))
    return jnp.where(hazard < 0.03, series, 1 - jnp.exp(-hazard))
