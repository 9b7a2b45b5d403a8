"""Problems of one shape on one kernel: a lone fit, or its regions, resamples, profiles or rolling origins.

The members share an `Objective`, and may differ in any number of their `Arguments`. Series of unlike lengths
are padded with NaN, which the loss leaves out.
"""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.packing import Packed
from jaxepi._engines.ode.accuracy import Rung, Stage, rungs
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.posing.objective import Arguments, Evaluation, Objective
from jaxepi._inference.posing.problem import FitProblem, floors_of
from jaxepi._inference.searching.many_unknowns import ManyUnknowns, has_many_unknowns
from jaxepi._inference.searching.marquardt import Descent, Minima, descend, levenberg_marquardt
from jaxepi._inference.searching.members import Members, arguments_of, padded
from jaxepi._inference.searching.quasi_newton import lbfgs
from jaxepi._model.numbers import Array
from jaxepi._running.error_check import Attempt, common_rung, step_error


def shape_of(problem: FitProblem) -> Any:
    """Problems can share a batch if this is equal."""
    leaves, structure = jax.tree.flatten(problem.arguments._replace(series=()))
    return problem.objective, problem.setting.accuracy, structure, tuple(leaf.shape for leaf in leaves)


@shared_by_threads
def _kernel(objective: Objective, method: Method, own: tuple[int, ...]) -> RowKernel:
    """Takes starts downhill. The first step is a plain evaluation, so one compilation serves both jobs.

    Before its start, a row holds its `own` leaves of the arguments.
    """

    def advance(shared: tuple[Level, Array, Packed], row: tuple[Array, Descent]) -> Any:
        level, turns, packed = shared
        arguments = arguments_of(packed, own, row[0])
        evaluate = functools.partial(objective.evaluate, method, level, arguments)
        return descend(evaluate, row[1], turns, sum(aligned.data.size for aligned in arguments.series))

    return RowKernel(advance, method.unfit_for_kernels)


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
        self.members = Members(problem.objective, members, self.dtype, for_any_data=not self.is_wide)

    def _kernel(self, method: Method) -> RowKernel:
        return _kernel(self.members.objective, method, self.members.numbers)

    def prepare(self, rung: Rung) -> None:
        """Begin to compile, so that the caller can do something else meanwhile."""
        if not self.is_wide:
            start = Descent.begun(self.problem.guess[None].astype(self.dtype))
            shared = rung.level, np.int32(1), self.members.shared
            self._kernel(rung.method).prepare(shared, self.members.beside(np.zeros(1, int), start))

    def _advance(
        self, rung: Rung, device: Any, starts: Descent, which: np.ndarray, turns: int, keep: Any = None
    ) -> Any:
        shared = rung.level, np.int32(turns), self.members.shared
        return self._kernel(rung.method)(shared, self.members.beside(which, starts), device, keep=keep)

    def evaluate(
        self, rung: Rung, points: np.ndarray, which: Array = 0, order: int = 0, device: Any = None
    ) -> Evaluation:
        """Every row of `points`. The loss is infinite where the run, or its derivative, failed.

        Args:
            order: 1 if the gradient is needed, and 2 if the curvature is too.
        """
        points, which = points.astype(self.dtype), np.broadcast_to(which, len(points))
        if self.is_wide:
            found = ManyUnknowns(self.members, rung, device).evaluate(points, which, self.tilts[which], order)
        else:
            now, *others = self._advance(rung, device, Descent.begun(points, self.tilts[which]), which, 1)
            found = Evaluation._make((*now[1:4], *others))
        return found._replace(predicted=found.predicted[:, self.members.places])

    def gradients(
        self, rung: Rung, points: np.ndarray, which: np.ndarray, device: Any
    ) -> tuple[Array, Array]:
        """The loss and its gradient alone, as `evaluate` gives them."""
        if self.is_wide:
            return self.evaluate(rung, points, which, 1, device)[:2]
        starts = Descent.begun(points, self.tilts[which])
        return self._advance(rung, device, starts, which, 1, lambda found: found[0][1:3])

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
            return self._advance(rung, device, now, which[rows], turns, operator.itemgetter(0))

        options |= {"floor": self.loss_floors[which]}
        if self.is_wide:
            return lbfgs(evaluate, starts, which, **options)
        return levenberg_marquardt(advance, starts.astype(self.dtype), self.tilts[which], damping, **options)

    def stages(self, rtol: float = 0) -> Iterator[Stage]:
        """The ladder: for the problem's own rtol, or for this looser one."""
        setting, plan = self.problem.setting, self.problem.objective.simulator.plan
        return setting.accuracy.search_stages(plan, setting.inputs, setting.grid, rtol, self.is_wide)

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
        attempt = functools.partial(self._attempt, points, which)
        return common_rung(attempt, stages or self.stages(), rtol, share, lowest)

    def _attempt(self, points: np.ndarray, which: Array, rung: Rung) -> Attempt:
        found = self.evaluate(rung, points, which)
        return Attempt(found.predicted / self.floors[which], found.status, np.ones(len(points)))

    def step_error(self, point: np.ndarray, member: int) -> float:
        """That of the predictions, if the caller chose a step."""
        setting, attempt = self.problem.setting, functools.partial(self._attempt, point[None], member)
        if setting.accuracy.step is None:
            return 0.0
        return step_error(attempt, setting.accuracy, setting.grid, attempt(next(rungs(self.stages()))))
