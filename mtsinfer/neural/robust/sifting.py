"""Takes the gross values out of the data, and names them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.events import Events
from mtsinfer.neural.robust.gross import gross_values
from mtsinfer.neural.state import Runs

# The events of logs are judged as rows, against so many of the runs'.
_MOST_ROWS = 40_000
# A model that is too simple has the tails wrong, and trimming the data's would bias their means. So a value
# must then miss by this many times as much.
_MISFIT_MARGIN = 1.5


class Sifted(NamedTuple):
    """The ``data`` that remain, the ``names`` of the values set aside, and which observations are left."""

    data: Dataset
    names: list[str]
    rows: Tensor


def sift(
    data: Dataset, runs: Runs, suspicious: bool, too_simple: bool = False, labels: Sequence[str] = ()
) -> Sifted:
    """A gross value becomes a gap.

    Args:
        too_simple: whether the model is known not to fit the data as a whole, and so is a poor judge.
        labels: what to call each observation, if not by its number.
    """
    margin = _MISFIT_MARGIN if too_simple else 1.0
    if data.events is not None:
        return _sift_logs(data, runs, suspicious, margin, labels)
    return without(data, gross_values(data, runs, suspicious, margin), labels)


def without(data: Dataset, aside: Tensor, labels: Sequence[str] = ()) -> Sifted:
    """The data with gaps for the marked values. An empty cell that is an outcome stays."""
    if data.stand_ins is not None:
        aside = aside & (data.values != data.stand_ins)
    names = [
        f"{data.names[column]} = {data.values[row, column]:.6g}{_among(row, data, labels)}"
        for row, column in aside.nonzero().tolist()
    ]
    values = data.values.masked_fill(aside, torch.nan)
    # An observation with nothing left would only give the likelihood another pattern of gaps to learn.
    rows = values.isfinite().any(1) | ~aside.any(1)
    context = None if data.context is None else data.context[rows]
    return Sifted(data._replace(values=values[rows], context=context), names, rows)


def _sift_logs(data: Dataset, runs: Runs, suspicious: bool, margin: float, labels: Sequence[str]) -> Sifted:
    """A log can have no gaps, so the whole event goes."""
    assert runs.events is not None
    logs: Events = data.events.compact()
    rows = runs.events.compact().values
    rows = rows[torch.randperm(len(rows))[:_MOST_ROWS]]
    simulated = Runs(rows[:, :0], rows)
    aside = gross_values(Dataset(logs.values, [], channels=logs.width), simulated, suspicious, margin)
    owners = torch.arange(len(logs)).repeat_interleave(logs.counts)
    kept = ~aside.any(1)
    numbers = torch.arange(len(owners)) + 1 - logs.starts[owners]
    names = [
        f"event {numbers[row]} ({_cells(logs, row)}){_among(int(owners[row]), data, labels)}"
        for row in (~kept).nonzero()[:, 0].tolist()
    ]
    counts = owners[kept].bincount(minlength=len(logs))
    events = Events(logs.values[kept], counts.cumsum(0) - counts, counts, logs.names)
    remaining = data._replace(values=counts[:, None].double(), events=events)
    return Sifted(remaining, names, torch.ones(len(logs), dtype=torch.bool))


def _cells(logs: Events, row: int) -> str:
    """Where two of an event's values contradict each other, either may be the wrong one."""
    cells = zip(logs.labels, logs.values[row], strict=True)
    return ", ".join(f"{label} = {value:.6g}" for label, value in cells if value.isfinite())


def _among(row: int, data: Dataset, labels: Sequence[str]) -> str:
    if labels:
        return f" in {labels[row]}"
    return f" in observation {row + 1}" if len(data.values) > 1 else ""
