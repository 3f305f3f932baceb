"""The default round: the likelihood by SOAP near the posterior, the posterior by weighted forward KL."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import LEAST_STEPS
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.maf import LikelihoodFlow, MixtureFlow
from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.coding.screening import dependence, idle_outputs
from mtsinfer.neural.correction import LARGEST_LEAD
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.opinions import second_opinion
from mtsinfer.neural.plan import is_hurried
from mtsinfer.neural.posterior.mirrors import candidate_mirrors
from mtsinfer.neural.posterior.slow import train_posterior, weighted_draws
from mtsinfer.neural.posterior.symmetry import Pooling, RowWise, find_poolings
from mtsinfer.neural.round import Block, Round
from mtsinfer.neural.training.fast import train_likelihood
from mtsinfer.neural.training.soap import Soap
from mtsinfer.sampling.importance import Target
from mtsinfer.sampling.region import Region

# The work of a round is 1 at _USUAL_RUNS, and grows more slowly than the runs, which repeat each other more.
_USUAL_RUNS, _GROWTH = 10_000, 0.7
# An earlier round only has to say where to simulate next.
_EARLY_WORK, _MOST_EARLY_WORK, _LAST_WORK = 1.3, 3.0, 4.0
# A symmetry is tested on at most this many held-out simulations.
_MOST_TESTED = 10_000
# A series with more columns than this is not tried with a law of its own for each.
_MOST_COLUMNS = 500
# The two kinds are compared on this many held-out runs. The columns are given up at once where they are
# _FAR_BEHIND, in nats for each run, and after _TRIAL_ROUNDS the early rounds go on with the better kind.
_COMPARED, _FAR_BEHIND, _TRIAL_ROUNDS = 200, 5.0, 2
# With up to _FEW_COLUMNS the last round trains both again, and uses both if they are within _LEVEL nats.
_FEW_COLUMNS, _LEVEL = 64, 1.0
# With few runs, networks that start differently end differently, and this many are pooled.
_MEMBERS = 3
# The plain likelihood starts afresh in the last round with this work, and goes on if the round has
# _RETRAINED times as much. Its noise is examined on so many runs.
_PLAIN_WORK, _RETRAINED, _LEAST_EXAMINED, _MOST_EXAMINED = 0.8, 2, 80, 3000
# In nats for all the data: what it may miss. That is about a network's own error with _FEW_NEAR runs.
_ALLOWANCE, _FEW_NEAR = 0.2, 1000


class DefaultRound(Round):
    flow_class: type[LikelihoodFlow] = MixtureFlow
    rival: Any = None

    @property
    def work(self) -> float:
        """A factor on the computation that this round may spend."""
        new = len(self.state.runs) - self.state.inherited
        # Most runs of a likelihood for the whole prior lie far from this posterior.
        growth = ((new + min(self.state.inherited, _USUAL_RUNS)) / _USUAL_RUNS) ** _GROWTH
        return self.settings.effort * (
            _LAST_WORK * growth if self.last else min(_EARLY_WORK * growth, _MOST_EARLY_WORK)
        )

    def first_posterior(self) -> PosteriorFlow:
        return PosteriorFlow(self.prior.support.free_dim, layers=2)

    def training_weights(self) -> Tensor:
        theta, tempered = self.state.runs.theta, self.state.tempered
        self.region = tempered and Region(self.prior, tempered)
        return self.region.weights(theta) if self.region else torch.ones_like(theta[:, 0])

    def kinds(self) -> list[str]:
        if self.data.noise:
            return ["emulator"]
        if self.settings.likelihood != "auto":
            return [self.settings.likelihood]
        possible = {
            "columns": self.data.values.shape[1] <= _MOST_COLUMNS or self.data.steps < LEAST_STEPS,
            "series": self.data.steps >= LEAST_STEPS and not self.idle.any(),
        }
        left = {key.partition(".")[0] for key in self.state.weights}
        kinds = [name for name in possible if possible[name]]
        if self.last and self.data.values.shape[1] <= _FEW_COLUMNS:
            return kinds
        return [name for name in kinds if name in left] or kinds

    def idle_outputs(self) -> Tensor:
        screened = self.settings.likelihood == "auto" and not self.data.noise
        idle = idle_outputs(self.state.runs) if screened else super().idle_outputs()
        return idle & self.data.values[:, ~idle].isfinite().any()

    def names(self) -> list[str]:
        kinds = self.kinds()
        members = range(2, _MEMBERS + 1) if self.few and kinds == ["columns"] else ()
        simple = self.last and "columns" in kinds and self.settings.likelihood == "auto"
        simple &= self.few or (self.observations == 1 and not is_hurried(self.settings))
        return [*kinds, *(f"columns_{index}" for index in members), *["plain"] * simple]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        candidates: Any = self.candidates.values()
        fast = [Soap(each.parameters(), each.weight_decay) for each in candidates]
        return [*fast, torch.optim.Adam([{"params": list(self.posterior.parameters())}])]

    def fast(self) -> Iterator[Block]:
        self._halfway: dict[str, Any] = {}
        for name in self.candidates:
            yield from self._train(name, _PLAIN_WORK if name == "plain" else self.work)
        # A short training shows whether the outputs are independent, and only then is a full one worth it.
        independent = "plain" in self.candidates and self._independent()
        if independent and self.work > _RETRAINED * _PLAIN_WORK:
            yield from self._train("plain", self.work)
        self.chosen = self._names[0]
        if len(self.kinds()) > 1:
            self._choose()
        if independent:
            self._prefer_plain()

    def _train(self, name: str, work: float) -> Iterator[Block]:
        self.chosen, self._halfway[name] = name, copy.deepcopy(self.candidates[name])
        # Outputs that never varied leave nothing to learn.
        if self.likelihood.informative or self.likelihood.form.can_fail:
            yield from train_likelihood(self, work, self._halfway[name])

    @torch.no_grad()
    def _leads(self, first: str, second: str) -> Tensor:
        """By how many nats the first candidate predicts each of the nearest held-out runs better."""
        runs = self.state.runs
        weights = self.weights * held_out(len(runs)) * runs.succeeded
        tested = runs[(weights == weights.max()).nonzero()[-_COMPARED:, 0]]
        both: Any = self.candidates[first], self.candidates[second]
        own, other = (each.log_prob_in_units(tested) for each in both)
        return own - other

    @torch.no_grad()
    def _independent(self) -> bool:
        plain: Any = self.candidates["plain"]
        runs = self.state.runs[
            ((self.weights == 1) & self.state.runs.succeeded).nonzero()[-_MOST_EXAMINED:, 0]
        ]
        if not plain.informative or len(runs) < _LEAST_EXAMINED:
            return False
        return dependence(plain.to_noise(plain.encode(runs).rows), runs) < _ALLOWANCE / self.observations

    def _prefer_plain(self) -> None:
        """Take the plain likelihood if the chosen one is at most a little ahead."""
        # A single run far out would decide a mean, and a median is blind to a missing tail.
        lead = self._leads(self.chosen, "plain").clamp(-LARGEST_LEAD, LARGEST_LEAD).mean()
        if lead < _ALLOWANCE / self.observations * min(_FEW_NEAR / float(self.weights.sum()), 1) ** 0.5:
            self.chosen, self.rival = "plain", None

    def _choose(self) -> None:
        """Take the kind that predicts held-out runs best, and give up one that is far behind."""
        lead = float(self._leads("series", "columns").median())
        self.chosen, other = ("series", "columns") if lead > 0 else ("columns", "series")
        settled = lead > _FAR_BEHIND or len(self.state.trained_on) >= _TRIAL_ROUNDS
        if self.last and abs(lead) < _LEVEL:
            self.rival = self.candidates[other]
        elif settled:
            del self.candidates[other]

    def slow(self) -> Iterator[Block]:
        self.poolings = self.symmetries()
        asked = self.last or self.few
        if asked and self.state.trained_on and not (self.data.noise or is_hurried(self.settings)):
            self.correction = second_opinion(self)
        cost = self.likelihood.cost * (len(self.members) + bool(self.rival)) * 2 ** len(self.poolings)
        cost += self.correction.cost if self.correction else 0
        draws, power = weighted_draws(self, self.work, cost, self.unsettled)
        yield from train_posterior(self, draws, self.work, {"likelihood_power": power})

    def target_of(self, *members: Likelihood, replica: int = 0) -> Target:
        log_likelihood: RowWise = super().target_of(*members).log_likelihood
        if self.rival is not None:
            log_likelihood = _halfway_to(self.rival, log_likelihood, self.likelihood)
        if self.correction:
            log_likelihood = self.correction.applied_to(log_likelihood, replica)
        for pooling in self.poolings:
            log_likelihood = pooling.applied_to(log_likelihood, len(self.data.values))
        return Target(self.prior, log_likelihood, self.region)

    def replica_targets(self) -> list[Target]:
        if not self.replaced:
            return super().replica_targets()
        return [self.target_of(self.likelihood, replica=1 + index) for index in range(self.replica_count)]

    def unsettled(self, theta: Tensor) -> Tensor:
        """How much the log likelihood changed in the second half of this round's training."""
        return self.likelihood.log_likelihood(theta) - self._halfway[self.chosen].log_likelihood(theta)

    def symmetries(self) -> list[Pooling]:
        """The maps between modes that the held-out runs cannot tell from the identity."""
        state, likelihood, support = self.state, self.likelihood, self.prior.support
        if state.tempered is None or self.data.noise:
            return []
        # The last posterior marks the modes more sharply, but may have lost one.
        sources = (self.posterior.as_mixture(), state.tempered)
        mirrors = list(
            dict.fromkeys(mirror for each in sources for mirror in candidate_mirrors(each, support))
        )
        near, testing = self.weights == 1, held_out(len(state.runs))
        rows = (near & testing).nonzero()[-max(_MOST_TESTED // likelihood.rows_per_run, 100) :, 0]
        tested, trained = state.runs[rows], int((near & ~testing).sum())

        def log_prob(theta: Tensor) -> Tensor:
            return likelihood.log_prob(likelihood.encode(dataclasses.replace(tested, theta=theta)))

        return find_poolings(mirrors, support, state.tempered, tested.theta, log_prob, trained)


def _halfway_to(rival: Likelihood, log_likelihood: RowWise, own: Likelihood) -> RowWise:
    """The mean of two log likelihoods, in the coding of the ``own`` one. The kinds err in different ways."""
    shift = (rival.log_slope(own.data.values) - own.log_slope(own.data.values)).sum()
    return lambda theta: (log_likelihood(theta) + rival.log_likelihood(theta) + shift) / 2
