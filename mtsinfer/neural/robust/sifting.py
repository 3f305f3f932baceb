"""Takes the gross values out of the data, and names them."""

from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.events import Events
from mtsinfer.neural.robust.gross import gross_values
from mtsinfer.neural.robust.layout import shape_of
from mtsinfer.neural.state import Runs

# Where steps or events are judged as rows, so many of the runs' are drawn.
_MOST_ROWS = 40_000
# A model that is too simple has the tails wrong, and trimming the data's would bias their means. So a value
# must then miss by this many times as much.
_MISFIT_MARGIN = 2.0


class Sifted(NamedTuple):
    """The ``data`` that remain, and the ``names`` of the values that were set aside."""

    data: Dataset
    names: list[str]


def sift(data: Dataset, runs: Runs, suspicious: bool, too_simple: bool = False) -> Sifted:
    """A gross value becomes a gap. A model that is ``too_simple`` throughout is a poor judge of those."""
    margin = _MISFIT_MARGIN if too_simple else 1.0
    if data.events is not None:
        return _sift_logs(data, runs, suspicious, margin)
    shape = shape_of(data)
    if too_simple and len(shape) > 1:
        # Such a model may have the timing wrong too, so a value is held against those of all places.
        places = Dataset(data.values.reshape(-1, shape[-1]), [], channels=shape[-1])
        pooled = _as_runs(runs.outputs.reshape(-1, shape[-1]))
        aside = gross_values(places, pooled, suspicious, too_simple, margin).view_as(data.values)
    else:
        aside = gross_values(data, runs, suspicious, too_simple, margin)
    if data.stand_ins is not None:
        aside &= data.values != data.stand_ins
    names = [
        f"{data.names[column]} = {data.values[row, column]:.6g}" + _among(row, data, "observation")
        for row, column in aside.nonzero().tolist()
    ]
    values = data.values.masked_fill(aside, torch.nan)
    # An observation with nothing left would only give the likelihood another pattern of gaps to learn.
    rows = values.isfinite().any(1) | ~aside.any(1)
    context = None if data.context is None else data.context[rows]
    return Sifted(data._replace(values=values[rows], context=context), names)


def _sift_logs(data: Dataset, runs: Runs, suspicious: bool, margin: float) -> Sifted:
    """A log can have no gaps, so the whole event goes."""
    assert runs.events is not None
    logs: Events = data.events.compact()
    simulated = _as_runs(runs.events.compact().values)
    aside = gross_values(Dataset(logs.values, [], channels=logs.width), simulated, suspicious, margin=margin)
    owners = torch.arange(len(logs)).repeat_interleave(logs.counts)
    names = [
        f"event {row + 1 - logs.starts[owners[row]]}{_among(int(owners[row]), data, 'log')}, with "
        f"{logs.labels[column]} = {logs.values[row, column]:.6g}"
        for row, column in aside.nonzero().tolist()
    ]
    kept = ~aside.any(1)
    counts = owners[kept].bincount(minlength=len(logs))
    remaining = Events(logs.values[kept], counts.cumsum(0) - counts, counts, logs.names)
    return Sifted(data._replace(values=counts[:, None].double(), events=remaining), names)


def _as_runs(rows: Tensor) -> Runs:
    rows = rows[torch.randperm(len(rows))[:_MOST_ROWS]]
    return Runs(rows[:, :0], rows)


def _among(row: int, data: Dataset, noun: str) -> str:
    return f" in {noun} {row + 1}" if len(data.values) > 1 else ""
