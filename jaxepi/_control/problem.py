"""The cost and the constraints of any schedule, in every draw, with their derivatives."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._batching.rows import count_of, take
from jaxepi._control.constraints import Constraint, Constraints, every_time
from jaxepi._control.controls import Control, DecisionVariables
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import rungs
from jaxepi._errors import InputError, SolverError
from jaxepi._model.numbers import cast
from jaxepi._running.error_check import Attempt
from jaxepi._running.runner import Rows, Runner, side_by_side
from jaxepi._running.setting import Setting

COST = "cost"


def _or_nan(found: Attempt) -> list[np.ndarray]:
    """The flat outputs of each row and their derivatives, NaN where it failed."""
    return [np.where(found.status[:, None] == status.OK, each, np.nan) for each in found.others]


class ControlProblem:
    """Holds the solver's rung, which stays the same during a descent so that the functions are smooth.

    Attributes:
        minimax: Whether the cost is the largest of its columns, as the peak of a single run is.
        places: The columns of each output among the flat outputs, in the output's shape.
    """

    def __init__(
        self,
        setting: Setting,
        controls: list[Control],
        draws: Rows,
        cost: Any,
        price: float,
        constraints: list[Constraint],
        budget: float | None,
    ) -> None:
        self.setting, self.controls, self.constraints = setting, controls, constraints
        self.draws, self.price, self.budget = dict(draws), price, budget
        self.count = len(next(iter(draws.values()))) if draws else 1
        self.minimax = self.count == 1 and every_time(cost) is not cost and not cost.by
        outputs = {} if cost is None else {COST: every_time(cost) if self.minimax else cost}
        outputs |= {constraint.name: constraint.output for constraint in constraints}
        self.idle = {control.address: control.schedule.values[None] for control in controls}
        example = self.crossed(self.idle)
        self.runner = Runner(setting, outputs, example)
        self.runner.check_headcount(example)
        # A caller's own step serves the search. The verdict rests on runs with the error check.
        unstepped = replace(setting, accuracy=setting.accuracy._replace(step=None, solver=None))
        self._checker = self.runner if setting.accuracy.step is None else Runner(unstepped, outputs, example)
        if cost is not None and not self.minimax and self.runner.shapes[COST]:
            raise InputError(f"cost must be one number, but it has shape {self.runner.shapes[COST]}. Sum it.")
        self.places, first = {}, 0
        for name, shape in self.runner.shapes.items():
            self.places[name] = first + np.arange(math.prod(shape)).reshape(shape)
            first += math.prod(shape)
        self.cost_columns = np.zeros(0, int) if cost is None else self.places[COST].ravel()
        self.limits = Constraints(constraints, [self.places[constraint.name] for constraint in constraints])
        self._jvp = self.runner.jvp()
        self._rung = next(rungs(self._jvp.stages()))

    def crossed(self, schedules: Rows, draws: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """A row for each schedule in each of these draws; by default, in all."""
        count, draws = len(next(iter(schedules.values()))), np.arange(self.count) if draws is None else draws
        rows = {name: np.repeat(values, len(draws), axis=0) for name, values in schedules.items()}
        return rows | take(self.draws, np.tile(draws, count))

    def _map(self, job: Any, rows: Any) -> Any:
        """`job(rows, device)` on every worker. One block is not worth the way to a cluster."""
        count, workers = count_of(rows), self.setting.workers._replace(progress=False)
        workers = workers.for_runs(count)
        size = workers.block_size(count, self.runner.row_bytes)
        workers = workers if count > size else workers._replace(cluster=None)
        return workers.map(lambda block, device: job(take(rows, block), device), count, size)

    def _paired(self, rows: Rows, directions: Rows | None = None) -> tuple[Rows, Rows]:
        directions = {name: np.zeros_like(values) for name, values in rows.items()} | dict(directions or {})
        return cast((dict(rows), directions), self.setting.accuracy.dtype)

    def _on_rung(self, rows: Rows, directions: Rows | None = None) -> list[np.ndarray]:
        return _or_nan(self._map(functools.partial(self._jvp.at, self._rung), self._paired(rows, directions)))

    def values(self, schedules: Rows, draws: np.ndarray | None = None) -> np.ndarray:
        """The flat outputs at the present rung, shaped (schedule, draw, column)."""
        found = self._on_rung(self.crossed(schedules, draws))[0]
        return found.reshape(len(next(iter(schedules.values()))), -1, found.shape[1])

    def slopes(self, variables: DecisionVariables, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The derivatives of the flat outputs, shaped (variable, draw, column)."""
        rows = self.crossed(take(variables.values(x[None]), np.zeros(variables.count, int)), draws)
        directions = {
            name: np.repeat(each, len(draws), axis=0) for name, each in variables.directions.items()
        }
        return self._on_rung(rows, directions)[1].reshape(variables.count, len(draws), -1)

    def checked(self, schedules: Rows, fresh: Rows | None = None) -> np.ndarray:
        """As `values`, but each run is held to `rtol` apart from the optimiser's rung.

        Args:
            fresh: Other draws, for one schedule.
        """
        count = len(next(iter(fresh.values()))) if fresh else self.count
        rows = take(dict(schedules), np.zeros(count, int)) | dict(fresh) if fresh else self.crossed(schedules)
        outputs, outcome = self._map(self._checker, rows)
        if outcome.any():
            reason = status.REASONS[outcome.max()]
            raise SolverError(f"The model fails for a schedule within the control's bounds: {reason}.")
        for name in self.places:
            if not np.isfinite(outputs[name]).all():
                raise SolverError(f"{name!r} is NaN or infinite for a schedule within the control's bounds.")
        values = side_by_side({name: outputs[name] for name in self.places})
        return values.reshape(-1, count, values.shape[1])

    def refine(self, schedules: Rows) -> bool:
        """Climb to a rung that is accurate for these schedules, and say whether it took a finer one."""
        rows, before = self._paired(self.crossed(schedules)), self._rung
        size = abs(self.checked(schedules)[..., self.cost_columns]).max(initial=0) or 1.0

        def judge(found: Attempt) -> Attempt:
            values, _ = _or_nan(found)
            # An excess is a share of its limit already. Costs count against the largest.
            judged = np.hstack([self.limits.excess(values), values[:, self.cost_columns] / size])
            return Attempt(judged, found.status, np.ones(len(values)))

        stages, rtol = self._jvp.stages(), 10 * self.setting.accuracy.rtol
        self._rung = self._jvp.common_rung(rows, stages, rtol, lowest=before, judge=judge) or before
        return self._rung != before

    def cost(self, values: np.ndarray, effort: Any) -> np.ndarray:
        """Of each schedule: the mean over the draws, and the price of its effort."""
        outcome = values[..., self.cost_columns].max(axis=-1).mean(axis=-1) if len(self.cost_columns) else 0
        return outcome + self.price * np.asarray(effort)

    def excess(self, values: np.ndarray, effort: Any) -> np.ndarray:
        """Of each schedule: the most by which it passes a limit or the budget, and 0 if it passes none."""
        worst = self.limits.excess(values).max(axis=(-2, -1), initial=0)
        return worst if self.budget is None else np.maximum(worst, effort / self.budget - 1)

    def schedules(self, values: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """One row of values as parameters."""
        return {c.name: c.schedule._of(c.schedule.times, values[c.address]) for c in self.controls}
