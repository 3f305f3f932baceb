"""The queue of Xu's thesis, section 4.6."""

import math

import torch
from torch import Tensor

from mtsinfer.errors import whole_number


class SlottedQueue:
    """In slot t, Poisson(1.5 + 0.5 sin(πt / horizon)) customers come and one leaves the queue."""

    def __init__(self, horizon: int = 20, capacity: int = 20) -> None:
        self.horizon = whole_number(horizon, "horizon", minimum=1)
        self.capacity = whole_number(capacity, "capacity", minimum=1)

    def __call__(self, lengths: Tensor, time: int) -> Tensor:
        arrivals = torch.poisson(torch.full(lengths.shape, self.arrival_rate(time))).long()
        return (lengths + arrivals - 1).clamp(0, self.capacity)

    def arrival_rate(self, time: int) -> float:
        return 1.5 + 0.5 * math.sin(math.pi * time / self.horizon)
