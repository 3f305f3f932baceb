"""A parameter whose distribution is a function of other parameters."""

import inspect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from mtsinfer.errors import InputError
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.from_scipy import is_discrete, quantile_function
from mtsinfer.priors.from_torch import bounds_of, widened
from mtsinfer.priors.support import support_of


def named_arguments(function: Callable[..., Any], names: Collection[str]) -> tuple[list[str], list[str]]:
    """The arguments of ``function`` that are among ``names``, and the others that it cannot do without."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], []
    arguments = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    lacking = [each.name for each in arguments if each.name not in names and each.default is each.empty]
    return [each.name for each in arguments if each.name in names], lacking


def dependent_block(
    function: Callable[..., Any], parents: Sequence[str], examples: Sequence[Tensor], label: str
) -> Block:
    """``function`` takes the ``parents`` by name, and ``examples`` are many draws of each."""

    def law(*values: Tensor) -> Any:
        made = function(**dict(zip(parents, values, strict=True)))
        return (
            _TorchLaw(made, len(values[0]))
            if isinstance(made, td.Distribution)
            else _ScipyLaw(made, len(values[0]))
        )

    try:
        first = law(*examples)
        lower, upper = first.bounds(label)
        first.log_prob(first.sample())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{label} fails on draws of {', '.join(parents)}: {str(error).splitlines()[0]}. It gets a tensor "
            "with one value for each draw, and must return a torch or scipy distribution for all at once. "
            "Compute a parameter that is not random inside the simulator."
        ) from error
    # Of a bound that moves with the parents, only the sign is sure.
    steady = [(end == end[0]).all(0) for end in (lower, upper)]
    lower = lower[0].where(steady[0], torch.where((lower >= 0).all(0), 0.0, -math.inf))
    upper = upper[0].where(steady[1], torch.where((upper <= 0).all(0), 0.0, math.inf))

    def log_prob(theta: Tensor, *values: Tensor) -> Tensor:
        given = law(*values)
        low, high = given.bounds(label)
        return given.log_prob(theta).where(((theta >= low) & (theta <= high)).all(-1), -math.inf)

    return Block(
        support_of(lower, upper, first.whole),
        lambda _, *values: law(*values).sample(),
        log_prob,
        False,
        bool((steady[0] & steady[1]).all()),
        tuple(parents),
    )


class _TorchLaw:
    def __init__(self, law: td.Distribution, count: int) -> None:
        if law.batch_shape[:1] != (count,):
            law = law.expand(torch.Size([count, *law.batch_shape]))
        self._law, self._count, self.whole = widened(law), count, bool(law.support.is_discrete)  # type: ignore[union-attr]

    def bounds(self, label: str) -> tuple[Tensor, ...]:
        return tuple(end.detach().reshape(self._count, -1) for end in bounds_of(self._law, label))

    def sample(self) -> Tensor:
        return self._law.sample().reshape(self._count, -1).double()

    def log_prob(self, theta: Tensor) -> Tensor:
        shaped = theta.reshape(self._law.batch_shape + self._law.event_shape)
        return self._law.log_prob(shaped).reshape(self._count, -1).sum(-1)


class _ScipyLaw:
    def __init__(self, law: Any, count: int) -> None:
        if not hasattr(law, "ppf") and not hasattr(law, "icdf"):
            raise TypeError(f"it returned a {type(law).__name__}")
        self._law = law
        self._count = count
        self.whole = is_discrete(law)

    def bounds(self, label: str) -> tuple[Tensor, ...]:
        return tuple(self._column(end) for end in self._law.support())

    def sample(self) -> Tensor:
        uniform = torch.rand(self._count, dtype=torch.float64).clamp(min=2**-54)
        return self._column(quantile_function(self._law)(uniform.numpy()))

    def log_prob(self, theta: Tensor) -> Tensor:
        density = self._law.logpmf if self.whole else self._law.logpdf
        return self._column(density(theta[:, 0].detach().numpy()))[:, 0]

    def _column(self, values: Any) -> Tensor:
        return torch.tensor(np.broadcast_to(np.asarray(values, dtype=float), self._count))[:, None]
