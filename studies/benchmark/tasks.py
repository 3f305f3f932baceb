"""The benchmark's problems, and their observations and reference posteriors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, LogNormal, MultivariateNormal, Uniform

from mtsinfer import simulators
from studies.benchmark import models
from studies.benchmark.data import data_file


@dataclass(frozen=True)
class Task:
    simulator: Callable[[Tensor], Tensor]
    prior: Distribution
    published: dict[int, float]  # the best published C2ST, by budget


def _box(low: float, high: float, dim: int) -> Distribution:
    return Independent(Uniform(torch.full((dim,), low), torch.full((dim,), high)), 1)


def _published(*scores: float) -> dict[int, float]:
    return dict(zip((10**3, 10**4, 10**5), scores, strict=True))


def _smooth_prior() -> Distribution:
    """An intercept, and nine coefficients whose second differences are small."""
    steps = torch.eye(9) - torch.ones(8).diag(-1)
    factor = steps @ steps + (torch.arange(9) / 9).sqrt().diag()
    return MultivariateNormal(
        torch.zeros(10), precision_matrix=torch.block_diag(torch.tensor([[0.5]]), factor.T @ factor)
    )


TASKS = {
    "two_moons": Task(simulators.TwoMoons(), _box(-1.0, 1.0, 2), _published(0.57, 0.51, 0.518)),
    "gaussian_mixture": Task(
        simulators.GaussianMixture(), _box(-10.0, 10.0, 2), _published(0.57, 0.511, 0.531)
    ),
    "gaussian_linear": Task(
        simulators.GaussianLinear(),
        MultivariateNormal(torch.zeros(10), 0.1 * torch.eye(10)),
        _published(0.628, 0.509, 0.506),
    ),
    "slcp": Task(simulators.Slcp(), _box(-3.0, 3.0, 5), _published(0.83, 0.65, 0.578)),
    "sir": Task(
        simulators.Sir(),
        Independent(LogNormal(torch.tensor([0.4, 0.125]).log(), torch.tensor([0.5, 0.2])), 1),
        _published(0.53, 0.51, 0.547),
    ),
    "food_queue": Task(simulators.FoodQueue(), _box(0.0, 15.0, 2), {}),
    "gaussian_linear_uniform": Task(
        simulators.GaussianLinear(), _box(-1.0, 1.0, 10), _published(0.631, 0.527, 0.507)
    ),
    "slcp_distractors": Task(models.SlcpDistractors(), _box(-3.0, 3.0, 5), _published(0.979, 0.931, 0.766)),
    "lotka_volterra": Task(
        models.LotkaVolterra(),
        Independent(LogNormal(torch.tensor([-0.125, -3, -0.125, -3]), 0.5), 1),
        _published(0.909, 0.58, 0.695),
    ),
    "bernoulli_glm": Task(models.BernoulliGlm(raw=False), _smooth_prior(), _published(0.634, 0.553, 0.522)),
    "bernoulli_glm_raw": Task(
        models.BernoulliGlm(raw=True), _smooth_prior(), _published(0.870, 0.658, 0.553)
    ),
}


def observation(task: str, case: int) -> Tensor:
    return _read(task, case, "observation.csv")


def reference(task: str, case: int) -> Tensor:
    return _read(task, case, "reference_posterior_samples.csv.bz2")


def _read(task: str, case: int, name: str) -> Tensor:
    path = data_file(f"posteriors/{task}/{case}/{name}")
    return torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2), dtype=torch.float32)
