"""The part of parameter space in which the learned likelihood is trained, and so can be believed."""

import torch
from torch import Tensor

from mtsinfer.flows.mixture import Mixture
from mtsinfer.priors import Prior

# The share of the tempered posterior's draws that fall outside.
_OUTSIDE, _EDGE_DRAWS = 0.005, 2000
# The nearest runs count as inside until there are this many, or a twentieth of all.
_LEAST_INSIDE = 100
# Simulations outside get this share of the training, so that the flow stays sane there too.
_FAR_SHARE = 0.02
# In nats: how far past the edge the likelihood is still believed, and the floor of the height.
_SLACK, _FLOOR = 2.0, -8.0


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


def free_log_prior(prior: Prior, free: Tensor) -> tuple[Tensor, Tensor]:
    """θ, and the prior's log density in the unconstrained coordinates."""
    theta, log_slope = prior.support.constrain(free)
    theta = prior.support.round_inside(theta, torch.float64)
    return theta, prior.log_prob(theta) + log_slope
