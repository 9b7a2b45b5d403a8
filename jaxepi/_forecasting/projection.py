"""A model with its data and scenarios, ready to be run on from any origin."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._engines.grid import Grid, make_grid
from jaxepi._engines.ode.solve import Plan
from jaxepi._errors import InputError
from jaxepi._forecasting.as_of import ForecastTarget, Span, held_schedules, inputs_at, target_at
from jaxepi._forecasting.paths import OriginInputs, Paths, daily_means
from jaxepi._forecasting.terms import ForecastTerms
from jaxepi._inference.observing.coverage import require_coverage
from jaxepi._inference.observing.reporting import Reporting, observation_models
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._model.inputs.addresses import moved_schedules, substitute
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.inputs.state import Inputs, initial_state
from jaxepi._model.numbers import brief
from jaxepi._running.driver import Driver
from jaxepi._running.runner import Simulator
from jaxepi._running.scenarios import UNCHANGED, Change, read_scenarios, require_steerable
from jaxepi._running.setting import Setting


class Projection:
    """It can be sent to another process.

    Args:
        groups: The parameters that drift, in groups that move together.
    """

    def __init__(
        self,
        setting: Setting,
        box: Box,
        bounds: Bounds,
        reports: tuple[Reporting, ...],
        groups: tuple[tuple[str, ...], ...],
        terms: ForecastTerms,
    ) -> None:
        self.setting, self.bounds, self.reports, self.terms = setting, bounds, reports, terms
        self.scenarios, self.window = read_scenarios(terms.scenarios, setting, terms.last), terms.window
        for label, each in self.scenarios.items():
            if each.start < terms.last or each.start % 1:
                raise InputError(
                    f"A forecast's scenarios begin on whole days after its origin, "
                    f"{describe_day(terms.last, setting.start)}, but {label!r} does not. To change the past, "
                    "pass a Fit and the scenario to sweep."
                )
        times = np.arange((terms.window or terms.last) + terms.horizon + 1.0)
        resolved, observations = observation_models(setting, terms.observe, setting.inputs, times)
        for (name, rows), observation in zip(terms.rows.items(), observations, strict=True):
            if observation.is_count:
                require_coverage(name, terms.observe[name], setting)
            if (rows.days % 1).any():
                raise InputError(f"{name!r} has values between days, but forecasts go by whole days.")
        changed = {name for each in self.scenarios.values() for name in (*each.changes, *each.times)}
        simulator = Simulator(
            Plan(setting.model, resolved.records, setting.zero_parameters - changed), (), resolved
        )
        # At some origins, the share of the population in which the model is run.
        self.within_reach: dict[int, float] = {}
        self.paths = Paths(simulator, box, observations, _refitted(setting) if terms.window else (), groups)

    def span(self, origin: int) -> Span:
        # Every origin runs for as many days as the latest, so that all share one compilation.
        terms, opening = self.terms, max(origin - self.window, 0) if self.window else 0
        return Span(opening, origin, terms.horizon, opening + (self.window or terms.last) + terms.horizon)

    @property
    def people(self) -> float:
        """How many there are at most."""
        inputs, box = self.setting.inputs, self.paths.box
        most = dict(zip((each.name for each in box.addresses), box.split(self.bounds.high), strict=True))
        inputs = substitute(inputs, self.setting.addresses, most)
        return float(
            np.sum(
                sum(initial_state(self.setting.model, inputs).values())
                if inputs.population is None
                else inputs.population
            )
        )

    def ceiling(self, target: ForecastTarget) -> np.ndarray:
        """No report counts more than everyone, unless the model grows or the series is of another kind."""
        is_bounded = self.setting.model._conserves_people and all(
            each.function is None and each.reporting <= 1 for each in self.terms.observe.values()
        )
        factors = target.weights[len(target.data) :].max(1)
        return np.floor(self.people) * np.maximum(factors, 1) if is_bounded else np.full(len(factors), np.inf)

    def targets(self, origin: int) -> dict[str, ForecastTarget]:
        span, start, terms = self.span(origin), self.setting.start, self.terms
        return {
            name: target_at(name, observed, terms.known(name, origin), observation.is_count, span, start)
            for (name, observed), observation in zip(
                terms.observe.items(), self.paths.observations, strict=True
            )
        }

    def driver(self, origin: int, floors: np.ndarray, scenario: str = UNCHANGED) -> Driver:
        setting, span = self.setting, self.span(origin)
        inputs = inputs_at(setting.inputs, held_schedules(self.terms.held, setting), origin, setting.start)
        if origin in self.within_reach and inputs.population is not None:
            inputs = replace(inputs, population=np.asarray(inputs.population * self.within_reach[origin]))
        first, own, moved = self.scenarios[scenario]
        times = {name: np.array(time, float) for name, time in moved.items()}
        days = np.arange(span.opening - self._longest_lag(), span.end, dtype=float)
        steered = [
            name
            for names in (*self.paths.groups, *(x.changes for x in self.scenarios.values()))
            for name in names
        ]
        changes = {name: (np.ones(len(days)), np.zeros(len(days))) for name in steered}
        changes |= {name: _by_day(each, days, first) for name, each in own.items()}
        common = OriginInputs(
            inputs,
            self._grid(inputs, steered, days, span, times),
            self.bounds,
            self.reports,
            days,
            changes,
            times,
        )
        return self.paths.driver(common, floors, setting.accuracy)

    def _longest_lag(self) -> int:
        lags = {each.lag for each in self.setting.model.parameters.values() if each.lag}
        most = {lag: float(self.setting.inputs.parameters[lag]) for lag in lags}
        box = self.paths.box
        highest = zip(box.addresses, box.split(self.bounds.high), strict=True)
        most |= {address.key: high.max() for address, high in highest if address.key in lags}
        return math.ceil(max([0, *most.values()]))

    def _grid(self, inputs: Inputs, steered: list[str], days: np.ndarray, span: Span, times: Any) -> Grid:
        model = self.setting.model
        daily = dict.fromkeys(steered, Piecewise._of(days[1:], days))
        inputs = replace(inputs, parameters=inputs.parameters | daily | times)
        moved = moved_schedules(model, inputs, self.setting.addresses)
        if moved and self.window:
            raise InputError(
                f"The timing of {moved[0]!r} is unknown, which a moving window cannot fit. Fix it, or leave "
                "out window."
            )
        grid = make_grid(model, inputs, np.arange(span.opening, span.end + 1.0), moved)
        first = grid.saves[0]
        return Grid.of(
            grid.edges[first:], grid.saves - first, {k: at[first:] for k, at in grid.spans.items()}
        )


def _by_day(change: Change, days: np.ndarray, first: float) -> tuple[np.ndarray, np.ndarray]:
    """The factor on the parameter, and what is then added, on the days that open at `days`."""
    later, daily = days >= first, np.array(daily_means(change.value, days))
    if change.multiplies:
        daily[~later] = 1
        return daily, np.zeros_like(daily)
    daily[~later] = 0
    return 1.0 - later, daily


def _refitted(setting: Setting) -> tuple[str, ...]:
    model = setting.model
    if model._triggers or setting.inputs.rules or any(each.uptake for each in model._queues.values()):
        raise InputError(
            "A window opens in the midst of a run, where the state of triggers, the doses given and a start "
            "that follows the parameters are unknown. Give drift= or unknowns=, and no window."
        )
    unknown = {address.key for address in setting.addresses if address.part == "initial"}
    given = setting.inputs.initial
    names = [name for name in setting.model.compartments[1:] if name in given and given[name].any()]
    if not names and not unknown:
        raise InputError(
            "A window opens in the midst of an outbreak, whose size is then fitted. Say which compartments "
            "hold it, in rough proportions, as in initial={'E': 2, 'I': 1}."
        )
    return tuple(name for name in names if name not in unknown)


def read_drift(drift: Any, setting: Setting) -> tuple[tuple[str, ...], ...]:
    """The groups of parameters that drift together."""
    entries = [drift] if isinstance(drift, str) else () if drift is None else drift
    if not isinstance(entries, Sequence) or not all(isinstance(each, Sequence) and each for each in entries):
        raise InputError(
            f"drift must list parameters, or lists of those that move together, not {brief(drift)}."
        )
    groups = tuple((each,) if isinstance(each, str) else tuple(each) for each in entries)
    names = [name for group in groups for name in group]
    unknown = {address.key for address in setting.addresses}
    for name in names:
        require_steerable(setting.model, name, "drift")
        value = setting.inputs.parameters[name]
        if names.count(name) > 1:
            raise InputError(f"drift names {name!r} twice. Keep one.")
        if name not in unknown and not np.any(value.values if isinstance(value, Schedule) else value):
            raise InputError(f"{name!r} is 0, and drift multiplies it. Give it a rough value as a parameter.")
    return groups
