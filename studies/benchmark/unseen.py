"""Problems that shaped no default, against their exact posteriors and against sbi.

python -m studies.benchmark.unseen [PROBLEM ...] [--methods mtsinfer sbi_npe] [--seeds 1 2 3]

A seed picks the data as well as the fit's streams.
"""

import argparse
import contextlib
import io
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Binomial, Independent, Poisson, Uniform

from mtsinfer.seeding import seeded
from studies.benchmark import contenders
from studies.benchmark.tasks import Task
from studies.series.exact import exact_draws

_BUDGET = 10_000


class Problem(NamedTuple):
    """``log_likelihood`` takes parameters ``(n, d)`` and one run's output."""

    simulate: Callable[[Tensor], Tensor]
    log_likelihood: Callable[[Tensor, Tensor], Tensor]
    bounds: list[tuple[float, float]]
    truth: list[float]


def removals() -> Problem:
    """Fish are caught and kept on eight days, while others swim in."""

    def law(theta: Tensor) -> Poisson:
        present, chance, entering = theta.T
        catches = []
        for _ in range(8):
            catches.append(chance * present)
            present = present - catches[-1] + entering
        return Poisson(torch.stack(catches, 1))

    return Problem(
        lambda theta: law(theta).sample(),
        lambda theta, catches: law(theta).log_prob(catches).sum(1),
        [(50, 1000), (0.05, 0.8), (0, 40)],
        [400, 0.35, 10],
    )


def alleles() -> Problem:
    """An allele's count among 200 copies for 40 generations, under selection and migration."""
    copies = 200

    def law(theta: Tensor, before: Tensor) -> Binomial:
        advantage, migration, abroad = theta.T[..., None]
        share = before / copies
        selected = share * (1 + advantage) / (1 + advantage * share)
        return Binomial(copies, selected.lerp(abroad, migration))

    def simulate(theta: Tensor) -> Tensor:
        counts = [torch.full_like(theta[:, :1], 20)]
        for _ in range(40):
            counts.append(law(theta, counts[-1]).sample())
        return torch.cat(counts[1:], 1)

    def log_likelihood(theta: Tensor, counts: Tensor) -> Tensor:
        before = torch.cat([counts.new_tensor([20]), counts[:-1]])
        return law(theta, before).log_prob(counts).sum(1)

    return Problem(simulate, log_likelihood, [(-0.3, 0.5), (0.005, 0.2), (0.05, 0.95)], [0.2, 0.05, 0.3])


def interest() -> Problem:
    """Sixty rates from the model of Cox, Ingersoll and Ross, whose steps are noncentral chi-squared."""
    first = 3.0

    def law(theta: Tensor, before: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level, pull, volatility = theta.T[..., None]
        scale = volatility.square() * -torch.expm1(-pull) / (4 * pull)
        return 4 * pull * level / volatility.square(), before * (-pull).exp() / scale, scale

    def simulate(theta: Tensor) -> Tensor:
        rates = [torch.full_like(theta[:, :1], first)]
        for _ in range(60):
            freedom, shift, scale = law(theta, rates[-1])
            rates.append(scale * torch.distributions.Chi2(freedom + 2 * torch.poisson(shift / 2)).sample())
        return torch.cat(rates[1:], 1)

    def log_likelihood(theta: Tensor, rates: Tensor) -> Tensor:
        freedom, shift, scale = law(theta, torch.cat([rates.new_tensor([first]), rates[:-1]]))
        return torch.from_numpy(stats.ncx2.logpdf(rates, freedom, shift, 0, scale)).sum(1)

    return Problem(simulate, log_likelihood, [(1, 8), (0.05, 1), (0.1, 1)], [4, 0.3, 0.5])


def floods() -> Problem:
    """Each year's highest water for 40 years, with a trend and a heavy tail."""
    years = torch.linspace(-1, 1, 40)

    def simulate(theta: Tensor) -> Tensor:
        level, trend, scale, tail = theta.T[..., None]
        waits = torch.empty(len(theta), len(years)).exponential_()
        return level + trend * years + scale * (waits**-tail - 1) / tail

    def log_likelihood(theta: Tensor, heights: Tensor) -> Tensor:
        level, trend, scale, tail = theta.T[..., None]
        return torch.from_numpy(stats.genextreme.logpdf(heights, -tail, level + trend * years, scale)).sum(1)

    return Problem(simulate, log_likelihood, [(1, 8), (-2, 2), (0.2, 2), (0.01, 0.5)], [4, 0.5, 0.7, 0.2])


PROBLEMS = {make.__name__: make for make in (removals, alleles, interest, floods)}


def measure(problem: Problem, method: str, seed: int) -> str:
    """The worst error of a median in exact standard deviations, and the worst factor on one of those."""
    box = Uniform(*torch.tensor(problem.bounds, dtype=torch.float32).T)
    with seeded(seed, "data"):
        observed = problem.simulate(torch.tensor([problem.truth], dtype=torch.float32))
    exact = exact_draws(box, lambda theta: problem.log_likelihood(theta, observed[0].double()))
    contender = contenders.prepare(method)
    task = Task(problem.simulate, Independent(box, 1), {})
    # sbi prints as it goes and leaves logs in the working directory.
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        start = time.process_time()
        draws = contender(task, observed, _BUDGET, seed).double()
        seconds = time.process_time() - start
    off = (draws.median(0).values - exact.median(0).values).abs() / exact.std(0)
    spread = (draws.std(0) / exact.std(0)).log().abs().exp()
    return f"median {off.max():.2f}  spread {spread.max():.2f}  {seconds:.0f} CPU seconds"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", default=["mtsinfer", "sbi_npe"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for seed in arguments.seeds:
        for name in arguments.problems:
            for method in arguments.methods:
                print(
                    f"{name:9} {method:9} seed {seed} ", measure(PROBLEMS[name](), method, seed), flush=True
                )


if __name__ == "__main__":
    main()
