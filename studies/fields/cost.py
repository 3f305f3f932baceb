"""What a field costs: against sbi's NPE with a convolutional summary, and as the field grows.

python -m studies.fields.cost [peer] [cells] [--budget 2000] [--seed 11]
"""

import argparse
import contextlib
import io
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from torch import Tensor

from studies.benchmark.runs import peak_megabytes
from studies.fields import problems
from studies.series.problems import Problem

_DRAWS = 10_000
# The second has ten times the cells of the first.
_SIDES = (40, 128)

# Imports what it needs and returns the work, so that the clock counts only that.
Contender = Callable[[Problem, int, int], Callable[[], Tensor]]


def _mtsinfer(problem: Problem, budget: int, seed: int) -> Callable[[], Tensor]:
    import mtsinfer.api.posterior  # noqa: F401

    return lambda: problem.fit(seed, budget=budget, progress=False).sample((_DRAWS,))


def _sbi(problem: Problem, budget: int, seed: int) -> Callable[[], Tensor]:
    from sbi import inference, neural_nets, utils
    from sbi.neural_nets.embedding_nets import CNNEmbedding

    def work() -> Tensor:
        torch.manual_seed(seed)
        prior = utils.BoxUniform(*torch.tensor([each.support() for each in problem.prior.values()]).float().T)
        summary = CNNEmbedding(problem.observed.shape[1:])
        network = neural_nets.posterior_nn("maf", embedding_net=summary, z_score_x="structured")
        theta = prior.sample((budget,))
        fields = torch.tensor(problem.simulator(theta, np.random.default_rng(seed))).float()
        trainer = inference.NPE(prior, network, show_progress_bars=False)
        trainer.append_simulations(theta, fields).train()
        observed = torch.tensor(problem.observed).float()
        return trainer.build_posterior().sample((_DRAWS,), observed, show_progress_bars=False)

    return work


def _measured(
    contender: Contender, problem: Problem, budget: int, seed: int
) -> tuple[float, float, np.ndarray]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    work = contender(problem, budget, seed)
    # sbi prints as it goes and leaves logs in the working directory.
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        start = time.process_time()
        draws = work()
    return time.process_time() - start, peak_megabytes(), draws.double().numpy()


def _report(name: str, contender: Contender, problem: Problem, exact: Tensor, budget: int, seed: int) -> None:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        seconds, megabytes, draws = process.submit(
            partial(_measured, contender, problem, budget, seed)
        ).result()
    sd = exact.std(0).numpy()
    off = np.abs(np.median(draws, 0) - np.median(exact, 0)) / sd
    spread = np.exp(np.abs(np.log(draws.std(0) / sd)))
    print(
        f"{name}: {seconds:.0f} CPU seconds, {megabytes:.0f} MB, medians {off.max():.2f} sds off, "
        f"spreads off by a factor of {spread.max():.2f}",
        flush=True,
    )


def peer(budget: int, seed: int) -> None:
    problem = problems.gaussian(seed)
    exact = problem.reference()
    for name, contender in {"mtsinfer": _mtsinfer, "sbi": _sbi}.items():
        _report(name, contender, problem, exact, budget, seed)


def cells(budget: int, seed: int) -> None:
    for side in _SIDES:
        problem = problems.wrapped(seed, side)
        _report(f"{side} × {side}", _mtsinfer, problem, problem.reference(), budget, seed)


def main() -> None:
    parts = {part.__name__: part for part in (peer, cells)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--budget", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=11)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.budget, arguments.seed)


if __name__ == "__main__":
    main()
