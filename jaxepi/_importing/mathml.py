"""The formulas of SBML and of PEtab, from their parsers' trees to nodes. No text is ever evaluated."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import TYPE_CHECKING

from jaxepi._errors import InputError
from jaxepi._importing.formulas import ONE, TIME, ZERO, Node, apply, as_boolean, as_number, constant, named

if TYPE_CHECKING:
    import libsbml
    from antlr4 import ParserRuleContext

# Limits on an SBML model with its function definitions inlined, and on one formula of PEtab.
MOST_OPERATIONS, MOST_CHARACTERS = 50_000, 5_000
_TRUE, _FALSE = as_boolean(ONE), as_boolean(ZERO)
_TRIGONOMETRIC = {"sin": "csc", "cos": "sec", "tan": "cot", "sinh": "csch", "cosh": "sech", "tanh": "coth"}
_RELATIONS = {"eq": "equal", "gt": "greater", "geq": "greater_equal", "lt": "less", "leq": "less_equal"}
# PEtab's signs and literals.
_SIGNS = {"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power"}
_SIGNS |= {"&&": "and", "||": "or", "!": "not"}
_SIGNS |= {"==": "eq", "!=": "neq", "<": "lt", ">": "gt", "<=": "leq", ">=": "geq"}
_LITERALS = {"true": 1, "false": 0, "inf": math.inf}


def _piecewise(*operands: Node) -> Node:
    """Pairs of a value and its condition, then the value otherwise, which is undefined if left out."""
    found = operands[-1] if len(operands) % 2 else constant(math.nan)
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        found = apply("where", condition, value, found)
    return found


def _reduce(operation: str, first: Node, *others: Node) -> Node:
    return reduce(partial(apply, operation), others, first)


def _chain(relation: str, first: Node, second: Node, *others: Node) -> Node:
    pairs = itertools.pairwise((first, second, *others))
    return _reduce("logical_and", *(apply(relation, *pair) for pair in pairs))


def _unary(function: str) -> Callable[[Node], Node]:
    return lambda x: apply(function, x)


# For each MathML operator, the function that builds its node. A wrong number of operands is a TypeError.
_OPERATORS: dict[str, Callable[..., Node]] = {
    "true": lambda: _TRUE,
    "false": lambda: _FALSE,
    "e": lambda: constant(math.e),
    "pi": lambda: constant(math.pi),
    "avogadro": lambda: constant(6.02214179e23),  # as SBML Level 3 fixes it
    "time": lambda: TIME,
    "plus": partial(_reduce, "add", ZERO),
    "times": partial(_reduce, "mul", ONE),
    "minus": lambda a, b=None: apply("neg", a) if b is None else a - b,
    "divide": lambda a, b: a / b,
    "power": lambda a, b: a**b,
    "root": lambda degree, x: apply("sqrt", x) if degree.equals(2) else x ** (ONE / degree),
    "log": lambda base, x: apply("log10", x) if base.equals(10) else apply("log", x) / apply("log", base),
    "rem": lambda a, b: apply("fmod", a, b),
    "quotient": lambda a, b: apply("rint", (a - apply("fmod", a, b)) / b),
    "factorial": lambda x: apply("rint", apply("gamma", apply("floor", x) + ONE)),
    "max": partial(_reduce, "maximum"),
    "min": partial(_reduce, "minimum"),
    "piecewise": lambda first, *others: _piecewise(first, *others),
    "and": partial(_reduce, "logical_and", _TRUE),
    "or": partial(_reduce, "logical_or", _FALSE),
    "xor": partial(_reduce, "logical_xor", _FALSE),
    "not": _unary("logical_not"),
    "implies": lambda a, b: apply("logical_or", apply("logical_not", a), b),
    "neq": lambda a, b: apply("not_equal", a, b),
    "ceiling": _unary("ceil"),
    "ln": _unary("log"),
    **{name: _unary(name) for name in ("abs", "exp", "floor")},
    **{name: partial(_chain, relation) for name, relation in _RELATIONS.items()},
}
for _name, _inverse in _TRIGONOMETRIC.items():
    _OPERATORS[_name], _OPERATORS[f"arc{_name}"] = _unary(_name), _unary(f"arc{_name}")
    _OPERATORS[_inverse] = lambda x, name=_name: ONE / apply(name, x)
    _OPERATORS[f"arc{_inverse}"] = lambda x, name=_name: apply(f"arc{name}", ONE / x)


def _operation(operator: str, operands: list[Node]) -> Node:
    try:
        return _OPERATORS[operator](*operands)
    except (KeyError, TypeError):
        raise InputError(f"there is no function {operator!r} of {len(operands)} arguments") from None


def rate_of(id: str) -> str:
    """The id under which formulas read the rate of change of another."""
    return f"rateOf({id})"


class MathReader:
    """Translates the formulas of one SBML model, with its function definitions inlined."""

    def __init__(self, model: "libsbml.Model") -> None:
        import libsbml

        # AST_FUNCTION_ARCSIN is "arcsin", and AST_NAME_TIME is "time".
        names = (name for name in dir(libsbml) if name.startswith("AST_"))
        self._operators = {getattr(libsbml, name): name.split("_", 2)[-1].lower() for name in names}
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._operations = 0

    def __call__(self, element: "libsbml.SBase", owner: str, scope: Mapping[str, Node] | None = None) -> Node:
        """The `math` of an element. `scope` holds local parameters, and `owner` is named in errors."""
        try:
            return self._node(element.getMath(), scope or {}, ())
        except InputError as error:
            raise InputError(f"In the formula of {owner!r}, {error}.") from None
        except RecursionError:
            raise InputError(f"The functions that {owner!r} calls are nested too deeply.") from None

    def _node(
        self, tree: "libsbml.ASTNode | None", scope: Mapping[str, Node], callers: tuple[str, ...]
    ) -> Node:
        self._operations += 1
        if self._operations > MOST_OPERATIONS:
            raise InputError(f"the model passes the limit of {MOST_OPERATIONS:,} operations")
        if tree is None:
            raise InputError("the math is missing")
        operands = [self._node(child, scope, callers) for child in _children(tree)]
        match self._operators.get(tree.getType(), "unknown"), operands:
            case _, [] if tree.isNumber():
                return constant(tree.getValue())
            case "name", []:
                return scope.get(tree.getName()) or named(tree.getName())
            case "delay", _:
                raise InputError("there is a delay, which is not supported")
            case "rate_of", [Node(operation="id", value=id)]:
                return named(rate_of(id))
            case "rate_of", [Node(operation="p" | "constant")]:
                return ZERO
            case "function", _:
                return self._call(tree.getName(), operands, callers)
            case operator, _:
                return _operation(operator, operands)

    def _call(self, name: str, operands: list[Node], callers: tuple[str, ...]) -> Node:
        if (function := self._functions.get(name)) is None:
            raise InputError(f"the function {name!r} is not defined")
        if name in callers:
            raise InputError(f"the function {name!r} has a circular definition")
        arguments = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise InputError(f"{name!r} gets {len(operands)} arguments, but it takes {len(arguments)}")
        return self._node(function.getBody(), dict(zip(arguments, operands, strict=True)), (*callers, name))


def _children(tree: "libsbml.ASTNode") -> list["libsbml.ASTNode"]:
    """A node's operands. libsbml nests a sum or product to the left, which is undone."""
    later: list[libsbml.ASTNode] = []
    is_chain = tree.getOperatorName() in ("plus", "times")
    while is_chain and tree.getNumChildren() == 2 and tree.getChild(0).getType() == tree.getType():
        later.append(tree.getChild(1))
        tree = tree.getChild(0)
    return [*map(tree.getChild, range(tree.getNumChildren())), *reversed(later)]


def parse_formula(text: str, what: str) -> Node:
    """A formula of PEtab, by the `petab` library's grammar. It never reaches SymPy."""
    from antlr4 import CommonTokenStream, InputStream
    from petab.v1.math.sympify import MathErrorListener, PetabMathExprLexer, PetabMathExprParser

    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{what} has over {MOST_CHARACTERS:,} characters, which is the limit.")
    lexer = PetabMathExprLexer(InputStream(text.replace("**", "^")))
    parser = PetabMathExprParser(CommonTokenStream(lexer))
    for each in lexer, parser:
        each.removeErrorListeners()
        each.addErrorListener(MathErrorListener())
    try:
        return as_number(_petab_node(parser.petabExpression().getChild(0)))
    except ValueError as error:
        raise InputError(f"{what} cannot be read: {str(error)[:200]}.") from None
    except RecursionError:
        raise InputError(f"{what} is nested too deeply.") from None


def _petab_node(tree: "ParserRuleContext") -> Node:
    if not tree.getChildCount():
        text = tree.getText()
        is_name = text.isidentifier() and text not in _LITERALS
        return named(text) if is_name else constant(_LITERALS.get(text, text))
    match tree.children:
        case [name, _, arguments, _]:
            return _petab_call(name.getText(), list(map(_petab_node, arguments.children[::2])))
        case [first, inner, _] if not first.getChildCount():
            return _petab_node(inner)
        case [*first, sign, last]:
            return _operation(_SIGNS[sign.getText()], list(map(_petab_node, [*first, last])))
    return _petab_node(tree.getChild(0))


def _petab_call(name: str, operands: list[Node]) -> Node:
    match name, operands:
        case "log", [x, base]:
            return _operation("log", [base, x])
        case "log" | "log2" | "log10" | "sqrt" | "sign", [x]:
            return apply(name, x)
        case "piecewise", _ if len(operands) % 2 == 0:
            raise InputError("piecewise needs a last value, for when no condition holds")
    return _operation("power" if name == "pow" else name, operands)
