"""What a series costs: against sbi's NPE with a convolutional summary, and as the series grows.

python -m studies.series.cost [peer] [length]
"""

import contextlib
import io
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch
from torch.distributions import Uniform

from mtsinfer import fit_posterior
from studies.benchmark.runs import peak_megabytes
from studies.series import problems

_LENGTH_BUDGET = 1000
_HIGHEST = torch.tensor([10.0, 6, 1, 1])


def _stationary(theta: torch.Tensor) -> torch.Tensor:
    return theta[:, 2] + theta[:, 3] < 1


def _garch(steps: int, budget: int) -> None:
    simulator = partial(problems.simulate_garch, steps=steps)
    observed = simulator(torch.tensor([[5.0, 1.4, 0.5, 0.3]]))
    prior = Uniform(torch.zeros(4), _HIGHEST)
    fit_posterior(simulator, prior, observed, budget=budget, constraint=_stationary)


def _sbi_garch() -> None:
    from sbi import inference, neural_nets, utils
    from sbi.neural_nets.embedding_nets import CNNEmbedding

    prior = utils.BoxUniform(torch.zeros(4), _HIGHEST)
    network = neural_nets.posterior_nn("maf", embedding_net=CNNEmbedding((200,)))
    theta = prior.sample((30_000,))
    theta, trainer = (
        theta[_stationary(theta)][:10_000],
        inference.NPE(prior, network, show_progress_bars=False),
    )
    trainer.append_simulations(theta, problems.simulate_garch(theta)).train()


def _measured(work: Callable[[], Any]) -> tuple[float, float]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    # sbi prints as it goes and leaves logs in the working directory.
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        start = time.process_time()
        work()
    return time.process_time() - start, peak_megabytes()


def compare_costs(works: dict[str, Callable[[], Any]]) -> None:
    for name, work in works.items():
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            print(
                "{}: {:.0f} CPU seconds, {:.0f} MB".format(name, *process.submit(_measured, work).result()),
                flush=True,
            )


def peer() -> None:
    compare_costs({"mtsinfer": partial(_garch, 200, 10_000), "sbi": _sbi_garch})


def length() -> None:
    compare_costs({f"{steps} steps": partial(_garch, steps, _LENGTH_BUDGET) for steps in (1000, 10_000)})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peer, length)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
