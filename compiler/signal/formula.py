"""Arithmetic over channels. Python's parser reads the text; nothing of it is ever run."""

import ast
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from math import pi
from typing import TypeVar

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.graph import Graph, Node

T = TypeVar("T")
Term = float | str | tuple[str, tuple["Term", ...]]  # a number, a variable, or a function with its arguments

_DEEPEST = 100
_SIGNS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
ARGUMENTS = dict.fromkeys("abs sqrt exp log sin cos tan atan tanh floor".split(), 1)
ARGUMENTS |= dict.fromkeys(("min", "max", "atan2"), 2)
_REMEDY = f"Use channels, numbers, pi, {' '.join(_SIGNS.values())} and {', '.join(ARGUMENTS)}."


def parse(text: str) -> Term:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _term(ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body, 0)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(f"{text[:80]!r} is not a formula.", _REMEDY) from None


def _term(node: ast.expr, depth: int) -> Term:
    def call(function: str, *arguments: ast.expr) -> Term:
        return function, tuple(_term(argument, depth + 1) for argument in arguments)

    if depth > _DEEPEST:
        raise InputError("the formula is nested too deeply.", "Split it into several steps.")
    match node:
        case ast.Constant(int() | float() as number) if not isinstance(number, bool) and number < 3e38:
            return float(number)
        case ast.Name(name):
            return pi if name == "pi" else name
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return call("*", ast.Constant(-1 if isinstance(sign, ast.USub) else 1), operand)
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _SIGNS:
            return call(_SIGNS[type(op)], left, right)
        case ast.Call(ast.Name(name), arguments, []):
            if name not in ARGUMENTS:
                raise InputError(f"a formula has no function {name!r}{closest(name, ARGUMENTS)}.", _REMEDY)
            if len(arguments) != ARGUMENTS[name]:
                raise InputError(f"{name} takes {ARGUMENTS[name]}, not {len(arguments)} arguments.", _REMEDY)
            return call(name, *arguments)
    raise InputError(f"a formula cannot hold {ast.unparse(node)[:80]!r}.", _REMEDY)


def variables(term: Term) -> list[str]:
    if isinstance(term, tuple):
        return list(dict.fromkeys(name for argument in term[1] for name in variables(argument)))
    return [term] if isinstance(term, str) else []


def interpret(term: Term, values: Mapping[str, T], functions: Mapping[str, Callable[..., T]]) -> T:
    """`functions` has one for each sign and name, and "number" to make a constant."""
    if isinstance(term, tuple):
        return functions[term[0]](*(interpret(argument, values, functions) for argument in term[1]))
    return values[term] if isinstance(term, str) else functions["number"](term)


def _power(base: Node, exponent: Node) -> Node:
    """A fixed whole exponent becomes products, which also take a negative base."""
    is_fixed = all(node.inputs or node.constant is not None for node in Graph((), (exponent,)).nodes)
    with np.errstate(all="ignore"):
        if is_fixed and exponent.size == 1 and abs(fixed := t.folded(exponent).item()) <= 1024:
            return layers.power(base, fixed)
    return t.unary("exp", t.multiply(t.unary("log", base), exponent))


def _atan2(y: Node, x: Node) -> Node:
    side = t.subtract(1, t.multiply(t.binary("less", y, 0), 2))
    off_axis = t.add(t.unary("atan", t.divide(y, x)), t.binary("keep_if", t.multiply(side, pi), _less(x, 0)))
    return t.where(t.logical_not(x), t.binary("keep_if", t.multiply(side, pi / 2), y), off_axis)


def _less(a: t.Value, b: t.Value) -> Node:
    return t.binary("less", a, b)


IN_NODES: dict[str, Callable[..., Node]] = {
    "number": t.as_node,
    "+": t.add,
    "-": t.subtract,
    "*": t.multiply,
    "/": t.divide,
    "^": _power,
    "<": _less,
    ">": lambda a, b: _less(b, a),
    "<=": partial(t.binary, "less_equal"),
    ">=": lambda a, b: t.binary("less_equal", b, a),
    "min": partial(t.binary, "minimum"),
    "max": partial(t.binary, "maximum"),
    "tan": lambda x: t.divide(t.unary("sin", x), t.unary("cos", x)),
    "atan2": _atan2,
    **{name: partial(t.unary, name) for name in "abs sqrt exp log sin cos atan tanh floor".split()},
}
