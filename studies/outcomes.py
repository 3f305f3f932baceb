"""Fits with timeouts, detection limits and angles, each against its exact posterior on a grid.

python -m studies.outcomes [NAME ...] [--seeds 0 1 2]

A seed picks both the data and the fit's own streams.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from torch.distributions import Uniform

import mtsinfer
from mtsinfer.errors import CheckWarning

Array = np.ndarray

NODES = 300
DRAWS = 20_000
# The density of a wrapped normal sums over these turns.
TURNS = math.tau * np.arange(-2, 3)


class Problem(NamedTuple):
    """``log_density`` takes one run's output, and a column of values for each parameter."""

    simulate: Callable[..., Array]
    log_density: Callable[..., Array]
    bounds: Mapping[str, tuple[float, float]]
    truth: list[float]
    size: int
    options: dict[str, Any]


def wrapped(angles: Array) -> Array:
    return (angles + math.pi) % math.tau - math.pi


def deadline() -> Problem:
    """A choice and its time, of which neither is known after a deadline."""
    limit = 1.2

    def simulate(speed: Array, bias: Array, rng: np.random.Generator) -> Array:
        times = rng.lognormal(-speed, 0.5)
        choices = rng.random(len(speed)) < special.expit(bias)
        return np.where(times[:, None] > limit, np.nan, np.c_[times, choices])

    def log_density(row: Array, speed: Array, bias: Array) -> Array:
        law = stats.lognorm(0.5, scale=np.exp(-speed))
        if np.isnan(row[0]):
            return law.logsf(limit)
        return law.logpdf(row[0]) + stats.bernoulli(special.expit(bias)).logpmf(row[1])

    bounds = {"speed": (-1, 2), "bias": (-3, 3)}
    return Problem(simulate, log_density, bounds, [0.0, 0.8], 50, {"missing": "outcome"})


def _assay(hours: Array, size: int) -> Problem:
    limit = 0.1

    def simulate(start: Array, rate: Array, rng: np.random.Generator) -> Array:
        levels = rng.lognormal(start[:, None] - rate[:, None] * hours, 0.4)
        return np.where(levels < limit, np.nan, levels)

    def log_density(row: Array, start: Array, rate: Array) -> Array:
        law = stats.norm(start[:, None] - rate[:, None] * hours, 0.4)
        return np.where(np.isnan(row), law.logcdf(math.log(limit)), law.logpdf(np.log(row))).sum(1)

    bounds = {"start": (-2, 2), "rate": (0, 1)}
    return Problem(simulate, log_density, bounds, [0.0, 0.3], size, {"missing": "outcome"})


def assay() -> Problem:
    """Three levels of each of 15 patients, which are empty below a limit of detection."""
    return _assay(np.array([1.0, 6.0, 9.0]), 15)


def fading() -> Problem:
    """One series of 30 such levels."""
    return _assay(np.linspace(0, 12, 30), 1)


def recruits() -> Problem:
    """Heights, of which nobody recorded those below a least one."""
    least = 165.0

    def simulate(mean: Array, spread: Array, rng: np.random.Generator) -> Array:
        heights = rng.normal(mean, spread)
        return np.where(heights < least, np.nan, heights)

    def log_density(row: Array, mean: Array, spread: Array) -> Array:
        law = stats.norm(mean, spread)
        return law.logpdf(row[0]) - law.logsf(least)

    bounds = {"mean": (160, 180), "spread": (4, 12)}
    return Problem(simulate, log_density, bounds, [169, 7], 40, {"failed": "unrecorded"})


def clock() -> Problem:
    """Times of day that peak at midnight."""
    hour = math.tau / 24

    def simulate(peak: Array, sharpness: Array, rng: np.random.Generator) -> Array:
        return rng.vonmises(hour * peak, sharpness) / hour % 24

    def log_density(row: Array, peak: Array, sharpness: Array) -> Array:
        return stats.vonmises.logpdf(hour * (row[0] - peak), sharpness)

    bounds = {"peak": (0, 24), "sharpness": (0.2, 6)}
    return Problem(simulate, log_density, bounds, [23.9, 2.0], 30, {"periodic": ["peak"]})


def vague() -> Problem:
    """Two poor bearings, whose posterior goes all around the circle."""

    def simulate(direction: Array, rng: np.random.Generator) -> Array:
        return rng.vonmises(direction, 0.8)

    def log_density(row: Array, direction: Array) -> Array:
        return 0.8 * np.cos(row[0] - direction)

    bounds = {"direction": (-math.pi, math.pi)}
    return Problem(simulate, log_density, bounds, [3.0], 2, {"periodic": ["direction"]})


def axis() -> Problem:
    """An axis shows its direction only faintly, which leaves two opposite modes."""

    def means(direction: Array) -> Array:
        return np.c_[np.cos(2 * direction), np.sin(2 * direction), 0.1 * np.cos(direction)]

    def simulate(direction: Array, rng: np.random.Generator) -> Array:
        return rng.normal(means(direction), 0.3)

    def log_density(row: Array, direction: Array) -> Array:
        return stats.norm.logpdf(row, means(direction), 0.3).sum(1)

    bounds = {"direction": (-math.pi, math.pi)}
    return Problem(simulate, log_density, bounds, [3.1], 1, {"periodic": ["direction"]})


def headings() -> Problem:
    """A series of 40 headings, which drift around the circle."""

    def simulate(turning: Array, noise: Array, rng: np.random.Generator) -> Array:
        return wrapped(rng.normal(turning, noise, (40, len(noise))).cumsum(0).T)

    def log_density(row: Array, turning: Array, noise: Array) -> Array:
        steps = wrapped(np.diff(row, prepend=0))[:, None, None] + TURNS[:, None]
        return special.logsumexp(stats.norm.logpdf(steps, turning, noise), 1).sum(0)

    return Problem(simulate, log_density, {"turning": (-1, 1), "noise": (0.1, 1)}, [0.3, 0.4], 1, {})


PROBLEMS = {each.__name__: each for each in (deadline, assay, fading, recruits, clock, vague, axis, headings)}


def observe(problem: Problem, seed: int) -> Array:
    truth = np.tile(problem.truth, (10 * problem.size, 1)).T
    rows = problem.simulate(*truth, np.random.default_rng(seed)).reshape(10 * problem.size, -1)
    if "failed" in problem.options:
        rows = rows[~np.isnan(rows).any(1)]
    return rows[: problem.size]


def exact_draws(problem: Problem, observed: Array) -> Array:
    lower, upper = np.array(list(problem.bounds.values()), float).T
    cells = np.stack(np.meshgrid(*[np.arange(NODES)] * len(lower)), -1).reshape(-1, len(lower))
    grid = lower + (upper - lower) * (cells + 0.5) / NODES
    chances = special.softmax(sum(problem.log_density(row, *grid.T) for row in observed))
    rng = np.random.default_rng(0)
    inside = rng.uniform(-0.5, 0.5, (DRAWS, len(lower))) * (upper - lower) / NODES
    return rng.choice(grid, DRAWS, p=chances) + inside


def errors(posterior: Any, exact: Array) -> tuple[float, float, float]:
    """The worst error of a median in exact standard deviations, of a spread, and of a probability."""
    draws = posterior.sample(DRAWS).double().numpy()
    support = posterior.support
    middle = support.unrolled(support.lower.new_tensor(exact)).mean(0)
    draws, exact = (support.wrapped(middle.new_tensor(each), middle).numpy() for each in (draws, exact))
    own, reference = (np.quantile(each, [0.16, 0.5, 0.84], axis=0) for each in (draws, exact))
    width = reference[2] - reference[0]
    off = 2 * np.abs(own[1] - reference[1]) / width
    spread = np.exp(np.abs(np.log((own[2] - own[0]) / width)))
    return off.max(), spread.max(), stats.ks_2samp(draws, exact, method="asymp").statistic.max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CheckWarning)
    for name in arguments.names:
        problem = PROBLEMS[name]()
        prior = {key: Uniform(float(low), float(high)) for key, (low, high) in problem.bounds.items()}
        for seed in arguments.seeds:
            observed = observe(problem, seed)
            start = time.process_time()
            posterior = mtsinfer.fit_posterior(
                problem.simulate, prior, observed, seed=seed, progress=False, **problem.options
            )
            seconds = time.process_time() - start
            off, spread, distance = errors(posterior, exact_draws(problem, observed))
            failed = [check.name for check in posterior.diagnostics.values() if not check.ok]
            print(
                f"{name:9} seed {seed}  median {off:.2f}  spread {spread:.2f}  probability {distance:.2f}  "
                f"{posterior.record.settings['likelihood']}  {seconds:.0f} s  failed {failed}",
                flush=True,
            )


if __name__ == "__main__":
    main()
