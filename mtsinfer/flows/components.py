"""The mixture that describes one column: normal components whose two sides may differ in width.

A side can shrink to nothing. So a least or greatest value, and a jump of the density, are learned as edges
that move with θ, where symmetric components would blur them however many runs there were.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

# In residual standard deviations: no component closes in further on a repeated value.
_LEAST_SCALE = 2e-3
# An edge sharpens over several powers of e, which this factor lets a spell of training reach.
_SKEW_GAIN = 2.0
# These halvings of a quantile's bracket reach the precision of float32.
_BISECTIONS = 30
LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


class Components(NamedTuple):
    """Each field has the components along its first axis. ``left`` is ``right`` where they are symmetric."""

    log_weights: Tensor
    modes: Tensor
    left: Tensor
    right: Tensor

    @classmethod
    def of(cls, logits: Tensor, modes: Tensor, log_scales: Tensor, skews: Tensor | None = None) -> Self:
        if skews is None:
            scales = _scales(log_scales)
            return cls(logits.log_softmax(0), modes, scales, scales)
        return cls(
            logits.log_softmax(0),
            modes,
            _scales(log_scales - _SKEW_GAIN * skews),
            _scales(log_scales + _SKEW_GAIN * skews),
        )

    def as_normal(self) -> Self:
        """The single Gaussian of the mixture's mean and variance."""
        weights = self.log_weights.exp()
        lean = self.right - self.left
        means = self.modes + math.sqrt(2 / math.pi) * lean
        variances = (1 - 2 / math.pi) * lean.square() + self.left * self.right
        mean = (weights * means).sum(0, True)
        scale = (weights * (variances + (means - mean).square())).sum(0, True).sqrt()
        return type(self)(torch.zeros_like(mean), mean, scale, scale)

    def log_density(self, values: Tensor) -> Tensor:
        misses = values - self.modes
        if self.left is self.right:
            return self._mixed(-0.5 * (misses / self.left).square() - self.left.log()) - LOG_ROOT_TAU
        standard = misses.clamp(max=0) / self.left + misses.clamp(min=0) / self.right
        terms = -0.5 * standard.square() - (self.left + self.right).log()
        return self._mixed(terms) + (math.log(2) - LOG_ROOT_TAU)

    def log_mass(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Of an interval, for symmetric components.

        It takes Φ(z) ≈ sigmoid(z √(8/π + z²/4)), which is close, fast, and stable in both tails.
        """
        standard = (torch.stack([lower, upper])[:, None] - self.modes) / self.left
        low, high = standard * (8 / math.pi + 0.25 * standard.square()).sqrt()
        width = ((upper - lower) / self.left).clamp(min=1e-6)
        # The second bound holds exactly, and takes over where rounding has lost the difference.
        gap = torch.maximum(high - low, 1.59 * width).clamp(max=30)
        tails = functional.softplus(low.clamp(min=-30)) + functional.softplus((-high).clamp(min=-30))
        return self._mixed((-torch.expm1(-gap)).log() - tails)

    def cdf(self, values: Tensor) -> Tensor:
        misses = values - self.modes
        below = self.left * torch.special.ndtr(misses.clamp(max=0) / self.left)
        above = self.right * (torch.special.ndtr(misses.clamp(min=0) / self.right) - 0.5)
        return (self.log_weights.exp() * 2 * (below + above) / (self.left + self.right)).sum(0)

    def quantile(self, noise: Tensor) -> Tensor:
        """Where the distribution function is Φ(noise)."""
        reach = noise.abs() + 1
        low = (self.modes - reach * self.left).amin(0)
        high = (self.modes + reach * self.right).amax(0)
        share = torch.special.ndtr(noise)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = self.cdf(middle) < share
            low = middle.where(below, low)
            high = high.where(below, middle)
        return low

    def _mixed(self, terms: Tensor) -> Tensor:
        terms = self.log_weights + terms
        peak = terms.detach().amax(0)
        # The floor keeps exp away from subnormal numbers, which are very slow.
        return peak + (terms - peak).clamp(min=-30).exp().sum(0).log()


def _scales(logs: Tensor) -> Tensor:
    return _LEAST_SCALE + logs.clamp(-12, 8).exp()
