"""Multilevel experiment F.2: minimize E f(E[η | a]ᵀw − b), where η is the feature a plus noise."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mtsinfer.approximation.multilevel import Multilevel, antithetic
from mtsinfer.decisions.examples.tuning import STEPS, batch, best_settings
from mtsinfer.errors import InputError, whole_number
from mtsinfer.seeding import seeded

_DIM = 20
_ROWS = 2000
# One sample is a mean over this many rows.
_MINIBATCH = 50
# The randomized estimators take this many samples in each iteration.
_RANDOM_LEVELS = 20
# f, its derivative, and b. A kink in f leaves b no better than c = 1.
_LOSSES = {
    "absolute": (torch.abs, torch.sign, 1.0),
    "square": (torch.square, lambda residual: 2 * residual, 2.0),
}


def compare(
    budget: int,
    seed: int,
    loss: str = "absolute",
    trials: int = 6,
    levels: Sequence[int] = (5, 7, 9),
    stopping: Sequence[float] = (0.6,),
) -> list[dict[str, Any]]:
    """Each estimator's best setting, and its final loss on the clean features, whose least value is 0."""
    if loss not in _LOSSES:
        raise InputError(f"There is no loss {loss!r}. Choose one of: {', '.join(_LOSSES)}.")
    with seeded(seed, "rows"):
        features = 1 + torch.randn(_ROWS, _DIM)
        labels = features @ (5 + 10**0.5 * torch.randn(_DIM))
    table = torch.cat([features, labels[:, None]], 1)
    errors = partial(_errors, table, loss, whole_number(budget, "budget", minimum=1))
    return best_settings(errors, levels, stopping, _LOSSES[loss][2], trials, seed)


def _errors(table: Tensor, loss: str, budget: int, estimator: Multilevel, trials: int) -> Tensor:
    return torch.stack([_descend(table, loss, budget, estimator) for _ in range(trials)])


def _descend(table: Tensor, loss: str, budget: float, estimator: Multilevel) -> Tensor:
    """One trial with all the step sizes side by side. The last weight stays −1, to subtract the label."""
    value, derivative, _ = _LOSSES[loss]
    weights = torch.cat([torch.randn(_DIM), -torch.ones(1)]).repeat(len(STEPS), 1)
    steps = torch.tensor(STEPS)[:, None]
    size = batch(estimator, 1 if estimator.kind == "l_sgd" else _RANDOM_LEVELS)

    def gradient(rows: Tensor) -> Tensor:
        return derivative(rows @ weights.T).mT @ rows[..., :-1] / _MINIBATCH

    def oracle(level: int, n: int) -> tuple[Tensor, Tensor]:
        # Only the means of the two halves of the 2^level poisoned copies matter, and those are normal.
        halves = min(2, 2**level)
        inner = table[torch.randint(_ROWS, (n, 1, _MINIBATCH))].repeat(1, halves, 1, 1)
        inner[..., :-1] += torch.randn(n, halves, _MINIBATCH, _DIM) * (halves / 2**level) ** 0.5
        return antithetic(gradient, inner)

    while (plan := estimator.plan(size)).cost <= budget:
        budget -= plan.cost
        weights[:, :-1] -= steps * plan.estimate(oracle)
    return value(table @ weights.T).mean(0)
