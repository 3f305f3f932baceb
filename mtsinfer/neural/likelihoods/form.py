"""How runs and data are shown to a candidate: the part of a likelihood that is fitted without training."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.coding.inputs import ContextCoding, ParameterCoding
from mtsinfer.neural.coding.outputs import OutputCoding
from mtsinfer.neural.state import Runs


@dataclass(frozen=True)
class Form:
    """The codings of θ, the context and the outputs.

    Attributes:
        seen: the patterns of gaps that it is made for, ``(patterns, k)`` or ``(patterns, T, m)``.
        observations: how many independent ones it is made for, or 0 for any number.
        steps: what a series' likelihood needs besides.
        edged: whether a network's components have a width for each side. Those of format 1 have not.
        stand_ins: those of the data that it was made for, if blanks are outcomes.
    """

    parameters: ParameterCoding
    context: ContextCoding
    coding: OutputCoding
    seen: Tensor
    observations: int
    can_fail: bool
    steps: Any = None
    edged: bool = False
    stand_ins: Tensor | None = None

    def conditions(self, runs: Runs) -> Tensor:
        """The scaled θ and context of each run."""
        return torch.cat([self.parameters(runs.theta), self.context(runs.context, len(runs))], -1)

    def observed_context(self, data: Dataset) -> Tensor:
        """The scaled context of each observation, or a single empty row where they do not differ."""
        context = self.context(data.context, 1)
        return context if context.shape[1] else context[:1]

    def patterns(self, count: int, shuffled: bool = False) -> Tensor:
        """Which pattern of gaps each of ``count`` runs gets: in turn, like the observations, or at random."""
        kinds = len(self.seen)
        return torch.randint(kinds, (count,)) if shuffled else torch.arange(count) % kinds

    def log_slope(self, outputs: Tensor) -> Tensor:
        """What turns the log density of each run's coded outputs into one in their own units."""
        seen = self.seen[self.patterns(len(outputs))]
        steps = seen.shape[1] if seen.ndim == 3 else 1
        slopes = self.coding.log_slopes(outputs.reshape(len(outputs) * steps, outputs.shape[1] // steps))
        return slopes.view_as(seen).where(seen, 0.0).flatten(1).sum(1)


def pairs(theta: Tensor, covariates: Tensor) -> Tensor:
    """``(N, R, d + f)``: each of N parameter vectors beside each of R rows of covariates."""
    return torch.cat(
        [theta[:, None].expand(-1, len(covariates), -1), covariates.expand(len(theta), -1, -1)], -1
    )


def with_gaps(coded: Tensor, seen: Tensor) -> Tensor:
    """``(..., k, 4)`` from the coding's ``(..., k, 3)`` and the cells that count."""
    return functional.pad(coded, (0, 1), value=1.0) * seen[..., None]
