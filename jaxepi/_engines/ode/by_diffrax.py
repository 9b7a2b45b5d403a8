"""One interval by `diffeqsolve`: for a solver of the user's choice, and for very large stiff models."""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.method import TRACE, Level, margin_inside
from jaxepi._model.numbers import Array

# Fractions of the error floor. A compartment that has exceeded `TRACE` keeps its relative accuracy down to
# this, since a second wave may grow from there. The linear solves of implicit solvers add rounding error.
_DEPTH, _IMPLICIT_DEPTH, _SINGLE_DEPTH = 1e-30, 1e-9, 1e-12
_MOST_STEPS = 4096


class DiffraxState(NamedTuple):
    """The solver state that is carried from one interval to the next."""

    step: Array
    established: Array
    failed: Array


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Error control with a floor for each compartment. Its state is the next step size."""

    rtol: Array
    atol: Array
    norm: Callable[[object], Array] = eqx.field(static=True)
    floors: Array
    first: Array
    adapts: bool = eqx.field(static=True)

    def wrap(self, direction: object) -> "_Controller":
        return self

    def init(self, terms: diffrax.ODETerm, t0: Array | float, t1: object, *_: object) -> tuple[Array, Array]:
        return t0 + self.first, self.first

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: object, error: Any, order: Any, planned: Array
    ) -> tuple[Any, ...]:
        if not self.adapts:
            return jnp.array(True), t1, t1 + planned, False, planned, diffrax.RESULTS.successful
        y0, y1, error, taken = lax.stop_gradient((y0, y1, error, t1 - t0))
        excess = jnp.max(abs(error) / (self.rtol * (jnp.maximum(abs(y0), abs(y1)) + self.floors)))
        keep = excess <= 1
        factor = jnp.where(jnp.isfinite(excess), jnp.clip(0.9 * excess ** (-1 / order), 0.1, 8), 0.1)
        # A step that was cut short by the interval's end says little about the next one.
        step = jnp.where(keep & (factor >= 1), jnp.maximum(taken * factor, planned), taken * factor)
        step = lax.stop_gradient(step.astype(planned.dtype))
        start = jnp.where(keep, t1, t0)
        stuck = (start + step <= start) | (step < 1e-25)
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        return keep, start, start + step, False, step, result


class _Wrapped(diffrax.AbstractSolver):
    """A solver that calls `settle` after each step, and whose derivatives need no host callback."""

    solver: diffrax.AbstractSolver
    settle: Callable[[Array, jax.Array], Array] | None = eqx.field(static=True)
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.ODETerm) -> Array | float | None:
        return self.solver.error_order(terms)

    def init(self, *args: Any) -> Any:
        return self.solver.init(*args)

    def func(self, *args: Any) -> Any:
        return self.solver.func(*args)

    def step(self, terms: diffrax.ODETerm, t0: Any, t1: Any, y0: Any, *rest: Any) -> Any:
        step = implicit_step if has_implicit_stages(self.solver) else type(self.solver).step
        y1, error, _, state, result = step(self.solver, terms, t0, t1, y0, *rest)
        if self.settle is not None:
            y1 = self.settle(t1, y1)
            # An emptied source is exactly 0, so the rounding in its error estimate fails any relative test.
            error = None if error is None else jnp.where(y1 == 0, 0, error)
        return y1, error, {"y0": y0, "y1": y1}, state, result


def _max_norm(tree: object) -> Array:
    return abs(lax.stop_gradient(ravel_pytree(tree)[0])).max()


def _prepared(solver: Any, controller: _Controller) -> Any:
    """`solver` with the defaults that `diffeqsolve` would fill in if it were not wrapped."""
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda leaf: leaf is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        unset = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol
        for name in ("rtol", "atol", "norm"):
            if getattr(solver.root_finder, name) is unset:
                where = operator.attrgetter(f"root_finder.{name}")
                solver = eqx.tree_at(where, solver, getattr(controller, name))
    return solver


class Diffrax:
    """Advances a run by one interval at a time.

    Each interval is mapped onto [0, 1], with its length as a factor on the rates. The gradient in a change
    date is then exact, also across an empty interval.

    Args:
        floor: The number of people below which results need only absolute accuracy.
        steps: A fixed number of steps for each interval, in place of error control.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        solver: diffrax.AbstractSolver,
        level: Level,
        floor: Array,
        steps: int | None,
    ) -> None:
        self.dynamics, self.solver, self.steps = dynamics, solver, steps
        self.tolerance, self.floor = jnp.asarray(level.tolerance, floor.dtype), floor
        self.is_stock = ravel_pytree(
            {name: jnp.full(y.shape, name in dynamics.part.variables) for name, y in dynamics.initial.items()}
        )[0]
        implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
        self.depth = _IMPLICIT_DEPTH if implicit else _SINGLE_DEPTH if floor.dtype == jnp.float32 else _DEPTH

    def begin(self, valid: Array) -> DiffraxState:
        first = ravel_pytree(self.dynamics.initial)[0]
        return DiffraxState(jnp.asarray(0.05, first.dtype), first > 0, ~valid)

    def advance(self, y: People, memory: DiffraxState, interval: Interval) -> tuple[People, DiffraxState]:
        flat, unravel = ravel_pytree(y)
        length = lax.stop_gradient(interval.length)
        margin = margin_inside(interval, length)

        def field(share: Array | float, flat: jax.Array, _: None) -> Array:
            since = jnp.asarray(share * interval.length)
            # Kvaerno5 has a stage beyond the end of its step, which must stay there.
            nudge = jnp.where(
                jnp.abs(share - 0.5) < 0.5 + 1e-6, jnp.clip(since, margin, length - margin) - since, 0
            )
            since += lax.stop_gradient(nudge)
            return interval.length * ravel_pytree(self.dynamics.derivative(since, unravel(flat), interval))[0]

        def settle(share: Array, flat: jax.Array) -> Array:
            return ravel_pytree(self.dynamics.settle(share * interval.length, unravel(flat), interval))[0]

        established = memory.established | (self.is_stock & (flat > TRACE * self.floor))
        floors = self.floor * jnp.where(established & (flat != 0), self.depth, TRACE).astype(flat.dtype)
        # Only an implicit solver reads this. It iterates on rates of change, which pass through zero.
        atol = self.tolerance * (lax.stop_gradient(abs(flat)) + floors)
        adapts = self.steps is None
        first = jnp.asarray(
            1 / self.steps if self.steps else jnp.minimum(memory.step / length, 1), flat.dtype
        )
        controller = _Controller(self.tolerance, atol, _max_norm, floors, first, adapts)
        solver = self.solver
        if self.dynamics.capped or has_implicit_stages(solver):
            solver = _Wrapped(_prepared(solver, controller), settle if self.dynamics.capped else None)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            jnp.zeros((), flat.dtype),
            # A failed run takes no more steps, so that it does not hold up its batch.
            jnp.where(memory.failed, 0, 1).astype(flat.dtype),
            # The controller holds the first step: diffrax would check one given here by a host callback.
            None,
            flat,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS if self.steps is None else self.steps + 1,
            throw=False,
        )
        failed = memory.failed | (solution.result != diffrax.RESULTS.successful)
        step = jnp.where(length > 0, solution.controller_state * length, memory.step)
        assert solution.ys is not None
        return unravel(jnp.where(failed, flat, solution.ys[0])), DiffraxState(step, established, failed)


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
