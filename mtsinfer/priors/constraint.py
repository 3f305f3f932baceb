"""The user's constraint, as a function of θ that is known to work."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.priors.dependent import named_arguments

Allows = Callable[[Tensor], Tensor]


def checked_constraint(function: Any, names: Sequence[str], dtype: torch.dtype, example: Tensor) -> Allows:
    """``function`` takes θ ``(B, d)`` or parameters by name, in torch or NumPy, and gives B booleans."""
    if not callable(function):
        raise InputError(f"constraint={function!r} is no function. Give one such as lambda a, b: a < b.")
    named, lacking = named_arguments(function, names)
    if len(lacking) > (not named and _takes_one_array(function)):
        raise InputError(
            f"The constraint takes {', '.join(lacking)}, but the parameters are {', '.join(names)}. "
            "Use their names, or take all of them as one array."
        )

    def call(theta: Tensor, form: Callable[[Tensor], Any]) -> Tensor:
        columns = {name: form(theta[:, names.index(name)]) for name in named}
        answer = torch.as_tensor(function(**columns) if named else function(form(theta)))
        if answer.dtype != torch.bool or answer.numel() != len(theta):
            kind = str(answer.dtype).removeprefix("torch.")
            raise TypeError(f"it returned {kind} of shape {tuple(answer.shape)} for {len(theta)} rows")
        return answer.reshape(-1).cpu()

    def allows(theta: Tensor, form: Callable[[Tensor], Any]) -> Tensor:
        # It must hold for the rounded values that a simulator or a user gets, in either precision.
        rounded = theta.detach().to(dtype)
        return call(rounded, form) & call(rounded.double(), form)

    failures = []
    for form in (Tensor.clone, lambda theta: theta.numpy().copy()):
        try:
            allows(example, form)
        except Exception as error:
            failures.append(error)
        else:
            return partial(allows, form=form)
    raise InputError(
        f"The constraint cannot be used: {failures[0]}. It gets many parameter vectors at once, and must "
        "give true or false for each, as lambda theta: theta[:, 0] < theta[:, 1] does. "
        "Join conditions with & and |."
    )


def _takes_one_array(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        return False
    return True
