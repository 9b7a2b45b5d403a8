"""A large model with many unknowns, where a tangent for each would cost a hundred runs at every step.

The gradient comes from one run in reverse mode. The curvature is worked out only where it is asked for, with
a lane for each unknown.
"""

import math
from typing import Any

import numpy as np

from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.posing.objective import Arguments, Evaluation, Objective
from jaxepi._inference.searching.members import Members
from jaxepi._model.numbers import Array
from jaxepi._running.error_check import Attempt

# As measured. In a small model the exact curvature at every step is worth its cost for longer.
_MOST_TANGENTS, _MOST_TANGENTS_WITH_STRATA, _FEWEST_STRATA = 128, 16, 8
_DIRECTIONS_IN_A_BLOCK = 16


def has_many_unknowns(objective: Objective) -> bool:
    is_large = math.prod(objective.simulator.plan.model._shape) >= _FEWEST_STRATA
    return objective.box.lanes > (_MOST_TANGENTS_WITH_STRATA if is_large else _MOST_TANGENTS)


def _in_reverse(
    objective: Objective, method: Method, level: Level, arguments: Arguments, point: Array
) -> Attempt:
    loss, gradient, predicted, outcome = objective.in_reverse(method, level, arguments, point)
    return Attempt(predicted, outcome, None, (loss, gradient))


def along(
    objective: Objective, method: Method, level: Level, arguments: Arguments, point: Array, direction: Array
) -> Attempt:
    loss, predicted, outcome, *others = objective.along(method, level, arguments, point, direction)
    return Attempt(predicted, outcome, None, (loss, *others))


def evaluate_wide(
    members: Members,
    rung: Rung,
    points: np.ndarray,
    which: np.ndarray,
    tilts: np.ndarray,
    order: int,
    device: Any,
) -> Evaluation:
    """With derivatives up to this `order`. Those above it are None."""
    (method, level), gradient, curvature = rung, None, None
    if order == 1 and method.scheme in ("rk4", "diffrax"):
        rung = Rung(method.reversible(level), level)
        found = members.driver(_in_reverse).at(rung, members.beside(which, points), device)
        loss, gradient = found.others
    else:
        found = members.driver(along).at(rung, members.beside(which, points, np.zeros_like(points)), device)
        loss, _, scores, weights = found.others
        if order:
            jacobians = (_jacobian(members, rung, *each) for each in zip(points, which, strict=True))
            with np.errstate(all="ignore"):
                pairs = [(J @ g, (J * w) @ J.T) for J, g, w in zip(jacobians, scores, weights, strict=True)]
            gradient, curvature = map(np.array, zip(*pairs, strict=True))
    loss = loss + (tilts * points).sum(axis=1)
    sound = np.isfinite(loss if gradient is None else loss + gradient.sum(axis=1))
    outcome = np.where(sound | (found.status != status.OK), found.status, status.SOLVER_FAILED)
    gradient = None if gradient is None else gradient + tilts
    return Evaluation(
        np.where(outcome == status.OK, loss, np.inf), gradient, curvature, found.values, outcome
    )


def _jacobian(members: Members, rung: Rung, point: np.ndarray, member: int) -> np.ndarray:
    """Of all that is scored, with a row for each unknown."""

    def job(axes: range, device: Any) -> np.ndarray:
        directions = np.eye(len(axes), len(point), axes.start, point.dtype)
        rows = members.beside(np.full(len(axes), member), np.tile(point, (len(axes), 1)), directions)
        return members.driver(along).at(rung, rows, device).others[1]

    return Workers().map(job, len(point), _DIRECTIONS_IN_A_BLOCK)
