"""Whether to trust a gradient recursion: what its iterates and its gradient say."""

import math

import torch
from torch import Tensor

from mtsinfer.decisions.checks import NEGLIGIBLE_TRAVEL, RESPONDS, STILL_MOVING
from mtsinfer.decisions.cost.simulated import SimulatedCost
from mtsinfer.decisions.gradient.search import APPROACH, Search
from mtsinfer.diagnostics.verdicts import Check

# The late iterates are averaged in this many blocks.
_BLOCKS = 10
# Drift is the net travel over the distance covered. Above this, the iterates have hardly ever turned round.
_STEADY = 0.95
# A gradient is wrong if it misses the change in cost by this many standard errors.
_SUSPICIOUS = 5.0
# One comparison runs the cost at both ends, and its gradient in between.
_RUNS_PER_CHECK = 3
# A standard error from fewer runs is too unsure to fail a gradient on.
_FEWEST_CHECKS = 30
# Differences below this share of the cost may be float32's rounding.
_ROUNDING = 1e-6


def check_settled(search: Search) -> Check:
    """The late iterates should wander to and fro. Means over blocks hide the zigzag across a valley."""
    late = torch.stack(search.path[math.ceil(APPROACH * len(search.path)) :]) / search.region.widths
    if len(late) < _BLOCKS:
        return Check("settled", "drift", None, "skipped", "There were too few iterations to tell.")
    moves = torch.stack([block.mean(0) for block in late.tensor_split(_BLOCKS)]).diff(dim=0)
    travel = moves.sum(0).abs()
    drift = float(torch.where(travel > NEGLIGIBLE_TRAVEL, travel / moves.abs().sum(0), 0.0).max())
    if drift > _STEADY:
        return Check("settled", "drift", drift, "fail", STILL_MOVING)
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
    return Check("moved", "idle entries", 0, "pass", RESPONDS)


def check_pathwise(cost: SimulatedCost, start: Tensor, x: Tensor, budget: float) -> Check:
    """From the start to the answer, the cost must change by the integral of its gradient.

    Automatic differentiation misses jumps, and draws made with ``sample`` instead of ``rsample``.
    """
    count = int(budget // _RUNS_PER_CHECK)
    if count < _FEWEST_CHECKS or (start == x).all():
        return Check("pathwise", "standard errors", None, "skipped", "The budget or the move is too small.")
    before, after = cost.values([start.expand(count, -1), x.expand(count, -1)], 0)[:, 0]
    between = torch.lerp(start, x, torch.rand(count, 1, dtype=x.dtype))
    change = after - before
    predicted = cost.gradients(between, 0)[0] @ (x - start)
    errors = (change - predicted)[(change - predicted).isfinite()]
    if len(errors) < _FEWEST_CHECKS:
        return Check("pathwise", "standard errors", None, "skipped", "Too many runs failed.")
    gap = errors.mean().abs()
    # The floor keeps rounding from counting where there is no noise.
    noise = errors.std() / math.sqrt(len(errors)) + _ROUNDING * before.abs().nanmean() + 1e-300
    if gap > _SUSPICIOUS * noise:
        advice = (
            "The gradient does not account for the change in the cost, which has jumps or draws that "
            "torch does not differentiate. Use method='finite_difference'."
        )
        return Check("pathwise", "standard errors", float(gap / noise), "fail", advice)
    return Check("pathwise", "standard errors", float(gap / noise), "pass", "The gradient matches the cost.")
