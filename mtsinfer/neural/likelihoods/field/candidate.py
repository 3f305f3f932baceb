"""A field's law as a likelihood. A run of H × W cells teaches it H × W times."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.coding.inputs import ContextCoding, ParameterCoding
from mtsinfer.neural.coding.outputs import OutputCoding, nearest
from mtsinfer.neural.likelihoods.field.kriging import ENDS
from mtsinfer.neural.likelihoods.field.law import CellLaw
from mtsinfer.neural.likelihoods.field.neighbours import Neighbourhood
from mtsinfer.neural.likelihoods.field.planes import FieldCoding, cell_coding, coded_cells, fixed_cells
from mtsinfer.neural.likelihoods.field.surroundings import Site, Surroundings
from mtsinfer.neural.likelihoods.field.turns import turns_of
from mtsinfer.neural.likelihoods.form import Form
from mtsinfer.neural.likelihoods.network import Likelihood, Rows
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.descent import Schedule, steps_and_batch
from mtsinfer.neural.training.epochs import Epochs
from mtsinfer.priors import Prior

# The maps are fitted to runs with about this many values, and to no fewer runs.
_MAPPED_VALUES = 4_000_000
_LEAST_MAPPED = 500
# In places of a flattened run: the differences that show its roughness.
_LAGS = (1, 2, 6)
# A step takes some cells of this many fields. So many values are coded ahead, to mix the fields.
_SIDE_BY_SIDE = 32
_CODED_AHEAD = 2_000_000
# Pieces of this many cells, and of this many pairs of a cell and a θ, stay in the processor's cache.
_PIECE = 8192
_PAIRS = 32_768
_AT_ONCE = 1024
# A pair costs this share of a pass through another likelihood's network.
_PAIR_COST = 0.1
# The weights are averaged at a steady rate, as those of a series are: a Schedule's rate, ramp and floor.
_EARLY_RATES = (1.5e-2, 0.7, 0.08)
# The last round's average must have seen about every run.
_LAST_RATES = (1.2e-2, 0.6, 0.08)
# What a spell learns of θ depends on how many whole fields it has seen. This is their number in a step of the
# last round, and of an earlier one.
_LAST_FIELDS = 10
_EARLY_FIELDS = 3
# A step costs no less with fewer cells, and beyond the most it is better to take more steps.
_LEAST_BATCH = 2400
_MOST_BATCH = 8000
# Even a first round must learn how θ acts, and a last one must settle. Each pair is the least number of
# steps, and the work below which there are fewer all the same.
_LEAST_EARLY = (64, 0.1)
_LEAST_LAST = (280, 0.35)
# The held-out loss is taken over about this many cells, and no fewer fields. More runs allow longer spells,
# whose gains are smaller, so it takes at least this share of the held-out ones.
_TESTED_CELLS = 20_000
_LEAST_TESTED = 12
_TESTED_SHARE = 0.15
# It counts so many cells of a field, or a large one would train on for gains that say nothing about θ.
_COUNTED_CELLS = 500
# An early round only has to say where to simulate, and the next goes on from its weights.
_MOST_EARLY_STEPS = 120
# A file of version 3 does not state its law's gain, which is this.
_UNSTATED_GAIN = 0.8


class FieldLikelihood(Likelihood):
    """Its :class:`Rows` are whole fields, and their context ends in the number of their pattern of gaps."""

    # Decay would pull back the weights of θ, whose gradients are faint.
    weight_decay = 0.0
    flow: CellLaw

    def __init__(self, flow_class: Any, form: Form) -> None:
        field: FieldCoding = form.steps
        around = Neighbourhood(field.grid, field.wrapped)
        sites = [Site(field, around, seen) for seen in form.seen]
        sizes = (
            form.parameters.dim + form.context.dim,
            around.near + around.blocks + ENDS,
            sites[0].flag_count,
        )
        super().__init__(lambda _: CellLaw(field, form.coding.discrete, *sizes), form, 0, field.grid.cells)
        self._field = field
        self._sites = sites
        self._turns = torch.arange(field.grid.cells)[None]

    @staticmethod
    def parameter_coding(prior: Prior, runs: Runs, near: Tensor) -> ParameterCoding:
        """A cell hardly shows θ, so its scale is chosen by the level and the roughness of whole runs."""
        runs = runs[near.nonzero()[-_mapped(runs) :, 0]]
        outputs = runs.outputs
        changes = [(outputs[:, lag:] - outputs[:, :-lag]).abs_().mean(1) for lag in _LAGS]
        summaries = torch.stack([outputs.mean(1), *changes], 1)
        everywhere = torch.ones(len(runs), dtype=torch.bool)
        return ParameterCoding.fit(runs.theta, prior.support, summaries, everywhere, persistent=True)

    @staticmethod
    def output_coding(
        parameters: ParameterCoding, data: Dataset, runs: Runs, weights: Tensor, adaptive: bool
    ) -> tuple[OutputCoding, Tensor, FieldCoding]:
        grid = data.grid
        assert grid is not None
        fixed = fixed_cells(runs, weights.nonzero()[:, 0], data.values)
        coding, seen, categories = cell_coding(parameters(runs.theta), runs.outputs, weights, data, fixed)
        near = runs[(nearest(weights) & (weights > 0)).nonzero()[-_mapped(runs) :, 0]]
        context = ContextCoding.fit(data.context)(near.context, len(near))
        conditions = torch.cat([parameters(near.theta), context], -1).float()
        scores = coded_cells(coding, near.outputs, grid)[..., 0]
        fixed = fixed.view(grid.cells, -1)[:, coding.kept]
        return coding, seen, FieldCoding.fit(grid, categories, fixed, conditions, scores)

    def start(self, runs: Runs, weights: Tensor, last: bool = False) -> None:
        """The regressions that the law starts from are part of the form."""

    def schedule(self, work: float, runs: float, last: bool) -> Schedule:
        usual, _ = steps_and_batch(work, self.passes)
        least, enough = _LEAST_LAST if last else _LEAST_EARLY
        steps = max(usual if last else min(usual, _MOST_EARLY_STEPS), min(work / enough, 1) * least)
        fields = _LAST_FIELDS * max(work, 1) ** (1 / 3) if last else _EARLY_FIELDS
        batch = max(fields * self.rows_per_run, _LEAST_BATCH)
        steps *= max(batch / _MOST_BATCH, 1)
        rates = _LAST_RATES if last else _EARLY_RATES
        return Schedule.of(steps, min(batch, _MOST_BATCH), runs * self.rows_per_run, *rates)

    def tester(self, runs: Runs, weights: Tensor) -> Callable[[Likelihood], Tensor]:
        count = max(_TESTED_CELLS // self.rows_per_run, _LEAST_TESTED, round(_TESTED_SHARE * len(runs)))
        latest = slice(-count, None)
        batch = self.encode(runs[latest])
        shares = weights[latest] / weights[latest].mean() * min(_COUNTED_CELLS / self.rows_per_run, 1)
        return torch.no_grad()(lambda network: -network.log_prob(batch) * shares)

    def rows(self, runs: Runs, patterns: Tensor) -> Rows:
        context = torch.cat([self.form.conditions(runs), patterns[:, None]], -1)
        return Rows(context, coded_cells(self.coding, runs.outputs, self._field.grid))

    def placed_rows(self, runs: Runs, patterns: Tensor) -> Rows:
        """The surroundings are worked out on the CPU, and only then placed."""
        return self.rows(runs, patterns)

    def density_losses(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Tensor]:
        cells = self.rows_per_run
        parts = max(round(cells * _SIDE_BY_SIDE / size), 1)
        count = max(size * parts // cells, 2)
        groups = max(min(_CODED_AHEAD // (count * runs.outputs.shape[1]), parts), 1)
        while True:
            steps = []
            for pattern in self.form.patterns(groups, shuffled=True).tolist():
                chosen = runs[epochs.take(count)]
                coded = coded_cells(self.coding, chosen.outputs, self._field.grid)
                site = self._sites[pattern]
                group = site, site.tables(coded[..., 0]), coded, self.placed(self.form.conditions(chosen))
                steps += [(*group, some) for some in torch.randperm(cells).tensor_split(parts)]
            for index in torch.randperm(len(steps)).tolist():
                site, tables, coded, conditions, some = steps[index]
                around = site.surroundings(tables, some).placed(self.placed)
                values = self.placed(coded[:, some])
                weights = self.flow.weights(conditions[:, None])
                yield -self.flow.log_density(
                    weights, self.flow.terms(around, values), around, values
                ).mean() / len(some)

    @property
    def can_turn(self) -> bool:
        """Whether a turn leaves the gaps and the fixed cells where they are."""
        seen = self.form.seen
        return bool((seen[:, turns_of(self._field.grid)] == seen[:, None]).all())

    def turned(self) -> Self:
        """The same law, averaged over turns of the field.

        What it misses depends on the order in which it reads. So where no direction is special, this is the
        better likelihood, and elsewhere held-out runs reject it.
        """
        twin = copy.copy(self)
        twin._turns = turns_of(self._field.grid)
        return twin.observing(self.data)

    def fitted(self) -> dict[str, Any]:
        return {**super().fitted(), "gain": self.flow.laws[0].gain, "turns": self._turns}

    def restored(self, fitted: dict[str, Any]) -> Self:
        for law in self.flow.laws:
            law.gain = fitted.get("gain", _UNSTATED_GAIN)
        self._turns = fitted.get("turns", self._turns)
        return super().restored(fitted)

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        rows = self.rows(runs, self.form.patterns(len(runs)))
        scaled = self.form.parameters(theta.flatten(0, 1)).unflatten(0, theta.shape[:2])
        context = rows.context[:, None, scaled.shape[-1] : -1].expand(-1, theta.shape[1], -1)
        table = self._mean_table(rows, torch.cat([scaled, context], -1))
        return table + self.form.log_slope(runs.outputs)[:, None]

    def observe(self) -> None:
        values = self.data.values
        runs = Runs(
            values.new_zeros(len(values), len(self.form.parameters.varying)), values, self.data.context
        )
        self._observed = self.rows(runs, self.form.patterns(len(values)))
        self.cost = _PAIR_COST * values.numel() * len(self._turns)
        self.at_once = _AT_ONCE

    def observed_log_prob(self, scaled: Tensor, theta: Tensor) -> Tensor:
        rows = self._observed
        context = self.placed(rows.context[:, None, scaled.shape[-1] : -1]).expand(-1, len(scaled), -1)
        return self._mean_table(rows, torch.cat([scaled.expand(len(context), -1, -1), context], -1)).sum(0)

    def to_noise(self, rows: Rows) -> Tensor:
        noise = torch.empty(rows.outputs.shape[:3])
        for fields, cells, around, values in self._pieces(rows):
            weights = self.flow.weights(self.placed(rows.context[fields, None, :-1]))
            found = self.flow.noise(weights, around, values).where(around.seen > 0, torch.nan)
            noise[fields[:, None], cells] = found.cpu().float()
        return noise.transpose(0, 1).flatten(0, 1).double()

    @torch.no_grad()
    def sample(self, theta: Tensor, context: Tensor | None = None) -> Tensor:
        field = self._field
        site = self._sites[0]
        weights = self.flow.weights(self.placed(self.form.conditions(Runs(theta, theta, context)))[:, None])
        scores = torch.zeros(len(theta), *field.fixed.shape)
        tables = site.tables(scores)
        for cell in torch.arange(len(field.fixed)).split(1):
            around = site.surroundings(tables, cell).placed(self.placed)
            drawn = self.placed(scores[:, cell])
            for channel in range(drawn.shape[-1]):
                drawn[..., channel] = self.flow.draw(channel, weights, around, drawn)
                drawn = self.recoded(drawn[:, 0])[:, None, :, 0] if channel in self.coding.cells else drawn
            scores[:, cell] = drawn.cpu().float()
            site.enter(tables, cell, scores[:, cell])
        outputs = self.coding.decode(scores.flatten(0, 1).double()).view(len(theta), len(field.fixed), -1)
        outputs[..., self.coding.kept] = outputs[..., self.coding.kept].where(
            field.fixed.isnan(), field.fixed
        )
        return outputs.flatten(1)

    def _log_densities(self, rows: Rows) -> Tensor:
        return self._table(rows, rows.context[:, None, :-1])[:, 0]

    def _mean_table(self, rows: Rows, conditions: Tensor) -> Tensor:
        tables = [self._table(Rows(rows.context, rows.outputs[:, turn]), conditions) for turn in self._turns]
        return torch.stack(tables).mean(0)

    def _table(self, rows: Rows, conditions: Tensor) -> Tensor:
        """``(n, m)``: the log density of each coded field at its m scaled ``conditions``."""
        total = torch.zeros(conditions.shape[:2], dtype=torch.float64)
        weights = self.flow.weights(self.placed(conditions))
        for fields, _, around, values in self._pieces(rows):
            own = [[part[fields] for part in channel] for channel in weights]
            terms = self.flow.terms(around, values)
            size = max(_PAIRS // values[..., 0, 0].numel(), 1)
            parts = [
                self.flow.log_density(
                    [[part[:, start : start + size] for part in channel] for channel in own],
                    terms,
                    around,
                    values,
                )
                for start in range(0, total.shape[1], size)
            ]
            total = total.index_add(0, fields, torch.cat(parts, 1).cpu().double())
        return total

    def _pieces(self, rows: Rows) -> Iterator[tuple[Tensor, Tensor, Surroundings, Tensor]]:
        """Some fields and some of their cells at a time, with their surroundings and coded values."""
        patterns = rows.context[:, -1].long()
        for pattern in patterns.unique().tolist():
            site = self._sites[pattern]
            for fields in (patterns == pattern).nonzero()[:, 0].split(_SIDE_BY_SIDE):
                coded = rows.outputs[fields]
                tables = site.tables(coded[..., 0])
                for cells in torch.arange(self.rows_per_run).split(min(_PIECE // len(fields), 1024)):
                    around = site.surroundings(tables, cells).placed(self.placed)
                    yield fields, cells, around, self.placed(coded[:, cells])


def _mapped(runs: Runs) -> int:
    return max(_MAPPED_VALUES // runs.outputs.shape[1], _LEAST_MAPPED)
