"""Problems of one shape on one kernel: a lone fit, or its regions, resamples, profiles or rolling origins.

The members share an `Objective`, and may differ in any number of their `Arguments`. Series of unlike lengths
are padded with NaN, which the loss leaves out.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import Drawn
from jaxepi._engines.ode.accuracy import Rung, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.posing.objective import Arguments, Evaluation, Objective
from jaxepi._inference.posing.problem import FitProblem, floors_of
from jaxepi._inference.searching.many_unknowns import evaluate_wide, has_many_unknowns
from jaxepi._inference.searching.marquardt import Descent, Minima, descend, levenberg_marquardt
from jaxepi._inference.searching.members import Members, padded
from jaxepi._inference.searching.quasi_newton import lbfgs
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Judge
from jaxepi._running.error_check import Attempt


def shape_of(problem: FitProblem) -> Any:
    """Problems can share a batch if this is equal."""
    leaves, structure = jax.tree.flatten(problem.arguments._replace(series=()))
    return problem.objective, problem.setting.accuracy, structure, tuple(leaf.shape for leaf in leaves)


def _advance(
    objective: Objective, method: Method, level: Level, arguments: Arguments, start: Descent, turns: Array
) -> Attempt:
    """Takes a start downhill. The first step is a plain evaluation, so one compilation serves both jobs."""
    evaluate = functools.partial(objective.evaluate, method, level, arguments)
    now, predicted, outcome = descend(
        evaluate, start, turns, sum(each.data.size for each in arguments.series)
    )
    return Attempt(predicted, outcome, None, now)


class ProblemBatch:
    """Variants of `problem`. Each row of points names its member by number, in `which`.

    Args:
        members: The arguments of each; by default, the problem's own.
        tilts: For each member, a vector whose product with the point is added to the loss.

    Attributes:
        is_wide: Whether there are too many unknowns for a tangent each.
        ran_on: What the search ran on.
    """

    def __init__(self, problem: FitProblem, members: Sequence[Arguments] = (), tilts: Array = 0.0) -> None:
        self.problem, self.is_wide, self.ran_on = problem, has_many_unknowns(problem.objective), ""
        members, self.dtype = members or [problem.arguments], problem.setting.accuracy.dtype
        shapes = np.max([[aligned.index.shape for aligned in each.series] for each in members], axis=0)
        members = [each._replace(series=tuple(map(padded, each.series, shapes))) for each in members]
        self.tilts = np.broadcast_to(tilts, (len(members), problem.box.size))
        self.floors = np.array([floors_of(each) for each in members])
        self.loss_floors = np.array([problem.loss_floor(each) for each in members])
        self.members = Members(problem, members, for_any_data=not self.is_wide)
        self._count = 1 if len(members) * problem.calibration.starts == 1 else None
        self.driver = self.members.driver(Objective.predict if self.is_wide else _advance)

    def _rows(self, points: np.ndarray, which: Array) -> Drawn:
        """Those with which the driver evaluates `points`."""
        points, which = points.astype(self.dtype), np.broadcast_to(which, len(points))
        if self.is_wide:
            return self.members.beside(which, points)
        return self.members.beside(
            which, Descent.begun(points, self.tilts[which]), np.ones(len(points), np.int32)
        )

    def on_our_threads(self) -> contextlib.AbstractContextManager[Any]:
        """With many unknowns, those of the linear algebra library wake, and fight ours for the cores."""
        return threadpool_limits(1, "blas") if self.is_wide else contextlib.nullcontext()

    def prepare(self, rung: Rung) -> None:
        """Begin to compile, so that the caller can do something else meanwhile."""
        self.driver.prepare(rung, self._rows(self.problem.guess[None], 0))

    def evaluate(
        self, rung: Rung, points: np.ndarray, which: Array = 0, order: int = 0, device: Any = None
    ) -> Evaluation:
        """Every row of `points`. The loss is infinite where the run, or its derivative, failed.

        Args:
            order: 1 if the gradient is needed, and 2 if the curvature is too.
        """
        if self.is_wide:
            points, which = points.astype(self.dtype), np.broadcast_to(which, len(points))
            found = evaluate_wide(
                self.members, rung, points, which, self.tilts[which], order, device, self._count
            )
        else:
            predicted, outcome, _, now = self.driver.at(rung, self._rows(points, which), device)
            found = Evaluation(now.loss, now.gradient, now.curvature, predicted, outcome)
        return found._replace(predicted=found.predicted[:, self.members.places])

    def gradients(
        self, rung: Rung, points: np.ndarray, which: np.ndarray, device: Any
    ) -> tuple[Array, Array]:
        """The loss and its gradient alone, as `evaluate` gives them."""
        if self.is_wide:
            return self.evaluate(rung, points, which, 1, device)[:2]
        return self.driver.at(rung, self._rows(points, which), device, lambda found: found.others[1:3])

    def unpadded(self, predicted: np.ndarray, member: FitProblem) -> np.ndarray:
        """Predictions without the padding that this member's series were given here."""
        ends = np.cumsum([len(aligned.data) for aligned in self.members.first.series])
        parts = zip(np.split(predicted, ends[:-1], axis=-1), member.arguments.series, strict=True)
        return np.concatenate([part[..., : len(aligned.data)] for part, aligned in parts], axis=-1)

    def descend(
        self, rung: Rung, starts: np.ndarray, which: np.ndarray, device: Any, damping: float, **options: Any
    ) -> Minima:
        """To the minimum from every start, on one rung. The options are those of `levenberg_marquardt`."""

        def evaluate(points: np.ndarray, rows: np.ndarray, order: int) -> Evaluation:
            return self.evaluate(rung, points, which[rows], order, device)

        def advance(now: Descent, rows: np.ndarray, turns: int) -> Descent:
            given = self.members.beside(which[rows], now, np.full(len(rows), turns, np.int32))
            return self.driver.at(rung, given, device, lambda found: found.others)

        options |= {"floor": self.loss_floors[which]}
        if self.is_wide:
            return lbfgs(evaluate, starts, which, **options)
        return levenberg_marquardt(advance, starts.astype(self.dtype), self.tilts[which], damping, **options)

    def stages(self, rtol: float = 0) -> Iterator[Stage]:
        """The ladder: for the problem's own rtol, or for this looser one."""
        return self.driver.search_stages(rtol, self.is_wide)

    def rung_for(
        self,
        points: np.ndarray,
        which: Array,
        rtol: float,
        share: float = 1.0,
        lowest: Rung | None = None,
        stages: Iterable[Stage] | None = None,
    ) -> Rung | None:
        """The first rung that holds `rtol` in the predictions at this `share` of the points."""
        rows, judge = self._rows(points, which), self._judge(np.broadcast_to(which, len(points)))
        return self.driver.common_rung(rows, stages or self.stages(), rtol, share, lowest, judge)

    def step_error(self, point: np.ndarray, member: int) -> float:
        """That of the predictions, if the caller chose a step."""
        return self.driver.step_error(self._rows(point[None], member), self._judge([member]))

    def _judge(self, which: Array) -> Judge:
        return lambda found: Attempt(found.values[:, self.members.places], found.status, self.floors[which])
