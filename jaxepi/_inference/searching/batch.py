"""Batches problems of one shape on one kernel: a fit, or its regions, resamples, profiles or origins.

Each member of a batch is an objective. Members have the same structure, but any of their arrays may differ.
Series of one kind are stacked, and shorter ones are padded with NaN, which the loss leaves out.

A *wide* problem has so many unknowns that a tangent for each would cost a hundred runs at every step. Its
gradient comes from reverse mode, and its curvature is computed only on request, with a lane for each unknown.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import Drawn, Packed, take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.observing.reporting import ObservedSeries
from jaxepi._inference.problem.objective import Evaluation, Objective
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.minimisers import Descent, Minima, Stopping, advance, lbfgs, marquardt
from jaxepi._model.numbers import Array, cast
from jaxepi._running.driver import Attempt, Driver, Judge, Partial

# Series of one kind are stacked only if there are this many. Fewer compile quickly, and need no padding.
_FEWEST_STACKED = 4
# The numbers of unknowns above which reverse mode was measured to be faster: in a small model, and in one of
# at least `_FEWEST_STRATA` strata.
_MOST_TANGENTS, _MOST_TANGENTS_WITH_STRATA, _FEWEST_STRATA = 128, 16, 8
# The rows of a Jacobian that one thread takes at a time.
_TANGENTS_IN_A_BLOCK = 16

Row = tuple[Array, ...]


def _groups(objective: Objective) -> list[list[int]]:
    """The indices of the series, in groups that can share their compiled code."""
    fitted, groups = {address.name for address in objective.box.of_series}, defaultdict(list)
    for number, each in enumerate(objective.series):
        leaves, parts = jax.tree.flatten(each.report)
        shapes, model = tuple(leaf.shape for leaf in leaves), each.model
        groups[model.noise, model.is_count, parts, shapes, model.fields(fitted)].append(number)
    return sorted(
        part
        for group in groups.values()
        for part in ([group] if len(group) >= _FEWEST_STACKED else [[n] for n in group])
    )


def stack_all(members: Sequence[Objective]) -> tuple[list[Objective], np.ndarray]:
    """The members with their series padded and stacked, and each series' offset in the predictions."""
    groups, sizes = _groups(members[0]), np.max([[x.index.shape for x in each.series] for each in members], 0)
    for group in groups:
        sizes[group] = sizes[group].max(0)

    def stack(member: Objective, group: list[int]) -> ObservedSeries:
        first, *others = parts = [member.series[n].padded(sizes[n].tolist()) for n in group]
        if not others:
            return first
        model = replace(first.model, stacked=tuple(each.model.name for each in parts))
        return jax.tree.map(lambda *rows: np.stack(rows), *(replace(each, model=model) for each in parts))

    order = np.concatenate(groups)
    offsets = (sizes[order, 0].cumsum() - sizes[order, 0])[order.argsort()]
    return [replace(each, series=tuple(stack(each, group) for group in groups)) for each in members], offsets


def shape_of(problem: FitProblem) -> Hashable:
    """A key that is equal for problems that can share a batch."""
    objective = problem.objective
    leaves = jax.tree.leaves((replace(objective, series=()), [each.report for each in objective.series]))
    return problem.setting.accuracy, jax.tree.structure(objective), tuple(x.shape for x in leaves)


def _look_up_member(table: Array, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    return table[rows[0]], *rows[1:]


def _build_member(structure: PyTreeDef, varying: tuple[int, ...], shared: Packed, row: Array) -> Objective:
    """In a kernel: rebuild a member from the `shared` leaves, and its `varying` ones packed in `row`."""
    leaves = shared.unpack()
    for number, part in zip(varying, lax.split(row, [leaves[n].size for n in varying]), strict=True):
        leaves[number] = part.reshape(leaves[number].shape).astype(leaves[number].dtype)
    return structure.unflatten(leaves)


def _run_member(
    run: Callable[..., Attempt], member: Partial, method: Method, level: Level, shared: Packed, row: Row
) -> Attempt:
    return run(member(shared, row[0]), method, level, *row[1:])


class ProblemBatch:
    """Variants of `problem`. The argument `which` gives the index of the member for each row of points.

    Args:
        members: The objective of each; by default, the problem's own.

    Attributes:
        shared, member: The first member's leaves, and the function that builds any member from them.
        ran_on: What the search ran on.
    """

    def __init__(self, problem: FitProblem, members: Sequence[Objective] = ()) -> None:
        self.problem, self.dtype, self.ran_on = problem, problem.setting.accuracy.dtype, ""
        self.is_large = math.prod(problem.setting.model._shape) >= _FEWEST_STRATA
        self.is_wide = problem.box.lanes > (_MOST_TANGENTS_WITH_STRATA if self.is_large else _MOST_TANGENTS)
        members, self._offsets = stack_all(members or [problem.objective])
        self.atols = np.array([np.concatenate([x.atols for x in each.series], None) for each in members])
        self.loss_atols = np.array([each.loss_atol(problem.setting.accuracy.rtol) for each in members])
        first = members[0] = cast(members[0], self.dtype)
        # Always passed by row, even if equal, so that a fit, its profiles and its resamples share one kernel.
        forced = (*first.bounds, first.linear_term, *(each.data for each in first.series if not self.is_wide))
        varying = {
            number: np.reshape(column, (len(members), -1))
            for number, column in enumerate(zip(*map(jax.tree.leaves, members), strict=True))
            if any(column[0] is leaf for leaf in forced)
            or not all(x is column[0] or np.array_equal(x, column[0], equal_nan=True) for x in column)
        }
        self.varying_leaves = np.concatenate(list(varying.values()), axis=1, dtype=self.dtype)
        leaves, structure = jax.tree.flatten(first)
        self.shared, self.member = Packed.of(leaves), Partial(_build_member, (structure, tuple(varying)))
        self.driver = self._driver(Objective.predict if self.is_wide else advance)

    def _driver(self, run: Callable[..., Attempt]) -> Driver:
        """A driver of `run(objective, method, level, *row)`, whose rows come from `rows_for`."""
        setting, plan = self.problem.setting, self.problem.objective.simulator.plan
        run = Partial(_run_member, (run, self.member))
        return Driver(run, self.shared, setting.accuracy, plan, setting.inputs, setting.grid)

    def rows_for(self, which: np.ndarray, *rows: object) -> Drawn:
        """A kernel's rows: the varying leaves of the members `which`, followed by `rows`."""
        return Drawn(_look_up_member, self.varying_leaves, (which, *rows))

    def _rows(self, points: np.ndarray, which: np.ndarray | int) -> Drawn:
        """The rows with which the driver evaluates `points`."""
        points, which = points.astype(self.dtype), np.broadcast_to(which, len(points))
        if self.is_wide:
            return self.rows_for(which, points)
        return self.rows_for(which, Descent.initial(points), np.ones(len(points), np.int32))

    def limit_blas(self) -> contextlib.AbstractContextManager[object]:
        """Limits BLAS to one thread in a wide problem, where its threads would compete with the kernels'."""
        return threadpool_limits(1, "blas") if self.is_wide else contextlib.nullcontext()

    def prepare(self, rung: Rung) -> None:
        """Begin to compile, so that the caller can do something else meanwhile."""
        self.driver.prepare(rung, self._rows(self.problem.guess[None], 0))

    def evaluate(
        self,
        rung: Rung,
        points: np.ndarray,
        which: np.ndarray | int = 0,
        order: int = 0,
        device: jax.Device | None = None,
        are_draws: bool = False,
    ) -> Evaluation[np.ndarray]:
        """Evaluate every row of `points`. The loss is infinite where the run, or its derivative, failed.

        Args:
            order: 1 if the gradient is needed, and 2 if the curvature is too. In a wide problem the
                derivatives of higher order are empty.
            are_draws: The caller will evaluate hundreds of points. In a large model, that makes it worth
                compiling a second kernel, without derivatives.
        """
        if not (self.is_wide or (are_draws and self.is_large)):
            predicted, outcome, _, now = self.driver.at(rung, self._rows(points, which), device)
            return Evaluation(now.loss, now.gradient, now.curvature, predicted, outcome)
        driver = self._driver(Objective.predict)
        if order == 1:
            is_single = len(self.atols) * self.problem.calibration.starts == 1
            driver = replace(self._driver(Objective.value_and_grad), count=1 if is_single else None)
        points, which = points.astype(self.dtype), np.broadcast_to(which, len(points))
        found, none = driver.at(rung, self.rows_for(which, points), device), np.zeros((len(points), 0))
        loss, gradient, curvature = found.others[0], found.others[1] if order == 1 else none, none
        if order == 2:
            each = map(functools.partial(self._forward_mode, rung), points, which)
            gradient, curvature = map(np.array, zip(*each, strict=True))
        is_failed = (found.status == status.OK) & ~np.isfinite(loss + gradient.sum(axis=1))
        outcome = np.where(is_failed, status.SOLVER_FAILED, found.status)
        loss = np.where(outcome == status.OK, loss, np.inf)
        return Evaluation(loss, gradient, curvature, found.values, outcome)

    def _forward_mode(self, rung: Rung, point: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature by forward mode, with a lane for each unknown."""

        def jvps(axes: range, device: jax.Device) -> tuple[np.ndarray, np.ndarray]:
            tangents = np.eye(len(axes), len(point), axes.start, point.dtype)
            rows = self.rows_for(np.full(len(axes), member), np.tile(point, (len(axes), 1)), tangents)
            return self._driver(Objective.jvp).at(rung, rows, device).others

        def products(axes: range, _: jax.Device) -> np.ndarray:
            with np.errstate(all="ignore"):
                return take(factor, axes) @ factor.T

        gradient, factor = Workers().map(jvps, len(point), _TANGENTS_IN_A_BLOCK)
        return gradient, Workers().map(products, len(point), 4 * _TANGENTS_IN_A_BLOCK)

    def gradients(
        self, rung: Rung, points: np.ndarray, which: np.ndarray, device: jax.Device
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its gradient alone, so that a GPU sends nothing else back."""
        if self.is_wide:
            return self.evaluate(rung, points, which, 1, device)[:2]
        return self.driver.at(rung, self._rows(points, which), device, lambda found: found.others[1:3])

    def indices_of(self, member: FitProblem) -> np.ndarray:
        """The index in the batch's predictions of each value of this member's series."""
        parts = zip(self._offsets, member.objective.series, strict=True)
        return np.concatenate([first + np.arange(len(each.data)) for first, each in parts])

    def descend(
        self, rung: Rung, starts: np.ndarray, which: np.ndarray, device: jax.Device, stopping: Stopping
    ) -> Minima:
        """Minimise from every start, at one fixed accuracy of the solver (`rung`)."""

        def evaluate(points: np.ndarray, rows: np.ndarray, order: int) -> Evaluation[np.ndarray]:
            return self.evaluate(rung, points, which[rows], order, device)

        def take_steps(now: Descent[np.ndarray], rows: np.ndarray, steps: int) -> Descent[np.ndarray]:
            given = self.rows_for(which[rows], now, np.full(len(rows), steps, np.int32))
            return self.driver.at(rung, given, device, lambda found: found.others)

        atols = self.loss_atols[which]
        if self.is_wide:
            return lbfgs(evaluate, starts, which, atols, stopping)
        return marquardt(take_steps, starts.astype(self.dtype), atols, stopping)

    def stages(self, rtol: float = 0) -> Iterator[Stage]:
        """The methods and tolerances to try: for the problem's rtol, or for this looser one."""
        return self.driver.search_stages(rtol, self.is_wide)

    def rung_for(
        self,
        points: np.ndarray,
        which: np.ndarray | int,
        rtol: float,
        share: float = 1.0,
        lowest: Rung | None = None,
        stages: Iterable[Stage] | None = None,
    ) -> Rung | None:
        """The first solver setting whose predictions meet `rtol` at the fraction `share` of the points."""
        rows, measure = self._rows(points, which), self._with_atols(which)
        return self.driver.common_rung(rows, stages or self.stages(), rtol, share, lowest, measure)

    def step_error(self, point: np.ndarray, member: int) -> float:
        """The error of the predictions, if the caller chose a step."""
        return self.driver.step_error(self._rows(point[None], member), self._with_atols(member))

    def _with_atols(self, which: np.ndarray | int) -> Judge:
        return lambda found: found._replace(floor=np.broadcast_to(self.atols[which], found.values.shape))
