"""The learned likelihood as a function of θ and outputs in their own units."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.data.dataset import Dataset
from mtsinfer.flows.maf import Shape
from mtsinfer.flows.recurrent import Memory
from mtsinfer.neural.coding.inputs import ContextCoding, ParameterCoding
from mtsinfer.neural.coding.outputs import OutputCoding, nearest
from mtsinfer.neural.likelihoods.form import Form, pairs
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.descent import Schedule
from mtsinfer.neural.training.epochs import Epochs
from mtsinfer.priors import Prior

# Pieces of this many values stay in the processor's cache.
CHUNK = 4096
_SUCCESS_WIDTH, _SUCCESS_BATCH = 32, 512
# Failures often begin at a sharp boundary, which this factor on their log odds lets few steps learn.
_SHARPNESS = 4
# Where runs succeed more rarely than this, too few have taught the law of those that do.
_LEAST_CHANCE = 1e-3
# The held-out loss is taken over about this many output values or steps, and at least _LEAST_TESTED rows.
_TEST_VALUES = 40_000
_TEST_STEPS = 20_000
_LEAST_TESTED = 500


class Rows(NamedTuple):
    """What the flow models: the outputs of runs that succeeded, or single steps of them.

    Attributes:
        context: ``(R, d + f)``: the scaled θ, then the covariates.
        outputs: ``(R, k, 4)``: each column's three scores, and 1 where it counts or 0 in a gap.
    """

    context: Tensor
    outputs: Tensor


class Batch(NamedTuple):
    """Runs as the networks take them: their rows, their scaled θ and context, and whether each succeeded."""

    rows: Rows
    conditions: Tensor
    success: Tensor


class Likelihood(nn.Module):
    """p(y | θ) = P(the run succeeds | θ) · p(y | θ, it succeeds).

    Leaving out the first factor would favour parameters at which the simulator mostly fails.

    A subclass says how runs become rows for the flow, and back. Everything else is the same for all.

    Attributes:
        rows_per_run: how many rows one run gives.
        passes: the work of one row, in passes of one column through the network.
        cost: the work of :meth:`log_likelihood` for one θ, in the same unit.
        at_once: for how many θ that is best done at a time.
    """

    data: Dataset
    cost: float
    at_once: int
    observed_slope: float
    normalized = True
    weight_decay = 0.02

    def __init__(self, flow_class: Any, form: Form, covariates: int, rows_per_run: int = 1) -> None:
        super().__init__()
        self.form, self.coding, self.rows_per_run = form, form.coding, rows_per_run
        self.passes: float = len(form.coding.kept)
        sizes = len(form.coding.kept), covariates, form.observations, rows_per_run, form.edged
        self.flow = flow_class(Shape(form.parameters.dim, *sizes))
        inputs, width = form.parameters.dim + form.context.dim, _SUCCESS_WIDTH
        self.success = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        )
        self.float()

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
        """An untrained likelihood for ``data``.

        Args:
            weights: 1 for the ``runs`` near the posterior, which set the scales, and less for others.
            last: whether it gives the answer, and so deserves more care.
        """
        parameters = cls.parameter_coding(prior, runs, nearest(weights))
        weights = weights * runs.succeeded
        coding, seen, steps = cls.output_coding(parameters, data, runs, weights, flow_class.adaptive)
        seen = seen[:1] if (seen == seen[0]).all() else seen
        can_fail = not runs.succeeded.all()
        context = ContextCoding.fit(data.context)
        form = Form(parameters, context, coding, seen, observations, can_fail, steps, True, data.stand_ins)
        likelihood = cls(flow_class, form)  # type: ignore[call-arg]
        likelihood.start(runs, weights, last)
        return likelihood.observing(data)

    @staticmethod
    def parameter_coding(prior: Prior, runs: Runs, near: Tensor) -> ParameterCoding:
        return ParameterCoding.fit(runs.theta[near], prior.support, runs.outputs, near, persistent=False)

    @staticmethod
    def output_coding(
        parameters: ParameterCoding, data: Dataset, runs: Runs, weights: Tensor, adaptive: bool
    ) -> tuple[OutputCoding, Tensor, Any]:
        """The ``coding``, ``seen`` and ``steps`` of a :class:`Form`."""
        raise NotImplementedError

    def start(self, runs: Runs, weights: Tensor, last: bool = False) -> None:
        """Fit the flow's baseline to the ``runs`` of most weight, of which none has failed."""
        raise NotImplementedError

    def rows(self, runs: Runs, patterns: Tensor) -> Rows:
        """The rows of runs that succeeded, each run with the gaps of one of the ``patterns``."""
        raise NotImplementedError

    def context_change(self, change: Tensor) -> Tensor:
        """What a ``change`` of each run's scaled θ adds to the context of their rows."""
        raise NotImplementedError

    def pieces(self, rows: Rows, size: int) -> Iterator[tuple[Rows, Memory | None]]:
        """About ``size`` rows at a time, in order, and what the flow remembers of those before."""
        for piece in zip(*(part.split(size) for part in rows), strict=True):
            yield Rows(*piece), None

    def density_losses(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Tensor]:
        """Minus the mean log density of ever new batches of about ``size`` rows."""
        raise NotImplementedError

    def observe(self) -> None:
        """Prepare :meth:`observed_log_prob` for ``data``, and set ``cost`` and ``at_once``."""
        raise NotImplementedError

    def observed_log_prob(self, scaled: Tensor, theta: Tensor) -> Tensor:
        """The log density of the coded observations at each row of ``theta``, given also as ``scaled``."""
        raise NotImplementedError

    def sample(self, theta: Tensor, context: Tensor | None = None) -> Tensor:
        """One output ``(B, k)`` for each row of ``theta``, given that the run succeeds."""
        raise NotImplementedError

    def schedule(self, work: float, runs: float, last: bool) -> Schedule:
        """The steps of a spell with this ``work``, on about so many ``runs``."""
        raise NotImplementedError

    def refit(self, runs: Runs, weights: Tensor) -> None:
        """Prepare a trained network for going on with other runs."""

    def reopen(self) -> None:
        """Prepare it for more training."""
        self.flow.make_normal(False)

    def tester(self, runs: Runs, weights: Tensor) -> Callable[["Likelihood"], Tensor]:
        """Gives a copy's weighted loss on each of some held-out ``runs``."""
        steps = self.rows_per_run
        most = _TEST_VALUES // round(self.passes) if steps == 1 else _TEST_STEPS // steps
        rows = slice(-max(most, _LEAST_TESTED // steps + 2), None)
        batch = self.encode(runs[rows])
        shares = weights[rows] / weights[rows].mean()
        return torch.no_grad()(lambda network: -network.log_prob(batch) * shares)

    def observing(self, data: Dataset) -> Self:
        """The same networks as the likelihood of ``data``, whose gaps must be those that they know."""
        twin = copy.copy(self)
        twin.data = data
        twin.observed_slope = float(self.form.log_slope(data.values).sum())
        twin.observe()
        return twin

    def encode(self, runs: Runs) -> Batch:
        succeeded = runs.succeeded
        rows = self.placed_rows(
            runs if succeeded.all() else runs[succeeded], self.form.patterns(len(runs))[succeeded]
        )
        return Batch(rows, self.placed(self.form.conditions(runs)), succeeded)

    def placed_rows(self, runs: Runs, patterns: Tensor) -> Rows:
        context, outputs = map(self.placed, self.rows(runs, patterns))
        return Rows(context, self.flow.fill_gaps(outputs, context))

    def losses(self, runs: Runs, weights: Tensor, size: int) -> Iterator[Tensor]:
        """The losses of an endless row of training steps, which take the ``runs`` by their ``weights``."""
        useful = weights * runs.succeeded
        densities = self.density_losses(runs, Epochs(useful if useful.any() else 1.0 * runs.succeeded), size)
        if not self.form.can_fail:
            yield from densities
        conditions, success, epochs = self.placed(self.form.conditions(runs)), runs.succeeded, Epochs(weights)
        for density in densities:
            chosen = epochs.take(min(_SUCCESS_BATCH, len(runs)))
            yield density - self._log_success(conditions[chosen], success[chosen]).mean()

    def log_prob(self, batch: Batch) -> Tensor:
        """Each run's coded log density in float64, its success or failure included."""
        total = torch.zeros(len(batch.success), dtype=torch.float64)
        if batch.success.any():
            total = total.masked_scatter(batch.success, self._log_densities(batch.rows))
        if self.form.can_fail:
            total = total + self._log_success(batch.conditions, batch.success).cpu().double()
        return total

    def log_prob_in_units(self, runs: Runs) -> Tensor:
        """The same in the outputs' own units."""
        return self.log_prob(self.encode(runs)) + self.form.log_slope(runs.outputs)

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        context, outputs = map(self.placed, self.rows(runs, self.form.patterns(len(runs))))
        own = self.form.parameters(runs.theta)
        columns = []
        for each in theta.unbind(1):
            moved = context + self.context_change(self.placed(self.form.parameters(each) - own))
            columns.append(self._log_densities(Rows(moved, self.flow.fill_gaps(outputs.clone(), moved))))
        return torch.stack(columns, 1) + self.form.log_slope(runs.outputs)[:, None]

    def log_likelihood(self, theta: Tensor) -> Tensor:
        # Thousands of small results kept between large temporaries would fragment the heap by gigabytes.
        total = theta.new_empty(len(theta))
        scaled = self.placed(self.form.parameters(theta))
        for rows in (slice(start, start + self.at_once) for start in range(0, len(theta), self.at_once)):
            total[rows] = self.observed_log_prob(scaled[rows], theta[rows])
        return total + self.observed_slope

    def log_chance(self, theta: Tensor) -> Tensor:
        """The log chance, at each row of ``theta``, that as many runs as were observed all succeed.

        Where failures went unrecorded, the data do not say that. Then it only rules out the θ at which next
        to no run succeeds.
        """
        if not self.form.can_fail:
            return theta.new_zeros(len(theta))
        context = self.placed(self.form.observed_context(self.data))
        total = theta.new_empty(len(theta))
        size = max(CHUNK // len(context), 1)
        for rows in (slice(start, start + size) for start in range(0, len(theta), size)):
            odds = self.success(pairs(self.placed(self.form.parameters(theta[rows])), context))[..., 0]
            total[rows] = _log_chances(odds, self.data.unrecorded).mean(1)
        return len(self.data.values) * total

    def log_chances(self, runs: Runs, unrecorded: bool) -> Tensor:
        """The same for each of some ``runs`` alone, at its own θ and context."""
        return _log_chances(self.success(self.placed(self.form.conditions(runs)))[:, 0], unrecorded)

    def measure(self) -> tuple[int, float]:
        """How many observed values have a density or a lattice, and the sum of the logs of its spacings."""
        values, coding = (
            self.data.values.reshape(-1, self.data.values.shape[1] // self.rows_per_run),
            self.coding,
        )
        seen = self.form.seen[self.form.patterns(len(self.data.values))].view(len(values), -1)
        between_atoms = torch.tensor(
            [column in coding.cells and not coding.cells[column].step for column in range(seen.shape[1])]
        )
        counted = seen & ~(between_atoms & (coding.log_slopes(values) == 0))
        return int(counted.sum()), float((counted * coding.log_steps).sum())

    def measured(self, runs: Runs) -> Runs:
        """The runs as they would have been observed."""
        return runs

    def fitted(self) -> dict[str, Any]:
        """All that training has added to the form, for :meth:`restored`."""
        return {
            "tensors": {**dict(self.named_parameters()), **dict(self.named_buffers())},
            "normal": self.flow.normal,
        }

    def restored(self, fitted: dict[str, Any]) -> Self:
        for name, value in fitted["tensors"].items():
            owner, _, attribute = name.rpartition(".")
            if isinstance(present := getattr(self.get_submodule(owner), attribute), nn.Parameter):
                present.data = value
            else:
                setattr(self.get_submodule(owner), attribute, value)
        self.flow.make_normal(fitted["normal"])
        return self

    def to_noise(self, rows: Rows) -> Tensor:
        """``(R, k)``, which is standard normal where the likelihood is right, and NaN in a gap."""
        parts = [
            self.flow.to_noise(each.outputs, each.context, memory)
            for each, memory in self.pieces(rows, CHUNK)
        ]
        return torch.cat(parts).where(rows.outputs[..., 3] > 0, torch.nan).cpu().double()

    def recoded(self, scores: Tensor) -> Tensor:
        """Coded outputs without gaps from their scores, with each discrete value moved to its cell."""
        coded = self.coding(self.coding.decode(scores.cpu().double()))
        return self.placed(functional.pad(coded, (0, 1), value=1.0))

    def placed(self, values: Tensor) -> Tensor:
        weight = next(self.parameters())
        return values.to(weight.dtype).to(weight.device)

    def _log_densities(self, rows: Rows) -> Tensor:
        pieces = self.pieces(rows, max(CHUNK // len(self.coding.kept), 1))
        parts = [self.flow.log_density(each.outputs, each.context, memory) for each, memory in pieces]
        return torch.cat(parts).cpu().double().view(self.rows_per_run, -1).sum(0)

    def _log_success(self, conditions: Tensor, success: Tensor) -> Tensor:
        return functional.logsigmoid(
            (2 * self.placed(success) - 1) * _SHARPNESS * self.success(conditions)[:, 0]
        )


def _log_chances(odds: Tensor, unrecorded: bool) -> Tensor:
    chances = functional.logsigmoid(_SHARPNESS * odds).cpu().double()
    return (chances - math.log(_LEAST_CHANCE)).clamp(max=0) if unrecorded else chances
