"""The joint density of the shared parameters and all groups' own, in the unconstrained coordinates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.groups.likelihood import GroupLikelihood
from mtsinfer.groups.model import Model
from mtsinfer.sampling.region import free_log_prior

# In nats: a shared value this improbable is no use, and may overflow in the user's function.
_HOPELESS = -1e4
# Nor is one whose coordinate is this large, on an interval or a half-line. It would round to a bound there.
_INTERVAL_REACH = 7.0
_HALF_LINE_REACH = 80.0
# The user's functions get at most about this many groups at a time.
_CHUNK = 100_000


class Points(NamedTuple):
    """Unconstrained coordinates: ``shared`` ``(..., D)`` and ``own`` ``(..., G, q)``."""

    shared: Tensor
    own: Tensor

    def at(self, index: Tensor | slice) -> "Points":
        return Points(self.shared[index], self.own[index])

    def flat(self) -> "Points":
        """Sweeps of chains as one row of draws."""
        return Points(self.shared.flatten(0, -2), self.own.flatten(0, -3))


def parameters(model: Model, points: Points) -> tuple[Tensor, Tensor]:
    """The shared and the own parameters in their own units."""
    supports = model.hierarchy.shared.support, model.hierarchy.support
    shared, own = (
        support.round_inside(support.constrain(free.double())[0], torch.float64)
        for support, free in zip(supports, points, strict=True)
    )
    return shared, own


@dataclass(frozen=True)
class Joint:
    """Its methods take n points, and give a log density for each, or for each and each group."""

    model: Model
    likelihood: GroupLikelihood

    @property
    def groups(self) -> int:
        return len(self.likelihood.membership.labels)

    def from_prior(self, count: int) -> Points:
        prior = self.model.hierarchy.shared
        shared = prior.sample(count)
        return Points(prior.support.scatter(shared), self.own_draws(shared))

    def own_draws(self, theta: Tensor) -> Tensor:
        """``(n, G, q)``: from the groups' distribution at the shared parameters ``theta``."""
        hierarchy = self.model.hierarchy
        own = hierarchy.sample(*self._for_each_group(theta))
        return hierarchy.support.scatter(own).view(len(theta), self.groups, -1)

    def log_shared(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """The shared parameters in their own units, and their log prior. An impossible one is replaced."""
        prior = self.model.hierarchy.shared
        theta, heights = free_log_prior(prior, shared)
        possible = (heights > _HOPELESS) & (shared.abs() < self._reach).all(-1)
        if not possible.all():
            theta = theta.where(possible[:, None], prior.sample(1))
        return theta, heights.where(possible, -math.inf)

    def log_own(self, own: Tensor, theta: Tensor) -> Tensor:
        size = max(_CHUNK // self.groups, 1)
        return torch.cat(
            [self._log_own(*each) for each in zip(own.split(size), theta.split(size), strict=True)]
        )

    def log_data(self, own: Tensor, theta: Tensor) -> Tensor:
        support = self.model.hierarchy.support
        values = support.round_inside(support.constrain(own)[0], torch.float64)
        return self.likelihood(self.model.inputs(theta[:, None], values))

    @cached_property
    def _reach(self) -> Tensor:
        support = self.model.hierarchy.shared.support
        bounds = support.lower.isfinite().long() + support.upper.isfinite()
        reach = torch.tensor([math.inf, _HALF_LINE_REACH, _INTERVAL_REACH])[bounds]
        return torch.tensor(_HALF_LINE_REACH) if support.simplex else reach[support.varying]

    def _log_own(self, own: Tensor, theta: Tensor) -> Tensor:
        hierarchy = self.model.hierarchy
        values, log_slopes = hierarchy.support.constrain(own)
        values = hierarchy.support.round_inside(values, torch.float64).flatten(0, 1)
        return hierarchy.log_prob(values, *self._for_each_group(theta)).view_as(log_slopes) + log_slopes

    def _for_each_group(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        constants = self.likelihood.membership.constants
        return theta.repeat_interleave(self.groups, 0), constants.repeat(len(theta), 1)
