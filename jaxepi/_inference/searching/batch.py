"""Batches problems of one shape on one kernel: a fit, or its regions, resamples, profiles or origins.

The members share an `Objective`, and may differ in any number of their `Arguments`. Series of different
lengths are padded with NaN, which the loss leaves out.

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
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import Drawn, Packed, take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.observing.reporting import ObservedSeries
from jaxepi._inference.problem.objective import Arguments, Evaluation, Objective
from jaxepi._inference.problem.problem import FitProblem, floors_of
from jaxepi._inference.searching.minimisers import (
    Descent,
    Minima,
    Stopping,
    descend,
    lbfgs,
    levenberg_marquardt,
)
from jaxepi._model.numbers import Array, cast
from jaxepi._running.driver import Attempt, Driver, Judge, Partial

# Fewer series of one kind are quick to compile one by one, and then need no padding.
_FEWEST_STACKED = 4
# The numbers of unknowns above which reverse mode was measured to be faster: in a small model, and in one of
# at least `_FEWEST_STRATA` strata.
_MOST_TANGENTS, _MOST_TANGENTS_WITH_STRATA, _FEWEST_STRATA = 128, 16, 8
# The rows of a Jacobian that one thread takes at a time.
_TANGENTS_IN_A_BLOCK = 16


def _alike(objective: Objective, series: Sequence[ObservedSeries]) -> list[list[int]]:
    """The numbers of the series, in groups whose code is the same."""
    fitted, groups = {address.name for address in objective.box.own}, defaultdict(list)
    for number, each in enumerate(series):
        leaves, parts = jax.tree.flatten(each.report)
        shapes, model = tuple(leaf.shape for leaf in leaves), each.model
        groups[model.noise, model.is_count, parts, shapes, model.fields(fitted)].append(number)
    return sorted(
        part
        for group in groups.values()
        for part in ([group] if len(group) >= _FEWEST_STACKED else [[n] for n in group])
    )


def _stacked(group: list[ObservedSeries]) -> ObservedSeries:
    if len(group) == 1:
        return group[0]
    model = replace(group[0].model, stacked=tuple(each.model.name for each in group))
    shape = np.max([each.index.shape for each in group], axis=0)
    return jax.tree.map(lambda *rows: np.stack(rows), *(replace(x.padded(shape), model=model) for x in group))


class Members:
    """Problems that share a kernel, as the leaves of their arguments that they share and those that differ.

    Args:
        for_any_data: Bounds and data count as different, so that a fit, its profiles and its resamples
            compile once.

    Attributes:
        first, stacked: The first member's arguments, before and after series of one kind are stacked.
        places: Where each value of the first member's series lies among the kernel's predictions.
    """

    def __init__(self, problem: FitProblem, members: Sequence[Arguments], for_any_data: bool = False) -> None:
        objective, dtype = problem.objective, problem.setting.accuracy.dtype
        members = [cast(members[0], dtype), *members[1:]]
        self.first, self.objective, self._setting = members[0], objective, problem.setting
        groups = _alike(objective, self.first.series)
        self.places: slice | np.ndarray = slice(None)
        if len(groups) < len(self.first.series):
            members = [
                x._replace(series=tuple(_stacked([x.series[n] for n in group]) for group in groups))
                for x in members
            ]
            widths = [
                each.data.shape[-1]
                for each, group in zip(members[0].series, groups, strict=True)
                for _ in group
            ]
            firsts = np.cumsum([0, *widths])[np.argsort(np.concatenate(groups))]
            parts = zip(firsts, self.first.series, strict=True)
            self.places = np.concatenate([at + np.arange(len(each.data)) for at, each in parts])
        self.stacked = first = members[0]
        self.shared = Packed.of(first)
        always = (*first.bounds, *(each.data for each in first.series if for_any_data))
        own = {
            number: np.reshape(column, (len(members), -1))
            for number, column in enumerate(zip(*map(jax.tree.leaves, members), strict=True))
            if any(column[0] is leaf for leaf in always)
            or not all(
                each is column[0] or np.array_equal(each, column[0], equal_nan=True) for each in column
            )
        }
        self.numbers, self.rows = tuple(own), np.concatenate(list(own.values()), axis=1, dtype=dtype)

    def driver(self, run: Callable[..., Attempt]) -> Driver:
        """A driver of `run(objective, method, level, arguments, *row)`, whose rows come from `beside`."""
        setting, plan = self._setting, self.objective.simulator.plan
        run = Partial(_of_member, (run, self.objective, self.numbers))
        return Driver(run, self.shared, setting.accuracy, plan, setting.inputs, setting.grid)

    def beside(self, which: np.ndarray, *rows: object) -> Drawn:
        """A kernel's rows: the leaves in which these members differ, and then `rows`."""
        return Drawn(_with_own_leaves, self.rows, (which, *rows))


def _with_own_leaves(table: Array, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    return table[rows[0]], *rows[1:]


def _of_member(
    run: Callable[..., Attempt],
    objective: Objective,
    own: tuple[int, ...],
    method: Method,
    level: Level,
    shared: Packed,
    row: tuple[Array, ...],
) -> Attempt:
    return run(objective, method, level, arguments_of(shared, own, row[0]), *row[1:])


def arguments_of(shared: Packed, own: tuple[int, ...], row: Array) -> Arguments:
    """In a kernel: the arguments of the member whose `own` leaves are in `row`."""
    leaves, structure = jax.tree.flatten(shared.unpack())
    for number, part in zip(own, lax.split(row, [leaves[n].size for n in own]), strict=True):
        leaves[number] = part.reshape(leaves[number].shape).astype(leaves[number].dtype)
    return jax.tree.unflatten(structure, leaves)


def shape_of(problem: FitProblem) -> Hashable:
    """Problems can share a batch if this is equal."""
    arguments = problem.arguments
    leaves = jax.tree.leaves((arguments._replace(series=()), [each.report for each in arguments.series]))
    return (
        problem.objective,
        problem.setting.accuracy,
        jax.tree.structure(arguments),
        tuple(x.shape for x in leaves),
    )


def _advance(
    objective: Objective,
    method: Method,
    level: Level,
    arguments: Arguments,
    start: Descent[Array],
    steps: Array,
) -> Attempt:
    """Minimise from one start. The first step only evaluates, so one compilation does both jobs."""
    evaluate = functools.partial(objective.evaluate, method, level, arguments, searching=start.tolerance > 0)
    now, predicted, outcome = descend(evaluate, start, steps, sum(x.data.size for x in arguments.series))
    return Attempt(predicted, outcome, np.zeros((), predicted.dtype), now)


class ProblemBatch:
    """Variants of `problem`. Each row of points names its member by number, in `which`.

    Args:
        members: The arguments of each; by default, the problem's own.
        linear_terms: For each member, a vector whose product with the point is added to the loss.

    Attributes:
        ran_on: What the search ran on.
    """

    def __init__(
        self, problem: FitProblem, members: Sequence[Arguments] = (), linear_terms: ArrayLike = 0.0
    ) -> None:
        self.problem, self.dtype, self.ran_on = problem, problem.setting.accuracy.dtype, ""
        self.is_large = math.prod(problem.setting.model._shape) >= _FEWEST_STRATA
        self.is_wide = problem.box.lanes > (_MOST_TANGENTS_WITH_STRATA if self.is_large else _MOST_TANGENTS)
        members = members or [problem.arguments]
        shapes = np.max([[series.index.shape for series in each.series] for each in members], axis=0)
        members = [x._replace(series=tuple(map(ObservedSeries.padded, x.series, shapes))) for x in members]
        self.linear_terms = np.broadcast_to(linear_terms, (len(members), problem.box.size))
        self.floors = np.array([floors_of(each) for each in members])
        self.loss_floors = np.array([problem.loss_floor(each) for each in members])
        self.members = Members(problem, members, for_any_data=not self.is_wide)
        self.driver = self.members.driver(Objective.predict if self.is_wide else _advance)

    def _rows(self, points: np.ndarray, which: np.ndarray | int) -> Drawn:
        """The rows with which the driver evaluates `points`."""
        points, which = points.astype(self.dtype), np.broadcast_to(which, len(points))
        if self.is_wide:
            return self.members.beside(which, points)
        start = Descent.begun(points, self.linear_terms[which])
        return self.members.beside(which, start, np.ones(len(points), np.int32))

    def on_our_threads(self) -> contextlib.AbstractContextManager[object]:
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
            are_draws: Hundreds of points are to come. In a large model they repay the compilation of a kernel
                without derivatives.
        """
        if not (self.is_wide or (are_draws and self.is_large)):
            predicted, outcome, _, now = self.driver.at(rung, self._rows(points, which), device)
            return Evaluation(
                now.loss, now.gradient, now.curvature, predicted[:, self.members.places], outcome
            )
        driver = self.members.driver(Objective.predict)
        if order == 1:
            is_lone = len(self.floors) * self.problem.calibration.starts == 1
            driver = replace(self.members.driver(Objective.in_reverse), count=1 if is_lone else None)
        points, which = points.astype(self.dtype), np.broadcast_to(which, len(points))
        found = driver.at(rung, self.members.beside(which, points), device)
        linear_terms = self.linear_terms[which]
        loss = found.others[0] + (linear_terms * points).sum(axis=1)
        gradient = curvature = np.zeros((len(points), 0))
        if order == 1:
            gradient = found.others[1] + linear_terms
        elif order == 2:
            each = map(functools.partial(self._by_tangents, rung), points, which)
            gradient, curvature = map(np.array, zip(*each, strict=True))
            gradient = gradient + linear_terms
        is_failed = (found.status == status.OK) & ~np.isfinite(loss + gradient.sum(axis=1))
        outcome = np.where(is_failed, status.SOLVER_FAILED, found.status)
        loss = np.where(outcome == status.OK, loss, np.inf)
        return Evaluation(loss, gradient, curvature, found.values[:, self.members.places], outcome)

    def _by_tangents(self, rung: Rung, point: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature, with a lane for each unknown."""

        def jvps(axes: range, device: jax.Device) -> tuple[np.ndarray, np.ndarray]:
            tangents = np.eye(len(axes), len(point), axes.start, point.dtype)
            rows = self.members.beside(np.full(len(axes), member), np.tile(point, (len(axes), 1)), tangents)
            return self.members.driver(Objective.jvp).at(rung, rows, device).others

        def products(axes: range, _: jax.Device) -> np.ndarray:
            with np.errstate(all="ignore"):
                return take(root, axes) @ root.T

        gradient, root = Workers().map(jvps, len(point), _TANGENTS_IN_A_BLOCK)
        return gradient, Workers().map(products, len(point), 4 * _TANGENTS_IN_A_BLOCK)

    def gradients(
        self, rung: Rung, points: np.ndarray, which: np.ndarray, device: jax.Device
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its gradient alone, so that a GPU sends nothing else back."""
        if self.is_wide:
            return self.evaluate(rung, points, which, 1, device)[:2]
        return self.driver.at(rung, self._rows(points, which), device, lambda found: found.others[1:3])

    def unpadded(self, predicted: np.ndarray, member: FitProblem) -> np.ndarray:
        """Predictions without the padding that this member's series were given here."""
        ends = np.cumsum([len(each.data) for each in self.members.first.series])
        parts = zip(np.split(predicted, ends[:-1], axis=-1), member.arguments.series, strict=True)
        return np.concatenate([part[..., : len(each.data)] for part, each in parts], axis=-1)

    def descend(
        self, rung: Rung, starts: np.ndarray, which: np.ndarray, device: jax.Device, stopping: Stopping
    ) -> Minima:
        """Minimise from every start, at one fixed accuracy of the solver (`rung`)."""

        def evaluate(points: np.ndarray, rows: np.ndarray, order: int) -> Evaluation[np.ndarray]:
            return self.evaluate(rung, points, which[rows], order, device)

        def advance(now: Descent[np.ndarray], rows: np.ndarray, steps: int) -> Descent[np.ndarray]:
            given = self.members.beside(which[rows], now, np.full(len(rows), steps, np.int32))
            return self.driver.at(rung, given, device, lambda found: found.others)

        floors = self.loss_floors[which]
        if self.is_wide:
            return lbfgs(evaluate, starts, which, floors, stopping)
        return levenberg_marquardt(
            advance, starts.astype(self.dtype), self.linear_terms[which], floors, stopping
        )

    def stages(self, rtol: float = 0) -> Iterator[Stage]:
        """The methods and tolerances to try: for the problem's own rtol, or for this looser one."""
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
        rows, judge = self._rows(points, which), self._judge(np.broadcast_to(which, len(points)))
        return self.driver.common_rung(rows, stages or self.stages(), rtol, share, lowest, judge)

    def step_error(self, point: np.ndarray, member: int) -> float:
        """The error of the predictions, if the caller chose a step."""
        return self.driver.step_error(self._rows(point[None], member), self._judge(np.array([member])))

    def _judge(self, which: np.ndarray) -> Judge:
        return lambda found: Attempt(found.values[:, self.members.places], found.status, self.floors[which])
