"""A pooled fit with ``robust=True``, which sets gross values aside."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mtsinfer.groups.posterior import GroupedPosterior
from mtsinfer.groups.rounds import GroupedRounds, inputs_at
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.plan import Stage
from mtsinfer.neural.robust.account import record_set_aside
from mtsinfer.neural.robust.gross import excess_over, if_few
from mtsinfer.neural.robust.layout import shape_of
from mtsinfer.neural.robust.reviewing import ReviewedRounds
from mtsinfer.neural.robust.sifting import Sifted, sift, without
from mtsinfer.neural.round import Round

# The data are drawn anew as often as takes this many values, within limits, and in pieces that fit the cache.
_REPLICATED_VALUES = 200_000
_FEWEST_REPLICATES = 200
_MOST_REPLICATES = 2000
_DRAWN_AT_ONCE = 8192
# A round marks a further value only if it misses by this share of the worst miss in its group.
_SHARE_OF_WORST = 0.5


class RobustGroupedRounds(ReviewedRounds, GroupedRounds):
    """It takes no statistics in place of the data, since a group seldom has the rows for them."""

    # It takes two rounds to learn what is usual in each group.
    suspicious_rounds = 4

    def run_round(self, stage: Stage) -> Round:
        with self.seeded("review"):
            self.sifted = self._sift(self.suspicious(stage))
        with self._viewing():
            finished = super().run_round(stage)
        if self.data.events is None and len(shape_of(self.data)) == 1:
            with self.seeded("replicates"):
                self._mark_in_their_groups(finished.network)
        return finished

    def conclude(self, last: Round) -> GroupedPosterior:
        with self._viewing():
            posterior = super().conclude(last)
        record_set_aside(posterior.record, self.sifted.names)
        return posterior

    def _sift(self, suspicious: bool) -> Sifted:
        data = self.data
        membership = self.given.membership
        labels = [f"{membership.by} {membership.labels[owner]!r}" for owner in membership.owners.tolist()]
        if not self.given.whole_groups:
            labels = [f"observation {row + 1} ({label})" for row, label in enumerate(labels)]
        if not self.state.marks:
            return sift(data, self.judges(suspicious), suspicious, labels=labels)
        return without(data, self.state.marks["suspect" if suspicious else "gross"], labels)

    @torch.no_grad()
    def _mark_in_their_groups(self, network: Likelihood) -> None:
        """A value may be usual among all groups, and not in its own. So the ``network`` draws each anew."""
        data = self.data
        owners = self.given.membership.owners
        count = min(max(_REPLICATED_VALUES // data.values.numel(), _FEWEST_REPLICATES), _MOST_REPLICATES)
        pieces = []
        for rows in torch.arange(len(owners)).repeat(count).split(_DRAWN_AT_ONCE):
            theta = inputs_at(self.model, self.state.draws["narrow"], owners[rows])
            pieces.append(network.sample(theta, None if data.context is None else data.context[rows]))
        replicates = torch.cat(pieces).view(count, *data.values.shape)
        for name, suspicious in (("suspect", True), ("gross", False)):
            excess = excess_over(replicates, data.values, suspicious)
            # A gross value that took part in the fit has dragged its group away from the sound ones.
            dragging = excess.where(self._fitted, 0.0).amax(1)
            worst = torch.zeros_like(dragging).scatter_reduce(0, owners, dragging, "amax")[owners, None]
            marked = (excess > 1) & (~self._fitted | (excess >= _SHARE_OF_WORST * worst))
            self.state.marks[name] = if_few(marked, data.values)

    @property
    def _fitted(self) -> Tensor:
        """Marks the values that the present round takes."""
        fitted = torch.zeros_like(self.data.values, dtype=torch.bool)
        fitted[self.sifted.rows] = self.sifted.data.values.isfinite()
        return fitted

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
