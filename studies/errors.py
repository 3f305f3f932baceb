"""Whether a posterior's mc_error describes its real error, and whether the checks flag the fits that are off.

python -m studies.errors [shared] [binomial] [many_parameters]
"""

import dataclasses
import itertools
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import pandas as pd
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Binomial, Normal, Uniform

from mtsinfer import Posterior, fit_posterior
from mtsinfer.neural import rounds
from mtsinfer.neural.round import Round
from studies.benchmark import tasks
from studies.series import problems
from studies.series.problems import Problem

_BUDGETS = (150, 300, 600, 1200, 2400)
_LARGER = {
    problems.hmm: (300, 1000),
    problems.garch: (300, 1000),
    problems.kid_scores: (1000, 8000),
    problems.normal_mixture: (2000, 10_000),
}


def shared_problems() -> Iterator[tuple[str, Problem, int]]:
    """204 fits: the first six tasks' cases at five budgets and two seeds, and four longer data sets.

    The checks' constants were set on other seeds.
    """
    for seed, budget, name, case in itertools.product((4, 5), _BUDGETS, list(tasks.TASKS)[:6], (1, 2, 3)):
        task, reference = tasks.TASKS[name], tasks.reference(name, case)
        problem = Problem(task.simulator, task.prior, tasks.observation(name, case), reference.clone, budget)
        yield name, problem, 10 * seed + case
    for seed, (make, budgets) in itertools.product(range(6, 9), _LARGER.items()):
        yield from ((make.__name__, dataclasses.replace(make(), budget=budget), seed) for budget in budgets)


def measure(posterior: Posterior, reference: Tensor) -> dict[str, Any]:
    """The errors of a fit in reference standard deviations, and its verdict."""
    torch.manual_seed(0)
    draws, reference = posterior.sample(20_000).double(), reference.double()
    sd, means = reference.std(0), draws.mean(0) - reference.mean(0)
    medians = draws.median(0).values - reference.median(0).values
    # Between two equal modes the median is anywhere, and the mean stands in for it.
    undefined = reference.quantile(0.55, 0) - reference.quantile(0.45, 0) > sd / 2
    return {
        "median_error": float((means.where(undefined, medians) / sd).abs().max()),
        "spread_factor": float((draws.std(0) / sd).log().abs().max().exp()),
        "in_mc_errors": (means / posterior.mc_error).abs().tolist(),
        "failed": [check.name for check in posterior.diagnostics.values() if not check.ok],
    }


def summarize(fits: pd.DataFrame) -> None:
    flagged, ratios = fits["failed"].map(bool), fits["in_mc_errors"].explode().astype(float)
    bad = (fits["median_error"] > 0.5) | (fits["spread_factor"] > 1.5)
    good = (fits["median_error"] <= 0.2) & ~bad
    print(
        f"Of {len(fits)} fits, {flagged[bad].sum()} of {bad.sum()} bad ones are flagged, "
        f"and {flagged[good].sum()} of {good.sum()} good ones."
    )
    print(
        f"{(ratios <= 2).mean():.1%} of the means lie within 2 mc_error, "
        f"which is typically {1 / ratios.median():.2f} times the real error."
    )


def shared() -> None:
    checking = 0.0

    def timed(function: Any) -> Any:
        def wrapper(*arguments: Any) -> Any:
            nonlocal checking
            start, result = time.process_time(), function(*arguments)
            checking += time.process_time() - start
            return result

        return wrapper

    rows, start = [], time.process_time()
    with (
        mock.patch.object(rounds, "conclude", timed(rounds.conclude)),
        mock.patch.object(Round, "replicate", timed(Round.replicate)),
    ):
        for _, problem, seed in shared_problems():
            rows.append(measure(problem.fit(seed), problem.reference()))
    summarize(pd.DataFrame(rows))
    print(f"The checks add {checking / (time.process_time() - start - checking):.0%} to the time.")


def binomial_fit(seed: int) -> tuple[float, bool]:
    """412 successes of 1,000 under a uniform prior: the sd over the exact one, and the verdict."""
    posterior = fit_posterior(
        lambda chance: Binomial(1000, chance).sample(), Uniform(0, 1), [412], budget=2000, seed=seed
    )
    return float(posterior.summary()["sd"].iloc[0] / stats.beta(413, 589).std()), posterior.diagnostics.ok


def binomial() -> None:
    fits = [binomial_fit(seed) for seed in range(100)]
    wide = [ok for ratio, ok in fits if ratio > 1.3]
    print(
        f"{len(wide)} of 100 are over 1.3 times too wide, {sum(wide)} unflagged. "
        f"The widest: {max(fits)[0]:.2f}."
    )


def many_parameters() -> None:
    """64 parameters, each seen once with noise, at 3,000 runs."""
    torch.manual_seed(0)
    observed = 2**0.5 * torch.randn(64)
    posterior = fit_posterior(
        lambda theta: theta + torch.randn_like(theta), Normal(torch.zeros(64), 1), observed, budget=3000
    )
    found = measure(posterior, observed / 2 + 0.5**0.5 * torch.randn(20_000, 64))
    print({key: found[key] for key in ("median_error", "spread_factor", "failed")})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (shared, binomial, many_parameters)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
