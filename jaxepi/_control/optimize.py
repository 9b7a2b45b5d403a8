"""The search for the best policy: the best constant first, then descents from several starts."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxepi._batching.workers import ProgressBar, Workers
from jaxepi._control.controls import DecisionVariables, as_window, parse_controls
from jaxepi._control.descent import Candidate, assess, descend
from jaxepi._control.policy import RESERVED, UNFINISHED, Policy, describe, out_of_sample
from jaxepi._control.problem import ControlProblem, parse_constraints
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._engines.outputs import Output
from jaxepi._errors import InputError, JaxepiWarning, warn
from jaxepi._inference.result import Fit
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_amount, as_count
from jaxepi._running.designs import Design, Quasirandom
from jaxepi._running.fitted import Given, StoredDraws
from jaxepi._running.ranges import Ranges
from jaxepi._running.runner import warn_of_jumps
from jaxepi._running.scenarios import planned
from jaxepi._running.setting import Integration, Setting, Span

# Limits are kept to 0.01%, which takes runs that are ten times as accurate.
_LOOSEST_RTOL = 1e-5
# The levels of each control that are tried as constants, to start the first descent from.
_CONSTANTS_TRIED = 32
# Enough fresh draws to see a risk of about one percent.
_FRESH = 500


def optimize(
    model: Model | Fit,
    parameters: Mapping[str, object] | None = None,
    *,
    control: Ranges,
    limits: Mapping[str, object] | None = None,
    cost: Output | None = None,
    price: float | None = None,
    budget: float | None = None,
    every: int = 7,
    during: object = None,
    over: Mapping[str, object] | Design | None = None,
    draws: int | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    starts: int = 3,
    seed: int = 0,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Policy:
    """Find the schedule of a bounded control that costs least and keeps to the limits.

    Doing nothing leaves the control at its value in `parameters`, or its default. The *effort* of a schedule
    is its distance from that value, summed over the days. The search follows exact gradients to a local
    optimum from each start, and the best is simulated again with the error check. The arguments that it
    shares with `simulate` mean the same here.

    Args:
        control: The parameters to set: names, which take their declared bounds, or `(low, high)` for each.
        limits: `{"C": 500}` keeps a compartment or a daily flow at or below 500 on every day. For any
            output of `sweep`, give `name: (output, most)` or `name: (output, least, most)`.
        cost: An output to minimise, such as `final("D")`, or a function of the run. By default, the effort.
        price: What a unit of effort adds to `cost`.
        budget: The most effort that may be spent.
        every: The days for which each value of the control holds.
        during: When the policy may act, as `(from, until)` in days or as its first and last date.
            By default throughout; but in a run that outlasts a `Fit`, from where its data end.
        over: Uncertain inputs, as in `sweep` or from `Fit.draws`. One schedule then keeps to the limits
            in every draw, at the least mean cost. The verdict says how often it fails in fresh draws.
        draws: With a `Fit`, that many draws of its unknowns are used as `over`, or are crossed with it.
        starts: How many descents to make: from the best constant, from doing least, and then at random.
        seed: Sets the random starts and the draws.
        cluster: The address of a Ray cluster for the large batches of runs that many draws make.

    Returns:
        The policy, compared with doing nothing and with the best constant. If no schedule keeps to the
        limits, it warns, `feasible` is false, and the schedule is the one that comes closest.
    """
    every, starts, seed = as_count(every, "every"), as_count(starts, "starts"), as_count(seed, "seed", 0)
    parsed = parse_constraints(limits)
    for name in RESERVED.intersection(constraint.name for constraint in parsed):
        raise InputError(f"The result already has something named {name!r}. Rename that limit.")
    if cost is None and not parsed:
        raise InputError("With no cost and no limits, the best policy is to do nothing. Give either.")
    price = float(cost is None) if price is None else as_amount(price, "price", may_be_zero=cost is not None)
    budget = None if budget is None else as_amount(budget, "budget")
    call, workers = Given(model, parameters, initial, population, start), Workers(progress, cluster)
    setting = Setting.checked(call, Span(days, end), Integration(rtol, step, solver), workers)
    fitted, model = setting.fitted, setting.model
    with warnings.catch_warnings():
        # A series for the control may well end where the policy takes over. Other warnings recur below.
        warnings.simplefilter("ignore", JaxepiWarning)
        plain, design = planned(setting, over, draws, seed)
    last = len(plain.times) - 1
    if during is None and fitted and fitted.days <= last - 1:
        during = math.ceil(fitted.days), last
    acting = as_window(during, last, plain.start)
    controls = parse_controls(model, plain.inputs, control, acting)
    for address in plain.addresses:
        if address.part != "initial" and address.key in (each.name for each in controls):
            raise InputError(
                f"{address.name!r} is both drawn and controlled. Leave it out of the draws, or control a "
                "separate parameter that scales it, as model.scale adds one."
            )
    idle = {**(setting.parameters or {}), **{each.name: each.schedule for each in controls}}
    varied = [*(each.address for each in controls), *plain.varied]
    accuracy = Accuracy.of(min(plain.accuracy.rtol, _LOOSEST_RTOL), step, solver, plain.accuracy.dtype)
    controlled = setting.varying(varied, parameters=idle, accuracy=accuracy, fitted=None)
    rows = {} if design is None else design._rows(range(len(design)))
    for name, values in rows.items():
        if np.isnan(values).any():
            raise InputError(f"The draws of {name!r} include NaN. Leave those draws out.")
    problem = ControlProblem(controlled, controls, rows, cost, price, parsed, budget)
    flat, variables = (DecisionVariables(controls, acting, each) for each in (len(acting), every))
    with ProgressBar("Descents", starts + 1, progress) as bar:
        constant = _best_constant(problem, flat, seed)
        bar.advance(1)
        best = _search(problem, variables, np.repeat(constant.x, variables.periods), starts, seed, bar)
    schedules = {"optimal": variables.values(best.x[None]), "constant": flat.values(constant.x[None])}
    policy = describe(problem, variables, schedules, best.converged)
    coarse = problem.runner.warn_if_step_is_coarse(problem.crossed(schedules["optimal"]))
    jumps = warn_of_jumps(model, [each.name for each in controls])
    if not (policy.feasible and policy.converged):
        warn(UNFINISHED if policy.feasible else " ".join(policy.verdict))
    risk = []
    if policy.feasible and parsed and problem.count > 1:
        if isinstance(over, Quasirandom):
            over = Quasirandom(over._ranges, _FRESH if draws is None else len(over), over._seed + 1)
        count = draws and _FRESH
        if draws and fitted and isinstance(fitted.draw, StoredDraws):
            # A folder has no fresh draws but those after the ones in use.
            rest = fitted.draw.after(draws)
            setting, count = replace(setting, fitted=replace(fitted, draw=rest)), min(_FRESH, rest.size)
        is_random = isinstance(over, Quasirandom) if draws is None else count
        fresh = planned(setting, over, count, seed + 1)[1] if is_random else None
        risk = out_of_sample(
            problem, schedules["optimal"], {} if fresh is None else fresh._rows(range(len(fresh)))
        )
    return replace(policy, verdict=(*policy.verdict, *risk, *filter(None, [*coarse, *jumps])))


def _best(*candidates: Candidate) -> Candidate:
    """The best candidate, preferring one that has converged if it is as good up to rounding."""
    lowest = min(candidates, key=lambda each: each.rank)
    alike = (each for each in candidates if each.converged and np.allclose(each.rank, lowest.rank, 1e-5, 0))
    return min(alike, key=lambda each: each.rank, default=lowest)


def _improved(problem: ControlProblem, variables: DecisionVariables, start: Candidate) -> Candidate:
    """A descent, after a search for a feasible schedule if the start violates a limit."""
    if not start.feasible:
        start = _best(start, descend(problem, variables, start.x, rescue=True))
    if not start.feasible:
        return start
    return _best(start._replace(converged=False), descend(problem, variables, start.x))


def _best_constant(problem: ControlProblem, flat: DecisionVariables, seed: int) -> Candidate:
    corners = np.vstack([np.zeros(flat.count), np.eye(flat.count)])
    problem.refine(flat.values(np.vstack([corners, corners[1:] / 2])))
    shares = np.linspace(0, 1, _CONSTANTS_TRIED + 1)[:, None, None]
    mixed = np.random.default_rng(seed).random(((flat.count - 1) * _CONSTANTS_TRIED, flat.count))
    points = np.vstack([(shares * np.eye(flat.count)).reshape(-1, flat.count), mixed])
    return _verified(problem, flat, _improved(problem, flat, _best(*assess(problem, flat, points))))


def _search(
    problem: ControlProblem,
    variables: DecisionVariables,
    constant: np.ndarray,
    starts: int,
    seed: int,
    bar: ProgressBar,
) -> Candidate:
    random = np.random.default_rng(seed)
    # Random starts are smooth curves, since noise from period to period averages out to a constant.
    where, ways = np.linspace(0, 3, variables.periods), variables.count // variables.periods
    waves = [np.interp(where, range(4), knots) for knots in random.random((starts * ways, 4))]
    points = np.vstack([constant, np.zeros(variables.count), np.reshape(waves, (starts, -1))])[:starts]
    found: list[Candidate] = []
    for start in assess(problem, variables, points):
        if any(each.feasible for each in found):
            found.append(descend(problem, variables, start.x))
        else:
            found.append(_improved(problem, variables, start))
        bar.advance(1)
    return _verified(problem, variables, _best(*found))


def _verified(problem: ControlProblem, variables: DecisionVariables, found: Candidate) -> Candidate:
    """Re-optimise `found` for as long as its runs need a finer solver step."""
    while problem.refine(variables.values(found.x[None])):
        found = _improved(problem, variables, assess(problem, variables, found.x[None])[0])
    return found
