"""A model with its data and scenarios, ready to be run on from any origin."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxepi._engines import status
from jaxepi._engines.grid import Grid, make_grid
from jaxepi._engines.ode.solve import Plan
from jaxepi._errors import InputError, SolverError
from jaxepi._forecasting.as_of import ForecastSpan, ForecastTarget, held_schedules, inputs_at, target_at
from jaxepi._forecasting.paths import OriginInputs, PathInputs, Paths, daily_means
from jaxepi._forecasting.terms import Drift, ForecastTerms
from jaxepi._inference.observing.coverage import require_coverage
from jaxepi._inference.observing.reporting import Reporting, observation_models
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._model.inputs.addresses import moved_schedules, substitute
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.inputs.state import Inputs, initial_state
from jaxepi._model.numbers import brief, cast
from jaxepi._running.driver import Driver, Partial
from jaxepi._running.runner import Simulator
from jaxepi._running.scenarios import UNCHANGED, Change, read_scenarios, require_steerable
from jaxepi._running.setting import Setting

# If a larger fraction of the draws fails to run, the rest are a biased sample.
_MOST_FAILED = 0.05


class Projection:
    """One place's model, data and scenarios. It can be sent to another process.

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
        self.window, self.horizon = terms.options.window, terms.options.horizon
        self.scenarios = read_scenarios(terms.options.scenarios, setting, terms.last)
        for label, each in self.scenarios.items():
            if each.start < terms.last or each.start % 1:
                raise InputError(
                    f"A forecast's scenarios begin on whole days after its origin, "
                    f"{describe_day(terms.last, setting.start)}, but {label!r} does not. To change the past, "
                    "pass a Fit and the scenario to sweep."
                )
        times = np.arange((self.window or terms.last) + self.horizon + 1.0)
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
        # By origin, the effective population as a fraction of the real one, if borrowing reduces it.
        self.effective_share: dict[int, float] = {}
        self.paths = Paths(simulator, box, observations, _refitted(setting) if self.window else (), groups)

    def span(self, origin: int) -> ForecastSpan:
        # Every origin runs for as many days as the latest, so that all share one compilation.
        opening = max(origin - self.window, 0) if self.window else 0
        end = opening + (self.window or self.terms.last) + self.horizon
        return ForecastSpan(opening, origin, self.horizon, end)

    @functools.cached_property
    def _largest_inputs(self) -> Inputs:
        """The inputs with each unknown at its upper bound."""
        box = self.paths.box
        highest = dict(zip((each.name for each in box.addresses), box.split(self.bounds.high), strict=True))
        return substitute(self.setting.inputs, self.setting.addresses, highest)

    @functools.cached_property
    def people(self) -> float:
        """The largest possible population."""
        if (population := self._largest_inputs.population) is not None:
            return float(np.sum(population))
        return float(np.sum(sum(initial_state(self.setting.model, self._largest_inputs).values())))

    def capped(self, target: ForecastTarget) -> ForecastTarget:
        """Cap the reports at the population size, unless that can change or a series is a function."""
        is_bounded = self.setting.model._conserves_people and all(
            each.function is None and each.reporting <= 1 for each in self.terms.observe.values()
        )
        ceiling = np.floor(self.people) * np.maximum(target.future_weights.max(1), 1)
        return target._replace(ceiling=ceiling if is_bounded else np.inf)

    def targets(self, origin: int) -> dict[str, ForecastTarget]:
        span, found = self.span(origin), {}
        for (name, observed), each in zip(self.terms.observe.items(), self.paths.observations, strict=True):
            rows = self.terms.known(name, origin)
            found[name] = self.capped(
                target_at(name, observed, rows, each.is_count, span, self.setting.start)
            )
        return found

    def inputs(self, origin: int) -> Inputs:
        """The inputs as they were known at `origin`."""
        setting = self.setting
        inputs = inputs_at(setting.inputs, held_schedules(self.terms.held, setting), origin, setting.start)
        if origin in self.effective_share and inputs.population is not None:
            return replace(inputs, population=np.asarray(inputs.population * self.effective_share[origin]))
        return inputs

    def driver(self, origin: int, targets: Mapping[str, ForecastTarget], scenario: str = UNCHANGED) -> Driver:
        """Runs rows of `PathInputs` from one origin, in one scenario."""
        span, inputs, accuracy = self.span(origin), self.inputs(origin), self.setting.accuracy
        first, own, moved = self.scenarios[scenario]
        times = {name: np.array(time, float) for name, time in moved.items()}
        days = np.arange(span.opening - self._longest_lag(), span.end, dtype=float)
        groups = *self.paths.groups, *(each.changes for each in self.scenarios.values())
        changes = {name: (np.ones(len(days)), np.zeros(len(days))) for group in groups for name in group}
        changes |= {name: _by_day(each, days, first) for name, each in own.items()}
        daily = dict.fromkeys(changes, Piecewise._of(days[1:], days))
        grid = self._grid(replace(inputs, parameters=inputs.parameters | daily | times), span)
        # Below these sizes, the solver's errors count in absolute terms.
        floors = np.concatenate([np.full(each.weights.shape[1], each.offset) for each in targets.values()])
        common = OriginInputs(inputs, grid, self.bounds, self.reports, days, changes, times)
        common, floors = cast((common, floors), accuracy.dtype)
        run, plan = Partial(Paths.attempt, (self.paths,)), self.paths.simulator.plan
        return Driver(run, (common, floors), accuracy, plan, common.inputs, common.grid)

    def run_scenarios(
        self,
        origin: int,
        rows: PathInputs,
        targets: Mapping[str, ForecastTarget],
        device: jax.Device | None = None,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Trajectories over scenario and draw; which draws ran in all scenarios; a fixed step's error."""
        drivers = [self.driver(origin, targets, name) for name in self.scenarios]
        found = [driver.checked(rows, device) for driver in drivers]
        courses = np.nan_to_num(np.array([each.others for each in found], float))
        outcomes = np.array([each.status for each in found])
        ran = (outcomes == status.OK).all(0)
        if 1 - ran.mean() > _MOST_FAILED:
            raise self.failure(origin, outcomes)
        return courses[:, ran], ran, max(driver.step_error(rows, device=device) for driver in drivers)

    def failure(self, origin: int, outcomes: np.ndarray) -> SolverError:
        reason = status.REASONS[np.bincount(outcomes[outcomes != status.OK], minlength=1).argmax()]
        when = describe_day(origin, self.setting.start)
        return SolverError(f"No forecast could be made from {when}: {reason}.")

    def _longest_lag(self) -> int:
        lags = {each.lag for each in self.setting.model.parameters.values() if each.lag}
        return math.ceil(max((np.max(self._largest_inputs.parameters[lag]) for lag in lags), default=0))

    def _grid(self, inputs: Inputs, span: ForecastSpan) -> Grid:
        model = self.setting.model
        moved = moved_schedules(model, inputs, self.setting.addresses)
        if moved and self.window:
            raise InputError(
                f"The timing of {moved[0]!r} is unknown, which a moving window cannot fit. Fix it, or leave "
                "out window."
            )
        grid = make_grid(model, inputs, np.arange(span.opening, span.end + 1.0), moved)
        first = int(grid.saves[0])
        edges, spans = jax.tree.map(lambda each: each[first:], (grid.edges, grid.spans))
        return Grid.of(edges, grid.saves - first, spans)


def _by_day(change: Change, days: np.ndarray, first: float) -> tuple[np.ndarray, np.ndarray]:
    """The factor on the parameter, and what is then added, on the days that start at `days`."""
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


def read_drift(drift: Drift | None, setting: Setting) -> tuple[tuple[str, ...], ...]:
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
