"""Drawing by weight without chance repeats, which would add as much noise as halving the data."""

import torch
from torch import Tensor


def systematic(weights: Tensor, count: int) -> Tensor:
    """``count`` indices in random order, each as nearly in proportion to its weight as can be."""
    bounds = weights.double().cumsum(0)
    places = (torch.arange(count) + torch.rand((), dtype=torch.float64)) * (bounds[-1] / count)
    return torch.searchsorted(bounds[:-1], places, right=True)[torch.randperm(count)]


class Epochs:
    """An endless stream of indices, which goes through all those of full weight before it repeats one."""

    def __init__(self, weights: Tensor) -> None:
        self.weights, self._waiting = weights, torch.empty(0, dtype=torch.long)

    def take(self, count: int) -> Tensor:
        size = max(round(float(self.weights.sum() / self.weights.max())), 1)
        fresh = [systematic(self.weights, size) for _ in range(-((len(self._waiting) - count) // size))]
        taken, self._waiting = torch.cat([self._waiting, *fresh]).tensor_split([count])
        return taken


def in_turn(rows: Tensor, count: int) -> Tensor:
    """``count`` of the ``rows`` in random order, each as nearly equally often as can be."""
    return rows[torch.randperm(max(count, len(rows)))[:count] % len(rows)]
