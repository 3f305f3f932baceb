"""The line through a draw of the latents along which the density is differentiated or integrated."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mtsinfer.differentiable.estimators.latents import Columns, replaced

# The quantiles of a normal distribution at its mean, and one sd to either side.
_ONE_SD_APART = (0.16, 0.5, 0.84)
# A grid's lengths are central differences over this share of its spacing, to either side.
_HALF_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Coordinate:
    """Latent ``index``, with a ruler: position v maps R onto its support, and is about a normal score.

    Attributes:
        affine: whether the output is affine in this coordinate.
    """

    index: int
    lower: float
    upper: float
    centre: float
    spread: float
    affine: bool = False

    @classmethod
    def from_draws(cls, index: int, draws: Tensor, lower: float, upper: float) -> Self:
        if math.isfinite(lower) and math.isfinite(upper):
            draws = ((draws - lower) / (upper - lower)).logit()
        elif math.isfinite(lower) or math.isfinite(upper):
            draws = (draws - lower).log() if math.isfinite(lower) else -(upper - draws).log()
        low, middle, high = draws.quantile(draws.new_tensor(_ONE_SD_APART)).tolist()
        return cls(index, lower, upper, middle, (high - low) / 2)

    @property
    def name(self) -> int:
        return self.index

    def at(self, position: Tensor) -> Tensor:
        free = self.centre + self.spread * position
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return self.lower + (self.upper - self.lower) * free.sigmoid()
        if math.isfinite(self.lower):
            return self.lower + free.exp()
        return self.upper - (-free).exp() if math.isfinite(self.upper) else free

    def own(self, x: Columns) -> Tensor:
        """The point at which the draw itself lies."""
        return x[self.index]

    def placed(self, x: Columns, point: Tensor) -> Columns:
        """The draw, moved to a point of its line."""
        return replaced(x, self.index, point)

    def log_jacobian(self, x: Columns) -> Tensor | float:
        """What the latents' log density needs added to be that of a point on the line, up to a constant."""
        return 0.0

    def shifted(self, values: Tensor, distance: Tensor, rate: float = 1.0) -> Tensor:
        """Values of this latent, moved ``rate`` · ``distance`` along the ruler."""
        rate *= self.spread
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            width = self.upper - self.lower
            return (
                self.lower
                + width * ((values - self.lower) / width).logit().add(distance, alpha=rate).sigmoid()
            )
        if math.isfinite(self.lower):
            return self.lower + (values - self.lower) * (rate * distance).exp()
        if math.isfinite(self.upper):
            return self.upper - (self.upper - values) * (-rate * distance).exp()
        return values.add(distance, alpha=rate)


@dataclass(frozen=True)
class Combination:
    """Several latents that move together, each along its ruler at its own rate. The draw lies at point 0.

    One of many latents gives the output little of its spread, so that few draws come near an observation.
    Together they give it nearly all. The ``rates`` are a unit vector, so a point is about a normal score.
    """

    members: tuple[Coordinate, ...]
    rates: tuple[float, ...]
    affine: bool = False

    name = "combined"

    def at(self, position: Tensor) -> Tensor:
        return position

    def own(self, x: Columns) -> Tensor:
        return torch.zeros_like(x[0])

    def placed(self, x: Columns, point: Tensor) -> Columns:
        columns = list(x)
        for member, rate in zip(self.members, self.rates, strict=True):
            columns[member.index] = member.shifted(x[member.index], point, rate)
        return columns

    def log_jacobian(self, x: Columns) -> Tensor | float:
        # A ruler's slope is proportional to the distance from each bound.
        return sum(
            (x[member.index] - end).abs().log()
            for member in self.members
            for end in (member.lower, member.upper)
            if math.isfinite(end)
        )


Pivot = Coordinate | Combination


def grid(pivot: Pivot, count: int, extent: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """Points out to ±``extent`` positions, densest in the middle, and the length that each stands for."""
    steps = torch.linspace(-math.asinh(extent), math.asinh(extent), count).to(like)
    half = _HALF_DIFFERENCE * (steps[1] - steps[0])
    rise = pivot.at((steps + half).sinh()) - pivot.at((steps - half).sinh())
    return pivot.at(steps.sinh()), rise / (2 * _HALF_DIFFERENCE)
