"""Interventions. Each adds named parameters, so that its size and dates can be swept, fitted and ranked."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeGuard, cast

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.checks import require_name
from jaxepi._model.events import Condition, Measure, Summand
from jaxepi._model.flows import Flow, Infection, Product, Pulse, Rate
from jaxepi._model.inputs.calendar import as_times
from jaxepi._model.inputs.labels import require_single_strata, select
from jaxepi._model.inputs.schedules import at_one_time
from jaxepi._model.numbers import Array, brief, is_traced, require_known
from jaxepi._model.parameter import Parameter, fraction
from jaxepi._model.structure.copies import Progression
from jaxepi._model.structure.coupling import Gathering
from jaxepi._model.structure.draft import Draft, as_list
from jaxepi._model.structure.sharing import Queue, SharedFlow, Sharing, padded
from jaxepi._model.views import State, Values, trigger_key, with_sums

if TYPE_CHECKING:
    from jaxepi._model.model import Model

Among = str | Sequence[object] | None
# The least value of each option of a trigger, and its meaning.
_OPTIONS = {
    "review": (0.25, "time between reviews"),
    "lag": (0.0, "time from a decision to its effect"),
    "shortest": (0.0, "least time in force"),
}
# Labels may hold any sign, as in "H[65+]" or "I[<5]".
_OUTSIDE_LABELS = r"(?![^\[]*\])"
_COMPARISON = re.compile(rf"(<=?|>=?|≤|≥){_OUTSIDE_LABELS}")


def scale(
    self: "Model",
    rate: str | Sequence[str],
    by: object,
    *,
    start: object = None,
    end: object = None,
    among: Among = None,
    name: str | None = None,
    review: object = None,
    lag: object = None,
    shortest: object = None,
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
        review: The days between checks of the conditions, from time 0. It becomes `<name>_review`.
        lag: The days from a condition being met to its effect. It becomes `<name>_lag`.
        shortest: The fewest days for which it stays in force. It becomes `<name>_shortest`.

    Examples:
        >>> import jaxepi as je
        >>> list(je.models.sir.scale("infection", 0.4, start=30, end=90, name="lockdown").parameters)
        ['beta', 'gamma', 'lockdown_factor', 'lockdown_start', 'lockdown_end']
    """
    names = list(dict.fromkeys(rate)) if isinstance(rate, list | tuple) else [cast(str, rate)]
    flows = with_sums(self.flows, self._groups)
    valid = [*flows, *(each for each in self.parameters if each not in self._constants)]
    require_known("flow or parameter to scale", names or [""], valid, f"model {self.name!r}")
    draft, name = Draft(self), require_name(names[0] if name is None else name, "an intervention")
    size = _add_size(draft, f"{name}_factor", by, 1.0, Parameter(doc=f"factor on {', '.join(names)}"))
    if not is_traced(first := at_one_time(draft.parameters[size].default)):
        most = 2 * np.max(first) if np.max(first) > 1 else 1
        draft.parameters[size] = replace(draft.parameters[size], bounds=(0, most))
    measure = _add_measure(draft, name, start, end, review=review, lag=lag, shortest=shortest)
    factor = Factor(size, Window(measure, draft.chosen(among)))
    chosen = draft.members([each for each in names if each in flows], of="flow")
    for key, flow in self.flows.items():
        if key in chosen or (isinstance(flow, Progression) and flow.exit in chosen):
            draft.flows[key] = flow._times(factor)
    thresholds = [edge.threshold for each in self._triggers.values() for edge in each.conditions]
    for parameter in (each for each in names if each not in flows):
        if not self._is_used(parameter) and not any(callable(x) or x == parameter for x in thresholds):
            raise InputError(
                f"No rate reads {parameter!r}, so scaling it would change nothing. For a parameter of an "
                "output or of the initial state, give a schedule or a scenario."
            )
        if parameter in self._shapes:
            if among is not None or np.ndim(first):
                raise InputError(f"{parameter!r} can be scaled only as a whole. Or give it as a schedule.")
            draft.shapes[size] = ()
        draft.substitute(parameter, Product((factor, parameter)))
    return draft.finish()


def import_cases(
    self: "Model",
    target: str,
    per_day: object,
    *,
    start: object = None,
    end: object = None,
    among: Among = None,
    name: str = "imports",
    review: object = None,
    lag: object = None,
    shortest: object = None,
) -> "Model":
    """A new model in which a given number of people a day arrive from outside.

    Args:
        target: The compartment that they enter.
        per_day: A total, which strata share in proportion to their size; or a number for each stratum. It may
            be a schedule, and becomes `<name>_per_day`. A Series is 0 outside its dates.
        start: With `end`, `review`, `lag` and `shortest`: when it acts, by date or condition, as in `scale`.
        among: The strata that they enter: a label, or a list of them.
        name: The name of the new flow.
    """
    draft = Draft(self)
    entry = draft.members([target])[0]
    sharing = _add_total(draft, name, "per_day", per_day, among, [])
    measure = _add_measure(draft, name, start, end, review=review, lag=lag, shortest=shortest)
    draft.add_flows(
        name, {entry: SharedFlow(None, entry, _during(measure, f"{name}_per_day"), _sharing=sharing)}
    )
    return draft.finish()


def move(
    self: "Model",
    source: str | Sequence[str] | None,
    target: str | Sequence[str] | None,
    *,
    at: object,
    share: object = None,
    people: object = None,
    among: Among = None,
    name: str = "move",
    to: str | None = None,
    review: object = None,
    lag: object = None,
) -> "Model":
    """A new model in which people move at an instant. A state saved at that time comes before the move.

    Args:
        source: Where they come from, or a list of such compartments; `None` for outside.
        target: Where they go; `None` for outside. If it repeats `source`, they change only their stratum.
        at: When: in days, as a date (at its start), or a list of either. Or a condition such as
            `"I > 100"`, for the first time that it is met. It becomes `<name>_at`.
        share: The fraction of `source` that moves. It becomes `<name>_share`.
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
    sources = [] if source is None else draft.members(source)
    stays = to is not None and target == source
    entries = {x: x if stays else _entry(draft, x, target) for x in sources or (None,)}
    if _is_condition(at) or review is not None or lag is not None:
        _add_measure(draft, name, at, None, suffix="at", review=review, lag=lag)
        when = trigger_key(name)
    else:
        when = add_times(draft, f"{name}_at", at, "when they move")
    route, sharing = None, None
    if to is not None:
        if source is None or target is None or not isinstance(to, str):
            raise InputError("to= is one label, for people with a source and a target. Otherwise use among=.")
        draft.chosen(to)  # refuses a model without strata
        route = Gathering(tuple((axis, x) for axis, x in enumerate(select(draft, to)) if isinstance(x, int)))
    amount: Rate = f"{name}_people"
    if share is None:
        sharing = _add_total(draft, name, "people", people, among, sources)
    else:
        amount = _add_size(draft, f"{name}_share", share, 0.0, fraction(f"share of {source} that moves"))
        amount = amount if among is None else Product((Window(None, draft.chosen(among)), amount))
    pulses = {str(x): Pulse(x, entry, when, amount, route, sharing) for x, entry in entries.items()}
    draft.add_flows(name, pulses)
    return draft.finish()


def _entry(draft: Draft, source: str | None, target: object) -> str | None:
    return None if target is None else draft.entry(source, cast(str, target))


def vaccinate(
    self: "Model",
    per_day: object,
    *,
    start: object = None,
    end: object = None,
    source: str | None = None,
    target: str | None = None,
    efficacy: object = None,
    among: Among = None,
    name: str = "vaccination",
    in_order: bool = False,
    uptake: object = None,
    review: object = None,
    lag: object = None,
    shortest: object = None,
) -> "Model":
    """A new model that vaccinates a given number of people a day, for as long as any are left.

    Args:
        per_day: A total, which strata share in proportion to their people in `source`; or a number for each
            stratum. It may be a schedule, and becomes `<name>_per_day`. A Series is 0 outside its dates.
        start: With `end`, `review`, `lag` and `shortest`: when it acts, by date or condition, as in `scale`.
        source: Who is vaccinated; by default the first compartment.
        target: Where they go. By default a new compartment `V`, whose people leave the model, age and
            migrate as those of `source` do. Later campaigns share it.
        efficacy: The relative fall in a new `V`'s risk of infection; by default it is immune. It
            becomes `<name>_efficacy`.
        among: The strata that are vaccinated: a label, or a list of them.
        name: The name of the new flow.
        in_order: Serve the entries of `among` one after another, each for as long as it has anyone left.
        uptake: The largest fraction of each stratum's size at time 0 that gets a dose: one number, or
            one for each stratum. It becomes `<name>_uptake`.
    """
    draft = Draft(self)
    if source is None:
        first = self.compartments[0]
        source = next((group for group, members in self._groups.items() if first in members), first)
    sources, vaccinated = draft.members([source]), self._groups.get("V", ["V"])[0]
    campaigns = [x for x in self._daily_totals.values() if x.source and x.target == vaccinated]
    if efficacy is not None and len(self._routes.keys() & set(sources)) > 1:
        raise InputError(
            f"The people of {source} have had different strains, which one V with an efficacy would forget. "
            "Name one history as the source, or leave efficacy out for full immunity."
        )
    if target is None and vaccinated not in self.compartments:
        _add_vaccinated(self, draft, sources[0], require_name(name, "an intervention"), efficacy)
    elif target is None and not campaigns:
        raise InputError(
            f"Model {self.name!r} has a V of its own. If it holds the vaccinated, pass target='V'."
        )
    elif efficacy is not None:
        raise InputError(
            "efficacy= describes a new compartment V. For one that exists, declare its Infection."
        )
    entries = {each: draft.entry(each, "V" if target is None else target) for each in sources}
    sharing = _add_total(draft, name, "per_day", per_day, among, sources)
    measure = _add_measure(draft, name, start, end, review=review, lag=lag, shortest=shortest)
    rate = _during(measure, f"{name}_per_day")
    kind = _queue(draft, name, among, in_order, uptake) if in_order or uptake is not None else SharedFlow
    draft.add_flows(name, {x: kind(x, to, rate, total=True, _sharing=sharing) for x, to in entries.items()})
    return draft.finish()


def _queue(
    draft: Draft, name: str, among: Among, in_order: bool, uptake: object
) -> Callable[..., SharedFlow]:
    if in_order and among is None:
        raise InputError("in_order=True needs the order, as in among=['old', 'young'].")
    if np.size(at_one_time(draft.parameters[f"{name}_per_day"].default)) > 1:
        raise InputError("With in_order= or uptake=, per_day is one total that the strata share.")
    draft.shapes[f"{name}_per_day"] = ()
    ranks = np.full(draft._shape, -1)
    for rank, labels in reversed(list(enumerate(as_list(among) if in_order else [among]))):
        ranks[... if labels is None else draft.chosen(labels)] = rank
    declared = fraction("share that takes a dose")
    key = None if uptake is None else _add_size(draft, f"{name}_uptake", uptake, 1.0, declared)
    return functools.partial(Queue, ranks=ranks, uptake=key, waiting=f"_waiting_{name}")


def _add_vaccinated(model: "Model", draft: Draft, source: str, name: str, efficacy: object) -> None:
    draft.compartments.append("V")
    if efficacy is not None:
        if not any(isinstance(flow, Infection) and flow.source == source for flow in model.flows.values()):
            raise InputError(
                f"efficacy= lowers the risk from an Infection, but none leaves {source}. Declare the flow "
                "that infects as one, or leave efficacy out for full immunity."
            )
        _add_size(draft, f"{name}_efficacy", efficacy, None, fraction("fall in the risk of infection"))
    for key, flow in model.flows.items():
        if isinstance(flow, Infection) and any(source in draft.groups.get(x, [x]) for x in flow.per or ()):
            draft.flows[key] = flow = replace(flow, per=[*(flow.per or ()), "V"])
        if flow.source != source:
            continue
        if isinstance(flow, Infection) and efficacy is not None:
            breakthrough = replace(flow, source="V")._times(functools.partial(_one_minus, f"{name}_efficacy"))
            draft.divide_flow(key, {source: flow, "V": breakthrough})
        elif flow._per_person and flow.target in (None, source) and (isinstance(flow, Flow) or flow._route):
            copy = f"{key.removesuffix(f'_{source}')}_V"
            draft.add_flows(copy, {"V": flow._between("V", flow.target and "V")})
            draft.regroup(key, (key, copy))


@dataclass(frozen=True, eq=False)
class Window:
    """1 while a measure is in force and in the chosen strata, else 0. `None` sets no limit."""

    measure: Measure | None
    among: np.ndarray | None = None

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        active = cast(Array, 1.0) if self.measure is None else self.measure.in_force(p)
        return active if self.among is None else jnp.where(padded(self.among, y._zeros.ndim), active, 0)


@dataclass(frozen=True, eq=False)
class Factor:
    """The parameter `size` inside a window, and 1 outside."""

    size: str
    window: Window

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        active = self.window(t, y, p)
        return active * p[self.size] + (1 - active)


def _one_minus(share: str, t: Array, y: State, p: Values) -> Array:
    return 1 - p[share]


def _during(measure: Measure | None, rate: Rate) -> Rate:
    return rate if measure is None else Product((Window(measure), rate))


def _add_size(draft: Draft, name: str, value: object, others: float | None, declared: Parameter) -> str:
    """Add a parameter that may differ by stratum. Strata that `value` leaves out take `others`."""
    default = draft.by_stratum(name, value, others, len(draft.strata))
    return draft.add_parameter(name, replace(declared, default=default))


def _add_total(
    draft: Draft, name: str, kind: str, value: object, among: Among, sources: list[str]
) -> Sharing:
    """Add the number of people of an intervention. Its `kind` is "per_day", or "people" for once."""
    size, is_daily = f"{require_name(name, 'an intervention')}_{kind}", kind == "per_day"
    require_single_strata(draft, size, value)
    _add_size(draft, size, value, 0.0, Parameter(unit="people a day" if is_daily else "people"))
    axes = draft.shared_axes(size, range(len(draft.strata)))
    doc = "number in all" if len(axes) == len(draft.strata) else "number in each stratum"
    draft.parameters[size] = replace(draft.parameters[size], doc=doc)
    stages = tuple(sources) if len(sources) > 1 else ()
    return Sharing(size, axes, draft.chosen(among), stages, is_daily=is_daily)


def add_times(draft: Draft, name: str, value: object, doc: str, is_switch: bool = False) -> str:
    """Add the parameter that dates a pulse, or a switch. A pulse may recur, and a switch precede day 0."""
    times = as_times(value, f"Parameter {name!r}")
    if times.ndim > (0 if is_switch else 1) or not times.size:
        wanted = "one time, in days or as a date" if is_switch else "a time or a list of times"
        raise InputError(f"Parameter {name!r} must be {wanted}, but it is {brief(value)}.")
    if times.ndim:
        if not is_traced(times) and (times[1:] <= times[:-1]).any():
            raise InputError(f"The times in {name!r} must increase, but they are {brief(value)}.")
        value = times.tolist() if times.dtype.kind == "M" else times
    declared = Parameter(value, domain=(-math.inf if is_switch else 0, math.inf), unit="days", doc=doc)
    return draft.add_parameter(name, declared, times.shape or None)


def _add_measure(
    draft: Draft, name: str, start: object, end: object, suffix: str = "start", **given: object
) -> Measure | None:
    """Add an intervention's timing, or return `None` if it always acts. `suffix` is its start's suffix."""

    def edge(key: str, value: object, is_start: bool) -> Condition | str | None:
        doc = "when it starts" if is_start else "when it ends"
        if value is None:
            return None
        if _is_condition(value):
            return _add_condition(draft, key, value, doc)
        draft.switches[add_times(draft, key, value, doc, is_switch=True)] = int(is_start)
        return key

    edges = edge(f"{name}_{suffix}", start, True), edge(f"{name}_end", end, False)
    options = {key: value for key, value in given.items() if value is not None}
    measure = Measure(name, *edges, **{key: f"{name}_{key}" for key in options})
    if options and not measure.conditions:
        raise InputError(f"{next(iter(options))}= belongs to a condition, such as start='I > 1000'.")
    for key, value in options.items():
        least, doc = _OPTIONS[key]
        declared = Parameter(value, domain=(least, math.inf), unit="days", doc=doc)
        draft.add_parameter(f"{name}_{key}", declared, ())
    if all(edges) and not measure.conditions and not is_traced((start, end)):
        first, last = as_times(start, name), as_times(end, name)
        if first.dtype == last.dtype and last < first:
            raise InputError(f"{name!r} ends at {end}, before it starts at {start}. Swap them.")
    if not any(edges):
        return None
    if name in draft.measures and (measure.conditions or draft.measures[name].conditions):
        raise InputError(f"Model {draft.name!r} already has a measure {name!r}. Give this one another name.")
    draft.measures[name] = measure
    return measure


def _is_condition(value: object) -> TypeGuard[str]:
    return isinstance(value, str) and bool(re.search(r"[<>=≤≥]", value))


def _add_condition(draft: Draft, parameter: str, text: str, doc: str) -> Condition:
    """Read a condition such as "H + C > 500" or "I[old] / N > limit". A number becomes `parameter`."""
    parts = _COMPARISON.split(text)
    if len(parts) != 3 or len(sides := re.split(f"/{_OUTSIDE_LABELS}", parts[0])) > 2:
        raise InputError(
            f"A condition compares a sum of compartments or flows with one number, as in 'H + C > 500' or "
            f"'I / N < 0.01', but it is {text!r}."
        )
    left, sign, right = (part.strip() for part in parts)
    if len(sides) > 1 and any(len(_names(side)) > 1 and "(" not in side for side in sides):
        raise InputError(
            f"In {text!r}, put each sum that is divided in brackets, as in '(H + C) / N > 0.01'."
        )
    summands, divisors, *_ = *(tuple(_summand(draft, x, text) for x in _names(side)) for side in sides), ()
    if right in draft.parameters:
        parameter = right
    else:
        is_flow = draft.groups.get(summands[0].name, [summands[0].name])[0] in draft.flows
        unit, value = "" if divisors else "people a day" if is_flow else "people", _number(right, text)
        draft.add_parameter(parameter, Parameter(value, unit=unit, doc=f"{doc}: {left} {sign} this"), ())
    above = 1 if sign[0] in ">≥" else -1
    return Condition(f"{left} {sign} {parameter}", summands, divisors, above, sign in "<>", parameter)


def _names(side: str) -> list[str]:
    side = side.strip()
    side = side[1:-1] if side.startswith("(") and side.endswith(")") else side
    return [name.strip() for name in re.split(rf"\+{_OUTSIDE_LABELS}", side)]


def _summand(draft: Draft, word: str, text: str) -> Summand:
    name, _, labels = word.partition("[")
    flows = [key for key, flow in draft.flows.items() if not isinstance(flow, Pulse)]
    valid = with_sums([*draft.compartments, *draft.states, *draft.derived, "N", *flows], draft.groups)
    require_known("compartment or flow", [name], valid, f"the condition {text!r}")
    return Summand(name, draft.chosen(labels.removesuffix("]") or None))


def _number(word: str, text: str) -> float:
    try:
        value = float(word.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", word) else word)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(
            f"The threshold in {text!r} must be one number that is not negative, or a parameter's name."
        )
    return value
