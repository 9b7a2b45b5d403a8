"""Primitives that are decomposed into simpler ones: JAX's random numbers, and small triangular systems."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._kernels.code import Unsupported


def stored(dtype: np.dtype) -> np.dtype:
    """The dtype in which a kernel stores an array. The two words of a random key become one uint64."""
    if type(dtype) is type(jax.dtypes.float0):
        return np.dtype(bool)  # the tangent of an integer, which nothing reads
    return dtype if isinstance(dtype, np.dtype) or str(dtype) != "key<fry>" else np.dtype(np.uint64)


def _wrap(words: jax.Array, **_: object) -> jax.Array:
    return words[..., 0].astype(np.uint64) << 32 | words[..., 1].astype(np.uint64)


def _unwrap(keys: jax.Array) -> jax.Array:
    return jnp.stack([keys >> 32, keys], -1).astype(np.uint32)


def _from_keys(name: str, keys: jax.Array, *sizes: jax.Array) -> Any:
    from jax.extend.random import threefry_prng_impl

    if keys.ndim:
        return jax.vmap(lambda key: _from_keys(name, key, *sizes))(keys)
    return getattr(threefry_prng_impl, name)(_unwrap(keys), *sizes)


def _counters(*, shape: tuple[int, ...], **_: object) -> list[jax.Array]:
    return [jnp.zeros(shape, np.uint32), jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)]


def _threefry(*words: jax.Array) -> list[jax.Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011)."""
    *key, a, b = jnp.broadcast_arrays(*words)
    keys = jnp.stack([*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)])
    rotations = jnp.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)

    def four_rounds(number: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        a, b = pair
        for bits in rotations[number % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        return a + keys[(number + 1) % 3], b + keys[(number + 2) % 3] + (number + 1).astype(np.uint32)

    return list(lax.fori_loop(0, 5, four_rounds, (a + key[0], b + key[1])))


def _erf_inv(x: jax.Array) -> jax.Array:
    from jax.scipy.special import ndtri

    y = jnp.sign(x) * -ndtri((1 - abs(x)) / 2) / math.sqrt(2)
    # Near 0 the subtraction loses digits, which one Newton step recovers.
    return jnp.where(abs(x) < 0.5, y - (lax.erf(y) - x) * jnp.exp(y * y) * (math.sqrt(math.pi) / 2), y)


def _polygamma(order: jax.Array, x: jax.Array) -> jax.Array:
    """For x above 0, by Hurwitz's zeta function: eight terms, and the rest by Euler-Maclaurin summation."""
    s, z = order + 1, x + 8
    tail, factor = z / order + 0.5, s / (2 * z)
    for n, bernoulli in enumerate((1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730), 1):
        tail += bernoulli * factor
        factor *= (s + 2 * n - 1) * (s + 2 * n) / ((2 * n + 1) * (2 * n + 2) * z * z)

    def zeta(power: jax.Array | int) -> jax.Array:
        return sum((1 / (x + n) ** power for n in range(8)), tail / z**power)

    found = lax.cond(
        (order == 1).all(), lambda: zeta(2), lambda: (-1) ** s * jnp.exp(lax.lgamma(s)) * zeta(s)
    )
    return jnp.where(order == 0, lax.digamma(x), jnp.where(x > 0, found, np.nan))


def _one_matrix(matrix: jax.Array) -> None:
    if matrix.ndim > 2:
        raise Unsupported("kernels lack linear algebra on stacks of matrices")


def _cholesky(matrix: jax.Array) -> jax.Array:
    _one_matrix(matrix)

    def column(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = jnp.where(jnp.arange(len(matrix)) >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0)
        return rest - jnp.outer(found, found), found

    lower = lax.scan(column, matrix, jnp.arange(len(matrix)))[1].T
    return jnp.where(jnp.isfinite(lower).all(), lower, np.nan)


def _triangular_solve(
    a: jax.Array, b: jax.Array, *, left_side: bool, lower: bool, transpose_a: bool, **params: object
) -> jax.Array:
    _one_matrix(a)
    a, lower = (a.T, not lower) if transpose_a == left_side else (a, lower)
    order = jnp.arange(len(a))

    def substitute(x: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        row = x[k] if params["unit_diagonal"] else x[k] / a[k, k]
        later = (order > k if lower else order < k)[:, None]
        return jnp.where(later, x - jnp.outer(a[:, k], row), x).at[k].set(row), None

    found = lax.scan(substitute, b if left_side else b.T, order, reverse=not lower)[0]
    return found if left_side else found.T


# Operations that are primitives in later versions of JAX, and decomposed in earlier ones.
SHORTHANDS: dict[str, Callable[..., object]] = {
    "fmuladd": lambda a, b, c, **_: a * b + c,
    "log2": lambda x, **_: lax.log(x) * (1 / math.log(2)),
    "one_minus_square": lambda x, **_: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms, **_: functools.reduce(
        lambda y, c: y * x + c, terms[-2::-1], terms[-1] + jnp.zeros_like(x)
    ),
}
DECOMPOSITIONS: dict[str, Callable[..., object]] = {
    **SHORTHANDS,
    "cholesky": _cholesky,
    "erf_inv": _erf_inv,
    "iota_2x32_shape": _counters,
    "polygamma": _polygamma,
    "random_bits": lambda keys, bit_width, shape, **_: _from_keys("random_bits", keys, bit_width, shape),
    "random_split": lambda keys, shape, **_: _wrap(_from_keys("split", keys, shape)),
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
    "threefry2x32": _threefry,
    "triangular_solve": _triangular_solve,
}
