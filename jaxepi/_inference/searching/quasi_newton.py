"""Projected L-BFGS (Nocedal 1980) for many starts at once in the unit box, for problems with many unknowns.

A rough descent scales each unknown by its own secants. A precise one scales by the exact curvature, which
also tells whether it has reached a minimum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxepi._inference.posing.objective import Evaluation
from jaxepi._inference.searching.marquardt import Minima, is_stationary

# From points, the numbers of their starts and an order of derivatives.
Evaluate = Callable[[np.ndarray, np.ndarray, int], Evaluation]
# From the numbers of starts, which of their unknowns are free, and gradients, to steps.
Scaling = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_MEMORY, _LONGEST = 12, 0.25
# The small steps in a row that end a descent. Scaled by the curvature, one promises nearly all the gain left.
_STALLS, _STALLS_WITH_CURVATURE = 4, 2
_ROUGH = 1e-6
# One of these steps counts as this share of a step with the exact curvature.
_STEPS_FOR_ONE = 3
_STEPS_A_ROUND, _MOST_ROUNDS = 30, 25
# Starts this close in the box share a curvature.
_NEAR = 1e-3


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


class _Search:
    def __init__(self, evaluate: Evaluate, starts: np.ndarray, floor: Any, tolerance: float) -> None:
        self.evaluate, self.tolerance, self.points = evaluate, tolerance, starts.astype(float)
        found = evaluate(starts, np.arange(len(starts)), 1)
        self.loss, self.gradient = found.loss.astype(float), found.gradient.astype(float)
        self.floor = np.broadcast_to(floor, len(starts))
        # The last steps and the changes of the gradient over them, newest first.
        self.moves, self.changes = np.zeros((2, len(starts), _MEMORY, starts.shape[1]))

    def small(self, rows: np.ndarray) -> np.ndarray:
        return self.tolerance * (abs(self.loss[rows]) + self.floor[rows])

    def free(self, rows: np.ndarray) -> np.ndarray:
        points, gradient = self.points[rows], self.gradient[rows]
        return ~(((points <= 0) & (gradient >= 0)) | ((points >= 1) & (gradient <= 0)))

    def by_secants(self, rows: np.ndarray, free: np.ndarray, pull: np.ndarray) -> np.ndarray:
        fading = 0.5 ** np.arange(_MEMORY)
        moved, changed = (
            np.einsum("m,nmi->ni", fading, each[rows] ** 2) for each in (self.moves, self.changes)
        )
        own = np.sqrt(moved / changed)
        own = np.where((own > 0) & (own < np.inf), own, _LONGEST / 4 / (abs(pull) + 1e-300))
        move, change = self.moves[rows, 0] * free, self.changes[rows, 0] * free
        size = _dot(move, change) / _dot(change, own * change)
        return pull * own * np.where(size > 0, size, 1)[:, None]

    def _direction(self, rows: np.ndarray, scaling: Scaling) -> np.ndarray:
        free = self.free(rows)
        moves, changes = (each[rows].swapaxes(0, 1) * free for each in (self.moves, self.changes))
        bends, pull, shares = _dot(moves, changes), -self.gradient[rows] * free, []
        weights = np.where(bends > 1e-10 * np.sqrt(_dot(moves, moves) * _dot(changes, changes)), 1 / bends, 0)
        for move, change, weight in zip(moves, changes, weights, strict=True):
            shares.append(weight * _dot(move, pull))
            pull = pull - shares[-1][:, None] * change
        step = scaling(rows, free, pull) * free
        for move, change, weight, share in list(zip(moves, changes, weights, shares, strict=True))[::-1]:
            step += (share - weight * _dot(change, step))[:, None] * move
        return np.nan_to_num(step * np.minimum(1, _LONGEST / abs(step).max(axis=1, keepdims=True)))

    def descend(self, rows: np.ndarray, scaling: Scaling, most_steps: int, most_stalls: int) -> np.ndarray:
        """Each evaluation serves all starts, be it a first try or a shorter one. Returns those left."""
        count = len(self.points)
        steps, stalls, fresh = np.zeros_like(self.points), np.zeros(count), np.ones(count, bool)
        for _ in range(most_steps):
            if not len(rows):
                break
            steps[rows[fresh[rows]]] = self._direction(rows[fresh[rows]], scaling)
            tried = np.clip(self.points[rows] + steps[rows], 0, 1)
            found, move = self.evaluate(tried, rows, 1), tried - self.points[rows]
            promised, gained = -_dot(self.gradient[rows], move), self.loss[rows] - found.loss
            fresh[rows] = better = (gained > 0) & (gained >= 1e-4 * promised)
            shorter = np.nan_to_num(0.5 * promised / (promised - gained)).clip(0.1, 0.5)
            steps[rows] *= shorter[:, None]
            is_small = np.maximum(abs(gained), abs(promised)) <= self.small(rows)
            stalls[rows] = np.where(is_small, stalls[rows] + 1, np.where(better, 0, stalls[rows]))
            moved = rows[better]
            for memory, newest in (self.moves, move), (self.changes, found.gradient - self.gradient[rows]):
                memory[moved] = np.concatenate([newest[better, None], memory[moved, :-1]], axis=1)
            self.points[moved], self.loss[moved] = tried[better], found.loss[better]
            self.gradient[moved] = found.gradient[better]
            rows = rows[stalls[rows] < most_stalls]
        return rows


def _by_curvature(curvature: np.ndarray) -> Scaling:
    def scaling(rows: np.ndarray, free: np.ndarray, pull: np.ndarray) -> np.ndarray:
        system, identity = curvature[rows], np.eye(pull.shape[1])
        own = np.einsum("nii->ni", system)
        # A little damping keeps a direction that the data do not see from taking the whole step.
        system = system + (1e-8 * own + 1e-13 * own.max(axis=1, keepdims=True) + 1e-300)[:, None] * identity
        system = np.where(free[:, None] & free[:, :, None] & np.isfinite(system), system, identity)
        return np.linalg.solve(system, (pull * free)[..., None])[..., 0]

    return scaling


def lbfgs(
    evaluate: Evaluate,
    starts: np.ndarray,
    kinds: np.ndarray,
    *,
    floor: float | np.ndarray,
    tolerance: float = 1e-8,
    most_steps: int = 400,
) -> Minima:
    """As `levenberg_marquardt`. Starts of equal `kinds` have the same loss."""
    with np.errstate(all="ignore"):
        search = _Search(evaluate, starts, floor, tolerance)
        rows, converged = np.flatnonzero(np.isfinite(search.loss)), np.zeros(len(starts), bool)
        if tolerance > _ROUGH:
            search.tolerance = tolerance / _STEPS_FOR_ONE**2
            search.descend(rows, search.by_secants, _STEPS_FOR_ONE * most_steps, _STALLS)
            return Minima(search.points, search.loss, converged)
        curvature = np.zeros((len(starts), starts.shape[1], starts.shape[1]))
        scaling, found_at = _by_curvature(curvature), np.full(starts.shape, np.inf)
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
            left = search.descend(rows, scaling, _STEPS_A_ROUND, _STALLS_WITH_CURVATURE)
            converged[rows] = ~np.isin(rows, left) & is_stationary(
                search.points[rows],
                search.loss[rows],
                search.gradient[rows],
                curvature[rows],
                search.floor[rows],
            )
            strayed = abs(found_at - search.points)[rows].max(axis=1) >= _NEAR
            rows = rows[(strayed | ~converged[rows]) & (before - search.loss[rows] > search.small(rows))]
            if not len(rows):
                break
        converged[rows] = False
    return Minima(search.points, search.loss, converged)
