"""A large model with many unknowns, where a tangent for each would cost a hundred runs at every step.

The gradient comes from one run in reverse mode. The curvature is worked out only where it is asked for, with
a lane for each unknown.
"""

import math
from typing import Any

import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.packing import Packed
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.posing.objective import Evaluation, Objective
from jaxepi._inference.searching.members import Members, arguments_of
from jaxepi._model.numbers import Array

# As measured. In a small model the exact curvature at every step is worth its cost for longer.
_MOST_TANGENTS, _MOST_TANGENTS_WITH_STRATA, _FEWEST_STRATA = 128, 16, 8
_DIRECTIONS_IN_A_BLOCK = 16


def has_many_unknowns(objective: Objective) -> bool:
    is_large = math.prod(objective.simulator.plan.model._shape) >= _FEWEST_STRATA
    return objective.box.lanes > (_MOST_TANGENTS_WITH_STRATA if is_large else _MOST_TANGENTS)


@shared_by_threads
def _kernel(objective: Objective, method: Method, own: tuple[int, ...]) -> RowKernel:
    def one(shared: tuple[Level, Packed], row: tuple[Array, ...]) -> Any:
        arguments = arguments_of(shared[1], own, row[0])
        return (objective.in_reverse if method.reverse else objective.along)(
            method, shared[0], arguments, *row[1:]
        )

    return RowKernel(one, method.unfit_for_kernels)


class ManyUnknowns:
    """Evaluations on one rung."""

    def __init__(self, members: Members, rung: Rung, device: Any) -> None:
        self.members, self.rung, self.device = members, rung, device

    def _run(self, method: Method, which: np.ndarray, *rows: np.ndarray) -> Any:
        members = self.members
        kernel = _kernel(members.objective, method, members.numbers)
        return kernel((self.rung.level, members.shared), members.beside(which, *rows), self.device)

    def evaluate(self, points: np.ndarray, which: np.ndarray, tilts: np.ndarray, order: int) -> Evaluation:
        """With derivatives up to this `order`. Those above it are None."""
        method, level = self.rung
        gradient = curvature = None
        if order == 1 and method.scheme in ("rk4", "diffrax"):
            loss, gradient, predicted, outcome = self._run(method.reversible(level), which, points)
        else:
            loss, predicted, outcome, _, pulls, weights = self._run(
                method, which, points, np.zeros_like(points)
            )
            if order:
                rows = range(len(points))
                pairs = [self._derivatives(points[n], which[n], pulls[n], weights[n]) for n in rows]
                gradient, curvature = map(np.array, zip(*pairs, strict=True))
        loss = loss + (tilts * points).sum(axis=1)
        sound = np.isfinite(loss if gradient is None else loss + gradient.sum(axis=1))
        outcome = np.where(sound | (outcome != status.OK), outcome, status.SOLVER_FAILED)
        gradient = None if gradient is None else gradient + tilts
        return Evaluation(
            np.where(outcome == status.OK, loss, np.inf), gradient, curvature, predicted, outcome
        )

    def _derivatives(self, point: np.ndarray, member: int, pulls: np.ndarray, weights: np.ndarray) -> Any:
        def job(axes: range, _: Any) -> np.ndarray:
            directions = np.eye(len(axes), len(point), axes.start, point.dtype)
            rows = np.full(len(axes), member), np.tile(point, (len(axes), 1)), directions
            return self._run(self.rung.method, *rows)[3]

        slopes = Workers().map(job, len(point), _DIRECTIONS_IN_A_BLOCK)
        with np.errstate(all="ignore"):
            return slopes @ pulls, (slopes * weights) @ slopes.T
