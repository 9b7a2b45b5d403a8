"""Evaluating a jaxpr, JAX's traced program, with another meaning for some of its equations."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var


def evaluate(
    code: Jaxpr | ClosedJaxpr,
    arguments: Sequence[object],
    take: Callable[[JaxprEqn, list[Any]], Any],
    consts: Sequence[object] | None = None,
) -> list[Any]:
    """The results of `code`. `take(equation, operands)` returns the list of each equation's results."""
    jaxpr, consts = getattr(code, "jaxpr", code), getattr(code, "consts", ()) if consts is None else consts
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *arguments), strict=True))

    def read(atom: Var | Literal) -> object:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, take(step, [*map(read, step.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def bind(step: JaxprEqn, operands: Sequence[object]) -> list[Any]:
    """An equation's ordinary results."""
    found = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return found if step.primitive.multiple_results else [found]
