"""Jumps, kinks and powers: finding them in the jaxprs of rates, and the rules for derivatives at them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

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

Tree = TypeVar("Tree")

_POWERS = "cbrt", "pow", "sqrt"
_KINDS = {
    **dict.fromkeys(("ceil", "convert_element_type", "floor", "rem", "round", "sign"), "jump"),
    **dict.fromkeys(("argmax", "argmin", "ge", "gt", "le", "lt"), "jump"),
    **dict.fromkeys(("abs", "clamp", "max", "min"), "kink"),
    **dict.fromkeys(("cummax", "cummin", "reduce_max", "reduce_min", "sort"), "kink"),
    **dict.fromkeys(_POWERS, "power"),
}
# What a value can depend on besides parameters, whose names never begin like these.
TIME, STATE = "_time", "_state"


class Singularity(NamedTuple):
    """An operation in a flow's rate that is not smooth, and the `sources` on which its argument depends."""

    flow: str
    kind: str
    sources: frozenset[str]
    is_threshold: bool


def jumps_in(model: Model) -> list[Singularity]:
    """The operations that are discontinuous in time or in the state."""
    return [each for each in _of_kind("jump", model) if each.sources & {TIME, STATE}]


def jumps_with_the_state(model: Model) -> list[str]:
    """The flows whose rates can jump as a compartment crosses a threshold."""
    return [] if model._clock else [each.flow for each in jumps_in(model) if each.is_threshold]


def moving_kinks(model: Model) -> list[str]:
    """The flows whose rates can have a kink at a time that depends on the inputs."""
    kinks = [] if model._clock else _of_kind("kink", model)
    return [each.flow for each in kinks if each.is_threshold or each.sources > {TIME}]


def takes_powers(model: Model) -> bool:
    """Whether a rate that reads the state takes a root or a power."""
    return any(model._reads[each.flow] - {"N"} for each in _of_kind("power", model))


def _of_kind(kind: str, model: Model) -> list[Singularity]:
    find = _singularities.__wrapped__ if model._holds_tracers else _singularities
    return [each for each in find(model) if each.kind == kind]


@functools.lru_cache(maxsize=256)
def _singularities(model: Model) -> list[Singularity]:
    def rate(flow: Transition, t: Array, state: People, size: Array, parameters: dict[str, Array]) -> Array:
        p = Values(parameters, model._trees)
        return flow._rate(t, model._state(t, state, p, (size, size)), p)

    state = dict.fromkeys(model._variables, size := blank(model._shape))
    parameters = {name: blank(shape) for name, shape in parameter_shapes(model).items()}
    # N is taken as fixed: what branches on it is a guard against an empty stratum.
    sources = [{TIME}, *[{STATE}] * len(state), set(), *({name} for name in sorted(parameters))]
    found: list[Singularity] = []
    for name, flow in model._terms.items():
        if not isinstance(flow, Pulse) and not isinstance(getattr(flow, "rate", None), str | int | float):
            code = jax.make_jaxpr(functools.partial(rate, flow))(blank(()), state, size, parameters)
            variables = zip(sorted(state), code.jaxpr.invars[1:], strict=False)
            headcounts = [each for key, each in variables if key not in model.states]
            found += _walk(name, code.jaxpr, list(map(frozenset, sources)), headcounts)
    return found


def _walk(
    flow: str, code: Jaxpr | ClosedJaxpr, given: Sequence[frozenset[str]], headcounts: Sequence[object] = ()
) -> Iterator[Singularity]:
    """The singularities in `code`, `given` the sources of its inputs. `headcounts` are numbers of people."""
    people = set(map(id, headcounts))
    depends = dict(zip(map(id, code.invars), given, strict=True))
    for eqn in code.eqns:
        each = [depends.get(id(variable), frozenset()) for variable in eqn.invars]
        sources = frozenset().union(*each)
        depends.update(dict.fromkeys(map(id, eqn.outvars), sources))
        name = eqn.primitive.name
        if name in ("add", "reduce_sum") and people.issuperset(map(id, eqn.invars)):
            people.update(map(id, eqn.outvars))
        stays_float = "new_dtype" in eqn.params and eqn.params["new_dtype"].kind == "f"
        if name in _KINDS and not stays_float and GUARD not in str(eqn.source_info.name_stack):
            # Comparing a number of people with 0 only guards against an empty compartment.
            is_guard = all(
                not np.any(x.val) if isinstance(x, Literal) else id(x) in people for x in eqn.invars
            ) and any(isinstance(x, Literal) for x in eqn.invars)
            yield Singularity(flow, _KINDS[name], sources, STATE in sources and not is_guard)
        label = eqn.params.get("name")
        for inner in [expanded(eqn).jaxpr] if name == HIGH_LEVEL else jaxprs_in_params(eqn.params):
            count = len(inner.invars)
            within = _walk(flow, inner, each if len(each) == count else [sources] * count)
            if label == "_interp":
                # It has kinks, but is continuous. Methods still stop at its knots in time.
                within = (x._replace(kind="kink") if x.is_threshold else x for x in within)
            if label != "logaddexp":
                yield from within


def forbid_derivatives(model: Model, inputs: Inputs) -> Inputs:
    """`inputs`, made to raise if differentiated, for a method that cannot locate such a discontinuity."""
    return _not_differentiable(flows[0], inputs) if (flows := jumps_with_the_state(model)) else inputs


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _not_differentiable(flow: str, values: Any) -> Any:
    return values


@_not_differentiable.defjvp
def _refuse(flow: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    raise jump_error(flow)


def jump_error(flow: str) -> InputError:
    return InputError(
        f"The rate of flow {flow!r} branches on the state, and this call's derivatives would miss how the "
        "moment of that branch moves. If the rate jumps there, declare a trigger, as in scale(..., "
        "start='I > 1000', end='I < 500'). If it only bends, write it with jnp.minimum or jnp.maximum."
    )


@jax.custom_jvp
def shift_tangent(y: Tree, change: Tree, shift: Array) -> Tree:
    """`y`, with the derivative of `y + shift * change` where the shift is 0.

    A run that is not differentiated need not compute the shift.
    """
    return y


@shift_tangent.defjvp
def _nudged_jvp(given: Any, tangents: Any) -> Any:
    (_, change, _), (moved, _, shift) = given, tangents
    return shift_tangent(*given), jax.tree.map(lambda moved, change: moved + change * shift, moved, change)


def at_most(t: Array, limit: Array | float) -> Array:
    """`t` with its own derivatives, but not past the `limit`."""
    return t - lax.stop_gradient(jnp.maximum(t - limit, 0))


def call_with(rule: Callable[..., list], function: Callable[..., Tree], *arguments: object) -> Tree:
    """`function(*arguments)`, in which `rule(equation, operands)` gives the results of each equation."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), eval_with(code, jax.tree.leaves(arguments), rule))


def without_jvp(eqn: JaxprEqn, operands: list) -> list:
    """A rule that stops all derivatives, those of the arrays that a function closes over too."""
    return bind(eqn, lax.stop_gradient(operands))


def with_finite_jvp(eqn: JaxprEqn, operands: list) -> list:
    """A rule by which a rate such as `I ** q` has the derivative 0 where I is empty.

    There it is infinite for q below 1, and times a tangent of 0 gives NaN. One instant adds nothing to an
    integral.
    """
    if eqn.primitive.name == "jit":
        return eval_with(eqn.params["jaxpr"], operands, with_finite_jvp)
    if eqn.primitive.name not in _POWERS:
        return bind(eqn, operands)
    base, *exponent = operands
    is_steep = (base == 0) & (exponent[0] < 1 if exponent else True)
    (elsewhere,) = bind(eqn, [jnp.where(is_steep, 1, base), *exponent])
    (at_zero,) = bind(eqn, lax.stop_gradient([jnp.zeros_like(base), *exponent]))
    return [jnp.where(is_steep, at_zero, elsewhere)]
