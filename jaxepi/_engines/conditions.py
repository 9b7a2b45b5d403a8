"""The discontinuities in an event's condition, each of which is held on one side between its crossings.

An *edge* is the argument of such an operation: a difference that is compared with 0, or what is rounded.
Its *place* is the whole number that it is on, or else the middle of the two that it is between. The operation
gives the same for the place as for the argument, so with fixed places every edge is continuous.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi._engines.jaxprs import bind, evaluate
from jaxepi._errors import InputError
from jaxepi._kernels.program import HIGH_LEVEL, expanded
from jaxepi._model.numbers import Array

_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})


class Edge(NamedTuple):
    """An argument and its place. The operation jumps at every whole number if `repeats`, and else at 0."""

    value: Array
    place: Array
    repeats: bool

    @property
    def is_on(self) -> Array:
        return is_whole(self.place)

    @property
    def offset(self) -> Array:
        """How far it is past the nearest jump."""
        return self.value - jnp.round(self.value) if self.repeats else self.value

    def placed(self, slack: Array) -> Array:
        """The place that its value has now, if it is on a jump when within `slack` of it."""
        x = jax.lax.stop_gradient(self.value)
        on, between = (jnp.round(x), jnp.floor(x) + 0.5) if self.repeats else (0, jnp.sign(x) / 2)
        return jnp.where(jnp.abs(self.offset) <= slack, on, between)

    def gaps(self, slack: Array) -> tuple[Array, Array]:
        """How far it is past the upper and the lower end of its place."""
        margin = jnp.where(self.is_on, 4 * slack, 0)
        up, down = self.value - (jnp.ceil(self.place) + margin), jnp.floor(self.place) - margin - self.value
        if self.repeats:
            return up, down
        return jnp.where(self.place > 0, -1, up), jnp.where(self.place < 0, -1, down)


def is_whole(place: Array) -> Array:
    return place == jnp.floor(place)


def with_edges(
    condition: Callable[..., Array], arguments: tuple[object, ...], place: Callable[[int, Edge], Array]
) -> tuple[Array, list[Edge]]:
    """Whether a condition holds, and its edges in its `arguments`. `place` places each, given its number."""
    leaves, edges = jax.tree.leaves(arguments), list[Edge]()
    moving = {id(each): each for each in leaves}

    def held(x: Array, repeats: bool) -> Array:
        for each in x.ravel() if x.ndim else [x]:
            edges.append(Edge(each, place(len(edges), Edge(each, each, repeats)), repeats))
        return jnp.stack([x.place for x in edges[-x.size :]]).reshape(x.shape) if x.ndim else edges[-1].place

    def take(eqn: Any, operands: list[Any]) -> list[Any]:
        if not any(id(each) in moving for each in operands):
            return bind(eqn, operands)
        name, x, kind = eqn.primitive.name, operands[0], eqn.outvars[0].aval.dtype.kind
        if name == HIGH_LEVEL:
            return evaluate(expanded(eqn), operands, take)
        # `jnp.interp` searches among its knots, but is continuous.
        if name in ("jit", "custom_jvp_call") and eqn.params.get("name") != "_interp":
            return evaluate(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, take)
        if name in _COMPARISONS:
            return bind(eqn, [side := held(x - operands[1], False), jnp.zeros_like(side)])
        if name in ("floor", "ceil", "sign") or (name == "convert_element_type" and kind != "f"):
            return bind(eqn, [held(x, name != "sign" and kind != "b")])
        if name == "round":
            return bind(eqn, [held(2 * x, True) / 2])
        if name == "rem":
            turns = held(x / operands[1], True)
            found = [jnp.where(is_whole(turns), 0, x - operands[1] * jnp.trunc(turns))]
        elif name != "is_finite" and any(each.aval.dtype.kind != "f" for each in eqn.outvars):
            raise InputError(f"The moment of an event cannot be found through {name!r}. Use comparisons.")
        else:
            found = bind(eqn, operands)
        moving.update({id(each): each for each in found if kind == "f"})
        return found

    return evaluate(jax.make_jaxpr(condition)(*arguments), leaves, take)[0], edges
