"""Two projected minimisers for many starts at once in the unit box.

Levenberg-Marquardt takes its steps in a kernel. The damping follows Nielsen (1999), and is scaled by the
curvature of each unknown (Moré 1978).

L-BFGS (Nocedal 1980) serves problems with many unknowns, on the host. A coarse search estimates a diagonal
initial Hessian from the secant pairs. A precise one computes the full curvature matrix, which also serves the
convergence test. SciPy's L-BFGS-B accepts neither, and evaluates one point at a time, which leaves a kernel's
other SIMD lanes idle.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._batching.rows import put, take
from jaxepi._engines import status
from jaxepi._engines.elimination import solve_small
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.problem.objective import A, Evaluation, Objective
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Attempt

# A descent ends after this many negligible steps in a row, or when its damping has grown this large.
_STALLS, _MOST_DAMPING = 3, 1e13
# At a minimum, no single unknown can lower the loss by more than this fraction of it.
_STATIONARY = 1e-6
# Steps in one call of the kernel. Finished starts are dropped between calls, so that few lanes idle.
_STEPS_A_CALL = 6
# How often a step is solved again, with the unknowns that would cross a bound held on it.
_ACTIVE_SET_PASSES = 3
# The number of secant pairs that L-BFGS keeps, and the longest step as a fraction of an unknown's range.
_MEMORY, _LONGEST = 12, 0.25
# The fraction of the predicted decrease that a step must reach (Nocedal and Wright 2006, section 3.1).
_ARMIJO = 1e-4
# The number of consecutive negligible steps that end a search. Fewer suffice with the full curvature.
_STALLS_WITH_SECANTS, _STALLS_WITH_CURVATURE = 4, 2
# A search with a looser tolerance than this is coarse.
_COARSE = 1e-6
# About this many L-BFGS steps reduce the loss as much as one Levenberg-Marquardt step.
_STEPS_FOR_ONE = 3
# A precise search recomputes the curvature after `_STEPS_A_ROUND` steps, at most `_MOST_ROUNDS` times.
_STEPS_A_ROUND, _MOST_ROUNDS = 30, 25
# Starts this close in the box share a curvature.
_NEAR = 1e-3


# Evaluates the loss, given points, the indices of their starts and the order of derivatives.
Evaluate = Callable[[np.ndarray, np.ndarray, int], Evaluation[np.ndarray]]


class Stopping(NamedTuple):
    """The initial damping and the stopping rule of a search.

    Attributes:
        damping: The initial damping, relative to each unknown's curvature.
        tolerance: A step is negligible if it lowers the loss by less than this fraction of it.
    """

    damping: float = 1.0
    tolerance: float = 1e-8
    most_steps: int = 400


class Descent(NamedTuple, Generic[A]):
    """The state of one start. Its loss is NaN before the first evaluation, and infinite if that failed.

    Attributes:
        scales: A decaying maximum of each unknown's curvature.
        damping: The damping, relative to the scales. A step that fails multiplies it by `growth`.
        stalls: How many steps in a row have gained less than `tolerance * (abs(loss) + atol)`.
    """

    point: A
    loss: A
    gradient: A
    curvature: A
    scales: A
    damping: A
    growth: A
    stalls: A
    tolerance: A
    atol: A

    @staticmethod
    def initial(
        points: np.ndarray, damping: float = 1, tolerance: float = 0, atols: np.ndarray | float = 0
    ) -> "Descent[np.ndarray]":
        """The initial state of many starts, on the host."""
        (count, size), dtype = points.shape, points.dtype
        loss, *scalars = (np.full(count, x, dtype) for x in (np.nan, damping, 2, 0, tolerance, atols))
        gradient, scales = np.zeros((2, count, size), dtype)
        return Descent._make((points, loss, gradient, np.zeros((count, size, size), dtype), scales, *scalars))

    @property
    def active(self) -> Array:
        return (self.loss != np.inf) & (self.stalls < _STALLS) & (self.damping < _MOST_DAMPING)


def _damped_step(point: Array, gradient: Array, curvature: Array, damping: Array) -> Array:
    """The minimum of the damped quadratic model. An unknown that would cross a bound stops on it."""
    identity, zeros = np.eye(len(point), dtype=point.dtype), np.zeros(len(point), point.dtype)
    system = curvature + lax.mul(lax.expand_dims(damping, [0]), identity)

    def refine(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        free, inside = found
        held = lax.select(free, zeros, inside)
        both = lax.bitwise_and(*(lax.broadcast_in_dim(free, identity.shape, [axis]) for axis in (0, 1)))
        right = lax.select(free, -gradient - lax.dot(system, held), held)
        step = lax.squeeze(solve_small(lax.select(both, system, identity), lax.expand_dims(right, [1])), [1])
        inside = lax.clamp(-point, step, 1 - point)
        return free & (inside == step), inside

    at_bound = ((point <= 0) & (gradient >= 0)) | ((point >= 1) & (gradient <= 0))
    return lax.fori_loop(0, _ACTIVE_SET_PASSES, refine, (~at_bound, zeros))[1]


def _step(
    evaluate: Callable[[Array], Evaluation[Array]], now: Descent[Array]
) -> tuple[Descent[Array], Array, Array]:
    point, loss, gradient, curvature = now[:4]
    is_first, tiny = loss != loss, np.finfo(point.dtype).tiny * 1e8
    # The scales decay slowly, so that an unknown whose curvature vanishes still takes bounded steps.
    diagonal = lax.slice(lax.reshape(curvature, [curvature.size]), [0], [curvature.size], [len(point) + 1])
    scales = lax.max(diagonal, 0.25 * now.scales)
    scales = lax.max(scales, 1e-12 * lax.reduce_max(scales, [0]) + tiny)
    step = _damped_step(point, gradient, curvature, now.damping * scales)
    predicted = jnp.abs(lax.dot(step, gradient + 0.5 * lax.dot(curvature, step)))
    moved = lax.select(step >= 1 - point, np.ones(len(point), point.dtype), point + step)
    tried = lax.select(is_first, point, moved)
    found = evaluate(tried)
    # The curvature is not finite if any derivative is not.
    total = found.loss + lax.reduce_sum(found.gradient, [0]) + lax.reduce_sum(found.curvature, [0, 1])
    is_nonfinite = (found.status == status.OK) & ~lax.is_finite(total)
    outcome = jnp.where(is_nonfinite, status.SOLVER_FAILED, found.status)
    trial = tried, jnp.where(outcome == status.OK, found.loss, np.inf), found.gradient, found.curvature
    gained = loss - trial[1]
    better = gained > 0
    kept = [lax.select(better | is_first, new, old) for new, old in zip(trial, now, strict=False)]
    point, loss, gradient, curvature = kept
    # The gain ratio, of the actual to the predicted decrease, sets the next damping.
    ratio = lax.min(gained, predicted) / (predicted + tiny)
    factor = jnp.where(better, jnp.maximum(0.2, 1 - (2 * ratio - 1) ** 3), jnp.where(is_first, 1, now.growth))
    negligible = now.tolerance * (jnp.abs(loss) + now.atol)
    is_stalled = (jnp.abs(gained) <= negligible) & (predicted <= negligible)
    stalls = jnp.where(is_stalled, now.stalls + 1, jnp.where(better, 0, now.stalls))
    damping = jnp.maximum(now.damping * factor, 1 / _MOST_DAMPING)
    growth = jnp.where(better | is_first, 2, 2 * now.growth)
    after = Descent(point, loss, gradient, curvature, scales, damping, growth, stalls, *now[-2:])
    return after, found.predicted, outcome


def advance(objective: Objective, method: Method, level: Level, now: Descent[Array], steps: Array) -> Attempt:
    """Up to `steps` evaluations from one start. The first takes no step, so this kernel also evaluates.

    The result has the last one's predictions and status, and its `others` holds the new state.
    """
    evaluate = functools.partial(objective.evaluate, method, level, searching=now.tolerance > 0)
    blank = lax.full([sum(each.data.size for each in objective.series)], 0, now.point.dtype)
    initial: tuple[Descent[Array], Array, Array] = now, blank, np.array(status.OK, np.int8)
    now, predicted, outcome = lax.while_loop(
        lambda carry: (carry[0] < steps) & carry[1][0].active,
        lambda carry: (carry[0] + 1, _step(evaluate, carry[1][0])),
        (np.int32(0), initial),
    )[1]
    return Attempt(predicted, outcome, np.zeros((), predicted.dtype), now)


class Minima(NamedTuple):
    """Where each start ended."""

    points: np.ndarray
    losses: np.ndarray
    converged: np.ndarray


def is_stationary(
    points: np.ndarray, loss: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, atols: np.ndarray
) -> np.ndarray:
    """Whether no move of one unknown within its bounds would lower the quadratic model noticeably."""
    diagonal = np.einsum("nii->ni", curvature)
    with np.errstate(over="ignore", invalid="ignore"):
        move = np.clip(-gradient / np.maximum(diagonal, 1e-300), -points, 1 - points)
        gain = np.max(-move * (gradient + 0.5 * diagonal * move), axis=1)
        return np.isfinite(loss) & (gain <= _STATIONARY * abs(loss) + atols)


def marquardt(
    take_steps: Callable[[Descent[np.ndarray], np.ndarray, int], Descent[np.ndarray]],
    starts: np.ndarray,
    atols: np.ndarray,
    stopping: Stopping,
) -> Minima:
    """Minimise from each start. Those that have finished are not evaluated again.

    Args:
        take_steps: The result of `advance` for the starts with the given indices.
        atols: For each start, the absolute tolerance of the loss.
    """
    every = Descent.initial(starts.copy(), stopping.damping, stopping.tolerance, atols)
    active = np.arange(len(starts))
    for left in range(stopping.most_steps + 1, 0, -_STEPS_A_CALL):
        moved = take_steps(take(every, active), active, min(_STEPS_A_CALL, left))
        put(every, active, moved)
        if not len(active := active[moved.active]):
            break
    points, loss, gradient, curvature = (part.astype(float) for part in every[:4])
    converged = is_stationary(points, loss, gradient, curvature, atols)
    converged[active] &= abs(loss[active]) <= every.atol[active]
    return Minima(points, loss, converged)


class _Lbfgs:
    """The state of many starts.

    Attributes:
        moves, changes: The last steps, and the changes of the gradient over them, newest first.
        curvature: Each start's initial Hessian. Without it, a diagonal one is estimated from the secants.
    """

    def __init__(self, evaluate: Evaluate, starts: np.ndarray, atols: np.ndarray, tolerance: float) -> None:
        self.evaluate, self.atols, self.tolerance = evaluate, atols, tolerance
        self.points, found = starts.astype(float), evaluate(starts, np.arange(len(starts)), 1)
        self.loss, self.gradient = found.loss.astype(float), found.gradient.astype(float)
        self.moves, self.changes = np.zeros((2, len(starts), _MEMORY, starts.shape[1]))
        self.curvature: np.ndarray | None = None

    def negligible(self, rows: np.ndarray) -> np.ndarray:
        return self.tolerance * (abs(self.loss[rows]) + self.atols[rows])

    def _preconditioned(self, rows: np.ndarray, free: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """`vector` times the inverse of the initial Hessian of the `free` unknowns."""
        if self.curvature is not None:
            system, identity = self.curvature[rows], np.eye(vector.shape[1])
            diag = np.einsum("nii->ni", system)
            # A small ridge keeps an unidentified direction from dominating the step.
            system += (1e-8 * diag + 1e-13 * diag.max(axis=1, keepdims=True) + 1e-300)[:, None] * identity
            system = np.where(free[:, None] & free[:, :, None] & np.isfinite(system), system, identity)
            return np.linalg.solve(system, (vector * free)[..., None])[..., 0]
        decay = 0.5 ** np.arange(_MEMORY)
        moved, changed = (decay @ each[rows] ** 2 for each in (self.moves, self.changes))
        diag = np.sqrt(moved / changed)
        diag = np.where((diag > 0) & (diag < np.inf), diag, _LONGEST / 4 / (abs(vector) + 1e-300))
        move, change = self.moves[rows, 0] * free, self.changes[rows, 0] * free
        size = np.vecdot(move, change) / np.vecdot(change, diag * change)
        return vector * diag * np.where(size > 0, size, 1)[:, None]

    def _direction(self, rows: np.ndarray) -> np.ndarray:
        """The two-loop recursion, on the unknowns whose bounds are not active."""
        points, gradient = self.points[rows], self.gradient[rows]
        free = ~(((points <= 0) & (gradient >= 0)) | ((points >= 1) & (gradient <= 0)))
        moves, changes = (each[rows].swapaxes(0, 1) * free for each in (self.moves, self.changes))
        products, vector, alphas = np.vecdot(moves, changes), -gradient * free, []
        lengths = np.sqrt(np.vecdot(moves, moves) * np.vecdot(changes, changes))
        weights = np.where(products > 1e-10 * lengths, 1 / products, 0)
        for move, change, weight in zip(moves, changes, weights, strict=True):
            alphas.append(weight * np.vecdot(move, vector))
            vector = vector - alphas[-1][:, None] * change
        step = self._preconditioned(rows, free, vector) * free
        for move, change, weight, alpha in list(zip(moves, changes, weights, alphas, strict=True))[::-1]:
            step += (alpha - weight * np.vecdot(change, step))[:, None] * move
        return np.nan_to_num(step * np.minimum(1, _LONGEST / abs(step).max(axis=1, keepdims=True)))

    def descend(self, rows: np.ndarray, most_steps: int, most_stalls: int) -> np.ndarray:
        """Take steps with a backtracking line search. Returns the starts that have not yet stalled."""
        count = len(self.points)
        steps, stalls, accepted = np.zeros_like(self.points), np.zeros(count), np.ones(count, bool)
        for _ in range(most_steps):
            if not len(rows):
                break
            steps[rows[accepted[rows]]] = self._direction(rows[accepted[rows]])
            tried = np.clip(self.points[rows] + steps[rows], 0, 1)
            found, move = self.evaluate(tried, rows, 1), tried - self.points[rows]
            predicted, gained = -np.vecdot(self.gradient[rows], move), self.loss[rows] - found.loss
            accepted[rows] = better = (gained > 0) & (gained >= _ARMIJO * predicted)
            shorter = np.nan_to_num(0.5 * predicted / (predicted - gained)).clip(0.1, 0.5)
            steps[rows] *= shorter[:, None]
            is_small = np.maximum(abs(gained), abs(predicted)) <= self.negligible(rows)
            stalls[rows] = np.where(is_small, stalls[rows] + 1, np.where(better, 0, stalls[rows]))
            moved = rows[better]
            for memory, newest in (self.moves, move), (self.changes, found.gradient - self.gradient[rows]):
                memory[moved] = np.concatenate([newest[better, None], memory[moved, :-1]], axis=1)
            self.points[moved], self.loss[moved] = tried[better], found.loss[better]
            self.gradient[moved] = found.gradient[better]
            rows = rows[stalls[rows] < most_stalls]
        return rows


def lbfgs(
    evaluate: Evaluate, starts: np.ndarray, members: np.ndarray, atols: np.ndarray, stopping: Stopping
) -> Minima:
    """As `marquardt`. Starts with the same entry in `members` have the same loss function."""
    _, tolerance, most_steps = stopping
    with np.errstate(all="ignore"):
        search = _Lbfgs(evaluate, starts, atols, tolerance)
        rows, converged = np.flatnonzero(np.isfinite(search.loss)), np.zeros(len(starts), bool)
        if tolerance > _COARSE:
            search.tolerance = tolerance / _STEPS_FOR_ONE**2
            search.descend(rows, _STEPS_FOR_ONE * most_steps, _STALLS_WITH_SECANTS)
            return Minima(search.points, search.loss, converged)
        curvature = search.curvature = np.zeros((len(starts), starts.shape[1], starts.shape[1]))
        found_at = np.full(starts.shape, np.inf)
        for _ in range(min(most_steps, _MOST_ROUNDS)):
            for row in rows:
                is_near = abs(found_at - search.points[row]).max(1) < _NEAR
                if len(near := np.flatnonzero(is_near & (members == members[row]))):
                    curvature[row], found_at[row] = curvature[near[0]], found_at[near[0]]
                else:
                    found_at[row] = search.points[row]
                    curvature[row] = evaluate(found_at[[row]], np.array([row]), 2).curvature[0]
            search.moves[:], before = 0, search.loss[rows]
            left = search.descend(rows, _STEPS_A_ROUND, _STALLS_WITH_CURVATURE)
            is_minimum = is_stationary(search.points, search.loss, search.gradient, curvature, atols)
            converged[rows] = is_minimum[rows] & ~np.isin(rows, left)
            strayed = abs(found_at - search.points)[rows].max(axis=1) >= _NEAR
            rows = rows[(strayed | ~converged[rows]) & (before - search.loss[rows] > search.negligible(rows))]
            if not len(rows):
                break
        converged[rows] = False
    return Minima(search.points, search.loss, converged)
