"""Independent counts around smooth means: each binomial, Poisson or negative binomial."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.likelihoods.smooth.surface import Surface

_ITERATIONS = 14
# The steps that also refit the smoothness, and the dispersion. A mean that is not yet right would pass for
# noise.
_SMOOTHING = range(2, 12)
_DISPERSING = (6, 8, 10)
# In the log of a mean: an overshoot beyond this would take many steps to come down.
_LONGEST_STEP = 2.0
# With this many trials or failures, a binomial or a negative binomial count is Poisson, up to the largest.
_POISSON = 1e7
_LARGEST_COUNT = 1e5
# In standard errors: a smaller excess or lack of variance is taken for chance.
_CHANCE = 2.0


def are_counts(values: Tensor) -> bool:
    return bool(((values >= 0) & (values <= _LARGEST_COUNT) & (values == values.round())).all())


@dataclass(frozen=True)
class CountLaw:
    """Takes a design ``(..., p)``, and counts ``(..., k, 2)`` beside 1 where they count or 0 in a gap.

    Attributes:
        coefficients: ``(p, k)``. With the design they give the log of a count's mean while that is small.
        sizes: a binomial count's trials, or the failures that end a negative binomial one.
    """

    coefficients: Tensor
    sizes: Tensor
    binomial: Tensor

    @classmethod
    def fit(cls, design: Tensor, groups: Tensor, values: Tensor, weights: Tensor, largest: Tensor) -> Self:
        """``largest`` is each column's highest count that must be possible."""
        counts, seen = values.unbind(-1)
        weights = weights[:, None] * seen
        surface = Surface(design, groups, counts.shape[1])
        binomial = largest == 1
        sizes = torch.where(binomial, 1.0, _POISSON).double()
        logs = (counts + 0.5).log() - (1.5 - counts).clamp(min=0.5).log() * binomial
        for iteration in range(_ITERATIONS):
            means, slopes, curvatures = _moments(logs, sizes, binomial)
            targets = logs + (counts - means) * slopes / curvatures
            fitted = surface.step(targets, weights * curvatures, iteration in _SMOOTHING)
            law = cls(surface.coefficients, sizes, binomial)
            logs = fitted.minimum(logs.maximum(counts.log1p()) + _LONGEST_STEP)
            if iteration in _DISPERSING:
                means = _moments(logs, sizes, binomial)[0]
                sizes, binomial = _dispersed(counts, means, weights * slopes.square(), largest)
                logs = means.log() - (-(means / sizes).clamp(max=0.999) * binomial).log1p()
        return law

    def log_prob(self, design: Tensor, values: Tensor) -> Tensor:
        counts, seen = values.unbind(-1)
        logits = _logits(design @ self.coefficients, self.sizes)
        trials = self.sizes + counts * ~self.binomial
        tops = self.sizes + torch.where(self.binomial, 1, counts)
        choices = tops.lgamma() - (counts + 1).lgamma() - (tops - counts).lgamma()
        return (seen * (logits * counts - functional.softplus(logits) * trials + choices)).sum(-1)


def _logits(logs: Tensor, sizes: Tensor) -> Tensor:
    return (logs - sizes.log()).clamp(-200, 30)


def _moments(logs: Tensor, sizes: Tensor, binomial: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The means, the factors that turn a count's miss into its score, and the scores' variances."""
    logits = _logits(logs, sizes)
    means = sizes * logits.sigmoid().where(binomial, logits.exp())
    rest = (-logits).sigmoid()
    return means, rest.where(~binomial, 1.0), means * rest


def _dispersed(counts: Tensor, means: Tensor, weights: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """The ``sizes`` and ``binomial`` for which each variance is mean + a · mean²."""
    terms = weights * ((counts - means).square() - counts)
    excess = terms.sum(0) / (weights * means.square()).sum(0).clamp(min=1e-12)
    excess = excess * (terms.sum(0).abs() > _CHANCE * terms.norm(dim=0))
    excess = excess.masked_fill(largest == 1, -1.0)
    sizes = excess.abs().reciprocal().clamp(max=_POISSON)
    return sizes.round().maximum(largest.clamp(min=1)).where(excess < 0, sizes), excess < 0
