"""Derivatives of rates such as `I ** q` where the compartment is empty.

There the derivative is infinite for q below 1, and times a tangent of 0 it gives NaN. One instant adds
nothing to an integral, so the derivative is taken as 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from jaxepi._engines.jaxprs import bind, evaluate

_POWERS = frozenset({"cbrt", "pow", "sqrt"})


def with_finite_jvp(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the same values, but with those infinite derivatives replaced by 0."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = evaluate(code, jax.tree.leaves(arguments), _eval_eqn)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def has_powers(code: Jaxpr | ClosedJaxpr) -> bool:
    return any(
        eqn.primitive.name in _POWERS or any(map(has_powers, jaxprs_in_params(eqn.params)))
        for eqn in code.eqns
    )


def _eval_eqn(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    if eqn.primitive.name == "jit":
        return evaluate(eqn.params["jaxpr"], operands, _eval_eqn)
    if eqn.primitive.name not in _POWERS:
        return bind(eqn, operands)
    base, *exponent = operands
    is_steep = (base == 0) & (exponent[0] < 1 if exponent else True)
    (elsewhere,) = bind(eqn, [jnp.where(is_steep, 1, base), *exponent])
    (at_zero,) = bind(eqn, lax.stop_gradient([jnp.zeros_like(base), *exponent]))
    return [jnp.where(is_steep, at_zero, elsewhere)]
