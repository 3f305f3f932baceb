"""Two decisions for the restaurant of :class:`FoodQueue`: how many cooks, and how fast to cook and pack."""

import torch
from torch import Tensor
from torch.distributions import Gamma

from mtsinfer.errors import InputError, number_above
from mtsinfer.simulators.queues import FoodQueue, serve

# The arrivals and the clerk of FoodQueue.
_ORDERS = 10
_ARRIVAL_RATE = 2.0
_CLERK = (3.0, 2.0)


def order_times(cooks: Tensor, theta: Tensor) -> Tensor:
    """The times ``(B, 10)`` of ten orders, with ``cooks`` ``(B,)`` and θ = (cook_time, pack_time)."""
    _require_two_parameters(theta)
    # Everything is drawn first, so that the same random numbers give the same orders for any number of cooks.
    blank = theta.new_empty(len(theta), _ORDERS)
    arrivals = (blank.exponential_() / _ARRIVAL_RATE).cumsum(1)
    taken = serve(arrivals, Gamma(*_CLERK).sample(blank.shape).to(blank), servers=1)
    cooking, packing = (column.expand_as(blank) for column in theta.split(1, 1))
    cooked = torch.empty_like(taken)
    for count in cooks.unique():
        rows = cooks == count
        cooked[rows] = serve(taken[rows], cooking[rows], servers=int(count))
    return serve(cooked, packing, servers=1) - arrivals


class Staffing:
    """The number of cooks, and the share of orders that take longer than ``promise``."""

    def __init__(self, promise: float = 15.0) -> None:
        self._promise = number_above(promise, "promise", 0)

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        late = order_times(x[:, 0], theta) > self._promise
        return torch.stack([x[:, 0], late.double().mean(1)], 1)


class KitchenCost:
    """An order's mean time in the restaurant, plus a price for each unit of speed above 1.

    The decision is (cooking speed, packing speed), which divide θ = (cook_time, pack_time).
    """

    def __init__(self, cooking_price: float = 0.5, packing_price: float = 0.1) -> None:
        self._prices = (cooking_price, packing_price)
        self._queue = FoodQueue()

    def __call__(self, speeds: Tensor, theta: Tensor) -> Tensor:
        queue = self._queue
        _require_two_parameters(theta)
        mean_arrival = (len(queue.output_names) + 1) / 2 / float(queue.arrival_rate)
        return queue(theta / speeds).mean(1) - mean_arrival + (speeds - 1) @ speeds.new_tensor(self._prices)


def _require_two_parameters(theta: Tensor) -> None:
    if theta.shape[1] != 2:
        raise InputError("The posterior must be of (cook_time, pack_time). Fit experiment=food_queue.")
