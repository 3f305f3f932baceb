"""Rounds that learn a likelihood over the whole prior, before there are any data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.data.dataset import Dataset, channel_count, grid_of
from mtsinfer.events import Events, is_log
from mtsinfer.neural.amortized import LearningRound
from mtsinfer.neural.learned import KIND, VERSION, Layout, LearnedLikelihood
from mtsinfer.neural.plan import Stage
from mtsinfer.neural.round import Round
from mtsinfer.neural.rounds import Rounds
from mtsinfer.neural.simulating import SimulatingRounds
from mtsinfer.running.logs import column_count
from mtsinfer.running.naming import Naming

# This many runs stand in for the data: enough to show the outputs' range.
_EXAMPLES, _MOST_VALUES = 200, 200_000
_FILE = "likelihood.safetensors"


@dataclass
class Design:
    """What takes the place of the observations.

    Attributes:
        context: the rows of context that the runs are given in turn.
        summary: the name of the function that reduces each run.
    """

    output_names: Sequence[str] = ()
    context: Tensor | None = None
    context_names: tuple[str, ...] = ()
    context_by_step: bool = False
    summary: str | None = None
    numbers: Tensor = torch.zeros(0)  # noqa: RUF009
    naming: Naming = field(default_factory=Naming)
    notes: list[str] = field(default_factory=list)

    def take_context(self, rows: Tensor, names: tuple[str, ...]) -> None:
        self.context = rows
        self.context_names = names if len(names) == rows.shape[1] else ()
        self.naming.conditions = list(names)

    def shaped(self, width: int, run_shape: Sequence[int] | None, names: Sequence[str] | None) -> Dataset:
        naming = self.naming
        self.layout = Layout(
            width,
            None if run_shape is None else list(run_shape),
            naming.output_order(names),
            naming.conditions if self.context is not None else [],
            self.context_by_step,
            self.summary,
            naming.categories.stated | naming.categories.arbitrary,
            {name: sorted(own) for name, own in naming.categories.returned.items()},
            naming.example,
            self.notes,
        )
        if run_shape is not None and is_log(run_shape):
            self.layout = replace(self.layout, output_names=self.layout.output_names or list(names or ()))
            events = Events.of([], column_count(run_shape), self.layout.output_names)
            return Dataset(torch.empty(0, 1), ["events"], None, self.context_names, events=events)
        channels = channel_count(run_shape or (), width) if self.summary is None else 1
        labels = [f"output_{index + 1}" for index in range(width)]
        grid = grid_of(run_shape or (), width) if self.summary is None else None
        return Dataset(torch.empty(0, width), labels, None, self.context_names, channels, grid=grid)


class LearningRounds(Rounds):
    @staticmethod
    def plan(budget: int) -> list[Stage]:
        """A short round finds the kind of likelihood, and gives the long one its start."""
        return [Stage(budget), Stage(0, checks=0)]

    def propose(self, count: int, key: str = "", tempered: bool = True) -> Tensor:
        return self.from_prior(count, key)

    def new_round(self, last: bool) -> Round:
        runs = self.state.runs
        count = max(min(_EXAMPLES, _MOST_VALUES // runs.width), 1)
        examples = runs[runs.succeeded.nonzero()[:count, 0]]
        context = examples.context
        if context is not None and runs.context is not None:
            # Every condition is to be known, also one that is too rare to be among the examples.
            context = torch.cat([context, torch.stack(runs.context.aminmax(dim=0))])[-len(examples) :]
        data = self.data._replace(values=examples.outputs, context=context, events=examples.events)
        self.state.from_prior = len(runs)
        return LearningRound(self.prior, data, self.state, self.job.settings, last=last)

    def conclude(self, last: Round) -> Any:
        design: Any = self.job.observations
        replicas: list[Any] = last.replicas
        models = [each.cpu() for each in (last.network, *replicas)]
        return LearnedLikelihood(
            last.standings[0].name, models, self.prior, self.state, design.layout, self.described()
        )

    def deliver(self, result: Any) -> Any:
        result._summary = self.job.running["summary"]
        if self.job.path is not None:
            result.save(self.job.path / _FILE)
        return result


class SimulatingLearningRounds(LearningRounds, SimulatingRounds):
    def more_stages(self, budget: int) -> list[Stage]:
        return self.plan(budget)

    def stored(self) -> Any:
        assert self.job.path is not None
        return LearnedLikelihood.from_stored(storage.read(self.job.path / _FILE, {KIND: VERSION}))
