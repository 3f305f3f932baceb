"""The paper's algorithms on its two toys, with all replications in one batch.

Each has its own data.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Normal

from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable import paper
from mtsinfer.differentiable.budgets import Split
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pivot import Coordinate
from mtsinfer.differentiable.spaces import BoxSpace, PriorSpace
from mtsinfer.priors import as_prior
from mtsinfer.seeding import seeded
from mtsinfer.simulators import LocationNoise, ScaleNoise
from mtsinfer.simulators.latent import LatentModel

BOX = Box([0.5], [2.0])

# The most draws held at once.
_DRAWS = 2**18


def scale_data(replications: int) -> tuple[Tensor, Tensor]:
    """Section 5.1: ``(R, 100)`` observations at θ = 1, and the exact MLE within the box."""
    data = _simulate(ScaleNoise(), replications, 100)
    return data, BOX.project((data.square().mean(1, keepdim=True) - 1).clamp(min=0).sqrt())


def location_data(replications: int) -> tuple[Tensor, Tensor]:
    """Section 5.2: ``(R, 10)`` observations at θ = 1, and the exact mean and variance ``(R, 2)``."""
    data = _simulate(LocationNoise(), replications, 10)
    return data, torch.stack([data.sum(1) / 11, data.new_full((replications,), 1 / 11)], -1)


def mle_errors(split: Split, two_timescales: bool, replications: int) -> Tensor:
    """Algorithm 1's error ``(R, K, 1)`` after each iteration."""
    estimator = _estimator(ScaleNoise())

    def run(data: Tensor) -> Tensor:
        inputs = paper.Inputs(estimator, Sample.of(data), BoxSpace(BOX, data), two_timescales)
        first = paper.MleState(paper.first_theta(BOX).expand(len(data), 1), torch.zeros_like(data)[..., None])
        return torch.stack(
            [state.theta for state, *_ in paper.algorithm_1(first, _schedule(split), inputs)], 1
        )

    return _errors(run, *scale_data(replications), split)


def nested_errors(split: Split, two_timescales: bool, replications: int) -> Tensor:
    """Algorithm 2's errors ``(R, K, 2)`` in the mean and the variance after each iteration."""
    estimator, prior = _estimator(LocationNoise()), as_prior(Normal(0.0, 1.0))

    def run(data: Tensor) -> Tensor:
        sample, zeros = Sample.of(data.repeat_interleave(split.outer, 0)), data.new_zeros(len(data), 1)
        inputs = paper.Inputs(estimator, sample, PriorSpace(prior, data), two_timescales)
        first = paper.NestedState(zeros, zeros + 1, torch.zeros_like(sample.values)[..., None])
        noise = torch.randn(len(data), split.outer, 1).to(data)
        states = paper.algorithm_2(first, noise, _schedule(split), inputs)
        return torch.stack([torch.cat([state.mean, state.variance], -1) for state, _ in states], 1)

    return _errors(run, *location_data(replications), split)


def _schedule(split: Split) -> paper.Schedule:
    return enumerate([split.batch] * split.iterations, 1)


def _errors(run: Callable[[Tensor], Tensor], data: Tensor, exact: Tensor, split: Split) -> Tensor:
    with seeded(0, "replications", *split):
        paths = [run(group) for group in data.split(max(_DRAWS // (split.batch * split.outer), 1))]
    return torch.cat(paths) - exact[:, None]


def _simulate(model: LatentModel, replications: int, count: int) -> Tensor:
    sets = []
    for replication in range(replications):
        with seeded(replication, "paper data"):
            sets.append(model(torch.ones(count, 1, dtype=torch.float64))[:, 0])
    return torch.stack(sets)


def _estimator(model: LatentModel) -> Glr:
    checked = CheckedModel(model)
    with seeded(0):
        checked.probe(torch.linspace(0.5, 2, 6, dtype=torch.float64)[:, None], None)
    return Glr(checked, Coordinate(0, -torch.inf, torch.inf, 0.0, 1.0), reduce_variance=False)
