"""The likelihood of a simulator without noise: a learned mean under the measurement's known density."""

import dataclasses
from typing import Any, Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.measurement import Measurement
from mtsinfer.errors import InputError
from mtsinfer.flows.regression import Regression
from mtsinfer.neural.coding.inputs import ContextCoding, ParameterCoding
from mtsinfer.neural.coding.outputs import OutputCoding, nearest
from mtsinfer.neural.coding.scaling import Scaling
from mtsinfer.neural.likelihoods.columns import ColumnLikelihood
from mtsinfer.neural.likelihoods.form import Form, pairs, with_gaps
from mtsinfer.neural.likelihoods.network import CHUNK, Rows
from mtsinfer.neural.state import Runs
from mtsinfer.priors import Prior

# An output costs this share of what it would in a flow, where each has a pass of its own.
_OUTPUT_COST = 0.1


class EmulatedLikelihood(ColumnLikelihood):
    """The emulator's own error adds to the noise, so the likelihood is wide wherever little is known."""

    noise: Measurement

    def __init__(self, flow_class: Any, form: Form) -> None:
        super().__init__(Regression, form)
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
        likelihood = cls(Regression, Form(parameters, ContextCoding.fit(data.context), coding, seen, *sizes))
        likelihood.noise = noise
        likelihood.start(runs, weights, last)
        return likelihood.observing(data)

    def rows(self, runs: Runs, patterns: Tensor) -> Rows:
        context = torch.cat(
            [self.form.parameters(runs.theta), self.form.context(runs.context, len(runs))], -1
        )
        return Rows(context, with_gaps(self.coding(self.noise.link(runs.outputs)), self.form.seen))

    def observe(self) -> None:
        self._context = self.form.context(self.data.context, 1)
        self._context = self._context if self._context.shape[1] else self._context[:1]
        self.observed_slope = 0.0
        self.cost = self.passes * len(self.data.values)
        self.at_once = max(int(CHUNK / self.cost), 1)

    def observed_log_prob(self, scaled: Tensor, theta: Tensor) -> Tensor:
        linked, doubt = self._emulated(pairs(scaled, self.placed(self._context)))
        values = self.data.values
        cells = self.noise.log_prob(values.nan_to_num(1.0), linked, doubt, theta[:, None])
        return cells.where(values.isfinite(), 0.0).sum((1, 2))

    def log_prob_in_units(self, runs: Runs) -> Tensor:
        """The ``runs`` hold outputs as they are measured."""
        conditions = self.placed(self.form.conditions(runs))
        self.noise.require_possible(runs.outputs)
        total = self.noise.log_prob(runs.outputs, *self._emulated(conditions), runs.theta).sum(1)
        if self.form.can_fail:
            total = total + self._log_success(conditions, runs.succeeded).cpu().double()
        return total

    @torch.no_grad()
    def sample(self, theta: Tensor, context: Tensor | None = None) -> Tensor:
        linked, doubt = self._emulated(self.placed(self.form.conditions(Runs(theta, theta, context))))
        return self.noise.measured(
            self.noise.unlinked(linked + doubt.sqrt() * torch.randn_like(linked)), theta
        )

    def fitted(self) -> dict[str, Any]:
        return super().fitted() | {"noise": list(self.noise)}

    def restored(self, fitted: dict[str, Any]) -> Self:
        self.noise = Measurement(*fitted["noise"])
        return super().restored(fitted)

    def _emulated(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs on the scale of the noise's link, and the variances of their errors."""
        scores, errors = (each.cpu().double() for each in self.flow(conditions))
        inverse = self.coding.scaling.inverse
        linked = inverse(scores.clamp(-30, 30))
        return linked, (inverse((scores + errors).clamp(-30, 31)) - linked).square()

    def measured(self, runs: Runs) -> Runs:
        return dataclasses.replace(runs, outputs=self.noise.measured(runs.outputs, runs.theta))

    def measure(self) -> tuple[int, float]:
        return int(self.data.values.isfinite().sum()), 0.0

    def errors(self, runs: Runs) -> Tensor:
        """``(n, k)``: by how many nats the emulator's miss at each run changes one observation's density."""
        scores = (
            self.flow(self.placed(self.rows(runs, self.form.patterns(len(runs))).context))[0].cpu().double()
        )
        observed, true = self.noise.measured(runs.outputs, runs.theta), self.noise.link(runs.outputs)
        densities = [
            self.noise.log_prob(observed, each, 0.0, runs.theta)
            for each in (self.coding.scaling.inverse(scores), true)
        ]
        return densities[0] - densities[1]
