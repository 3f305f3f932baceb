"""Logs whose likelihood is known. Each function takes the seed of its data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Uniform

from studies.series.exact import exact_draws
from studies.series.problems import Problem

_POPULATION = 300
_CLOSING = 240.0
_CLERKS = 3


def _problem(
    simulator: Callable[..., Any],
    box: list[tuple[float, float]],
    observed: Any,
    log_likelihood: Callable[..., Tensor],
) -> Problem:
    """``log_likelihood`` takes a column ``(n, 1)`` for each parameter."""
    prior = Uniform(*torch.tensor(box, dtype=torch.float32).T)

    def reference() -> Tensor:
        return exact_draws(prior, lambda theta: log_likelihood(*theta.T[..., None]).flatten())

    return Problem(simulator, prior, observed, reference, 10_000, {"batched": False})


def simulate_points(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points in no order, in the unit square. They thin out to the east and gather along a ridge."""
    expected, slope, width = theta
    candidates = rng.random((rng.poisson(expected), 2))
    chance = np.exp(-slope * candidates[:, 0] - 0.5 * ((candidates[:, 1] - 0.5) / width) ** 2)
    return candidates[rng.random(len(candidates)) < chance]


def points(seed: int) -> Problem:
    observed = simulate_points(np.array([400, 1.5, 0.25]), np.random.default_rng(seed))
    east, north = torch.from_numpy(observed).T

    def log_likelihood(expected: Tensor, slope: Tensor, width: Tensor) -> Tensor:
        across = -torch.expm1(-slope) / slope
        along = width * (2 * torch.pi) ** 0.5 * torch.erf(0.5 / width / 2**0.5)
        heights = expected.log() - slope * east - 0.5 * ((north - 0.5) / width) ** 2
        return heights.sum(1, True) - expected * across * along

    return _problem(simulate_points, [(50, 1000), (0.01, 4), (0.05, 0.6)], observed, log_likelihood)


def simulate_epidemic(theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The time and the three compartments after each infection or recovery, until nobody is ill."""
    contact, recovery = theta
    rows = [(0.0, _POPULATION - 5, 5, 0)]
    for wait, choice in zip(rng.exponential(size=2 * _POPULATION), rng.random(2 * _POPULATION), strict=True):
        time, well, ill, recovered = rows[-1]
        if not ill:
            break
        infection = contact * well / _POPULATION
        infected = int(choice * (infection + recovery) < infection)
        time += wait / (ill * (infection + recovery))
        rows.append((time, well - infected, ill + 2 * infected - 1, recovered + 1 - infected))
    return tuple(np.array(rows).T)


def epidemic(seed: int) -> Problem:
    observed = simulate_epidemic(np.array([0.6, 0.3]), np.random.default_rng(seed))
    time, well, ill, recovered = observed
    exposure = (np.diff(time) * (well * ill)[:-1]).sum() / _POPULATION
    illness = (np.diff(time) * ill[:-1]).sum()

    def log_likelihood(contact: Tensor, recovery: Tensor) -> Tensor:
        infections = (well[0] - well[-1]) * contact.log() - contact * exposure
        return infections + recovered[-1] * recovery.log() - recovery * illness

    return _problem(simulate_epidemic, [(0.1, 2), (0.05, 1)], observed, log_likelihood)


def simulate_chain(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cases of each generation after the first, until there are none. There may be no generation."""
    first, later = theta
    cases = [rng.poisson(first)]
    while cases[-1]:
        cases.append(rng.poisson(later * cases[-1]))
    return np.array(cases[:-1], dtype=float)


def chains(seed: int) -> Problem:
    """Twenty short outbreaks, some of them empty."""
    rng = np.random.default_rng(seed)
    observed = [simulate_chain(np.array([1.5, 0.7]), rng) for _ in range(20)]
    seeded = sum(chain[:1].sum() for chain in observed)
    total = sum(chain.sum() for chain in observed)

    def log_likelihood(first: Tensor, later: Tensor) -> Tensor:
        return seeded * first.log() - len(observed) * first + (total - seeded) * later.log() - total * later

    return _problem(simulate_chain, [(0.2, 5), (0.1, 0.95)], observed, log_likelihood)


def simulate_counter(theta: np.ndarray, rng: np.random.Generator, closing: float = _CLOSING) -> pd.DataFrame:
    """Customers of three clerks, in the order in which they leave. Their service times are lognormal."""
    rate, median, spread = theta
    arrived = np.sort(rng.uniform(0, closing, rng.poisson(rate * closing)))
    free = [0.0] * _CLERKS
    left = []
    for arrival, service in zip(
        arrived.tolist(), rng.lognormal(np.log(median), spread, len(arrived)).tolist(), strict=True
    ):
        free.sort()
        free[0] = max(arrival, free[0]) + service
        left.append(free[0])
    return pd.DataFrame({"left": left, "arrived": arrived}).sort_values("left")


def counter(seed: int, closing: float = _CLOSING) -> Problem:
    observed = simulate_counter(np.array([0.6, 3.5, 0.5]), np.random.default_rng(seed), closing).sort_values(
        "arrived"
    )
    free = [0.0] * _CLERKS
    services = []
    for arrival, departure in zip(observed["arrived"], observed["left"], strict=True):
        free.sort()
        services.append(departure - max(arrival, free[0]))
        free[0] = departure
    logs = torch.tensor(services).log()

    def log_likelihood(rate: Tensor, median: Tensor, spread: Tensor) -> Tensor:
        squares = len(logs) * (logs.var(correction=0) + (logs.mean() - median.log()).square())
        return len(logs) * (rate / spread).log() - rate * closing - squares / (2 * spread.square())

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        return simulate_counter(theta, rng, closing)

    return _problem(simulator, [(0.2, 1.2), (1, 6), (0.1, 1.2)], observed, log_likelihood)


PROBLEMS = (points, epidemic, chains, counter)
