"""The public call `particle_filter`, and what a pass can keep: predictions, filtered states and paths."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi._batching.rows import joined
from jaxepi._engines import status
from jaxepi._engines.run import labels
from jaxepi._errors import warn
from jaxepi._inference.filtering.bootstrap import REPLICATES, BootstrapFilter, Passes, Seed, read_filter_terms
from jaxepi._inference.filtering.particle import ParticlePaths
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import split_field, table_of
from jaxepi._inference.problem.problem import Calibration, or_empty
from jaxepi._inference.result import Fit
from jaxepi._inference.uncertainty.draws import reproduction_kernel, reproduction_table
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.addresses import series_field
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_share
from jaxepi._running.ensemble.ensemble import Ensemble
from jaxepi._running.ensemble.feasibility import require_memory
from jaxepi._running.fitted import FitLike, Given, expand_fit
from jaxepi._running.runner import Row
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._words import MOST_SHOWN, Printed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The filters that run together keep at most this many bytes, and this many particles.
_MOST_BYTES, _MOST_PARTICLES = 200_000_000, 20_000
_PATHS_EACH = 50
# With fewer effective particles than this, a filter has collapsed.
_FEWEST_EFFECTIVE = 10
# The logits of filters that have no unknowns.
_ONE, _SEVERAL = np.zeros((1, 0)), np.zeros((REPLICATES, 0))


def draw_paths(
    system: BootstrapFilter, logits: np.ndarray, particles: int, each: int, seed: Seed
) -> ParticlePaths:
    """`each` paths for every row of `logits`, traced back from the last particles through their parents.

    The filters run a few at a time, since each must store its whole history.
    """
    model, times = system.problem.setting.model, system.problem.setting.times
    courses = (len(model._variables) + len(model.flows)) * int(np.prod(model._shape))
    require_memory(size := 8 * particles * len(times) * courses)
    together = max(1, min(_MOST_BYTES // size, _MOST_PARTICLES // particles))
    parts = [
        _ancestral_paths(system, logits[first : first + together], particles, each, [*np.ravel(seed), first])
        for first in range(0, len(logits), together)
    ]
    return joined(parts)


def _ancestral_paths(
    system: BootstrapFilter, logits: np.ndarray, particles: int, each: int, seed: Seed
) -> ParticlePaths:
    history = list(system.detailed_pass(logits, particles, seed))
    spread = (np.arange(each) + 0.5) * particles // each
    chosen = (particles * np.arange(len(logits))[:, None] + spread).astype(int).ravel()
    pieces, saves = [], system.segments.grid.saves.shape[1]
    for number, (segment, (paths, _), parents) in reversed(list(enumerate(history))):
        chosen = parents[chosen]
        # A stock has one value more than a count. Its first is the last of the segment before.
        days = {saves: slice(min(number, 1), segment.length + 1), saves - 1: slice(segment.length)}
        pieces.append(jax.tree.map(lambda x, rows=chosen, days=days: x[rows, days[x.shape[1]]], paths))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves[::-1], axis=1), *pieces)


def reproduction_along(setting: Setting, values: Row, paths: ParticlePaths) -> tuple[np.ndarray, np.ndarray]:
    """The median effective reproduction number, and that of each path. `values` has the unknowns of each."""
    kernel = reproduction_kernel(setting.model, setting.addresses)
    found = kernel((setting.inputs, setting.times), (values, paths.series, paths.factors))
    return np.nanmedian(found, axis=0), found


def predictions(
    system: BootstrapFilter, logits: np.ndarray, particles: int, seed: Seed, kept: int = 1000
) -> np.ndarray:
    """One-step-ahead predictions of each value, from some particles of each filter, in the data's order."""
    columns: list[list[np.ndarray]] = [[] for _ in system.problem.series]
    chosen = np.linspace(0, len(logits) * particles - 1, len(logits) * min(kept, particles)).astype(int)
    for segment, (_, means), _ in system.detailed_pass(logits, particles, seed):
        for number, replicate in np.argwhere(~np.isnan(segment.data)):
            columns[number].append(np.nan_to_num(means[chosen, number, replicate]))
    return np.column_stack([column for each in columns for column in each])


def collapse(system: BootstrapFilter, found: Passes) -> Iterator[str]:
    """A sentence on where the first filter failed or collapsed, if it did."""
    is_possible, ess, particles = found.is_possible[0], found.ess[0], system.terms.particles
    worst = ess.argmin() if is_possible.all() else is_possible.argmin()
    data = zip(system.problem.series, system.segments.data[worst], strict=True)
    values = ", ".join(f"{name} = {x:g}" for name, row in data for x in row if not np.isnan(x))
    where = system.problem.setting.describe(system.ends[worst]) + f" ({values})" * bool(values)
    if not is_possible.all():
        yield (
            f"No particle could have given the data of {where}, so the likelihood is 0. In every one the "
            "outbreak had ended, had not begun, or could not be run. Check the initial state and the "
            "parameters, allow for imported cases, or use more particles."
        )
    elif ess.min() < min(_FEWEST_EFFECTIVE, particles / 10):
        yield (
            f"The filter collapsed on {where}: only {ess.min():.1f} of {particles:,} particles "
            "count there, so the log-likelihood is too low and unsure. Check that value, give the noise "
            "more dispersion, let transmission vary with volatility=, or use more particles."
        )


class ParticleFilter(Printed):
    """One pass of a particle filter. Its other results take further passes, and are made when asked for.

    Attributes:
        log_likelihood: Minus infinity if no particle could have given some value.
        verdict: The result in sentences, with the date of any trouble.
    """

    log_likelihood: float
    verdict: tuple[str, ...]

    def __init__(self, system: BootstrapFilter) -> None:
        self._system, self._particles = system, system.terms.particles
        self._seed = system.problem.calibration.seed
        self._pass = found = system(_ONE, self._particles, self._seed)
        self.log_likelihood, self._troubles = float(found.log_likelihoods[0]), list(collapse(system, found))
        fewest = found.ess.min()
        healthy = f"Of {self._particles:,} particles, at least {fewest:,.0f} count at every observation."
        self.verdict = *(self._troubles or [healthy]), *system.problem.notes, *system.problem.remarks

    @property
    def ran_on(self) -> str:
        """What the particles ran on, as for a fit."""
        return self._system.ran_on

    @functools.cached_property
    def error(self) -> float:
        """The Monte Carlo standard deviation of `log_likelihood`, from eight more filters."""
        others = self._system(_SEVERAL, self._particles, [self._seed, 1]).log_likelihoods
        every = np.append(others, self.log_likelihood)
        return float(every.std(ddof=1)) if np.isfinite(every).all() else np.inf

    @property
    def ess(self) -> "pd.Series":
        """The effective sample size at each observation."""
        return self.to_pandas()["ess"]

    def to_pandas(self) -> "pd.DataFrame":
        """At each observation: the `log_likelihood` of its data given the earlier ones, and `ess`."""
        import pandas as pd

        setting, is_observed = self._system.problem.setting, self._system.is_observed
        terms, ess, is_possible = (each[0, is_observed] for each in self._pass[:3])
        times = labels(setting.model, self._system.ends[is_observed], setting.start)["time"]
        columns = {"log_likelihood": np.where(is_possible, terms, -np.inf), "ess": ess * is_possible}
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def filtered(self, *, level: float = 0.95) -> "pd.DataFrame":
        """Each `compartment` at each observation, given the data so far: `mean`, `low`, `median`, `high`."""
        import pandas as pd

        tail, names = (1 - as_share(level, "level")) / 2, self._system.problem.setting.model._variables
        found, segments = [], self._system.detailed_pass(_ONE, self._particles, self._seed)
        for segment, (paths, _), parents in itertools.compress(segments, self._system.is_observed):
            strata = (paths.series[name][parents, segment.length] for name in names)
            people = np.array([each.reshape(len(parents), -1).sum(1) for each in strata])
            found.append([people.mean(1), *np.quantile(people, [tail, 0.5, 1 - tail], axis=1)])
        index = pd.MultiIndex.from_product([names, self.ess.index], names=["compartment", "time"])
        rows = np.transpose(found, (2, 0, 1)).reshape(-1, 4)
        return pd.DataFrame(rows, index, ["mean", "low", "median", "high"])

    @functools.cached_property
    def _paths(self) -> ParticlePaths:
        return draw_paths(self._system, _SEVERAL, self._particles, _PATHS_EACH, [self._seed, 2])

    @functools.cached_property
    def smoothed(self) -> Ensemble:
        """400 paths given all the data, from eight filters. Early on, those of one filter may coincide."""
        setting, series = self._system.problem.setting, self._paths.series
        is_finite = np.isfinite(series[setting.model._variables[0]]).reshape(REPLICATES * _PATHS_EACH, -1)
        outcome = np.where(is_finite.all(1), status.OK, status.SOLVER_FAILED).astype(np.int8)
        run = setting.times, outcome, setting.inputs.parameters, setting.model, setting.start
        return Ensemble({**series}, *run, engine=self._system.terms.engine.name, seed=self._seed)

    def effective_r(self, *, level: float = 0.95) -> "pd.DataFrame":
        """The reproduction number along the smoothed paths: an `estimate`, from `low` to `high`."""
        found = reproduction_along(self._system.problem.setting, {}, self._paths)
        return reproduction_table(self._system.problem.setting, *found, level)

    def plot(self, *names: str) -> "Figure":
        """Draw each series against its prediction, compartments filtered and smoothed, R and the `ess`.

        Args:
            names: The compartments; by default, the infected.
        """
        import pandas as pd

        from jaxepi.plot._runs import draw_filter
        from jaxepi.plot._style import chosen, interval

        problem, model, ends = self._system.problem, self.smoothed.model, ["low", "median", "high"]
        means = problem.by_series(predictions(self._system, _ONE, self._particles, self._seed))
        filtered, series, states = self.filtered(), {}, {}
        for name, each in list(problem.series.items())[:MOST_SHOWN]:
            times = labels(model, each.closes, problem.setting.start)["time"]
            series[name] = pd.DataFrame(interval(means[name]).T, times, ends).assign(data=each.data)
        infected = infected_part(model).compartments
        for name in chosen("compartment", names or (infected or model._variables)[:2], model._variables):
            smoothed = self.smoothed.quantiles(name, (0.025, 0.5, 0.975)).to_dataframe()[name]
            states[model._title(name)] = filtered.loc[name][ends], smoothed.unstack("quantile")
        reproduction = self.effective_r()[["low", "estimate", "high"]] if infected else None
        others, observe = {*model.states, *model.derived}, problem.calibration.observe
        of_states = [*others, *(name for name, each in observe.items() if {*each._names} <= others)]
        return draw_filter(series, states, reproduction, self.ess, model.time_unit, of_states)

    def __repr__(self) -> str:
        head = f"Log-likelihood {self.log_likelihood:,.2f}"
        error = f", with a Monte Carlo error of {self.error:.2f}" if np.isfinite(self.log_likelihood) else ""
        return "\n".join([f"{head}{error}.", *self.verdict])


def particle_filter(
    model: Model | FitLike,
    parameters: Mapping[str, object] | None = None,
    *,
    observe: Mapping[str, Observed] | None = None,
    engine: str = "binomial",
    particles: int = 5000,
    volatility: Mapping[str, float] | None = None,
    fluctuation: Mapping[str, float] | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    seed: int = 0,
    step: float | None = None,
) -> ParticleFilter:
    """Estimate a stochastic model's likelihood and its hidden states with a particle filter.

    The arguments that it shares with `fit` and `ensemble` mean the same here.

    Args:
        model: A model; or a `Fit`, which brings its estimates, its data and its step.
        parameters: They may include observation parameters, such as `"cases.reporting"`.
        observe: Each series needs a `noise` with a likelihood, and its `dispersion` if it has one.
        engine: `"binomial"` or `"exact"`.
        volatility: For some parameters, the daily standard deviation of a random walk in the logarithm.
            It becomes the parameter `<name>_volatility`.
        fluctuation: The same standard deviation, for an independent lognormal factor with mean 1 each day.
            It becomes `<name>_fluctuation`.
        seed: The same seed gives the same result on any number of cores.

    Examples:
        >>> import jaxepi as je
        >>> cases = je.Observed([1, 0, 2, 4, 3, 6, 5], flow="infection", noise="poisson")
        >>> found = je.particle_filter(
        ...     je.models.sir, {"beta": 0.4}, observe={"cases": cases},
        ...     initial={"I": 3}, population=500, step=1,
        ... )
        >>> round(found.log_likelihood), len(found.ess)
        (-13, 7)
    """
    numbers = dict(parameters) if isinstance(parameters, Mapping) else {}
    if hasattr(model, "_fitted"):
        numbers = {**getattr(model, "parameters", {}), **numbers}
    if isinstance(model, Fit):
        window = model._problem.setting
        step = window.accuracy.step if step is None else step
        if observe is None and end is None and days is None:
            days = int(np.ceil(window.times[-1]))
        observe = model._problem.calibration.observe if observe is None else observe
    given = expand_fit(Given(model, parameters, initial, population, start), whole_people=True)
    given, terms = read_filter_terms(given, engine, particles, volatility, fluctuation)
    calibration = Calibration(or_empty(observe), seed=seed).checked()
    series = {name: _with_estimates(name, each, numbers) for name, each in calibration.observe.items()}
    setting = Setting.checked(
        given, Span(days, end), Integration(step=step), needs_span=False, has_data=True, is_stochastic=True
    )
    system = BootstrapFilter(replace(setting, fitted=None), replace(calibration, observe=series), terms)
    found = ParticleFilter(system)
    for note in (*found._troubles, *system.problem.notes):
        warn(note)
    return found


def _with_estimates(name: str, observed: Observed, numbers: Mapping[str, Any]) -> Observed:
    """`observed`, with its fitted observation parameters set from `numbers`."""
    for key, value in sorted(numbers.items(), key=lambda item: len(str(item[0]))):
        owner, fitted = series_field(str(key))
        if owner in (name, table_of(name)) and fitted != "past":
            field, index = split_field(fitted)
            if field == "reporting" and isinstance(old := observed.reporting, Schedule):
                values = np.array(old.values)
                values[index] = value
                value = type(old)(values) if old.times is None else old._of(old.times, values)
            observed = replace(observed, **{field: value})
    return observed
