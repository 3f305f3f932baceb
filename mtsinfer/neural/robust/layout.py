"""How a robust fit reads an observation: as a row, a series or a field."""

from mtsinfer.data.dataset import LEAST_STEPS, MOST_CHANNELS, Dataset


def shape_of(data: Dataset) -> tuple[int, ...]:
    """That of one observation, with its channels last. All values of a row count as channels."""
    # A narrower grid is more likely a series with several channels.
    if data.grid is not None and (data.grid.channels > 1 or data.grid.width > MOST_CHANNELS):
        return tuple(data.grid)
    if data.steps >= LEAST_STEPS:
        return data.steps, data.channels
    return (data.values.shape[1],)
