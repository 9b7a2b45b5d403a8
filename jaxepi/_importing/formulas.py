"""Formulas as graphs of NumPy's functions, which can be taken apart, and run as functions of (t, y, p)."""

import functools
import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxepi._model.numbers import Array

Folded = TypeVar("Folded")
_LEAVES = "constant", "t", "y", "p"
# Python's own operators serve `Model.describe` too, which writes a rate out.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
}


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A NumPy function of other nodes; or else a "constant", the time "t", or a name in "y" or "p"."""

    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None

    @property
    def is_truth(self) -> bool:
        return self.operation.startswith(("less", "greater", "equal", "not_equal", "logical"))

    def equals(self, number: float) -> bool:
        return self.operation == "constant" and self.value == number


def constant(value: float) -> Node:
    return Node("constant", value=float(value))


ZERO, ONE, TIME = constant(0), constant(1), Node("t")


def as_number(node: Node) -> Node:
    return Node("where", (node, ONE, ZERO)) if node.is_truth else node


def as_truth(node: Node) -> Node:
    return node if node.is_truth else Node("not_equal", (node, ZERO))


def apply(operation: str, *given: Node) -> Node:
    """A function of nodes. A truth counts as 0 or 1, and any number but 0 as true."""
    truths = len(given) if operation.startswith("logical") else operation == "where"
    operands = (*map(as_truth, given[:truths]), *map(as_number, given[truths:]))
    node = Node(operation, operands)
    if not node.is_truth and all(each.operation == "constant" for each in operands):
        with np.errstate(all="ignore"):
            return constant(_computed(np, operation, [each.value for each in operands]))
    neutral = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "power": 1}.get(operation)
    if neutral is not None and operands[1].equals(neutral):
        return operands[0]
    if neutral is not None and operands[0].equals(neutral) and operation in ("add", "multiply"):
        return operands[1]
    return node


def combined(operation: str, operands: Iterable[Node], empty: Node = ZERO) -> Node:
    return functools.reduce(functools.partial(apply, operation), operands, empty)


def _computed(xp: ModuleType, operation: str, operands: list[Any]) -> Any:
    if operation == "gamma":
        return (scipy.special if xp is np else jax.scipy.special).gamma(*operands)
    # A whole power has a Taylor series where its base is 0 too.
    if operation == "power" and type(operands[1]) is float and operands[1] in (2, 3, 4) and xp is jnp:
        return operands[0] ** int(operands[1])
    return (_ARITHMETIC[operation] if xp is jnp and operation in _ARITHMETIC else getattr(xp, operation))(
        *operands
    )


def fold(root: Node, visit: Callable[[Node, list[Folded]], Folded]) -> Folded:
    """Visit each node once, with the results of its operands. It does not recurse, so any depth will do."""
    done: dict[Node, Folded] = {}
    waiting = [root]
    while waiting:
        if missing := [each for each in waiting[-1].operands if each not in done]:
            waiting += reversed(missing)
        elif (node := waiting.pop()) not in done:
            done[node] = visit(node, [done[each] for each in node.operands])
    return done[root]


def substituted(root: Node, values: Mapping[str, Node]) -> Node:
    """`root` with `values` in the place of those names in y."""

    def visit(node: Node, operands: list[Node]) -> Node:
        if node.operation == "y":
            return values.get(node.value, node)
        return node if tuple(operands) == node.operands else apply(node.operation, *operands)

    return fold(root, visit)


class Factored(NamedTuple):
    """`scale` times the sum of some names in y, each with its weight."""

    scale: Node
    weights: dict[str, Node]

    @property
    def scaled(self) -> dict[str, Node]:
        return {name: apply("multiply", self.scale, weight) for name, weight in self.weights.items()}


def factored(root: Node, names: Collection[str]) -> Factored | None:
    """Take `names` out of a formula, if each of its terms has one of them as a factor."""

    def visit(node: Node, found: list[Factored | None]) -> Factored | None:
        kind, operands = node.operation, node.operands
        if node.equals(0) or (kind == "y" and node.value in names):
            return Factored(ONE, {node.value: ONE} if kind == "y" else {})
        if kind in ("multiply", "divide") and found[0]:
            return found[0]._replace(scale=apply(kind, found[0].scale, operands[1]))
        if kind == "multiply" and found[1]:
            return found[1]._replace(scale=apply(kind, operands[0], found[1].scale))
        if kind == "power" and found[0] and operands[1].operation == "constant" and operands[1].value > 1:
            rest = apply(kind, operands[0], constant(operands[1].value - 1))
            return found[0]._replace(scale=apply("multiply", found[0].scale, rest))
        if kind in ("add", "subtract", "where") and found[-2] and found[-1]:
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
        """The names that it reads in "y" or in "p"."""
        return {value for operation, _, value in self.steps if operation == kind}

    def __call__(self, t: Any, y: Any, p: Any, xp: ModuleType = jnp) -> Array:
        found: list[Any] = []
        for operation, places, value in self.steps:
            if operation not in _LEAVES:
                found.append(_computed(xp, operation, [found[place] for place in places]))
            elif operation in ("y", "p"):
                found.append((y if operation == "y" else p)[value])
            else:
                found.append(t if operation == "t" else value)
        return found[-1]

    def at_start(self, p: Any) -> Array:
        """The value of a formula that reads parameters alone."""
        return self(0.0, {}, p)
