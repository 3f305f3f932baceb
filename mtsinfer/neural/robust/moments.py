"""The likelihood of statistics that are averaged over several observations.

A run is one observation, so no run shows such an average. It is about normal, with the runs' smooth mean and
a part of their covariance.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.coding.inputs import ContextCoding, ParameterCoding
from mtsinfer.neural.default import DefaultRound
from mtsinfer.neural.likelihoods.form import pairs
from mtsinfer.neural.likelihoods.smooth.basis import Basis
from mtsinfer.neural.likelihoods.smooth.mean import Mean
from mtsinfer.neural.lineup import Lineup
from mtsinfer.neural.pool import Entry
from mtsinfer.neural.round import Block
from mtsinfer.neural.state import Runs
from mtsinfer.priors import Prior
from mtsinfer.results.record import Standing

_RUNS_PER_FUNCTION = 10
_MOST_FUNCTIONS = 150
_MOST_RUNS = 30_000
# A smooth mean from n runs errs about as much as the mean of n / _MEAN_ERROR of them.
_MEAN_ERROR = 4.0
# As a share of a statistic's variance: less noise than this is the mean's own error.
_LEAST_VARIANCE = 1e-4
# An average of more runs than this is as normal as it gets.
_MOST_AVERAGED = 64
# Means are computed for about this many pairs of θ and a context at a time, and for simulated sets in all.
_CHUNK = 5000
_MOST_PAIRS = 200_000
_LEAST_SETS = 200
# The network then only tells where runs fail, and how far the smooth mean may be believed.
_NETWORK_EFFORT = 0.3


class Moments:
    """The smooth mean of the ``runs``' outputs, which are statistics, and what it leaves of them.

    Attributes:
        which: for each observation, its place among the distinct contexts, if there are several.
    """

    def __init__(self, prior: Prior, context: Tensor | None, runs: Runs, weights: Tensor) -> None:
        every = torch.ones(len(runs), dtype=torch.bool)
        self._parameters = ParameterCoding.fit(runs.theta, prior.support, runs.outputs, every, False)
        self._context = ContextCoding.fit(context)
        spread, self._centre = torch.std_mean(runs.outputs, 0)
        self._unit = spread.where(spread > 0, 1.0)
        inputs = self._inputs(runs)
        basis = Basis.fit(inputs, min(len(runs) // _RUNS_PER_FUNCTION, _MOST_FUNCTIONS))
        self._mean = Mean.fit(basis, basis(inputs), self.scaled(runs.outputs), weights)
        self.misses = self.misses_of(runs)
        observed = self._context(context, 1)
        self._contexts = observed[:1]
        self.which: Tensor | None = None
        if observed.shape[1]:
            self._contexts, self.which = observed.unique(dim=0, return_inverse=True)

    @property
    def contexts(self) -> int:
        return len(self._contexts)

    def scaled(self, statistics: Tensor) -> Tensor:
        return (statistics - self._centre) / self._unit

    def misses_of(self, runs: Runs) -> Tensor:
        return self.scaled(runs.outputs) - self._mean(self._inputs(runs))

    def means(self, theta: Tensor) -> Iterator[Tensor]:
        """``(n, N, q)`` for some of ``theta`` at a time, with a single row where there is no context."""
        for piece in theta.split(max(_CHUNK // self.contexts, 1)):
            means = self._mean(pairs(self._parameters(piece), self._contexts))
            yield means if self.which is None else means[:, self.which]

    def averages(self, theta: Tensor, observations: int) -> Tensor:
        """``(n, q)``: the average statistics of a simulated data set at each row of ``theta``."""
        count = min(observations, _MOST_AVERAGED)
        noise = self.misses[torch.randint(len(self.misses), (len(theta), count))].sum(1)
        noise *= ((1 / observations + _MEAN_ERROR / len(self.misses)) / count) ** 0.5
        means = torch.cat([each.mean(1) for each in self.means(theta)])
        return self._centre + self._unit * (means + noise)

    def _inputs(self, runs: Runs) -> Tensor:
        return torch.cat([self._parameters(runs.theta), self._context(runs.context, len(runs))], -1)


def simulated_averages(prior: Prior, data: Dataset, runs: Runs) -> Runs:
    """What the average of as many observations as ``data`` has might be, at the θ of some of the ``runs``."""
    runs = runs[-_MOST_RUNS:]
    moments = Moments(prior, data.context, runs, torch.ones_like(runs.theta[:, 0]))
    theta = runs.theta[-max(_MOST_PAIRS // max(moments.contexts, _MOST_AVERAGED), _LEAST_SETS) :]
    return Runs(theta, moments.averages(theta, len(data.values)))


class MomentLikelihood:
    """A normal law whose covariance does not depend on θ, so that only the statistics' means count.

    Args:
        data: its values are the observations' statistics.
        describe: gives those of runs.
        runs: they have been described, and none has failed.
    """

    normalized = False

    def __init__(
        self, prior: Prior, data: Dataset, describe: Callable[[Runs], Runs], runs: Runs, weights: Tensor
    ) -> None:
        self._arguments = prior, data, describe
        self._runs = runs
        self._weights = weights
        self._describe = describe
        self._moments = Moments(prior, data.context, runs, weights)
        self._observed = self._moments.scaled(data.values)
        self._whitening = _inverse_root(_covariance(self._moments.misses, weights), _LEAST_VARIANCE)
        # Observations that scatter more than the model's say less about their mean.
        misses = self._observed - next(self._moments.means(runs.theta[weights.argmax(), None]))[0]
        scatter = _covariance((misses - misses.mean(0)) @ self._whitening, torch.ones_like(misses[:, 0]))
        self._cautious = self._whitening @ _inverse_root(scatter, 1.0)
        self.cost = 1.0 + self._moments.contexts

    def log_likelihood(self, theta: Tensor) -> Tensor:
        observed = self._observed if self._moments.which is not None else self._observed.mean(0, True)
        squares = [
            ((observed - means) @ self._cautious).square().sum(2).mean(1)
            for means in self._moments.means(theta)
        ]
        return -len(self._observed) / 2 * torch.cat(squares)

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        runs = self._describe(runs)
        misses = torch.stack([self._moments.misses_of(runs.at(each)) for each in theta.unbind(1)], 1)
        return -(misses @ self._whitening).square().sum(2) / 2

    def on_half(self) -> Self:
        half = torch.randperm(len(self._runs))[::2]
        return type(self)(*self._arguments, self._runs[half], self._weights[half])


class MomentRound(DefaultRound):
    """Its one candidate with any weight takes the ``statistics``, as ``describe`` gives them."""

    def __init__(self, *arguments: Any, statistics: Dataset, describe: Callable[[Runs], Runs]) -> None:
        super().__init__(*arguments)
        self._statistics = statistics
        self._describe = describe

    def fast(self) -> Iterator[Block]:
        settings = self.settings
        self.settings = dataclasses.replace(settings, effort=min(settings.effort, _NETWORK_EFFORT))
        yield from super().fast()
        self.settings = settings
        weights = Lineup(self).nearness * ~held_out(len(self.state.runs))
        rows = weights.nonzero()[-_MOST_RUNS:, 0]
        runs = self._describe(self.state.runs[rows])
        model = MomentLikelihood(self.prior, self._statistics, self._describe, runs, weights[rows])
        self.entries["moments"] = Entry(model, model, model.on_half, local=True)
        self.standings = [Standing("moments", 1.0), *(each._replace(weight=0.0) for each in self.standings)]


def _covariance(misses: Tensor, weights: Tensor) -> Tensor:
    return misses.T * weights @ misses / weights.sum()


def _inverse_root(covariance: Tensor, least: float) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=least).rsqrt()
