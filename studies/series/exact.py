"""Problems whose likelihood can be computed, with data simulated from the model."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal, Poisson, Uniform

from mtsinfer.seeding import seeded
from studies.series.problems import Problem, markov_chain

_PARTICLES, _MOVES = 2000, 6


def _problem(
    simulator: Callable[..., Tensor],
    box: Sequence[tuple[float, float]],
    truth: list[float],
    log_likelihood: Callable[[Tensor, Tensor], Tensor],
    hidden: Callable[[Tensor], Tensor] | None = None,
    rows: int = 1,
    budget: int = 10_000,
) -> Problem:
    """``hidden`` marks the cells of the simulated data that become gaps."""
    with seeded(1, "data"):
        observed = simulator(torch.tensor(truth).expand(rows, -1)).double().squeeze(0)
        observed = observed if hidden is None else observed.masked_fill(hidden(observed), torch.nan)
    prior = Uniform(*torch.tensor(box).float().T)
    arguments: dict[str, Any] = {} if hidden is None else {"missing": "ignore"}
    return Problem(
        simulator,
        prior,
        observed,
        lambda: exact_draws(prior, lambda theta: log_likelihood(theta, observed)),
        budget,
        arguments,
    )


def exact_draws(prior: Uniform, log_likelihood: Callable[[Tensor], Tensor]) -> Tensor:
    """Sequential Monte Carlo with random-walk moves. It shares no code with the package's sampler."""

    def evaluated(theta: Tensor) -> Tensor:
        inside = ((theta > prior.low) & (theta < prior.high)).all(-1)
        safe = theta.where(inside[:, None], prior.mean)
        return log_likelihood(safe).nan_to_num(-1e300, neginf=-1e300).where(inside, -math.inf)

    with seeded(0, "exact"):
        theta, power = prior.sample((_PARTICLES,)).double(), 0.0
        values = evaluated(theta)
        while power < 1:
            step = 1 - power
            while (step * values).softmax(0).square().sum() > 2 / _PARTICLES:
                step *= 0.7
            kept, power = torch.multinomial((step * values).softmax(0), _PARTICLES, True), power + step
            theta, values = theta[kept], values[kept]
            factor = torch.linalg.cholesky(torch.atleast_2d(theta.T.cov())) * 2 / theta.shape[1] ** 0.5
            for _ in range(_MOVES * (1 if power < 1 else 8)):
                tried = theta + torch.randn_like(theta) @ factor.T
                found = evaluated(tried)
                moved = torch.rand_like(values).log() < power * (found - values)
                theta, values = tried.where(moved[:, None], theta), found.where(moved, values)
    return theta


def _autoregression(memory: Tensor, shocks: Tensor) -> Tensor:
    """xₜ = memory · xₜ₋₁ + shockₜ from zero, for ``memory`` ``(B,)`` and ``shocks`` ``(B, T)``."""
    path = shocks.T.clone()
    for before, now in itertools.pairwise(path):
        now += memory * before
    return path.T


def _kalman(departures: Tensor, memory: Tensor, shock: Tensor, noise: Tensor | float) -> Tensor:
    """The log likelihood of that autoregression seen with noise. ``departures`` ``(B, T)`` may have gaps."""
    mean, variance, total = np.zeros((3, len(memory)))
    rate, added, error = memory.numpy(), shock.numpy() ** 2, np.asarray(noise) ** 2
    for value in departures.T.numpy():
        mean, variance = rate * mean, rate**2 * variance + added
        if not np.isnan(value[0]):
            spread = variance + error
            total = total - ((value - mean) ** 2 / spread + np.log(spread)) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * error / spread
    return torch.from_numpy(total)


def gappy_autoregression() -> Problem:
    """300 steps, of which a fifth at random and a stretch of 40 are missing."""

    def simulator(theta: Tensor) -> Tensor:
        return theta[:, :1] + _autoregression(theta[:, 1], theta[:, 2:] * torch.randn(len(theta), 300))

    def log_likelihood(theta: Tensor, y: Tensor) -> Tensor:
        return _kalman(y - theta[:, :1], theta[:, 1], theta[:, 2], 0.0)

    def hidden(y: Tensor) -> Tensor:
        return (torch.rand(300) < 0.2).index_fill(0, torch.arange(150, 190), True)

    return _problem(simulator, [(-3, 3), (-0.99, 0.99), (0.1, 2)], [1.0, 0.8, 0.6], log_likelihood, hidden)


def gappy_rows(count: int = 30) -> Problem:
    """Rows of four correlated outputs, each of whose cells is missing with the chance 0.3."""

    def law(theta: Tensor) -> tuple[Tensor, Tensor]:
        first, second, correlation = theta.unbind(-1)
        covariance = correlation[:, None, None] + (1 - correlation[:, None, None]) * torch.eye(4)
        return torch.stack([first, second, first + second, first * second], -1), covariance

    def log_likelihood(theta: Tensor, rows: Tensor) -> Tensor:
        (mean, covariance), total = law(theta), torch.zeros_like(theta[:, 0])
        for row, seen in zip(rows, rows.isfinite(), strict=True):
            if seen.any():
                total += MultivariateNormal(
                    mean[:, seen], covariance[:, seen][..., seen], validate_args=False
                ).log_prob(row[seen])
        return total

    return _problem(
        lambda theta: MultivariateNormal(*law(theta)).sample(),
        [(-3, 3), (-3, 3), (0, 0.95)],
        [1.0, -0.5, 0.6],
        log_likelihood,
        lambda rows: torch.rand(rows.shape) < 0.3,
        rows=count,
    )


def seasonal_trend() -> Problem:
    """A trend, a season of 12 steps, and a slow hidden state under noise, for 240 steps."""
    time = torch.arange(240)

    def course(theta: Tensor) -> Tensor:
        return theta[:, :1] * time / 240 + theta[:, 1:2] * (2 * math.pi * time / 12).sin()

    def simulator(theta: Tensor) -> Tensor:
        hidden, noise = theta.T[3:, :, None] * torch.randn(2, len(theta), 240)
        return course(theta) + _autoregression(theta[:, 2], hidden) + noise

    def log_likelihood(theta: Tensor, y: Tensor) -> Tensor:
        return _kalman(y - course(theta), *theta.T[2:])

    box = [(-10, 10), (0, 5), (0, 0.99), (0.05, 1), (0.1, 2)]
    return _problem(simulator, box, [4.0, 2.0, 0.9, 0.3, 0.6], log_likelihood)


def two_counts() -> Problem:
    """Two channels of Poisson counts for 300 steps. Each excites itself, and the first also the second."""

    def rate(theta: Tensor, before: Tensor, counts: Tensor) -> Tensor:
        crossing = theta[:, 3:] * counts[..., :1] * torch.tensor([0, 1])
        return theta[:, :1] + theta[:, 1:2] * counts + theta[:, 2:3] * before + crossing

    def simulator(theta: Tensor) -> Tensor:
        rates, path = torch.ones(len(theta), 2), []
        for _ in range(300):
            path.append(torch.poisson(rates))
            rates = rate(theta, rates, path[-1]).clamp(max=1e15)
        return torch.stack(path, 1)

    def log_likelihood(theta: Tensor, y: Tensor) -> Tensor:
        rates, total = torch.ones_like(theta[:, :2]), torch.zeros_like(theta[:, 0])
        for counts in y:
            total, rates = total + Poisson(rates, False).log_prob(counts).sum(-1), rate(theta, rates, counts)
        return total

    return _problem(simulator, [(0.05, 3), (0, 0.9), (0, 0.9), (0, 1)], [0.5, 0.3, 0.4, 0.25], log_likelihood)


def faint_states() -> Problem:
    """Two hidden states whose means are only 1.5 standard deviations apart, for 400 steps."""

    def simulator(theta: Tensor) -> Tensor:
        return theta[:, 2:3] * markov_chain(theta[:, :2], 400) + theta[:, 3:] * torch.randn(len(theta), 400)

    def log_likelihood(theta: Tensor, y: Tensor) -> Tensor:
        stay, states = theta[:, :2], Normal(theta[:, 2:3] * torch.arange(2), theta[:, 3:], False)
        chances, total = torch.full_like(stay, 0.5), torch.zeros_like(stay[:, 0])
        for value in y:
            joint = chances * states.log_prob(value).exp()
            total, chances = total + joint.sum(-1).log(), joint / joint.sum(-1, True)
            chances = chances * stay + (chances * (1 - stay)).flip(-1)
        return total

    return _problem(simulator, [(0.5, 1), (0.5, 1), (0, 4), (0.3, 2)], [0.95, 0.9, 1.5, 1.0], log_likelihood)


def long_curve() -> Problem:
    """A damped wave at 600 times, with independent noise."""
    time = torch.linspace(0, 10, 600)

    def law(theta: Tensor) -> Normal:
        return Normal(
            theta[:, :1] * (-theta[:, 1:2] * time).exp() * (theta[:, 2:3] * time).cos(), theta[:, 3:], False
        )

    box = [(0.5, 5), (0, 1), (1, 3), (0.05, 1)]
    return _problem(
        lambda theta: law(theta).sample(),
        box,
        [3.0, 0.3, 2.0, 0.3],
        lambda theta, y: law(theta).log_prob(y).sum(-1),
    )


EXACT = (gappy_autoregression, gappy_rows, seasonal_trend, two_counts, faint_states, long_curve)
