"""Projected L-BFGS (Nocedal 1980) for many starts at once in the unit box, for problems with many unknowns.

A coarse search estimates a diagonal initial Hessian from the secant pairs. A precise one computes the full
curvature matrix, which also serves the convergence test. SciPy's L-BFGS-B accepts neither, and evaluates one
point at a time, which leaves a kernel's other SIMD lanes idle.
"""

from collections.abc import Callable

import numpy as np

from jaxepi._inference.problem.objective import Evaluation
from jaxepi._inference.searching.marquardt import Minima, Stopping, is_stationary

# Evaluates the loss, given points, the indices of their starts and the order of derivatives.
Evaluate = Callable[[np.ndarray, np.ndarray, int], Evaluation[np.ndarray]]
# Multiplies vectors by the initial inverse Hessian, given the starts' indices and their free unknowns.
Preconditioner = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# The number of secant pairs that are kept, and the longest step as a fraction of an unknown's range.
_MEMORY, _LONGEST = 12, 0.25
# The fraction of the predicted decrease that a step must reach (Nocedal and Wright 2006, section 3.1).
_ARMIJO = 1e-4
# The number of consecutive negligible steps that end a search. Fewer suffice with the full curvature.
_STALLS, _STALLS_WITH_CURVATURE = 4, 2
# A search with a looser tolerance than this is coarse.
_ROUGH = 1e-6
# About this many L-BFGS steps reduce the loss as much as one Levenberg-Marquardt step.
_STEPS_FOR_ONE = 3
# A precise search recomputes the curvature after `_STEPS_A_ROUND` steps, at most `_MOST_ROUNDS` times.
_STEPS_A_ROUND, _MOST_ROUNDS = 30, 25
# Starts this close in the box share a curvature.
_NEAR = 1e-3


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


class _Search:
    def __init__(self, evaluate: Evaluate, starts: np.ndarray, floors: np.ndarray, tolerance: float) -> None:
        self.evaluate, self.tolerance, self.points = evaluate, tolerance, starts.astype(float)
        found = evaluate(starts, np.arange(len(starts)), 1)
        self.loss, self.gradient = found.loss.astype(float), found.gradient.astype(float)
        self.floor = floors
        # The last steps and the changes of the gradient over them, newest first.
        self.moves, self.changes = np.zeros((2, len(starts), _MEMORY, starts.shape[1]))

    def small(self, rows: np.ndarray) -> np.ndarray:
        return self.tolerance * (abs(self.loss[rows]) + self.floor[rows])

    def by_secants(self, rows: np.ndarray, free: np.ndarray, vector: np.ndarray) -> np.ndarray:
        fading = 0.5 ** np.arange(_MEMORY)
        moved, changed = (
            np.einsum("m,nmi->ni", fading, each[rows] ** 2) for each in (self.moves, self.changes)
        )
        own = np.sqrt(moved / changed)
        own = np.where((own > 0) & (own < np.inf), own, _LONGEST / 4 / (abs(vector) + 1e-300))
        move, change = self.moves[rows, 0] * free, self.changes[rows, 0] * free
        size = _dot(move, change) / _dot(change, own * change)
        return vector * own * np.where(size > 0, size, 1)[:, None]

    def _direction(self, rows: np.ndarray, preconditioner: Preconditioner) -> np.ndarray:
        """The two-loop recursion, on the unknowns whose bounds are not active."""
        points, gradient = self.points[rows], self.gradient[rows]
        free = ~(((points <= 0) & (gradient >= 0)) | ((points >= 1) & (gradient <= 0)))
        moves, changes = (each[rows].swapaxes(0, 1) * free for each in (self.moves, self.changes))
        products, vector, shares = _dot(moves, changes), -gradient * free, []
        weights = np.where(
            products > 1e-10 * np.sqrt(_dot(moves, moves) * _dot(changes, changes)), 1 / products, 0
        )
        for move, change, weight in zip(moves, changes, weights, strict=True):
            shares.append(weight * _dot(move, vector))
            vector = vector - shares[-1][:, None] * change
        step = preconditioner(rows, free, vector) * free
        for move, change, weight, share in list(zip(moves, changes, weights, shares, strict=True))[::-1]:
            step += (share - weight * _dot(change, step))[:, None] * move
        return np.nan_to_num(step * np.minimum(1, _LONGEST / abs(step).max(axis=1, keepdims=True)))

    def descend(
        self, rows: np.ndarray, preconditioner: Preconditioner, most_steps: int, most_stalls: int
    ) -> np.ndarray:
        """Take steps with a backtracking line search. Returns the starts that have not yet stalled."""
        count = len(self.points)
        steps, stalls, fresh = np.zeros_like(self.points), np.zeros(count), np.ones(count, bool)
        for _ in range(most_steps):
            if not len(rows):
                break
            steps[rows[fresh[rows]]] = self._direction(rows[fresh[rows]], preconditioner)
            tried = np.clip(self.points[rows] + steps[rows], 0, 1)
            found, move = self.evaluate(tried, rows, 1), tried - self.points[rows]
            predicted, gained = -_dot(self.gradient[rows], move), self.loss[rows] - found.loss
            fresh[rows] = better = (gained > 0) & (gained >= _ARMIJO * predicted)
            shorter = np.nan_to_num(0.5 * predicted / (predicted - gained)).clip(0.1, 0.5)
            steps[rows] *= shorter[:, None]
            is_small = np.maximum(abs(gained), abs(predicted)) <= self.small(rows)
            stalls[rows] = np.where(is_small, stalls[rows] + 1, np.where(better, 0, stalls[rows]))
            moved = rows[better]
            for memory, newest in (self.moves, move), (self.changes, found.gradient - self.gradient[rows]):
                memory[moved] = np.concatenate([newest[better, None], memory[moved, :-1]], axis=1)
            self.points[moved], self.loss[moved] = tried[better], found.loss[better]
            self.gradient[moved] = found.gradient[better]
            rows = rows[stalls[rows] < most_stalls]
        return rows


def _by_curvature(curvature: np.ndarray) -> Preconditioner:
    def preconditioner(rows: np.ndarray, free: np.ndarray, vector: np.ndarray) -> np.ndarray:
        system, identity = curvature[rows], np.eye(vector.shape[1])
        own = np.einsum("nii->ni", system)
        # A small ridge keeps an unidentified direction from dominating the step.
        system = system + (1e-8 * own + 1e-13 * own.max(axis=1, keepdims=True) + 1e-300)[:, None] * identity
        system = np.where(free[:, None] & free[:, :, None] & np.isfinite(system), system, identity)
        return np.linalg.solve(system, (vector * free)[..., None])[..., 0]

    return preconditioner


def lbfgs(
    evaluate: Evaluate, starts: np.ndarray, kinds: np.ndarray, floors: np.ndarray, stopping: Stopping
) -> Minima:
    """As `levenberg_marquardt`. Starts of equal `kinds` have the same loss function."""
    _, tolerance, most_steps = stopping
    with np.errstate(all="ignore"):
        search = _Search(evaluate, starts, floors, tolerance)
        rows, converged = np.flatnonzero(np.isfinite(search.loss)), np.zeros(len(starts), bool)
        if tolerance > _ROUGH:
            search.tolerance = tolerance / _STEPS_FOR_ONE**2
            search.descend(rows, search.by_secants, _STEPS_FOR_ONE * most_steps, _STALLS)
            return Minima(search.points, search.loss, converged)
        curvature = np.zeros((len(starts), starts.shape[1], starts.shape[1]))
        preconditioner, found_at = _by_curvature(curvature), np.full(starts.shape, np.inf)
        for _ in range(min(most_steps, _MOST_ROUNDS)):
            for row in rows:
                near = np.flatnonzero(
                    (abs(found_at - search.points[row]).max(1) < _NEAR) & (kinds == kinds[row])
                )
                if len(near):
                    curvature[row], found_at[row] = curvature[near[0]], found_at[near[0]]
                else:
                    found_at[row] = search.points[row]
                    curvature[row] = evaluate(found_at[[row]], np.array([row]), 2).curvature[0]
            search.moves[:], before = 0, search.loss[rows]
            left = search.descend(rows, preconditioner, _STEPS_A_ROUND, _STALLS_WITH_CURVATURE)
            is_minimum = is_stationary(search.points, search.loss, search.gradient, curvature, floors)
            converged[rows] = is_minimum[rows] & ~np.isin(rows, left)
            strayed = abs(found_at - search.points)[rows].max(axis=1) >= _NEAR
            rows = rows[(strayed | ~converged[rows]) & (before - search.loss[rows] > search.small(rows))]
            if not len(rows):
                break
        converged[rows] = False
    return Minima(search.points, search.loss, converged)
