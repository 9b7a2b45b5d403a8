"""The initial state of a run: as it was given, or the endemic equilibrium of that population."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxepi._engines import status
from jaxepi._engines.field import Field, People
from jaxepi._engines.settling import endemic_state
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state, people_in, placed_people
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, default_float
from jaxepi._model.views import total


def starting_state(model: Model, inputs: Inputs) -> tuple[People, Array]:
    """The initial state, and the status of a run that starts from it."""
    if inputs.rules is not None and inputs.rules.functions:
        # They may be costly, and the check reads them too.
        rules = replace(inputs.rules, functions=())
        inputs = replace(inputs, initial=placed_people(model, inputs), rules=rules)
    people, outcome = initial_state(model, inputs), jnp.asarray(status.OK)
    if inputs.rules is not None and inputs.rules.endemic:
        # Solve in the highest precision, just before time 0, so that a measure starting then has an effect.
        dtype, (fine, start) = jnp.result_type(*people.values()), jax.tree.map(_finest, (inputs, people))
        people, found = endemic_state(Field(model, fine, _finest(-1e-30)), start, _yet_to_arrive(model))
        people = {name: each.astype(dtype) for name, each in people.items()}
        outcome = jnp.where(found, status.OK, status.NOT_ENDEMIC)
    return people, jnp.where(are_valid(model, inputs), outcome, status.INVALID_INPUT)


def _finest(values: Array | float) -> Array:
    return jnp.asarray(values, default_float())


def _yet_to_arrive(model: Model) -> set[str]:
    """The compartments of the strains that a pulse introduces, unless every strain arrives that way."""
    part = infected_part(model)
    entries = {model.flows[name].target for name in part.cases if name in model._pulses}
    late = [own for own in part.strains.values() if entries.intersection(own)]
    return set().union(*late) if len(late) < len(part.strains) else set()


def in_whole_people(model: Model, values: People) -> People:
    """Round to whole people. The first compartment takes the remainder, so each stratum keeps its size."""
    first, *others = people = people_in(model, values)
    rounded = {name: jnp.round(people[name]) for name in others}
    left = jnp.round(total(people.values())) - sum(rounded.values())
    return {**values, first: jnp.maximum(left, 0), **rounded}
