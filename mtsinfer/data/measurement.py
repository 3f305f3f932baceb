"""How the data were measured, where a simulator gives only their noise-free values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as td

from mtsinfer.errors import InputError

KINDS = ("normal", "student", "lognormal", "poisson", "negative_binomial")
# The degrees of freedom of "student": outliers count little, and the variance is still finite.
_FREEDOM = 4.0
# A count's mean is this much above zero at least, and is shifted by _SHIFT before its log is taken.
_LEAST_MEAN, _SHIFT = 1e-6, 0.1
# A squared dispersion this small is the Poisson distribution to all purposes, and still safe to compute.
_LEAST_DISPERSION = 1e-7


class Measurement(NamedTuple):
    """Independent noise of one ``kind`` on each output.

    Attributes:
        sizes: how many of the last parameters are the noise's sizes. The outputs take them in turn. A size is
            the standard deviation or scale, that of the log, or a count's coefficient of extra variation.
    """

    kind: str
    sizes: int

    @property
    def counts(self) -> bool:
        return self.kind in ("poisson", "negative_binomial")

    def require_possible(self, observed: Tensor) -> None:
        values = observed[observed.isfinite()]
        if self.counts and len(wrong := values[(values < 0) | (values != values.round())]):
            raise InputError(
                f'noise="{self.kind}" is for counts, and the data hold {wrong[0]:g}. Choose another.'
            )
        if self.kind == "lognormal" and len(wrong := values[values <= 0]):
            raise InputError(
                f'noise="lognormal" is for positive data, and they hold {wrong[0]:g}. Choose another.'
            )

    def link(self, means: Tensor) -> Tensor:
        """The scale on which an error of the ``means`` adds to the noise."""
        if self.counts:
            return (means.clamp(min=0) + _SHIFT).log()
        return means.clamp(min=1e-30).log() if self.kind == "lognormal" else means

    def unlinked(self, linked: Tensor) -> Tensor:
        """The inverse of :meth:`link`."""
        if self.kind in ("normal", "student"):
            return linked
        return (linked.clamp(max=60).exp() - _SHIFT * self.counts).clamp(min=0)

    def log_prob(self, observed: Tensor, linked: Tensor, doubt: Tensor | float, theta: Tensor) -> Tensor:
        """Each cell's log density, given its mean's link and the variance ``doubt`` of that."""
        variance = self._sizes(theta, linked).square() + doubt
        if self.counts:
            law = self._counting(linked.clamp(max=60).exp() - _SHIFT, variance)
            return law.log_prob(observed)
        if self.kind == "student":
            return td.StudentT(_FREEDOM, linked, variance.sqrt(), validate_args=False).log_prob(observed)
        values = self.link(observed)
        density = -0.5 * ((values - linked).square() / variance + (2 * math.pi * variance).log())
        return density - values if self.kind == "lognormal" else density

    def measured(self, means: Tensor, theta: Tensor) -> Tensor:
        """Draws ``(n, k)`` around the ``means``. A failed run stays NaN."""
        sizes = self._sizes(theta, means)
        if self.counts:
            drawn = self._counting(means.nan_to_num().clamp(max=1e15), sizes.square()).sample()
            return drawn.where(means.isfinite(), torch.nan)
        if self.kind == "student":
            return means + sizes * td.StudentT(_FREEDOM).sample(means.shape)
        noise = sizes * torch.randn_like(means)
        return means * noise.exp() if self.kind == "lognormal" else means + noise

    def _sizes(self, theta: Tensor, like: Tensor) -> Tensor:
        if not self.sizes:
            return torch.zeros_like(like)
        return theta[..., theta.shape[-1] - self.sizes + torch.arange(like.shape[-1]) % self.sizes]

    @staticmethod
    def _counting(means: Tensor, dispersion: Tensor) -> td.Distribution:
        dispersion = dispersion.clamp(min=_LEAST_DISPERSION)
        logits = (means.clamp(min=_LEAST_MEAN) * dispersion).log()
        return td.NegativeBinomial(1 / dispersion, logits=logits, validate_args=False)
