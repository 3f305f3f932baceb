"""What fresh simulations and the path say about a decision: its cost, and whether to trust it."""

import math

import torch
from torch import Tensor

from mtsinfer.decisions.costs import SimulatedCost
from mtsinfer.decisions.searches import APPROACH, Search
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.errors import InputError

_FEWEST_RUNS = 4
# Drift is the net travel over the distance covered. Travel counts from this fraction of the region's width.
_BLOCKS, _STEADY, _NEGLIGIBLE = 10, 0.95, 1e-4
# In standard errors.
_SUSPICIOUS = 5.0


def plan_assessment(cost: SimulatedCost, budget: float) -> dict[int, int]:
    """How many runs to make at each level for the cost at the top one."""
    levels = cost.levels
    used = range(levels.top + 1) if cost.paired else [levels.top]
    shares = {level: levels.estimator("v_mlmc", levels.top).ratio ** level for level in used}
    least = _FEWEST_RUNS * sum(levels.work(level) for level in used)
    if budget < least:
        raise InputError(
            f"The budget does not pay for the cost's interval. Make it at least {least / budget:.3g} times "
            "as large, or lower the top level."
        )
    size = (budget - least) / sum(share * levels.work(level) for level, share in shares.items())
    return {level: _FEWEST_RUNS + math.floor(size * share) for level, share in shares.items()}


def assess(cost: SimulatedCost, x: Tensor, counts: dict[int, int]) -> tuple[float, Tensor]:
    """The mean cost at ``x``, and each level's part of that mean's variance."""
    mean, variances = 0.0, []
    for level, count in counts.items():
        fine, coarse = cost.values([x.expand(count, -1)], level)[0]
        samples = fine - coarse if cost.paired and level else fine
        mean += float(samples.mean())
        variances.append(samples.var() / count)
    return mean, torch.stack(variances)


def check_settled(search: Search) -> Check:
    """The late iterates should wander to and fro. Means over blocks hide the zigzag across a valley."""
    late = torch.stack(search.path[math.ceil(APPROACH * len(search.path)) :]) / search.region.widths
    if len(late) < _BLOCKS:
        return Check("settled", "drift", None, "skipped", "There were too few iterations to tell.")
    moves = torch.stack([block.mean(0) for block in late.tensor_split(_BLOCKS)]).diff(dim=0)
    travel = moves.sum(0).abs()
    drift = float(torch.where(travel > _NEGLIGIBLE, travel / moves.abs().sum(0), 0.0).max())
    if drift > _STEADY:
        advice = "The decision was still moving when the budget ended. Run again with start=decision.x."
        return Check("settled", "drift", drift, "fail", advice)
    return Check("settled", "drift", drift, "pass", "The iterates came to rest.")


def check_moved(search: Search) -> Check:
    """An entry that never left an inner start met a gradient of exactly zero every time."""
    start = search.path[0]
    _, behind, ahead = search.region.axes(start)
    idle = ((torch.stack(search.path) == start).all(0) & (behind > 0) & (ahead > 0)).nonzero()[:, 0].tolist()
    if idle:
        advice = (
            f"The gradient in x{idle} was zero throughout. Unless the start is optimal or the cost ignores "
            "them, try another start, or method='finite_difference'."
        )
        return Check("moved", "idle entries", len(idle), "fail", advice)
    return Check("moved", "idle entries", 0, "pass", "The cost responds to the decision.")


def check_pathwise(cost: SimulatedCost, start: Tensor, x: Tensor, budget: float) -> Check:
    """From the start to the answer, the cost must change by the integral of its gradient.

    Automatic differentiation misses jumps, and draws made with ``sample`` instead of ``rsample``.
    """
    count = int(budget // 3)
    if count < 30 or (start == x).all():
        return Check("pathwise", "standard errors", None, "skipped", "The budget or the move is too small.")
    before, after = cost.values([start.expand(count, -1), x.expand(count, -1)], 0)[:, 0]
    between = torch.lerp(start, x, torch.rand(count, 1, dtype=x.dtype))
    change, predicted = after - before, cost.gradients(between, 0)[0] @ (x - start)
    gap = (change - predicted).mean().abs()
    # The floor keeps rounding from counting where there is no noise.
    noise = (change - predicted).std() / math.sqrt(count) + 1e-6 * before.abs().mean() + 1e-300
    if gap > _SUSPICIOUS * noise:
        advice = (
            "The gradient does not account for the change in the cost, which has jumps or draws that "
            "torch does not differentiate. Use method='finite_difference'."
        )
        return Check("pathwise", "standard errors", float(gap / noise), "fail", advice)
    return Check("pathwise", "standard errors", float(gap / noise), "pass", "The gradient matches the cost.")
