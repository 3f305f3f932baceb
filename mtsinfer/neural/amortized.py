"""The two halves of a round on their own: learning over the whole prior, and answering for one data set."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.neural.default import DefaultRound
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.pool import Entry
from mtsinfer.neural.posterior.symmetry import Pooling
from mtsinfer.neural.round import Block
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.epochs import in_turn
from mtsinfer.results.record import Standing

# The whole prior has more to learn than one posterior's surroundings, and is learned only once.
_WHOLE_PRIOR = 4.0
# The data are compared with this many draws of the likelihood, or with as many as have _MOST_VALUES.
_PREDICTIVE, _LEAST_PREDICTIVE, _MOST_VALUES = 2000, 200, 10_000


class LearningRound(DefaultRound):
    """Trains the likelihood on all runs alike. Its ``data`` are some of those runs."""

    @property
    def work(self) -> float:
        return super().work * (_WHOLE_PRIOR if self.last else 1)

    @property
    def observations(self) -> int:
        return 0

    def slow(self) -> Iterator[Block]:
        yield from ()

    def replicate(self) -> None:
        """Only the best network is kept."""
        self.standings = [self.standings[0]._replace(weight=1.0)]
        super().replicate()

    def central(self, theta: Tensor) -> Tensor:
        return torch.ones(len(theta), dtype=torch.bool)


class AnsweringRound(DefaultRound):
    """Trains only the posterior, with the ``learned`` likelihood and its replicas, which follow it."""

    def __init__(self, *arguments: Any, kind: str, learned: list[Likelihood], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        network, *replicas = (each.observing(self.data) for each in learned)
        self.entries = {kind: Entry(network, network, lambda: network)}
        self.standings = [Standing(kind, 1.0)]
        self.replicas = list(replicas)

    @property
    def work(self) -> float:
        return self.settings.effort

    def first_posterior(self) -> PosteriorFlow:
        # The flow's layers would add next to nothing to an answer, and take a third of its time.
        return PosteriorFlow(self.prior.support.free_dim) if self.last else super().first_posterior()

    def idle_outputs(self) -> Tensor:
        return self.idle

    def fast(self) -> Iterator[Block]:
        yield from ()

    def replicate(self) -> None:
        """The replicas were trained with the likelihood."""

    def unsettled(self, theta: Tensor) -> Tensor:
        return torch.zeros_like(theta[:, 0])

    def symmetries(self) -> list[Pooling]:
        return []

    def predictive(self, free: Tensor) -> Runs:
        if self.data.events is not None:
            return super().predictive(free)
        count = max(min(_PREDICTIVE, _MOST_VALUES // self.data.values.shape[1]), _LEAST_PREDICTIVE)
        theta, context = self.prior.support.constrain(free[:count])[0], self.data.context
        context = None if context is None else in_turn(context, count)
        return Runs(theta, self.network.sample(theta, context), context)
