"""A Gaussian guess at each group's own parameters, which follows the shared ones.

Each group's log likelihood is replaced by a quadratic, once for many sweeps. At any shared values the groups'
distribution is replaced by another, and their sum is the guess. It only shapes proposals, so where it is poor
the chains are slower and no less exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.groups.joint import Joint, Points

# In standard deviations: with this step, differences give a Gaussian's mean slope and curvature, as in
# Gauss-Hermite quadrature.
_STEP = math.sqrt(3)
# In standard deviations of a group's draws: no guess lies further away than this, or is wider.
_FURTHEST = 6.0
# In robust standard deviations: a draw further out counts as if it were there.
_OUTLYING = 3.0
# A covariance is shrunk towards its diagonal as if by so many uncorrelated draws.
_SHRINKING_DRAWS = 2.0


class Guess(NamedTuple):
    """Gaussians over the continuous own coordinates, for each of n chains and G groups."""

    means: Tensor
    factors: Tensor
    inverses: Tensor
    log_volumes: Tensor

    def standardized(self, values: Tensor) -> Tensor:
        return _times(self.inverses, values - self.means)

    def placed(self, standard: Tensor) -> Tensor:
        return self.means + _times(self.factors, standard)

    def where(self, kept: Tensor, other: "Guess") -> "Guess":
        """This one in the ``kept`` chains, and the ``other`` in the rest."""
        pairs = zip(self, other, strict=True)
        return Guess(*(own.where(kept.view(-1, *[1] * (own.ndim - 1)), rest) for own, rest in pairs))


class Tracker:
    """Fitted around some ``draws``, for the likelihood raised to this ``power``.

    Attributes:
        moving: marks the own coordinates that it guesses, which are the continuous ones.
        middle: ``(G, q)``, the medians of the draws.
    """

    def __init__(self, joint: Joint, draws: Points, power: float) -> None:
        self._joint = joint
        support = joint.model.hierarchy.shared.support
        self.moving = joint.model.hierarchy.support.continuous
        self._direct = joint.model.direct & (True if support.simplex else support.continuous[support.varying])
        self.middle = draws.own.median(0).values
        self._usual = draws.shared[(draws.shared - draws.shared.median(0).values).square().sum(1).argmin()]
        direct = draws.shared[:, None, self._direct].expand(-1, joint.groups, -1)
        # The shared coordinates come first, so that their axes are the same in all groups.
        self._centres, self._axes = robust_moments(torch.cat([direct, draws.own[..., self.moving]], -1))
        self._split = split = direct.shape[-1]
        slopes, curvatures = quadratic(self._log_data, self._centres.shape[1])
        values, vectors = torch.linalg.eigh(power * curvatures[:, split:, split:])
        self._slopes = power * slopes[:, split:]
        self._couplings = power * curvatures[:, split:, :split]
        self._curvatures = vectors * values.clamp(min=0)[:, None] @ vectors.mT
        self._unscaling = torch.linalg.inv(self._axes[:, split:, split:])

    def guess(self, points: Points, theta: Tensor) -> Guess:
        """At the shared values of ``points``, which are ``theta``, and at their discrete own ones."""
        split = self._split
        axes = self._axes[:, split:, split:]
        offsets = points.shared[:, self._direct] - self._centres[0, :split]
        direct = torch.linalg.solve_triangular(self._axes[0, :split, :split], offsets.T, upper=False).T[
            :, None
        ]
        centres = self._centres[:, split:] + _times(self._axes[:, split:, :split], direct)

        def log_own(steps: Tensor) -> Tensor:
            own = points.own.repeat(len(steps), 1, 1, 1)
            own[..., self.moving] = centres + _times(axes, steps[:, None, None])
            return self._joint.log_own(own.flatten(0, 1), theta.repeat(len(steps), 1)).view(own.shape[:-1])

        slopes, curvatures = quadratic(log_own, axes.shape[-1])
        identity = torch.eye(axes.shape[-1]).to(axes)
        roots, failures = torch.linalg.cholesky_ex(curvatures + self._curvatures + identity / _FURTHEST**2)
        roots = roots.where(failures[..., None, None] == 0, identity)
        spreads = torch.linalg.solve_triangular(roots.mT, identity, upper=True)
        slopes = (slopes + self._slopes - _times(self._couplings, direct)) * (failures == 0)[..., None]
        shifts = _times(spreads, _times(spreads.mT, slopes)).clamp(-_FURTHEST, _FURTHEST)
        log_volumes = (axes.diagonal(0, -1, -2) / roots.diagonal(0, -1, -2)).log().sum(-1)
        return Guess(centres + _times(axes, shifts), axes @ spreads, roots.mT @ self._unscaling, log_volumes)

    def _log_data(self, steps: Tensor) -> Tensor:
        moved = self._centres + _times(self._axes, steps[:, None])
        shared = self._usual.repeat(len(steps), 1)
        shared[:, self._direct] = moved[:, 0, : self._split]
        own = self.middle.repeat(len(steps), 1, 1)
        own[..., self.moving] = moved[..., self._split :]
        return self._joint.log_data(own, self._joint.model.hierarchy.shared.support.constrain(shared)[0])


def quadratic(function: Callable[[Tensor], Tensor], dim: int) -> tuple[Tensor, Tensor]:
    """The slopes and minus the second derivatives at 0 of a map from ``(n, dim)`` to ``(n, ...)``.

    Both are 0 where the function is not finite all around.
    """
    axes = torch.eye(dim, dtype=torch.float64)
    first, second = torch.triu_indices(dim, dim, 1)
    # A step along a diagonal is as long as one along an axis.
    directions = _STEP * torch.cat([axes, (axes[first] + axes[second]) / math.sqrt(2)])
    heights = function(torch.cat([directions.new_zeros(1, dim), directions, -directions])).movedim(0, -1)
    heights = heights.where((heights > -1e29).all(-1, keepdim=True), 0.0)
    ahead, behind = heights[..., 1:].split([len(directions)] * 2, -1)
    bends = (2 * heights[..., :1] - ahead - behind) / _STEP**2
    curvatures = bends[..., :dim].diag_embed()
    across = bends[..., dim:] - (bends[..., first] + bends[..., second]) / 2
    curvatures[..., first, second] = across
    curvatures[..., second, first] = across
    return (ahead - behind)[..., :dim] / (2 * _STEP), curvatures


def robust_moments(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The centres of ``draws`` ``(n, ..., d)``, and the Cholesky factors of their covariances."""
    middle = draws.median(0).values
    misses = draws - middle
    # The mean absolute deviation stands in where most draws are equal.
    spread = torch.maximum(1.48 * misses.abs().median(0).values, 0.1 * misses.abs().mean(0))
    spread = spread.maximum(1e-9 * middle.abs()).clamp(min=1e-30)
    scaled = (misses / spread).clamp(-_OUTLYING, _OUTLYING).movedim(0, -2)
    centre = scaled.mean(-2)
    scaled = scaled - centre[..., None, :]
    covariance = scaled.mT @ scaled / len(draws)
    ridge = _SHRINKING_DRAWS / len(draws) * covariance.diagonal(0, -1, -2) + 1e-6
    return middle + spread * centre, spread[..., None] * torch.linalg.cholesky(
        covariance + ridge.diag_embed()
    )


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """For matrices this small, it is faster than a batched product."""
    return (matrices * vectors[..., None, :]).sum(-1)
