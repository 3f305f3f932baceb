"""A scale on which each column of the runs is about standard normal, and a value beyond them stands out."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

# The columns' quantiles are taken at these scores. Those further out would be too noisy.
_KNOTS = torch.linspace(-2, 2, 9, dtype=torch.float64)
# Past the last knot the scale goes on straight for about this many deviations, and then like a logarithm.
_STRAIGHT = 5.0
# As a share of a column's values: a simulator in float32 resolves no smaller difference.
_RESOLUTION = 1e-5


class NormalScores(NamedTuple):
    """Attributes:
    quantiles: ``(k, knots)``.
    units: ``(2, k)``: the size of one deviation in the lower and in the upper tail.
    """

    quantiles: Tensor
    units: Tensor

    @classmethod
    def fit(cls, values: Tensor) -> Self:
        """``values`` are ``(n, k)``, without gaps."""
        ordered = values.sort(0).values
        quantiles = ordered[(torch.special.ndtr(_KNOTS) * (len(values) - 1)).round().long()]
        inner = round(1 / float(_KNOTS[1] - _KNOTS[0]))
        units = torch.stack([quantiles[inner] - quantiles[0], quantiles[-1] - quantiles[-1 - inner]])
        # A tail that ends in an atom has no width of its own.
        fallback = values.std(0, correction=0) + _RESOLUTION * quantiles.abs().amax(0) + 1e-30
        return cls(quantiles.T.contiguous(), units.where(units > 0, fallback))

    def __call__(self, values: Tensor) -> Tensor:
        """A gap stays NaN, and an atom gets the middle of its range."""
        return self.ranges(values).mean(0)

    def ranges(self, values: Tensor) -> Tensor:
        """``(2, n, k)``: the lowest and the highest score of each value."""
        columns = values.T.contiguous()
        low = self.quantiles[:, :1]
        high = self.quantiles[:, -1:]
        inside = columns.nan_to_num().clamp(low, high)
        scores = torch.stack([self._between(inside, right) for right in (False, True)])
        excess = (columns - inside) / self.units[0, :, None].where(columns < low, self.units[1, :, None])
        scores = scores.where(excess == 0, excess.sign() * _KNOTS[-1])
        return (scores + _STRAIGHT * (excess / _STRAIGHT).asinh()).mT

    def _between(self, columns: Tensor, right: bool) -> Tensor:
        """The lowest score of each value, or with ``right`` its highest."""
        upper = torch.searchsorted(self.quantiles, columns, right=right).clamp(1, len(_KNOTS) - 1)
        start = self.quantiles.gather(1, upper - 1)
        share = ((columns - start) / (self.quantiles.gather(1, upper) - start)).nan_to_num(float(right))
        return _KNOTS[upper - 1].lerp(_KNOTS[upper], share)
