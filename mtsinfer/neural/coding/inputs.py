"""How θ and the context are shown to the networks."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mtsinfer.neural.coding.scaling import Scaling, near_ceilings, parameter_scaling
from mtsinfer.priors.support import Support

# The scale of θ is chosen by its effect on at most this many columns.
_MOST_REGRESSED = 43
# Listed values may be in no order. Up to this many, each gets an input of its own.
_MOST_CATEGORIES = 16


@dataclass(frozen=True)
class ParameterCoding:
    """The scaled parameters that vary, and then an indicator for each of their categories.

    Attributes:
        categories: ``(3, q)``: each indicator's parameter, and the ends of the interval in which it is on.
    """

    varying: Tensor
    scaling: Scaling
    categories: Tensor

    @classmethod
    def fit(cls, theta: Tensor, support: Support, outputs: Tensor, near: Tensor, persistent: bool) -> Self:
        """``near`` marks the rows of ``outputs`` that ``theta`` are from.

        ``persistent`` says that the outputs are a series, whose parameters may crowd against a ceiling.
        """
        varying = support.varying
        # A count may be 0, which has no logarithm.
        lower = support.lower.where(support.continuous | (support.lower > 0), -torch.inf)
        box = lower[varying], support.upper.where(support.continuous, torch.inf)[varying]
        outputs = outputs[:, :: 1 + outputs.shape[1] // _MOST_REGRESSED][near]
        scaling = parameter_scaling(theta[:, varying], *box, outputs)
        categories = [
            (column, (values[index - 1] + values[index]) / 2, (values[index] + values[index + 1]) / 2)
            for column, levels in support.discrete.items()
            if 2 < len(values := [*levels.values, torch.inf]) - 1 <= _MOST_CATEGORIES
            for index in range(1, len(values) - 2)
        ]
        scaling = near_ceilings(scaling, theta[:, varying], *box) if persistent else scaling
        return cls(varying, scaling, theta.new_tensor(categories).view(-1, 3).T)

    @property
    def dim(self) -> int:
        return int(self.varying.sum()) + self.categories.shape[1]

    def __call__(self, theta: Tensor) -> Tensor:
        columns, low, high = self.categories
        values = theta[:, columns.long()]
        return torch.cat([self.scaling(theta[:, self.varying]), (values > low) & (values < high)], -1)


@dataclass(frozen=True)
class ContextCoding:
    """The scaled columns of the context that differ between observations."""

    varying: Tensor
    scaling: Scaling | None

    @classmethod
    def fit(cls, context: Tensor | None) -> Self:
        if context is None:
            return cls(torch.zeros(0, dtype=torch.bool), None)
        return cls((context != context[0]).any(0), Scaling.fit(context))

    @property
    def dim(self) -> int:
        return int(self.varying.sum())

    def __call__(self, context: Tensor | None, count: int) -> Tensor:
        if context is None or self.scaling is None:
            return torch.empty(count, 0, dtype=torch.float64)
        return self.scaling(context)[:, self.varying]
