"""Interventions. Each adds named parameters, so that its size and dates can be swept, fitted and ranked."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.checks import require_name
from jaxepi._model.flows import Product, Pulse, Rate
from jaxepi._model.inputs.labels import select
from jaxepi._model.numbers import is_traced
from jaxepi._model.structure.conditions import is_condition
from jaxepi._model.structure.defaults import at_one_time
from jaxepi._model.structure.draft import Draft
from jaxepi._model.structure.routes import Gathering
from jaxepi._model.structure.sharing import Import, SharedPulse
from jaxepi._model.structure.stages import Progression
from jaxepi._model.structure.terms import (
    SHARE,
    Among,
    Timing,
    add_daily,
    add_measure,
    add_size,
    add_times,
    add_total,
)
from jaxepi._model.structure.windows import Factor, Rescaled, Window
from jaxepi._model.views import triggered

if TYPE_CHECKING:
    from jaxepi._model.model import Model


def scale(
    self: "Model",
    rate: str | Sequence[str],
    by: Any,
    *,
    start: Any = None,
    end: Any = None,
    among: Among = None,
    name: str | None = None,
    review: Any = None,
    lag: Any = None,
    shortest: Any = None,
) -> "Model":
    """A new model in which flows or parameters are multiplied by a factor, over a period.

    Args:
        rate: A flow or a parameter, or a list of them. A scaled `Infection` protects those at risk.
            A name that both have means the flow.
        by: The factor: one number, one for each stratum, or a schedule. It becomes `<name>_factor`.
        start: When it begins: in days, as the first date, or whenever a condition such as `"I > 10000"` is
            met. The time or the threshold becomes `<name>_start`.
        end: When it ends, likewise. It becomes `<name>_end`.
        among: The strata in which it acts: a label, or a list of them.
        name: What the new parameters' names begin with; by default, the first name in `rate`.
        review: Look at the conditions only every so many days, from time 0. It becomes `<name>_review`.
        lag: The days from a condition being met to its effect. It becomes `<name>_lag`.
        shortest: The fewest days for which it stays in force. It becomes `<name>_shortest`.

    Examples:
        >>> import jaxepi as je
        >>> list(je.models.sir.scale("infection", 0.4, start=30, end=90, name="lockdown").parameters)
        ['beta', 'gamma', 'lockdown_factor', 'lockdown_start', 'lockdown_end']
    """
    names: list[Any] = list(dict.fromkeys(rate)) if isinstance(rate, list | tuple) else [rate]
    flows = [*self.flows, *(group for group in self._groups if self._is_flow(group))]
    valid = [*flows, *(each for each in self.parameters if each not in self._constants)]
    for each in names or [""]:
        if each not in valid:
            raise unknown_name("flow or parameter to scale", each, valid, f"model {self.name!r}")
    draft, name = Draft(self), require_name(names[0] if name is None else name, "an intervention")
    size = add_size(draft, f"{name}_factor", by, 1.0, doc=f"factor on {', '.join(names)}")
    if not is_traced(by := at_one_time(draft.parameters[size].default)):
        draft.parameters[size] = replace(
            draft.parameters[size], bounds=(0, 2 * np.max(by) if np.max(by) > 1 else 1)
        )
    measure = add_measure(draft, name, Timing(start, end, review, lag, shortest))
    factor = Factor(size, Window(measure, draft.chosen(among)))
    chosen = draft.members([each for each in names if each in flows], of="flow")
    for key, flow in self.flows.items():
        if key in chosen or (isinstance(flow, Progression) and flow.exit in chosen):
            draft.flows[key] = flow._times(factor)
    for parameter in (each for each in names if each not in flows):
        if not _is_read(self, parameter):
            raise InputError(
                f"No rate reads {parameter!r}, so scaling it would change nothing. For a parameter of an "
                "output or of the initial state, give a schedule or a scenario."
            )
        if parameter in self._shapes:
            if among is not None or np.ndim(by):
                raise InputError(f"{parameter!r} can be scaled only as a whole. Or give it as a schedule.")
            draft.shapes[size] = ()
        draft.change_rates(parameter, functools.partial(scaled, parameter=parameter, factor=factor))
    return draft.finish()


def _is_read(model: "Model", parameter: str) -> bool:
    thresholds = [edge.threshold for each in model._triggers.values() for edge in each.conditions]
    in_rates = any(parameter in used for used in model._uses.values())
    return in_rates or any(callable(each) or each == parameter for each in thresholds)


def scaled(rate: Rate, parameter: str, factor: Rate) -> Rate:
    return Rescaled(rate, parameter, factor) if callable(rate) else Product((factor, rate))


def import_cases(
    self: "Model",
    target: str,
    per_day: Any,
    *,
    start: Any = None,
    end: Any = None,
    among: Among = None,
    name: str = "imports",
    review: Any = None,
    lag: Any = None,
    shortest: Any = None,
) -> "Model":
    """A new model in which so many people a day arrive from outside.

    Args:
        target: The compartment that they enter.
        per_day: A total, which strata share in proportion to their size; or a number for each stratum. It may
            be a schedule, and becomes `<name>_per_day`. A Series is 0 outside its dates.
        start: With `end`, `review`, `lag` and `shortest`: when it acts, by date or condition, as in `scale`.
        among: The strata that they enter: a label, or a list of them.
        name: The name of the new flow.
    """
    draft = Draft(self)
    goal = draft.members([target])[0]
    rate, sharing = add_daily(draft, name, per_day, Timing(start, end, review, lag, shortest), among, [])
    draft.add_flows(name, {goal: Import(None, goal, rate, sharing=sharing)})
    return draft.finish()


def move(
    self: "Model",
    source: str | Sequence[str] | None,
    target: str | Sequence[str] | None,
    *,
    at: Any,
    share: Any = None,
    people: Any = None,
    among: Among = None,
    name: str = "move",
    to: str | None = None,
    review: Any = None,
    lag: Any = None,
) -> "Model":
    """A new model in which people move at an instant. A state saved at that time comes before the move.

    Args:
        source: Where they come from, or a list of such compartments; `None` for outside.
        target: Where they go; `None` for outside. If it repeats `source`, they change only their stratum.
        at: When: in days, as a date whose opening it is, or a list of either. Or a condition such as
            `"I > 100"`, for the first time that it is met. It becomes `<name>_at`.
        share: The share of `source` that moves. It becomes `<name>_share`.
        people: Or their number, at most those who are there: a total that strata share, or a number for each
            stratum. It becomes `<name>_people`.
        among: The strata in which people move: a label, or a list of them.
        name: The name of the new flow.
        to: The label of the stratum that they enter. Along other axes they stay where they are.
        review: With `lag`: for a condition, as in `scale`.
    """
    if (share is None) == (people is None) or (source is None and people is None):
        raise InputError("Give either share= (of the source) or people= (a number, which needs no source).")
    draft, name = Draft(self), require_name(name, "an intervention")
    sources: list[Any] = [] if source is None else draft.members(source)
    stays = to is not None and target == source
    goal = None if target is None or stays else draft.members([target])[0]  # type: ignore[list-item]
    if is_condition(at) or review is not None or lag is not None:
        add_measure(draft, name, Timing(at, None, review, lag, None), starts="at")
        when = triggered(name)
    else:
        when = add_times(draft, f"{name}_at", at, "when they move")
    chosen, route = draft.chosen(among), None if to is None else _route_to(draft, to, source, target)
    if share is not None:
        size = add_size(draft, f"{name}_share", share, 0.0, doc=f"share of {source} that moves", **SHARE)
        amount = size if chosen is None else Product((Window(None, chosen), size))
        pulses = [Pulse(each, each if stays else goal, when, amount, True, route=route) for each in sources]
    else:
        sharing = add_total(draft, size := f"{name}_people", people, "people", chosen, sources)
        pulses = [
            SharedPulse(each, each if stays else goal, when, size, False, sharing, route=route)
            for each in sources or [None]
        ]
    draft.add_flows(name, {str(pulse.source): pulse for pulse in pulses})
    return draft.finish()


def _route_to(draft: Draft, label: Any, source: Any, target: Any) -> Gathering:
    if source is None or target is None or not isinstance(label, str):
        raise InputError("to= is one label, for people who have a source and a target. Otherwise use among=.")
    draft.chosen(label)
    return Gathering(tuple((axis, at) for axis, at in enumerate(select(draft, label)) if isinstance(at, int)))
