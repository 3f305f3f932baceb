"""Adaptive importance sampling of prior × likelihood^β, in the unconstrained coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.flows.mixture import Mixture, affordable_components, effective_size, fit_mixture
from mtsinfer.priors import Prior
from mtsinfer.sampling.region import Region, free_log_prior

# Draws from the prior find modes that the mixture has lost, and widened ones its tails.
_FROM_PRIOR, _WIDENED = 1 / 8, 1 / 8
# A stage keeps this share of its draws effective, and one that keeps _GOOD_SHARE at full power is the last.
_LEAST_EFFECTIVE_SHARE, _GOOD_SHARE = 0.2, 0.3
_MOST_STAGES = 80


class Draws(NamedTuple):
    free: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """Normalized, and with the rare huge one cut down to √n times the mean (Ionides, 2008)."""
        weights = self.log_weights.softmax(0).clamp(max=len(self.free) ** -0.5)
        return weights / weights.sum()


@dataclass(frozen=True)
class Target:
    prior: Prior
    log_likelihood: Callable[[Tensor], Tensor]
    region: Region | None = None

    def log_density(self, free: Tensor) -> Tensor:
        """log(prior × likelihood), up to a constant. Differentiable."""
        return self._log_densities(free, 1.0)[1]

    @torch.no_grad()
    def draw(self, mixture: Mixture | None, count: int, power: float) -> Draws:
        """Weighted draws that come mostly from ``mixture``, or without one from the prior."""
        from_prior = count if mixture is None else round(count * _FROM_PRIOR)
        free = self.prior.support.scatter(self.prior.sample(from_prior))
        if mixture is None:
            log_prior, log_target = self._log_densities(free, power)
            return Draws(free, (log_target - log_prior).nan_to_num(-1e30, -1e30, -1e30))
        wider, widened = mixture.widened(1 + 1.5 / math.sqrt(free.shape[1])), round(count * _WIDENED)
        free = torch.cat([free, wider.sample(widened), mixture.sample(count - from_prior - widened)])
        log_prior, log_target = self._log_densities(free, power)
        shares = free.new_tensor([_FROM_PRIOR, _WIDENED, 1 - _FROM_PRIOR - _WIDENED]).log()[:, None]
        log_proposal = (
            shares + torch.stack([log_prior, wider.log_prob(free), mixture.log_prob(free)])
        ).logsumexp(0)
        return Draws(free, (log_target - log_proposal).nan_to_num(-1e30, -1e30, -1e30))

    def approach(self, mixture: Mixture | None, count: int, power: float, components: int = 16) -> Mixture:
        """Move ``mixture`` to the target in stages, each as long as the weights can bear."""
        best, stalled = 0.0, 0
        for _ in range(_MOST_STAGES):
            draws = self.draw(mixture, count, power)
            step = _bearable_step(draws.log_weights)
            weights = Draws(draws.free, step * draws.log_weights).weights
            mixture = fit_mixture(
                draws.free, weights, affordable_components(weights, draws.free.shape[1], components), 8
            )
            progress = step * effective_size(weights) / count
            best, stalled = (progress, 0) if progress > 1.1 * best else (best, stalled + 1)
            if progress > _GOOD_SHARE or stalled >= (2 if best > 0.1 else 8):
                break
        assert mixture is not None
        return mixture

    def _log_densities(self, free: Tensor, power: float) -> tuple[Tensor, Tensor]:
        theta, log_prior = free_log_prior(self.prior, free)
        log_target = log_prior + power * self.log_likelihood(theta).nan_to_num(-1e30, -1e30, -1e30)
        return log_prior, log_target - self.region.discount(free, log_prior) if self.region else log_target


def _bearable_step(log_weights: Tensor) -> float:
    """The largest power up to 1 of the weights that leaves enough of the draws effective."""

    def bearable(step: float) -> bool:
        return effective_size((step * log_weights).softmax(0)) >= _LEAST_EFFECTIVE_SHARE * len(log_weights)

    if bearable(1.0):
        return 1.0
    low, high = -60.0, 0.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if bearable(math.exp(middle)) else (low, middle)
    return math.exp(low)
