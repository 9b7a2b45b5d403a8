"""What every threshold is computed from: a model or a run, its inputs, and a moment."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Concatenate, NamedTuple, ParamSpec, TypeVar, Union

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines.field import Field
from jaxepi._engines.run import Run
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._model.flows import Infection
from jaxepi._model.infected import infected_part, moves, reach
from jaxepi._model.inputs.calendar import day_of, is_date
from jaxepi._model.inputs.state import Inputs, initial_state, placed_people
from jaxepi._model.model import Model, require_model
from jaxepi._model.numbers import Array, as_floats, brief, is_traced
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.setting import Setting, Span
from jaxepi._words import listed

if TYPE_CHECKING:
    from jaxepi._inference.result import Fit

ByName = Mapping[str, object] | None
P = ParamSpec("P")
T = TypeVar("T")
Asked = Union[Model, Run, "Fit"]


class Snapshot(NamedTuple):
    model: Model
    inputs: Inputs
    time: Array


def snapshot_of(given: Given, time: object = 0.0) -> Snapshot:
    """Build a snapshot from a public call's arguments. A run or a fit supplies its model and inputs."""
    given = unfitted(given)
    if isinstance(subject := given.model, Run):
        if any(each is not None for each in given[1:]):
            raise InputError("A run brings its own inputs. To change them, pass run.model in its place.")
        require_single(subject)
        model, date = subject.model, subject.start
        people = subject._people or ({name: subject[name][0] for name in model._variables}, None)
        inputs = Inputs(subject._parameters, *people)
    else:
        require_model(subject)
        setting = Setting.checked(given._replace(fitted=None), Span(), needs_span=False)
        if setting.population is None and not (setting.initial or subject.initial):
            if not is_free_of_size(subject):
                raise InputError(
                    f"For model {subject.name!r} this depends on its people. Give population= or initial=."
                )
            setting = replace(setting, population=1.0)
        model, date, inputs = setting.model, setting.start, setting.inputs
    moment = as_floats(day_of(time, date, "time") - 1 if is_date(time) else time, "time")
    if moment.ndim or not (is_traced(moment) or np.isfinite(moment)):
        raise InputError(f"time must be one finite number or a date, but it is {brief(time)}.")
    require_infection(model)
    _require_every_species(model, inputs)
    return Snapshot(model, inputs, moment.astype(jnp.result_type(*jax.tree.leaves(inputs))))


def require_single(run: Run) -> None:
    if np.ndim(run.status):
        raise InputError("This is a batch of runs. Use jax.vmap to ask the question of each.")


def require_infection(model: Model) -> None:
    if not infected_part(model).compartments:
        raise InputError(
            f"In model {model.name!r} no infection leads to another. Declare transmission with an Infection, "
            "as in Infection('S', 'I', by={'I': 'beta'})."
        )


def is_free_of_size(model: Model) -> bool:
    """Whether the thresholds are the same in a population of any size."""
    infected = infected_part(model).compartments
    if not model.compartments or any(model._reads[f"d{name}/dt"] - {*infected} for name in model.states):
        return False
    for name, flow in model.flows.items():
        if isinstance(flow, Infection):
            if flow.mass_action or model._reads[name] - {"N", *infected}:
                return False
        elif model._reads[name] if flow.source else model._reads[name] != {"N"}:
            return False
    return not model.strata


def _require_every_species(model: Model, inputs: Inputs) -> None:
    part = infected_part(model)
    first = reach(model.compartments[:1], moves(model, ()))
    others = [name for name in dict.fromkeys(part.homes.values()) if name not in first]
    if others and not set(placed_people(model, inputs)) - first:
        raise InputError(
            f"Nobody is in {others[0]}, and population= fills only {model.compartments[0]}. "
            f"Give its size too, as in initial={{{others[0]!r}: 1000}}."
        )


def before_infection(field: Field, inputs: Inputs) -> dict[str, Array]:
    return field.uninfected(initial_state(field.model, inputs))


def strains_of(model: Model, by: str | None, others: Sequence[str] = ()) -> dict[str, np.ndarray] | None:
    """For `by="strain"`, each strain's mask over the infected states. `others` are valid values too."""
    part = infected_part(model)
    if by is not None and by not in (*others, "strain"):
        raise unknown_name("split", by, [*others, "strain"], "by=")
    if by != "strain" or by in others:
        return None
    size = math.prod(model._shape)
    return {name: np.repeat(np.isin(part.compartments, own), size) for name, own in part.strains.items()}


def warn_of_strains(model: Model) -> None:
    if len(strains := infected_part(model).strains) > 1:
        warn(
            f"Model {model.name!r} has the strains {listed(strains)}, and this is the figure of the "
            "strongest, whether it is present or not. Pass by='strain' for one of each."
        )


def compiled(function: Callable[Concatenate[Model, P], T]) -> Callable[Concatenate[Model, P], T]:
    """`jax.jit` with the model static. One that holds tracers must stay out of JAX's cache."""
    jitted = jax.jit(function, static_argnums=0)
    return lambda model, *args, **kwargs: (function if model._holds_tracers else jitted)(
        model, *args, **kwargs
    )


def nan_unless(valid: Array, tree: T) -> T:
    """`tree`, with NaN values and NaN gradients unless `valid`."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan).astype(leaf.dtype), tree)
