"""One eigenvalue of a matrix, with derivatives that stay finite where it is repeated.

JAX differentiates eigenvalues through the inverse of all eigenvectors, which need not exist. Here only the
chosen eigenvalue's own vectors are used. Where it is repeated, they give its derivative along any change that
keeps it repeated, and a mean over the branches along one that splits it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.elimination import MAX_GAUSS_JORDAN, gauss_jordan, linear_solve
from jaxepi._model.numbers import Array


def eigenvalues(matrix: Array) -> Array:
    """All eigenvalues, without derivatives; NaN if the matrix is not finite."""
    matrix = jax.lax.stop_gradient(matrix)
    finite = jnp.isfinite(matrix).all()
    return jnp.where(finite, jnp.linalg.eigvals(jnp.where(finite, matrix, 0)), jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def eigenvalue(find: Callable[[Array], Array], matrix: Array) -> Array:
    """The eigenvalue that `find` selects. `find` must not close over any traced value."""
    return find(matrix)


@eigenvalue.defjvp
def _eigenvalue_jvp(
    find: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    value, identity = eigenvalue(find, matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(value), 1e-4 * jnp.abs(matrix).max()))
    offset = 4 * jnp.finfo(matrix.dtype).eps ** 0.5 * jnp.where(size > 0, size, 1)
    inverse = jnp.asarray(linear_solve((value + offset) * identity - matrix, identity.astype(value.dtype)))
    # An oscillating mode conserves people, so it is orthogonal to a constant starting vector.
    left = right = jnp.asarray(1 + np.cos(np.arange(len(matrix))) * jnp.iscomplexobj(value), value.dtype)
    # Inverse iteration finds the left and right eigenvectors.
    for _ in range(3):
        left, right = left @ inverse, inverse @ right
        left, right = left / jnp.linalg.norm(left), right / jnp.linalg.norm(right)
    return value, (left / (left @ right)) @ change.astype(value.dtype) @ right


def _perron_root(matrix: Array) -> Array:
    """Find the Perron root by bisection, between the largest diagonal entry and the largest row sum.

    Unlike power iteration, this always terminates for reducible, periodic and defective matrices.
    """
    if len(matrix) > MAX_GAUSS_JORDAN:
        return eigenvalues(matrix).real.max()
    eps, is_diagonal = jnp.finfo(matrix.dtype).eps, np.eye(len(matrix), dtype=bool)
    low, high = jnp.where(is_diagonal, matrix, -np.inf).max(), matrix.sum(1).max()
    atol = eps * eps * (high - low)

    def is_wide(ends: tuple[Array, Array]) -> Array:
        return ends[1] - ends[0] > eps * (jnp.abs(ends[0]) + jnp.abs(ends[1])) + atol

    def bisect(ends: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        # A number exceeds the root if all pivots of number·I - matrix are positive.
        is_above = gauss_jordan(middle * is_diagonal - matrix)[1]
        return jnp.where(is_above, ends[0], middle), jnp.where(is_above, middle, ends[1])

    is_usable = jnp.isfinite(matrix) & (is_diagonal | (matrix >= -(eps**0.75) * jnp.abs(matrix).max()))
    return jnp.where(is_usable.all(), lax.while_loop(is_wide, bisect, (low, high))[0], np.nan)


def spectral_abscissa(matrix: Array) -> Array:
    """The rightmost eigenvalue of a matrix with no negative entry off its diagonal, which is real."""
    return matrix[0, 0] if len(matrix) == 1 else eigenvalue(_perron_root, matrix)
