"""Small linear systems in plain JAX, which lane kernels can compile."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.lockstep import with_row
from jaxepi._model.numbers import Array

# Larger systems go to LAPACK, which only XLA can call.
MAX_GAUSS_JORDAN = 48


def gauss_jordan(table: Array, pivoting: bool = False) -> tuple[Array, Array]:
    """The reduced row echelon form, by Gauss-Jordan, and whether every pivot was positive."""
    at = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, is_positive = carry
        if pivoting:
            rows = np.arange(len(table), dtype=np.int32)[:, None]
            best = jnp.argmax(jnp.where(rows >= k, abs(at(table, k, 1)), -1))
            here, there = (jnp.where(rows == each, table, 0).sum(0) for each in (k, best))
            table = jnp.where(rows == k, there, jnp.where(rows == best, here, table))
        row, column = at(table, k, 0), at(table, k, 1)
        row = lax.div(row, pivot := at(row, k, 1))
        return with_row(lax.sub(table, lax.mul(column, row)), k, row), is_positive & (pivot.reshape(()) > 0)

    return lax.fori_loop(0, len(table), eliminate, (table, np.True_))


def solve_small(system: Array, sides: Array, pivoting: bool = False) -> Array:
    """Solve for each column of `sides`. Positive definite and M-matrices need no pivoting."""
    return gauss_jordan(lax.concatenate([system, sides], 1), pivoting)[0][:, len(system) :]


def linear_solve(matrix: Array, sides: Array, pivoting: bool = True) -> Array:
    """Solve a linear system of any size."""
    if len(matrix) > MAX_GAUSS_JORDAN:
        return jnp.linalg.solve(matrix, sides)
    return solve_small(matrix, sides.reshape(len(sides), -1), pivoting).reshape(sides.shape)


def tangent_solve(function: Callable[[Array], Array], value: Array) -> Array:
    """Solve `function(x) = value` for a linear `function`: the `tangent_solve` of `lax.custom_root`."""
    matrix = jax.jacfwd(function)(value)
    return linear_solve(matrix, jnp.eye(len(value), dtype=value.dtype)) @ value


def block_lu(
    blocks: Mapping[tuple[str, str], Array], names: Sequence[str]
) -> tuple[Callable[[Mapping[str, Array]], dict[str, Array]], Array]:
    """Factorise a block-sparse matrix. Returns a solver for any right-hand side, and the growth factor.

    The pivots are the diagonal blocks, in the order of least fill-in (Markowitz 1957). Absent blocks cost
    nothing. The growth factor estimates how much cancellation magnifies the pivots' rounding error.

    Args:
        blocks: Keyed by row and column. Each is a dense matrix, or else the diagonal of a diagonal one.
    """
    rows = {name: {j: block for (i, j), block in blocks.items() if i == name} for name in names}
    pivots: list[tuple[str, Array, dict[str, Array], dict[str, Array]]] = []
    while rows:
        heights = Counter(j for row in rows.values() for j in row)
        # Rows with dense blocks come last, so that as few pivots as possible need a matrix inverse.
        is_dense = {i: any(block.ndim == 2 for block in row.values()) for i, row in rows.items()}
        k = min(rows, key=lambda k: (is_dense[k], (len(rows[k]) - 1) * (heights[k] - 1)))
        right = rows.pop(k)
        pivot = right.pop(k)
        inverse = solve_small(pivot, _as_matrix(jnp.ones_like(pivot[0]))) if pivot.ndim == 2 else 1 / pivot
        below = {i: _product(row.pop(k), inverse) for i, row in rows.items() if k in row}
        for (i, factor), (j, block) in itertools.product(below.items(), right.items()):
            fill = _product(factor, block)
            rows[i][j] = _difference(rows[i][j], fill) if j in rows[i] else -fill
        pivots.append((k, inverse, below, right))

    def solve(side: Mapping[str, Array]) -> dict[str, Array]:
        x = dict(side)
        for k, _, below, _ in pivots:
            x |= {i: lax.sub(x[i], _apply(factor, x[k])) for i, factor in below.items()}
        for k, inverse, _, right in reversed(pivots):
            known = (_apply(block, x[j]) for j, block in right.items())
            x[k] = _apply(inverse, functools.reduce(lax.sub, known, x[k]))
        return x

    growths = (jnp.abs(_diagonal(blocks[k, k]) * _diagonal(inverse)).max() for k, inverse, *_ in pivots)
    return solve, functools.reduce(lax.add, growths)


def _diagonal(block: Array) -> Array:
    return jnp.where(np.eye(len(block), dtype=bool), block, 0).sum(1) if block.ndim == 2 else block


def _as_matrix(block: Array) -> Array:
    return block if block.ndim == 2 else jnp.where(np.eye(len(block), dtype=bool), block, 0)


def _product(a: Array, b: Array) -> Array:
    if a.ndim == b.ndim:
        return _apply(a, b)
    return a * b[None] if a.ndim == 2 else a[:, None] * b


def _difference(a: Array, b: Array) -> Array:
    return lax.sub(a, b) if a.ndim == b.ndim else _as_matrix(a) - _as_matrix(b)


def _apply(block: Array, x: Array) -> Array:
    return block @ x if block.ndim == 2 else lax.mul(block, x)


def complement_projector(columns: Array, rtol: float) -> tuple[Array, Array]:
    """The projector onto the orthogonal complement of `columns`, and the largest column norm.

    It uses Gram-Schmidt with pivoting. A residual below `rtol` times that norm counts as zero.
    """
    longest = jnp.sqrt((columns**2).sum(0).max())

    def deflate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        projector, rest = carry
        is_best = np.arange(rest.shape[1]) == jnp.argmax((rest**2).sum(0))
        direction = projector @ jnp.where(is_best, rest, 0).sum(1)
        length = jnp.sqrt(direction @ direction)
        direction = jnp.where(length > rtol * longest, direction / length, 0)
        return projector - jnp.outer(direction, direction), rest - jnp.outer(direction, direction @ rest)

    identity = jnp.eye(len(columns), dtype=columns.dtype)
    return lax.fori_loop(0, len(columns), deflate, (identity, columns))[0], longest
