"""Reads a distribution written as ``LogNormal(log(1.5), 0.5)`` or ``gamma(2, scale=3)``, without ``eval``."""

import ast
import difflib
import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from mtsinfer.errors import InputError

_FUNCTIONS: dict[str, Callable[[float], float]] = {"log": math.log, "exp": math.exp, "sqrt": math.sqrt}
_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# float32 resolves a spread of this share of a number's size into about a thousand steps.
_NARROW = 1e-4


def read_distribution(text: str, key: str) -> Any:
    """A distribution of ``torch.distributions`` or ``scipy.stats``. ``key`` is for messages."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        call = None
    if not isinstance(call, ast.Call):
        raise InputError(f"{key}={text} is no distribution. Write, for example, '{key}=Uniform(0, 5)'.")
    family = _family(ast.unparse(call.func), key)
    try:
        arguments = [_value(node) for node in call.args]
        keywords = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
        if isinstance(family, type):
            return _from_torch(family, arguments, keywords)
        frozen = family(*arguments, **keywords)
        if hasattr(frozen, "support") and torch.as_tensor(frozen.support()[0]).isnan().any():
            raise ValueError("its arguments are out of range")
        return frozen
    except (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{key}={text} cannot be built: {str(error).splitlines()[0]}") from None


def _family(name: str, key: str) -> Any:
    families = {each: getattr(torch.distributions, each) for each in torch.distributions.__all__}
    families = {
        each: value
        for each, value in families.items()
        if isinstance(value, type) and issubclass(value, torch.distributions.Distribution)
    }
    if (short := name.removeprefix("torch.distributions.")) in families:
        return families[short]
    from scipy import stats

    frozen_by = (
        stats.rv_continuous,
        stats.rv_discrete,
        type(stats.multivariate_normal),
        type(stats.dirichlet),
    )
    others = {each: value for each, value in vars(stats).items() if isinstance(value, frozen_by)}
    if (short := name.removeprefix("scipy.").removeprefix("stats.")) in others:
        return others[short]
    close = difflib.get_close_matches(name.rpartition(".")[2], [*families, *others], n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise InputError(f"{key}: neither torch.distributions nor scipy.stats has the distribution {name}.{hint}")


def _from_torch(family: type, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    def build(dtype: torch.dtype) -> Any:
        named = {name: torch.tensor(value, dtype=dtype) for name, value in keywords.items()}
        return family(*(torch.tensor(value, dtype=dtype) for value in arguments), **named, validate_args=True)

    precise = build(torch.float64)
    try:
        narrow = bool((precise.stddev < _NARROW * precise.mean.abs()).any())
    except NotImplementedError:
        narrow = False
    # Elsewhere the prior is the one that the same words give in Python.
    return precise if narrow else build(torch.get_default_dtype())


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            return [_value(entry) for entry in entries]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](float(_value(left)), float(_value(right)))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument))
    raise ValueError(f"{ast.unparse(node)} is not a number or a list of numbers")
