"""The likelihood that a round uses: its candidates' log likelihoods, averaged with their weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.state import Runs


class Entry(NamedTuple):
    """A candidate in a round, and the means to see its error.

    Attributes:
        earlier: the same model after about half of its training, or itself if it is fitted exactly.
        on_half: fits the same model to a random half of the runs.
        local: whether it knows only the runs near the posterior.
    """

    model: Candidate
    earlier: Candidate
    on_half: Callable[[], Candidate]
    local: bool = False


@dataclass(frozen=True)
class Pool:
    """It is a candidate itself, so that the checks test what was really used."""

    members: Sequence[Candidate]
    weights: Sequence[float]
    normalized = False

    @property
    def cost(self) -> float:
        return sum(member.cost for member in self.members)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        return self._mean([member.log_likelihood(theta) for member in self.members])

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        return self._mean([member.log_probs(runs, theta) for member in self.members])

    def _mean(self, parts: list[Tensor]) -> Tensor:
        weighted = [weight * part for weight, part in zip(self.weights, parts, strict=True)]
        return sum(weighted[1:], weighted[0])
