"""The methods under comparison. Each turns a task, an observation and a budget into posterior draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from studies.benchmark.tasks import Task

DRAWS = 10_000
_ROUNDS = 10

Contender = Callable[[Task, Tensor, int, int], Tensor]


def prepare(name: str) -> Contender:
    """Import what the contender needs, so that the clock need not count it."""
    if name == "mtsinfer":
        from mtsinfer import fit_posterior

        return partial(_mtsinfer, fit_posterior)
    if name == "pyabc":
        from studies.benchmark.abc import smc_abc

        return partial(smc_abc, count=DRAWS)
    from sbi import inference

    return partial(PEERS[name], inference)


def _mtsinfer(fit_posterior: Any, task: Task, observed: Tensor, budget: int, seed: int) -> Tensor:
    posterior = fit_posterior(task.simulator, task.prior, observed, budget=budget, seed=seed, progress=False)
    torch.manual_seed(seed)
    return posterior.sample((DRAWS,))


def _sequential_likelihood(sbi: Any, task: Task, observed: Tensor, budget: int, seed: int) -> Tensor:
    from sbi.inference.posteriors.posterior_parameters import VIPosteriorParameters

    torch.manual_seed(seed)
    trainer, proposal = sbi.NLE(task.prior, show_progress_bars=False), task.prior
    for _ in range(_ROUNDS):
        theta = proposal.sample((budget // _ROUNDS,))
        trainer.append_simulations(theta, task.simulator(theta)).train()
        posterior = trainer.build_posterior(posterior_parameters=VIPosteriorParameters(vi_method="fKL"))
        proposal = posterior.set_default_x(observed).train(show_progress_bar=False)
    return proposal.sample((DRAWS,))


def _posterior_estimation(
    sbi: Any, task: Task, observed: Tensor, budget: int, seed: int, rounds: int
) -> Tensor:
    torch.manual_seed(seed)
    trainer, proposal = sbi.NPE(task.prior, show_progress_bars=False), task.prior
    for _ in range(rounds):
        theta = proposal.sample((budget // rounds,))
        trainer.append_simulations(theta, task.simulator(theta), proposal=proposal).train()
        proposal = trainer.build_posterior().set_default_x(observed)
    return proposal.sample((DRAWS,))


PEERS: dict[str, Callable[..., Tensor]] = {
    "sbi_snle": _sequential_likelihood,
    "sbi_snpe": partial(_posterior_estimation, rounds=_ROUNDS),
    "sbi_npe": partial(_posterior_estimation, rounds=1),
}
