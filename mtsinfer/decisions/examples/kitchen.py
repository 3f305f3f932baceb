"""How much faster the restaurant of :class:`FoodQueue` should cook and pack."""

from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.simulators.queues import FoodQueue


class KitchenCost:
    """An order's mean time in the restaurant, plus a price for each unit of speed above 1.

    The decision is (cooking speed, packing speed), which divide θ = (cook_time, pack_time).
    """

    def __init__(self, cooking_price: float = 0.5, packing_price: float = 0.1) -> None:
        self._prices = (cooking_price, packing_price)
        self._queue = FoodQueue()

    def __call__(self, speeds: Tensor, theta: Tensor) -> Tensor:
        queue = self._queue
        if theta.shape != speeds.shape:
            raise InputError(f"The posterior must be of {queue.parameter_names}. Fit experiment=food_queue.")
        mean_arrival = (len(queue.output_names) + 1) / 2 / float(queue.arrival_rate)
        return queue(theta / speeds).mean(1) - mean_arrival + (speeds - 1) @ speeds.new_tensor(self._prices)
