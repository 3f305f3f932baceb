"""Reading from a simulator's signature where its parameters, its context and its generator go."""

import inspect
import re
import types
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Any

import numpy as np
import torch

from mtsinfer.errors import InputError

RNG, CONTEXT = "rng", "context"
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
_ELEMENT = re.compile(r"(.+)_\d+")

# The column behind each name, or the columns of a vector whose elements are named `w_1`, `w_2`...
Columns = dict[str, int | list[int]]


@dataclass(frozen=True)
class Binding:
    """How a simulator is called. The default is ``simulate(theta)``, or ``simulate(theta, context)``.

    Attributes:
        parameters: the arguments that take columns of θ, in place of the whole.
        conditions: those that take columns of the context.
        context_keyword: the argument that takes the whole context, where it is not simply the second.
        rng: whether the argument ``rng`` is handed a generator.
    """

    parameters: Columns = field(default_factory=dict)
    conditions: Columns = field(default_factory=dict)
    context_keyword: str | None = None
    rng: bool = False

    def __str__(self) -> str:
        return " by name" * bool(self.parameters) + " and rng" * self.rng

    def arguments(self, theta: Any, context: Any, rng: Any) -> tuple[list[Any], dict[str, Any]]:
        positional = [] if self.parameters else [theta]
        keywords = _picked(theta, self.parameters) | _picked(context, self.conditions)
        if self.context_keyword:
            keywords[self.context_keyword] = context
        elif context is not None and not self.conditions:
            positional.append(context)
        return positional, keywords | ({RNG: rng} if self.rng else {})


def bindings(
    simulator: Callable[..., Any],
    parameter_names: Sequence[str],
    context_names: Sequence[str] | None,
    by_name: bool = False,
) -> list[Binding]:
    """The ways to try calling ``simulator``. ``context_names`` is None without a context.

    ``by_name`` says that even a single parameter, if the simulator names it, is no whole array.
    """
    signature, decorated = _signature(simulator)
    if signature is None:
        return [Binding()]
    try:
        binding = _read(signature, _columns(parameter_names, signature), context_names, by_name)
    except InputError:
        # A decorator may supply what is missing.
        if decorated and context_names is None:
            return [Binding()]
        raise
    if decorated and context_names is None and _missing(signature, Binding(), False):
        return [binding, Binding()]
    # The body of `rng=None` may expect another kind of generator, and then gets none.
    without = Binding(binding.parameters, binding.conditions, binding.context_keyword)
    optional = binding.rng and signature.parameters[RNG].default is not Parameter.empty
    return [binding, without] if optional else [binding]


def _signature(simulator: Any) -> tuple[inspect.Signature | None, bool]:
    """The signature, if there is one, and whether it was read through a decorator's ``*args``."""
    function = simulator.forward if isinstance(simulator, torch.nn.Module) else simulator
    try:
        inner = inspect.signature(function)
        if not isinstance(function, types.FunctionType | types.MethodType):
            return inner, False
        outer = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return None, False
    passes_on = any(each.kind in _VARIADIC for each in outer.parameters.values())
    return (inner, inner != outer) if passes_on else (outer, False)


def _read(
    signature: inspect.Signature, parameters: Columns, context_names: Sequence[str] | None, single: bool
) -> Binding:
    arguments = signature.parameters
    kinds = {each.kind for each in arguments.values()}
    keywords = {name for name, each in arguments.items() if each.kind not in (_POSITIONAL[0], *_VARIADIC)}
    places = [name for name, each in arguments.items() if each.kind in _POSITIONAL]
    conditions = _columns(context_names or (), signature)
    takes_all = Parameter.VAR_KEYWORD in kinds and Parameter.VAR_POSITIONAL not in kinds

    def named(columns: Columns, place: list[str]) -> bool:
        """Whether all are arguments, other than a single one in the place of the whole array."""
        return bool(columns) and columns.keys() <= keywords and list(columns) != place

    first = places[:1]
    if takes_all and set(first) <= parameters.keys() and list(parameters) != first:
        keywords |= parameters.keys() | conditions.keys()
    by_name = set(first) <= {*parameters, *conditions, RNG} and (
        named(parameters, first) or (named(parameters, []) and (single or named(conditions, places[1:2])))
    )
    rng = RNG in keywords - parameters.keys() - conditions.keys() and (by_name or first != [RNG])
    # A default of another kind, such as a RandomState, says that a Generator would not do.
    default = arguments[RNG].default if rng else None
    rng = rng and (default is Parameter.empty or isinstance(default, np.random.Generator | int | None))

    second, keyword = [] if by_name else places[1:2], None
    if not named(conditions, second):
        if context_names is not None and CONTEXT in keywords and [CONTEXT] not in (first, second):
            keyword = CONTEXT
        elif context_names is not None and (by_name or not _takes_context(signature, second, conditions)):
            raise InputError(
                f"A context was given, but the simulator takes {_shown(signature)} and has no place for it. "
                "Add an argument named context, as in simulate(theta, context), or leave the context out."
            )
        conditions = {}
    binding = Binding(parameters if by_name else {}, conditions, keyword, rng)
    if missing := _missing(signature, binding, context_names is not None):
        names = f" ({', '.join(parameters)})" if parameters else ""
        remedy = (
            "Pass its values as context=, give it a default" if context_names is None else "Give it a default"
        )
        raise InputError(
            f"The simulator takes {_shown(signature)}, and cannot be called: {missing}. {remedy}, or take "
            f"all the parameters{names} either as one array or each by its name."
        )
    return binding


def _takes_context(signature: inspect.Signature, second: list[str], conditions: Columns) -> bool:
    if not second:
        return any(each.kind is Parameter.VAR_POSITIONAL for each in signature.parameters.values())
    # An argument such as `customers=20` is a setting, which a context must not replace unnoticed.
    default = signature.parameters[second[0]].default
    is_setting = default is not Parameter.empty and default is not None
    return second[0] in (CONTEXT, *conditions) or not (is_setting or second == [RNG])


def _missing(signature: inspect.Signature, binding: Binding, with_context: bool) -> str | None:
    keywords = [*binding.parameters, *binding.conditions, *filter(None, [binding.context_keyword])]
    whole_context = with_context and not binding.conditions and not binding.context_keyword
    positional = [None] * ((not binding.parameters) + whole_context)
    try:
        signature.bind(*positional, **dict.fromkeys(keywords + [RNG] * binding.rng))
    except TypeError as error:
        return str(error)
    return None


def _columns(names: Sequence[str], signature: inspect.Signature) -> Columns:
    columns: dict[str, Any] = {}
    for index, name in enumerate(names):
        element = _ELEMENT.fullmatch(name)
        if element and element[1] in signature.parameters.keys() - names and name not in signature.parameters:
            columns.setdefault(element[1], []).append(index)
        else:
            columns[name] = index
    return columns


def _picked(values: Any, columns: Columns) -> dict[str, Any]:
    return {name: values[at] if values.ndim == 1 else values[:, at] for name, at in columns.items()}


def _shown(signature: inspect.Signature) -> str:
    return f"({', '.join(signature.parameters)})"
