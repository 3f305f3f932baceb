"""Quantiles of torch's scalar distributions, as far into the tails as float64 allows."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as families

from mtsinfer.differentiable.estimators.precision import TINY

# Past this normal score, a probability near one has no digits left.
RESOLVED = 8.0
# The gap between 1 and the next float64.
_EPSILON = 2**-52


def quantile(part: Any, z: Tensor) -> Tensor:
    """The value whose normal score is z; not finite where that is out of reach.

    May raise NotImplementedError.
    """
    kind = type(part)
    if kind in (families.Normal, families.LogNormal):
        values = part.loc + part.scale * z
        return values if kind is families.Normal else values.exp()
    if kind is families.Exponential:
        return -torch.special.log_ndtr(-z) / part.rate
    if kind is families.Laplace:
        return part.loc - part.scale * z.sign() * (math.log(2) + torch.special.log_ndtr(-z.abs()))
    share, tail = (torch.erfc(score / math.sqrt(2)) / 2 for score in (-z, z.abs()))
    if kind is families.Bernoulli:
        return (share < part.probs).to(z)
    if kind in (families.Gamma, families.Chi2):
        lower, upper = (_special(name, part.concentration, tail) for name in ("gammaincinv", "gammainccinv"))
        return lower.where(z < 0, upper).clamp(min=TINY) / part.rate
    if kind is families.StudentT:
        values = part.loc - part.scale * z.sign() * _special("stdtrit", part.df, tail)
    elif kind is families.Beta:
        values = _special("betaincinv", part.concentration1, part.concentration0, share).clamp(
            TINY, 1 - _EPSILON
        )
    else:
        values = part.icdf(share.clamp(_EPSILON, 1 - _EPSILON))
    return values.where(z.abs() <= RESOLVED, torch.nan)


def _special(name: str, *arguments: Tensor) -> Tensor:
    from scipy import special

    values = getattr(special, name)(*(argument.detach().double().cpu().numpy() for argument in arguments))
    return torch.as_tensor(values).to(arguments[-1])
