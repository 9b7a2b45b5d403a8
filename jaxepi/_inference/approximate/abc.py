"""The public function `abc`."""

from collections.abc import Mapping, Sequence

import jax
from threadpoolctl import threadpool_limits

from jaxepi._batching.kernel import recording
from jaxepi._batching.workers import ProgressBar, Workers
from jaxepi._engines.agents.declaration import Agents
from jaxepi._errors import InputError, warn
from jaxepi._inference.approximate.result import AbcResult
from jaxepi._inference.approximate.runs import TargetRuns
from jaxepi._inference.approximate.smc import Smc
from jaxepi._inference.approximate.verdict import faults, headline, remarks
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.problem.targets import Target
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_count
from jaxepi._running.ensemble.engines import ChosenEngine
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Setting, Span


def abc(
    model: Model | Agents,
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
        chosen, given = ChosenEngine.checked(unfitted(given, whole_people=True), engine, graph, per_edge)
    calibration = Calibration.checked(
        None,
        unknowns,
        constraints=constraints,
        priors=priors,
        roughness=roughness,
        targets=targets,
        seed=seed,
    )
    # BLAS could round differently on another number of threads.
    with jax.enable_x64(bool(chosen) or jax.enable_x64.value), threadpool_limits(1, "blas"):
        options = Span(days, end, times), Integration(rtol, step, solver), Workers(cluster=cluster)
        setting = Setting.checked(given, *options, is_stochastic=bool(chosen))
        runs = TargetRuns(setting, calibration, chosen, as_count(max_runs, "max_runs"))
        with ProgressBar("Runs, of the budget", runs.budget, progress) as runs.bar, recording() as paths:
            reached = Smc(runs, runs.left, runs.ranges, runs.box.size, runs.random).sampled(n)
            wrong = list(faults(runs, reached, n))
    opening = ["Do not rely on these draws.", *wrong] if wrong else [headline(runs, reached, n)]
    if failures := runs.failures():
        failures.append("Those count as missing the targets.")
    if said := opening * (bool(wrong) or reached.sample.ess < n) + failures:
        warn(" ".join(said))
    counts = runs.budget - runs.left(), int(runs.statuses[1:].sum()) + runs.undefined
    verdict = *opening, *failures, *(() if wrong else remarks(runs, reached))
    return AbcResult(verdict, not wrong, *counts, str(paths), runs, reached.sample)
