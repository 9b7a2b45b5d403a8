"""Notices a rate of mass action that was meant for a far smaller population."""

from collections.abc import Collection

import numpy as np

from jaxepi._model.flows import Infection
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import is_traced

# The infections a day by one case that no disease comes near.
_ABSURD = 100


def enormous_rate(model: Model, inputs: Inputs, exempt: Collection[str]) -> str | None:
    """A sentence on the first such parameter that is not `exempt`, if there is one."""
    for flow in model.flows.values():
        if not isinstance(flow, Infection) or not flow.mass_action or is_traced(inputs):
            continue
        people = inputs.headcount
        for name in (rate for rate in flow.by.values() if isinstance(rate, str) and rate not in exempt):
            value = np.min(getattr(inputs.parameters[name], "values", inputs.parameters[name]))
            if value * people > _ABSURD and flow.source == model.compartments[0]:
                return (
                    f"Model {model.name!r} uses mass action, so with {name} = {value:.3g} and {people:,.0f} "
                    f"people one case infects {value * people:,.0f} a day, and R0 is enormous. Give {name} "
                    f"as a daily rate divided by the population, such as {0.5 / people:.2g}."
                )
    return None
