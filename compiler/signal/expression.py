"""The grammar of a formula. Python's parser reads the text, but nothing of it is ever run.

This module computes nothing. The graph brings its functions to `interpret`.
"""

import ast
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import pi
from typing import TypeVar, assert_never

from onbeat.compiler.errors import InputError, closest

T = TypeVar("T")

LARGEST_NUMBER = 3e38  # just under the largest float32

_DEEPEST = 100
_LONGEST_QUOTE = 80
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
ARGUMENT_COUNTS = {
    **dict.fromkeys("abs sqrt exp log sin cos tan atan tanh floor".split(), 1),
    **dict.fromkeys(("min", "max", "atan2"), 2),
}
_REMEDY = f"Use channels, numbers, pi, {' '.join(_SIGNS.values())} and {', '.join(ARGUMENT_COUNTS)}."


@dataclass(frozen=True)
class Call:
    """A sign or a function, with its arguments."""

    function: str
    arguments: tuple["Term", ...]


Term = float | str | Call  # a number, the name of a variable, or a call


def parse(text: str) -> Term:
    one_line = " ".join(text.replace("^", "**").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            return _term(ast.parse(one_line, mode="eval").body, depth=0)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(f"{text[:_LONGEST_QUOTE]!r} is not a formula.", _REMEDY) from None


def _term(node: ast.expr, depth: int) -> Term:
    def call(function: str, *arguments: ast.expr) -> Call:
        return Call(function, tuple(_term(argument, depth + 1) for argument in arguments))

    if depth > _DEEPEST:
        raise InputError("the formula is nested too deeply.", "Split it into several steps.")
    match node:
        case ast.Constant(int() | float() as number):
            if not isinstance(number, bool) and number < LARGEST_NUMBER:
                return float(number)
        case ast.Name(name):
            return pi if name == "pi" else name
        case ast.UnaryOp(ast.UAdd(), operand):
            return call("*", ast.Constant(1), operand)
        case ast.UnaryOp(ast.USub(), operand):
            return call("*", ast.Constant(-1), operand)
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _SIGNS:
            return call(_SIGNS[type(sign)], left, right)
        case ast.Call(ast.Name(name), arguments, []):
            _check_function(name, len(arguments))
            return call(name, *arguments)
    raise InputError(f"a formula cannot hold {ast.unparse(node)[:_LONGEST_QUOTE]!r}.", _REMEDY)


def _check_function(name: str, argument_count: int) -> None:
    if name not in ARGUMENT_COUNTS:
        raise InputError(f"a formula has no function {name!r}{closest(name, ARGUMENT_COUNTS)}.", _REMEDY)
    if argument_count != ARGUMENT_COUNTS[name]:
        raise InputError(f"{name} takes {ARGUMENT_COUNTS[name]}, not {argument_count} arguments.", _REMEDY)


def variables(term: Term) -> list[str]:
    """Returns each variable once, in the order of the text."""
    match term:
        case float():
            return []
        case str():
            return [term]
        case Call():
            names = []
            for argument in term.arguments:
                names += variables(argument)
            return list(dict.fromkeys(names))
        case _:
            assert_never(term)


def interpret(term: Term, values: Mapping[str, T], functions: Mapping[str, Callable[..., T]]) -> T:
    """Works a term out. `functions` has one for each sign and name, and "number" to make a constant."""
    match term:
        case float():
            return functions["number"](term)
        case str():
            return values[term]
        case Call():
            arguments = [interpret(argument, values, functions) for argument in term.arguments]
            return functions[term.function](*arguments)
        case _:
            assert_never(term)
