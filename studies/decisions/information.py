"""The value of information beside closed forms. Each entry of θ is normal, with mean 5 and deviation 2."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor
from torch.distributions import Normal

from mtsinfer.decisions import Decision, optimize
from mtsinfer.report.folder import write_summary

_SEEDS = 5
_BUDGET = 100_000


class Case(NamedTuple):
    cost: Callable[[Tensor, Tensor], Tensor]
    exact: float
    dim: int = 1
    limits: tuple[float, ...] = ()


def _missed(x: Tensor, theta: Tensor) -> Tensor:
    return (x - theta).square().sum(1) + torch.randn(len(x))


def _covered(x: Tensor, theta: Tensor) -> Tensor:
    return torch.cat([x, theta + torch.randn_like(x) > x], 1)


CASES = {
    "squared distance": Case(_missed, 3 * 2.0**2, dim=3),
    "newsvendor": Case(
        lambda x, theta: (x - theta).relu() + 3 * (theta - x).relu(), 8 * norm.pdf(norm.ppf(0.75))
    ),
    "no bearing": Case(lambda x, theta: _missed(x, 0 * theta) + 5 * theta[:, 0], 0.0),
    # Knowing θ, a cover of θ + 1 is exceeded as rarely as one of 5 + √5 is without.
    "cover under a limit": Case(_covered, 5**0.5 - 1, limits=(norm.sf(1),)),
}


def decide(name: str, budget: int, seed: int) -> Decision:
    cost, _, dim, limits = CASES[name]
    posterior = Normal(torch.full((dim,), 5.0), 2.0)
    return optimize(
        cost, ([-10] * dim, [20] * dim), limits=limits, posterior=posterior, budget=budget, seed=seed
    )


def main() -> None:
    rows = []
    for name, case in CASES.items():
        values = np.array([decide(name, _BUDGET, seed).value_of_information for seed in range(_SEEDS)], float)
        rows.append({"case": name, "exact": float(case.exact), "estimates": values.round(2).tolist()})
        print(rows[-1], flush=True)
    write_summary(Path("runs/studies/information"), {"rows": rows})


if __name__ == "__main__":
    main()
