"""The cost and the constraints of any schedule, in every draw, with their derivatives."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxepi._batching.rows import count_of, take
from jaxepi._control.controls import Control, DecisionVariables
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import rungs
from jaxepi._engines.outputs import Output, Record, peak
from jaxepi._errors import InputError, SolverError
from jaxepi._model.numbers import Array, as_floats, brief, cast
from jaxepi._running.driver import Attempt
from jaxepi._running.runner import Rows, Runner, side_by_side
from jaxepi._running.setting import Setting

T = TypeVar("T")
R = TypeVar("R")
COST = "cost"
# A limit is imposed on the logarithm of its output, in which exponential growth is linear. Below this
# fraction of the limit the scale turns linear (arcsinh), so that 0 is allowed.
_KNEE = 1e-2


class Constraint(NamedTuple):
    name: str
    output: Output
    low: Array | None
    high: Array | None


def _every_time(output: Output) -> Output:
    """Replace a peak by the whole trajectory: a maximum is not smooth, but a limit at every time is."""
    if isinstance(output, Record) and output.kind == "peak":
        return output._replace(kind="trajectory")
    return output


def parse_constraints(constraints: object) -> list[Constraint]:
    if constraints is not None and not isinstance(constraints, Mapping):
        raise InputError(f"limits must be a table such as {{'C': 500}}, not {brief(constraints)}.")
    parsed = []
    for name, spec in (constraints or {}).items():
        first = spec[0] if isinstance(spec, list | tuple) and spec else None
        output, *ends = spec if callable(first) or type(first) is Record else (peak(name), spec)
        what = f"The limit of {name!r}"
        if isinstance(spec, Record) or len(ends) not in (1, 2) or all(end is None for end in ends):
            raise InputError(f"{what} must be a number, (output, most) or (output, least, most).")
        low, high = (None if end is None else as_floats(end, what) for end in [None, *ends][-2:])
        if any(end is not None and not np.isfinite(end).all() for end in (low, high)):
            raise InputError(f"{what} must be finite. Write None for a side with no limit.")
        if low is not None and high is not None and low.min() > high.max():
            raise InputError(f"The limits of {name!r} are crossed. Give them as (output, least, most).")
        parsed.append(Constraint(str(name), _every_time(output) if low is None else output, low, high))
    return parsed


class Constraints:
    """The limits as smooth inequality constraints g <= 0, with a row for each bound on each output value.

    Attributes:
        columns: The index of each row's value among the flattened outputs.
        owners: The index of each row's constraint.
        signs: 1 for an upper limit, and -1 for a lower.
    """

    def __init__(self, constraints: list[Constraint], places: list[np.ndarray]) -> None:
        rows = [np.zeros((4, 0))]
        for owner, (constraint, columns) in enumerate(zip(constraints, places, strict=True)):
            for sign, end in ((-1, constraint.low), (1, constraint.high)):
                if end is None:
                    continue
                if end.shape not in ((), columns.shape, columns.shape[1:]):
                    raise InputError(
                        f"The limit of {constraint.name!r} must be one number, or one for each of its values "
                        f"with shape {columns.shape}, but it has shape {end.shape}."
                    )
                rows.append(np.reshape(np.broadcast_arrays(columns, owner, sign, end), (4, -1)))
        table = np.concatenate(rows, axis=1)
        self.columns, self.owners, self.signs, self.ends = *table[:3].astype(int), table[3]
        size = np.where(self.ends == 0, 1, abs(self.ends))
        self._knee = _KNEE * size
        self._gain = self.signs * np.hypot(self.ends, self._knee) / size

    def excess(self, values: np.ndarray) -> np.ndarray:
        """The constraint values: near a limit, its relative violation. The last axis holds the outputs."""
        reached = np.arcsinh(values[..., self.columns] / self._knee)
        return self._gain * (reached - np.arcsinh(self.ends / self._knee))

    def derivative(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each constraint value with respect to its output value."""
        return self._gain / np.hypot(values[..., self.columns], self._knee)


def _or_nan(found: Attempt) -> list[np.ndarray]:
    """The flattened outputs of each run and their derivatives, with NaN for runs that failed."""
    return [np.where(found.status[:, None] == status.OK, each, np.nan) for each in found.others]


class ControlProblem:
    """An optimal control problem. The solver's step (its rung) is fixed in a descent, to keep it smooth.

    Attributes:
        minimax: Whether the cost is the largest of its columns, as the peak of a single run is.
        places: The columns of each output among the flat outputs, in the output's shape.
    """

    def __init__(
        self,
        setting: Setting,
        controls: list[Control],
        draws: Rows,
        cost: Output | None,
        price: float,
        constraints: list[Constraint],
        budget: float | None,
    ) -> None:
        self.setting, self.controls, self.constraints = setting, controls, constraints
        self.draws, self.price, self.budget = dict(draws), price, budget
        self.count = count_of(draws) if draws else 1
        self.minimax = self.count == 1 and isinstance(cost, Record) and cost.kind == "peak" and not cost.by
        outputs = {} if cost is None else {COST: _every_time(cost) if self.minimax else cost}
        outputs |= {constraint.name: constraint.output for constraint in constraints}
        self.idle = {control.address: np.asarray(control.schedule.values)[None] for control in controls}
        example = self.crossed(self.idle)
        self.runner = Runner(setting, outputs, example)
        self.runner.check_headcount(example)
        # The search uses the caller's step size, if given. The final result uses runs with error control.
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
        """The Cartesian product of the schedules and these draws (by default, all), one row for each pair."""
        count, draws = count_of(schedules), np.arange(self.count) if draws is None else draws
        rows = {name: np.repeat(values, len(draws), axis=0) for name, values in schedules.items()}
        return rows | take(self.draws, np.tile(draws, count))

    def _map(self, job: Callable[[R, jax.Device], T], rows: R) -> T:
        """`job(rows, device)` on every worker. A single block stays off the cluster."""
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
        """The flattened outputs at the current step size, shaped (schedule, draw, column)."""
        found = self._on_rung(self.crossed(schedules, draws))[0]
        return found.reshape(count_of(schedules), -1, found.shape[1])

    def jacobian(self, variables: DecisionVariables, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The derivatives of the flat outputs, shaped (variable, draw, column)."""
        rows = self.crossed(take(variables.values(x[None]), np.zeros(variables.count, int)), draws)
        directions = {name: np.repeat(x, len(draws), axis=0) for name, x in variables.directions.items()}
        return self._on_rung(rows, directions)[1].reshape(variables.count, len(draws), -1)

    def checked(self, schedules: Rows, fresh: Rows | None = None) -> np.ndarray:
        """As `values`, but each run is solved to `rtol`, whatever step size the optimiser uses.

        Args:
            fresh: Other draws, for one schedule.
        """
        count = count_of(fresh) if fresh else self.count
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
        """Refine the solver's step until it is accurate for these schedules. Returns whether it changed."""
        rows, before = self._paired(self.crossed(schedules)), self._rung
        size = abs(self.checked(schedules)[..., self.cost_columns]).max(initial=0) or 1.0

        def judge(found: Attempt) -> Attempt:
            values, _ = _or_nan(found)
            # Violations are already relative to their limits. Costs are scaled by the largest.
            judged = np.hstack([self.limits.excess(values), values[:, self.cost_columns] / size])
            return Attempt(judged, found.status, np.ones(len(values)))

        stages, rtol = self._jvp.stages(), 10 * self.setting.accuracy.rtol
        self._rung = self._jvp.common_rung(rows, stages, rtol, lowest=before, judge=judge) or before
        return self._rung != before

    def cost(self, values: np.ndarray, effort: np.ndarray) -> np.ndarray:
        """The objective of each schedule: its mean cost over the draws, plus the price of its effort."""
        outcome = values[..., self.cost_columns].max(axis=-1).mean(axis=-1) if len(self.cost_columns) else 0
        return outcome + self.price * effort

    def excess(self, values: np.ndarray, effort: np.ndarray) -> np.ndarray:
        """Each schedule's largest relative violation of a limit or the budget, or 0 if it is feasible."""
        worst = self.limits.excess(values).max(axis=(-2, -1), initial=0)
        return worst if self.budget is None else np.maximum(worst, effort / self.budget - 1)
