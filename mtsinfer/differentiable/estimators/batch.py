"""What a density estimator takes and gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# So many (draw, observation) pairs are worked on at once: they fit the cache, and bound the memory.
_PAIRS = 2**16


@dataclass(frozen=True)
class Sample:
    """Observations ``values`` ``(1 or P, T)``, each standing for ``weights`` ``(T,)``.

    A ``context`` is ``(1 or P, T, c)``.
    """

    values: Tensor
    weights: Tensor
    context: Tensor | None = None

    @classmethod
    def of(cls, values: Tensor, context: Tensor | None = None) -> "Sample":
        """Observations ``(T,)`` with a context ``(T, c)``; or, with a leading axis, one set for each θ."""
        rows = torch.atleast_2d(values)
        return cls(
            rows, torch.ones_like(rows[0]), context if context is None or context.ndim == 3 else context[None]
        )

    @property
    def total(self) -> float:
        """How many observations these stand for."""
        return float(self.weights.sum())

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: slice | Tensor) -> "Sample":
        return Sample(
            self.values[:, which],
            self.weights[which],
            None if self.context is None else self.context[:, which],
        )

    def chunks(self, draws: int) -> Iterator["Sample"]:
        length = max(_PAIRS // draws, 1)
        return (self[start : start + length] for start in range(0, len(self), length))


class Batch(NamedTuple):
    """Means over one batch of draws, for P values of θ and T observations.

    G₂ = exp(log_scale) · density estimates p(y; θ), and G₁ = exp(log_scale) · gradient ``(P, T, d)`` its
    gradient. The shared scale keeps an outlier's density from underflowing. ``square`` is the sum of the
    squares of the terms that add up to ``density``, which tells how many draws count.
    """

    log_scale: Tensor
    density: Tensor
    gradient: Tensor
    square: Tensor

    @property
    def log_density(self) -> Tensor:
        return self.log_scale + self.density.abs().log()

    @property
    def ratio(self) -> Tensor:
        """G₁ / G₂, the score with ratio bias, and 0 where no draw reached the observation."""
        return (self.gradient / self.density[..., None]).where(self.density[..., None] != 0, 0.0)

    def less(self, score: Tensor) -> "Batch":
        """With ``score`` ``(P, d)`` taken off every observation's score."""
        return self._replace(gradient=self.gradient - self.density[..., None] * score[:, None])

    def averaged(self, other: "Batch") -> "Batch":
        """The mean of two batches for the same θ and observations."""
        log_scale = self.log_scale.maximum(other.log_scale)
        mine, theirs = ((each.log_scale - log_scale).exp().nan_to_num(0.0) / 2 for each in (self, other))
        return Batch(
            log_scale,
            mine * self.density + theirs * other.density,
            mine[..., None] * self.gradient + theirs[..., None] * other.gradient,
            mine.square() * self.square + theirs.square() * other.square,
        )

    @classmethod
    def joined(cls, batches: list["Batch"]) -> "Batch":
        """Batches for successive observations as one."""
        if len(batches) == 1:
            return batches[0]
        return cls(*(torch.cat(parts, 1) for parts in zip(*batches, strict=True)))
