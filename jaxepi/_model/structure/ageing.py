"""Growing older along an axis of strata: all the time, or in cohorts on set days."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.flows import Flow, Pulse
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.frames import positions
from jaxepi._model.inputs.labels import in_strata_order
from jaxepi._model.structure.draft import Draft
from jaxepi._model.structure.invariance import everywhere, near_defaults, tried
from jaxepi._model.structure.routes import DAYS_A_YEAR, Ageing, Birthday, movements
from jaxepi._model.structure.sharing import Import, as_births
from jaxepi._model.structure.terms import add_times
from jaxepi._model.views import Values

if TYPE_CHECKING:
    from jaxepi._model.model import Model

# The days in each other unit of time, and the words for it.
_UNITS = {
    DAYS_A_YEAR: r"years?|yrs?|yearly|annum|annual(ly)?|y$",
    DAYS_A_YEAR / 12: r"months?|monthly",
    7: r"weeks?|wks?|weekly",
    1 / 24: r"hours?|hrs?|hourly|h$",
}


def add_ageing(
    model: "Model", draft: Draft, axis: str, years: Any, movers: list[str], births: Any, birthdays: Any
) -> None:
    position, bands = len(draft.strata) - 1, draft._shape[-1] - 1
    if isinstance(years, Mapping):
        wanted, entries = [(label,) for label in draft.strata[axis][:-1]], list(years.values())
        years = [entries[place] for place in positions([(str(each),) for each in years], wanted, "ageing")]
    years = in_strata_order(draft, years, "ageing", shaped=f"{axis}_years")
    what = f"the years spent in each stratum of {axis} but the last"
    rate = draft.add_array(
        f"{axis}_years",
        years if years.ndim else years * np.ones(bands),
        (bands,),
        what,
        unit="years",
        domain=(1e-9 if birthdays is None else 1, math.inf),
    )
    if births is None:
        infected = infected_part(model)
        births = [
            name
            for name, flow in model.flows.items()
            if isinstance(flow, Flow) and not isinstance(flow, Import) and flow.source is None
            if flow.target not in infected.compartments
            if flow.target == model.compartments[0]
            or not model._reads[name] & set(infected.compartments)
            or model._reads[name] - set(infected.compartments)
        ]
    for name in draft.members(births, of="flow"):
        flow = draft.flows[name]
        if flow.source is not None or not isinstance(flow, Flow):
            raise InputError(f"{name!r} cannot be a birth: births are flows with no source.")
        draft.flows[name] = as_births(flow, position)
    if birthdays is None:
        _require_days(model)
        draft.add_flows("ageing", movements(movers, Ageing(position), rate))
        return
    at, share = (
        add_times(draft, f"{axis}_birthdays", birthdays, "when everyone ages"),
        Birthday(position, rate),
    )
    draft.add_flows("ageing", {x: Pulse(x, x, at, share, True, route=Ageing(position)) for x in movers})


def _require_days(model: "Model") -> None:
    """Refuse a model whose time is not in days, known by a rate that takes another unit unconverted."""
    for name, declared in model.parameters.items():
        for days, words in _UNITS.items():
            if re.search(rf"\b({words})\b", declared.unit, re.I) and (
                flow := _unconverted(model, name, days)
            ):
                raise InputError(
                    f"ageing= takes time to be in days, {DAYS_A_YEAR:g} to a year. But {name!r} has the unit "
                    f"{declared.unit!r}, and flow {flow!r} uses it unconverted. Make every rate a daily one: "
                    f"divide it by {days:.4g}, in its default or in its function. If it is daily already, "
                    "correct its unit."
                )


def _unconverted(model: "Model", parameter: str, days: float) -> str | None:
    """A flow whose rate follows `parameter` more nearly one for one than one for so many `days`."""
    values, y = near_defaults(model), everywhere(model, 1 / len(model.compartments))
    for name, flow in model.flows.items():
        if parameter not in model._uses[name] or isinstance(flow, Pulse) or not flow._per_person:
            continue
        for rate in flow._held:
            # At 1, a rate and a duration have the same slope.
            low, high = (
                tried(
                    rate,
                    0.0,
                    y,
                    Values(values | {parameter: np.full_like(values[parameter], each)}, model._trees),
                )
                for each in (0.99, 1.0)
            )
            slope = np.max(abs(high - low)) / 0.01
            if slope > 0 and abs(np.log(slope)) < abs(np.log(slope * days)):
                return name
    return None
