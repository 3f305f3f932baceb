"""How much of its true mass each mode holds, over ten seeds.

python -m studies.benchmark.modes [two_moons] [slcp] [lopsided_slcp] [labels] [hinted_sign]
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from mtsinfer import fit_posterior
from studies.benchmark import tasks


class Problem(NamedTuple):
    simulator: Callable[[Tensor], Tensor]
    prior: Any
    observed: Tensor
    mode_of: Callable[[Tensor], Tensor]
    masses: Tensor


def two_moons(seed: int) -> Problem:
    task, observed = tasks.TASKS["two_moons"], tasks.observation("two_moons", 1 + seed % 3)
    return Problem(task.simulator, task.prior, observed, lambda theta: theta.sum(-1) > 0, torch.ones(2) / 2)


def slcp(seed: int) -> Problem:
    def mode_of(theta: Tensor) -> Tensor:
        return 2 * (theta[:, 2] > 0) + (theta[:, 3] > 0)

    task, observed = tasks.TASKS["slcp"], tasks.observation("slcp", 1 + seed % 3)
    return Problem(task.simulator, task.prior, observed, mode_of, torch.ones(4) / 4)


def lopsided_slcp(seed: int) -> Problem:
    """The negative halves of θ₃ and θ₄ are squeezed to two thirds, so that no mirror relates the modes."""
    plain, squeeze = slcp(seed), torch.tensor([1, 1, 1.5, 1.5, 1])
    return plain._replace(
        simulator=lambda theta: plain.simulator(torch.where(theta < 0, squeeze * theta, theta)),
        prior=Uniform(-3 / squeeze, 3.0),
        masses=torch.tensor([4, 6, 6, 9]) / 25,
    )


def labels(seed: int) -> Problem:
    """Forty draws from a mixture of two normals, whose weight and two means are unknown."""

    def simulator(theta: Tensor) -> Tensor:
        share, first, second = theta.T
        return torch.where(torch.rand_like(share) < share, first, second) + 0.5 * torch.randn_like(share)

    torch.manual_seed(seed)
    observed = simulator(torch.tensor([0.3, -2.0, 2.0]).expand(40, 3))
    prior = {"share": Uniform(0, 1), "first": Normal(0, 3), "second": Normal(0, 3)}
    return Problem(simulator, prior, observed, lambda theta: theta[:, 1] > theta[:, 2], torch.ones(2) / 2)


def hinted_sign(seed: int) -> Problem:
    """Two observations of θ², and of an output that the sign of θ moves by 0.2 of its noise."""

    def simulator(theta: Tensor) -> Tensor:
        return torch.cat([theta**2, 0.2 * theta.sign()], -1) + torch.tensor([0.3, 1]) * torch.randn(
            len(theta), 2
        )

    observed = torch.tensor([[4.1, 1.5], [3.8, 1.0]])
    log_odds = 0.4 * observed[:, 1].sum()
    masses = torch.stack([-log_odds, log_odds]).sigmoid()
    return Problem(simulator, Normal(0, 2), observed, lambda theta: theta[:, 0] > 0, masses)


def shares_of_true_mass(problem: Problem, seed: int) -> Tensor:
    draws = fit_posterior(problem.simulator, problem.prior, problem.observed, seed=seed).sample(40_000)
    return problem.mode_of(draws).long().bincount(minlength=len(problem.masses)) / len(draws) / problem.masses


if __name__ == "__main__":
    problems = {each.__name__: each for each in (two_moons, slcp, lopsided_slcp, labels, hinted_sign)}
    for name in sys.argv[1:] or problems:
        shares = torch.stack([shares_of_true_mass(problems[name](seed), seed) for seed in range(10)])
        print(f"{name}: modes hold {shares.min():.2f} to {shares.max():.2f} of their true mass", flush=True)
