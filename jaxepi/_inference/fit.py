"""The public call."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi._errors import InputError, warn
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.posing.pose import pose
from jaxepi._inference.posing.problem import Calibration
from jaxepi._inference.result import DeterministicFit, Fit
from jaxepi._inference.searching.search import search
from jaxepi._inference.verdict import judge
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Setting

OPTIMIZER_STEPS = 10


def fit(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    unknowns: Ranges,
    observe: Mapping[str, Observed],
    constraints: Sequence[str] = (),
    priors: Mapping[str, Any] | None = None,
    roughness: Mapping[str, float] | None = None,
    optimizer: Any = None,
    optimizer_steps: int = OPTIMIZER_STEPS,
    engine: str | None = None,
    particles: int = 2000,
    volatility: Mapping[str, float] | None = None,
    fluctuation: Mapping[str, float] | None = None,
    initial: Mapping[str, Any] | str | None = None,
    population: Any = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    starts: int = 64,
    seed: int = 0,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: Any = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Fit:
    """Find the values of some unknowns that bring a model closest to data.

    Many starts run at once. Each takes a few steps of an optax optimiser, then Levenberg-Marquardt steps to
    its minimum. The arguments that it shares with `simulate` mean the same here.

    Args:
        unknowns: Names, which take their declared bounds; or for each name `(low, high)`,
            `(low, high, "log")` or `None`. A value in `parameters` or `initial` is the first start.
        observe: The data, by name.
        constraints: Orderings that must hold, such as `"alpha_E > alpha_I"`.
        priors: A SciPy distribution for any of the unknowns, cut to its bounds. The fit is then the mode of
            the posterior.
        roughness: For the values of a schedule, as in `{"beta.values": 0.3}`, the typical change from one
            knot to the next: of the logarithm if the range is `"log"`, else of the value.
        engine: `"binomial"` or `"exact"` fits the model with its chance, by iterated particle filtering.
        particles: With `volatility` and `fluctuation`: for such a fit, as in `particle_filter`. A spread that
            is given here can be an unknown too, as `beta_volatility`.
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
    arguments = dict(locals())
    if engine not in (None, "ode"):
        from jaxepi._inference.filtering.fitting import fit_by_filter

        return fit_by_filter(arguments)
    if volatility or fluctuation:
        raise InputError("volatility= and fluctuation= need a stochastic fit. Add engine='binomial'.")
    return fit_one(Setting.of(arguments, needs_span=False), Calibration.of(arguments))


def fit_one(setting: Setting, calibration: Calibration) -> DeterministicFit:
    problem = pose(setting, calibration)
    for note in problem.notes:
        warn(note)
    return judge(*search({"the fit": problem}))
