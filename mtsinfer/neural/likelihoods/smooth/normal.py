"""Noise that is normal on the outputs' scales, perhaps with outliers, and whose size is smooth too.

Both laws take a design ``(..., p)``, and coded outputs ``(..., k, 4)`` as the flows do.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mtsinfer.flows.components import Components
from mtsinfer.neural.likelihoods.smooth.basis import Basis
from mtsinfer.neural.likelihoods.smooth.mean import Mean
from mtsinfer.neural.likelihoods.smooth.surface import Surface
from mtsinfer.neural.likelihoods.smooth.tails import Tails

# Newton's steps for normal noise, and further ones where it turns out to have outliers.
_ITERATIONS = 7
_TAIL_ITERATIONS = 8
# The first steps leave the smoothness alone, since a mean that is not yet right would pass for noise.
_ROUGH_ITERATIONS = 2
# In variances: no square counts as larger in one step, and no log variance leaves this range.
_LARGEST_SQUARE = 30.0
_LOG_VARIANCES = (-24.0, 12.0)
# A size that is wrongly small costs far more than one that is wrongly large, so its changes must be this much
# surer than those of a mean.
_CAUTION = 2.0
# The size starts smooth, with this precision of each coefficient, or it would take up the outliers.
_FIRST_PENALTY = 30.0
# The correlations of so many axes with all others may change with θ.
_COUPLED = 3


@dataclass(frozen=True)
class NormalLaw:
    """Independent outputs. ``means`` and ``log_variances`` are coefficients ``(p, k)``."""

    means: Tensor
    log_variances: Tensor
    tails: Tails
    discrete: Tensor

    @classmethod
    def fit(
        cls,
        design: Tensor,
        groups: Tensor,
        values: Tensor,
        weights: Tensor,
        discrete: Tensor,
        further: Tensor | None = None,
    ) -> Self:
        """``further`` ``(q, k)`` says which outputs' means may use each of the design's last q functions."""
        scores, _, _, seen = values.unbind(-1)
        weights = weights[:, None] * (seen[:, :1] if (seen == 1).all() else seen)
        width = scores.shape[1]
        shared = len(groups) - (0 if further is None else len(further))
        allowed = None if further is None else torch.cat([further.new_ones(shared, width), further])
        means = Surface(design, groups, width, allowed)
        sizes = Surface(design[:, :shared], groups[:shared], width, penalty=_FIRST_PENALTY)
        tails = Tails.normal()
        misses = scores - means.step(scores, weights, False)
        logs = ((weights * misses.square()).sum(0) / weights.sum(0)).log().clamp(*_LOG_VARIANCES)
        logs = logs.expand_as(scores)
        targets = scores
        blur = torch.zeros_like(scores)
        precisions = torch.ones_like(weights)
        for iteration in range(_ITERATIONS + _TAIL_ITERATIONS):
            smoothing = iteration >= _ROUGH_ITERATIONS
            fitted = means.step(targets, weights * precisions * (-logs).exp(), smoothing)
            # A fit lies closer to its own runs than to new ones.
            inflation = 1 / (1 - means.freedom / weights.sum(0)).clamp(min=0.1)
            squares = ((targets - fitted).square() + blur) * inflation * (-logs).exp()
            if iteration in (_ROUGH_ITERATIONS - 1, _ITERATIONS - 1):
                tails = tails if discrete.any() else Tails.best(squares, seen)
            tails = tails.refitted(squares, seen)
            precisions = tails.precisions(squares, seen)
            changes = (squares * precisions).clamp(max=_LARGEST_SQUARE) - 1
            scatter = (weights * changes.square()).sum(0) / weights.sum(0)
            # Noise with outliers says less about its own size than normal noise does.
            doubt = (_CAUTION * scatter.maximum(4 / scatter.clamp(min=1e-3))).clamp(max=1e3)
            logs = sizes.step(logs + changes, weights, smoothing, doubt).clamp(*_LOG_VARIANCES)
            if iteration >= _ITERATIONS - 1 and len(tails.variances) == 1:
                break
            if discrete.any():
                targets, blur = _within_cells(values, discrete, fitted, (logs / 2).exp())
        return cls(means.coefficients, sizes.coefficients, tails, discrete)

    def moments(self, design: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the scales."""
        logs = design[..., : len(self.log_variances)] @ self.log_variances
        return design @ self.means, (logs.clamp(*_LOG_VARIANCES) / 2).exp()

    def log_prob(self, design: Tensor, values: Tensor) -> Tensor:
        means, scales = self.moments(design)
        scores, lower, upper, seen = values.unbind(-1)
        dense = seen * ~self.discrete
        total = self.tails.log_prob(((scores - means) / scales).square(), dense)
        total = total - (dense * scales.log()).sum(-1)
        if self.discrete.any():
            cells = Components(torch.zeros(()), means[None], scales[None], scales[None])
            total = total + (seen * self.discrete * cells.log_mass(lower, upper)).sum(-1)
        return total


@dataclass(frozen=True)
class CorrelatedLaw:
    """Continuous outputs without gaps, whose misses are independent along the right ``axes``.

    Those are the axes along which θ changes the noise most simply, as the sizes of random effects do.
    """

    means: Tensor
    axes: Tensor
    dim: int
    rotated: NormalLaw

    @classmethod
    def fit(cls, design: Tensor, basis: Basis, values: Tensor, weights: Tensor) -> Self:
        scores = values[..., 0]
        width = scores.shape[1]
        dim = basis.dim
        means = Mean.fit(basis, design, scores, weights).coefficients
        misses = scores - design @ means
        axes = _axes(misses * weights[:, None].sqrt(), design[:, 1 : 1 + dim])
        coupled, rotated = _coupled(design, misses @ axes, dim)
        # An axis may depend only on those before it.
        further = torch.arange(min(_COUPLED, width - 1)).repeat_interleave(1 + dim)[:, None] < torch.arange(
            width
        )
        groups = torch.cat([basis.groups, basis.groups.max() + 1 + torch.arange(len(further))])
        law = NormalLaw.fit(coupled, groups, rotated, weights, torch.zeros(width, dtype=torch.bool), further)
        return cls(means, axes, dim, law)

    def log_prob(self, design: Tensor, values: Tensor) -> Tensor:
        misses = (values[..., 0] - design @ self.means) @ self.axes
        design = design.expand(*misses.shape[:-1], -1)
        return self.rotated.log_prob(*_coupled(design, misses, self.dim)) + self.axes.slogdet()[1]


def _axes(misses: Tensor, inputs: Tensor) -> Tensor:
    """Whitens the misses, and diagonalizes the strongest change of their covariance with the inputs."""
    values, vectors = torch.linalg.eigh(misses.T.cov())
    whitening = vectors * values.clamp(min=1e-12 * float(values.max())).rsqrt()
    white = misses @ whitening
    # A change of the noise's whole size says nothing about the axes, and only adds noise here.
    white = white / white.norm(dim=1, keepdim=True).clamp(min=1e-30)
    changes = torch.stack([white.T * each @ white for each in inputs.T])
    strongest = torch.linalg.svd(changes.flatten(1), full_matrices=False).Vh[0].view_as(changes[0])
    values, vectors = torch.linalg.eigh(strongest)
    return whitening @ vectors[:, (values - values.median()).abs().argsort(descending=True)]


def _coupled(design: Tensor, misses: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The design with the first axes' misses times 1 and the inputs, and the misses as coded outputs."""
    first = misses[..., : min(_COUPLED, misses.shape[-1] - 1)]
    products = (first[..., None] * design[..., None, : 1 + dim]).flatten(-2)
    coded = torch.stack([misses, misses, misses, torch.ones_like(misses)], -1)
    return torch.cat([design, products], -1), coded


def _within_cells(values: Tensor, discrete: Tensor, means: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each score, given the interval in which a discrete one lies."""
    scores, lower, upper, _ = values.unbind(-1)
    ends = (torch.stack([lower, upper]) - means) / scales
    heights = (-ends.square() / 2).exp() / math.sqrt(math.tau)
    mass = torch.special.ndtr(ends).diff(dim=0)[0]
    shift = -heights.diff(dim=0)[0] / mass
    variance = 1 - (ends * heights).diff(dim=0)[0] / mass - shift.square()
    # Far in a tail the mass is lost to rounding, and the nearer end stands for the interval.
    known = mass > 1e-9
    inside = (means + scales * shift).where(known, means.clamp(lower, upper))
    return inside.where(discrete, scores), (scales.square() * variance.clamp(min=0)).where(
        known & discrete, 0.0
    )
