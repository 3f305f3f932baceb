"""The exact answers to the portfolio and the queue of Xu's thesis."""

import math

import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.distributions import Poisson

from mtsinfer.decisions.examples.portfolio import INTEREST, TARGET, Portfolio
from mtsinfer.decisions.examples.slotted_queue import SlottedQueue

# More arrivals in one slot than the capacity and this many have no chance worth counting.
_MORE_ARRIVALS = 40


def mean_cost(portfolio: Portfolio, shares: Tensor, level: int | None = None) -> float:
    """The exact mean at a level, or in continuous time."""
    return float(shares @ _moments(portfolio, level) @ shares)


def optimum(portfolio: Portfolio, level: int | None = None) -> Tensor:
    """The shares with the least mean cost: M⁻¹1 rescaled, over the assets that are held at all."""
    root = torch.linalg.cholesky(_moments(portfolio, level))
    ones = torch.ones(portfolio.assets + 1, 1, dtype=torch.float64)
    right = torch.linalg.solve_triangular(root, ones, upper=False)[:, 0]
    shares = torch.from_numpy(nnls(root.T.numpy(), right.numpy())[0])
    return shares / shares.sum()


def _moments(portfolio: Portfolio, level: int | None) -> Tensor:
    """M = E (S − target)(S − target)ᵀ, so that the mean cost of shares w is wᵀMw."""
    if level is None:
        mean = portfolio.drift.exp()
        product = mean.outer(mean) * portfolio.covariance.exp()
    else:
        steps = 2**level
        growth = 1 + portfolio.drift / steps
        mean = growth**steps
        product = (growth.outer(growth) + portfolio.covariance / steps) ** steps
    excess = torch.cat([mean, mean.new_tensor([math.exp(INTEREST)])]) - TARGET
    return torch.block_diag(product - mean.outer(mean), mean.new_zeros(1, 1)) + excess.outer(excess)


def mean_length(queue: SlottedQueue) -> float:
    """At the horizon and from an empty start, by multiplying the transition matrices."""
    lengths = torch.arange(queue.capacity + 1)
    arrivals = torch.arange(queue.capacity + _MORE_ARRIVALS)
    ends = (lengths[:, None] + arrivals - 1).clamp(0, queue.capacity)
    chances = (lengths == 0).double()
    for time in range(1, queue.horizon + 1):
        law = Poisson(chances.new_tensor(queue.arrival_rate(time))).log_prob(arrivals.double()).exp()
        matrix = chances.new_zeros(len(lengths), len(lengths)).scatter_add(1, ends, law.expand(ends.shape))
        chances = chances @ matrix
    return float(chances @ lengths.double())
