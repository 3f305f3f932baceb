"""The likelihood of a log: one law for all events given their past, and a chance of ending before each."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.relations import Relations
from mtsinfer.events import Events
from mtsinfer.neural.coding.inputs import ContextCoding
from mtsinfer.neural.coding.logs import Coded, LogCoding
from mtsinfer.neural.coding.outputs import nearest
from mtsinfer.neural.likelihoods.form import Form
from mtsinfer.neural.likelihoods.network import CHUNK, Batch, Likelihood, Rows
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.descent import Schedule, steps_and_batch
from mtsinfer.neural.training.epochs import Epochs, systematic
from mtsinfer.priors import Prior

_ENDING_WIDTH = 32
# The log odds of ending span many units, which this factor lets few steps reach.
_ENDING_GAIN = 4.0
# Training keeps the coded events of at most so many runs, and about so many numbers of them (100 MB).
_MOST_RUNS = 20_000
_MOST_KEPT = 25_000_000
# The data say nothing of what happens long after their end, so a run teaches up to this many times as long.
_REACH = 3
_LEAST_REACH = 30
# A log teaches its end, and that it went on at so many earlier places. Most of those lie near the end.
_PLACES = 7
# A step takes this many of those places for each event.
_ENDING_SHARE = 0.6
_BASELINE_ROWS = 40_000
# One event says little about θ, so the weights are averaged at a steady rate: the rate, ramp and floor.
_RATES = (1.5e-2, 0.7, 0.1)
_BATCH = 2.0
_EARLY_SHARE = 0.5
# The held-out loss is taken over about this many events, of no fewer runs than _LEAST_TESTED.
_TESTED_EVENTS = 10_000
_LEAST_TESTED = 4


class Steps(NamedTuple):
    """Logs as the networks take them. ``context`` has θ, the run's context and the past, in that order.

    Attributes:
        context: ``(R, d + c + f)``: before each event, and then before each log's end.
        outputs: ``(E, k, 4)``, of the events.
        owners: ``(R,)``, the log of each row.
        slopes: ``(n,)``: what turns each log's coded density into one in its own units.
    """

    context: Tensor
    outputs: Tensor
    owners: Tensor
    slopes: Tensor


class Lessons(NamedTuple):
    """A sample of the training runs, coded once for all spells and replicas.

    Attributes:
        owners: the run of each of the ``events``.
        places: the context at some places of each run, whose runs are ``visited``.
        signs: for each place, 1 at an end, and else minus the number of places that it stands for.
    """

    runs: Runs
    events: Rows
    owners: Tensor
    places: Tensor
    visited: Tensor
    signs: Tensor

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class EventLikelihood(Likelihood):
    """A row is one event. It sees its past through fixed summaries, so rows can be taken in any order."""

    # Decay would pull back the weights of θ, whose gradients are faint.
    weight_decay = 0.0
    _observed: Steps

    def __init__(self, flow_class: Any, form: Form) -> None:
        self._logs: LogCoding = form.steps
        self._given = form.parameters.dim + form.context.dim
        super().__init__(flow_class, form, form.context.dim + self._logs.past_size)
        self.ending = nn.Sequential(
            nn.Linear(self._given + 2 * self._logs.past_size, _ENDING_WIDTH),
            nn.SiLU(),
            nn.Linear(_ENDING_WIDTH, _ENDING_WIDTH),
            nn.SiLU(),
            nn.Linear(_ENDING_WIDTH, 1),
        ).float()
        self._lessons: Lessons | None = None
        self.rows_per_run = 2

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
        assert runs.events is not None
        parameters = cls.parameter_coding(prior, runs, nearest(weights))
        weights = weights * runs.succeeded
        chosen = nearest(weights) & (weights > 0)
        # The first runs are the prior's, among which a relation is least likely to hold by chance.
        relations = Relations.fit(runs.events[runs.succeeded], data.events)
        logs = LogCoding.fit(relations, runs.events[chosen], parameters(runs.theta[chosen]), data.events)
        form = Form(
            parameters,
            ContextCoding.fit(data.context),
            logs.coding,
            torch.ones(1, 1, dtype=torch.bool),
            observations and observations + int(data.events.counts.sum()),
            not runs.succeeded.all(),
            logs,
            True,
        )
        likelihood = cls(flow_class, form).observing(data)
        likelihood.start(runs, weights, last)
        return likelihood

    def start(self, runs: Runs, weights: Tensor, last: bool = False) -> None:
        assert runs.events is not None
        near = (nearest(weights) & (weights > 0)).nonzero()[:, 0].flip(0)
        chosen = runs[near[: len(runs.events[near].within(_BASELINE_ROWS, _BASELINE_ROWS // 200))]]
        steps = self._steps(chosen)
        rows = torch.randperm(len(steps.outputs))[:_BASELINE_ROWS]
        context, outputs = steps.context[rows], steps.outputs[rows]
        if not len(rows):
            context, outputs = steps.context[:1], steps.outputs.new_zeros(1, len(self.coding.kept), 4)
        self.flow.start(context, outputs, self.coding.discrete)

    def observing(self, data: Dataset) -> Self:
        twin = copy.copy(self)
        twin.data = data
        theta = torch.zeros(len(data.values), self.form.parameters.dim)
        context = self.form.context(data.context, len(theta)).expand(len(theta), -1)
        twin._observed = self._coded(data.events, torch.cat([theta, context], -1))
        twin.observed_slope = float(twin._observed.slopes.sum())
        twin.rows_per_run = max(int(data.events.counts.double().mean()), 2)
        twin.cost = len(twin._observed.context) * self.passes
        twin.at_once = max(int(CHUNK / twin.cost), 1)
        return twin

    def schedule(self, work: float, runs: float, last: bool) -> Schedule:
        steps, batch = steps_and_batch(work * (1 if last else _EARLY_SHARE), self.passes)
        return Schedule.of(steps, batch * _BATCH, runs * self.rows_per_run, *_RATES)

    def density_losses(self, runs: Runs, epochs: Epochs, size: int) -> Iterator[Tensor]:
        if self._lessons is None or self._lessons.runs is not runs:
            self._lessons = self._prepared(runs, epochs.weights)
        lessons = self._lessons
        events, places = (Epochs(_shares(epochs.weights, each)) for each in (lessons.owners, lessons.visited))
        # Both terms are sums over a run's events, divided by their usual number.
        per_place = len(lessons.signs) / float(lessons.signs.abs().sum())
        while True:
            chosen = places.take(max(round(_ENDING_SHARE * size), 1))
            signs = self.placed(lessons.signs[chosen])
            odds = self._odds(self.placed(lessons.places[chosen]))
            loss = -per_place * (signs.abs() * functional.logsigmoid(signs.sign() * odds)).mean()
            if len(lessons.owners):
                chosen = events.take(size)
                context, outputs = (self.placed(part[chosen]) for part in lessons.events)
                loss = loss - self.flow.log_density(self.flow.fill_gaps(outputs, context), context).mean()
            yield loss

    def tester(self, runs: Runs, weights: Tensor) -> Callable[[Likelihood], Tensor]:
        assert runs.events is not None
        near = (weights >= weights.max()).nonzero()[:, 0].flip(0)
        batch = self.encode(runs[near[: len(runs.events[near].within(_TESTED_EVENTS, _LEAST_TESTED))]])
        return torch.no_grad()(lambda network: -network.log_prob(batch))

    def encode(self, runs: Runs) -> Batch:
        steps: Any = self._steps(runs[runs.succeeded])
        return Batch(steps, self.placed(self.form.conditions(runs)), runs.succeeded)

    def log_prob_in_units(self, runs: Runs) -> Tensor:
        batch: Any = self.encode(runs)
        slopes = batch.rows.slopes
        return self.log_prob(batch) + slopes.new_zeros(len(runs)).masked_scatter(batch.success, slopes)

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        steps = self._steps(runs)
        scaled = self.form.parameters(theta.flatten(0, 1)).unflatten(0, theta.shape[:2])
        return self._at(steps, scaled) + steps.slopes[:, None]

    def observed_log_prob(self, scaled: Tensor, theta: Tensor) -> Tensor:
        return self._at(self._observed, scaled.expand(len(self.data.values), -1, -1)).sum(0)

    def to_noise(self, rows: Any) -> Tensor:
        """That of evenly spaced events of each log, in the layout of a series."""
        count = len(rows.outputs)
        noise = super().to_noise(Rows(self.placed(rows.context[:count]), self.placed(rows.outputs)))
        lengths = rows.owners[:count].bincount(minlength=len(rows.slopes))
        places = (torch.linspace(0, 0.999, self.rows_per_run)[:, None] * lengths).long()
        places = (lengths.cumsum(0) - lengths + places).where(lengths > 0, count)
        return functional.pad(noise[rows.owners[:count].argsort(stable=True)], (0, 0, 0, 1))[places.flatten()]

    def measure(self) -> tuple[int, float]:
        seen = self._observed.outputs[..., 3].double()
        return int(seen.sum()), float((seen * self.coding.log_steps).sum())

    def _steps(self, runs: Runs) -> Steps:
        assert runs.events is not None
        return self._coded(runs.events, self.form.conditions(runs))

    def _coded(self, logs: Events, conditions: Tensor) -> Steps:
        blocks = [self._logs(block) for block in logs.blocks()]
        owners = [each.block.logs.repeat_interleave(each.block.counts) for each in blocks]
        owners += [each.block.logs for each in blocks]
        past = [each.past[:, :-1][each.block.real] for each in blocks] + [each.final for each in blocks]
        outputs = [each.outputs[each.block.real] for each in blocks]
        slopes = torch.zeros(len(logs), dtype=torch.float64)
        for each in blocks:
            slopes[each.block.logs] = self._logs.log_slopes(each)
        rows = torch.cat([logs.counts[:0], *owners])
        known = torch.cat([torch.empty(0, self._logs.past_size), *past])
        return Steps(
            torch.cat([conditions[rows].float(), known], -1),
            torch.cat([torch.empty(0, len(self.coding.kept), 4), *outputs]),
            rows,
            slopes,
        )

    def _log_densities(self, rows: Any) -> Tensor:
        return self._at(rows, None)[:, 0]

    def _at(self, steps: Steps, scaled: Tensor | None) -> Tensor:
        """``(n, m)``: each log's coded density at its own θ, or at each of its m ``scaled`` ones."""
        rivals = 1 if scaled is None else scaled.shape[1]
        total = torch.zeros(len(steps.slopes), rivals, dtype=torch.float64)
        size = max(int(CHUNK / (self.passes * rivals)), 1)
        for start in range(0, len(steps.owners), size):
            owners = steps.owners[start : start + size]
            context = self.placed(steps.context[start : start + size])[:, None]
            if scaled is not None:
                known = context[..., scaled.shape[2] :].expand(-1, rivals, -1)
                context = torch.cat([self.placed(scaled)[owners], known], -1)
            context = context.flatten(0, 1)
            outputs = self.placed(steps.outputs[start : start + size]).repeat_interleave(rivals, 0)
            going, ending = self._odds(context).tensor_split([len(outputs)])
            terms = functional.logsigmoid(-going)
            if len(outputs):
                before = context[: len(outputs)]
                terms = terms + self.flow.log_density(self.flow.fill_gaps(outputs, before), before)
            terms = torch.cat([terms, functional.logsigmoid(ending)])
            total = total.index_add(0, owners, terms.cpu().double().view(-1, rivals))
        return total

    def _odds(self, context: Tensor) -> Tensor:
        """The log odds that a log ends here."""
        inputs = torch.cat([context, self._logs.near_end(context[:, self._given :])], -1)
        return _ENDING_GAIN * (self.ending(inputs)[:, 0] - 1)

    @torch.no_grad()
    def _prepared(self, runs: Runs, weights: Tensor) -> Lessons:
        assert runs.events is not None
        chosen = systematic(weights, min(max(int(weights.sum() / weights.max()), 1), _MOST_RUNS))
        whole = runs.events[chosen]
        # A cut at a fixed length does not depend on how a log goes on, so it biases nothing.
        logs = whole.cut(max(_REACH * int(self.data.events.counts.max()), _LEAST_REACH))
        numbers = int(logs.counts.sum()) * (self._given + self._logs.past_size + 4 * self.passes)
        share = _MOST_KEPT / max(numbers, 1)
        conditions = self.form.conditions(runs[chosen]).float()
        parts = []
        for block in logs.blocks():
            coded = self._logs(block)
            log, step = (block.real & (torch.rand(block.real.shape) < share)).nonzero().T
            visited, place, signs = _places(coded, whole.counts[block.logs] == block.counts)
            own = conditions[block.logs]
            runs_of = chosen[block.logs]
            events = torch.cat([own[log], coded.past[log, step]], -1), coded.outputs[log, step], runs_of[log]
            parts.append(
                (*events, torch.cat([own[visited], coded.past[visited, place]], -1), runs_of[visited], signs)
            )
        context, outputs, *others = map(torch.cat, zip(*parts, strict=True))
        return Lessons(runs, Rows(context, outputs), *others)


def _places(coded: Coded, ended: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Some places of each log: their log, their step, and their sign as in :class:`Lessons`.

    Counted back from the end, the steps are cut into ever longer stretches, and each gives one at random.
    """
    counts = coded.block.counts[:, None]
    edges = ((counts + 1.0) ** torch.linspace(0, 1, _PLACES + 1) - 1).round().long()
    lengths = edges.diff()
    back = edges[:, :-1] + 1 + (torch.rand(lengths.shape) * lengths).long()
    steps = torch.cat([counts, counts - back], 1)
    signs = torch.cat([ended[:, None], -lengths], 1).float()
    return signs.nonzero()[:, 0], steps[signs != 0], signs[signs != 0]


def _shares(weights: Tensor, owners: Tensor) -> Tensor:
    """The lessons were drawn by weight already. A replica's weights leave some of the runs out."""
    kept = (weights[owners] > 0).double()
    return kept if kept.any() else torch.ones(max(len(owners), 1), dtype=torch.float64)
