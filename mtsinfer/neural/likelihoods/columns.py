"""The column-wise likelihood: a run is one row, and each column has its own law given the earlier ones."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.data.dataset import Dataset
from mtsinfer.errors import InputError
from mtsinfer.neural.coding.inputs import ParameterCoding
from mtsinfer.neural.coding.outputs import OutputCoding, nearest
from mtsinfer.neural.likelihoods.form import Form, pairs, with_gaps
from mtsinfer.neural.likelihoods.network import CHUNK, Likelihood, Rows
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.descent import Schedule, steps_and_batch
from mtsinfer.neural.training.epochs import Epochs

# Given the mixture of a single column, this many outputs cost as much as one pass through the network.
_OUTPUTS_PER_PASS = 8
# Coding has a fixed cost, so this many batches are coded at a time.
_BATCHES_AHEAD = 25
_BASELINE_ROWS = 50_000
_RATE = 1.2e-2
# From this many observations on, the noise of the last weights adds up too. This is their ramp and floor.
_MANY_OBSERVATIONS = 20
_AVERAGING = (0.6, 0.12)
# Past this work, an early round needs only a share of it to say where to simulate.
_ENOUGH_EARLY = 0.42
_EARLY_SHARE = 0.4


class ColumnLikelihood(Likelihood):
    """A row's covariates are its context, and its gaps where those differ between the observations."""

    def __init__(self, flow_class: Any, form: Form) -> None:
        self._uneven = (form.seen != form.seen[0]).any(0)
        super().__init__(flow_class, form, form.context.dim + int(self._uneven.sum()))

    @staticmethod
    def output_coding(
        parameters: ParameterCoding, data: Dataset, runs: Runs, weights: Tensor, adaptive: bool
    ) -> tuple[OutputCoding, Tensor, None]:
        runs, weights = runs[weights > 0], weights[weights > 0]
        coding, seen = OutputCoding.fit(
            parameters(runs.theta),
            runs.outputs,
            weights,
            data.values,
            adaptive,
            None,
            data.stand_ins,
            data.unrecorded,
        )
        if (seen != seen[0]).any() and not adaptive:
            raise InputError(
                'The paper\'s methods need the same gaps in all observations. Use method="neural".'
            )
        return coding, seen, None

    def start(self, runs: Runs, weights: Tensor, last: bool = False) -> None:
        near = runs[(nearest(weights) & (weights > 0)).nonzero()[-_BASELINE_ROWS:, 0]]
        self.flow.start(*self.rows(near, self.form.patterns(len(near))), self.coding.discrete)

    def refit(self, runs: Runs, weights: Tensor) -> None:
        if (weights * runs.succeeded).any():
            self.start(runs, weights * runs.succeeded)

    def schedule(self, work: float, runs: float, last: bool) -> Schedule:
        if not last:
            work = min(work, max(_ENOUGH_EARLY, _EARLY_SHARE * work))
        averaging = _AVERAGING if last and len(self.data.values) >= _MANY_OBSERVATIONS else ()
        return Schedule.of(*steps_and_batch(work, self.passes), runs, _RATE, *averaging)

    def rows(self, runs: Runs, patterns: Tensor) -> Rows:
        seen = self.form.seen[patterns]
        context = torch.cat([self.form.parameters(runs.theta), self._covariates(runs.context, seen)], -1)
        return Rows(context, with_gaps(self.coding(runs.outputs), seen))

    def context_change(self, change: Tensor) -> Tensor:
        return functional.pad(change, (0, self.form.context.dim + int(self._uneven.sum())))

    def density_losses(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Tensor]:
        for batch in self.batches(runs, epochs, size):
            yield -self.flow.log_density(batch.outputs, batch.context).mean()

    def batches(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Rows]:
        while True:
            count = _BATCHES_AHEAD * size
            rows = self.placed_rows(runs[epochs.take(count)], self.form.patterns(count, shuffled=True))
            for batch, _ in self.pieces(rows, size):
                yield batch

    def observe(self) -> None:
        seen = self.form.seen[self.form.patterns(len(self.data.values))]
        outputs, covariates = (
            with_gaps(self.coding(self.data.values), seen),
            self._covariates(self.data.context, seen),
        )
        # Equal observations are computed once.
        distinct, counts = torch.cat([outputs.flatten(1), covariates], -1).unique(dim=0, return_counts=True)
        outputs, covariates = distinct.split([outputs[0].numel(), covariates.shape[1]], -1)
        self._observed, self._counts = (outputs.unflatten(1, (-1, 4)), covariates), counts.double()
        self._shared = self.flow.adaptive and len(self.coding.kept) == 1 and not covariates.shape[1]
        self.cost = 1 + len(counts) / _OUTPUTS_PER_PASS if self._shared else outputs.numel() / 4
        self.at_once = max(int(CHUNK / self.cost), 1)

    def observed_log_prob(self, scaled: Tensor, theta: Tensor) -> Tensor:
        outputs, covariates = map(self.placed, self._observed)
        if self._shared:
            densities = self.flow.log_prob_of_each(outputs, scaled)
        else:
            context = pairs(scaled, covariates).flatten(0, 1)
            outputs = self.flow.fill_gaps(outputs.repeat(len(theta), 1, 1), context)
            densities = self.flow.log_density(outputs, context).view(len(theta), -1)
        return densities.cpu().double() @ self._counts

    @torch.no_grad()
    def sample(self, theta: Tensor, context: Tensor | None = None) -> Tensor:
        seen = torch.ones(len(theta), len(self.coding.kept), dtype=torch.bool)
        conditions = self.placed(
            torch.cat([self.form.parameters(theta), self._covariates(context, seen)], -1)
        )
        scores = self.flow.from_noise(self.placed(torch.randn(seen.shape)), conditions, self.recoded)
        return self.coding.decode(scores.cpu().double())

    def _covariates(self, context: Tensor | None, seen: Tensor) -> Tensor:
        return torch.cat([self.form.context(context, len(seen)), ~seen[:, self._uneven]], -1)
