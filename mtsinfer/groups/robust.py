"""A pooled fit with ``robust=True``, which sets gross values aside."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.groups.posterior import GroupedPosterior
from mtsinfer.groups.rounds import GroupedRounds, inputs_at
from mtsinfer.neural.plan import Stage
from mtsinfer.neural.robust.account import record_set_aside
from mtsinfer.neural.robust.gross import gross_values
from mtsinfer.neural.robust.layout import shape_of
from mtsinfer.neural.robust.reviewing import ReviewedRounds
from mtsinfer.neural.robust.sifting import Sifted, sift, without
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import Runs

# A value is held against so many draws of its group's parameters, and is gross where this share finds it so.
_DRAWS = 8
_AGREEING = 0.75


class RobustGroupedRounds(ReviewedRounds, GroupedRounds):
    """It takes no statistics in place of the data, since a group seldom has the rows for them."""

    # It takes two rounds to learn what is usual in each group.
    suspicious_rounds = 4

    def run_round(self, stage: Stage) -> Round:
        with self.seeded("review"):
            self.sifted = self._sift(self.suspicious(stage))
        with self._viewing():
            return super().run_round(stage)

    def conclude(self, last: Round) -> GroupedPosterior:
        with self._viewing():
            posterior = super().conclude(last)
        record_set_aside(posterior.record, self.sifted.names)
        return posterior

    def _sift(self, suspicious: bool) -> Sifted:
        data = self.data
        runs = self.judges(suspicious)
        membership = self.given.membership
        labels = [f"{membership.by} {membership.labels[owner]!r}" for owner in membership.owners.tolist()]
        if not self.given.whole_groups:
            labels = [f"observation {row + 1} ({label})" for row, label in enumerate(labels)]
        if data.events is not None or len(shape_of(data)) > 1 or not self.state.draws:
            return sift(data, runs, suspicious, labels=labels)
        return without(data, self._gross_in_its_group(runs, suspicious), labels)

    def _gross_in_its_group(self, runs: Runs, suspicious: bool) -> Tensor:
        """A value may be usual among all groups, and not in its own. So its parameters count as context."""
        data = self.data
        rows = torch.arange(len(data.values)).repeat(_DRAWS)
        theta = inputs_at(self.model, self.state.draws["narrow"], self.given.membership.owners[rows])
        context = _joined(theta, None if data.context is None else data.context[rows])
        repeated = Dataset(data.values[rows], data.names, context, channels=data.channels)
        known = Runs(runs.theta, runs.outputs, _joined(runs.theta, runs.context))
        votes = gross_values(repeated, known, suspicious).view(_DRAWS, *data.values.shape)
        return votes.double().mean(0) >= _AGREEING

    @contextmanager
    def _viewing(self) -> Iterator[None]:
        data = self.data
        membership = self.given.membership
        self.data = self.sifted.data
        self.given.membership = membership._replace(owners=membership.owners[self.sifted.rows])
        try:
            yield
        finally:
            self.data = data
            self.given.membership = membership


def _joined(theta: Tensor, context: Tensor | None) -> Tensor:
    return theta if context is None else torch.cat([theta, context], -1)
