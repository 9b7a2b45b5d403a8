"""Formulas as graphs of NumPy's functions, which can be taken apart, and run as functions of (t, y, p)."""

import operator
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values

Folded = TypeVar("Folded")
# Python's own operators serve `Model.describe` too, which prints a rate as a formula.
_ARITHMETIC = "add", "sub", "mul", "truediv", "pow", "neg"


def _operator(operation: str) -> Callable[["Node", "Node"], "Node"]:
    return lambda left, right: apply(operation, left, right)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A NumPy function of other nodes; or a "constant", the time "t", a name in "y" or "p", or a file's "id".

    Make one with `leaf` or `apply`. Equal formulas are then the same object.
    """

    operation: str
    operands: tuple["Node", ...]
    value: Any

    @property
    def is_boolean(self) -> bool:
        return self.operation.startswith(("less", "greater", "equal", "not_equal", "logical"))

    def equals(self, number: float) -> bool:
        return self.operation == "constant" and self.value == number

    __add__, __sub__, __pow__ = _operator("add"), _operator("sub"), _operator("pow")
    __mul__, __truediv__ = _operator("mul"), _operator("truediv")


_NODES = weakref.WeakValueDictionary[tuple[str, tuple[Node, ...], str], Node]()


def _intern(operation: str, *operands: Node, value: str | float | None = None) -> Node:
    return _NODES.setdefault((operation, operands, repr(value)), Node(operation, operands, value))


def leaf(kind: str, value: str | float | None = None) -> Node:
    return _intern(kind, value=value)


def constant(value: float) -> Node:
    return leaf("constant", float(value))


def named(id: str) -> Node:
    return leaf("id", id)


ZERO, ONE, TIME = constant(0), constant(1), leaf("t")


def as_number(node: Node) -> Node:
    return _intern("where", node, ONE, ZERO) if node.is_boolean else node


def as_boolean(node: Node) -> Node:
    return node if node.is_boolean else _intern("not_equal", node, ZERO)


def apply(operation: str, *given: Node) -> Node:
    """A function of nodes. A boolean counts as 0 or 1, and any number but 0 as true."""
    booleans = len(given) if operation.startswith("logical") else operation == "where"
    operands = (*map(as_boolean, given[:booleans]), *map(as_number, given[booleans:]))
    node = _intern(operation, *operands)
    if not node.is_boolean and all(each.operation == "constant" for each in operands):
        with np.errstate(all="ignore"):
            return constant(float(_evaluate(np, operation, [np.float64(each.value) for each in operands])))
    neutral = {"add": 0, "sub": 0, "mul": 1, "truediv": 1, "pow": 1}.get(operation)
    if neutral is not None and operands[1].equals(neutral):
        return operands[0]
    if neutral is not None and operands[0].equals(neutral) and operation in ("add", "mul"):
        return operands[1]
    return node


def _evaluate(xp: ModuleType, operation: str, operands: Sequence[Any]) -> Array:
    if operation == "gamma":
        return (scipy.special if xp is np else jax.scipy.special).gamma(*operands)
    # An integer power has a Taylor series where its base is 0 too.
    if operation == "pow" and type(operands[1]) is float and operands[1] in (2, 3, 4):
        return operands[0] ** int(operands[1])
    return getattr(operator if operation in _ARITHMETIC else xp, operation)(*operands)


def fold(root: Node, visit: Callable[[Node, list[Folded]], Folded]) -> Folded:
    """Visit each node once, with the results of its operands. It does not recurse, so any depth will do."""
    done: dict[Node, Folded] = {}
    stack = [root]
    while stack:
        if missing := [each for each in stack[-1].operands if each not in done]:
            stack += reversed(missing)
        elif (node := stack.pop()) not in done:
            done[node] = visit(node, [done[each] for each in node.operands])
    return done[root]


def substituted(root: Node, values: Mapping[Node, Node]) -> Node:
    """`root` with `values` in the place of those parts."""
    return fold(root, lambda x, operands: values.get(x) or (apply(x.operation, *operands) if operands else x))


class Factored(NamedTuple):
    """`scale` times the sum of some names in y, each with its weight."""

    scale: Node
    weights: dict[str, Node]

    @property
    def scaled(self) -> dict[str, Node]:
        return {name: self.scale * weight for name, weight in self.weights.items()}


def factored(root: Node, names: Collection[str]) -> Factored | None:
    """Take `names` out of a formula, if each of its terms has one of them as a factor."""

    def visit(node: Node, found: list[Factored | None]) -> Factored | None:
        kind, operands = node.operation, node.operands
        if node.equals(0) or (kind == "y" and node.value in names):
            return Factored(ONE, {node.value: ONE} if kind == "y" else {})
        if kind in ("mul", "truediv") and found[0]:
            return found[0]._replace(scale=apply(kind, found[0].scale, operands[1]))
        if kind == "mul" and found[1]:
            return found[1]._replace(scale=operands[0] * found[1].scale)
        if kind == "pow" and found[0] and operands[1].operation == "constant" and operands[1].value > 1:
            return found[0]._replace(scale=found[0].scale * operands[0] ** (operands[1] - ONE))
        if kind in ("add", "sub", "where") and found[-2] and found[-1]:
            left, right = found[-2].scaled, found[-1].scaled
            pairs = {name: (left.get(name, ZERO), right.get(name, ZERO)) for name in left | right}
            return Factored(ONE, {name: apply(kind, *operands[:-2], *pair) for name, pair in pairs.items()})
        return None

    return fold(root, visit)


class Formula:
    """A node as a function of (t, y, p). Its steps are a flat list, so it can be pickled."""

    def __init__(self, root: Node) -> None:
        steps: dict[tuple[str, tuple[int, ...], Any], int] = {}
        fold(root, lambda node, at: steps.setdefault((node.operation, tuple(at), node.value), len(steps)))
        self.steps = tuple(steps)

    def reads(self, kind: str) -> set[str]:
        """The names of its leaves of one kind."""
        return {value for operation, _, value in self.steps if operation == kind}

    def __call__(
        self,
        t: Array | float,
        y: State | Mapping[str, object],
        p: Values | Mapping[str, float],
        xp: ModuleType = jnp,
    ) -> Array:
        found: list[Any] = []
        for operation, indices, value in self.steps:
            if indices:
                found.append(_evaluate(xp, operation, [found[index] for index in indices]))
            elif operation in ("y", "p"):
                found.append((y if operation == "y" else p)[value])
            else:
                found.append(t if operation == "t" else value)
        return found[-1]

    def at_start(self, p: Values) -> Array:
        """The value of a formula that reads parameters alone."""
        return self(0.0, {}, p)
