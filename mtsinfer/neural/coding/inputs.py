"""How θ and the context are shown to the networks."""

import math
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
class Circles:
    """Shows each periodic parameter by the sine and the cosine of its angle from the ``middle``.

    Both repeat with every turn, so that no network sees a seam. Near the middle the sine is the parameter.
    """

    columns: Tensor
    middle: Tensor
    radius: Tensor
    scaling: Scaling

    @classmethod
    def fit(cls, theta: Tensor, support: Support) -> Self:
        columns = torch.tensor(list(support.periodic))
        middle = support.mean(theta)[columns]
        radius = (support.upper - support.lower)[columns] / math.tau
        return cls(columns, middle, radius, Scaling.fit(((theta[:, columns] - middle) / radius).cos()))

    def with_sines(self, theta: Tensor) -> Tensor:
        return theta.index_copy(1, self.columns, self._angles(theta).sin().to(theta))

    def cosines(self, theta: Tensor) -> Tensor:
        return self.scaling(self._angles(theta).cos())

    def _angles(self, theta: Tensor) -> Tensor:
        return (theta[:, self.columns] - self.middle) / self.radius


@dataclass(frozen=True)
class ParameterCoding:
    """The scaled parameters that vary, an indicator for each of their categories, and any cosines.

    Attributes:
        categories: ``(3, q)``: each indicator's parameter, and the ends of the interval in which it is on.
    """

    varying: Tensor
    scaling: Scaling
    categories: Tensor
    circles: Circles | None = None

    @classmethod
    def fit(cls, theta: Tensor, support: Support, outputs: Tensor, near: Tensor, persistent: bool) -> Self:
        """``near`` marks the rows of ``outputs`` that ``theta`` are from.

        ``persistent`` says that the outputs are a series, whose parameters may crowd against a ceiling.
        """
        varying = support.varying
        # A count may be 0, which has no logarithm.
        lower = support.lower.where(support.continuous | (support.lower > 0), -torch.inf)
        upper = support.upper.where(support.continuous & ~support.circular, torch.inf)
        box = lower.masked_fill(support.circular, -torch.inf)[varying], upper[varying]
        circles = Circles.fit(theta, support) if support.periodic else None
        theta = circles.with_sines(theta) if circles else theta
        outputs = outputs[:, :: 1 + outputs.shape[1] // _MOST_REGRESSED][near]
        scaling = parameter_scaling(theta[:, varying], *box, outputs)
        categories = [
            (column, (values[index - 1] + values[index]) / 2, (values[index] + values[index + 1]) / 2)
            for column, levels in support.discrete.items()
            if 2 < len(values := [*levels.values, torch.inf]) - 1 <= _MOST_CATEGORIES
            for index in range(1, len(values) - 2)
        ]
        scaling = near_ceilings(scaling, theta[:, varying], *box) if persistent else scaling
        return cls(varying, scaling, theta.new_tensor(categories).view(-1, 3).T, circles)

    @property
    def dim(self) -> int:
        cosines = len(self.circles.columns) if self.circles else 0
        return int(self.varying.sum()) + self.categories.shape[1] + cosines

    def __call__(self, theta: Tensor) -> Tensor:
        columns, low, high = self.categories
        values = theta[:, columns.long()]
        indicators = (values > low) & (values < high)
        if self.circles is None:
            return torch.cat([self.scaling(theta[:, self.varying]), indicators], -1)
        scaled = self.scaling(self.circles.with_sines(theta)[:, self.varying])
        return torch.cat([scaled, indicators, self.circles.cosines(theta)], -1)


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
