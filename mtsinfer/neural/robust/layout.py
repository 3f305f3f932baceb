"""How a robust fit reads an observation: as a row, a series or a field."""

import re

from mtsinfer.data.dataset import LEAST_STEPS, Dataset

# More values than this are steps, whatever they are called.
_WIDEST_ROW = 64


def shape_of(data: Dataset) -> tuple[int, ...]:
    """That of one observation, with its channels last. All values of a row count as channels."""
    width = data.values.shape[1]
    if data.grid is not None and not data.grid.slender:
        return tuple(data.grid)
    if data.steps < LEAST_STEPS or (width <= _WIDEST_ROW and _are_unlike(data)):
        return (width,)
    return data.steps, data.channels


def _are_unlike(data: Dataset) -> bool:
    """Whether the names show that the values differ in kind, so that their mean would say little."""
    stems = {re.sub(r"\d", "", name) for name in data.names}
    return stems == {"summary_"} or len(stems) > LEAST_STEPS / 2
