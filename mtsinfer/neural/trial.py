"""The question that candidates for the likelihood are asked: which of several θ gave this output?"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.state import Runs

# Each output meets between so many parameter vectors, its own included.
_FEWEST_RIVALS = 6
_MOST_RIVALS = 24
# A trial has between so many runs, if there are that many.
_FEWEST_RUNS = 24
_MOST_RUNS = 25_000
# A log counts as no more values than this. The longer it is, the more its candidates differ, and a trial of
# a few runs would not tell them apart.
_LONGEST_LOG = 200
# In nats: one run counts no further than this against a θ, or a single wild density would decide.
_DEEPEST = 30.0


class Trial(NamedTuple):
    """Runs, and for each the parameter vectors ``(n, m, d)`` to choose from. The first is its own."""

    runs: Runs
    theta: Tensor

    @classmethod
    def of(cls, runs: Runs, rivals: Tensor, values: float) -> Self:
        """It scores about so many output ``values``. The ``rivals`` must be drawn as the runs' θ were."""
        affordable = values / (runs.width if runs.events is None else min(runs.width, _LONGEST_LOG))
        most = int(min(max(affordable / _FEWEST_RIVALS, _FEWEST_RUNS), _MOST_RUNS))
        runs = runs[torch.randperm(len(runs))[:most]]
        count = int(min(max(affordable / len(runs), _FEWEST_RIVALS), _MOST_RIVALS))
        others = rivals[torch.randint(len(rivals), (len(runs), count - 1))]
        return cls(runs, torch.cat([runs.theta[:, None], others], 1))

    @torch.no_grad()
    def table(self, candidate: Candidate) -> Tensor:
        """``(n, m)``: its log likelihoods."""
        table = candidate.log_probs(*self).nan_to_num(-1e30, -1e30, -1e30)
        return table.maximum(table.amax(1, keepdim=True) - _DEEPEST)
