"""One model for several scenarios. Each change has a gate: a parameter that is 1 in its scenario, else 0."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._model.inputs.schedules import Piecewise, Schedule, Smooth
from jaxepi._model.numbers import Array
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.draft import Draft
from jaxepi._model.views import Values

if TYPE_CHECKING:
    from jaxepi._model.model import Model


class GatedChange(NamedTuple):
    """The parameter `value` replaces or multiplies `parameter` while `gate` is 1.

    Attributes:
        domain: The domain of `parameter`, to which a product is clipped.
        is_number: Whether the value is one number at any time, whatever the shape of `parameter`.
        is_late: Whether the gate turns 1 after time 0.
        among: Which strata it changes, in the flat order of their `shape`; empty for all.
    """

    parameter: str
    value: str
    multiplies: bool
    domain: tuple[float, float]
    is_number: bool
    is_late: bool
    among: tuple[bool, ...]
    shape: tuple[int, ...]

    @property
    def gate(self) -> str:
        return f"{self.value}_on"


Changes = tuple[GatedChange, ...]


def _applied(changes: Changes, t: object, y: object, p: Values) -> Array:
    """One parameter under all the changes to it, as a rate. A pytree must be in `p` as its vector."""
    value = base = p[changes[0].parameter]
    for change in changes:
        new = base * p[change.value] if change.multiplies else p[change.value]
        if change.multiplies and change.domain not in ((0, np.inf), (-np.inf, np.inf)):
            new = jnp.clip(new, *change.domain)
        if change.among:
            new = jnp.where(np.reshape(change.among, change.shape), new, base)
        value = p[change.gate] * new + (1 - p[change.gate]) * value
    return value


@functools.lru_cache(maxsize=32)
def with_changes(model: "Model", changes: Changes) -> "Model":
    """The model with these changes. It is cached, so new values in the same scenarios need no compilation."""
    draft, by_parameter = Draft(model), dict[str, Changes]()
    for change in changes:
        declared, shape = model.parameters[change.parameter], model._shapes.get(change.parameter)
        draft.add_parameter(change.gate, Parameter(0.0, lag=declared.lag), ())
        if change.multiplies:
            declared, shape = Parameter(1.0, lag=declared.lag), () if change.is_number else shape
        draft.add_parameter(change.value, declared, shape)
        by_parameter[change.parameter] = (*by_parameter.get(change.parameter, ()), change)
    for name, own in by_parameter.items():
        draft.substitute(name, functools.partial(_applied, own))
    return draft.finish(_changes=by_parameter)


def in_scenario_now(model: "Model", values: dict[str, Array]) -> dict[str, Array]:
    """The parameters' values at one time, as the scenario changes them."""
    return values | {name: _applied(own, None, None, Values(values)) for name, own in model._changes.items()}


def in_scenario(model: "Model", parameters: dict[str, Any], saved: Array) -> dict[str, Any]:
    """The parameters of a run, as its scenario changes them. The gates are 0, so no change acts twice."""
    changed = {name: _schedule(own, parameters, saved) for name, own in model._changes.items()}
    return parameters | changed | {each.gate: np.zeros(()) for own in model._changes.values() for each in own}


def _schedule(changes: Changes, parameters: Mapping[str, Any], saved: Array) -> Array | Piecewise:
    """A changed parameter over the run. A smooth one becomes steps, which are exact at the `saved` times."""
    parts = {name: parameters[name] for each in changes for name in (each.parameter, each.value, each.gate)}
    parts |= {each.gate: parts[each.gate].values[-1] for each in changes if not each.is_late}
    schedules = {name: each for name, each in parts.items() if isinstance(each, Schedule)}

    def at(t: Array) -> Array:
        p = Values(parts | {name: each._at(t) for name, each in schedules.items()})
        return jnp.clip(_applied(changes, t, None, p), *changes[0].domain)

    if not schedules:
        return at(np.zeros(()))
    edges = [each.times for each in schedules.values()]
    if any(isinstance(each, Smooth) for each in schedules.values()):
        edges.append(saved)
    times = jnp.sort(jnp.concatenate(edges))
    before = jnp.min(times, initial=0, keepdims=True) - 1
    return Piecewise._of(times, jax.vmap(at)(jnp.concatenate([before, times])))
