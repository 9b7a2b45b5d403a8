"""Derivatives of an implicit step by the implicit function theorem.

diffrax would take them through optimistix, which checks each linear solve by a callback to the host. Here a
singular system gives a derivative that is not finite, which callers treat as a failed run.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._model.numbers import Array


def has_implicit_stages(solver: diffrax.AbstractSolver) -> bool:
    is_dirk = isinstance(solver, diffrax.AbstractDIRK) and isinstance(solver.tableau, diffrax.ButcherTableau)
    return is_dirk or isinstance(solver, diffrax.ImplicitEuler)


def _tableau(solver: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Butcher's A, b and c."""
    if isinstance(solver, diffrax.ImplicitEuler):
        return np.ones((1, 1)), np.ones(1), np.ones(1)
    tableau = solver.tableau
    a = np.diag(tableau.a_diagonal)
    for stage, weights in enumerate(tableau.a_lower, 1):
        a[stage, :stage] = weights
    return a, tableau.b_sol, np.append(tableau.c1, tableau.c)


def undifferentiated(function: Any) -> Any:
    """Call `function()` with gradients stopped, including those of the arrays that it closes over."""
    captured, rest = eqx.partition(eqx.filter_closure_convert(function), eqx.is_inexact_array)
    return eqx.combine(lax.stop_gradient(captured), rest)()


def implicit_step(
    solver: diffrax.AbstractSolver, terms: Any, t0: Array, t1: Array, y0: Array, args: object, *rest: Any
) -> Any:
    """`solver.step`, with the same values but with derivatives by the implicit function theorem."""
    y1, error, dense, state, result = undifferentiated(lambda: solver.step(terms, t0, t1, y0, args, *rest))
    solved = dense["k"] if "k" in dense else (y1 - lax.stop_gradient(y0))[None]
    a, b, c = (jnp.asarray(part, y0.dtype) for part in _tableau(solver))

    def stage(stages: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
        def residual(k: Array) -> Array:
            return k - (t1 - t0) * terms.vf(t0 + c[i] * (t1 - t0), y0 + a[i] @ stages + a[i, i] * k, args)

        k = lax.custom_root(residual, solved[i], lambda _, known: known, _solve_linear)
        return stages.at[i].set(k), None

    recomputed = y0 + b @ lax.scan(stage, jnp.zeros_like(solved), jnp.arange(len(b)))[0]
    return y1 + (recomputed - lax.stop_gradient(recomputed)), error, dense, state, result


def _solve_linear(apply: Callable[[Array], Array], right: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(apply)(jnp.zeros(right.shape, right.dtype)), right)
