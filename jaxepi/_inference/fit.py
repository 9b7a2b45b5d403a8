"""The public functions `fit` and `fit_regions`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError, SolverError, warn
from jaxepi._inference.call import BY_REGION, FitCall, Name
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.pooling import Pool
from jaxepi._inference.problem.pose import pose
from jaxepi._inference.problem.priors import Roughness
from jaxepi._inference.problem.problem import Calibration, StatedProblem, or_empty
from jaxepi._inference.problem.targets import Target
from jaxepi._inference.result import Fit
from jaxepi._inference.searching.search import search
from jaxepi._inference.verdict import grade
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Setting, Span

if TYPE_CHECKING:
    import optax

# The fraction of starts that find the best minimum levels off here, in benchmarks/starts.py.
OPTIMIZER_STEPS = 10


def fit(
    model: Model | StatedProblem,
    parameters: Mapping[str, object] | None = None,
    *,
    unknowns: Ranges | None = None,
    observe: Mapping[str, Observed] | None = None,
    targets: Mapping[str, Target] | None = None,
    constraints: Sequence[str] = (),
    priors: Mapping[str, object] | None = None,
    roughness: Roughness | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    optimizer_steps: int = OPTIMIZER_STEPS,
    engine: str | None = None,
    particles: int = 2000,
    volatility: Mapping[str, float] | None = None,
    fluctuation: Mapping[str, float] | None = None,
    starts_from: Mapping[str, object] | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    starts: int = 64,
    seed: int = 0,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Fit:
    """Find the values of some unknowns that bring a model closest to data, to targets, or to both.

    Many starts run at once. Each takes a few steps of an optax optimiser, then Levenberg-Marquardt steps to
    its minimum. The arguments that it shares with `simulate` mean the same here.

    Args:
        model: A `Model`; or a problem from `read_petab`, which brings its own `unknowns`, `observe`, `priors`
            and `starts_from`.
        unknowns: Names, which take their declared bounds; or for each name `(low, high)`,
            `(low, high, "log")` or `None`. A value in `parameters` or `initial` is the first start.
        observe: The data, by name.
        targets: What is known of outputs such as R0 or the final size, by name: beside the data, or alone.
        constraints: Orderings that must hold, such as `"alpha_E > alpha_I"`.
        priors: A SciPy distribution for any of the unknowns, cut to its bounds. The fit is then the mode of
            the posterior. One under `"log(beta)"` is of the logarithm, and the mode is on that scale.
        roughness: For the values of a schedule, as in `{"beta.values": 0.3}`, the typical change from one
            knot to the next: of the logarithm if the range is `"log"`, else of the value. It is fitted if it
            is `None` or a range `(low, high)`, or if only the names are listed.
        engine: `"binomial"` or `"exact"` fits the stochastic model, by iterated particle filtering.
        particles: With `volatility` and `fluctuation`: for such a fit, as in `particle_filter`. A spread that
            is given here can be an unknown too, as `beta_volatility`.
        start: The initial state is at the end of this date, and the window begins on the next.
        end: The last date of the window; by default, that of the data.
        days: The length of the window, in place of `end`.
        starts: How many points to start from.
        starts_from: Distributions as in `priors`, from which the starts of those unknowns are drawn.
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
    stated = None
    if isinstance(model, StatedProblem):
        stated, model = model, model.model
        observe = stated.observe if observe is None else observe
        unknowns, priors, starts_from = stated._with(unknowns, priors, starts_from)
    given, terms = Given(model, parameters, initial, population, start), None
    if engine is not None and engine != "ode":
        from jaxepi._inference.filtering.bootstrap import read_filter_terms
        from jaxepi._inference.filtering.fitting import fit_by_filter

        if any(each is not None for each in (solver, optimizer, cluster)):
            raise InputError(
                "solver=, optimizer= and cluster= belong to a deterministic fit. Leave them out."
            )
        if targets:
            raise InputError(
                "A particle filter follows series, and takes no targets. For targets on a stochastic model "
                "use abc with engine=, or leave engine out."
            )
        unknowns = unknowns or {}
        given, terms = read_filter_terms(given, engine, particles, volatility, fluctuation, unknowns)
    elif volatility or fluctuation:
        raise InputError("volatility= and fluctuation= need a stochastic fit. Add engine='binomial'.")
    to_fit = or_empty(observe), unknowns, or_empty(targets), constraints, priors, roughness
    calibration = Calibration(*to_fit, starts, starts_from, seed, optimizer, optimizer_steps)
    integration, workers = Integration(rtol, step, solver), Workers(progress, cluster)
    setting = FitCall(given, Span(days, end), integration, workers, calibration).setting()
    calibration = calibration.checked()
    try:
        return fit_one(setting, calibration) if terms is None else fit_by_filter(setting, calibration, terms)
    except SolverError:
        if stated is not None:
            stated._explain_failure(parameters)
        raise


def fit_one(setting: Setting, calibration: Calibration) -> Fit:
    problem = pose(setting, calibration)
    for note in problem.notes:
        warn(note)
    return grade(*search({"the fit": problem}))


def fit_regions(
    model: Model,
    parameters: Mapping[str, object] | None = None,
    *,
    regions: Mapping[Name, Mapping[str, object]],
    unknowns: Ranges | None = None,
    observe: Mapping[str, Observed] | None = None,
    targets: Mapping[str, Target] | None = None,
    shared: Sequence[str] = (),
    pooled: Sequence[str] | Mapping[str, float | None] = (),
    constraints: Sequence[str] = (),
    priors: Mapping[str, object] | None = None,
    roughness: Roughness | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    optimizer_steps: int | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    starts: int = 64,
    seed: int = 0,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> dict[Name, Fit]:
    """Fit one model to many regions, or many outbreaks, each with values of its own or in common.

    Regions with the same unknowns and the same length of window run in one batch, and compile once.
    The arguments that it shares with `fit` mean the same here, and hold for every region.

    Args:
        regions: For each name, the arguments of `fit` in which it differs, such as `observe`.
            A mapping adds to the common one, and anything else replaces it.
        shared: Unknowns that have one value in all regions.
        pooled: Unknowns that differ between regions, but are shrunk toward each other (partial pooling),
            more so where data are weak. Their spread is learned, or given, as in `{"beta": 0.1}`: a standard
            deviation, of the logarithm if the range is `"log"`.
        optimizer_steps: By default none; or with an `optimizer`, as many as `fit` takes.
        starts: How many points each region starts from.

    Examples:
        >>> import jaxepi as je
        >>> sir = je.models.sir
        >>> def region(beta, people):
        ...     run = je.simulate(sir, {"beta": beta}, initial={"I": 10}, population=people, days=90)
        ...     cases = je.Observed(run.flows["infection"], flow="infection", covers="day")
        ...     return {"population": people, "observe": {"cases": cases}}
        >>> regions = {"north": region(0.3, 1e6), "south": region(0.2, 5e5)}
        >>> fits = je.fit_regions(sir, regions=regions, unknowns=["beta"], initial={"I": 10})
        >>> round(fits["south"].parameters["beta"], 4)
        0.2
    """
    if optimizer_steps is None:
        optimizer_steps = 0 if optimizer is None else OPTIMIZER_STEPS
    to_fit = or_empty(observe), unknowns, or_empty(targets), constraints, priors, roughness
    common = FitCall(
        Given(model, parameters, initial, population, start),
        Span(days, end),
        Integration(rtol, step, solver),
        Workers(progress, cluster),
        Calibration(*to_fit, starts, seed=seed, optimizer=optimizer, optimizer_steps=optimizer_steps),
    )
    problems = common.each_region(regions, lambda x: pose(x.setting(), x.calibration.checked()), BY_REGION)
    for name, problem in problems.items():
        for note in problem.notes:
            warn(f"{name}: {note}")
    if shared or pooled:
        named = {repr(name): each for name, each in problems.items()}
        if any(each.roughness_ranges for each in named.values()):
            named = {name: each.problem for name, each in zip(named, search(named), strict=True)}
        estimates = Pool(named, shared, pooled).fit()
    else:
        estimates = search({f"the fit of {name!r}": each for name, each in problems.items()})
    return dict(zip(problems, map(grade, estimates), strict=True))
