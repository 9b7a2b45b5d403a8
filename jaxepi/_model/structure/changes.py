"""One model for several scenarios. Each change has a gate: a parameter that is 1 in its scenario, else 0."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._model.checks import used_inputs
from jaxepi._model.inputs.schedules import Piecewise, Schedule, Smooth
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.draft import Draft
from jaxepi._model.views import Values

if TYPE_CHECKING:
    from jaxepi._engines.run import Run


class GatedChange(NamedTuple):
    """The parameter `value` replaces or multiplies `parameter` while `gate` is 1.

    Attributes:
        domain: The domain of `parameter`, to which a product is clipped.
        is_number: Whether the value is one number at any time, whatever the shape of `parameter`.
        is_late: Whether the gate turns 1 after time 0.
    """

    parameter: str
    value: str
    multiplies: bool
    domain: tuple[float, float]
    is_number: bool
    is_late: bool

    @property
    def gate(self) -> str:
        return f"{self.value}_on"


Changes = tuple[GatedChange, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Gate(Parameter):
    _: KW_ONLY
    change: GatedChange


def _unchanged(name: str) -> str:
    return f"{name}_without_scenario"


def _by_parameter(changes: Changes) -> dict[str, Changes]:
    return {x.parameter: tuple(each for each in changes if each.parameter == x.parameter) for x in changes}


def _applied(changes: Changes, t: object, y: object, p: Values) -> Array:
    """One parameter under all the changes to it, as a rate. A pytree must be in `p` as its vector."""
    name = changes[0].parameter
    value = usual = p[_unchanged(name) if _unchanged(name) in p._values else name]
    for change in changes:
        new = usual * p[change.value] if change.multiplies else p[change.value]
        if change.multiplies and change.domain not in ((0, np.inf), (-np.inf, np.inf)):
            new = jnp.clip(new, *change.domain)
        value = p[change.gate] * new + (1 - p[change.gate]) * value
    return value


@dataclass(frozen=True)
class ChangedInitial:
    """A function for an initial value, which sees the changes that hold from time 0."""

    function: Callable[[Values], Array]
    changes: Changes

    def __call__(self, p: Values) -> Array:
        usual = Values(p._values)
        changed = {name: _applied(own, 0, None, usual) for name, own in _by_parameter(self.changes).items()}
        return self.function(Values({**p._values, **changed}, p._trees))


@functools.lru_cache(maxsize=32)
def with_changes(model: Model, changes: Changes) -> Model:
    """The model with these changes. It is cached, so new values in the same scenarios need no compilation."""
    draft = Draft(model)
    for change in changes:
        declared, shape = model.parameters[change.parameter], model._shapes.get(change.parameter)
        draft.add_parameter(change.gate, Gate(0.0, lag=declared.lag, change=change), ())
        if change.multiplies:
            declared, shape = Parameter(1.0, lag=declared.lag), () if change.is_number else shape
        draft.add_parameter(change.value, declared, shape)
    for name, own in _by_parameter(changes).items():
        draft.substitute(name, functools.partial(_applied, own))
    draft.initial |= {name: ChangedInitial(x, changes) for name, x in model.initial.items() if callable(x)}
    return draft.finish()


def in_scenario(output: Callable[["Run"], Array], run: "Run") -> Array:
    """Evaluate an output of a run, with the parameters as its scenario changes them."""
    changed = _by_parameter(tuple(x.change for x in run.model.parameters.values() if isinstance(x, Gate)))

    def schedules() -> dict[str, Array | Piecewise]:
        return {name: _schedule(changes, run._parameters, run.times) for name, changes in changed.items()}

    def seeing(schedules: dict[str, Array | Piecewise]) -> Array:
        # The rates start from a copy of each changed parameter, so that R0 applies no change twice.
        copies = {_unchanged(name): run._parameters[name] for name in changed}
        model = _with_copies(run.model, tuple(changed))
        return output(replace(run, _parameters=run._parameters | copies | schedules, model=model))

    # An output that reads no changed parameter is left as it is, so a stored sweep still matches it.
    if changed and any(used_inputs(jax.make_jaxpr(seeing)(jax.eval_shape(schedules)))):
        return seeing(schedules())
    return output(run)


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


@functools.lru_cache(maxsize=32)
def _with_copies(model: Model, names: tuple[str, ...]) -> Model:
    draft = Draft(model)
    for name in names:
        draft.add_parameter(_unchanged(name), model.parameters[name], model._shapes.get(name))
    return draft.finish()
