"""The model's course from a window's opening to the horizon, as one kernel that serves every origin.

Runs keep the clock of `start`, so a rate that reads the time sees the same day in every window.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.accuracy import Accuracy, Rung, Stage, rungs
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.observing.reporting import ObservationModel, Reporting
from jaxepi._inference.posing.box import Bounds, Box
from jaxepi._model.inputs.addresses import substitute
from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array, cast
from jaxepi._model.views import total
from jaxepi._running.error_check import (
    Attempt,
    Checked,
    Ladder,
    common_rung,
    refined,
    step_error,
    within_rtol,
)
from jaxepi._running.runner import Simulator

# Where within a day a schedule is read, to find its mean over that day.
_MOMENTS = (np.arange(4) + 0.5) / 4


class PathInputs(NamedTuple):
    """What differs between the runs of one origin.

    Attributes:
        point: The unknowns, in their unit box.
        opening: For each refitted compartment, the logarithm of a factor on its initial value.
        drift: For each drifting group and each day, the logarithm of a factor on its parameters.
    """

    point: Array
    opening: Array
    drift: Array


class OriginInputs(NamedTuple):
    """What the runs of one origin and scenario share.

    Attributes:
        days: When each day of a steered parameter opens. The first few precede the run, for lags.
        changes: For each steered parameter and day, a factor on its value and a number added after that.
        times: The days of the interventions that the scenario moves.
    """

    inputs: Inputs
    grid: Grid
    bounds: Bounds
    reports: tuple[Reporting, ...]
    days: Array
    changes: dict[str, tuple[Array, Array]]
    times: dict[str, Array]


def daily_means(value: Any, days: Array) -> Array:
    """A parameter's mean over each of the days that open at `days`."""
    if not isinstance(value, Schedule):
        return jnp.broadcast_to(value, (len(days), *jnp.shape(value)))
    return jax.vmap(jax.vmap(value._at))(days[:, None] + _MOMENTS.astype(days.dtype)).mean(1)


def _by_day(values: Array, like: Array) -> Array:
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


@dataclass(frozen=True)
class Paths:
    """The compiled part of a forecast.

    Attributes:
        refitted: The compartments whose size at the opening is fitted.
        groups: The parameters that drift. Those of a group share one factor.
    """

    simulator: Simulator
    box: Box
    observations: tuple[ObservationModel, ...]
    refitted: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]

    def courses(
        self, method: Method, level: Level, common: OriginInputs, row: PathInputs
    ) -> tuple[Array, Array]:
        """The expected reports of every series, end to end, and the run's status."""
        values = self.box.decode(row.point, common.bounds)
        inputs = substitute(common.inputs, [a for a in self.box.addresses if a not in self.box.own], values)
        parameters = (
            inputs.parameters
            | common.times
            | {name: self._steered(name, inputs.parameters[name], common, row) for name in common.changes}
        )
        inputs = replace(inputs, parameters=parameters, initial=self._opening(inputs, row))
        found, status = self.simulator.evaluate(method, level, inputs, common.grid, {})
        times = common.grid.edges[common.grid.saves]
        series = zip(self.observations, common.reports, strict=True)
        reports = [
            each.reported(found[each.name], times, each.filled(fixed, values)) for each, fixed in series
        ]
        return jnp.concatenate(reports), status

    def _steered(self, name: str, value: Any, common: OriginInputs, row: PathInputs) -> Piecewise:
        daily, (factor, added) = daily_means(value, common.days), common.changes[name]
        for number, group in enumerate(self.groups):
            if name in group:
                drift = jnp.pad(row.drift[number], (len(common.days) - row.drift.shape[1], 0), mode="edge")
                factor = factor * _by_day(jnp.exp(drift), factor)
        daily = _by_day(daily, added)
        daily = daily * _by_day(factor, daily) + _by_day(added, daily)
        return Piecewise._of(
            common.days[1:], jnp.clip(daily, *self.simulator.plan.model.parameters[name].domain)
        )

    def _opening(self, inputs: Inputs, row: PathInputs) -> dict[str, Array]:
        grown = {name: inputs.initial[name] * jnp.exp(row.opening[n]) for n, name in enumerate(self.refitted)}
        if grown and inputs.population is not None:
            # However large the factors, the outbreak must fit into the population.
            room = inputs.population - sum(y for name, y in inputs.initial.items() if name not in grown)
            share = room / jnp.maximum(room + total(grown.values()), jnp.finfo(room.dtype).tiny)
            grown = {name: people * share for name, people in grown.items()}
        return inputs.initial | grown


@shared_by_threads
def _kernel(paths: Paths, method: Method) -> RowKernel:
    def one(shared: tuple[OriginInputs, Array, Ladder], row: PathInputs) -> Checked:
        common, floors, ladder = shared

        def attempt(level: Level) -> Attempt:
            courses, status = paths.courses(method, level, common, row)
            return Attempt(
                jnp.where(jnp.isnan(courses), 0, courses / floors), status, 1 + 0 * ladder.rtol, courses
            )

        found, is_settled = refined(attempt, ladder)
        return Checked(found.others, found.status, is_settled)

    return RowKernel(one, method.unfit_for_kernels)


@shared_by_threads
def _slope_kernel(paths: Paths, method: Method) -> RowKernel:
    def along(shared: tuple[Level, OriginInputs], rows: tuple[PathInputs, PathInputs]) -> Any:
        courses = functools.partial(paths.courses, method, *shared)
        return jax.jvp(courses, rows[:1], rows[1:], has_aux=True)[:2]

    return RowKernel(along, method.unfit_for_kernels)


@dataclass(frozen=True)
class PathRunner:
    """Runs the rows of one origin and scenario, from the host."""

    paths: Paths
    common: OriginInputs
    accuracy: Accuracy
    device: Any

    def _run(self, stages: Iterable[Stage], rows: PathInputs, floors: np.ndarray) -> Checked:
        shared, rows = cast(((self.common, floors), rows), self.accuracy.dtype)
        kernel_of = functools.partial(_kernel, self.paths)
        return within_rtol(kernel_of, stages, self.accuracy, shared, rows, self.device)

    def __call__(self, rung: Rung, rows: PathInputs, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The courses of each row, NaN where it failed, and its status."""
        return self._run([Stage(rung.method, (rung.level,))], rows, floors)[:2]

    def slopes(self, rung: Rung, rows: PathInputs, directions: PathInputs) -> tuple[np.ndarray, np.ndarray]:
        """The courses of each row, and their derivatives."""
        own = cast((rows, directions), self.accuracy.dtype)
        return _slope_kernel(self.paths, rung.method)((rung.level, self.common), own, self.device)

    def _attempt(self, rows: PathInputs, floors: np.ndarray, rung: Rung) -> Attempt:
        return _as_attempt(*self(rung, rows, floors), floors)

    def accurate(self, rows: PathInputs, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Every run held to `rtol`, or below `floors` to that share of them; its status; a step's error."""
        attempt, (inputs, grid, *_) = functools.partial(self._attempt, rows, floors), self.common
        stages = self.accuracy.stages(self.paths.simulator.plan, inputs, grid)
        courses, status, _ = self._run(stages, rows, floors)
        error = step_error(attempt, self.accuracy, grid, _as_attempt(courses, status, floors))
        return np.nan_to_num(courses.astype(float)), status, error

    def rung_for(self, rows: PathInputs, floors: np.ndarray, rtol: float, share: float) -> Rung:
        """The first rung of a search that serves this `share` of the runs, or else the last of all."""
        attempt, (inputs, grid, *_) = functools.partial(self._attempt, rows, floors), self.common
        stages = functools.partial(self.accuracy.search_stages, self.paths.simulator.plan, inputs, grid, rtol)
        return common_rung(attempt, stages(), rtol, share) or [*rungs(stages())][-1]


def _as_attempt(courses: np.ndarray, status: np.ndarray, floors: np.ndarray) -> Attempt:
    return Attempt(np.nan_to_num(courses / floors), status, np.ones(len(courses)))
