"""The functions of θ and the context from which a smooth mean is built."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# A Gaussian process is spanned by its values at this many runs.
_CENTRES = 60
# Its length scale, in standard deviations of the runs' inputs, times the root of their dimension. Half or
# twice that made little difference.
_LENGTH = 4.0
# The process has a linear part too, whose variance is this many times that of the rest. Without it, a faint
# slope would level off a few standard deviations out, and give the posterior heavy tails.
_TREND = 1.5
# In standard deviations: a product's factors level off at this size, so that it stays tame beyond the runs.
_LARGEST_FACTOR = 6.0


@dataclass(frozen=True)
class Basis:
    """1, the inputs, their squares and products, and a Gaussian process with a Matérn 7/2 covariance.

    Attributes:
        trend: the variance of the process's linear part, which older files lack.
    """

    mean: Tensor
    spread: Tensor
    pairs: Tensor
    whitening: Tensor
    centres: Tensor
    mixing: Tensor
    trend: float = 0.0

    @classmethod
    def fit(cls, inputs: Tensor, size: int) -> Self:
        """Beyond the inputs and their squares, there are only as many functions as fit into ``size``."""
        dim = inputs.shape[1]
        spread, mean = torch.std_mean(inputs, 0)
        spread = spread.where(spread > 1e-9, 1.0)
        scaled = (inputs - mean) / spread
        pairs = torch.arange(dim).expand(2, -1)
        if (dim + 1) * (dim + 2) // 2 <= size:
            pairs = torch.tril_indices(dim, dim)
        values, vectors = torch.linalg.eigh(scaled.T.cov().view(dim, dim))
        whitening = vectors * values.clamp(min=1e-6).rsqrt()
        room = size - 1 - dim - pairs.shape[1]
        centres = _spaced(scaled @ whitening, min(max(room, 1), _CENTRES))
        values, vectors = torch.linalg.eigh(_covariance(centres, centres, _TREND))
        mixing = (vectors * values.rsqrt())[:, values > 1e-10]
        return cls(mean, spread, pairs, whitening, centres, mixing, _TREND)

    @property
    def dim(self) -> int:
        return len(self.mean)

    @property
    def groups(self) -> Tensor:
        """Which functions share a penalty: those of the process do, and each other one has its own."""
        own = 1 + self.dim + self.pairs.shape[1]
        return torch.arange(own + self.mixing.shape[1]).clamp(max=own)

    def __call__(self, inputs: Tensor) -> Tensor:
        scaled = (inputs - self.mean) / self.spread
        factors = scaled.clamp(-_LARGEST_FACTOR, _LARGEST_FACTOR)
        products = factors[..., self.pairs[0]] * factors[..., self.pairs[1]]
        process = _covariance(scaled @ self.whitening, self.centres, self.trend) @ self.mixing
        return torch.cat([torch.ones_like(scaled[..., :1]), scaled, products, process], -1)


def _spaced(points: Tensor, count: int) -> Tensor:
    """``count`` of the ``points``, each as far as can be from those before."""
    chosen = []
    distances = points.square().sum(1)
    for _ in range(count):
        chosen.append(points[distances.argmax()])
        distances = distances.minimum((points - chosen[-1]).square().sum(1))
    return torch.stack(chosen)


def _covariance(left: Tensor, right: Tensor, trend: float) -> Tensor:
    return _matern(left, right) + left @ (trend / left.shape[-1] * right.T)


def _matern(left: Tensor, right: Tensor) -> Tensor:
    scale = 7 / left.shape[-1] / _LENGTH**2
    squares = (left @ (-2 * scale * right.T)).add_(scale * left.square().sum(-1, True))
    distance = squares.add_(scale * right.square().sum(1)).clamp(min=1e-24).sqrt()
    if distance.requires_grad:
        return (1 + distance * (1 + distance * (2 / 5 + distance / 15))) * (-distance).exp()
    # The same without new arrays, in half the time.
    polynomial = (distance / 15).add_(2 / 5).mul_(distance).add_(1).mul_(distance).add_(1)
    return polynomial.mul_(distance.neg_().exp_())
