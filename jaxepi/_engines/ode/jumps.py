"""Undeclared discontinuities, kinks and powers in rate functions, found by inspecting their jaxprs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxepi._engines.field import People
from jaxepi._errors import InputError
from jaxepi._kernels.program import HIGH_LEVEL, bind, eval_with, expanded
from jaxepi._model.checks import parameter_shapes
from jaxepi._model.flows import Pulse, Transition
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, blank
from jaxepi._model.views import GUARD, Values

_ROUNDINGS = {"ceil", "convert_element_type", "floor", "rem", "round", "sign"}
_JUMPS = _ROUNDINGS | {"argmax", "argmin", "ge", "gt", "le", "lt"}
_KINKS = frozenset({"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort"})
# What a value can depend on besides parameters, whose names never begin like these.
TIME, STATE = "_time", "_state"
_POWERS = frozenset({"cbrt", "pow", "sqrt"})


class Jump(NamedTuple):
    """An operation in a flow's rate that has a discontinuity or a kink, and what its argument depends on."""

    flow: str
    sources: frozenset[str]
    is_threshold: bool
    is_kink: bool = False


def jumps_with_the_state(model: Model) -> list[str]:
    """The flows whose rates can jump as a compartment crosses a threshold."""
    return [] if model._clock else [each.flow for each in jumps_in(model) if each.is_threshold]


def refusing_derivatives(model: Model, inputs: Inputs) -> Inputs:
    """`inputs`, made to raise if differentiated, for a method that cannot locate such a discontinuity."""
    return _watched(flows[0], inputs) if (flows := jumps_with_the_state(model)) else inputs


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(flow: str, values: Any) -> Any:
    return values


@_watched.defjvp
def _refuse(flow: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    raise refusal_of_jump(flow)


def refusal_of_jump(flow: str) -> InputError:
    return InputError(
        f"The rate of flow {flow!r} branches on the state, and this call's derivatives would miss how the "
        "moment of that branch moves. If the rate jumps there, declare a trigger, as in scale(..., "
        "start='I > 1000', end='I < 500'). If it only bends, write it with jnp.minimum or jnp.maximum."
    )


def jumps_in(model: Model) -> tuple[Jump, ...]:
    """The operations that are discontinuous in time or in the state."""
    return tuple(each for each in _examined(model)[0] if not each.is_kink)


def moving_kinks(model: Model) -> list[str]:
    """The flows whose rates can have a kink at a time that depends on the inputs."""
    kinks = (each for each in _examined(model)[0] if each.is_kink and not model._clock)
    return [each.flow for each in kinks if each.is_threshold or each.sources > {TIME}]


def takes_powers(model: Model) -> bool:
    """Whether a rate that reads the state takes a root or a power."""
    return _examined(model)[1]


def _examined(model: Model) -> tuple[tuple[Jump, ...], bool]:
    return (_examine.__wrapped__ if model._holds_tracers else _examine)(model)


@functools.lru_cache(maxsize=256)
def _examine(model: Model) -> tuple[tuple[Jump, ...], bool]:
    def rate(flow: Transition, t: Array, state: People, size: Array, parameters: dict[str, Array]) -> Array:
        p = Values(parameters, model._trees)
        return flow._rate(t, model._state(t, state, p, (size, size)), p)

    state = dict.fromkeys(model._variables, size := blank(model._shape))
    parameters = {name: blank(shape) for name, shape in parameter_shapes(model).items()}
    # N is taken as fixed: what branches on it is a guard against an empty stratum.
    sources = [{TIME}, *[{STATE}] * len(state), set(), *({name} for name in sorted(parameters))]
    found, powers = [], False
    for name, flow in model._terms.items():
        if not isinstance(flow, Pulse) and not isinstance(getattr(flow, "rate", None), str | int | float):
            code = jax.make_jaxpr(functools.partial(rate, flow))(blank(()), state, size, parameters)
            variables = zip(sorted(state), code.jaxpr.invars[1:], strict=False)
            counts = [each for key, each in variables if key not in model.states]
            found += [Jump(name, *each) for each in _walk(code.jaxpr, list(map(frozenset, sources)), counts)]
            powers |= bool(model._reads[name] - {"N"}) and _has_powers(code.jaxpr)
    return tuple(each for each in found if each.sources & {TIME, STATE}), powers


def _walk(
    code: Jaxpr | ClosedJaxpr, given: Sequence[frozenset[str]], counts: Sequence[object] = ()
) -> Iterator[tuple[frozenset[str], bool, bool]]:
    """The fields, except `flow`, of each `Jump` in `code`, given what its inputs depend on.

    Args:
        counts: The inputs that are numbers of people.
    """
    people = set(map(id, counts))
    depends = dict(zip(map(id, code.invars), given, strict=True))
    for eqn in code.eqns:
        each = [depends.get(id(variable), frozenset()) for variable in eqn.invars]
        sources = frozenset().union(*each)
        depends.update(dict.fromkeys(map(id, eqn.outvars), sources))
        name = eqn.primitive.name
        if name in ("add", "reduce_sum") and people.issuperset(map(id, eqn.invars)):
            people.update(map(id, eqn.outvars))
        stays_float = "new_dtype" in eqn.params and eqn.params["new_dtype"].kind == "f"
        if name in _JUMPS | _KINKS and not stays_float and GUARD not in str(eqn.source_info.name_stack):
            # Comparing a number of people with 0 only guards against an empty compartment.
            is_guard = all(
                not np.any(x.val) if isinstance(x, Literal) else id(x) in people for x in eqn.invars
            ) and any(isinstance(x, Literal) for x in eqn.invars)
            yield sources, STATE in sources and not is_guard, name in _KINKS
        label = eqn.params.get("name")
        for inner in [expanded(eqn).jaxpr] if name == HIGH_LEVEL else jaxprs_in_params(eqn.params):
            within = _walk(inner, each if len(each) == len(inner.invars) else [sources] * len(inner.invars))
            if label == "_interp":
                # It has kinks, but is continuous. Methods still stop at its knots in time.
                within = ((found, threshold, kink or threshold) for found, threshold, kink in within)
            if label != "logaddexp":
                yield from within


def with_finite_jvp(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, in which a rate such as `I ** q` has the derivative 0 where I is empty.

    There it is infinite for q below 1, and times a tangent of 0 gives NaN. One instant adds nothing to an
    integral.
    """
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = eval_with(code, jax.tree.leaves(arguments), _eval_eqn)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _has_powers(code: Jaxpr | ClosedJaxpr) -> bool:
    return any(
        eqn.primitive.name in _POWERS or any(map(_has_powers, jaxprs_in_params(eqn.params)))
        for eqn in code.eqns
    )


def _eval_eqn(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    if eqn.primitive.name == "jit":
        return eval_with(eqn.params["jaxpr"], operands, _eval_eqn)
    if eqn.primitive.name not in _POWERS:
        return bind(eqn, operands)
    base, *exponent = operands
    is_steep = (base == 0) & (exponent[0] < 1 if exponent else True)
    (elsewhere,) = bind(eqn, [jnp.where(is_steep, 1, base), *exponent])
    (at_zero,) = bind(eqn, lax.stop_gradient([jnp.zeros_like(base), *exponent]))
    return [jnp.where(is_steep, at_zero, elsewhere)]
