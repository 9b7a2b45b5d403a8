"""The second phase: projected Levenberg-Marquardt, which can land exactly on a bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi._analyses.fitting.objective import Evaluation

# At a minimum, no single unknown can lower the loss by more than this share of it.
_STATIONARY = 1e-6


class Minima(NamedTuple):
    """Where each start ended."""

    points: np.ndarray
    losses: np.ndarray
    converged: np.ndarray


def _free(points: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The unknowns that are not pressed against a bound."""
    return ~(((points <= 0) & (gradient >= 0)) | ((points >= 1) & (gradient <= 0)))


def _damped_step(
    points: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    """The minimum of the damped quadratic model. An unknown that would cross a bound stops on it."""
    identity = np.eye(points.shape[1])
    system = curvature + damping[:, :, None] * identity
    free, held = _free(points, gradient), np.zeros_like(points)
    for _ in range(3):
        pull = np.where(free, -gradient - (system @ held[..., None])[..., 0], held)
        reduced = np.where(free[:, :, None] & free[:, None, :], system, identity)
        step = np.linalg.solve(reduced, pull[..., None])[..., 0]
        inside = np.clip(step, -points, 1 - points)
        crossing = free & (inside != step)
        if not crossing.any():
            break
        free, held = free & ~crossing, np.where(crossing, inside, held)
    return inside


def _gain_left(points: np.ndarray, gradient: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The most that moving one unknown within its bounds would lower the quadratic model."""
    with np.errstate(over="ignore"):
        move = np.clip(-gradient / np.maximum(diagonal, 1e-300), -points, 1 - points)
    return np.max(-move * (gradient + 0.5 * diagonal * move), axis=1)


def finish(
    evaluate: Callable[..., Evaluation],
    starts: np.ndarray,
    *,
    floor: float | np.ndarray,
    tolerance: float = 1e-8,
    most_steps: int = 400,
    damping: float = 1e-2,
    members: np.ndarray | None = None,
) -> Minima:
    """Descend from each start. Those that are done are evaluated no more.

    Args:
        floor: A loss so small that it counts as zero.
        tolerance: A start is done when its steps lower the loss by less than this share of it.
        damping: The first damping, as a share of each unknown's curvature.
        members: The problem of each start, in a batch of problems. `evaluate` gets them after the points.
    """

    def at(points: np.ndarray, rows: np.ndarray | slice) -> Evaluation:
        return evaluate(points) if members is None else evaluate(points, members[rows])

    floors = np.broadcast_to(floor, len(starts))
    points = starts.astype(float)
    loss, gradient, curvature = (part.astype(float) for part in at(points, slice(None))[:3])
    count = len(points)
    dampings, growth, stalls = np.full(count, damping), np.full(count, 2.0), np.zeros(count, int)
    scales = np.zeros_like(points)
    going = np.flatnonzero(np.isfinite(loss))
    for _ in range(most_steps):
        if not len(going):
            break
        here, slope, bend = points[going], gradient[going], curvature[going]
        # A fading memory of each unknown's curvature keeps one that has lost its effect from flying off.
        diagonal = np.maximum(np.einsum("nii->ni", bend), 0.25 * scales[going])
        scales[going] = diagonal = np.maximum(diagonal, 1e-12 * diagonal.max(axis=1, keepdims=True) + 1e-300)
        step = _damped_step(here, slope, bend, dampings[going, None] * diagonal)
        promised = -np.einsum("ni,ni->n", step, slope + 0.5 * (bend @ step[..., None])[..., 0])
        tried = np.where(step >= 1 - here, 1, here + step)
        trial = at(tried, going)
        gained = loss[going] - trial.loss
        better = gained > 0
        moved = going[better]
        points[moved], loss[moved] = tried[better], trial.loss[better]
        gradient[moved], curvature[moved] = trial.gradient[better], trial.curvature[better]
        # Nielsen's rule: ease the damping as far as the quadratic model kept its promise.
        kept = np.clip(gained, 0, abs(promised)) / np.maximum(abs(promised), 1e-300)
        factor = np.where(better, np.maximum(0.2, 1 - (2 * kept - 1) ** 3), growth[going])
        dampings[going] = np.clip(dampings[going] * factor, 1e-13, 1e13)
        growth[going] = np.where(better, 2, 2 * growth[going])
        small = tolerance * (abs(loss[going]) + floors[going])
        stalled = (abs(gained) <= small) & (abs(promised) <= small)
        stalls[going] = np.where(stalled, stalls[going] + 1, np.where(better, 0, stalls[going]))
        going = going[(stalls[going] < 3) & (dampings[going] < 1e13)]
    with np.errstate(invalid="ignore"):
        left = _gain_left(points, gradient, np.einsum("nii->ni", curvature))
        converged = np.isfinite(loss) & (left <= _STATIONARY * abs(loss) + floor)
    converged[going] &= abs(loss[going]) <= floors[going]
    return Minima(points, loss, converged)
