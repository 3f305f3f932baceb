"""How a robust fit reads an observation: as a row, a series or a field."""

from mtsinfer.data.dataset import LEAST_STEPS, Dataset


def shape_of(data: Dataset) -> tuple[int, ...]:
    """That of one observation, with its channels last. All values of a row count as channels."""
    if data.grid is not None and not data.grid.slender:
        return tuple(data.grid)
    if data.steps >= LEAST_STEPS:
        return data.steps, data.channels
    return (data.values.shape[1],)
