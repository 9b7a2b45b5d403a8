"""Derivatives of rates such as `I ** q` where the compartment is empty.

There the slope is infinite for q below 1, and times a change of 0 it gives NaN. One instant adds nothing to
an integral, so the slope counts as 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from jaxepi._engines.jaxprs import bind, evaluate

_POWERS = frozenset({"cbrt", "pow", "sqrt"})


def with_finite_slopes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the same values."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(code, jax.tree.leaves(arguments), _take))


def has_powers(code: Jaxpr | ClosedJaxpr) -> bool:
    return any(
        step.primitive.name in _POWERS or any(map(has_powers, jaxprs_in_params(step.params)))
        for step in code.eqns
    )


def _take(step: JaxprEqn, operands: list[Any]) -> list[Any]:
    if step.primitive.name == "jit":
        return evaluate(step.params["jaxpr"], operands, _take)
    if step.primitive.name not in _POWERS:
        return bind(step, operands)
    base, *exponent = operands
    is_steep = (base == 0) & (exponent[0] < 1 if exponent else True)
    (elsewhere,) = bind(step, [jnp.where(is_steep, 1, base), *exponent])
    (at_zero,) = bind(step, lax.stop_gradient([jnp.zeros_like(base), *exponent]))
    return [jnp.where(is_steep, at_zero, elsewhere)]
