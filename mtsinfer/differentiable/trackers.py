"""The fast timescale: each observation's score, tracked without a ratio of single-batch estimates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.differentiable.estimators.batch import Batch

# With fewer effective draws than this, a tracker's own ratio bias may show.
ENOUGH_DRAWS = 20
# A fit that ends early has this many, so that it passes that mark with room to spare.
AMPLE_DRAWS = 2 * ENOUGH_DRAWS
# How far a step in θ may move log ρ. It hardly rises: where a wild score raised ρ, new draws could not
# outweigh it.
_SHIFTS = (-30, 0.02)


class Tracker(NamedTuple):
    """D ← D + α (G₁ − G₂ D) / ρ, where ρ is the running mean of |G₂|, for P values of θ and T observations.

    The paper's recursion has no ρ, so that it moves at a rate proportional to the observation's density: too
    slowly in the tails, and at a pace that depends on the data's units.

    Attributes:
        score: D, ``(P, T, d)``.
        log_density: log ρ.
        concentration: one over the effective number of draws behind ρ.
    """

    score: Tensor
    log_density: Tensor
    concentration: Tensor

    @classmethod
    def empty(cls, theta: Tensor, observations: int) -> "Tracker":
        zeros = theta.new_zeros(len(theta), observations)
        return cls(theta.new_zeros(*zeros.shape, theta.shape[-1]), zeros - torch.inf, zeros)

    def updated(self, batch: Batch, step: float) -> "Tracker":
        kept = self.log_density + (math.log1p(-step) if step < 1 else -math.inf)
        log_density = torch.logaddexp(kept, batch.log_density + math.log(step))
        gain = (batch.log_scale + math.log(step) - log_density).exp().nan_to_num(0.0, 0.0)
        score = self.score + gain[..., None] * (batch.gradient - batch.density[..., None] * self.score)
        memory = (kept - log_density).exp().nan_to_num(0.0)
        concentration = memory.square() * self.concentration + gain.square() * batch.square
        return Tracker(score, log_density, concentration)

    def moved(self, change: Tensor) -> "Tracker":
        """Carry ρ along a step ``(P, d)`` in θ.

        A density that has fallen would otherwise stall its tracker.
        """
        shift = (self.score * change[:, None]).sum(-1).clamp(*_SHIFTS)
        return self._replace(log_density=self.log_density + shift)

    @property
    def effective_draws(self) -> Tensor:
        """``(T,)``: how many draws count for each observation, at the median θ."""
        return (1 / self.concentration).where(self.log_density.isfinite(), 0.0).median(0).values

    @property
    def fewest_draws(self) -> float:
        return float(self.effective_draws.min())
