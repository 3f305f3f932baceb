"""Normal noise on one of a few scales, which each run or each value draws whatever θ is."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# The scales' variances at the start, relative to the noise's. Three come close to a Student or Laplace law.
_VARIANCES = (0.1, 0.7, 3.0)
# Steps of expectation-maximization, on at most so many values.
_ITERATIONS = 8
_MOST_VALUES = 8000
# In nats over those values: several scales that gain less are taken for chance.
_LEAST_GAIN = 8.0


@dataclass(frozen=True)
class Tails:
    """Takes standardized misses ``(..., k)`` as their ``squares``, and ``seen`` with 0 in the gaps.

    Attributes:
        shared: whether all values of a run have the same scale.
    """

    variances: Tensor
    chances: Tensor
    shared: bool

    @classmethod
    def normal(cls) -> Self:
        return cls(torch.ones(1).double(), torch.ones(1).double(), True)

    @classmethod
    def best(cls, squares: Tensor, seen: Tensor) -> Self:
        """Normal noise, or several scales by the run or by the value, whichever fits best."""
        rows = slice(max(_MOST_VALUES // squares.shape[1], 1))
        start = squares.new_tensor(_VARIANCES)
        even = torch.full_like(start, 1 / len(start))
        laws = [cls.normal(), cls(start, even, True), cls(start, even, False)]
        laws[1:] = [law.refitted(squares, seen) for law in laws[1:]]
        fits = torch.stack([law.log_prob(squares[rows], seen[rows]).sum() for law in laws])
        fits[0] += _LEAST_GAIN
        return laws[int(fits.nan_to_num(-math.inf).argmax())]

    def refitted(self, squares: Tensor, seen: Tensor) -> Self:
        if len(self.variances) == 1:
            return self
        rows = slice(max(_MOST_VALUES // squares.shape[1], 1))
        squares, counts = self._units(squares[rows], seen[rows])
        law = self
        for _ in range(_ITERATIONS):
            shares = law._by_scale(squares, counts).softmax(0).flatten(1)
            # One value's worth of the old law keeps a scale that no run takes.
            variances = (shares @ squares.flatten() + law.variances) / (shares @ counts.flatten() + 1)
            taken = shares.sum(1) + 1
            law = type(self)(variances, taken / taken.sum(), self.shared)
        return law

    def precisions(self, squares: Tensor, seen: Tensor) -> Tensor:
        """The expected precision of each miss, which is low for an outlier."""
        shares = self._by_scale(*self._units(squares, seen)).softmax(0)
        return torch.tensordot(self.variances.reciprocal(), shares, 1)

    def log_prob(self, squares: Tensor, seen: Tensor) -> Tensor:
        return self._by_scale(*self._units(squares, seen)).logsumexp(0).sum(-1)

    def _units(self, squares: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        squares = squares * seen
        return (squares.sum(-1, True), seen.sum(-1, True)) if self.shared else (squares, seen)

    def _by_scale(self, squares: Tensor, counts: Tensor) -> Tensor:
        shape = -1, *[1] * squares.ndim
        variances = self.variances.view(shape)
        return (
            self.chances.log().view(shape) - (squares / variances + counts * (math.tau * variances).log()) / 2
        )
