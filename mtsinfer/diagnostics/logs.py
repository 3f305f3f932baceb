"""Simple named statistics of logs: how many events there are, their waits and marks, and their clustering."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.relations import Relations
from mtsinfer.diagnostics.spacing import neighbour_distances
from mtsinfer.events import Block, Events

# A wider table has the statistics of its first columns only.
_MOST_COLUMNS = 12
# Rows in no order are points, whose clustering is measured, in up to this many dimensions.
_MOST_DIMENSIONS = 3
# Bursts show in the time that so many events in a row take.
_BURST = 5
# A statistic is rounded to this share of its column's usual size, or rounding errors would count as misfit.
_RESOLUTION = 1e-4


class LogStatistics:
    """Those that suit some ``observed`` logs. The first of the ``runs`` show how the columns are related.

    Attributes:
        names: the first is the number of events.
        plain: which are that number, or a plain mean.
        observed: ``(N, s)``, their values in the data.
    """

    def __init__(self, observed: Events, runs: Events) -> None:
        relations = Relations.fit(runs, observed)
        sample = [relations.arranged(block) for block in runs.within(10_000).blocks()]
        rows = torch.cat([relations.origin[None], *(block.rows[block.real] for block in sample)])
        steps = torch.cat([block.rows.diff(dim=1)[block.real[:, 1:]] for block in sample] + [rows[:1] * 0])
        usual = steps.abs().mean(0).where(steps.any(0), rows.abs().mean(0))
        self._relations = relations
        self._spread = rows.std(0).nan_to_num().clamp(min=1e-300)
        self._grain = _RESOLUTION * usual.clamp(min=1e-300)
        self._labels = [observed.labels[column] for column in relations.order]
        self.names = list(self._of(next(observed.blocks())))
        self.plain = [name.startswith(("the number of ", "the mean of ")) for name in self.names]
        self.observed = self(observed)

    def __call__(self, logs: Events) -> Tensor:
        """``(n, s)``. A statistic is NaN in a log that is too short for it."""
        table = logs.values.new_empty(len(logs), len(self.names))
        for block in logs.blocks():
            table[block.logs] = torch.stack(list(self._of(block).values()), -1)
        return table

    def _of(self, block: Block) -> dict[str, Tensor]:
        arranged = self._relations.arranged(block)
        return dict(_statistics(self._relations, arranged, self._labels, self._spread, self._grain))


def as_statistics(data: Dataset, runs: Events) -> tuple[Dataset, Tensor]:
    """The data and the ``runs`` as rows of statistics, for the checks that compare rows."""
    bank = LogStatistics(data.events, runs)
    rows = data._replace(values=bank.observed, names=bank.names, channels=len(bank.names), events=None)
    return rows, bank(runs)


def _statistics(
    relations: Relations, block: Block, labels: list[str], spread: Tensor, grain: Tensor
) -> Iterator[tuple[str, Tensor]]:
    real = block.real
    yield "the number of events", block.counts.double()
    distances = (relations.distances(block.rows) / grain).round() * grain
    for column, base in enumerate(relations.bases[:_MOST_COLUMNS]):
        name = relations.name_of(column, labels)
        yield from _of_column(name, distances[..., column].where(real, torch.nan), base.bound)
    if relations.times:
        clock = block.rows[..., 0].where(real, torch.nan)
        yield f"the first {labels[0]}", clock[:, 0]
        yield f"the mean of {labels[0]}", clock.nanmean(1)
        yield f"the last {labels[0]}", block.rows[:, -1, 0].where(real[:, 0], torch.nan)
        spans = clock - clock.roll(_BURST, 1).where(torch.arange(clock.shape[1]) >= _BURST, torch.nan)
        yield f"the clustering of {labels[0]}", _spread(spans) / spans.nanmean(1)
    elif len(labels) <= _MOST_DIMENSIONS:
        nearest = neighbour_distances(block.rows / spread, block.counts)[..., 0]
        yield (
            "the clustering of the rows",
            nearest.where(real & (block.counts[:, None] > 1), torch.nan).nanmean(1),
        )


def _of_column(name: str, values: Tensor, bounded: bool) -> Iterator[tuple[str, Tensor]]:
    """``values`` ``(B, L)`` are NaN past each log's end."""
    mean = values.nanmean(1)
    spread = _spread(values)
    yield f"the mean of {name}", mean
    yield f"the spread of {name}", spread
    yield f"the median of {name}", values.nanmedian(1).values
    yield f"the largest of {name}", values.nan_to_num(-torch.inf).amax(1).where(mean.isfinite(), torch.nan)
    if bounded:
        # A value below a bound that every run keeps is no rounding, but another rule of the real system.
        yield (
            f"the sign of {name}",
            (values < 0).double().where(values.isfinite(), torch.nan).nanmean(1),
        )
    standard = (values - mean[:, None]) / spread[:, None]
    products = standard[:, 1:] * standard[:, :-1]
    yield f"the serial correlation of {name}", products.nanmean(1)


def _spread(values: Tensor) -> Tensor:
    # Equal values must give exactly 0, which their distances from a rounded mean would not.
    shifted = values - values.nanmedian(1, keepdim=True).values
    return (shifted - shifted.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
