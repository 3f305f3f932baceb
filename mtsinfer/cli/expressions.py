"""Arithmetic and comparisons written on the command line, computed without ``eval``."""

import ast
import functools
import inspect
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch

from mtsinfer.errors import InputError

_FUNCTIONS = ("log", "exp", "sqrt", "abs")
_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda base, power: math.pow(base, power) if isinstance(base + power, float) else base**power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.NotEq: operator.ne,
    ast.And: operator.and_,
    ast.Or: operator.or_,
}


def parsed(text: str) -> ast.expr | None:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return None


def names_in(node: ast.expr, among: Collection[str] | None = None) -> list[str]:
    """The parameters that an expression uses: its names that are not called, and are no constants."""
    called = {id(each.func) for each in ast.walk(node) if isinstance(each, ast.Call)}
    found = [each.id for each in ast.walk(node) if isinstance(each, ast.Name) and id(each) not in called]
    return [
        name for name in dict.fromkeys(found) if (name not in _CONSTANTS if among is None else name in among)
    ]


def function_of(names: list[str], body: Callable[[Mapping[str, Any]], Any]) -> Callable[..., Any]:
    """A function with arguments of these ``names``, which hands them to ``body``."""

    def function(**values: Any) -> Any:
        return body(values)

    arguments = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    return function


def read_constraint(text: str) -> Callable[..., Any]:
    node = parsed(text)
    if not isinstance(node, ast.Compare | ast.BoolOp) or not names_in(node):
        raise InputError(
            f"constraint={text} is no comparison of parameters. Write one like 'constraint=a + b < 1'."
        )
    return function_of(names_in(node), functools.partial(value, node))


def value(node: ast.expr, known: Mapping[str, Any]) -> Any:
    """A float, a list, or a tensor where the expression uses ``known`` parameters."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in known or name in _CONSTANTS:
            return known[name] if name in known else _CONSTANTS[name]
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            return [value(entry, known) for entry in entries]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](value(operand, known))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](value(left, known) + 0.0, value(right, known) + 0.0)
        case ast.BoolOp(op=joint, values=parts):
            return functools.reduce(_OPERATORS[type(joint)], (value(part, known) for part in parts))
        case ast.Compare(left=left, ops=signs, comparators=rest) if all(
            type(each) in _OPERATORS for each in signs
        ):
            sides = [value(side, known) for side in (left, *rest)]
            holds = (_OPERATORS[type(sign)](*sides[index : index + 2]) for index, sign in enumerate(signs))
            return functools.reduce(operator.and_, holds)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            inner = value(argument, known)
            return (
                getattr(math, name, abs)(inner) if isinstance(inner, float) else getattr(torch, name)(inner)
            )
    raise ValueError(f"{ast.unparse(node)} is not a number or a list of numbers")
