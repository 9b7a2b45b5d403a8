"""A large model with many unknowns, where a tangent for each would cost a hundred runs at every step.

The gradient comes from one run in reverse mode. The curvature is worked out only where it is asked for, with
a lane for each unknown.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._batching.rows import take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung
from jaxepi._inference.posing.objective import Evaluation, Objective
from jaxepi._inference.searching.members import Members

# As measured. In a small model the exact curvature at every step is worth its cost for longer.
_MOST_TANGENTS, _MOST_TANGENTS_WITH_STRATA, _FEWEST_STRATA = 128, 16, 8
_DIRECTIONS_IN_A_BLOCK = 16


def has_many_unknowns(objective: Objective) -> bool:
    is_large = math.prod(objective.simulator.plan.model._shape) >= _FEWEST_STRATA
    return objective.box.lanes > (_MOST_TANGENTS_WITH_STRATA if is_large else _MOST_TANGENTS)


def evaluate_wide(
    members: Members,
    rung: Rung,
    points: np.ndarray,
    which: np.ndarray,
    tilts: np.ndarray,
    order: int,
    device: Any,
    count: int | None,
) -> Evaluation:
    """With derivatives up to this `order`. Those above it are None.

    Args:
        count: 1 if gradients are wanted one at a time.
    """
    rows, gradient, curvature = members.beside(which, points), None, None
    if order == 1:
        found = replace(members.driver(Objective.in_reverse), count=count).at(rung, rows, device)
        loss, gradient = found.others
    else:
        found = members.driver(Objective.predict).at(rung, rows, device)
        loss, scores, weights = found.others
        if order:
            jacobians = (_jacobian(members, rung, *each) for each in zip(points, which, strict=True))
            pairs = map(_derivatives, jacobians, scores, weights)
            gradient, curvature = map(np.array, zip(*pairs, strict=True))
    loss = loss + (tilts * points).sum(axis=1)
    sound = np.isfinite(loss if gradient is None else loss + gradient.sum(axis=1))
    outcome = np.where(sound | (found.status != status.OK), found.status, status.SOLVER_FAILED)
    gradient = None if gradient is None else gradient + tilts
    return Evaluation(
        np.where(outcome == status.OK, loss, np.inf), gradient, curvature, found.values, outcome
    )


def _derivatives(jacobian: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The gradient and the curvature."""

    def job(axes: range, _: Any) -> tuple[np.ndarray, ...]:
        with np.errstate(all="ignore"):
            return take(jacobian, axes) @ scores, (take(jacobian, axes) * weights) @ jacobian.T

    return Workers().map(job, len(jacobian), 4 * _DIRECTIONS_IN_A_BLOCK)


def _jacobian(members: Members, rung: Rung, point: np.ndarray, member: int) -> np.ndarray:
    """Of all that is scored, with a row for each unknown."""

    def job(axes: range, device: Any) -> np.ndarray:
        directions = np.eye(len(axes), len(point), axes.start, point.dtype)
        rows = members.beside(np.full(len(axes), member), np.tile(point, (len(axes), 1)), directions)
        return members.driver(Objective.along).at(rung, rows, device).others

    return Workers().map(job, len(point), _DIRECTIONS_IN_A_BLOCK)
