"""One place's model, run from the start of a window to the horizon by one kernel, and its draws.

Runs keep the clock of `start`, so a rate that reads the time sees the same day in every window.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxepi._engines import status
from jaxepi._engines.grid import Grid, make_grid
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan
from jaxepi._errors import InputError, SolverError
from jaxepi._forecasting.as_of import ForecastSpan, ForecastTarget, ForecastTerms, inputs_at
from jaxepi._inference.observing.coverage import require_coverage
from jaxepi._inference.observing.reporting import OBSERVATION, ObservationModel, Reporting, observation_models
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._model.inputs.addresses import moved_schedules, substitute
from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.inputs.state import Inputs, initial_state
from jaxepi._model.numbers import Array, brief, cast
from jaxepi._model.views import total
from jaxepi._running.driver import Attempt, Driver, Partial
from jaxepi._running.runner import Simulator
from jaxepi._running.scenarios import UNCHANGED, Change, read_scenarios, require_steerable
from jaxepi._running.setting import Setting

# Maps a generator and means to noisy reports.
Sampler = Callable[..., np.ndarray]
# NumPy's samplers whose use of random numbers depends on their arguments, and SciPy's equivalents.
_DISTRIBUTIONS: dict[str, Callable[..., "scipy.stats.distributions.rv_frozen"]] = {
    "poisson": lambda mean: scipy.stats.poisson(mean),
    "binomial": lambda trials, chance: scipy.stats.binom(trials, chance),
    "gamma": lambda shape, scale: scipy.stats.gamma(shape, scale=scale),
    "beta": lambda a, b: scipy.stats.beta(a, b),
}
# Where within a day a schedule is read, to find its mean over that day.
_MOMENTS = (np.arange(4) + 0.5) / 4
Groups = tuple[tuple[str, ...], ...]
Drift = Sequence[str | Sequence[str]] | str | None
# If a larger fraction of the draws fails to run, the rest are a biased sample.
_MOST_FAILED = 0.05
Targets = Mapping[str, ForecastTarget]
Reports = tuple[Reporting, ...]


class SeriesDraws(NamedTuple):
    """One series' forecast from one origin.

    Attributes:
        values: An array over scenario, draw and day.
        expected: The same before the noise of reporting.
        fitted: The model's prediction of the known values, unless this is a fallback.
    """

    target: ForecastTarget
    values: np.ndarray
    expected: np.ndarray
    fitted: np.ndarray | None = None


@dataclass
class ForecastDraws:
    """One place's forecast from one origin.

    Attributes:
        failed: Whether the runs of some draws failed. Those are left out.
        step_error: The error of a caller's own step.
        too_rough: Whether a series is strongly overdispersed relative to its stated noise.
        is_fallback: Whether the window could not be tracked, so that the values are a wide guess.
        borrowed: Whether other places or past seasons have moved the values.
        weights: For each series that was combined with baselines, the weight of each forecaster.
    """

    series: dict[str, SeriesDraws]
    failed: bool = False
    converged: bool = True
    step_error: float = 0.0
    too_rough: bool = False
    is_fallback: bool = False
    borrowed: bool = False
    remarks: Sequence[str] = ()
    weights: dict[str, dict[str, float]] = field(default_factory=dict)


def sample_scenarios(sample: Sampler, means: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Noisy reports about each scenario's `means`, with common random numbers."""
    generator, first = np.random.default_rng(random.integers(2**63)), list[tuple[tuple, np.ndarray]]()
    return np.array([sample(_CommonRandomNumbers(generator, first), each) for each in means])


class _CommonRandomNumbers:
    """Stands in for NumPy's generator. Each call draws at the quantiles of that call in the `first` scenario.

    One seed alone would not do: with other means, rejection samplers soon fall out of step.
    """

    def __init__(self, random: np.random.Generator, first: list[tuple[tuple, np.ndarray]]) -> None:
        self._random, self._first, self._calls = random, first, 0

    def __getattr__(self, sampler: str) -> Sampler:
        return functools.partial(self._draw, sampler)

    def _draw(self, sampler: str, *arguments: np.ndarray, **options: object) -> np.ndarray:
        self._calls += 1
        if is_new := self._calls > len(self._first):
            self._first.append((arguments, getattr(self._random, sampler)(*arguments, **options)))
        before, values = self._first[self._calls - 1]
        if is_new or sampler not in _DISTRIBUTIONS:
            return values.copy()
        old, new = _DISTRIBUTIONS[sampler](*before), _DISTRIBUTIONS[sampler](*arguments)
        levels = old.cdf(values)
        if sampler in ("poisson", "binomial"):
            # A count covers an interval of quantiles. Every scenario takes the same random point of it.
            levels = levels - old.pmf(values) * np.random.default_rng(self._calls).random(values.shape)
        same = functools.reduce(np.logical_and, map(np.equal, before, arguments))
        return np.where(same, values, new.ppf(np.clip(levels, 1e-15, 1 - 1e-15)))


class PathInputs(NamedTuple):
    """What differs between the runs from one origin.

    Attributes:
        point: The unknowns, in their unit box.
        initial: For each refitted compartment, the logarithm of a factor on its initial value.
        drift: For each drifting group and each day, the logarithm of a factor on its parameters.
    """

    point: Array
    initial: Array
    drift: Array


class OriginInputs(NamedTuple):
    """What the runs of one origin and scenario share.

    Attributes:
        days: The start of each day. The first few precede the run, for lags.
        changes: For each parameter that drifts or that a scenario changes, and each day, a factor on its
            value and a number added after that.
        times: The days of the interventions that the scenario moves.
        atols: For each expected report, the size below which the solver's error counts in absolute terms.
    """

    inputs: Inputs
    grid: Grid
    bounds: Bounds
    reports: Reports
    days: Array
    changes: Mapping[str, tuple[Array, Array]]
    times: Mapping[str, Array]
    atols: Array


def _daily_means(value: Array | Schedule, days: Array) -> Array:
    """A parameter's mean over each of the days that start at `days`."""
    if not isinstance(value, Schedule):
        return jnp.broadcast_to(value, (len(days), *jnp.shape(value)))
    return jax.vmap(jax.vmap(value._at))(days[:, None] + _MOMENTS.astype(days.dtype)).mean(1)


def _along_days(values: Array, like: Array) -> Array:
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


@dataclass(frozen=True)
class Paths:
    """The compiled part of a forecast.

    Attributes:
        refitted: The compartments whose size at the window's start is fitted.
        groups: The parameters that drift. Those of a group share one factor.
    """

    simulator: Simulator
    box: Box
    observations: tuple[ObservationModel, ...]
    refitted: tuple[str, ...]
    groups: Groups

    def attempt(self, method: Method, level: Level, common: OriginInputs, row: PathInputs) -> Attempt:
        """Run one path. The result's `others` holds the expected reports of all series, or NaN on failure."""
        atols, row = common.atols, cast(row, common.atols.dtype)
        values = self.box.decode(row.point, common.bounds)
        inputs = substitute(common.inputs, [a for a in self.box.addresses if a.part != OBSERVATION], values)
        daily = {name: self._daily(name, inputs.parameters[name], common, row) for name in common.changes}
        parameters = {**inputs.parameters, **common.times, **daily}
        inputs = replace(inputs, parameters=parameters, initial=self._initial_state(inputs, row))
        found, status = self.simulator.evaluate(method, level, inputs, common.grid, {})
        times = common.grid.edges[common.grid.saves]
        series = zip(self.observations, common.reports, strict=True)
        courses = jnp.concatenate([x.reported(found[x.name], times, x.filled(y, values)) for x, y in series])
        scaled = jnp.where(jnp.isnan(courses), 0, courses / atols)
        return Attempt(scaled, status, jnp.ones((), atols.dtype), courses)

    def _daily(self, name: str, value: Array | Schedule, common: OriginInputs, row: PathInputs) -> Piecewise:
        daily, (factor, added) = _daily_means(value, common.days), common.changes[name]
        for number, group in enumerate(self.groups):
            if name in group:
                drift = jnp.pad(row.drift[number], (len(common.days) - row.drift.shape[1], 0), mode="edge")
                factor = factor * _along_days(jnp.exp(drift), factor)
        daily = _along_days(daily, added)
        daily = daily * _along_days(factor, daily) + _along_days(added, daily)
        domain = self.simulator.plan.model.parameters[name].domain
        return Piecewise._of(common.days[1:], jnp.clip(daily, *domain))

    def _initial_state(self, inputs: Inputs, row: PathInputs) -> dict[str, Array]:
        grown = {name: inputs.initial[name] * jnp.exp(row.initial[n]) for n, name in enumerate(self.refitted)}
        if grown and inputs.population is not None:
            # However large the factors, the outbreak must fit into the population.
            room = inputs.population - sum(y for name, y in inputs.initial.items() if name not in grown)
            share = room / jnp.maximum(room + total(grown.values()), jnp.finfo(room.dtype).tiny)
            grown = {name: people * share for name, people in grown.items()}
        return inputs.initial | grown


class Projection:
    """One place's model, data and scenarios. It can be sent to another process.

    Args:
        setting: That of the terms, with an address for each unknown.
        drift: The parameters that drift, as `forecast` takes them.

    Attributes:
        effective_share: By origin, the share of the population that the model has, if borrowing reduces it.
        drawn: By origin, the forecast, once it is made.
    """

    def __init__(
        self, terms: ForecastTerms, setting: Setting, box: Box, bounds: Bounds, reports: Reports, drift: Drift
    ) -> None:
        self.setting, self.bounds, self.reports, self.terms = setting, bounds, reports, terms
        self.effective_share, self.drawn = dict[int, float](), dict[int, ForecastDraws]()
        groups, self.scenarios = _groups(drift, setting), read_scenarios(terms.scenarios, setting, terms.last)
        # Every origin runs for as many days as the latest, so that all share one compilation.
        self._days = (terms.window or terms.last) + terms.horizon
        for label, each in self.scenarios.items():
            if each.start < terms.last or each.start % 1:
                raise InputError(
                    f"A forecast's scenarios begin on whole days after its origin, "
                    f"{setting.describe(terms.last)}, but {label!r} does not. To change the past, "
                    "pass a Fit and the scenario to sweep."
                )
        times = np.arange(self._days + 1.0)
        resolved, observations = observation_models(setting, terms.observe, setting.inputs, times)
        for (name, rows), observation in zip(terms.rows.items(), observations, strict=True):
            if observation.is_count:
                require_coverage(name, terms.observe[name], setting)
            if (rows.days % 1).any():
                raise InputError(f"{name!r} has values between days, but forecasts go by whole days.")
        changed = {name for each in self.scenarios.values() for name in (*each.changes, *each.times)}
        plan = Plan(setting.model, resolved.records, setting.zero_parameters - changed)
        refitted = _refitted_compartments(setting) if terms.window else ()
        self.paths = Paths(Simulator(plan, (), resolved), box, observations, refitted, groups)

    def span(self, origin: int) -> ForecastSpan:
        start = max(origin - self.terms.window, 0) if self.terms.window else 0
        return ForecastSpan(start, origin, self.terms.horizon, start + self._days)

    @functools.cached_property
    def _largest_inputs(self) -> Inputs:
        """The inputs with each unknown at its upper bound."""
        highest = self.paths.box.by_name(self.bounds.high)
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
            each.function is None and each._most_reported <= 1 for each in self.terms.observe.values()
        )
        ceiling = np.floor(self.people) * np.maximum(target.future_weights.max(1), 1)
        return target._replace(ceiling=ceiling if is_bounded else np.inf)

    def targets(self, origin: int) -> dict[str, ForecastTarget]:
        span, terms = self.span(origin), self.terms
        return {x.name: self.capped(terms.target(x.name, x.is_count, span)) for x in self.paths.observations}

    def inputs(self, origin: int) -> Inputs:
        """The inputs as they were known at `origin`."""
        inputs = inputs_at(self.setting.inputs, self.terms.frozen, origin, self.setting)
        if origin in self.effective_share and inputs.population is not None:
            return replace(inputs, population=np.asarray(inputs.population * self.effective_share[origin]))
        return inputs

    def driver(self, origin: int, targets: Targets, scenario: str = UNCHANGED) -> Driver:
        """Runs rows of `PathInputs` from one origin, in one scenario."""
        span, inputs, accuracy = self.span(origin), self.inputs(origin), self.setting.accuracy
        first, changed, moved, _ = self.scenarios[scenario]
        times = {name: np.array(time, float) for name, time in moved.items()}
        days = np.arange(span.start - self._longest_lag(), span.end, dtype=float)
        groups = *self.paths.groups, *(each.changes for each in self.scenarios.values())
        changes = {name: (np.ones(len(days)), np.zeros(len(days))) for group in groups for name in group}
        changes |= {name: _by_day(each, days, first) for name, each in changed.items()}
        daily = dict.fromkeys(changes, Piecewise._of(days[1:], days))
        grid = self._grid(replace(inputs, parameters=inputs.parameters | daily | times), span)
        atols = np.concatenate([np.full(each.weights.shape[1], each.offset) for each in targets.values()])
        common = OriginInputs(inputs, grid, self.bounds, self.reports, days, changes, times, atols)
        common = cast(common, accuracy.dtype)
        run, plan = Partial(Paths.attempt, (self.paths,)), self.paths.simulator.plan
        return Driver(run, common, accuracy, plan, common.inputs, common.grid)

    def run_scenarios(
        self, origin: int, rows: PathInputs, targets: Targets, device: jax.Device | None = None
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
        when = self.setting.describe(origin)
        return SolverError(f"No forecast could be made from {when}: {reason}.")

    def _longest_lag(self) -> int:
        lags = {each.lag for each in self.setting.model.parameters.values() if each.lag}
        return math.ceil(max((np.max(self._largest_inputs.parameters[lag]) for lag in lags), default=0))

    def _grid(self, inputs: Inputs, span: ForecastSpan) -> Grid:
        model = self.setting.model
        moved = moved_schedules(model, inputs, self.setting.addresses)
        if moved and self.terms.window:
            raise InputError(
                f"The timing of {moved[0]!r} is unknown, which a moving window cannot fit. Fix it, or leave "
                "out window."
            )
        grid = make_grid(model, inputs, np.arange(span.start, span.end + 1.0), moved)
        first = int(grid.saves[0])
        edges, spans = jax.tree.map(lambda each: each[first:], (grid.edges, grid.spans))
        return Grid.of(edges, grid.saves - first, spans)


def _by_day(change: Change, days: np.ndarray, first: float) -> tuple[np.ndarray, np.ndarray]:
    """The factor on the parameter, and what is then added, on the days that start at `days`."""
    later, daily = days >= first, np.array(_daily_means(change.value, days))
    if change.multiplies:
        daily[~later] = 1
        return daily, np.zeros_like(daily)
    daily[~later] = 0
    if change.among is not None:
        return 1.0 - np.multiply.outer(later, change.among), daily * change.among
    return 1.0 - later, daily


def _refitted_compartments(setting: Setting) -> tuple[str, ...]:
    model = setting.model
    remembers = model._triggers or model.events or any(each.uptake for each in model._queues.values())
    if remembers or setting.inputs.rules:
        raise InputError(
            "A window starts in the middle of a run, where the state of triggers and events, the doses given "
            "and a start that follows the parameters are unknown. Give drift= or unknowns=, and no window."
        )
    unknown = {address.key for address in setting.addresses if address.part == "initial"}
    given = setting.inputs.initial
    names = [name for name in setting.model.compartments[1:] if name in given and given[name].any()]
    if not names and not unknown:
        raise InputError(
            "A window starts in the middle of an outbreak, whose size is then fitted. Say which compartments "
            "hold it, in rough proportions, as in initial={'E': 2, 'I': 1}."
        )
    return tuple(name for name in names if name not in unknown)


def _groups(drift: Drift, setting: Setting) -> Groups:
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
