"""The density of the rest: of all that is left of the latents once the pivot is integrated out."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from mtsinfer.differentiable.estimators.latents import Columns
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pivot import Coordinate, Pivot, grid
from mtsinfer.differentiable.estimators.precision import derivative, finite_or_lowest

# A quadrature's nodes, and how many positions out they reach.
_COORDINATE = (161, 1e3)
# A combination needs fewer, since its nodes are centred on the draw.
_COMBINATION = (65, 1e2)
# This one checks both.
_FINE = (400, 1e3)
# So many pairs of a draw and a node are worked on at once, which bounds the memory.
_PAIRS = 2**15
# A node with less than this share of an integral is left out of its gradient, where it might overflow.
_NEGLIGIBLE = 1e-12


@torch.no_grad()
def log_rest(model: CheckedModel, pivot: Pivot, x: Columns, theta: Tensor, fine: bool = False) -> Tensor:
    """At draws ``(..., N)`` and θ ``(..., 1, d)``, by quadrature where there is no closed form."""
    if isinstance(pivot, Coordinate):
        with suppress(NotImplementedError):
            return model.log_prob(x, theta, without=pivot.index)
    parts = _quadrature(model, pivot, x, theta, fine)
    return torch.cat([logs.logsumexp(-1) for _, _, logs in parts], -1)


@torch.no_grad()
def with_score(
    model: CheckedModel, pivot: Pivot, x: Tensor, theta: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """:func:`log_rest` at draws ``(P, N, n)``, and the weighted sum of its gradients in θ ``(P, d)``."""
    integrals = []
    score = torch.zeros_like(theta)
    leaf = theta.detach().clone().requires_grad_()
    for which, line, logs in _quadrature(model, pivot, x.unbind(-1), theta[:, None], fine=False):
        integrals.append(logs.logsumexp(-1))
        shares = logs.softmax(-1).nan_to_num(0.0)
        counted = shares > _NEGLIGIBLE
        draws = x[:, which, None].unbind(-1)
        safe = [moved.where(counted, drawn) for moved, drawn in zip(line, draws, strict=True)]
        with torch.enable_grad():
            densities = model.log_prob(safe, leaf[:, None, None])
            score += derivative(densities, leaf, shares * weights[:, which, None])
    return torch.cat(integrals, -1), score.nan_to_num(0.0, 0.0, 0.0)


def _quadrature(
    model: CheckedModel, pivot: Pivot, x: Columns, theta: Tensor, fine: bool
) -> Iterator[tuple[slice, Columns, Tensor]]:
    """For one slice of the draws after another: their nodes, and the logarithm of each node's term."""
    nodes, extent = _FINE if fine else _COORDINATE if isinstance(pivot, Coordinate) else _COMBINATION
    points, lengths = grid(pivot, nodes, extent, theta)
    latent = model.latent(theta[..., None, :])
    length = max(_PAIRS // (nodes * x[0].shape[:-1].numel()), 1)
    for start in range(0, x[0].shape[-1], length):
        which = slice(start, start + length)
        line = pivot.placed([column[..., which, None] for column in x], points)
        with model.guarded():
            logs = latent.log_prob(line) + pivot.log_jacobian(line) + lengths.log()
            logs = logs.where(latent.contains(line), -torch.inf)
        yield which, line, finite_or_lowest(logs)
