"""Derivatives of rates such as `I ** q` where the compartment is empty.

There the slope is infinite for q below 1, and times a change of 0 it gives NaN. One instant adds nothing to
an integral, so the slope counts as 0.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

_POWERS = frozenset({"cbrt", "pow", "sqrt"})


def with_finite_slopes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the same values."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(code, jax.tree.leaves(arguments)))


def has_powers(code: Any) -> bool:
    return any(
        step.primitive.name in _POWERS or any(map(has_powers, jaxprs_in_params(step.params)))
        for step in code.eqns
    )


def _evaluate(code: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    known = dict(zip((*code.jaxpr.constvars, *code.jaxpr.invars), (*code.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in code.jaxpr.eqns:
        primitive, operands = step.primitive, [*map(read, step.invars)]
        params = primitive.get_bind_params(step.params)
        if primitive.name == "jit":
            found = _evaluate(step.params["jaxpr"], operands)
        elif primitive.name in _POWERS:
            base, *exponent = operands
            is_steep = (base == 0) & (exponent[0] < 1 if exponent else True)
            elsewhere = primitive.bind(jnp.where(is_steep, 1, base), *exponent, **params)
            at_zero = primitive.bind(*lax.stop_gradient([jnp.zeros_like(base), *exponent]), **params)
            found = [jnp.where(is_steep, at_zero, elsewhere)]
        else:
            found = primitive.bind(*operands, **params)
            found = found if primitive.multiple_results else [found]
        known.update(zip(step.outvars, found, strict=True))
    return [*map(read, code.jaxpr.outvars)]
