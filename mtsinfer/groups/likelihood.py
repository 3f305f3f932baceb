"""The likelihood of each group's data, from a model of one observation."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.membership import Membership
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.state import Runs

# A call to a candidate has a fixed cost, so few observations are repeated until they have this many values.
_VALUES_AT_ONCE = 8192


class GroupLikelihood:
    """Args:
    network: says how likely a run is to succeed.

    Attributes:
        cost: of one parameter vector for each group, in passes of one output through a network.
    """

    def __init__(self, candidate: Candidate, network: Any, data: Dataset, membership: Membership) -> None:
        self.candidate = candidate
        self.network = network
        self.data = data
        self.membership = membership
        self._observed = Runs(data.values[:, :0], data.values, data.context, data.events)
        self.cost = float(len(self._observed) * self._observed.width)

    def under(self, candidate: Candidate) -> "GroupLikelihood":
        return GroupLikelihood(candidate, self.network, self.data, self.membership)

    @torch.no_grad()
    def __call__(self, inputs: Tensor) -> Tensor:
        """``(n, G)``: the log likelihood of each group at its own parameters ``(n, G, p)``."""
        return torch.cat([self.of(runs) for runs in self.repeated(inputs)])

    def of(self, runs: Runs) -> Tensor:
        """The same for ``runs`` that stand for the observations, once or several times."""
        rows = self.candidate.log_probs(runs, runs.theta[:, None])[:, 0]
        if self.network.form.can_fail:
            rows = rows + self.network.log_chances(runs, self.data.unrecorded)
        return self.membership.totals(rows.view(-1, len(self._observed))).nan_to_num(-1e30, -1e30, -1e30)

    def repeated(self, inputs: Tensor) -> Iterator[Runs]:
        """The observations as runs, once for each of ``inputs`` ``(n, G, p)`` and a few times at once.

        They keep their order, by which a candidate knows their gaps.
        """
        observed = self._observed
        for piece in inputs.split(math.ceil(_VALUES_AT_ONCE / self.cost)):
            rows = torch.arange(len(observed)).repeat(len(piece))
            yield observed[rows].at(piece[:, self.membership.owners].flatten(0, 1))
