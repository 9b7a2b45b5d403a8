"""PEtab's formulas as nodes. They are parsed by the `petab` library's grammar, and never reach SymPy."""

from typing import TYPE_CHECKING

from jaxepi._errors import InputError
from jaxepi._importing.formulas import Node, apply, as_number, constant
from jaxepi._importing.mathml import OPERATORS

if TYPE_CHECKING:
    from antlr4 import ParserRuleContext

MOST_CHARACTERS = 5_000
_SIGNS = {"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power"}
_SIGNS |= {"&&": "logical_and", "||": "logical_or", "!": "logical_not", "==": "relational_eq"}
_SIGNS |= {"!=": "relational_neq", "<": "relational_lt", ">": "relational_gt"}
_SIGNS |= {"<=": "relational_leq", ">=": "relational_geq"}
_LITERALS = {"true": 1, "false": 0, "inf": float("inf")}


def parse_formula(text: str, what: str) -> Node:
    """Each name in the formula becomes a name in y."""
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
        return as_number(_node(parser.petabExpression().getChild(0)))
    except ValueError as error:
        raise InputError(f"{what} cannot be read: {str(error)[:200]}.") from None
    except RecursionError:
        raise InputError(f"{what} is nested too deeply.") from None


def _node(tree: "ParserRuleContext") -> Node:
    if not tree.getChildCount():
        text = tree.getText()
        is_name = text.isidentifier() and text not in _LITERALS
        return Node("y", value=text) if is_name else constant(_LITERALS.get(text, text))
    match tree.children:
        case [name, _, arguments, _]:
            return _call(name.getText(), list(map(_node, arguments.children[::2])))
        case [first, inner, _] if not first.getChildCount():
            return _node(inner)
        case [*first, sign, last]:
            return OPERATORS[f"AST_{_SIGNS[sign.getText()].upper()}"][1](*map(_node, [*first, last]))
    return _node(tree.getChild(0))


def _call(name: str, operands: list[Node]) -> Node:
    match name, operands:
        case "log", [x, base]:
            return apply("divide", apply("log", x), apply("log", base))
        case "log" | "log2" | "log10" | "sqrt" | "sign", [x]:
            return apply(name, x)
    counts, make = OPERATORS.get(f"AST_FUNCTION_{'POWER' if name == 'pow' else name.upper()}", ((), None))
    if make is None or len(operands) not in counts or (name == "piecewise" and len(operands) % 2 == 0):
        raise ValueError(f"PEtab has no function {name!r} of {len(operands)} arguments")
    return make(*operands)
