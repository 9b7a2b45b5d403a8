"""The public call."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi._analyses.fitting.alignment import read_window
from jaxepi._analyses.fitting.exploring import check_optimizer, spread_starts
from jaxepi._analyses.fitting.observed import Observed
from jaxepi._analyses.fitting.problem import Problem
from jaxepi._analyses.fitting.result import Fit
from jaxepi._analyses.fitting.search import search
from jaxepi._analyses.fitting.unknowns import make_box
from jaxepi._analyses.fitting.verdict import judge, notes_on_data
from jaxepi._analyses.ranges import Ranges, parse_ranges
from jaxepi._analyses.setting import Setting
from jaxepi._errors import JaxepiWarning
from jaxepi._model.calendar import DateLike, as_date
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_count


def fit(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    unknowns: Ranges,
    observe: Mapping[str, Observed],
    constraints: Sequence[str] = (),
    initial: Mapping[str, Any] | None = None,
    population: Any = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    starts: int = 64,
    seed: int = 0,
    optimizer: Any = None,
    optimizer_steps: int = 10,
    rtol: float = 1e-6,
    solver: Any = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Fit:
    """Find the values of some unknowns that bring a model closest to data.

    Many starts run at once. Each takes a few steps of an optax optimiser, then Levenberg-Marquardt steps to
    its minimum. The arguments that it shares with `simulate` mean the same here.

    Args:
        unknowns: Names, which take their declared bounds; or for each name `(low, high)`,
            `(low, high, "log")` or `None`. An unknown's value in `parameters` or `initial` is the first start.
        observe: The data, by name.
        constraints: Orderings that must hold, such as `"alpha_E > alpha_I"`.
        start: The date that closes at time 0. The window opens on the day after it.
        end: The last date of the window; by default, that of the data.
        days: The length of the window, in place of `end`.
        starts: How many points to start from.
        seed: Fixes the starts.
        optimizer: Any optax optimiser. It sees the logarithm of the loss over logits. By default, Adam.
        optimizer_steps: How many steps it takes.
        progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.
        cluster: The address of a Ray cluster over which to spread the starts.

    Examples:
        >>> import jaxepi as je
        >>> truth = je.simulate(je.models.sir, {"beta": 0.3}, initial={"I": 10}, population=1e6, days=90)
        >>> fit = je.fit(
        ...     je.models.sir, unknowns=["beta", "gamma"], initial={"I": 10}, population=1e6,
        ...     observe={"cases": je.Observed(truth.flows["infection"], flow="infection")},
        ... )
        >>> round(fit.parameters["beta"], 4), fit.converged
        (0.3, True)
    """
    count, seed = as_count(starts, "starts"), as_count(seed, "seed", 0)
    steps = as_count(optimizer_steps, "optimizer_steps", 0)
    check_optimizer(optimizer)
    ranges = parse_ranges(unknowns, "unknowns")
    date = None if start is None else as_date(start, "start")
    rows, times = read_window(observe, date, end, days)
    setting = Setting.of(
        model,
        parameters,
        ranges,
        initial=initial,
        population=population,
        times=times,
        start=date,
        rtol=rtol,
        solver=solver,
    )
    problem = Problem(setting, *make_box(setting, ranges, constraints), observe, rows)
    for note in notes_on_data(problem):
        warnings.warn(note, JaxepiWarning, stacklevel=2)
    return judge(
        problem,
        search(problem, spread_starts(problem.guess, count, seed), optimizer, steps, progress, cluster),
    )
