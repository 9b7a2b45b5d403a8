"""Steps by a solver of diffrax: one of the user's choice, or Kvaerno5 for very large stiff models."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxepi._engines.dynamics import People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.jumps import call_with, without_jvp
from jaxepi._engines.ode.method import margin_inside
from jaxepi._engines.ode.runge_kutta import Adaptive, Stepper
from jaxepi._model.numbers import Array

# Fractions of the error floor. A compartment that is no longer negligible keeps its relative accuracy down to
# this, since a second wave may grow from there. The linear solves of implicit solvers add rounding error.
_FLOOR, _IMPLICIT_FLOOR, _FLOAT32_FLOOR = 1e-30, 1e-9, 1e-12
# The limit for one interval.
_MOST_STEPS = 4096
# The flat state, the error of the last step, and the solver's own state.
_Carry = tuple[jax.Array, jax.Array, object]


class FixedDiffrax(Stepper):
    """Equal steps, with no error control."""

    def across(self, y: People, memory: None, interval: Interval) -> tuple[People, None]:
        count = jnp.asarray(self.level.min_steps, jnp.int32)
        return _take_steps(self, y, self.dtype.type(0), interval.length, interval, count)[0], None


class AdaptiveDiffrax(Adaptive):
    @staticmethod
    def norm(terms: Iterable[Array]) -> Array:
        """The max norm, by a scatter, since XLA would compile a reduction anew for every compartment."""
        stacked = jnp.stack(list(terms))
        return jnp.zeros(1, stacked.dtype).at[np.zeros(len(stacked), np.int32)].max(stacked)[0]

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.method.solver.error_order(diffrax.ODETerm(lambda t, y, args: y))

    def budget(self, days: Array, taken: Array) -> Array:
        return taken + _MOST_STEPS

    def atol(self, floors: People, y: People) -> People:
        return {name: jnp.maximum(x, _lowest_floor(self)) for name, x in super().atol(floors, y).items()}

    def attempt(self, y: People, since: Array, h: Array, interval: Interval) -> tuple[People, People]:
        return _take_steps(self, y, since, h, interval, 1)


def _lowest_floor(stepper: Stepper) -> Array:
    if isinstance(stepper.method.solver, diffrax.AbstractImplicitSolver):
        return stepper.floor * _IMPLICIT_FLOOR
    return stepper.floor * (_FLOAT32_FLOOR if stepper.dtype == jnp.float32 else _FLOOR)


def _take_steps(
    stepper: Stepper, y: People, since: Array, days: Array, interval: Interval, count: Array | int
) -> tuple[People, People]:
    """The state after `count` equal steps over `days`, and the last one's error. Both are NaN if one failed.

    The days are mapped onto [0, 1], and become a factor on the rates. The gradient in a change date is then
    exact, also across an empty interval.
    """
    (flat, unravel), margin = ravel_pytree(y), margin_inside(interval, days)

    def field(fraction: Array | float, flat: jax.Array, _: None) -> Array:
        elapsed = jnp.asarray(fraction * days)
        # Kvaerno5 has a stage beyond the end of its step, which must stay there.
        nudge = (jnp.clip(elapsed, margin, days - margin) - elapsed) * (jnp.abs(fraction - 0.5) < 0.5 + 1e-6)
        change = stepper.derivative(since + elapsed + lax.stop_gradient(nudge), unravel(flat), interval)
        return days * ravel_pytree(change)[0]

    # Only an implicit solver reads this. It iterates on rates of change, which pass through zero.
    sizes = jnp.where(flat == 0, stepper.negligible, lax.stop_gradient(abs(flat)) + _lowest_floor(stepper))
    solver = _with_defaults(stepper.method.solver, jnp.asarray(stepper.level.tolerance, flat.dtype), sizes)
    terms, h = diffrax.ODETerm(field), 1 / jnp.asarray(count, flat.dtype)
    has_stages = issubclass(type(solver), diffrax.AbstractDIRK | diffrax.ImplicitEuler)

    def step(number: Array, carry: _Carry) -> _Carry:
        (flat, _, state), start = carry, jnp.asarray(number, h.dtype) * h
        take = _implicit_step if has_stages else type(solver).step
        flat, error, _, state, result = take(solver, terms, start, start + h, flat, None, state, False)
        settled = stepper.dynamics.settle(since + (start + h) * days, unravel(flat), interval)
        failure = jnp.where(result == diffrax.RESULTS.successful, jnp.zeros_like(flat), np.nan)
        return ravel_pytree(settled)[0] + failure, failure if error is None else error + failure, state

    init = flat, jnp.zeros_like(flat), solver.init(terms, 0 * h, h, flat, None)
    flat, error, _ = lax.fori_loop(0, count, step, init)
    return unravel(flat), unravel(error)


def _max_norm(tree: object) -> Array:
    return abs(lax.stop_gradient(ravel_pytree(tree)[0])).max()


def _with_defaults(solver: Any, tolerance: Array, sizes: Array) -> Any:
    """`solver` with the defaults that `diffeqsolve` would fill in."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _with_defaults(solver.solver, tolerance, sizes))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda leaf: leaf is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        unset = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol
        for name, value in {"rtol": tolerance, "atol": tolerance * sizes, "norm": _max_norm}.items():
            if getattr(solver.root_finder, name) is unset:
                solver = eqx.tree_at(operator.attrgetter(f"root_finder.{name}"), solver, value)
    return solver


def _tableau(solver: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Butcher's A, b and c."""
    if isinstance(solver, diffrax.ImplicitEuler):
        return np.ones((1, 1)), np.ones(1), np.ones(1)
    tableau = solver.tableau
    a = np.diag(tableau.a_diagonal)
    for stage, weights in enumerate(tableau.a_lower, 1):
        a[stage, :stage] = weights
    return a, tableau.b_sol, np.append(tableau.c1, tableau.c)


def _implicit_step(solver: Any, terms: Any, t0: Array, t1: Array, y0: Array, *rest: object) -> Any:
    """`solver.step`, with the same values but with derivatives by the implicit function theorem.

    diffrax would take them through optimistix, which checks each linear solve by a callback to the host. Here
    a singular system gives a derivative that is not finite, which callers treat as a failed run.
    """
    y1, error, dense, *ended = call_with(without_jvp, lambda: solver.step(terms, t0, t1, y0, *rest))
    solved = dense["k"] if "k" in dense else (y1 - lax.stop_gradient(y0))[None]
    a, b, c = (jnp.asarray(part, y0.dtype) for part in _tableau(solver))

    def stage(stages: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
        def residual(k: Array) -> Array:
            return k - (t1 - t0) * terms.vf(t0 + c[i] * (t1 - t0), y0 + a[i] @ stages + a[i, i] * k, None)

        k = lax.custom_root(residual, solved[i], lambda _, known: known, _solve_linear)
        return stages.at[i].set(k), None

    recomputed = y0 + b @ lax.scan(stage, jnp.zeros_like(solved), jnp.arange(len(b)))[0]
    return y1 + (recomputed - lax.stop_gradient(recomputed)), error, dense, *ended


def _solve_linear(apply: Callable[[Array], Array], right: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(apply)(jnp.zeros(right.shape, right.dtype)), right)
