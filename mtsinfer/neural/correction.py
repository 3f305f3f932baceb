"""How a simpler model's second opinion is judged, and how it changes the network's likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.posterior.symmetry import RowWise
from mtsinfer.neural.state import Runs

# In nats. Beyond the runs a simple model knows nothing, so it may raise the posterior's density by no more.
_LARGEST_RISE = 3.0
# A run has a quarter of the weight where the posterior lies this many nats for each parameter below its usual
# height. A simple model need be right only near the posterior.
_DEPTH = 10.0
# In nats: how much better the network may predict held-out runs, for all the data, and the most that one
# run counts.
_ALLOWED_LEAD, LARGEST_LEAD = 0.05, 2.0


@dataclass(frozen=True)
class Correction:
    """Moves a log likelihood the ``share`` of the way to a simpler model's.

    Attributes:
        name: what that model assumes, for the user.
        opinions: that model's log likelihood, and then any replicas of it from halves of the runs.
        gain: by how much its log evidence is above the network's.
        variance: the error of a posterior mean that its replicas do not show, in posterior variances.
        cost: the work of an opinion for one θ, in the unit of a likelihood's.
    """

    name: str
    opinions: Sequence[RowWise]
    share: float = 1.0
    gain: float = 0.0
    variance: float = 0.0
    cost: float = 0.0

    def applied_to(self, log_likelihood: RowWise, replica: int = 0) -> RowWise:
        opinion = self.opinions[replica]

        def corrected(theta: Tensor) -> Tensor:
            own = log_likelihood(theta)
            return own + self.share * (opinion(theta) - own).clamp(max=self.gain + _LARGEST_RISE)

        return corrected


@dataclass(frozen=True)
class Trial:
    """What a simpler model is fitted to and judged by.

    Attributes:
        likelihood: the network's.
        runs: all that are not held out.
        trained: the runs near the posterior, but for those that are ``tested``.
        depths: how many nats below its usual height the posterior lies at each θ.
        draw: gives θ from the network's posterior.
        replicas: how many are wanted.
    """

    likelihood: Likelihood
    runs: Runs
    trained: Runs
    tested: Runs
    depths: RowWise
    draw: Callable[[], Tensor]
    replicas: int

    def weights(self, runs: Runs) -> Tensor:
        return (1 + self.depths(runs.theta) / (_DEPTH * runs.theta.shape[1])) ** -2

    def is_matched(self, log_probs: Tensor) -> bool:
        """Whether these log densities of the tested runs are about as high as the network's, or higher."""
        weights, leads = self.weights(self.tested), self.likelihood.log_prob_in_units(self.tested) - log_probs
        lead = leads.clamp(-LARGEST_LEAD, LARGEST_LEAD) @ weights / weights.sum()
        return bool(lead < _ALLOWED_LEAD / len(self.likelihood.data.values))

    def halves(self, count: int) -> list[Tensor]:
        """For each replica, a random half of so many rows."""
        return [torch.randperm(count)[::2] for _ in range(self.replicas)]

    def gain(self, opinion: RowWise) -> float:
        """By how much the log evidence of this log likelihood is above the network's."""
        theta = self.draw()
        changes = opinion(theta) - self.likelihood.log_likelihood(theta)
        return float(changes.logsumexp(0)) - math.log(len(changes))

    def replacement(
        self, name: str, densities: list[RowWise], variance: float = 0.0, cost: float = 0.0
    ) -> Correction:
        """A model and its replicas in the network's place. Their densities are in the data's units."""
        slope = self.likelihood.log_slope(self.likelihood.data.values).sum()

        def coded(density: RowWise, theta: Tensor) -> Tensor:
            return density(theta) - slope

        opinions = [partial(coded, density) for density in densities]
        return Correction(name, opinions, 1.0, self.gain(opinions[0]), variance, cost)
