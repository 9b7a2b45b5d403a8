"""The public function `optimize`, and its result, which is checked by runs separate from the optimiser's."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._batching.rows import count_of
from jaxepi._batching.workers import ProgressBar, Workers
from jaxepi._control.descent import PolicySearch
from jaxepi._control.problem import (
    ControlProblem,
    DecisionVariables,
    as_window,
    parse_constraints,
    parse_controls,
)
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._engines.outputs import Output, Record
from jaxepi._engines.run import labels
from jaxepi._errors import InputError, JaxepiWarning, warn
from jaxepi._model.inputs.calendar import DateLike, dates_at
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_amount, as_count
from jaxepi._running.designs import Design, Quasirandom
from jaxepi._running.fitted import FitLike, Given, StoredDraws
from jaxepi._running.ranges import Ranges
from jaxepi._running.runner import Rows, warn_of_jumps
from jaxepi._running.scenarios import plan_runs
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._words import Printed, listed, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESERVED = frozenset({"cost", "effort", "feasible", "policy", "draw", "time"})
HOLDS = "It keeps to them in all of"
_UNFINISHED = "The search stopped before it converged, so a cheaper schedule may exist."
# The relative amount by which a checked run may exceed a limit.
_TOLERANCE = 3e-4
# Fewer values than this are taken as chosen cases, rather than a random sample.
_FEWEST_DRAWS = 10
# Limits are kept to 0.01%, which takes runs that are ten times as accurate.
_LOOSEST_RTOL = 1e-5
# Enough fresh draws to see a risk of about one percent.
_FRESH = 500


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Printed):
    """What `optimize` returns: the best schedule that it found.

    Attributes:
        verdict: What was found, in sentences.
        feasible: Whether it keeps to every limit. If not, it is the schedule that comes closest.
        converged: Whether its descent ended at a local optimum.
        cost: Its cost; with `over`, the mean.
        parameters: Those given, with a `Piecewise` for each control, as `simulate` and `sweep` take them.
        schedule: The value of each control in each period, by the day or date on which the period starts.
        comparison: For the policies `optimal`, `constant` and `nothing`: the cost, the effort, the value of
            each limited output where it is tightest, and whether all hold.
    """

    verdict: tuple[str, ...]
    feasible: bool
    converged: bool
    cost: float
    parameters: dict[str, object]
    schedule: pd.DataFrame
    comparison: pd.DataFrame
    _courses: list[xr.DataArray]

    def plot(self) -> "Figure":
        """Draw the schedule and what it limits, beside doing nothing and the best constant.

        With draws, a line is their median and its band holds them all.
        """
        from jaxepi.plot._runs import draw_policy

        return draw_policy(self._courses, self.comparison["feasible"])

    def __repr__(self) -> str:
        return "\n".join([*self.verdict, "", self.comparison.to_string(float_format=number)])


def _build_policy(
    problem: ControlProblem, variables: DecisionVariables, found: Mapping[str, Rows], converged: bool
) -> Policy:
    policies = {**found, "nothing": problem.baseline}
    schedules = {name: np.concatenate([x[name] for x in policies.values()]) for name in problem.baseline}
    values, effort, limits = problem.checked(schedules), variables.effort(schedules), problem.limits
    table = {"cost": problem.cost(values, effort), "effort": effort}
    excess, broken = limits.excess(values), []
    for owner, constraint in enumerate(problem.constraints):
        rows = np.flatnonzero(limits.owners == owner)
        draw, row = np.divmod(excess[..., rows].reshape(len(policies), -1).argmax(axis=1), len(rows))
        table[constraint.name] = values[np.arange(len(policies)), draw, limits.columns[rows[row]]]
        if excess[0, draw[0], rows[row[0]]] > _TOLERANCE:
            reached, end = table[constraint.name][0], limits.ends[rows[row[0]]]
            broken.append(f"{constraint.name} at {number(reached)} against a limit of {number(end)}")
    if problem.budget is not None and effort[0] > problem.budget * (1 + _TOLERANCE):
        broken.append(f"an effort of {number(effort[0])} against a budget of {number(problem.budget)}")
    table["feasible"] = problem.excess(values, effort) <= _TOLERANCE
    comparison = pd.DataFrame(table, pd.Index(list(policies), name="policy"))
    opens, start = np.array(variables.window[:: variables.every]), problem.setting.start
    index = pd.Index(dates_at(opens + 1, start), name="date") if start else pd.Index(opens, name="day")
    periods = {c.name: schedules[c.address][0, c.days][:: variables.every] for c in problem.controls}
    schedule, courses = pd.DataFrame(periods, index), [*_over_time(problem, schedules, values, [*policies])]
    if broken:
        verdict = [
            f"No feasible schedule was found: the closest has {listed(broken)}.",
            "Widen the control's bounds, let it act earlier, or relax the limits or the budget.",
        ]
    else:
        verdict = _findings(problem, comparison, schedules) + [_UNFINISHED] * (not converged)
        verdict += [
            f"{each.name} is still rising at the end: the schedule may only put a wave off until after "
            "the run. Lengthen it with days or end."
            for each in courses
            if "high" in each.coords
            and (each[0, :, -1] > np.fmax(each[0, :, -2].values, each["high"][-1].item() / 2)).any()
        ]
    best = {c.name: c.schedule._of(c.schedule.times, schedules[c.address][0]) for c in problem.controls}
    parameters, cost = {**(problem.setting.parameters or {}), **best}, float(table["cost"][0])
    return Policy(tuple(verdict), not broken, converged, cost, parameters, schedule, comparison, courses)


def _findings(problem: ControlProblem, comparison: pd.DataFrame, schedules: Rows) -> list[str]:
    optimal, constant, nothing = (row for _, row in comparison.iterrows())
    if optimal["effort"] == 0:
        return ["No schedule was found that is better than doing nothing."]
    keeps = " and keeps to every limit" if problem.constraints else ""
    scope = f" in all {problem.count:,} draws" if problem.count > 1 and keeps else ""
    mean = " on average" if problem.count > 1 and len(problem.cost_columns) else ""
    sentences = [f"The best schedule found costs {number(optimal['cost'])}{mean}{keeps}{scope}."]
    if constant["feasible"]:
        levels = (f"{c.name} = {schedules[c.address][1, c.days][0]:.4g}" for c in problem.controls)
        gain = (constant["cost"] - optimal["cost"]) / abs(constant["cost"] or np.nan)
        saving = f"; the schedule saves {gain:.1%} of that" if gain >= 5e-4 else ""
        sentences.append(
            f"The best constant policy, {', '.join(levels)}, costs {number(constant['cost'])}{saving}."
        )
    else:
        sentences.append("No constant policy was found that keeps to the limits.")
    if nothing["feasible"]:
        return [*sentences, f"Doing nothing costs {number(nothing['cost'])}."]
    reached = (f"{each.name} reaches {number(nothing[each.name])}" for each in problem.constraints)
    return [*sentences, f"Doing nothing breaks the limits: {', '.join(reached)}."]


def _over_time(
    problem: ControlProblem, schedules: Rows, values: np.ndarray, policies: list[str]
) -> Iterator[xr.DataArray]:
    """Each control by policy and time; then each output that has a value each day, with its limits."""
    setting, times = problem.setting, problem.setting.times
    clock = labels(setting.model, times, setting.start)["time"]
    for control in problem.controls:
        during = np.searchsorted(control.schedule.times, np.minimum(times, times[-2]), side="right")
        coords, declared = {"policy": policies, "time": clock}, setting.model.parameters[control.name]
        title = f"{control.name}: {declared.doc}" if declared.doc else control.name
        attrs = {"long_name": title, "units": declared.unit, "time_unit": setting.model.time_unit}
        yield xr.DataArray(schedules[control.address][:, during], coords, None, control.name, attrs)
    limited = {each.name: each for each in problem.constraints}
    for name, columns in problem.columns_of.items():
        if problem.runner.simulator.outputs.dims(name, columns.shape, len(times)) == ("time",):
            coords = {"policy": policies, "time": clock[-len(columns) :]}
            course = xr.DataArray(values[..., columns], coords, ("policy", "draw", "time"), name)
            course.attrs |= {"long_name": setting.model._title(name), "time_unit": setting.model.time_unit}
            _, output, low, high = limited.get(name, [None] * 4)
            if isinstance(output, Record) and setting.model._unit(output.name):
                course.attrs["units"] = "people" if len(columns) == len(times) else "people in each interval"
            for side, end in ("low", low), ("high", high):
                if end is not None:
                    course.coords[side] = "time", np.broadcast_to(end, columns.shape)
            yield course


def _out_of_sample(problem: ControlProblem, schedule: Rows, fresh: Rows) -> list[str]:
    """How often a schedule that is feasible in its draws breaks a limit in others."""
    remedy = " More draws, or a limit with some room to spare, lower that share."
    is_fresh = bool(fresh) and count_of(fresh) >= 5 * _FEWEST_DRAWS
    if not is_fresh and problem.count < _FEWEST_DRAWS:
        return []
    excess = problem.limits.excess(problem.checked(schedule, fresh if is_fresh else None))[0].max(axis=-1)
    broken, draws = np.mean(excess > _TOLERANCE), f"{len(excess):,} fresh draws"
    if is_fresh:
        risk = f"It breaks a limit in {broken:.1%} of {draws}, by at most {excess.max():.1%}.{remedy}"
        return [risk if broken else f"{HOLDS} {draws} too."]
    # Each binding draw would violate a limit in a schedule optimised without it (Calafiore and Campi 2005).
    binding = np.sum(excess > -_TOLERANCE)
    return [
        f"It meets a limit in {binding} of the draws. If they are a random sample, expect it to break one in "
        f"about {binding / (problem.count + 1):.0%} of fresh draws.{remedy * bool(binding)}"
    ]


def optimize(
    model: Model | FitLike,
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
            By default throughout; but in a run that outlasts a `Fit`'s data, from where they end.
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
    for name in _RESERVED.intersection(constraint.name for constraint in parsed):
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
        plain, design = plan_runs(setting, over, draws, seed)
    last = len(plain.times) - 1
    if during is None and fitted and fitted.data_end <= last - 1:
        during = math.ceil(fitted.data_end), last
    acting = as_window(during, last, plain.start)
    controls = parse_controls(model, plain.inputs, control, acting)
    for address in plain.addresses:
        if address.part != "initial" and address.key in (each.name for each in controls):
            raise InputError(
                f"{address.name!r} is both drawn and controlled. Leave it out of the draws, or control a "
                "separate parameter that scales it, as model.scale adds one."
            )
    baseline = {**(setting.parameters or {}), **{each.name: each.schedule for each in controls}}
    varied = [*(each.address for each in controls), *plain.varied]
    accuracy = Accuracy.of(min(plain.accuracy.rtol, _LOOSEST_RTOL), step, solver, plain.accuracy.dtype)
    controlled = setting.varying(varied, parameters=baseline, accuracy=accuracy, fitted=None)
    rows = {} if design is None else design._rows(range(len(design)))
    for name, values in rows.items():
        if np.isnan(values).any():
            raise InputError(f"The draws of {name!r} include NaN. Leave those draws out.")
    problem = ControlProblem(controlled, controls, rows, cost, price, parsed, budget)
    flat, variables = (DecisionVariables(controls, acting, each) for each in (len(acting), every))
    with ProgressBar("Descents", starts + 1, progress) as bar:
        constant = PolicySearch(problem, flat).best_constant(seed)
        bar.advance(1)
        best = PolicySearch(problem, variables).best(constant.x, starts, seed, bar)
    schedules = {"optimal": variables.values(best.x[None]), "constant": flat.values(constant.x[None])}
    policy = _build_policy(problem, variables, schedules, best.converged)
    coarse = problem.runner.warn_if_step_is_coarse(problem.crossed(schedules["optimal"]))
    jumps = warn_of_jumps(model, [each.name for each in controls])
    if not (policy.feasible and policy.converged):
        warn(_UNFINISHED if policy.feasible else " ".join(policy.verdict))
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
        fresh = plan_runs(setting, over, count, seed + 1)[1] if is_random else None
        rows = {} if fresh is None else fresh._rows(range(len(fresh)))
        risk = _out_of_sample(problem, schedules["optimal"], rows)
    return replace(policy, verdict=(*policy.verdict, *risk, *filter(None, [*coarse, *jumps])))
