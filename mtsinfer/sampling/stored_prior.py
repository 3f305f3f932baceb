"""A prior as numbers alone, so that a saved likelihood needs none of the user's code."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mtsinfer.flows.mixture import Mixture, best_mixture
from mtsinfer.priors import Prior
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.support import Support
from mtsinfer.sampling.fence import Fence
from mtsinfer.seeding import seeded

_DRAWS = 5000
# A table has its nodes at the middle plus the spread times sinh(u), for evenly spaced u within ±_REACH.
_NODES, _REACH = 4001, 10.0
# In nats: tables that are off by no more than this at any of _TESTED draws count as exact.
_EXACT, _TESTED = 0.02, 4000


@dataclass(frozen=True)
class Tables:
    """A log density that is a sum of one function of each parameter, and of their products in pairs.

    That covers independent parameters of any distribution, and jointly normal ones.
    """

    middle: Tensor
    spread: Tensor
    values: Tensor
    products: Tensor
    offset: float

    @classmethod
    def fit(cls, prior: Prior) -> Self | None:
        support, draws = prior.support, prior.sample(2 * _TESTED)
        free = support.scatter(draws)
        low, middle, high = free.quantile(free.new_tensor([0.25, 0.5, 0.75]), dim=0)
        nodes, dim = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64).sinh(), len(middle)

        def height(points: Tensor) -> Tensor:
            return prior.log_prob(support.round_inside(support.constrain(points)[0], torch.float64)).clamp(
                -1e30, 1e30
            )

        axes, at_middle = (high - low).diag(), float(height(middle[None]))
        values = torch.stack([height(middle + nodes[:, None] * axis) for axis in axes]) - at_middle
        singles = height(middle + axes) - at_middle
        both = height((middle + axes[:, None] + axes).flatten(0, 1)).view(dim, dim) - at_middle
        tables = cls(middle, high - low, values, (both - singles - singles[:, None]).triu(1), at_middle)
        errors = tables.log_prob(support.unconstrain(draws[-_TESTED:])) - prior.log_prob(draws[-_TESTED:])
        return tables if errors.abs().max() < _EXACT else None

    def log_prob(self, free: Tensor) -> Tensor:
        scaled = (free - self.middle) / self.spread
        place = ((scaled.asinh() / _REACH + 1) * (_NODES - 1) / 2).nan_to_num().clamp(0, _NODES - 1.001).T
        left, right = (self.values.gather(1, place.long() + step) for step in (0, 1))
        return self.offset + left.lerp(right, place.frac()).sum(0) + (scaled @ self.products * scaled).sum(-1)


@dataclass(frozen=True)
class StoredPrior:
    """Exact ``tables`` where the prior has such, and otherwise a ``mixture`` that is fitted to its draws."""

    support: Support
    names: list[str]
    float64: bool
    draws: Tensor
    tables: Tables | None
    mixture: list[Tensor]
    fence: Fence | None
    log_share: float

    @classmethod
    def of(cls, prior: Prior) -> Self:
        support, loose = prior.support, prior.without_constraint()
        with seeded(0, "stored prior"):
            draws, tables = prior.sample(_DRAWS), Tables.fit(loose)
            mixture = None if tables else best_mixture(support.scatter(draws), torch.ones_like(draws[:, 0]))

            def unfenced(count: int) -> Tensor:
                return mixture.sample(count) if mixture else support.scatter(loose.sample(count))

            fence = None if prior.fills else Fence.fit(prior.allows, unfenced, support)
            share = prior.allows(support.constrain(unfenced(20 * _DRAWS))[0]).double().mean()
        parts = list(mixture.state_dict().values()) if mixture else []
        return cls(
            support, prior.names, prior.dtype == torch.float64, draws, tables, parts, fence, math.log(share)
        )

    def prior(self) -> Prior:
        def sample(count: int) -> Tensor:
            return self.draws[torch.randint(len(self.draws), (count,))]

        def log_prob(theta: Tensor) -> Tensor:
            if self.tables:
                density = self.tables.log_prob(self.support.unconstrain(theta))
            else:
                density = self.support.log_density(Mixture(*self.mixture).log_prob, theta)
            allowed = self.fence.score(theta) > self.fence.margin if self.fence else density > -math.inf
            return (density - self.log_share).where(allowed, -math.inf)

        return Prior([Block(self.support, sample, log_prob, self.float64, self.fence is None)], self.names)
