"""The likelihood of a simulator without noise: a smooth mean under the measurement's known law."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.measurement import Measurement
from mtsinfer.errors import InputError
from mtsinfer.flows.remainder import Remainder
from mtsinfer.neural.coding.inputs import ContextCoding, ParameterCoding
from mtsinfer.neural.coding.outputs import OutputCoding, nearest
from mtsinfer.neural.coding.scaling import Scaling
from mtsinfer.neural.likelihoods.columns import ColumnLikelihood
from mtsinfer.neural.likelihoods.form import Form, pairs, with_gaps
from mtsinfer.neural.likelihoods.network import CHUNK, Rows
from mtsinfer.neural.likelihoods.smooth.basis import Basis
from mtsinfer.neural.likelihoods.smooth.mean import Mean
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.epochs import Epochs
from mtsinfer.priors import Prior

# An output costs this share of what it would in a flow, where each has a pass of its own.
_OUTPUT_COST = 0.1
# The mean is fitted to so many runs. It has a function for every few of them, up to _MOST_FUNCTIONS.
_MOST_RUNS = 5000
_RUNS_PER_FUNCTION = 3
_MOST_FUNCTIONS = 130
# In training, no miss counts more than this many times as much as the usual one.
_LARGEST_WEIGHT = 30.0


class EmulatedLikelihood(ColumnLikelihood):
    """A network learns what the smooth mean leaves over, and how large the error still is.

    That error adds to the noise, so the likelihood is wide wherever little is known.
    """

    noise: Measurement
    mean: Mean

    def __init__(self, flow_class: Any, form: Form) -> None:
        super().__init__(Remainder, form)
        self.passes = 1 + _OUTPUT_COST * len(form.coding.kept)

    @classmethod
    def fit(
        cls,
        flow_class: Any,
        prior: Prior,
        data: Dataset,
        runs: Runs,
        weights: Tensor,
        last: bool,
        observations: int,
    ) -> Self:
        assert data.noise is not None
        noise, width, weights = data.noise, data.values.shape[1], weights * runs.succeeded
        if width % max(noise.sizes, 1):
            raise InputError(
                f"{noise.sizes} sizes of noise do not go into {width} outputs. Give one, or one for each."
            )
        near, dim = nearest(weights) & (weights > 0), prior.dim - noise.sizes
        own = ParameterCoding.fit(
            runs.theta[near, :dim], prior.support[range(dim)], runs.outputs, near, False
        )
        parameters = dataclasses.replace(
            own, varying=torch.cat([own.varying, own.varying.new_zeros(noise.sizes)])
        )
        scaling = Scaling.fit(noise.link(runs.outputs[near]))
        coding = OutputCoding(torch.arange(width), torch.empty(0), False, scaling, {}, torch.zeros(width))
        seen, sizes = torch.ones(1, width, dtype=torch.bool), (observations, not runs.succeeded.all())
        likelihood = cls(Remainder, Form(parameters, ContextCoding.fit(data.context), coding, seen, *sizes))
        likelihood.noise = noise
        likelihood.start(runs, weights, last)
        return likelihood.observing(data)

    def start(self, runs: Runs, weights: Tensor, last: bool = False) -> None:
        near = runs[(nearest(weights) & (weights > 0)).nonzero()[-_MOST_RUNS:, 0]]
        inputs = self.form.conditions(near)
        basis = Basis.fit(inputs, min(len(near) // _RUNS_PER_FUNCTION, _MOST_FUNCTIONS))
        self.mean = Mean.fit(basis, basis(inputs), self._scores(near), torch.ones_like(inputs[:, 0]))

    def refit(self, runs: Runs, weights: Tensor) -> None:
        """With plenty of runs the mean stays. A new one would only undo what the network has learned."""
        if (weights == 1).sum() < _MOST_RUNS:
            super().refit(runs, weights)

    def losses(self, runs: Runs, weights: Tensor, size: int) -> Iterator[Tensor]:
        # Runs far from the posterior have the largest errors, and must not gain from that.
        lighter = weights.where(nearest(weights), weights / _LARGEST_WEIGHT)
        return super().losses(runs, lighter if self.form.context.dim else weights, size)

    def density_losses(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Tensor]:
        """Under a context, each miss is weighted by its expected size, as in Seitzer and others (2022).

        Otherwise the network refines the easy conditions and gives up on the hard ones, though the data have
        them all.
        """
        if not self.form.context.dim:
            yield from super().density_losses(runs, epochs, size)
        for batch in self.batches(runs, epochs, size):
            densities, errors = self.flow.cell_densities(batch.outputs, batch.context)
            weights = (errors / errors.median(0).values).detach().clamp(max=_LARGEST_WEIGHT)
            yield -(densities * weights / weights.mean(0)).sum(-1).mean()

    def rows(self, runs: Runs, patterns: Tensor) -> Rows:
        conditions = self.form.conditions(runs)
        misses = (self._scores(runs) - self.mean(conditions)) / self.mean.misses
        return Rows(conditions, with_gaps(misses[..., None].expand(-1, -1, 3), self.form.seen))

    def observe(self) -> None:
        self._context = self.form.observed_context(self.data)
        self.observed_slope = 0.0
        self.cost = self.passes * len(self.data.values)
        self.at_once = max(int(CHUNK / self.cost), 1)

    def observed_log_prob(self, scaled: Tensor, theta: Tensor) -> Tensor:
        linked, doubt = self._emulated(pairs(self.form.parameters(theta), self._context))
        values = self.data.values
        cells = self.noise.log_prob(values.nan_to_num(1.0), linked, doubt, theta[:, None])
        return cells.where(values.isfinite(), 0.0).sum((1, 2))

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        """The ``runs`` hold outputs as they are measured, with NaN in a gap."""
        values = runs.outputs.nan_to_num(1.0)
        cells = [
            self.noise.log_prob(values, *self._emulated(self.form.conditions(runs.at(each))), each)
            for each in theta.unbind(1)
        ]
        return torch.stack(cells, 1).where(runs.outputs.isfinite()[:, None], 0.0).sum(-1)

    def log_prob_in_units(self, runs: Runs) -> Tensor:
        """The ``runs`` hold outputs as they are measured."""
        conditions = self.form.conditions(runs)
        self.noise.require_possible(runs.outputs)
        total = self.noise.log_prob(runs.outputs, *self._emulated(conditions), runs.theta).sum(1)
        if self.form.can_fail:
            total = total + self._log_success(self.placed(conditions), runs.succeeded).cpu().double()
        return total

    @torch.no_grad()
    def sample(self, theta: Tensor, context: Tensor | None = None) -> Tensor:
        linked, doubt = self._emulated(self.form.conditions(Runs(theta, theta, context)))
        return self.noise.measured(
            self.noise.unlinked(linked + doubt.sqrt() * torch.randn_like(linked)), theta
        )

    def fitted(self) -> dict[str, Any]:
        return super().fitted() | {"noise": list(self.noise), "mean": self.mean}

    def restored(self, fitted: dict[str, Any]) -> Self:
        self.noise = Measurement(*fitted["noise"])
        self.mean = fitted["mean"]
        return super().restored(fitted)

    def _scores(self, runs: Runs) -> Tensor:
        return self.coding.scaling(self.noise.link(runs.outputs))

    def _emulated(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs on the scale of the noise's link, and the variances of their errors."""
        misses, errors = (
            self.mean.misses * each.cpu().double() for each in self.flow(self.placed(conditions))
        )
        scores = self.mean(conditions) + misses
        inverse = self.coding.scaling.inverse
        linked = inverse(scores.clamp(-30, 30))
        return linked, (inverse((scores + errors).clamp(-30, 31)) - linked).square()

    def measured(self, runs: Runs) -> Runs:
        return dataclasses.replace(runs, outputs=self.noise.measured(runs.outputs, runs.theta))

    def measure(self) -> tuple[int, float]:
        return int(self.data.values.isfinite().sum()), 0.0

    def errors(self, runs: Runs) -> Tensor:
        """``(n, k)``: by how many nats the emulator's miss at each run changes one observation's density."""
        observed = self.noise.measured(runs.outputs, runs.theta)
        means = self._emulated(self.form.conditions(runs))[0], self.noise.link(runs.outputs)
        emulated, true = (self.noise.log_prob(observed, each, 0.0, runs.theta) for each in means)
        return emulated - true
