"""The controls of a policy, and the cost and constraints of any schedule in every draw, with derivatives."""

import datetime
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxepi._batching.rows import count_of, take
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import rungs
from jaxepi._engines.outputs import Output, Record, peak
from jaxepi._errors import InputError, SolverError, unknown_name
from jaxepi._model.inputs.addresses import locate
from jaxepi._model.inputs.calendar import day_of, is_date
from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_count, as_floats, brief, cast
from jaxepi._running.driver import Attempt
from jaxepi._running.ranges import Ranges, parse_ranges, range_at
from jaxepi._running.runner import Rows, Runner, side_by_side
from jaxepi._running.setting import Setting

T = TypeVar("T")
R = TypeVar("R")
COST = "cost"
# A limit is imposed on the logarithm of its output, in which exponential growth is linear. Below this
# fraction of the limit the scale turns linear (arcsinh), so that 0 is allowed.
_KNEE = 1e-2


class Control(NamedTuple):
    """One parameter that the policy sets.

    Attributes:
        baseline: Its value without intervention.
        schedule: The baseline schedule, with a separate value for each day of the window.
        days: Where those days lie among the schedule's values.
    """

    name: str
    low: float
    high: float
    baseline: float
    schedule: Piecewise
    days: slice

    @property
    def address(self) -> str:
        return f"{self.name}.values"

    @property
    def least(self) -> float:
        """The allowed value that is nearest to the baseline."""
        return min(max(self.baseline, self.low), self.high)


def as_window(window: object, days: int, start: datetime.date | None) -> range:
    """The whole days on which the policy acts, each given by the time at which it starts."""
    if window is None:
        return range(days)
    if not isinstance(window, list | tuple) or len(window) != 2:
        raise InputError(f"during must be (from, until), in days or as dates, but it is {brief(window)}.")
    first, last = (
        int(day_of(end, start, "during")) - opens if is_date(end) else as_count(end, "Each end of during", 0)
        for end, opens in zip(window, (1, 0), strict=True)
    )
    if not 0 <= first < last <= days:
        raise InputError(f"during runs from day {first} to {last}. It must run forward within 0 to {days}.")
    return range(first, last)


def parse_controls(model: Model, inputs: Inputs, control: Ranges, window: range) -> list[Control]:
    controls = []
    for name, given in parse_ranges(control, "control").items():
        if name not in model.parameters:
            raise unknown_name("control", name, model.parameters, f"model {model.name!r}")
        value = inputs.parameters[name]
        address = locate(model, inputs, f"{name}.values" if isinstance(value, Schedule) else name)
        if given and (given.log or given.distribution is not None):
            raise InputError(f"The control {name!r} takes plain bounds: (low, high).")
        span = range_at(address, given)
        times = value.times if isinstance(value, Schedule) else np.zeros(0)
        values = value.values if isinstance(value, Schedule) else value[None]
        if values.ndim > 1:
            raise InputError(f"A control is one number for all strata, but {name!r} has {values[0].size}.")
        before, after = np.count_nonzero(times <= window.start), np.count_nonzero(times < window.stop)
        is_curve = isinstance(value, Schedule) and type(value) is not Piecewise
        if is_curve or np.ptp(values[before : after + 1]):
            raise InputError(
                f"{name!r} is given as a schedule that the control would discard. Give a number, or a "
                "Piecewise or Series that does not change while the policy acts."
            )
        # The value before the window is kept separate, so that a control with a lag cannot act at once.
        early, late = times[times < window.start], times[after:][times[after:] > window.stop]
        edges = np.concatenate([early, np.arange(window.start, window.stop + 1), late])
        held = np.append(values[0], values[np.searchsorted(times, edges, side="right")])
        days = slice(len(early) + 1, len(early) + 1 + len(window))
        baseline = float(values[before])
        controls.append(Control(name, span.low, span.high, baseline, Piecewise(edges, held), days))
    return controls


class DecisionVariables:
    """Variables from 0 to 1: one for each control, each period, and each direction that it can move in.

    Splitting a control into a rise and a fall keeps the effort, its distance from the baseline, linear.

    Attributes:
        directions: For each control's address, the change in its values for one unit of each variable.
        efforts: The effort that one unit of each variable takes.
    """

    def __init__(self, controls: Sequence[Control], window: range, every: int) -> None:
        self.controls, self.window, self.every, days = controls, window, every, len(window)
        self.periods = math.ceil(days / every)
        holds = np.arange(days) // every == np.arange(self.periods)[:, None]
        moves = [(c, end - c.least) for c in controls for end in (c.low, c.high) if end != c.least]
        self.count = len(moves) * self.periods
        self.directions = {c.address: np.zeros((self.count, len(c.schedule.values))) for c in controls}
        for number, (control, extent) in enumerate(moves):
            rows = slice(number * self.periods, (number + 1) * self.periods)
            self.directions[control.address][rows, control.days] = extent * holds
        self.efforts = np.concatenate([abs(extent) * holds.sum(axis=1) for _, extent in moves])
        self.least_effort = days * sum(abs(control.least - control.baseline) for control in controls)

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The values of each control's schedule, with a row for each row of `x`."""
        found = {}
        for control in self.controls:
            values = control.schedule.values + x @ self.directions[control.address]
            acting = values[..., control.days] + (control.least - control.baseline)
            values[..., control.days] = np.clip(acting, control.low, control.high)
            found[control.address] = values
        return found

    def effort(self, values: dict[str, np.ndarray]) -> np.ndarray:
        return np.sum([abs(values[c.address] - c.schedule.values).sum(axis=-1) for c in self.controls], 0)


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
            raise InputError(f"The limits of {name!r} are reversed. Give them as (output, least, most).")
        parsed.append(Constraint(str(name), _every_time(output) if low is None else output, low, high))
    return parsed


class Constraints:
    """The limits as smooth inequality constraints g <= 0, with a row for each bound on each output value.

    Attributes:
        columns: The index of each row's value among the flattened outputs.
        owners: The index of each row's constraint.
        signs: 1 for an upper limit, and -1 for a lower.
    """

    def __init__(self, constraints: list[Constraint], columns_of: list[np.ndarray]) -> None:
        rows = [np.zeros((4, 0))]
        for owner, (constraint, columns) in enumerate(zip(constraints, columns_of, strict=True)):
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
        columns_of: The columns of each output among the flat outputs, in the output's shape.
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
        self.baseline = {control.address: np.asarray(control.schedule.values)[None] for control in controls}
        example = self.crossed(self.baseline)
        self.runner = Runner(setting, outputs, example)
        setting.check_headcount(example)
        # The search uses the caller's step size, if given. The final result uses runs with error control.
        unstepped = replace(setting, accuracy=setting.accuracy._replace(step=None, solver=None))
        self._checker = self.runner if setting.accuracy.step is None else Runner(unstepped, outputs, example)
        if cost is not None and not self.minimax and self.runner.shapes[COST]:
            raise InputError(f"cost must be one number, but it has shape {self.runner.shapes[COST]}. Sum it.")
        self.columns_of, first = {}, 0
        for name, shape in self.runner.shapes.items():
            self.columns_of[name] = first + np.arange(math.prod(shape)).reshape(shape)
            first += math.prod(shape)
        self.cost_columns = np.zeros(0, int) if cost is None else self.columns_of[COST].ravel()
        self.limits = Constraints(constraints, [self.columns_of[each.name] for each in constraints])
        self._jvp = self.runner.jvp()
        self._rung = next(rungs(self._jvp.stages()))

    def crossed(self, schedules: Rows, draws: Rows | None = None) -> dict[str, np.ndarray]:
        """The Cartesian product of the schedules and these draws (by default, all), one row for each pair."""
        draws = dict(draws or self.draws)
        first, second = np.indices((count_of(schedules), count_of(draws) if draws else 1)).reshape(2, -1)
        return take(dict(schedules), first) | take(draws, second)

    def _map(self, job: Callable[[R, jax.Device], T], rows: R) -> T:
        """`job(rows, device)` on every worker. A single block stays off the cluster."""
        count, workers = count_of(rows), self.setting.workers._replace(progress=False)
        workers = workers.for_runs(count)
        size = workers.block_size(count, self.runner.row_bytes)
        workers = workers if count > size else workers._replace(cluster=None)
        return workers.map(lambda block, device: job(take(rows, block), device), count, size)

    def _duals(self, rows: Rows, directions: Rows | None = None) -> tuple[Rows, Rows]:
        directions = {name: np.zeros_like(values) for name, values in rows.items()} | dict(directions or {})
        return cast((dict(rows), directions), self.setting.accuracy.dtype)

    def _run_jvp(self, rows: Rows, directions: Rows | None = None) -> list[np.ndarray]:
        return _or_nan(self._map(functools.partial(self._jvp.at, self._rung), self._duals(rows, directions)))

    def values(self, schedules: Rows, draws: Rows | None = None) -> np.ndarray:
        """The flattened outputs at the current step size, shaped (schedule, draw, column)."""
        found = self._run_jvp(self.crossed(schedules, draws))[0]
        return found.reshape(count_of(schedules), -1, found.shape[1])

    def jacobian(self, variables: DecisionVariables, x: np.ndarray, draws: Rows) -> np.ndarray:
        """The derivatives of the flat outputs, shaped (variable, draw, column)."""
        rows = self.crossed(take(variables.values(x[None]), np.zeros(variables.count, int)), draws)
        directions = self.crossed(variables.directions, draws)
        found = self._run_jvp(rows, {name: directions[name] for name in variables.directions})[1]
        return found.reshape(variables.count, -1, found.shape[1])

    def checked(self, schedules: Rows, draws: Rows | None = None) -> np.ndarray:
        """As `values`, but each run is solved to `rtol`, whatever step size the optimiser uses."""
        outputs, outcome = self._map(self._checker, self.crossed(schedules, draws))
        if outcome.any():
            reason = status.REASONS[outcome.max()]
            raise SolverError(f"The model fails for a schedule within the control's bounds: {reason}.")
        for name in self.columns_of:
            if not np.isfinite(outputs[name]).all():
                raise SolverError(f"{name!r} is NaN or infinite for a schedule within the control's bounds.")
        values = side_by_side({name: outputs[name] for name in self.columns_of})
        return values.reshape(count_of(schedules), -1, values.shape[1])

    def refine(self, schedules: Rows) -> bool:
        """Refine the solver's step until it is accurate for these schedules. Returns whether it changed."""
        rows, before = self._duals(self.crossed(schedules)), self._rung
        size = abs(self.checked(schedules)[..., self.cost_columns]).max(initial=0) or 1.0

        def scale_errors(found: Attempt) -> Attempt:
            values, _ = _or_nan(found)
            # Violations are already relative to their limits. Costs are scaled by the largest.
            scaled = np.hstack([self.limits.excess(values), values[:, self.cost_columns] / size])
            return Attempt(scaled, found.status, np.ones(len(values)))

        stages, rtol = self._jvp.stages(), 10 * self.setting.accuracy.rtol
        self._rung = self._jvp.common_rung(rows, stages, rtol, lowest=before, judge=scale_errors) or before
        return self._rung != before

    def cost(self, values: np.ndarray, effort: np.ndarray) -> np.ndarray:
        """The objective of each schedule: its mean cost over the draws, plus the price of its effort."""
        outcome = values[..., self.cost_columns].max(axis=-1).mean(axis=-1) if len(self.cost_columns) else 0
        return outcome + self.price * effort

    def excess(self, values: np.ndarray, effort: np.ndarray) -> np.ndarray:
        """Each schedule's largest relative violation of a limit or the budget, or 0 if it is feasible."""
        worst = self.limits.excess(values).max(axis=(-2, -1), initial=0)
        return worst if self.budget is None else np.maximum(worst, effort / self.budget - 1)
