"""Reads a distribution written as ``LogNormal(log(1.5), 0.5)`` or ``gamma(2, scale=3)``, without ``eval``."""

import ast
import difflib
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import torch

from mtsinfer.cli.expressions import function_of, names_in, parsed, value
from mtsinfer.errors import InputError
from mtsinfer.priors.per_group import per_group

# float32 resolves a spread of this share of a number's size into about a thousand steps.
_NARROW = 1e-4


def read_distribution(text: str, key: str, earlier: Collection[str] = ()) -> Any:
    """A distribution of ``torch.distributions`` or ``scipy.stats``, or a function of ``earlier`` parameters.

    ``key`` is for messages.
    """
    call = parsed(text)
    if not isinstance(call, ast.Call):
        raise InputError(f"{key}={text} is no distribution. Write, for example, '{key}=Uniform(0, 5)'.")
    if ast.unparse(call.func) == "per_group" and len(call.args) == 1 and isinstance(call.args[0], ast.Call):
        # Its other names are columns of the data.
        inner = call.args[0]
        names = [
            name
            for part in (*inner.args, *(each.value for each in inner.keywords))
            for name in names_in(part)
        ]
        return per_group(read_distribution(ast.unparse(inner), key, names))
    family = _family(ast.unparse(call.func), key)
    if parents := names_in(call, earlier):
        return function_of(parents, partial(_given, family, call))
    try:
        arguments, keywords = _arguments(call, {})
        if isinstance(family, type):
            return _from_torch(family, arguments, keywords)
        frozen = family(*arguments, **keywords)
        if hasattr(frozen, "support") and torch.as_tensor(frozen.support()[0]).isnan().any():
            raise ValueError("its arguments are out of range")
        return frozen
    except (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{key}={text} cannot be built: {str(error).splitlines()[0]}") from None


def _arguments(call: ast.Call, known: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    keywords = {str(keyword.arg): value(keyword.value, known) for keyword in call.keywords}
    return [value(node, known) for node in call.args], keywords


def _given(family: Any, call: ast.Call, known: Mapping[str, Any]) -> Any:
    arguments, keywords = _arguments(call, known)
    return family(*arguments, **keywords)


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
        named = {name: torch.tensor(each, dtype=dtype) for name, each in keywords.items()}
        return family(*(torch.tensor(each, dtype=dtype) for each in arguments), **named, validate_args=True)

    precise = build(torch.float64)
    try:
        narrow = bool((precise.stddev < _NARROW * precise.mean.abs()).any())
    except NotImplementedError:
        narrow = False
    # Elsewhere the prior is the one that the same words give in Python.
    return precise if narrow else build(torch.get_default_dtype())
