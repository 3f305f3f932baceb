"""The default round: candidates for the likelihood near the posterior, and the posterior by forward KL."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.coding.screening import idle_outputs
from mtsinfer.neural.contest import Contest
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.posterior.mirrors import candidate_mirrors
from mtsinfer.neural.posterior.slow import train_posterior, weighted_draws
from mtsinfer.neural.posterior.symmetry import Pooling, RowWise, find_poolings
from mtsinfer.neural.round import Block, Round
from mtsinfer.sampling.importance import Target
from mtsinfer.sampling.region import Region

# The work of a round is 1 at _USUAL_RUNS, and grows more slowly than the runs, which repeat each other more.
_USUAL_RUNS = 10_000
_GROWTH = 0.7
# An earlier round only has to say where to simulate next. The last one's work is that of its first spell.
_EARLY_WORK = 1.3
_MOST_EARLY_WORK = 2.2
_LAST_WORK = 3.5
# A symmetry is tested on held-out runs with at most this many steps in all, or on _LEAST_TESTED runs.
_MOST_TESTED = 10_000
_LEAST_TESTED = 100
# So many draws of the last posterior bring two likelihoods to one level.
_LEVELLING_DRAWS = 100


class DefaultRound(Round):
    """Args:
    few: whether the whole fit has so few runs that computation should make up for them.
    """

    def __init__(self, *arguments: Any, few: bool = False, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.few = few
        self.idle = self.idle_outputs()
        self.poolings: list[Pooling] = []

    @property
    def work(self) -> float:
        """A factor on the computation that this round may spend."""
        new = len(self.state.runs) - self.state.inherited
        # Most runs of a likelihood for the whole prior lie far from this posterior.
        growth = ((new + min(self.state.inherited, _USUAL_RUNS)) / _USUAL_RUNS) ** _GROWTH
        return self.settings.effort * (
            _LAST_WORK * growth if self.last else min(_EARLY_WORK * growth, _MOST_EARLY_WORK)
        )

    @property
    def observations(self) -> int:
        """How many the likelihood is made for, or 0 where it is to be kept for any data."""
        return len(self.data.values)

    @property
    def modelled(self) -> Dataset:
        return self.data._replace(values=self.data.values.masked_fill(self.idle, torch.nan))

    def first_posterior(self) -> PosteriorFlow:
        return PosteriorFlow(self.prior.support.free_dim, layers=2)

    def training_weights(self) -> Tensor:
        theta = self.state.runs.theta
        self.region = self.state.tempered and Region(self.prior, self.state.tempered)
        return self.region.weights(theta) if self.region else torch.ones_like(theta[:, 0])

    def idle_outputs(self) -> Tensor:
        """Marks the outputs that the likelihood leaves out."""
        if self.settings.likelihood != "auto" or self.data.noise or not self.observations:
            return self.idle
        idle = idle_outputs(self.state.runs)
        return idle & self.data.values[:, ~idle].isfinite().any()

    def central(self, theta: Tensor) -> Tensor:
        """Marks the half of ``theta`` that lies nearer to the last round's posterior."""
        heights = self.posterior.log_prob(self.prior.support.unconstrain(theta))
        return heights >= heights.median()

    def fast(self) -> Iterator[Block]:
        for loss in Contest(self).run():
            yield "fast", {"held_out_loss": loss}

    def slow(self) -> Iterator[Block]:
        self.poolings = self.symmetries()
        cost = self.pool().cost * 2 ** len(self.poolings)
        draws, power = weighted_draws(self, self.work, cost, self.unsettled)
        yield from train_posterior(self, draws, self.work, {"likelihood_power": power})

    def target_of(self, candidate: Candidate) -> Target:
        log_likelihood = self._believed(candidate)
        for pooling in self.poolings:
            log_likelihood = pooling.applied_to(log_likelihood, len(self.data.values))
        network = self.network
        return Target(
            self.prior, lambda theta: log_likelihood(theta) + network.log_chance(theta), self.region
        )

    def unsettled(self, theta: Tensor) -> Tensor:
        """How much the log likelihood changed in the second half of this round's training."""
        earlier = self.pool(lambda entry: entry.earlier)
        return self.pool().log_likelihood(theta) - earlier.log_likelihood(theta)

    def symmetries(self) -> list[Pooling]:
        """The maps between modes that the held-out runs cannot tell from the identity."""
        state = self.state
        support = self.prior.support
        if state.tempered is None or self.data.noise:
            return []
        # The last posterior marks the modes more sharply, but may have lost one.
        sources = (self.posterior.as_mixture(), state.tempered)
        mirrors = list(
            dict.fromkeys(mirror for each in sources for mirror in candidate_mirrors(each, support))
        )
        near = (self.weights == 1) & state.runs.succeeded
        testing = held_out(len(state.runs))
        most = max(_MOST_TESTED // self.network.rows_per_run, _LEAST_TESTED)
        tested = state.runs[(near & testing).nonzero()[-most:, 0]]
        pool = self.pool()

        def log_prob(theta: Tensor) -> Tensor:
            return pool.log_probs(tested, theta[:, None])[:, 0]

        trained = int((near & ~testing).sum())
        return find_poolings(mirrors, support, state.tempered, tested.theta, log_prob, trained)

    @cached_property
    @torch.no_grad()
    def _levelling(self) -> tuple[Tensor, Tensor]:
        theta = self.prior.support.constrain(self.posterior.sample(_LEVELLING_DRAWS))[0]
        return theta, self.network.log_likelihood(theta).nan_to_num(-1e30).logsumexp(0)

    def _believed(self, candidate: Candidate) -> RowWise:
        """Beyond the runs that a local model knows, it may lie no higher than the network."""
        region = self.region
        local = any(self.entries[each.name].local for each in self.standings if each.weight)
        if region is None or not local:
            return candidate.log_likelihood
        network = self.network
        draws, level = self._levelling
        with torch.no_grad():
            lift = candidate.log_likelihood(draws).nan_to_num(-1e30).logsumexp(0) - level

        def believed(theta: Tensor) -> Tensor:
            own = candidate.log_likelihood(theta)
            doubt = region.doubt(theta.detach())
            if not (beyond := doubt > 0).any():
                return own
            excess = (own[beyond] - lift - network.log_likelihood(theta[beyond])).clamp(min=0)
            return own - torch.zeros_like(own).masked_scatter(beyond, doubt[beyond] * excess)

        return believed
