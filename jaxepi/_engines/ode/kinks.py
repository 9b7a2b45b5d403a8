"""Whether a model's rates can have a kink or a jump that it does not declare.

Across one, Runge-Kutta loses its order, and the error check must not count on it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from jaxepi._model.checks import parameter_shapes
from jaxepi._model.flows import Pulse
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, default_float
from jaxepi._model.views import State, Values

_NOT_SMOOTH = frozenset(
    {"abs", "ceil", "clamp", "floor", "ge", "gt", "le", "lt", "max", "min", "rem", "round", "sign", "sort"}
    | {"argmax", "argmin", "convert_element_type", "reduce_max", "reduce_min"}
    # Switches are built from these, and a steep one is as bad as a jump.
    | {"atan", "erf", "erfc", "exp", "logistic", "tanh"}
)


@functools.lru_cache(maxsize=256)
def is_smooth(model: Model) -> bool:
    flows = [flow for flow in model.flows.values() if not isinstance(flow, Pulse)]
    if any(flow.source and not flow._per_person for flow in flows):
        return False

    def rates(t: Array, state: dict[str, Array], size: Array, parameters: dict[str, Array]) -> list[Array]:
        return [
            flow._rate(t, State(state, model._groups, (size, size)), Values(parameters)) for flow in flows
        ]

    def blank(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, default_float())

    state = dict.fromkeys(model.compartments, blank(model._shape))
    parameters = {name: blank(shape) for name, shape in parameter_shapes(model).items()}
    code = jax.make_jaxpr(rates)(blank(()), state, blank(model._shape), parameters).jaxpr
    return not _branches_on(code, code.invars[: 1 + len(state)])


def _branches_on(code: Any, sources: Sequence[Any]) -> bool:
    """Whether an operation that is not smooth takes a value that depends on `sources`."""
    moving = set(map(id, sources))
    for step in code.eqns:
        moves = [id(variable) in moving for variable in step.invars]
        if not any(moves):
            continue
        moving.update(map(id, step.outvars))
        stays_real = "new_dtype" in step.params and step.params["new_dtype"].kind == "f"
        if step.primitive.name in _NOT_SMOOTH and not stays_real:
            return True
        for inner in jaxprs_in_params(step.params):
            passed = moves if len(moves) == len(inner.invars) else [True] * len(inner.invars)
            if _branches_on(inner, [each for each, moved in zip(inner.invars, passed, strict=True) if moved]):
                return True
    return False
