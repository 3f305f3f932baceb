"""pyABC's sequential Monte Carlo as a peer, held to the same number of runs."""

import contextlib
from typing import Any

import numpy as np
import pyabc
import torch
from torch import Tensor

from studies.benchmark.tasks import Task

# The population grows with the budget, which leaves room for several generations.
_LEAST_POPULATION, _RUNS_PER_PARTICLE = 50, 50


class _Spent(BaseException):
    """Ends the generation in which the budget runs out. pyABC's own limit lets it finish."""


def smc_abc(task: Task, observed: Tensor, budget: int, seed: int, count: int) -> Tensor:
    """Draws of a kernel density around the last whole generation, within the prior's support."""
    torch.manual_seed(seed)
    np.random.seed(seed)
    names, spent = [f"theta_{index:02}" for index in range(task.prior.event_shape[0])], 0

    support: Any = task.prior.support

    def vector(parameter: Any) -> Tensor:
        return torch.tensor([parameter[name] for name in names], dtype=torch.float32)

    class Prior(pyabc.DistributionBase):
        def rvs(self) -> Any:
            return pyabc.Parameter(dict(zip(names, task.prior.sample().tolist(), strict=True)))

        def pdf(self, x: Any) -> float:
            theta = vector(x)
            return float(task.prior.log_prob(theta).exp()) if support.check(theta) else 0.0

    def model(parameter: Any) -> dict[str, np.ndarray]:
        nonlocal spent
        if (spent := spent + 1) > budget:
            raise _Spent
        return {"y": task.simulator(vector(parameter)[None])[0].numpy()}

    population = max(_LEAST_POPULATION, budget // _RUNS_PER_PARTICLE)
    smc = pyabc.ABCSMC(
        model, Prior(), pyabc.AdaptivePNormDistance(), population, sampler=pyabc.SingleCoreSampler()
    )
    history = smc.new("sqlite://", {"y": observed[0].numpy()})
    with contextlib.suppress(_Spent):
        smc.run()
    kernel = pyabc.MultivariateNormalTransition()
    kernel.fit(*history.get_distribution())
    draws = torch.tensor(kernel.rvs(10 * count)[names].to_numpy(), dtype=torch.float32)
    return draws[support.check(draws)][:count]
