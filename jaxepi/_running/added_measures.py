"""Measures that scenarios add to a model. Each lies dormant in the model until a scenario sets its start."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi._model.inputs.schedules import at_one_time
from jaxepi._model.measures import Condition
from jaxepi._model.model import Model
from jaxepi._model.parameter import Parameter
from jaxepi._running.setting import Setting

# The methods of a model that add a measure, and the argument that says when it begins.
MEASURES = {"scale": "start", "vaccinate": "start", "import_cases": "start", "move": "at"}
# The arguments in which scenarios that share a measure may differ.
_NUMBERS = {"by", "per_day", "share", "people", "efficacy", "start", "end", "at", "name"}
# A day that no run reaches, and a threshold that no sum does.
_NEVER, _OUT_OF_REACH = 1e9, 1e30

Scenarios = Mapping[str, Mapping[str, object]]


@dataclass(frozen=True, eq=False, repr=False)
class Dormant(Parameter):
    """The time or the threshold at which an added measure starts. Its default is never reached."""


def _measures(model: Model, changes: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, object]]]:
    for kind, given in changes.items():
        if kind in MEASURES and kind not in model.parameters:
            for arguments in given if isinstance(given, list) and given else [given]:
                try:
                    inspect.signature(getattr(model, kind)).bind(**{MEASURES[kind]: None, **arguments})
                except TypeError as error:
                    raise InputError(f"{kind} takes the arguments of Model.{kind}: {error}.") from None
                yield kind, arguments


def with_measures(setting: Setting, scenarios: Scenarios, origin: float) -> tuple[Setting, Scenarios]:
    """A setting whose model has every scenario's measures, and scenarios that set their parameters."""
    model, forms, efficacies = setting.model, dict[str, object](), list[str]()
    values, starts = defaultdict[str, dict[str, object]](dict), dict[str, object]()
    for label, changes in scenarios.items():
        own, begins = setting.model, origin if "start" in model.parameters else changes.get("start", origin)
        for kind, given in _measures(own, changes):
            arguments = {MEASURES[kind]: begins} | given
            before, own = own, getattr(own, kind)(**arguments)
            new = _new_values(before, own, setting)
            if (start := next((x for x in new if x.endswith(f"_{MEASURES[kind]}")), None)) is None:
                raise InputError(f"The {kind} of scenario {label!r} needs a time or a number to start at.")
            name, makes_v = start.rpartition("_")[0], len(own.compartments) > len(before.compartments)
            measure, shapes = own._measures.get(name), [np.shape(at_one_time(x)) for x in new.values()]
            fixed = {key: repr(each) for key, each in arguments.items() if key not in _NUMBERS}
            is_new, form = name not in forms, (kind, fixed, list(new), shapes, str(measure))
            if forms.setdefault(name, form) != form:
                raise InputError(
                    f"The measure {name!r} of scenario {label!r} differs from an earlier one in more than "
                    f"its sizes and times. Give it a name of its own, as in name='{name}_2'."
                )
            if makes_v:
                form_of_v = arguments.get("source"), f"{name}_efficacy" in new
                if forms.setdefault("", form_of_v) != form_of_v:
                    raise InputError(
                        "Campaigns share V, so give all one source, and all or none an efficacy."
                    )
                if f"{name}_efficacy" in new:
                    efficacies.append(f"{name}_efficacy")
                    new[efficacies[0]] = new.pop(efficacies[-1])
                if "V" in model.compartments:
                    arguments["efficacy"] = None
            model = getattr(model, kind)(**arguments) if is_new else model
            starts[start] = measure and measure.start
            for parameter, value in new.items():
                values[parameter][label] = value
    plain = {
        label: {key: x for key, x in changes.items() if key not in MEASURES or key in model.parameters}
        for label, changes in scenarios.items()
    }
    declared = dict(model.parameters)
    for name, by_label in values.items():
        first, *others = map(jax.tree.leaves, by_label.values())
        if name in starts or not all(all(map(np.array_equal, first, each)) for each in others):
            if name in (*(setting.parameters or ()), *(key for label in by_label for key in plain[label])):
                raise InputError(f"{name!r} belongs to a measure that scenarios add. Set it in the measure.")
            for label, value in by_label.items():
                plain[label][name] = value
            if name in starts or name in model._instants:
                edge, never = (
                    starts.get(name),
                    _NEVER * np.ones_like(first[0]).cumsum().reshape(first[0].shape),
                )
                never = edge.sign * _OUT_OF_REACH if isinstance(edge, Condition) else never
                declared[name] = Dormant(never, domain=(-np.inf, np.inf), unit=declared[name].unit)
    return replace(setting, model=model._replace(parameters=declared) if values else model), plain


def _new_values(before: Model, after: Model, setting: Setting) -> dict[str, object]:
    """The parameters that a measure adds, with its dates as days."""
    unset = *before.parameters, "population"
    found = resolve_inputs(after, None, None, None, setting.start, float(setting.times[-1]), unset).parameters
    return {name: value for name, value in found.items() if name not in before.parameters}
