"""The model's trajectory from the start of a window to the horizon, as one kernel for every origin.

Runs keep the clock of `start`, so a rate that reads the time sees the same day in every window.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.observing.reporting import ObservationModel, Reporting
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._model.inputs.addresses import substitute
from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array, cast
from jaxepi._model.views import total
from jaxepi._running.error_check import Attempt
from jaxepi._running.runner import Simulator

# Where within a day a schedule is read, to find its mean over that day.
_MOMENTS = (np.arange(4) + 0.5) / 4


class PathInputs(NamedTuple):
    """What differs between the runs from one origin.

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
        days: The start of each day. The first few precede the run, for lags.
        changes: For each parameter that drifts or that a scenario changes, and each day, a factor on its
            value and a number added after that.
        times: The days of the interventions that the scenario moves.
    """

    inputs: Inputs
    grid: Grid
    bounds: Bounds
    reports: tuple[Reporting, ...]
    days: Array
    changes: Mapping[str, tuple[Array, Array]]
    times: Mapping[str, Array]


def daily_means(value: Array | Schedule, days: Array) -> Array:
    """A parameter's mean over each of the days that start at `days`."""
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

    def attempt(
        self, method: Method, level: Level, shared: tuple[OriginInputs, Array], row: PathInputs
    ) -> Attempt:
        """Run one path. The result's `others` holds the expected reports of all series, or NaN on failure."""
        (common, floors), row = shared, cast(row, shared[1].dtype)
        values = self.box.decode(row.point, common.bounds)
        inputs = substitute(common.inputs, [a for a in self.box.addresses if a not in self.box.own], values)
        daily = {name: self._daily(name, inputs.parameters[name], common, row) for name in common.changes}
        parameters = {**inputs.parameters, **common.times, **daily}
        inputs = replace(inputs, parameters=parameters, initial=self._opening(inputs, row))
        found, status = self.simulator.evaluate(method, level, inputs, common.grid, {})
        times = common.grid.edges[common.grid.saves]
        series = zip(self.observations, common.reports, strict=True)
        reports = [
            each.reported(found[each.name], times, each.filled(fixed, values)) for each, fixed in series
        ]
        courses = jnp.concatenate(reports)
        shares = jnp.where(jnp.isnan(courses), 0, courses / floors)
        return Attempt(shares, status, jnp.ones((), floors.dtype), courses)

    def _daily(self, name: str, value: Array | Schedule, common: OriginInputs, row: PathInputs) -> Piecewise:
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
