"""Warnings about numbers that are taken as written, but are most likely in another unit."""

import functools
from collections.abc import Collection, Iterator

import numpy as np

from jaxepi._model.flows import Infection
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import is_traced
from jaxepi._model.structure.interventions import Factor
from jaxepi._model.structure.routes import implausible_migration
from jaxepi._model.structure.sharing import PER_DAY, SharedFlow

# A smaller population may be counted in fractions or in millions.
_FEWEST_PEOPLE = 100
# A campaign that reaches less than this fraction of the people in a year does nothing.
_LEAST_REACH = 0.01
# No disease comes near this many infections a day by one case.
_MOST_INFECTIONS = 100


def unlikely_numbers(
    model: Model, inputs: Inputs, given: Collection[str], varied: Collection[str]
) -> Iterator[str]:
    """A warning about each. `stratify` has already checked the default of a migration."""
    if sentence := enormous_rate(model, inputs, (*given, *varied)):
        yield sentence
    migrations, campaigns = _watched(model)
    for name in migrations:
        if name in given and (sentence := implausible_migration(name, inputs.parameters[name])):
            yield sentence
    for name in sorted(campaigns.difference(varied)) if campaigns and not is_traced(inputs) else ():
        value = inputs.parameters[name]
        rows = value.values if hasattr(value, "values") else value[None]
        doses = np.reshape(rows, (len(rows), -1)).sum(1).max()
        people = inputs.headcount(model)
        if people >= _FEWEST_PEOPLE and 0 < doses < min(1, _LEAST_REACH * people / 365):
            yield (
                f"{name} counts people, so {doses:.3g} is one dose in {1 / doses:,.3g} days among "
                f"{people:,.0f}. For that share of them each day, give {doses * people:,.6g}."
            )


@functools.lru_cache(maxsize=256)
def _watched(model: Model) -> tuple[set[str], set[str]]:
    """The parameters that hold rates of migration, and those that hold doses a day."""
    migrations = {f"{axis}_migration" for axis in model.strata} & set(model.parameters)
    amounts = (x.sharing.amount for x in model.flows.values() if isinstance(x, SharedFlow) and x.source)
    return migrations, {name for name in amounts if name and name.endswith(PER_DAY)}


def enormous_rate(model: Model, inputs: Inputs, exempt: Collection[str]) -> str | None:
    """A warning about the first rate of mass action, not `exempt`, that suits a far smaller population."""
    for flow in model.flows.values():
        if not isinstance(flow, Infection) or not flow.mass_action or is_traced(inputs):
            continue
        if not isinstance(flow.scale, Factor | None):
            continue  # a declared scale may divide by the people
        people = inputs.headcount(model)
        rates = (rate for source, rate in flow.by.items() if source not in model.states)
        for name in (rate for rate in rates if isinstance(rate, str) and rate not in exempt):
            value = np.min(getattr(inputs.parameters[name], "values", inputs.parameters[name]))
            if value * people > _MOST_INFECTIONS and flow.source == model.compartments[0]:
                return (
                    f"Model {model.name!r} uses mass action, so with {name} = {value:.3g} and {people:,.0f} "
                    f"people one case infects {value * people:,.0f} a day, and R0 is enormous. Give {name} "
                    f"as a daily rate divided by the population, such as {0.5 / people:.2g}."
                )
    return None
