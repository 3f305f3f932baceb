"""Two service counters to choose between, each with a mean service time that data must supply."""

import torch
from torch import Tensor

from mtsinfer.seeding import seeded
from mtsinfer.simulators.queues import serve

TRUE_MEANS = (0.6, 1.05)
_CUSTOMERS = 20


def one_server(theta: Tensor) -> Tensor:
    """The mean stay of 20 customers, who arrive at rate 1 and are served in exponential times of mean θ."""
    return _mean_stay(theta, servers=1)


def two_servers(theta: Tensor) -> Tensor:
    return _mean_stay(theta, servers=2)


def service_times(count: int = 200, seed: int = 0) -> list[Tensor]:
    """The same jobs timed at both counters: exponential, with ``TRUE_MEANS`` and a correlation of 1/2."""
    with seeded(seed, "service times"):
        first, other = torch.empty(2, count, dtype=torch.float64).exponential_()
        second = torch.where(torch.rand(count) < 0.5, first, other)
    return [TRUE_MEANS[0] * first, TRUE_MEANS[1] * second]


def _mean_stay(theta: Tensor, servers: int) -> Tensor:
    gaps, work = theta.new_empty(2, len(theta), _CUSTOMERS).exponential_()
    arrivals = gaps.cumsum(1)
    return (serve(arrivals, theta * work, servers) - arrivals).mean(1)
