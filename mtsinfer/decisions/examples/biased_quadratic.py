"""Multilevel experiment F.1: minimize ½‖x − z‖², where effort n shows z = 1 with the bias 1/n."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mtsinfer.approximation.multilevel import Multilevel
from mtsinfer.decisions.examples.tuning import STEPS, batch, best_settings
from mtsinfer.errors import number_above, whole_number

_DIM = 100


def compare(
    budget: int,
    seed: int,
    trials: int = 30,
    levels: Sequence[int] = tuple(range(11)),
    stopping: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
    variance_decay: float = 2.0,
) -> list[dict[str, Any]]:
    """Each estimator's best setting and its final ½‖x − z‖². A difference has the variance 2^(−b·level)."""
    errors = partial(_errors, whole_number(budget, "budget", minimum=1))
    return best_settings(
        errors, levels, stopping, number_above(variance_decay, "variance_decay", 0), trials, seed
    )


def _errors(budget: int, estimator: Multilevel, trials: int) -> Tensor:
    """The recursion x ← x − γ(x − ẑ) is linear, so that its end is normal given the levels drawn."""
    steps = torch.tensor(STEPS, dtype=torch.float64)[:, None]
    errors = []
    for _ in range(trials):
        means, variances = _observations(estimator, budget)
        weights = steps * (1 - steps) ** torch.arange(len(means) - 1, -1, -1)
        start = (1 - steps) ** len(means) * (5 + torch.randn(_DIM))
        noise = (weights**2 @ variances).sqrt()[:, None] * torch.randn(_DIM)
        errors.append((start + (weights @ means)[:, None] + noise - 1).square().sum(1) / 2)
    return torch.stack(errors)


def _observations(estimator: Multilevel, budget: int) -> tuple[Tensor, Tensor]:
    """The mean and variance of ẑ in each iteration that the budget pays for, given its levels.

    The part x of the gradient is known, and so is left out of the telescoping sum.
    """
    size = batch(estimator, 1)
    iterations = 1 + int(2 * budget / estimator.mean_cost(size))
    plan = estimator.plan(size * iterations)
    means, variances, costs = torch.zeros(3, iterations, dtype=torch.float64)
    first = 0
    for level, count, weight in plan.terms:
        difference = plan.telescoping and level
        mean = -(2.0**-level) if difference else 1 + 2.0**-level
        variance = 2 ** (-estimator.variance_decay * level) if difference else 1.0
        # A sample has one level, except that with RR-MLMC it has all those below too.
        owners = (first + torch.arange(count)) % iterations
        first += 0 if estimator.kind == "rr_mlmc" else count
        shares = owners.bincount(minlength=iterations).double()
        means += shares * iterations * weight * mean
        variances += shares * (iterations * weight) ** 2 * variance
        costs += shares * 2.0**level
    order = torch.randperm(iterations)
    paid = order[costs[order].cumsum(0) <= budget]
    return means[paid], variances[paid]
