"""The steps by which a likelihood is trained, and the average of its weights along the way."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

# The rate rises over this many steps, while SOAP learns its bases.
_WARM_UP = 10
# Before its steady part, the average forgets over this share of all steps, or over at least _LEAST_MEMORY.
_MEMORY, _LEAST_MEMORY = 1 / 30, 16
# At a work of 1 there are this many steps.
_STEPS = 280
_LEAST_STEPS = 5
# Below about this many output values in a batch, a step costs Python's overhead and no less.
_BATCH_VALUES = 1500
_ROW_OVERHEAD = 3
_LEAST_BATCH = 24


class Schedule(NamedTuple):
    """The rate falls in a line from ``rate`` towards zero, but no lower than ``floor`` times that.

    Attributes:
        batch: the rows in a step.
        ramp: the share of the steps in which the line would reach zero. All later weights are averaged
            alike, as by Polyak and Ruppert, so that every row of those steps counts in the result.
    """

    steps: int
    batch: int
    rate: float
    ramp: float = 1.0
    floor: float = 0.0

    @classmethod
    def of(cls, steps: float, batch: float, rows: float, *rates: float) -> "Schedule":
        """In whole numbers, with no batch of much over half of the ``rows``."""
        return cls(max(round(steps), _LEAST_STEPS), int(min(batch, rows / 2 + 8)), *rates)


def steps_and_batch(work: float, passes: float) -> tuple[float, float]:
    """For rows that take so many ``passes`` each. More work goes partly into larger batches."""
    growth = max(work, 1) ** (1 / 3)
    return _STEPS * work / growth, growth * max(_BATCH_VALUES / (passes + _ROW_OVERHEAD), _LEAST_BATCH)


class Descent:
    """Takes the steps of a ``schedule``, and keeps in ``average`` the mean of the ``moving`` weights.

    Args:
        descend: takes one step, given its loss and its rate.
    """

    def __init__(
        self,
        descend: Callable[[Tensor, float], None],
        losses: Iterator[Tensor],
        schedule: Schedule,
        moving: nn.Module,
        average: nn.Module,
    ) -> None:
        self._descend, self._losses, self._schedule = descend, losses, schedule
        self._averaged, self._moving = (
            [part.data for part in side.parameters()] for side in (average, moving)
        )
        self.step, self.end, self._fall = 0, schedule.steps, torch.inf

    def advance(self, count: int) -> None:
        """Take ``count`` steps, or those that are left."""
        steady = self._schedule.ramp * self._schedule.steps
        memory = max(_MEMORY * self._schedule.steps, _LEAST_MEMORY)
        for _ in range(min(count, self.end - self.step)):
            self._descend(next(self._losses), self._rate())
            self.step += 1
            length = min(memory, (self.step + 2) / 3) + max(self.step - steady, 0)
            torch._foreach_lerp_(self._averaged, self._moving, 1 / length)

    def end_within(self, count: int) -> None:
        """Bring the rate down to zero in ``count`` more steps."""
        if self.end == self._schedule.steps and self.step + count < self.end:
            self._fall, self.end = self._rate() / count, self.step + count

    def _rate(self) -> float:
        steps, _, rate, ramp, floor = self._schedule
        share = min((self.step + 1) / _WARM_UP, max(1 - self.step / (ramp * steps), floor))
        return min(rate * share, self._fall * (self.end - self.step))
