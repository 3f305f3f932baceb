"""The series likelihood: one law for all steps given their past, so that a run of T steps teaches T times."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.flows.recurrent import Memory
from mtsinfer.neural.coding.inputs import ParameterCoding
from mtsinfer.neural.coding.outputs import OutputCoding, nearest
from mtsinfer.neural.coding.steps import StepCoding, gap_covariates
from mtsinfer.neural.likelihoods.form import Form, with_gaps
from mtsinfer.neural.likelihoods.network import CHUNK, Likelihood, Rows
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.descent import Schedule, steps_and_batch
from mtsinfer.neural.training.epochs import Epochs
from mtsinfer.priors import Prior

# The baseline sees the steps of this many runs, or in the last round of this share, up to _MOST_ROWS.
_BASELINE_RUNS, _BASELINE_SHARE, _MOST_ROWS = 100, 0.2, 200_000
# Scales are fitted to this many steps, and the profile to runs with this many values.
_FITTED_ROWS, _PROFILE_VALUES, _LEAST_RUNS = 30_000, 2_000_000, 128
# Where the _USUAL_SHARE of the steps spans so many times the data's range, as where runs explode, the scale
# is fitted to those within _SCALED_RANGES of it.
_USUAL_SHARE = 0.95
_VANISHING = 1e4
_SCALED_RANGES = 3.0
# A training step looks back over about this many steps. The memory itself is carried through the whole run.
_WINDOW = 150
# Steps that are unlike the data count this little in training.
_UNLIKE_WEIGHT = 0.05
# The first steps may be unlike all others. Each counts as _START_SHARE of a run, up to _START_WEIGHT.
_START_STEPS, _START_WEIGHT, _START_SHARE = 2, 8.0, 0.04
# The memory runs fastest on this many series side by side. Coding is done for _CODED_VALUES at a time.
_SIDE_BY_SIDE, _CODED_VALUES = 96, 100_000
# A step of a series says so little about θ that the noise of the last weights would drown it. So they are
# averaged at a steady rate: this is a Schedule's rate, ramp and floor. And its batches are _BATCH times
# larger.
_RATES = (3e-2, 0.85, 0.05)
_BATCH = 3.0
# Past this length each step says less still, and the last round trains on nearly as many more as the series
# is longer. The pairs are a factor on the training steps, and a power of the length.
_USUAL_LENGTH = 200
_EARLY_STEPS = (0.6, 0.2)
_LAST_STEPS = (1.5, 0.42)
# Even a first round must learn how θ acts, unless its work is below _LEAST_WORK.
_LEAST_STEPS = 100
_LEAST_WORK = 0.2


class SeriesLikelihood(Likelihood):
    """A row is one step. The rows of n runs come step by step: all first steps, then all second ones."""

    # Decay would pull back the weights of θ, whose gradients are faint.
    weight_decay = 0.0

    def __init__(self, flow_class: Any, form: Form) -> None:
        self._steps: StepCoding = form.steps
        super().__init__(
            flow_class,
            form,
            len(form.steps.center) - form.parameters.dim - form.steps.unshown,
            form.seen.shape[1],
        )
        self._seen = form.seen.transpose(0, 1)
        self._gaps = gap_covariates(self._seen)

    @staticmethod
    def parameter_coding(prior: Prior, runs: Runs, near: Tensor) -> ParameterCoding:
        return ParameterCoding.fit(runs.theta[near], prior.support, runs.outputs, near, persistent=True)

    @staticmethod
    def output_coding(
        parameters: ParameterCoding, data: Dataset, runs: Runs, weights: Tensor, adaptive: bool
    ) -> tuple[OutputCoding, Tensor, StepCoding]:
        steps, channels = data.steps, data.channels
        run, step = torch.multinomial(weights, _FITTED_ROWS, True), torch.randint(steps, (_FITTED_ROWS,))
        outputs, earlier = (
            runs.outputs.view(-1, steps, channels)[run, at] for at in (step, (step - 1).clamp(min=0))
        )
        theta, observed = parameters(runs.theta[run]), data.values.view(-1, channels)
        stand_ins = None if data.stand_ins is None else data.stand_ins[:channels]
        coding, seen = OutputCoding.fit(
            theta, outputs, _scaled_steps(outputs, observed), observed, adaptive, earlier, stand_ins
        )
        seen = seen.view(len(data.values), steps, -1)
        near = runs[_near(weights, max(_PROFILE_VALUES // data.values.shape[1], _LEAST_RUNS))]
        scores = torch.cat(
            [_coded(coding, piece, steps)[..., 0] for piece in near.outputs.split(_LEAST_RUNS)], 1
        )
        observed = _coded(coding, data.values, steps)[..., 0]
        return (
            coding,
            seen,
            StepCoding.fit(parameters(near.theta), scores, near.context, observed, seen.transpose(0, 1)),
        )

    def start(self, runs: Runs, weights: Tensor, last: bool = False) -> None:
        worth = max(_BASELINE_RUNS, round(last * _BASELINE_SHARE * float(weights.sum())))
        count = max(min(worth * self.rows_per_run, _MOST_ROWS), _FITTED_ROWS)
        near = runs[_near(weights, max(count // self.rows_per_run, _LEAST_RUNS // 2))]
        rows = self.rows(near, self.form.patterns(len(near)))
        chosen = self._alike(rows).nonzero()[:, 0]
        chosen = chosen[torch.randperm(len(chosen))[:count]]
        self.flow.start(rows.context[chosen], rows.outputs[chosen], self.coding.discrete)

    def schedule(self, work: float, runs: float, last: bool) -> Schedule:
        steps, batch = steps_and_batch(work, self.passes)
        length = self.rows_per_run / _USUAL_LENGTH
        factor, power = _LAST_STEPS if last else _EARLY_STEPS
        longer = max(length, 1) ** power
        steps = max(steps * factor * longer, min(work / _LEAST_WORK, 1) * _LEAST_STEPS * length**0.5)
        return Schedule.of(steps, batch * _BATCH * longer, runs * self.rows_per_run, *_RATES)

    def rows(self, runs: Runs, patterns: Tensor) -> Rows:
        context, outputs = self._coded_runs(
            self.form.parameters(runs.theta), runs.outputs, runs.context, patterns
        )
        return Rows(context.flatten(0, 1), outputs.flatten(0, 1))

    def context_change(self, change: Tensor) -> Tensor:
        return (change @ self.placed(self._steps.slopes())).flatten(0, 1)

    def pieces(self, rows: Rows, size: int) -> Iterator[tuple[Rows, Memory | None]]:
        memory = Memory(len(rows.context) // self.rows_per_run)
        for piece, _ in super().pieces(rows, max(size // memory.count, 1) * memory.count):
            yield piece, memory
            memory.advance()

    def density_losses(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Tensor]:
        steps = self.rows_per_run
        window = math.ceil(steps / max(round(steps / _WINDOW), 1))
        count = max(round(size / window), 2)
        while True:
            groups = max(_CODED_VALUES // (count * steps), 1)
            rows = self.placed_rows(
                runs[epochs.take(groups * count)], self.form.patterns(groups * count, shuffled=True)
            )
            rows.outputs[..., 3] *= self.placed(self._alike(rows)).clamp(min=_UNLIKE_WEIGHT)[:, None]
            rows.outputs[: _START_STEPS * groups * count, :, 3] *= min(
                1 + _START_SHARE * steps, _START_WEIGHT
            )
            for group in zip(*(part.unflatten(0, (steps, -1)).split(count, 1) for part in rows), strict=True):
                memory = Memory(count)
                for context, outputs in zip(*(part.split(window) for part in group), strict=True):
                    yield -self.flow.log_density(outputs.flatten(0, 1), context.flatten(0, 1), memory).mean()
                    memory.advance(detach=True)

    def observe(self) -> None:
        count = len(self.data.values)
        origin = torch.zeros(count, self.form.parameters.dim)
        coded = self._coded_runs(origin, self.data.values, self.data.context, self.form.patterns(count))
        self._observed = (*coded, self._steps.slopes())
        self.cost, self.at_once = float(coded[1][..., 0].numel()), max(_SIDE_BY_SIDE // count, 1)

    def observed_log_prob(self, scaled: Tensor, theta: Tensor) -> Tensor:
        memory, total = (
            Memory(len(theta) * len(self.data.values)),
            torch.zeros(len(theta), dtype=torch.float64),
        )
        window = max(CHUNK // (memory.count * len(self.coding.kept)), 1)
        for origin, outputs, slopes in zip(
            *(self.placed(each).split(window) for each in self._observed), strict=True
        ):
            context = (origin[:, None] + (scaled @ slopes)[:, :, None]).flatten(0, 2)
            outputs = self.flow.fill_gaps(outputs.repeat(1, len(theta), 1, 1).flatten(0, 1), context)
            densities = self.flow.log_density(outputs, context, memory).view(len(origin), len(theta), -1)
            total = total + densities.cpu().double().sum((0, 2))
            memory.advance()
        return total

    @torch.no_grad()
    def sample(self, theta: Tensor, context: Tensor | None = None) -> Tensor:
        steps, memory, channels = self._steps, Memory(len(theta)), len(self.coding.kept)
        scores, slopes = torch.zeros(self.rows_per_run, len(theta), channels), steps.lag_slopes()
        gaps, lagged = (
            scores.new_zeros(*scores.shape[:2], width) for width in (self._gaps.shape[2], len(slopes))
        )
        for step, known in enumerate(steps(self.form.parameters(theta), context, gaps, lagged)):
            conditions = self.placed(known + steps.history.at(scores, step) @ slopes)
            noise = self.placed(torch.randn_like(scores[step]))
            coded = self.recoded(self.flow.from_noise(noise, conditions, self.recoded, memory))
            # The memory takes in the step as it came out.
            self.flow.log_density(coded, conditions, memory)
            memory.advance()
            scores[step] = coded[..., 0]
        return self.coding.decode(scores.transpose(0, 1).flatten(0, 1).double()).view(len(theta), -1)

    def _coded_runs(
        self, theta: Tensor, outputs: Tensor, context: Tensor | None, patterns: Tensor
    ) -> tuple[Tensor, Tensor]:
        coded, seen = _coded(self.coding, outputs, self.rows_per_run), self._seen[:, patterns]
        lagged = self._steps.history(coded[..., 0], seen)
        return self._steps(theta, context, self._gaps[:, patterns], lagged), with_gaps(coded, seen)

    def _alike(self, rows: Rows) -> Tensor:
        outputs = rows.outputs.cpu().unflatten(0, (self.rows_per_run, -1))
        return self._steps.alike(outputs[..., 0], outputs[..., 3] > 0).flatten()


def _coded(coding: OutputCoding, outputs: Tensor, steps: int) -> Tensor:
    """``(T, n, m, 3)`` from outputs ``(n, T · channels)``."""
    by_step = outputs.reshape(len(outputs), steps, outputs.shape[1] // steps).transpose(0, 1)
    return coding(by_step.flatten(0, 1)).float().view(steps, len(outputs), len(coding.kept), 3)


def _scaled_steps(outputs: Tensor, observed: Tensor) -> Tensor:
    """Weights that mark the steps to which the scale is fitted: all, unless the data would vanish on it."""
    low, high = observed.nanquantile(observed.new_tensor([0, 1]), dim=0)
    ranges = ((outputs - low).abs() / (high - low)).where(high > low, 0.0).amax(1)
    if ranges.quantile(_USUAL_SHARE) < _VANISHING:
        return torch.ones_like(ranges)
    return (_SCALED_RANGES / ranges).clamp(max=1)


def _near(weights: Tensor, count: int) -> Tensor:
    """The latest ``count`` runs near the posterior."""
    return (nearest(weights) & (weights > 0)).nonzero()[-count:, 0]
