"""The maps that all runs of a field share: its mean, and how θ changes that from place to place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from scipy import fft
from torch import Tensor
from torch.nn import functional

# A wave or a cell of a map is dropped unless it is this many standard errors from zero.
_SIGNIFICANT = 4.8
# Products of two conditions enter the regression while they leave this many runs for each term.
_RUNS_PER_TERM = 10
# In standard deviations: no square is followed further out.
_FARTHEST = 4.0
_RIDGE = 1e-3
# A map with less than this share of the largest one's size is rounding.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Maps:
    """The expectation of one plane: ``level + amplitudes(conditions) @ shapes``.

    Attributes:
        level: ``(cells,)``, at the centre of the runs.
        shapes: ``(count, cells)``. The first is flat, and those that the runs do not call for are zero.
        loadings: ``(terms, count)``, of the conditions and perhaps their products, less ``centre``.
    """

    level: Tensor
    shapes: Tensor
    loadings: Tensor
    centre: Tensor

    @classmethod
    def fit(cls, conditions: Tensor, fields: Tensor, count: int) -> Self:
        """Regress each cell of ``fields`` ``(n, H, W)`` on the scaled ``conditions``.

        Each cell's noise would add up over the map, so only what stands out from it is kept: first among the
        cosine waves, which suit a trend or a bump, and then among the cells, which suit a wall or a source.
        """
        dim = conditions.shape[1]
        terms = _terms(conditions, _RUNS_PER_TERM * dim * (dim + 3) / 2 < len(fields))
        centre = terms.mean(0)
        design = functional.pad(terms - centre, (1, 0), value=1.0).double()
        solver = torch.linalg.solve(design.T @ design + _RIDGE * torch.eye(design.shape[1]), design.T).float()
        effects = solver @ fields.flatten(1)
        flat = effects.mean(1, keepdim=True)
        misses = fields - (design.float() @ effects).view_as(fields)
        effects = (effects - flat).view(-1, *fields.shape[1:])
        smooth = _cosines(
            _standing_out(_cosines(effects, fft.dctn), solver, _cosines(misses, fft.dctn)), fft.idctn
        )
        kept = (smooth + _standing_out(effects - smooth, solver, misses)).flatten(1)
        loadings, shapes = _leading(kept[1:], count - 1)
        shapes = functional.pad(shapes, (0, 0, 1, 0), value=1.0)
        return cls(flat[0] + kept[0], shapes, torch.cat([flat[1:], loadings], 1), centre)

    def amplitudes(self, conditions: Tensor) -> Tensor:
        terms = _terms(conditions, len(self.centre) > conditions.shape[-1])
        return (terms - self.centre.to(terms)) @ self.loadings.to(terms)

    def misses(self, conditions: Tensor, fields: Tensor) -> Tensor:
        """``(n, cells)``: how far the ``fields`` lie from their expectation."""
        return fields.flatten(1) - self.level - self.amplitudes(conditions) @ self.shapes


def _terms(conditions: Tensor, products: bool) -> Tensor:
    if not products:
        return conditions
    first, second = torch.triu_indices(*2 * conditions.shape[-1:])
    bounded = conditions.clamp(-_FARTHEST, _FARTHEST)
    return torch.cat([conditions, bounded[..., first] * bounded[..., second] / 2], -1)


def _cosines(fields: Tensor, transform: Callable[..., Any]) -> Tensor:
    return torch.from_numpy(transform(fields.numpy(), axes=(1, 2), norm="ortho"))


def _standing_out(effects: Tensor, solver: Tensor, misses: Tensor) -> Tensor:
    """The standard errors allow for runs whose noise differs in size."""
    variances = (solver.square() @ misses.flatten(1).square()).view_as(effects)
    return effects * (effects.square() > _SIGNIFICANT**2 * variances)


def _leading(effects: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``effects`` as a product of loadings and ``count`` shapes, each with a mean square of 1 or 0."""
    left, sizes, shapes = (part.float() for part in torch.linalg.svd(effects.double(), full_matrices=False))
    used = min(int((sizes > _ROUNDING * sizes[0]).sum()), count)
    left = left[:, :used]
    # The network keeps its weights from round to round, so a shape must keep its sign.
    signs = left.gather(0, left.abs().argmax(0, keepdim=True))[0].sign() if used else sizes[:0]
    root = effects.shape[1] ** 0.5
    return (
        functional.pad(left * signs * sizes[:used] / root, (0, count - used)),
        functional.pad(shapes[:used] * signs[:, None] * root, (0, 0, 0, count - used)),
    )
