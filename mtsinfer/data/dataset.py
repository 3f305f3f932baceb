"""Checked observations, as the methods take them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from mtsinfer.data.measurement import Measurement

# Fewer steps than this are not read as a series.
LEAST_STEPS = 16
# A map with a shorter side than this is nearly all edge, and is not read as a field.
LEAST_SIDE = 5
# A longer third axis is more likely a further dimension than the channels of a cell.
MOST_CHANNELS = 8
# A series of many channels usually has at least this many steps for each.
_STEPS_PER_CHANNEL = 4
# A channel of a field with up to this many values may hold categories.
MOST_CATEGORIES = 12


class Grid(NamedTuple):
    """The shape of a field, whose values come row by row with the channels of a cell side by side."""

    height: int
    width: int
    channels: int

    @property
    def cells(self) -> int:
        return self.height * self.width

    @property
    def slender(self) -> bool:
        """Whether its shape is more usual for a series, with a step in each row, than for a map."""
        return self.width * self.channels <= max(self.height / _STEPS_PER_CHANNEL, MOST_CHANNELS)


def grid_of(shape: Sequence[int], width: int) -> Grid | None:
    """The field that a run's ``width`` values may be, if they came in this ``shape``."""
    axes = [size for size in shape if size > 1]
    if math.prod(axes) != width or len(axes) not in (2, 3):
        return None
    grid = Grid(axes[0], axes[1], math.prod(axes[2:]))
    return grid if min(grid.height, grid.width) >= LEAST_SIDE and grid.channels <= MOST_CHANNELS else None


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
        grid: the shape of a run, if it may be a field.
        events: the rows of each observation, where their number varies; ``values`` then holds their counts.
        stand_ins: ``(k,)``, the numbers that stand for blanks here and in the runs, if blanks are outcomes.
        unrecorded: whether failures went unrecorded, so that the data are given that a run succeeded.
    """

    values: Tensor
    names: list[str]
    context: Tensor | None = None
    context_names: tuple[str, ...] = ()
    channels: int = 1
    notes: tuple[str, ...] = ()
    noise: Measurement | None = None
    grid: Grid | None = None
    events: Any = None
    stand_ins: Tensor | None = None
    unrecorded: bool = False

    @property
    def steps(self) -> int:
        return self.values.shape[1] // self.channels
