"""The statistics that stand in for the data, and their comparison with the runs'."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.logs import LogStatistics
from mtsinfer.neural.robust.bank import Bank
from mtsinfer.neural.robust.choice import Choice, choose
from mtsinfer.neural.robust.moments import simulated_averages
from mtsinfer.neural.state import Runs
from mtsinfer.priors import Prior

# Runs from one round show how an average depends on θ near them. Fewer than this join the next round's.
_LEAST_BATCH = 300


class View(NamedTuple):
    """Some ``data`` and runs as statistics, the simplest first.

    Attributes:
        bank: gives all the statistics of runs, with NaN for one that a run has too few values for.
        places: which of those are taken.
        names, observed, plain: their names, their values ``(N, q)`` in the data, and which are plain means.
    """

    data: Dataset
    bank: Callable[[Runs], Tensor]
    places: list[int]
    names: list[str]
    observed: Tensor
    plain: list[bool]

    @classmethod
    def of(cls, data: Dataset, runs: Runs) -> Self:
        """All that the data have. The ``runs`` show how the columns of a log are related."""
        logs = None if runs.events is None else runs.events[runs.succeeded]
        bank: Any = Bank(data) if logs is None else LogStatistics(data.events, logs)

        def statistics(each: Runs) -> Tensor:
            return bank(each.outputs if logs is None else each.events)

        view = cls(data, statistics, list(range(len(bank.names))), bank.names, bank.observed, bank.plain)
        known = view.observed.isfinite().any(0).nonzero()[:, 0].tolist()
        return view.only(sorted(known, key=lambda place: not view.plain[place]))

    @property
    def statistics(self) -> Dataset:
        """The data's. They count as the channels of one step, so that nothing takes them for a series."""
        values = self._filled(self.observed)
        plain = self.data._replace(noise=None, grid=None, events=None, stand_ins=None)
        return plain._replace(values=values, names=self.names, channels=len(self.names))

    def __call__(self, runs: Runs) -> Runs:
        outputs = self._filled(self.bank(runs)[:, self.places])
        return Runs(runs.theta, outputs.masked_fill(~runs.succeeded[:, None], torch.nan), runs.context)

    def only(self, chosen: list[int]) -> Self:
        return self._replace(
            places=[self.places[each] for each in chosen],
            names=[self.names[each] for each in chosen],
            observed=self.observed[:, chosen],
            plain=[self.plain[each] for each in chosen],
        )

    def compare(self, prior: Prior, described: Runs, ends: Sequence[int] = ()) -> Choice:
        """Judge the statistics by ``described`` runs, whose rounds began anew at the ``ends``."""
        batches = [each[each.succeeded] for each in _batches(described, ends)]
        if len(self.observed) > 1:
            batches = [simulated_averages(prior, self.data, each) for each in batches]
        theta = torch.cat([each.theta[:, prior.support.varying] for each in batches])
        simulated = torch.cat([each.outputs for each in batches])
        return choose(theta, simulated, self.observed.nanmean(0), self.plain)

    def _filled(self, statistics: Tensor) -> Tensor:
        """One that is not defined counts as the data's mean, so that it speaks neither for nor against."""
        return statistics.where(statistics.isfinite(), self.observed.nanmean(0))


def _batches(runs: Runs, ends: Sequence[int]) -> list[Runs]:
    counts = runs.succeeded.cumsum(0).tolist()
    cuts = [0]
    taken = 0
    for end in ends:
        if end and min(counts[end - 1] - taken, counts[-1] - counts[end - 1]) >= _LEAST_BATCH:
            cuts.append(end)
            taken = counts[end - 1]
    return [runs[start:end] for start, end in itertools.pairwise([*cuts, len(runs)])]
