"""The paper's algorithms on its two toys, with all replications in one batch."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable import paper
from mtsinfer.differentiable.estimators.batch import Batch, Sample
from mtsinfer.differentiable.paper import Split
from mtsinfer.differentiable.spaces import BoxSpace, PriorSpace
from mtsinfer.priors import as_prior
from mtsinfer.seeding import seeded
from mtsinfer.simulators import LocationNoise, ScaleNoise
from mtsinfer.simulators.latent import LatentModel
from studies.paper.estimators import LOCATION, SCALE_FIRST, ToyGlr

BOX = Box([0.5], [2.0])
# The errors of this many last iterations are kept, which is all that the figures show.
PATH = 50


class Reading(NamedTuple):
    """What the paper's text leaves open.

    Attributes:
        pivot: the latent along which section 5.1's estimators work.
        data_set: the one data set of all replications. Without it, each has its own.
        warm: whether the tracked scores start at the first batch's ratio, and not at 0.
        largest_score: a bound onto which the tracked scores are projected.
        largest_mean: a bound on the posterior's mean in section 5.2, where the paper has 10.
    """

    pivot: int = SCALE_FIRST
    centred: bool = False
    data_set: int | None = None
    warm: bool = False
    largest_score: float = torch.inf
    largest_mean: float = torch.inf


PLAIN = Reading()


def scale_data(replications: int, data_set: int | None = None) -> tuple[Tensor, Tensor]:
    """Section 5.1: ``(R, 100)`` observations at θ = 1, and the exact MLE within the box."""
    data = _simulate(ScaleNoise(), replications, 100, data_set)
    return data, BOX.project((data.square().mean(1, keepdim=True) - 1).clamp(min=0).sqrt())


def location_data(replications: int, data_set: int | None = None) -> tuple[Tensor, Tensor]:
    """Section 5.2: ``(R, 10)`` observations at θ = 1, and the exact mean and variance ``(R, 2)``."""
    data = _simulate(LocationNoise(), replications, 10, data_set)
    return data, torch.stack([data.sum(1) / 11, data.new_full((replications,), 1 / 11)], -1)


def mle_errors(split: Split, two_timescales: bool, replications: int, reading: Reading = PLAIN) -> Tensor:
    """Algorithm 1's error ``(R, at most PATH, 1)`` after each of its last iterations."""
    data, exact = scale_data(replications, reading.data_set)
    estimator: Any = ToyGlr(reading.pivot, np.random.default_rng(split), reading.centred)
    inputs = paper.Inputs(estimator, Sample.of(data), BoxSpace(BOX, data), two_timescales)
    state = paper.MleState(paper.first_theta(BOX).expand(len(data), 1), torch.zeros_like(data)[..., None])
    path: deque[Tensor] = deque(maxlen=PATH)
    for k in range(1, split.iterations + 1):
        batch = estimator.batch(state.theta, inputs.sample, split.batch)
        state = paper.mle_step(_as_read(state, batch, k, reading), batch, k, inputs)[0]
        path.append(state.theta)
    return torch.stack(list(path), 1) - exact[:, None]


def nested_errors(split: Split, two_timescales: bool, replications: int, reading: Reading = PLAIN) -> Tensor:
    """Algorithm 2's errors ``(R, at most PATH, 2)`` in the mean and the variance."""
    data, exact = location_data(replications, reading.data_set)
    generator = np.random.default_rng(split)
    estimator: Any = ToyGlr(LOCATION, generator, reading.centred)
    sample = Sample.of(data.repeat_interleave(split.outer, 0))
    zeros = data.new_zeros(len(data), 1)
    inputs = paper.Inputs(estimator, sample, PriorSpace(as_prior(Normal(0.0, 1.0)), data), two_timescales)
    state = paper.NestedState(zeros, zeros + 1, torch.zeros_like(sample.values)[..., None])
    noise = torch.from_numpy(generator.standard_normal((len(data), split.outer, 1)))
    path: deque[Tensor] = deque(maxlen=PATH)
    for k in range(1, split.iterations + 1):
        batch = estimator.batch(state.points(noise), sample, split.batch)
        state = paper.nested_step(_as_read(state, batch, k, reading), noise, batch, k, inputs)[0]
        state = state._replace(mean=state.mean.clamp(max=reading.largest_mean))
        path.append(torch.cat([state.mean, state.variance], -1))
    return torch.stack(list(path), 1) - exact[:, None]


def _as_read(state: Any, batch: Batch, k: int, reading: Reading) -> Any:
    scores = batch.ratio if reading.warm and k == 1 else state.scores
    return state._replace(scores=scores.clamp(-reading.largest_score, reading.largest_score))


def _simulate(model: LatentModel, replications: int, count: int, data_set: int | None) -> Tensor:
    sets = []
    for replication in range(replications):
        with seeded(replication if data_set is None else data_set, "paper data"):
            sets.append(model(torch.ones(count, 1, dtype=torch.float64))[:, 0].sort().values)
    return torch.stack(sets)
