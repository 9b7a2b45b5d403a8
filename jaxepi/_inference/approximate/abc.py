"""The public function `abc`, and what it returns."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxepi._batching.kernel import recording
from jaxepi._batching.workers import ProgressBar, Workers
from jaxepi._engines.agents.declaration import Agents
from jaxepi._engines.run import Run
from jaxepi._errors import InputError, warn
from jaxepi._inference.approximate.runs import TargetRuns, bound_remarks, faults, headline, unfinished_peaks
from jaxepi._inference.approximate.smc import Population, Smc
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.problem.targets import Target
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.resolving import as_initial
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_count, as_share
from jaxepi._running.ensemble.engines import ChosenEngine
from jaxepi._running.fitted import FitLike, Fitted, Given, expand_fit
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.simulate import simulate
from jaxepi._words import in_notebook, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class AbcResult:
    """The posterior that `abc` found. It stands for its model wherever a `Fit` does.

    Attributes:
        verdict: What to make of it, in plain sentences.
        converged: Whether the draws are those of the posterior, and meet the targets.
        runs: How many runs were made.
        failed: How many of them failed, or gave a target no value. They count as missing the targets.
        ran_on: Whether they ran on a GPU, lane kernels or XLA, and why.
    """

    verdict: tuple[str, ...]
    converged: bool
    runs: int
    failed: int
    ran_on: str
    _runs: TargetRuns
    _sample: Population

    @property
    def ess(self) -> float:
        """The effective number of draws. They are weighted, and no two are alike."""
        return self._sample.ess

    @functools.cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return self._runs.values_at(self._sample.points)

    @functools.cached_property
    def parameters(self) -> dict[str, float | np.ndarray]:
        """The draw that is most central in its unknowns and outputs. Unlike a mean, it meets the targets."""
        columns = np.hstack([self._runs.box.join(self._values), self._sample.outputs])
        table = self._table(columns, list(map(str, range(columns.shape[1]))), 0.5)
        distances = (((columns - table["median"].values) / table.sd.values.clip(1e-300)) ** 2).sum(1)
        row = distances.argmin()
        return {name: x[row] if x.ndim > 1 else float(x[row]) for name, x in self._values.items()}

    def _table(self, columns: np.ndarray, labels: list[str], level: float) -> "pd.DataFrame":
        import pandas as pd

        weights, tail = self._sample.weights, (1 - as_share(level, "level")) / 2
        mean = np.average(columns, 0, weights)
        sd = np.sqrt(np.average((columns - mean) ** 2, 0, weights))
        levels = [0.5, tail, 1 - tail]
        median, low, high = np.quantile(columns, levels, 0, weights=weights, method="inverted_cdf")
        return pd.DataFrame({"median": median, "mean": mean, "sd": sd, "low": low, "high": high}, labels)

    def intervals(self, *, level: float = 0.95) -> "pd.DataFrame":
        """Each unknown's `median`, `mean` and `sd`, and its central interval from `low` to `high`."""
        box = self._runs.box
        return self._table(box.join(self._values), box.labels(), level).rename_axis("unknown")

    @property
    def targets(self) -> "pd.DataFrame":
        """The same for the targets' outputs, with each range or the central 99% of each distribution."""
        shapes = self._runs.shapes.items()
        labels = [f"{name}{list(index) or ''}" for name, shape in shapes for index in np.ndindex(shape)]
        table, (low, high) = self._table(self._sample.outputs, labels, 0.95), self._runs.wanted
        return table.assign(target_low=low, target_high=high).rename_axis("target")

    def draws(self, n: int, *, seed: int = 0) -> dict[str, np.ndarray]:
        """`n` sets of values, of equal weight. They can be passed as `over=` to `sweep`. Some repeat."""
        if not self.converged:
            warn("These are not draws of a posterior that meets the targets. See the verdict.")
        return self._draw(as_count(n, "n"), as_count(seed, "seed", 0))

    def _draw(self, n: int, seed: int) -> dict[str, np.ndarray]:
        rows = self._sample.resampled(n, seed)
        return {name: each[rows] for name, each in self._values.items()}

    @functools.cached_property
    def _fitted(self) -> Fitted:
        setting, engine = self._runs.setting, self._runs.engine
        if engine and engine.name in ("agents", "network"):
            raise InputError(
                "This posterior holds only with its agents or its graph. Pass those to ensemble again, with "
                "over=result.draws(n)."
            )
        given = dict(setting.parameters or {}), dict(as_initial(setting.initial)), setting.population
        window = setting.start, float(setting.times[-1]), float(setting.times[-1])
        estimates = {name: np.asarray(value) for name, value in self.parameters.items()}
        return Fitted(setting.model, *given, *window, estimates, self._draw, is_poor=not self.converged)

    @functools.cached_property
    def run(self) -> Run:
        """The deterministic model at `parameters`."""
        return simulate(self, rtol=self._runs.setting.accuracy.rtol)

    def plot(self, *names: str) -> "Figure":
        """A pair plot of the named unknowns or elements of them; by default, of the first six."""
        import pandas as pd

        from jaxepi.plot._fit import draw_pairs

        box = self._runs.box
        table = pd.DataFrame(box.join(self._values), columns=box.labels())
        return draw_pairs(table, self._sample.weights, table.columns[box.log_axes], names)

    def _repr_html_(self) -> str:
        return in_notebook(self.verdict, self.intervals(), self.plot())

    def __repr__(self) -> str:
        tables = (x.to_string(float_format=number, max_rows=20) for x in (self.intervals(), self.targets))
        return "\n".join([*self.verdict, *tables])


def abc(
    model: Model | Agents | FitLike,
    parameters: Mapping[str, object] | None = None,
    *,
    unknowns: Ranges,
    targets: Mapping[str, Target],
    max_runs: int = 10_000_000,
    constraints: Sequence[str] = (),
    priors: Mapping[str, object] | None = None,
    roughness: Mapping[str, float] | None = None,
    engine: str | None = None,
    graph: object = None,
    per_edge: bool = False,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    n: int = 2000,
    seed: int = 0,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> AbcResult:
    """Draw the unknowns that meet some targets, by sequential Monte Carlo on every core or device.

    The arguments that it shares with `fit` and `ensemble` mean the same here. An unknown with no prior is
    uniform within its bounds, or log-uniform if its range is `"log"`.

    Args:
        targets: What is known, by name. A run must lie within each range, and is weighted by the density of
            each distribution. No tolerance is left at the end, so the posterior is exact.
        n: The effective number of draws to reach.
        max_runs: The budget. The verdict says if it ended the work early.
        engine: By default the deterministic model. With an engine of `ensemble`, each draw is one stochastic
            run, and unknown numbers of people are rounded.
        seed: The same seed gives the same draws, on any number of workers.

    Examples:
        >>> import jaxepi as je
        >>> found = je.abc(
        ...     je.models.sir, unknowns={"beta": (0.1, 1)}, initial={"I": 10}, population=1e5, days=730,
        ...     targets={"size": je.Target(je.final("R"), (30_000, 40_000))},
        ... )
        >>> found.converged, round(found.parameters["beta"], 2)
        (True, 0.12)
    """
    n, chosen = as_count(n, "n"), None
    if not targets:
        raise InputError("abc needs a target, as in targets={'size': Target(jaxepi.final('R'), (300, 400))}.")
    given = Given(model, parameters, initial, population, start)
    if engine not in (None, "ode") or graph is not None or per_edge or isinstance(model, Agents):
        if solver is not None:
            raise InputError("solver= belongs to the deterministic model. Leave out it or the engine.")
        chosen, given = ChosenEngine.checked(expand_fit(given, whole_people=True), engine, graph, per_edge)
    calibration = Calibration({}, unknowns, targets, constraints, priors, roughness, seed=seed).checked()
    # BLAS could round differently on another number of threads.
    with jax.enable_x64(bool(chosen) or jax.enable_x64.value), threadpool_limits(1, "blas"):
        options = Span(days, end, times), Integration(rtol, step, solver), Workers(cluster=cluster)
        setting = Setting.checked(given, *options, is_stochastic=bool(chosen))
        runs = TargetRuns(setting, calibration, chosen, as_count(max_runs, "max_runs"))
        with ProgressBar("Runs, of the budget", runs.budget, progress) as runs.bar, recording() as paths:
            reached = Smc(runs, runs.left, runs.ranges, runs.box.size, runs.random).sampled(n)
            problems = list(faults(runs, reached, n))
    rising = list(unfinished_peaks(runs, reached.sample))
    summary = ["Do not rely on these draws.", *problems] if problems else [headline(runs, reached, n)]
    if failures := runs.failures():
        failures.append("Those count as missing the targets.")
    if warnings := summary * (bool(problems) or reached.sample.ess < n) + failures + rising:
        warn(" ".join(warnings))
    counts = runs.budget - runs.left(), int(runs.statuses[1:].sum()) + runs.undefined
    verdict = *summary, *failures, *rising, *(() if problems else bound_remarks(runs, reached))
    return AbcResult(verdict, not problems, *counts, str(paths), runs, reached.sample)
