"""Reading from a cost's signature where the decision, the parameters and the generator go.

The rules are a simulator's. The decision stands for its parameters, and the posterior's draw for its context.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from inspect import Parameter, Signature
from typing import Any

import torch

from mtsinfer.errors import InputError
from mtsinfer.running.signature import CONTEXT, Binding, bindings

LEVEL = "level"
_THETA = "theta"


def cost_bindings(
    cost: Callable[..., Any], names: Sequence[str], parameter_names: Sequence[str] | None, leveled: bool
) -> list[Binding]:
    """The ways to try calling ``cost``. ``parameter_names`` is None without a posterior."""
    function = cost.forward if isinstance(cost, torch.nn.Module) else cost
    try:
        signature = inspect.signature(function)
        outer = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return [Binding()]
    plain = [Binding()] if _takes_arrays(outer, parameter_names is not None, leveled) else []
    # A simulator's whole context goes to `context`, and a cost's whole draw to `theta`.
    renames = parameter_names is not None and _THETA not in names
    swapped = {_THETA: CONTEXT, CONTEXT: f"{CONTEXT}_"} if renames else {}
    arguments = [
        each.replace(name=swapped.get(name, name))
        for name, each in signature.parameters.items()
        if not (leveled and name == LEVEL) and not (plain and each.kind is Parameter.VAR_KEYWORD)
    ]
    try:
        found = bindings(_StandIn(Signature(arguments)), names, parameter_names)
    except InputError:
        if not plain:
            raise _mismatch(signature, names, parameter_names, leveled) from None
        return plain
    found = [replace(each, context_keyword=each.context_keyword and _THETA) for each in found]
    return found + [each for each in plain if each not in found]


class _StandIn:
    """A callable with the signature that the cost would have as a simulator."""

    def __init__(self, signature: Signature) -> None:
        self.__signature__ = signature

    def __call__(self) -> None:
        """It is only inspected."""


def _takes_arrays(signature: Signature, with_theta: bool, leveled: bool) -> bool:
    """Whether ``cost(x)`` or ``cost(x, theta)`` is a valid call."""
    try:
        signature.bind(*[None] * (2 if with_theta else 1), **({LEVEL: 0} if leveled else {}))
    except TypeError:
        return False
    return True


def _mismatch(
    signature: Signature, names: Sequence[str], parameter_names: Sequence[str] | None, leveled: bool
) -> InputError:
    def by_name(columns: Sequence[str]) -> str:
        return f" or by name ({', '.join(columns)})" if columns else ""

    gets = [f"the decision, as one array{by_name(names)}"]
    if parameter_names is not None:
        gets.append(f"the posterior's draw, as one array named theta{by_name(parameter_names)}")
    if leveled:
        gets.append("the keyword level")
    hint = " If it takes parameters, give their posterior=." if parameter_names is None else ""
    return InputError(
        f"The cost takes ({', '.join(signature.parameters)}), and cannot be called. "
        f"It gets {'; '.join(gets)}; and rng if it names that. Give any other argument a default.{hint}"
    )
