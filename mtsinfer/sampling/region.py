"""The part of parameter space in which the learned likelihood is trained, and so can be believed."""

import torch
from torch import Tensor

from mtsinfer.flows.mixture import Mixture
from mtsinfer.priors import Prior
from mtsinfer.priors.support import Support

# The share of the tempered posterior's draws that fall outside.
_OUTSIDE, _EDGE_DRAWS = 0.005, 2000
# The nearest runs count as inside until there are this many, or a twentieth of all.
_LEAST_INSIDE = 100
# Simulations outside get this share of the training, so that the flow stays sane there too.
_FAR_SHARE = 0.02
# In nats: how far past the edge the likelihood is still believed, and the floor of the height.
_SLACK, _FLOOR = 2.0, -8.0
# In steps of a discrete parameter: the standard deviation that reaches its neighbours with half of the runs.
_NEIGHBOURS = 0.7


class Region:
    """Where ``tempered``, the last round's prior × likelihood^β, stands high above the prior."""

    def __init__(self, prior: Prior, tempered: Mixture) -> None:
        self._prior, self._tempered = prior, tempered
        self._edge = float(self._height(tempered.sample(_EDGE_DRAWS)).quantile(_OUTSIDE))

    def weights(self, theta: Tensor) -> Tensor:
        """Each simulation's weight in training: 1 inside, and less outside."""
        free = self._prior.support.unconstrain(theta)
        inside = self._height(free) >= self._edge
        enough = min(len(theta), max(_LEAST_INSIDE, len(theta) // 20))
        if inside.sum() < enough:
            inside[self._tempered.log_prob(free).topk(enough).indices] = True
        far = min(0.99, _FAR_SHARE * int(inside.sum()) / max(int((~inside).sum()), 1))
        return torch.where(inside, 1.0, far).double()

    def doubt(self, theta: Tensor) -> Tensor:
        """0 inside, and rising to 1 where the discount begins."""
        heights = self._height(self._prior.support.unconstrain(theta))
        return ((self._edge - heights) / _SLACK).clamp(0, 1)

    def discount(self, free: Tensor, log_prior: Tensor) -> Tensor:
        """What to take off the log density outside.

        A flow learns that an output is unlikely, but not whether by e⁻¹⁵ or by e⁻¹⁰⁰⁰. Over a wide prior the
        difference can outweigh the real mode. The discount is bounded, so a much better mode still wins.
        """
        return (self._edge - _SLACK - self._height(free, log_prior)).clamp(min=0)

    def _height(self, free: Tensor, log_prior: Tensor | None = None) -> Tensor:
        if log_prior is None:
            log_prior = free_log_prior(self._prior, free)[1]
        return (self._tempered.log_prob(free) - log_prior).nan_to_num(_FLOOR).clamp(_FLOOR, 1e30)


def with_neighbours(mixture: Mixture, support: Support) -> Mixture:
    """Spread over the next values of each discrete parameter, and over all categories.

    Runs at a single value could not teach how much worse the others are.
    """
    if not support.discrete:
        return mixture
    theta, count = support.constrain(mixture.means)[0], len(support.discrete)
    low, high = (support.unconstrain(theta, theta.new_full((count,), place)) for place in (0.25, 0.75))
    named = torch.zeros_like(support.varying)
    named[[column for column, levels in support.discrete.items() if levels.labels]] = True
    # In these coordinates equally likely categories are standard normal.
    spread = (2 * _NEIGHBOURS * (high - low)).clamp(max=1).masked_fill(named[support.varying], 1.0)
    factors = torch.linalg.qr(torch.cat([mixture.factors.mT, spread.diag_embed()], 1), mode="r").R.mT
    return Mixture(mixture.log_weights, mixture.means, factors * factors.diagonal(0, 1, 2).sign()[:, None])


def free_log_prior(prior: Prior, free: Tensor) -> tuple[Tensor, Tensor]:
    """θ, and the prior's log density in the unconstrained coordinates."""
    theta, log_slope = prior.support.constrain(free)
    theta = prior.support.round_inside(theta, torch.float64)
    return theta, prior.log_prob(theta) + log_slope
