"""One likelihood from 100,000 runs: its accuracy beside sbi's NPE on those runs, its cost and its coverage.

python -m studies.likelihood.amortized [TASK ...] [--methods mtsinfer sbi] [--data-sets 200]
"""

import argparse
import contextlib
import io
import tempfile
import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from mtsinfer import fit_likelihood
from mtsinfer.seeding import seeded
from studies.benchmark import tasks
from studies.benchmark.c2st import c2st
from studies.benchmark.contenders import DRAWS

_RUNS = 100_000


def _runs(task: tasks.Task, count: int, key: str) -> tuple[Tensor, Tensor]:
    with seeded(0, key):
        theta = task.prior.sample((count,))
        return theta, task.simulator(theta)


def _score(name: str, method: str, draw: Callable[[Tensor], Tensor], training: float) -> None:
    start = time.process_time()
    draws = {case: draw(tasks.observation(name, case)) for case in (1, 2, 3)}
    each = (time.process_time() - start) / len(draws)
    scores = " ".join(f"{c2st(tasks.reference(name, case), draws[case]):.3f}" for case in draws)
    print(
        f"{name}, {method}: C2ST {scores}; training {training:.0f} s, each data set {each:.1f} s", flush=True
    )


def own(name: str, data_sets: int) -> None:
    task, start = tasks.TASKS[name], time.process_time()
    likelihood = fit_likelihood(_runs(task, _RUNS, "training"), task.prior)
    training = time.process_time() - start
    _score(name, "mtsinfer", lambda observed: likelihood.posterior(observed).sample(DRAWS), training)
    covered, flagged = [], 0
    for truth, observed in zip(*_runs(task, data_sets, "coverage"), strict=True):
        posterior = likelihood.posterior(observed[None])
        low, high = posterior.sample(DRAWS).quantile(torch.tensor([0.05, 0.95]), dim=0)
        covered.append((low <= truth) & (truth <= high))
        flagged += not posterior.diagnostics.ok
    counts = torch.stack(covered).sum(0).tolist()
    print(
        f"{name}: 90% intervals cover {counts} of {data_sets}; {flagged} were flagged",
        flush=True,
    )


def peer(name: str) -> None:
    from sbi.inference import NPE

    task, start = tasks.TASKS[name], time.process_time()
    torch.manual_seed(0)
    # sbi prints as it goes and leaves logs in the working directory.
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        trainer = NPE(task.prior, show_progress_bars=False)
        trainer.append_simulations(*_runs(task, _RUNS, "training")).train()
    posterior, training = trainer.build_posterior(), time.process_time() - start
    _score(
        name,
        "sbi's NPE",
        lambda observed: posterior.sample((DRAWS,), observed, show_progress_bars=False),
        training,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["sir", "two_moons", "gaussian_mixture"])
    parser.add_argument("--methods", nargs="+", default=["mtsinfer", "sbi"])
    parser.add_argument("--data-sets", type=int, default=200)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")
    for chosen in arguments.tasks:
        if "mtsinfer" in arguments.methods:
            own(chosen, arguments.data_sets)
        if "sbi" in arguments.methods:
            peer(chosen)
