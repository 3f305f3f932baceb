"""Runs a user's formulas in float64 and without argument checks, however they were written."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

# A move goes at most this share of the way to a bound, on which a model may be degenerate.
HALFWAY = 0.5
# These stand for zero and for infinity where a quotient, a logarithm or a check's value must stay finite.
TINY = 1e-300
HUGE = 1e300


@contextmanager
def unchecked(widen: bool) -> Iterator[None]:
    """Let an impossible parameter give NaN.

    With ``widen``, every float32 tensor used or made becomes float64.
    """
    validating = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        with _Widening() if widen else nullcontext():
            yield
    finally:
        Distribution.set_default_validate_args(validating)


class _Widening(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        # An operation in place must act on its own tensor, not on a wider copy.
        kept = 1 if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")) else 0
        return _widen(function(*args[:kept], *map(_widen, args[kept:]), **(kwargs or {})))


def _widen(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.dtype == torch.float32 else value
    return type(value)(map(_widen, value)) if type(value) in (list, tuple) else value


def derivative(values: Tensor, inputs: Tensor, weights: Tensor | None = None, keep: bool = False) -> Tensor:
    """∂ Σ weights · values / ∂ inputs, zero where they do not depend on it.

    ``keep`` makes it differentiable.
    """
    if not values.requires_grad:
        return torch.zeros_like(inputs)
    weights = torch.ones_like(values) if weights is None else weights
    return torch.autograd.grad(values, inputs, weights, True, keep, materialize_grads=True)[0]


def finite_or_lowest(values: Tensor) -> Tensor:
    return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
