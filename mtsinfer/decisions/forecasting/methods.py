"""How a forecast spreads its runs over the segments (Xu's thesis, chapter 4)."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mtsinfer.errors import number_above


@dataclass(frozen=True)
class Uniform:
    """Algorithm 3: the same number of runs for each segment and start.

    Attributes:
        stages: they share the budget and the window. Each later one goes where the earlier showed variance.
    """

    stages: ClassVar[int] = 1

    def shares(self, segments: int) -> Tensor:
        """The first stage's runs for each segment, up to a factor."""
        return torch.ones(segments, dtype=torch.float64)


@dataclass(frozen=True)
class Adaptive(Uniform):
    """Algorithm 4: segments of half the length, with a second half of the budget placed by the first."""

    stages = 2


@dataclass(frozen=True)
class Decay(Uniform):
    """Section 4.5: the i-th segment from the end gets runs in proportion to i^(−(1 + exponent)/2).

    This suits a chain that forgets, where Var E[f(X_T) | X_(T−i)] falls like i^(−exponent).
    """

    exponent: float = 2.0

    def __post_init__(self) -> None:
        number_above(self.exponent, "exponent", 1)

    def shares(self, segments: int) -> Tensor:
        return torch.arange(segments, 0, -1).double() ** (-(1 + self.exponent) / 2)


METHODS: dict[str, Uniform] = {"adaptive": Adaptive(), "uniform": Uniform(), "decay": Decay()}
