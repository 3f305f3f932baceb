"""Level oracles of a cost's gradient at ``x``: each maps (level, n) to fine and coarse samples ``(n, d)``.

A failed run gives a sample of zero, which shortens the gradient and leaves its root where it is.
"""

import math

import torch
from torch import Tensor

from mtsinfer.approximation.multilevel import LevelOracle
from mtsinfer.decisions.cost.simulated import SimulatedCost
from mtsinfer.decisions.regions import Region


def pathwise(cost: SimulatedCost, x: Tensor) -> LevelOracle:
    """∇ₓ G(x, Y) by automatic differentiation."""

    def oracle(level: int, n: int) -> tuple[Tensor, Tensor]:
        fine, coarse = cost.gradients(x.expand(n, -1), level).nan_to_num()
        return fine, coarse

    return oracle


def axis_differences(
    cost: SimulatedCost, region: Region, x: Tensor, widths: Tensor, common: bool = True
) -> LevelOracle:
    """Central differences, each along one random axis and reaching ``widths`` of it to either side.

    Unlike a direction on the sphere, an axis lets no noise of a steep coordinate into a flat one, and both
    of its points can be kept feasible.
    """
    dim = len(x)
    directions, behind, ahead = region.axes(x)
    # Near a bound the difference narrows before it turns one-sided, which would shift the answer.
    widths = (torch.minimum(behind, ahead) / 2).clamp(widths / 4, widths)
    back = torch.minimum(widths, behind)
    forth = torch.minimum(widths, ahead)
    ends = region.project(torch.stack([x + forth[:, None] * directions, x - back[:, None] * directions]))
    spans = (forth + back) * region.widths

    def oracle(level: int, n: int) -> tuple[Tensor, Tensor]:
        # Every axis takes its turn before any has a second one.
        axes = torch.randperm(dim)[torch.arange(n) % dim]
        weights = (n / axes.bincount(minlength=dim).double() if n >= dim else dim) / spans
        upper, lower = cost.values(list(ends[:, axes]), level, common)
        samples = x.new_zeros(2, n, dim)
        samples[:, torch.arange(n), axes] = (upper - lower).nan_to_num() * weights[axes]
        return samples[0], samples[1]

    return oracle


def with_contrast(oracle: LevelOracle, block: int) -> LevelOracle:
    """Samples ``(n, 2, d)``: the oracle's, and a copy whose sign changes after each ``block`` of them.

    The copy's mean is half the difference of two half samples, which spreads like the error of the whole.
    """

    def both(level: int, n: int) -> tuple[Tensor, Tensor]:
        signs = (1 - 2 * (torch.arange(n) // block % 2))[:, None]
        fine, coarse = (torch.stack([samples, signs * samples], 1) for samples in oracle(level, n))
        return fine, coarse

    return both


def sphere_differences(cost: SimulatedCost, region: Region, x: Tensor, width: float) -> LevelOracle:
    """(G(x + hZ, Y) − G(x, Y)) Z / h, for Z uniform on the sphere of radius √d. x + hZ may be infeasible."""

    def oracle(level: int, n: int) -> tuple[Tensor, Tensor]:
        normal = region.tangent(torch.randn(n, len(x), dtype=x.dtype))
        directions = math.sqrt(region.free_dim) * normal / normal.norm(dim=-1, keepdim=True)
        moved, unmoved = cost.values([x + width * directions, x.expand(n, -1)], level)
        fine, coarse = ((moved - unmoved).nan_to_num() / width)[..., None] * directions
        return fine, coarse

    return oracle
