"""The parameters that a policy sets, and the map from the optimiser's variables to their schedules."""

import datetime
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.inputs.addresses import locate
from jaxepi._model.inputs.calendar import day_of, is_date
from jaxepi._model.inputs.schedules import Piecewise, Schedule
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_count, brief
from jaxepi._running.ranges import Ranges, parse_ranges, range_at


class Control(NamedTuple):
    """One parameter that the policy sets.

    Attributes:
        idle: Its baseline value, without intervention.
        schedule: The baseline schedule, with a separate value for each day of the window.
        days: Where those days lie among the schedule's values.
    """

    name: str
    low: float
    high: float
    idle: float
    schedule: Piecewise
    days: slice

    @property
    def address(self) -> str:
        return f"{self.name}.values"

    @property
    def least(self) -> float:
        """The allowed value that is nearest to the baseline."""
        return min(max(self.idle, self.low), self.high)


def as_window(window: object, days: int, start: datetime.date | None) -> range:
    """The whole days on which the policy acts, each given by the time at which it starts."""
    if window is None:
        return range(days)
    if not isinstance(window, list | tuple) or len(window) != 2:
        raise InputError(f"during must be (from, until), in days or as dates, but it is {brief(window)}.")
    first, last = (
        int(day_of(end, start, "during")) - opens if is_date(end) else as_count(end, "Each end of during", 0)
        for end, opens in zip(window, (1, 0), strict=True)
    )
    if not 0 <= first < last <= days:
        raise InputError(f"during runs from day {first} to {last}. It must rise, within days 0 to {days}.")
    return range(first, last)


def parse_controls(model: Model, inputs: Inputs, control: Ranges, window: range) -> list[Control]:
    controls = []
    for name, given in parse_ranges(control, "control").items():
        if name not in model.parameters:
            raise unknown_name("control", name, model.parameters, f"model {model.name!r}")
        value = inputs.parameters[name]
        address = locate(model, inputs, f"{name}.values" if isinstance(value, Schedule) else name)
        span = range_at(address, given)
        if span.log or span.distribution is not None:
            raise InputError(f"The control {name!r} takes plain bounds: (low, high).")
        times = value.times if isinstance(value, Schedule) else np.zeros(0)
        values = value.values if isinstance(value, Schedule) else value[None]
        if values.ndim > 1:
            raise InputError(f"A control is one number for all strata, but {name!r} has {values[0].size}.")
        before, after = np.count_nonzero(times <= window.start), np.count_nonzero(times < window.stop)
        is_curve = isinstance(value, Schedule) and type(value) is not Piecewise
        if is_curve or np.ptp(values[before : after + 1]):
            raise InputError(
                f"{name!r} is given as a schedule that the control would discard. Give a number, or a "
                "Piecewise or Series that does not change while the policy acts."
            )
        # The value before the window is kept separate, so that a control with a lag cannot act at once.
        early, late = times[times < window.start], times[after:][times[after:] > window.stop]
        edges = np.concatenate([early, np.arange(window.start, window.stop + 1), late])
        held = np.append(values[0], values[np.searchsorted(times, edges, side="right")])
        days = slice(len(early) + 1, len(early) + 1 + len(window))
        idle = float(values[before])
        controls.append(Control(name, span.low, span.high, idle, Piecewise(edges, held), days))
    return controls


class DecisionVariables:
    """Variables from 0 to 1: one for each control, each period, and each direction that it can move in.

    Splitting a control into a rise and a fall keeps the effort, its distance from the baseline, linear.

    Attributes:
        directions: For each control's address, the change in its values for one unit of each variable.
        efforts: The effort that one unit of each variable takes.
    """

    def __init__(self, controls: Sequence[Control], window: range, every: int) -> None:
        self.controls, self.window, self.every, days = controls, window, every, len(window)
        self.periods = math.ceil(days / every)
        holds = np.arange(days) // every == np.arange(self.periods)[:, None]
        ways = [(c, end - c.least) for c in controls for end in (c.low, c.high) if end != c.least]
        self.count = len(ways) * self.periods
        self.directions = {c.address: np.zeros((self.count, len(c.schedule.values))) for c in controls}
        for number, (control, reach) in enumerate(ways):
            mine = slice(number * self.periods, (number + 1) * self.periods)
            self.directions[control.address][mine, control.days] = reach * holds
        self.efforts = np.concatenate([abs(reach) * holds.sum(axis=1) for _, reach in ways])
        self.least_effort = days * sum(abs(control.least - control.idle) for control in controls)

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The values of each control's schedule, with a row for each row of `x`."""
        found = {}
        for control in self.controls:
            values = control.schedule.values + x @ self.directions[control.address]
            acting = values[..., control.days] + (control.least - control.idle)
            values[..., control.days] = np.clip(acting, control.low, control.high)
            found[control.address] = values
        return found

    def effort(self, values: dict[str, np.ndarray]) -> np.ndarray:
        return np.sum([abs(values[c.address] - c.schedule.values).sum(axis=-1) for c in self.controls], 0)
