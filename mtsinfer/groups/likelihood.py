"""The likelihood of each group's data, from a model of one observation."""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.membership import Membership
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.state import Runs

# A call to a candidate has a fixed cost, so few observations are repeated until they have this many values.
_VALUES_AT_ONCE = 8192


class _Rows(NamedTuple):
    """Observations as runs without parameters, whose each is, and how often each counts."""

    runs: Runs
    membership: Membership
    counts: Tensor


class GroupLikelihood:
    """Args:
    network: says how likely a run is to succeed.

    Attributes:
        size: how many values the data have.
        cost: how many of them it scores for one parameter vector of each group.
    """

    def __init__(self, candidate: Candidate, network: Any, data: Dataset, membership: Membership) -> None:
        self.candidate = candidate
        self.network = network
        self.data = data
        self.membership = membership
        observed = Runs(data.values[:, :0], data.values, data.context, data.events)
        self._all = _Rows(observed, membership, torch.ones_like(membership.owners))
        # A candidate knows each observation's gaps by its place, so those with gaps must stay as they are.
        self._distinct = (
            _distinct(self._all) if data.events is None and data.values.isfinite().all() else self._all
        )
        self.size = len(observed) * observed.width
        self.cost = float(len(self._distinct.runs) * observed.width)

    def under(self, candidate: Candidate) -> Self:
        twin = copy.copy(self)
        twin.candidate = candidate
        return twin

    @torch.no_grad()
    def __call__(self, inputs: Tensor) -> Tensor:
        """``(n, G)``: the log likelihood of each group at its own parameters ``(n, G, p)``."""
        return torch.cat([self._totals(runs, self._distinct) for runs in _repeated(inputs, self._distinct)])

    def repeated(self, inputs: Tensor) -> Iterator[Runs]:
        """The observations as runs, once for each of ``inputs`` ``(n, G, p)`` and a few times at once."""
        return _repeated(inputs, self._all)

    def of(self, runs: Runs) -> Tensor:
        """The groups' log likelihoods from ``runs`` that stand for those of :meth:`repeated`."""
        return self._totals(runs, self._all)

    def _totals(self, runs: Runs, rows: _Rows) -> Tensor:
        heights = self.candidate.log_probs(runs, runs.theta[:, None])[:, 0]
        if self.network.form.can_fail:
            heights = heights + self.network.log_chances(runs, self.data.unrecorded)
        heights = heights.view(-1, len(rows.counts)) * rows.counts
        return rows.membership.totals(heights).nan_to_num(-1e30, -1e30, -1e30)


def _repeated(inputs: Tensor, rows: _Rows) -> Iterator[Runs]:
    for piece in inputs.split(math.ceil(_VALUES_AT_ONCE / len(rows.runs) / rows.runs.width)):
        places = torch.arange(len(rows.runs)).repeat(len(piece))
        yield rows.runs[places].at(piece[:, rows.membership.owners].flatten(0, 1))


def _distinct(rows: _Rows) -> _Rows:
    """Equal observations of a group count as one."""
    runs = rows.runs
    owners = rows.membership.owners
    parts = [owners[:, None], *([] if runs.context is None else [runs.context]), runs.outputs]
    _, kinds, counts = torch.cat(parts, 1).unique(dim=0, return_inverse=True, return_counts=True)
    places = torch.empty_like(counts).scatter(0, kinds, torch.arange(len(kinds)))
    return _Rows(runs[places], rows.membership._replace(owners=owners[places]), counts)
