"""The result of a search, judged on runs that were checked apart from the optimiser."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._control.controls import DecisionVariables
from jaxepi._control.problem import ControlProblem
from jaxepi._engines.records import Record
from jaxepi._engines.run import labels
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._words import Printed, listed, number

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

RESERVED = frozenset({"cost", "effort", "feasible", "policy", "draw", "time"})
UNFINISHED = "The search stopped before it converged, so a cheaper schedule may exist."
# The relative amount by which a checked run may exceed a limit.
TOLERANCE = 3e-4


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
    schedule: "pd.DataFrame"
    comparison: "pd.DataFrame"
    # For the figure: each control over policy and time; each limited course, over draws too, and its limits.
    _controls: "xr.Dataset" = field(kw_only=True)
    _courses: "xr.Dataset" = field(kw_only=True)

    def plot(self) -> "Figure":
        """Draw the schedule and what it limits, beside doing nothing and the best constant.

        With draws, a line is their median and its band holds them all.
        """
        from jaxepi.plot._policy import draw_policy

        return draw_policy(self._controls, self._courses, self.comparison["feasible"])

    def __repr__(self) -> str:
        return "\n".join([*self.verdict, "", self.comparison.to_string(float_format=number)])


def describe(
    problem: ControlProblem,
    variables: DecisionVariables,
    found: Mapping[str, Mapping[str, np.ndarray]],
    converged: bool,
    given: Mapping[str, object],
    window: range,
    every: int,
) -> Policy:
    import pandas as pd

    policies = {**found, "nothing": problem.idle}
    schedules = {name: np.concatenate([each[name] for each in policies.values()]) for name in problem.idle}
    values, effort, limits = problem.checked(schedules), variables.effort(schedules), problem.limits
    table = {"cost": problem.cost(values, effort), "effort": effort}
    excess, broken = limits.excess(values), []
    for owner, constraint in enumerate(problem.constraints):
        rows = np.flatnonzero(limits.owners == owner)
        draw, row = np.divmod(excess[..., rows].reshape(len(policies), -1).argmax(axis=1), len(rows))
        table[constraint.name] = values[np.arange(len(policies)), draw, limits.columns[rows[row]]]
        if excess[0, draw[0], rows[row[0]]] > TOLERANCE:
            reached, end = table[constraint.name][0], limits.ends[rows[row[0]]]
            broken.append(f"{constraint.name} at {number(reached)} against a limit of {number(end)}")
    if problem.budget is not None and effort[0] > problem.budget * (1 + TOLERANCE):
        broken.append(f"an effort of {number(effort[0])} against a budget of {number(problem.budget)}")
    table["feasible"] = problem.excess(values, effort) <= TOLERANCE
    comparison = pd.DataFrame(table, pd.Index(list(policies), name="policy"))
    opens, start = np.array(window[::every]), problem.setting.start
    index = (
        pd.Index(opens, name="day") if start is None else pd.Index(dates_at(opens + 1, start), name="date")
    )
    periods = {c.name: schedules[c.address][0, c.days][::every] for c in problem.controls}
    controls, courses = _over_time(problem, schedules, values, list(policies))
    if broken:
        verdict = [
            f"No feasible schedule was found: the closest has {listed(broken)}.",
            "Widen the control's bounds, let it act earlier, or relax the limits or the budget.",
        ]
    else:
        verdict = _findings(problem, comparison, schedules) + _cautions(problem, courses, converged)
    best = problem.schedules({name: rows[0] for name, rows in schedules.items()})
    return Policy(
        tuple(verdict),
        not broken,
        converged,
        float(table["cost"][0]),
        {**given, **best},
        pd.DataFrame(periods, index),
        comparison,
        _controls=controls,
        _courses=courses,
    )


def _findings(
    problem: ControlProblem, comparison: "pd.DataFrame", schedules: Mapping[str, np.ndarray]
) -> list[str]:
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


def _cautions(problem: ControlProblem, courses: "xr.Dataset", converged: bool) -> list[str]:
    cautions = [] if converged else [UNFINISHED]
    for name, course in courses.data_vars.items():
        most, last = course.attrs.get("high"), course.values[0, :, -2:]
        if most is not None and ((last[:, 1] > last[:, 0]) & (last[:, 1] > most[-1] / 2)).any():
            cautions.append(
                f"{name} is still rising on the last day: the schedule may only put a wave off until after "
                "the run. Try more days."
            )
    return cautions


def _over_time(
    problem: ControlProblem, schedules: Mapping[str, np.ndarray], values: np.ndarray, policies: list[str]
) -> tuple["xr.Dataset", "xr.Dataset"]:
    import xarray as xr

    setting, outputs = problem.setting, problem.runner.simulator.outputs
    times = setting.times
    coords = {"policy": policies, "time": labels(setting.model, times, setting.start)["time"]}
    controls = {}
    for control in problem.controls:
        during = np.searchsorted(control.schedule.times, np.minimum(times, times[-2]), side="right")
        unit = {"units": setting.model.parameters[control.name].unit}
        controls[control.name] = ("policy", "time"), schedules[control.address][:, during], unit
    ends = {each.name: {"low": each.low, "high": each.high} for each in problem.constraints}
    records = {each.name: each.output for each in problem.constraints if isinstance(each.output, Record)}
    courses = {}
    for name, columns in problem.places.items():
        if outputs.dims(name, columns.shape, len(times)) == ("time",):
            # The counts of a flow have no value at time 0.
            blank = (len(times) - len(columns), 0)
            course = np.pad(values[..., columns], [(0, 0), (0, 0), blank], constant_values=np.nan)
            sides = {side: end for side, end in ends.get(name, {}).items() if end is not None}
            attrs: dict[str, object] = {
                side: np.pad(np.broadcast_to(end, columns.shape), blank, "edge")
                for side, end in sides.items()
            }
            if name in records:
                attrs["units"] = "people in each interval" if blank[0] else "people"
            courses[name] = ("policy", "draw", "time"), course, attrs
    return xr.Dataset(controls, coords), xr.Dataset(courses, coords)
