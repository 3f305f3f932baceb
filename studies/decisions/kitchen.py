"""The restaurant's decision beside a brute-force grid. The argument is a posterior's file."""

import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mtsinfer.api.loading import load
from mtsinfer.decisions import optimize
from mtsinfer.decisions.examples.kitchen import KitchenCost
from mtsinfer.report.folder import write_summary
from mtsinfer.seeding import seeded

_LOWER = 1.0
_UPPER = 5.0


def mean_costs(points: Tensor, theta: Tensor) -> Tensor:
    """At each point, on the same θ and the same random numbers."""
    cost = KitchenCost()
    means = []
    for point in points:
        with seeded(0, "grid"):
            means.append(cost(point.expand_as(theta), theta).mean())
    return torch.stack(means)


def grid_minimum(theta: Tensor) -> Tensor:
    """The best of a grid with the spacing 0.25, and then of one with the spacing 0.05 around it."""
    best = torch.full((2,), (_LOWER + _UPPER) / 2, dtype=theta.dtype)
    for reach, count in ((2.0, 17), (0.25, 11)):
        offsets = torch.linspace(-reach, reach, count, dtype=theta.dtype)
        points = (best + torch.cartesian_prod(offsets, offsets)).clamp(_LOWER, _UPPER)
        best = points[mean_costs(points, theta).argmin()]
    return best


def compare(posterior: Any, draws: int, seeds: int) -> dict[str, Any]:
    with seeded(0, "draws"):
        theta = posterior.sample((draws,)).double()
    bounds = ([_LOWER] * 2, [_UPPER] * 2)
    decisions = [optimize(KitchenCost(), bounds, posterior=posterior, seed=seed) for seed in range(seeds)]
    points = torch.stack([grid_minimum(theta), *(decision.x for decision in decisions)])
    costs = mean_costs(points, theta)
    return {
        "grid": points[0].tolist(),
        "grid_cost": float(costs[0]),
        "decisions": points[1:].tolist(),
        "intervals": [decision.interval for decision in decisions],
        "largest_distance": float((points[1:] - points[0]).abs().max()),
        "largest_excess_cost": float(costs[1:].max() - costs[0]),
    }


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit("Usage: python -m studies.decisions.kitchen POSTERIOR.safetensors")
    result = compare(load(sys.argv[1]), draws=10_000, seeds=5)
    print(*(f"{name}: {value}" for name, value in result.items()), sep="\n")
    write_summary(Path("runs/studies/kitchen"), result)


if __name__ == "__main__":
    main()
