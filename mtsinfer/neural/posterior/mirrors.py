"""Changes of sign and exchanges of parameters that might carry one mode of a posterior onto another."""

from collections import defaultdict
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mtsinfer.flows.mixture import Mixture
from mtsinfer.neural.posterior.modes import separated
from mtsinfer.priors.support import Support

# In squared standard deviations: what moving a coordinate must gain in the match of two modes.
_INERTIA = 2.0
_MOST = 8


class Mirror(NamedTuple):
    """Coordinate j of the image is coordinate ``source[j]`` of θ, reflected where ``flipped[j]``."""

    source: tuple[int, ...]
    flipped: tuple[bool, ...]

    def image(self, theta: Tensor, support: Support) -> Tensor:
        source = list(self.source)
        return torch.where(
            torch.tensor(self.flipped), _reflected(theta, support)[:, source], theta[:, source]
        )


def candidate_mirrors(mixture: Mixture, support: Support) -> list[Mirror]:
    """Maps that are their own inverse and carry one mode onto another, the most often suggested first."""
    if support.simplex:
        return []
    means, weights = mixture.means, mixture.log_weights.exp()
    spreads = mixture.factors.square().sum(-1).sqrt()
    centers, above, below = (support.constrain(means + side * spreads)[0] for side in (0, 1, -1))
    variances = (
        ((support.wrapped(above, centers) - support.wrapped(below, centers)) / 2).square().clamp(min=1e-300)
    )
    pairs, votes = torch.combinations(torch.arange(len(means))), defaultdict[Mirror, float](float)
    for pair in pairs[separated(mixture, pairs, support)].tolist():
        mirror = _matching(centers[pair], variances[pair], support)
        there = mirror.image(centers[pair], support)
        undone = (mirror.image(there, support) - centers[pair]).square() < 1e-12 * variances[pair]
        if undone.all() and not torch.equal(there, centers[pair]):
            votes[mirror] += weights[pair].prod().item()
    return sorted(votes, key=lambda mirror: -votes[mirror])[:_MOST]


def _matching(centers: Tensor, variances: Tensor, support: Support) -> Mirror:
    """The rearrangement of the first center's coordinates that comes closest to the second."""
    choices = torch.stack([centers[0], _reflected(centers[0], support)])
    gaps = (centers[1, :, None] - choices[:, None]).square() / (variances[1, :, None] + variances[0])
    costs = gaps.nan_to_num(1e12).clamp(max=1e12) + _INERTIA
    costs[0].diagonal().sub_(_INERTIA)
    least, flipped = costs.min(0)
    targets, source = linear_sum_assignment(least.numpy())
    return Mirror(tuple(source.tolist()), tuple(flipped[targets, source].bool().tolist()))


def _reflected(theta: Tensor, support: Support) -> Tensor:
    """−θ, but 1 − p for a probability p, and likewise on any interval that does not span zero."""
    lower, upper = support.lower, support.upper
    one_signed = ((lower >= 0) | (upper <= 0)) & (upper - lower).isfinite()
    return torch.where(one_signed, lower + upper, 0.0) - theta
