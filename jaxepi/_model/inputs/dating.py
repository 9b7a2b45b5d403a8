"""Inputs that are moments in time, such as when a schedule changes, and the dates that stand for them."""

import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxepi._model.inputs.calendar import day_of, describe_day
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.model import Model


class Dating(NamedTuple):
    """How one input is dated. `offset` is 1 if it takes effect at the start of its day, and 0 at the end."""

    start: datetime.date | None
    offset: int

    def time(self, date: object, what: str) -> int:
        return day_of(date, self.start, what) - self.offset

    def dates(self, times: ArrayLike | Sequence[float]) -> str:
        """The dates that, given for the input, would come nearest to these times."""
        return ", ".join(describe_day(day, self.start) for day in np.rint(np.ravel(times)) + self.offset)


def dating(model: Model, parameters: object, start: datetime.date | None, name: str) -> Dating | None:
    """The `Dating` of an input such as `beta.times[0]`, or `None` if the input is not a time."""
    key, _, part = name.partition("[")[0].partition(".")
    if key not in model.parameters:
        return None
    if part == "times":
        given = parameters if isinstance(parameters, Mapping) else {}
        schedule = given.get(key, model.parameters[key].default)
        return Dating(start, getattr(schedule, "_DATE_OFFSET", Schedule._DATE_OFFSET))
    return Dating(start, model._instants[key]) if key in model._instants else None
