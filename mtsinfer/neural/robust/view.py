"""The statistics that stand in for the data, and their comparison with the runs'."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch

from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.robust.bank import Bank
from mtsinfer.neural.robust.choice import Choice, choose
from mtsinfer.neural.robust.moments import simulated_averages
from mtsinfer.neural.state import Runs
from mtsinfer.priors import Prior

# Runs from one round show how an average depends on θ near them. Fewer than this join the next round's.
_LEAST_BATCH = 300


class View(NamedTuple):
    """Some ``data`` and runs as the statistics in these ``places`` of a ``bank``."""

    data: Dataset
    bank: Bank
    places: list[int]

    @classmethod
    def of(cls, data: Dataset) -> "View":
        """With all statistics."""
        bank = Bank(data)
        return cls(data, bank, list(range(len(bank.names))))

    @property
    def names(self) -> list[str]:
        return [self.bank.names[place] for place in self.places]

    @property
    def statistics(self) -> Dataset:
        """The data's. They count as the channels of one step, so that nothing takes them for a series."""
        data = self.data
        values = self.bank.observed[:, self.places]
        return Dataset(values, self.names, data.context, data.context_names, len(self.places), data.notes)

    def __call__(self, runs: Runs) -> Runs:
        return Runs(runs.theta, self.bank(runs.outputs)[:, self.places], runs.context)

    def only(self, places: Sequence[int]) -> "View":
        return self._replace(places=[self.places[place] for place in places])

    def compare(self, prior: Prior, described: Runs, ends: Sequence[int] = ()) -> Choice:
        """Judge the statistics by ``described`` runs, whose rounds began anew at the ``ends``."""
        observed = self.bank.observed[:, self.places]
        batches = [each[each.succeeded] for each in _batches(described, ends)]
        if len(observed) > 1:
            batches = [simulated_averages(prior, self.data, each) for each in batches]
        theta = torch.cat([each.theta[:, prior.support.varying] for each in batches])
        levels = sum(place < self.bank.levels for place in self.places)
        return choose(theta, torch.cat([each.outputs for each in batches]), observed.mean(0), levels)


def _batches(runs: Runs, ends: Sequence[int]) -> list[Runs]:
    counts = runs.succeeded.cumsum(0).tolist()
    cuts = [0]
    taken = 0
    for end in ends:
        if end and min(counts[end - 1] - taken, counts[-1] - counts[end - 1]) >= _LEAST_BATCH:
            cuts.append(end)
            taken = counts[end - 1]
    return [runs[start:end] for start, end in itertools.pairwise([*cuts, len(runs)])]
