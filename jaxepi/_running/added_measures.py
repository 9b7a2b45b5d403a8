"""Measures that scenarios add to a model. Each lies dormant in the model until a scenario sets its start."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.events import Condition
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi._model.inputs.schedules import at_one_time
from jaxepi._model.parameter import Parameter
from jaxepi._running.setting import Setting

# The methods of a model that add a measure, and the argument that says when it begins.
MEASURES = {"scale": "start", "vaccinate": "start", "import_cases": "start", "move": "at"}
# The arguments in which scenarios that share a measure may differ.
_NUMBERS = {"by", "per_day", "share", "people", "efficacy", "start", "end", "at", "name"}
# A day that no run reaches, and a threshold that no sum does.
_NEVER, _HUGE = 1e9, 1e30

Scenarios = Mapping[str, Mapping[str, object]]


@dataclass(frozen=True, eq=False, repr=False)
class Dormant(Parameter):
    """The time or the threshold at which an added measure starts. Its default is never reached."""


class _Added(NamedTuple):
    """A measure as one scenario gives it.

    Attributes:
        start: The parameter that holds the time or the threshold of its start; `never` is one not reached.
        values: Its parameters, with dates as days.
        form: What must be equal in all scenarios that share it.
    """

    kind: str
    arguments: dict[str, object]
    name: str
    start: str
    never: float
    values: dict[str, Any]
    form: object
    makes_v: bool


def _added(setting: Setting, label: str, changes: Mapping[str, Any], origin: float) -> Iterator[_Added]:
    """Each measure of a scenario, checked by adding it to the model alone with the scenario's others."""
    model, horizon = setting.model, float(setting.times[-1])
    begins = origin if "start" in model.parameters else changes.get("start", origin)
    for kind in (key for key in changes if key in MEASURES and key not in model.parameters):
        for given in changes[kind] if isinstance(changes[kind], list) else [changes[kind]]:
            try:
                arguments = {MEASURES[kind]: begins, **given}
                inspect.signature(getattr(model, kind)).bind(**arguments)
            except TypeError as error:
                raise InputError(f"{kind} takes the arguments of Model.{kind}: {error}.") from None
            before, model = model, getattr(model, kind)(**arguments)
            unset = *before.parameters, "population"
            inputs = resolve_inputs(model, {}, {}, None, setting.start, horizon, unset)
            values = {key: x for key, x in inputs.parameters.items() if key not in before.parameters}
            if not (start := next((key for key in values if key.endswith(f"_{MEASURES[kind]}")), "")):
                raise InputError(f"The {kind} of scenario {label!r} needs a time or a number to start at.")
            measure = model._measures.get(name := start.rpartition("_")[0])
            never = measure.start.sign * _HUGE if measure and isinstance(measure.start, Condition) else _NEVER
            fixed = {key: repr(each) for key, each in arguments.items() if key not in _NUMBERS}
            form = kind, fixed, str(measure), {key: np.shape(at_one_time(x)) for key, x in values.items()}
            makes_v = model.compartments != before.compartments
            yield _Added(kind, arguments, name, start, never, values, form, makes_v)


def with_measures(setting: Setting, scenarios: Scenarios, origin: float) -> tuple[Setting, Scenarios]:
    """A setting whose model has every scenario's measures, and scenarios that set their parameters."""
    model, shared = setting.model, dict[str, _Added]()
    values = defaultdict[str, dict[str, Any]](dict)
    for label, each in ((x, y) for x in scenarios for y in _added(setting, x, scenarios[x], origin)):
        if each.makes_v and (campaign := next((x for x in shared.values() if x.makes_v), None)):
            # V is there already, so this scenario sets the efficacy of the campaign that made it.
            own, first = f"{each.name}_efficacy", f"{campaign.name}_efficacy"
            same_source = each.arguments.get("source") == campaign.arguments.get("source")
            if not same_source or (own in each.values) != (first in campaign.values):
                raise InputError("Campaigns share V, so give all one source, and all or none an efficacy.")
            each.values.update({first: each.values.pop(own)} if own in each.values else {})
            each.arguments["efficacy"] = None
        if shared.setdefault(each.name, each) is each:
            model = getattr(model, each.kind)(**each.arguments)
        elif each.form != shared[each.name].form:
            raise InputError(
                f"The measure {each.name!r} of scenario {label!r} differs from an earlier one in more than "
                f"its sizes and times. Give it a name of its own, as in name='{each.name}_2'."
            )
        for name, value in each.values.items():
            values[name][label] = value
    kinds = MEASURES.keys() - model.parameters.keys()
    plain = {label: {k: x for k, x in own.items() if k not in kinds} for label, own in scenarios.items()}
    declared, starts = dict(model.parameters), {each.start: each.never for each in shared.values()}
    for name, by_label in values.items():
        one, *others = map(jax.tree.leaves, by_label.values())
        if name in starts or not all(all(map(np.array_equal, one, other)) for other in others):
            if name in (*(setting.parameters or ()), *(key for label in by_label for key in plain[label])):
                raise InputError(f"{name!r} belongs to a measure that scenarios add. Set it in the measure.")
            for label, value in by_label.items():
                plain[label][name] = value
            if name in starts or name in model._instants:
                rising = np.arange(1, one[0].size + 1).reshape(one[0].shape)
                declared[name] = Dormant(starts.get(name, _NEVER) * rising, domain=(-np.inf, np.inf))
    return replace(setting, model=model._replace(parameters=declared) if values else model), plain
