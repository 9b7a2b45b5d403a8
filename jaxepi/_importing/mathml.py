"""The operators of SBML's MathML, by libsbml's names for them, as nodes."""

import functools
import itertools
import math
from collections.abc import Callable

from jaxepi._importing.formulas import ONE, ZERO, Node, apply, as_truth, combined, constant

_TRUE, _FALSE = as_truth(ONE), as_truth(ZERO)
# SBML Level 3 fixes this value.
_AVOGADRO = 6.02214179e23
_TRIGONOMETRIC = {"sin": "csc", "cos": "sec", "tan": "cot", "sinh": "csch", "cosh": "sech", "tanh": "coth"}
_RELATIONS = {"EQ": "equal", "GT": "greater", "GEQ": "greater_equal", "LT": "less", "LEQ": "less_equal"}
_ANY_NUMBER = range(10**9)
# For each operator: the numbers of operands that it can take, and what makes its node.
OPERATORS: dict[str, tuple[range, Callable[..., Node]]] = {}


def _define(name: str, make: Callable[..., Node] | str, count: int | range = 1) -> None:
    function = functools.partial(apply, make) if isinstance(make, str) else make
    OPERATORS[f"AST_{name.upper()}"] = range(count, count + 1) if isinstance(count, int) else count, function


def _piecewise(*operands: Node) -> Node:
    """Pairs of a value and its condition, then the value otherwise, which is undefined if left out."""
    found = operands[-1] if len(operands) % 2 else constant(math.nan)
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        found = apply("where", condition, value, found)
    return found


def _chain(relation: str, *operands: Node) -> Node:
    first, *others = (apply(relation, *pair) for pair in itertools.pairwise(operands))
    return combined("logical_and", others, first)


def _root(degree: Node, x: Node) -> Node:
    return apply("sqrt", x) if degree.equals(2) else apply("power", x, apply("divide", ONE, degree))


def _log(base: Node, x: Node) -> Node:
    return apply("log10", x) if base.equals(10) else apply("divide", apply("log", x), apply("log", base))


def _quotient(a: Node, b: Node) -> Node:
    return apply("rint", apply("divide", apply("subtract", a, apply("fmod", a, b)), b))


def _factorial(x: Node) -> Node:
    return apply("rint", apply("gamma", apply("add", apply("floor", x), ONE)))


for _name, _inverse in _TRIGONOMETRIC.items():
    _define(f"function_{_name}", _name)
    _define(f"function_arc{_name}", f"arc{_name}")
    _define(f"function_{_inverse}", lambda x, f=_name: apply("divide", ONE, apply(f, x)))
    _define(f"function_arc{_inverse}", lambda x, f=_name: apply(f"arc{f}", apply("divide", ONE, x)))
for _name, _function in {
    "abs": "abs",
    "ceiling": "ceil",
    "exp": "exp",
    "floor": "floor",
    "ln": "log",
}.items():
    _define(f"function_{_name}", _function)
for _name, _function in _RELATIONS.items():
    _define(f"relational_{_name}", functools.partial(_chain, _function), _ANY_NUMBER[2:])
for _name, _value in {"and": _TRUE, "or": _FALSE, "xor": _FALSE}.items():
    _define(f"logical_{_name}", lambda *x, f=_name, e=_value: combined(f"logical_{f}", x, e), _ANY_NUMBER)
for _name in "max", "min":
    _define(f"function_{_name}", lambda x, *more, f=_name: combined(f"{f}imum", more, x), _ANY_NUMBER[1:])
_define("constant_true", lambda: _TRUE, 0)
_define("constant_false", lambda: _FALSE, 0)
_define("constant_e", lambda: constant(math.e), 0)
_define("constant_pi", lambda: constant(math.pi), 0)
_define("name_avogadro", lambda: constant(_AVOGADRO), 0)
_define("plus", lambda *x: combined("add", x), _ANY_NUMBER)
_define("times", lambda *x: combined("multiply", x, ONE), _ANY_NUMBER)
_define("minus", lambda *x: apply("subtract" if x[1:] else "negative", *x), range(1, 3))
_define("divide", "divide", 2)
_define("power", "power", 2)
_define("function_power", "power", 2)
_define("function_root", _root, 2)
_define("function_log", _log, 2)
_define("function_rem", "fmod", 2)
_define("function_quotient", _quotient, 2)
_define("function_factorial", _factorial)
_define("function_piecewise", _piecewise, _ANY_NUMBER[1:])
_define("relational_neq", "not_equal", 2)
_define("logical_not", "logical_not")
_define("logical_implies", lambda a, b: apply("logical_or", apply("logical_not", a), b), 2)
