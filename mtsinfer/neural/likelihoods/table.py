"""A table of fixed length with a clock or a running total, read as a log whose end is known."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import LEAST_STEPS, Dataset
from mtsinfer.events import Events
from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.neural.likelihoods.events import EventLikelihood, Steps
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.epochs import Epochs
from mtsinfer.priors import Prior

# So many runs show whether a column ever falls.
_LOOKED_AT = 200
# A context with more columns is likely one for each step, which the law of events does not take.
_MOST_CONDITIONS = 12


class TableLikelihood(EventLikelihood):
    """It learns the waits and the steps, where a series' law would have to learn the levels."""

    # It sorts the rows and leaves out columns that others determine, which no density of the table does.
    normalized = False

    @classmethod
    def of(cls, prior: Prior, data: Dataset, runs: Runs, weights: Tensor) -> Self:
        events = _events(data.values, data.steps)
        logs = data._replace(values=events.counts[:, None].double(), events=events)
        return cls.fit(MixtureFlow, prior, logs, _as_logs(runs, data.steps), weights, True, len(data.values))

    @staticmethod
    def suits(data: Dataset, runs: Runs) -> bool:
        """Whether the data are whole, and some column of theirs and of the ``runs`` rises and never falls."""
        whole = bool(data.values.isfinite().all()) and data.stand_ins is None
        by_step = data.context is not None and data.context.shape[1] > _MOST_CONDITIONS
        if data.steps < LEAST_STEPS or not whole or by_step:
            return False
        outputs = runs[runs.succeeded.nonzero()[:_LOOKED_AT, 0]].outputs
        tables = torch.cat([data.values, outputs]).unflatten(1, (data.steps, -1))
        rising = (tables.diff(dim=1) >= 0).flatten(0, 1).all(0) & (tables[:, -1] > tables[:, 0]).any(0)
        return bool((rising & (tables != tables[0]).flatten(0, 1).any(0)).any())

    def density_losses(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Tensor]:
        return super().density_losses(_as_logs(runs, self.rows_per_run), epochs, size)

    def tester(self, runs: Runs, weights: Tensor) -> Callable[[Likelihood], Tensor]:
        return super().tester(_as_logs(runs, self.rows_per_run), weights)

    def _steps(self, runs: Runs) -> Steps:
        return super()._steps(_as_logs(runs, self.rows_per_run))

    def _odds(self, context: Tensor) -> Tensor:
        """The end says nothing about θ, so any constant serves."""
        return context.new_zeros(len(context))


def _as_logs(runs: Runs, steps: int) -> Runs:
    if runs.events is not None:
        return runs
    events = _events(runs.outputs, steps)
    counts = events.counts.double().where(runs.succeeded, torch.nan)
    return dataclasses.replace(runs, outputs=counts[:, None], events=events)


def _events(outputs: Tensor, steps: int) -> Events:
    """A failed run has no events."""
    counts = steps * outputs[:, 0].isfinite()
    return Events(outputs.reshape(len(outputs) * steps, -1), steps * torch.arange(len(outputs)), counts)
