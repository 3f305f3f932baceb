"""Checked observations, as the methods take them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from mtsinfer.data.measurement import Measurement

# Fewer steps than this are not read as a series.
LEAST_STEPS = 16


def channel_count(shape: Sequence[int], width: int) -> int:
    """How many of a run's ``width`` values make one step, if they came in this ``shape``."""
    axes = [size for size in shape if size > 1]
    return math.prod(axes[1:]) if math.prod(axes) == width else 1


class Dataset(NamedTuple):
    """N observations that are independent given θ. A series is one observation.

    Attributes:
        values: ``(N, k)`` float64, after any summary function. A cell that was not observed is NaN.
        names: a name for each of the k columns.
        context: ``(N, c)``, what each observation depends on besides θ.
        channels: how many columns make one step, if the columns are read as a series.
        notes: what was read from the data's source, and what was left out.
        noise: how they were measured, if the simulator gives only their noise-free values.
    """

    values: Tensor
    names: list[str]
    context: Tensor | None = None
    context_names: tuple[str, ...] = ()
    channels: int = 1
    notes: tuple[str, ...] = ()
    noise: Measurement | None = None

    @property
    def steps(self) -> int:
        return self.values.shape[1] // self.channels
