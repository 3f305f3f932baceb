"""Growth of cost and error with simulations, observations and parameters.

python -m studies.benchmark.scaling [growth] [linear] [observations]
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from mtsinfer import fit_posterior
from studies.benchmark.runs import peak_megabytes

_NOISE = 0.3


def linear_gaussian(dim: int, observations: int, budget: int, seed: int = 0) -> dict[str, Any]:
    """A fit of y = A θ + noise, with a dense random square A, against its closed-form posterior."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    matrix = torch.randn(dim, dim) / dim**0.5

    def simulator(theta: Tensor) -> Tensor:
        return theta @ matrix + _NOISE * torch.randn_like(theta)

    observed = simulator(torch.randn(dim).expand(observations, dim))
    covariance = torch.linalg.inv(torch.eye(dim) + observations * matrix @ matrix.T / _NOISE**2)
    mean, sd = covariance @ matrix @ observed.sum(0) / _NOISE**2, covariance.diagonal().sqrt()
    start = time.process_time()
    posterior = fit_posterior(simulator, Normal(torch.zeros(dim), 1.0), observed, budget=budget, seed=seed)
    seconds, draws = time.process_time() - start, posterior.sample(50_000)
    return {
        "CPU seconds": round(seconds, 1),
        "megabytes": round(peak_megabytes()),
        "largest mean error": round(float(((draws.mean(0) - mean) / sd).abs().max()), 2),
        "largest sd error": round(float((draws.std(0) / sd - 1).abs().max()), 2),
        "ok": posterior.diagnostics.ok,
    }


def _each_in_a_process(*problems: tuple[int, int, int]) -> None:
    for problem in problems:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            print("(d, T, budget) =", problem, process.submit(linear_gaussian, *problem).result(), flush=True)


def growth() -> None:
    _each_in_a_process((3, 5, 10**4), (3, 50, 10**4), (3, 500, 10**4), (3, 5, 10**5), (3, 500, 10**5))


def linear() -> None:
    _each_in_a_process((30, 1, 10**5))


def observations() -> None:
    """The error of the mean should be about √(T / budget) posterior standard deviations."""
    for count, budget in ((500, 10**4), (500, 10**5), (5000, 10**4)):
        fits = [linear_gaussian(1, count, budget, seed) for seed in range(4)]
        columns = {
            key: [fit[key] for fit in fits] for key in ("largest mean error", "largest sd error", "ok")
        }
        print(f"T = {count}, budget {budget}:", columns, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, linear, observations)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
