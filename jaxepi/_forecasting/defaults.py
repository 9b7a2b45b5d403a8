"""How a model is tracked when the caller says nothing."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.flows import Infection, Product, Rate, evaluate
from jaxepi._model.infected import infected_part
from jaxepi._model.model import Model, require_model
from jaxepi._model.structure.invariance import plain_defaults
from jaxepi._model.views import State, Values

_WINDOW, _DAMPING = 42, 14


def with_defaults(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Transmission drifts, in a window that opens with an outbreak of unknown size."""
    given, model = dict(arguments), arguments["model"]
    require_model(model)
    if given["borrow"] is None:
        # A window that the caller chose for one place promises to read nothing before it.
        given["borrow"] = given["regions"] is not None or not (
            given["window"] or given["unknowns"] or given["drift"]
        )
    if not (
        given["unknowns"] or given["drift"] or given["window"] or given["volatility"] or given["roughness"]
    ):
        damping = _DAMPING if given["damping"] is None else given["damping"]
        given |= {"drift": [_transmission(model)], "window": _WINDOW, "damping": damping}
    names = given["unknowns"] if isinstance(given["unknowns"], Mapping | list | tuple) else ()
    infected = infected_part(model).compartments
    is_seeded = bool(len(given["initial"] if hasattr(given["initial"], "__len__") else ())) or any(
        f"initial.{name}" in names for name in infected
    )
    if given["window"] and not is_seeded and given["population"] is not None and not model.strata:
        # Only the proportions matter.
        given["initial"] = (
            dict.fromkeys(infected, 1e-6 * given["population"]) if _is_number(given["population"]) else None
        )
    return given


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and float(value) > 0


def _transmission(model: Model) -> list[str]:
    def named(rate: Rate) -> Rate:
        return named(rate.factors[-1]) if isinstance(rate, Product) else rate

    def proportional(rate: Rate) -> list[str]:
        """Of a function, the first parameter that it is a multiple of."""
        p, y = (
            plain_defaults(model),
            State(dict.fromkeys(model.compartments, np.ones(model._shape)), model._groups),
        )
        usual = evaluate(rate, 0.0, y, Values(p, model._trees))
        return [
            name
            for name in model.parameters
            if np.any(usual)
            and np.allclose(evaluate(rate, 0.0, y, Values(p | {name: 2 * p[name]}, model._trees)), 2 * usual)
        ][:1]

    rates = [x for flow in model.flows.values() if isinstance(flow, Infection) for x in flow.by.values()]
    names = [[rate] if isinstance(rate, str) else proportional(rate) for rate in map(named, rates)]
    if not names or not all(names):
        raise InputError("Say what to fit: give unknowns=, or drift= for parameters that keep changing.")
    return [name for (name,) in dict.fromkeys(map(tuple, names)) if np.any(model._default(name) != 0)]
