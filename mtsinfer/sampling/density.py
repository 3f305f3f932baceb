"""A posterior's density: a flow, less what is forbidden and what it puts on the wrong discrete values."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.priors import Prior
from mtsinfer.priors.rejection import kept_draws
from mtsinfer.priors.support import Levels, Support
from mtsinfer.sampling.fence import Fence

_CHUNK, _NORMALIZING_DRAWS = 65_536, 100_000
# A discrete value's probability is corrected where it is off by this many standard errors.
_SURE, _LEAST_DRAWS, _LARGEST_CORRECTION = 3.0, 5, 2.0


@dataclass(frozen=True)
class Density:
    """Draws of the ``flow`` are thinned: forbidden ones are dropped, and some of each discrete value.

    Attributes:
        allows: says which θ are allowed, where not all of the support is. A saved density has a ``fence``.
        chances: for a discrete parameter, ``(2, L)``: values, and the chance that a draw of each is kept.
            The last chance is that of all other values.
        log_kept: the log of the share of draws that are kept.
    """

    flow: PosteriorFlow
    support: Support
    allows: Callable[[Tensor], Tensor] | None = None
    fence: Fence | None = None
    chances: dict[int, Tensor] = field(default_factory=dict)
    log_kept: float = 0.0

    @classmethod
    def within(cls, flow: PosteriorFlow, prior: Prior) -> Self:
        return cls(flow, prior.support, None if prior.fills else prior.allows)

    @property
    def fills(self) -> bool:
        """Whether every point of the support is possible."""
        return self.allows is None and self.fence is None and not self.chances

    def permits(self, theta: Tensor, sure: bool = True) -> Tensor:
        """Whether each row is allowed. A fence says so for ``sure``, or else by its best guess."""
        fine = torch.ones(len(theta), dtype=torch.bool) if self.allows is None else self.allows(theta)
        return fine if self.fence is None else fine & (self.fence.score(theta) > self.fence.margin * sure)

    @torch.no_grad()
    def free_draws(self, count: int) -> tuple[Tensor, Tensor]:
        """Allowed draws of the flow in the unconstrained coordinates, and their log density as such."""
        verdicts = []

        def keeps(free: Tensor) -> Tensor:
            verdicts.append(self.permits(self.support.constrain(free)[0]))
            return verdicts[-1]

        free = kept_draws(count, self.flow.sample, keeps)
        return free, self.flow.log_prob(free) - torch.cat(verdicts).double().mean().log()

    @torch.no_grad()
    def corrected(self, theta: Tensor, log_weights: Tensor) -> Self:
        """Normalized, and thinned to match the importance weights of the flow's allowed draws ``theta``.

        A smooth flow cannot follow the step between two discrete values, and spills some mass across it.
        """
        weights, chances = log_weights.softmax(0) * len(theta), {}
        for column in self.support.discrete:
            values, index, counts = theta[:, column].unique(return_inverse=True, return_counts=True)
            means = torch.zeros_like(values).index_add(0, index, weights) / counts
            errors = (
                torch.zeros_like(values).index_add(0, index, (weights - means[index]).square()).sqrt()
                / counts
            )
            sure = (counts >= _LEAST_DRAWS) & ((means - 1).abs() > _SURE * errors)
            factors = means.where(sure, 1.0).clamp(1e-6, _LARGEST_CORRECTION)
            weights = weights / factors[index]
            factors = torch.cat([factors, factors.new_ones(1)])
            chances[column] = torch.stack(
                [torch.cat([values, values[-1:] + math.inf]), factors / factors.max()]
            )
        thinned = dataclasses.replace(self, chances=chances)
        if thinned.fills:
            return thinned
        kept = thinned._chance(thinned._unthinned(_NORMALIZING_DRAWS)).mean()
        return dataclasses.replace(thinned, log_kept=float(kept.log()))

    def sample(self, count: int) -> Tensor:
        if self.fills:
            return self._unthinned(count)
        return kept_draws(
            count, self._unthinned, lambda theta: torch.rand(len(theta)) < self._chance(theta, sure=True)
        )

    def log_prob(self, theta: Tensor) -> Tensor:
        """At points ``(n, d)`` of the support."""
        density = torch.cat(
            [self.support.log_density(self.flow.log_prob, chunk) for chunk in theta.split(_CHUNK)]
        )
        # Only a point so far out that the layers overflow gives NaN.
        density = density.nan_to_num(-torch.inf, neginf=-torch.inf)
        return (
            density if self.fills or not len(theta) else density + self._chance(theta).log() - self.log_kept
        )

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        support, fence = self.support, self.fence
        if self.allows is not None:
            fence = Fence.fit(self.allows, self.flow.sample, support)
        tensors = storage.prefixed("flow", self.flow.state_dict()) | {
            "lower": support.lower,
            "upper": support.upper,
        }
        rest = {
            "discrete": dict(support.discrete),
            "periodic": list(support.periodic),
            "fence": fence,
            "chances": self.chances,
            "log_kept": self.log_kept,
        }
        return tensors, {
            "simplex": support.simplex,
            "flow": self.flow.layout,
            "thinning": storage.flattened(rest, tensors),
        }

    @classmethod
    def unpack(cls, stored: storage.Stored) -> Self:
        """Versions before 3 have a plain flow, and those before 5 no periodic parameter."""
        tensors, fields = stored.tensors, stored.fields
        rest = storage.rebuilt(fields["thinning"], tensors, (Levels, Fence)) if "thinning" in fields else {}
        kinds = rest.pop("discrete", {}), tuple(rest.pop("periodic", ()))
        support = Support(tensors["lower"], tensors["upper"], fields["simplex"], *kinds)
        return cls(PosteriorFlow.restore(fields["flow"], storage.under("flow", tensors)), support, **rest)

    def _unthinned(self, count: int) -> Tensor:
        free = [self.flow.sample(min(_CHUNK, count - start)) for start in range(0, count, _CHUNK)]
        return self.support.constrain(torch.cat(free or [self.flow.shift.expand(0, -1)]))[0]

    def _chance(self, theta: Tensor, sure: bool = False) -> Tensor:
        theta = theta.detach()
        chance = self.permits(theta, sure).double()
        for column, (values, chances) in self.chances.items():
            levels = self.support.discrete[column]
            value = levels.value(levels.position(theta[:, column]))
            index = torch.bucketize(value, values)
            chance = chance * chances[index].where(values[index] == value, chances[-1])
        return chance
