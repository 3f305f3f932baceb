"""Pooled fits against exact posteriors, and how their cost grows with the number of groups.

python -m studies.groups accuracy schools counts_1000 --seeds 1 2 3 4 5
python -m studies.groups scaling
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from torch.distributions import HalfCauchy, HalfNormal, LogNormal, Normal

import mtsinfer

_PRECISION = 0.1
_DRAWS = 8000
# So many groups are compared with their exact posteriors.
_COMPARED_GROUPS = 200
# The exact posterior of two shared parameters is summed on a grid with this many points on each side.
_GRID = 101
# A group's effect is summed over so many standard normal values.
_NODES = np.linspace(-6, 6, 161)


class Problem(NamedTuple):
    """``shared`` and ``own`` are exact draws, and ``log_evidence`` is exact too."""

    arguments: dict[str, Any]
    shared: np.ndarray
    own: dict[str, np.ndarray]
    log_evidence: float


def schools(seed: int) -> Problem:
    """The coaching experiments of Rubin (1981), whose data are the same for every seed."""
    estimates = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    rng = np.random.default_rng(seed)
    means = rng.normal(0, 5, (500_000, 1))
    spreads = np.abs(5 * rng.standard_cauchy(means.shape))
    heights = stats.norm.logpdf(estimates, means, np.hypot(errors, spreads)).sum(1)
    chosen = _chosen(heights, rng)
    variances = 1 / (errors**-2 + spreads[chosen] ** -2)
    effects = rng.normal(variances * (estimates / errors**2 + (means / spreads**2)[chosen]), variances**0.5)
    table = pd.DataFrame({"school": list("ABCDEFGH"), "estimate": estimates, "error": errors})
    arguments = {
        "simulator": lambda effect, error, rng: rng.normal(effect, error)[:, None],
        "prior": {
            "mean": Normal(0.0, 5.0),
            "spread": HalfCauchy(5.0),
            "effect": mtsinfer.per_group(lambda mean, spread: Normal(mean, spread)),
        },
        "observed": table,
        "by": "school",
        "context": ["error"],
    }
    own = dict(zip(table["school"], effects.T[..., None], strict=True))
    return Problem(
        arguments, np.c_[means, spreads][chosen], own, special.logsumexp(heights, b=1 / len(means))
    )


def counts(seed: int, groups: int, between: float = 0.5) -> Problem:
    """Poisson counts in groups of 1 to 11 rows, whose rates are lognormal around e."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 12, groups)
    owners = np.repeat(np.arange(groups), sizes)
    sold = rng.poisson(rng.lognormal(1, between, groups)[owners])
    totals = np.bincount(owners, sold)
    kinds, repeats = np.unique(np.c_[totals, sizes], axis=0, return_counts=True)

    def log_likelihoods(logs: np.ndarray, total: Any, size: Any) -> np.ndarray:
        return total * logs - size * np.exp(logs)

    def height(typical: float, spread: float) -> float:
        terms = log_likelihoods(typical + spread * _NODES, kinds[:, :1], kinds[:, 1:])
        marginals = special.logsumexp(terms, 1, special.softmax(-(_NODES**2) / 2))
        return repeats @ marginals + stats.norm.logpdf(typical) + stats.halfnorm.logpdf(spread)

    reach = 4.5 / groups**0.5
    corner = np.array([1 - reach, max(between - reach, 0)])
    cell = (np.array([1, between]) + reach - corner) / _GRID
    places = np.indices((_GRID, _GRID)).reshape(2, -1).T
    heights = np.array([height(*point) for point in corner + cell * (places + 0.5)])
    shared = corner + cell * (places[_chosen(heights, rng)] + rng.random((_DRAWS, 2)))
    # No single group moves the shared parameters by much, so all may use the same draws of a new one.
    logs = rng.normal(shared[:, :1], shared[:, 1:], (_DRAWS, 20)).ravel()
    own = {
        str(group): np.exp(logs[_chosen(log_likelihoods(logs, totals[group], sizes[group]), rng), None])
        for group in range(min(groups, _COMPARED_GROUPS))
    }
    arguments = {
        "simulator": lambda rate, rng: rng.poisson(rate)[:, None],
        "prior": {
            "typical": Normal(0.0, 1.0),
            "between": HalfNormal(1.0),
            "rate": mtsinfer.per_group(lambda typical, between: LogNormal(typical, between)),
        },
        "observed": pd.DataFrame({"shop": owners, "sold": sold}),
        "by": "shop",
    }
    return Problem(
        arguments, shared, own, special.logsumexp(heights, b=cell.prod()) - special.gammaln(sold + 1).sum()
    )


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "schools": schools,
    "counts_100": partial(counts, groups=100),
    "counts_1000": partial(counts, groups=1000),
    "counts_alike": partial(counts, groups=200, between=0.0),
}


def measure(name: str, seed: int) -> dict[str, Any]:
    """Errors are in exact standard deviations. The seed picks the data as well as the fit's streams."""
    problem = PROBLEMS[name](seed)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = mtsinfer.fit_posterior(
            **problem.arguments, precision=_PRECISION, seed=seed, progress=False
        )
    seconds = time.process_time() - start
    off, spread = _apart(posterior.sample((_DRAWS,)).numpy(), problem.shared)
    own = [
        _apart(posterior.groups[label].sample((_DRAWS,)).numpy(), exact)[0]
        for label, exact in problem.own.items()
    ]
    table = posterior.summary()
    return {
        "problem": name,
        "seed": seed,
        "off": round(float(off.max()), 3),
        "spread": round(float(spread.max()), 3),
        "own_off_at_90%": round(float(np.quantile(own, 0.9)), 3),
        "mc_error": round(float((table["mc_error"] / table["sd"]).max()), 3),
        "evidence_off": round(float(posterior.log_evidence - problem.log_evidence), 2),
        "evidence_error": round(posterior.log_evidence_error, 2),
        "failed": [name for name, check in posterior.diagnostics.items() if not check.ok],
        "runs": posterior.record.simulations,
        "seconds": round(seconds),
        "gigabytes": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2),
    }


def scaling(seed: int) -> None:
    """Each size runs in a process of its own, so that its peak of memory is its own."""
    commands = [
        [sys.executable, "-m", "studies.groups", "accuracy", name, "--seeds", str(seed)]
        for name in ("counts_100", "counts_1000")
    ]
    found = [json.loads(subprocess.check_output(command)) for command in commands]
    print(*map(json.dumps, found), sep="\n")
    print(f"1,000 groups took {found[1]['seconds'] / found[0]['seconds']:.1f} times as long as 100.")


def _chosen(heights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(len(heights), _DRAWS, p=special.softmax(heights))


def _apart(draws: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the medians are off, and the factor on the central 68%."""
    own, true = (np.quantile(each, [0.16, 0.5, 0.84], axis=0) for each in (draws, exact))
    ratio = (own[2] - own[0]) / (true[2] - true[0])
    return 2 * np.abs(own[1] - true[1]) / (true[2] - true[0]), np.maximum(ratio, 1 / ratio)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["accuracy", "scaling"])
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    asked = parser.parse_intermixed_args()
    for each_seed in asked.seeds:
        if asked.study == "scaling":
            scaling(each_seed)
        else:
            for each_problem in asked.problems:
                print(json.dumps(measure(each_problem, each_seed)), flush=True)
