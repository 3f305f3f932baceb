"""The highest point of a density that may have edges, forbidden parts and discrete parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from mtsinfer.priors.support import Support

# Each climb tries these multiples of a Newton step, in which the draws' covariance stands for the curvature.
_STEPS = 2.0 ** torch.arange(1, -9, -1.5, dtype=torch.float64)
# It also tries random moves, which get along an edge and from one discrete value to the next.
_RANDOM_MOVES, _CLIMBS, _MOST_STEPS = 4, 4, 30
# In nats: the climbs end after _PATIENCE steps that gain less.
_GAIN, _PATIENCE = 1e-3, 2


def highest_point(
    log_density: Callable[[Tensor], Tensor], support: Support, free: Tensor, heights: Tensor
) -> Tensor:
    """The θ ``(d,)`` of the highest density in its own units.

    Args:
        log_density: in the unconstrained coordinates.
        free: draws of that density, at which it has the ``heights``.
    """

    def height(points: Tensor) -> Tensor:
        return (log_density(points) - support.constrain(points)[1]).nan_to_num(-1e30, -1e30, -1e30)

    theta, log_slopes = support.constrain(free)
    order = (heights - log_slopes).nan_to_num(-1e30).argsort(descending=True)
    if support.discrete:
        kinds = theta[order][:, list(support.discrete)].unique(dim=0, return_inverse=True)[1]
        order = order[
            torch.stack([(kinds == kind).int().argmax() for kind in kinds[: len(kinds) // 4 + 1].unique()])
            .sort()
            .values
        ]
    points, centred = free[order[:_CLIMBS]], free - free.mean(0)
    covariance, best, waited = centred.T @ centred / len(free), -torch.inf, 0
    for _ in range(_MOST_STEPS):
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(height(start := points.clone().requires_grad_()).sum(), start)
        moves = _STEPS[:, None, None] * (slopes.nan_to_num(0, 0, 0) @ covariance)
        random = centred[torch.randint(len(free), (_RANDOM_MOVES, len(points)))]
        random = random * _STEPS[torch.randint(1, len(_STEPS), (_RANDOM_MOVES, len(points), 1))]
        tried = points + torch.cat([0 * moves[:1], moves, random])
        with torch.no_grad():
            values, chosen = height(tried.flatten(0, 1)).view(len(tried), -1).max(0)
        points = tried[chosen, torch.arange(len(points))]
        waited, best = 0 if values.max() > best + _GAIN else waited + 1, float(values.max())
        if waited >= _PATIENCE:
            break
    return support.constrain(points[values.argmax()])[0]
