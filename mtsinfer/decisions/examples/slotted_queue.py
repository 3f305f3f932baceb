"""The queue of Xu's thesis, section 4.6, whose forecast is known exactly."""

import math

import torch
from torch import Tensor
from torch.distributions import Poisson

from mtsinfer.errors import whole_number


class SlottedQueue:
    """In slot t, Poisson(1.5 + 0.5 sin(πt / horizon)) customers come and one leaves the queue."""

    def __init__(self, horizon: int = 20, capacity: int = 20) -> None:
        self.horizon = whole_number(horizon, "horizon", minimum=1)
        self.capacity = whole_number(capacity, "capacity", minimum=1)

    def __call__(self, lengths: Tensor, time: int) -> Tensor:
        arrivals = torch.poisson(torch.full(lengths.shape, self._rate(time))).long()
        return (lengths + arrivals - 1).clamp(0, self.capacity)

    def mean_length(self) -> float:
        """At the horizon and from an empty start, by multiplying the transition matrices."""
        lengths = torch.arange(self.capacity + 1)
        arrivals = torch.arange(self.capacity + 40)
        ends = (lengths[:, None] + arrivals - 1).clamp(0, self.capacity)
        chances = (lengths == 0).double()
        for time in range(1, self.horizon + 1):
            law = Poisson(chances.new_tensor(self._rate(time))).log_prob(arrivals.double()).exp()
            matrix = chances.new_zeros(len(lengths), len(lengths)).scatter_add(
                1, ends, law.expand(ends.shape)
            )
            chances = chances @ matrix
        return float(chances @ lengths.double())

    def _rate(self, time: int) -> float:
        return 1.5 + 0.5 * math.sin(math.pi * time / self.horizon)
