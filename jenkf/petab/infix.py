"""PEtab's formulas. The `petab` package's grammar parses them; SymPy never sees them."""

import functools
import math
import re
from typing import Any

from jenkf.petab.formulas import (
    TRIGONOMETRIC,
    Formula,
    apply,
    number,
    piecewise,
    symbol,
)

IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z_0-9]*")
NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf)", re.IGNORECASE)

_RESERVED = ("true", "false", "inf", "nan")
_BINARY = {
    "+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power", "&&": "and",
    "||": "or", "<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq",
}  # fmt: skip
_FUNCTIONS = {
    **{(name, 1): name for name in ("exp", "log", "sqrt", "abs", "sign", *TRIGONOMETRIC)},
    ("ln", 1): "log",
    ("pow", 2): "power",
    ("min", 2): "minimum",
    ("max", 2): "maximum",
}


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Formula:
    """The formula, or a `ValueError` that says what is wrong with it."""
    if NUMBER.fullmatch(text):
        return number(float(text))
    if IDENTIFIER.fullmatch(text) and text.lower() not in _RESERVED:
        return symbol(text)
    try:
        return _converted(_tree(text.replace("**", "^")).getChild(0))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _tree(text: str) -> Any:
    # These take seconds to import, and many problems have nothing but names and numbers.
    from antlr4 import CommonTokenStream, InputStream
    from petab.v1.math.sympify import MathErrorListener, PetabMathExprLexer, PetabMathExprParser

    lexer = PetabMathExprLexer(InputStream(text))
    parser = PetabMathExprParser(CommonTokenStream(lexer))
    for stage in (lexer, parser):
        stage.removeErrorListeners()
        stage.addErrorListener(MathErrorListener())
    return parser.petabExpression()


def _converted(node: Any) -> Formula:
    # A long sum leans to the left, and is followed by a loop.
    pending = []
    while node.getChildCount() == 3 and _kind(node) not in ("ParenExpr", "FunctionCall"):
        pending.append((_BINARY[node.getChild(1).getText()], node.getChild(2)))
        node = node.getChild(0)
    formula = _operand(node)
    for op, right in reversed(pending):
        formula = apply(op, formula, _converted(right))
    return formula


def _operand(node: Any) -> Formula:
    kind, parts = _kind(node), node.children
    if kind == "ParenExpr":
        return _converted(parts[1])
    if kind in ("UnaryExpr", "BooleanNotExpr"):
        sign, operand = parts[0].getText(), _converted(parts[1])
        return operand if sign == "+" else -operand if sign == "-" else apply("not", operand)
    if kind == "FunctionCall_":
        name, _, arguments, _ = parts[0].children
        return _called(name.getText(), [_converted(x) for x in arguments.children[::2]])
    text = node.getText()
    if kind == "BooleanLiteral_":
        return number(text == "true")
    if kind == "Number_":
        return number(float(text))
    if text.lower() in _RESERVED:
        raise ValueError(f"{text!r} is a reserved word")
    return symbol(text)


def _called(name: str, args: list[Formula]) -> Formula:
    if (op := _FUNCTIONS.get((name, len(args)))) is not None:
        return apply(op, *args)
    if (name, len(args)) == ("log", 2):
        return apply("log", args[0]) / apply("log", args[1])
    if name in ("log2", "log10") and len(args) == 1:
        return apply("log", args[0]) / number(math.log(int(name[3:])))
    if name == "piecewise" and len(args) % 2:
        return piecewise(*args)
    raise ValueError(f"PEtab has no function {name!r} of {len(args)} argument(s)")


def _kind(node: Any) -> str:
    return type(node).__name__.removesuffix("Context")
