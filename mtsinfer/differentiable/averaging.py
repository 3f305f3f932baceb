"""One estimate, and its Monte Carlo error, from a recursion's iterates."""

import torch
from torch import Tensor

from mtsinfer.approximation.newton import inverse, newton_step
from mtsinfer.approximation.projections import Box

# How wrong a measured curvature is taken to be, and with it the final step.
_CURVATURE_ERROR = 0.1
# The iterates behind this share of the draws are left out, as they were still on their way.
_BURN_IN = 1 / 4
# Fewer iterates would have no spread.
_LEAST_AVERAGED = 3
# An estimate within this many standard errors of a bound is on it, but for rounding.
_ON_A_BOUND = 1e-9


def averaged_estimate(
    thetas: Tensor, scores: Tensor, counts: Tensor, information: Tensor, box: Box
) -> tuple[Tensor, Tensor]:
    """Average the iterates ``(K, d)`` behind the later draws, and add their mean score's step.

    Each iterate plus its own step aims at the maximum with an error that belongs to its batch alone. So the
    spread of those aims gives the Monte Carlo error, although the iterates themselves are correlated.
    """
    late = counts.cumsum(0) > _BURN_IN * counts.sum()
    late[-_LEAST_AVERAGED:] = True
    thetas = thetas[late]
    scores = scores[late]
    weights = counts[late] / counts[late].sum()
    mean = thetas[-1] + weights @ (thetas - thetas[-1])
    step = newton_step(information, weights @ scores, mean, box)
    estimate = box.project(mean + step)
    near = _ON_A_BOUND * information.diagonal().rsqrt()
    estimate = box.upper.where(box.upper - estimate < near, estimate)
    estimate = box.lower.where(estimate - box.lower < near, estimate)
    free = (estimate > box.lower) & (estimate < box.upper)
    aims = (thetas - mean)[:, free] + scores[:, free] @ inverse(information[free][:, free])
    aims = aims - weights @ aims
    variance = weights.square() @ aims.square() / (1 - weights.square().sum())
    half = len(aims) // 2
    drift = (weights[half:] @ aims[half:]).abs()
    error = torch.zeros_like(mean).masked_scatter(free, variance.sqrt().maximum(drift))
    rounding = torch.finfo(mean.dtype).eps * estimate.abs()
    return estimate, error.hypot(_CURVATURE_ERROR * step).maximum(rounding)
