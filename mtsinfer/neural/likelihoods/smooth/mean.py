"""The smooth mean of outputs whose noise is not known yet."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mtsinfer.neural.likelihoods.smooth.basis import Basis
from mtsinfer.neural.likelihoods.smooth.surface import Surface

_ITERATIONS = 7
# The first steps leave the smoothness alone, since a mean that is not yet right would pass for noise.
_ROUGH_ITERATIONS = 2
# As a share of the outputs' spread: a simulator in float32 resolves no smaller miss.
_LEAST_MISS = 1e-5


class Mean(NamedTuple):
    """``coefficients`` are ``(p, k)``, and ``misses`` the usual size of what they leave of each column."""

    basis: Basis
    coefficients: Tensor
    misses: Tensor

    @classmethod
    def fit(cls, basis: Basis, design: Tensor, scores: Tensor, weights: Tensor) -> Self:
        """``design`` is the basis at the runs."""
        surface = Surface(design, basis.groups, scores.shape[1])
        variances = torch.ones_like(scores[0])
        for iteration in range(_ITERATIONS):
            fitted = surface.step(scores, weights[:, None], iteration >= _ROUGH_ITERATIONS, variances)
            freedom = (weights.sum() - surface.freedom).clamp(min=1)
            variances = (weights @ (scores - fitted).square() / freedom).clamp(min=_LEAST_MISS**2)
        return cls(basis, surface.coefficients, variances.sqrt())

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.basis(inputs) @ self.coefficients
