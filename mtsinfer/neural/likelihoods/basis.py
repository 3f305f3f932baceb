"""A Gaussian process in θ as a linear model, for the simpler models' smooth means."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# The process is spanned by its values at this many runs. Its length scale is in standard deviations of the
# runs' θ, times the root of their dimension. Half or twice that made little difference.
_CENTRES, _LENGTH = 60, 4.0


@dataclass(frozen=True)
class Basis:
    """1, the whitened θ, and functions whose standard normal sum has a Matérn 7/2 covariance."""

    mean: Tensor
    whitening: Tensor
    centres: Tensor
    mixing: Tensor

    @classmethod
    def fit(cls, theta: Tensor) -> Self:
        mean, dim = theta.mean(0), theta.shape[1]
        values, vectors = torch.linalg.eigh(theta.T.cov().view(dim, dim))
        whitening = vectors * values.clamp(min=1e-12).rsqrt()
        white = (theta - mean) @ whitening
        chosen, distances = [], white.square().sum(1)
        for _ in range(_CENTRES):
            chosen.append(white[distances.argmax()])
            distances = distances.minimum((white - chosen[-1]).square().sum(1))
        centres = torch.stack(chosen)
        values, vectors = torch.linalg.eigh(_matern(centres, centres))
        return cls(mean, whitening, centres, (vectors * values.rsqrt())[:, values > 1e-10])

    def __call__(self, theta: Tensor) -> Tensor:
        white = (theta - self.mean) @ self.whitening
        return torch.cat(
            [torch.ones_like(white[:, :1]), white, _matern(white, self.centres) @ self.mixing], 1
        )


def _matern(left: Tensor, right: Tensor) -> Tensor:
    squares = left.square().sum(1, True) + right.square().sum(1) - 2 * left @ right.T
    distance = (7 * squares.clamp(min=1e-24) / left.shape[1]).sqrt() / _LENGTH
    return (1 + distance * (1 + distance * (2 / 5 + distance / 15))) * (-distance).exp()
