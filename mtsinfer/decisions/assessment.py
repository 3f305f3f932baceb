"""A decision's cost, from fresh runs."""

import math

import torch
from torch import Tensor

from mtsinfer.decisions.cost.simulated import SimulatedCost
from mtsinfer.errors import InputError

_FEWEST_RUNS = 4


def least_work(cost: SimulatedCost) -> float:
    return _FEWEST_RUNS * sum(cost.levels.work(level) for level in _used_levels(cost))


def _used_levels(cost: SimulatedCost) -> range:
    return range(0 if cost.paired else cost.levels.top, cost.levels.top + 1)


def plan_assessment(cost: SimulatedCost, budget: float) -> dict[int, int]:
    """How many runs to make at each level for the cost at the top one."""
    levels = cost.levels
    least = least_work(cost)
    shares = {level: levels.estimator("v_mlmc", levels.top).ratio ** level for level in _used_levels(cost)}
    if budget < least:
        raise InputError(
            f"The budget does not pay for the cost's interval. Make it at least {least / budget:.3g} times "
            "as large, or lower the top level."
        )
    size = (budget - least) / sum(share * levels.work(level) for level, share in shares.items())
    return {level: _FEWEST_RUNS + math.floor(size * share) for level, share in shares.items()}


def assess(cost: SimulatedCost, x: Tensor, counts: dict[int, int]) -> tuple[float, Tensor, Tensor]:
    """The mean cost at ``x``, each level's part of that mean's variance, and its successful runs."""
    mean = 0.0
    variances = []
    successes = []
    for level, count in counts.items():
        fine, coarse = cost.values([x.expand(count, -1)], level)[0]
        samples = fine - coarse if cost.paired and level else fine
        samples = samples[samples.isfinite()]
        mean += float(samples.mean())
        variances.append(float(samples.var()) / len(samples) if len(samples) > 1 else math.nan)
        successes.append(len(samples))
    return mean, torch.tensor(variances, dtype=torch.float64), torch.tensor(successes)
