"""The result of a search, judged on runs that were checked apart from the optimiser."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._batching.rows import count_of
from jaxepi._control.controls import DecisionVariables
from jaxepi._control.problem import ControlProblem
from jaxepi._engines.outputs import Record
from jaxepi._engines.run import labels
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._running.runner import Rows
from jaxepi._words import Printed, listed, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESERVED = frozenset({"cost", "effort", "feasible", "policy", "draw", "time"})
HOLDS = "It keeps to them in all of"
UNFINISHED = "The search stopped before it converged, so a cheaper schedule may exist."
# The relative amount by which a checked run may exceed a limit.
_TOLERANCE = 3e-4
# Fewer values than this are taken as chosen cases, rather than a random sample.
_FEWEST_DRAWS = 10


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
    parameters: dict[str, Any]
    schedule: pd.DataFrame
    comparison: pd.DataFrame
    _courses: list[xr.DataArray] = field(kw_only=True)

    def plot(self) -> "Figure":
        """Draw the schedule and what it limits, beside doing nothing and the best constant.

        With draws, a line is their median and its band holds them all.
        """
        from jaxepi.plot._policy import draw_policy

        return draw_policy(self._courses, self.comparison["feasible"])

    def __repr__(self) -> str:
        return "\n".join([*self.verdict, "", self.comparison.to_string(float_format=number)])


def describe(
    problem: ControlProblem, variables: DecisionVariables, found: Mapping[str, Rows], converged: bool
) -> Policy:
    policies = {**found, "nothing": problem.idle}
    schedules = {name: np.concatenate([each[name] for each in policies.values()]) for name in problem.idle}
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
    schedule = pd.DataFrame(
        {c.name: schedules[c.address][0, c.days][:: variables.every] for c in problem.controls}, index
    )
    courses = list(_over_time(problem, schedules, values, list(policies)))
    if broken:
        verdict = [
            f"No feasible schedule was found: the closest has {listed(broken)}.",
            "Widen the control's bounds, let it act earlier, or relax the limits or the budget.",
        ]
    else:
        verdict = _findings(problem, comparison, schedules) + [UNFINISHED] * (not converged)
        verdict += [
            f"{each.name} is still rising on the last day: the schedule may only put a wave off until after "
            "the run. Try more days."
            for each in courses
            if "high" in each.coords
            and (each[0, :, -1] > np.fmax(each[0, :, -2].values, each["high"][-1].item() / 2)).any()
        ]
    best = {c.name: c.schedule._of(c.schedule.times, schedules[c.address][0]) for c in problem.controls}
    parameters, cost = {**(problem.setting.parameters or {}), **best}, float(table["cost"][0])
    return Policy(
        tuple(verdict), not broken, converged, cost, parameters, schedule, comparison, _courses=courses
    )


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
        coords, unit = {"policy": policies, "time": clock}, setting.model.parameters[control.name].unit
        yield xr.DataArray(schedules[control.address][:, during], coords, None, control.name, {"units": unit})
    limited = {each.name: each for each in problem.constraints}
    for name, columns in problem.places.items():
        if problem.runner.simulator.outputs.dims(name, columns.shape, len(times)) == ("time",):
            coords = {"policy": policies, "time": clock[-len(columns) :]}
            course = xr.DataArray(values[..., columns], coords, ("policy", "draw", "time"), name)
            course.attrs["long_name"] = setting.model._title(name)
            _, output, low, high = limited.get(name, [None] * 4)
            if isinstance(output, Record):
                course.attrs["units"] = "people" if len(columns) == len(times) else "people in each interval"
            ends = {side: end for side, end in (("low", low), ("high", high)) if end is not None}
            yield course.assign_coords(
                {x: ("time", np.broadcast_to(end, columns.shape)) for x, end in ends.items()}
            )


def out_of_sample(problem: ControlProblem, schedule: Rows, fresh: Rows) -> list[str]:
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
