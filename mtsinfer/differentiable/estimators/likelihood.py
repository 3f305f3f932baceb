"""Simulated log-likelihoods on fixed draws.

They are biased, and serve only to start and to scale a recursion.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mtsinfer.approximation.newton import Slope
from mtsinfer.differentiable.estimators.batch import Batch, Sample
from mtsinfer.differentiable.estimators.conditional import Conditional
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.precision import finite_or_lowest

# How far below the least likely observation one is put that no draw reached.
_MISSED = 30.0
# The rough likelihood is too crude to count for more observations than this.
_TRUSTED = 24


class SimulatedLikelihood:
    """Σ log G₂ at θ ``(P, d)``, from the same ``count`` draws at every call."""

    def __init__(self, estimator: Conditional, sample: Sample, count: int) -> None:
        self._estimator = estimator
        self._sample = sample
        self._count = count
        self._seed = int(torch.randint(2**62, ()))

    def value(self, theta: Tensor) -> Tensor:
        with _replaying(self._seed):
            batch = self._estimator.batch(theta, self._sample, self._count, shared=True, gradient=False)
        return log_likelihood(batch.log_density, self._sample.weights)

    def slope(self, theta: Tensor) -> Slope:
        with _replaying(self._seed):
            batch = self._estimator.batch(theta, self._sample, self._count, shared=True)
        weighted = batch.ratio * self._sample.weights[:, None]
        value = log_likelihood(batch.log_density, self._sample.weights)
        return Slope(value, weighted.sum(1), weighted.mT @ batch.ratio)

    def at(self, theta: Tensor, sample: Sample) -> Batch:
        """The batch for any observations at one θ."""
        with _replaying(self._seed):
            return self._estimator.batch(theta[None], sample, self._count, shared=True)


class RoughLikelihood:
    """A heavy-tailed kernel around a few simulated outputs.

    It needs no pivot, and points the way from any distance.
    """

    def __init__(self, model: CheckedModel, sample: Sample, count: int) -> None:
        self._model = model
        self._sample = sample
        self._count = count
        self._seed = int(torch.randint(2**62, ()))

    @torch.no_grad()
    def value(self, theta: Tensor) -> Tensor:
        model = self._model
        sample = self._sample
        with _replaying(self._seed):
            x, _ = model.draw(theta, self._count, shared=True, plain=tuple(range(model.size)))
        context = None if sample.context is None else sample.context[:, :, None]
        outputs = model.output(x[:, None].unbind(-1), theta[:, None, None], context)
        width = (outputs - outputs.median(-1, keepdim=True).values).abs().mean(-1, keepdim=True) / 2
        kernel = (1 + ((sample.values[..., None] - outputs) / width).square()).reciprocal()
        # The square makes a wide miss cost more than a wide distribution gains.
        total = (kernel.square().mean(-1).log() - width[..., 0].log()) @ sample.weights
        possible = model.log_prob(x.unbind(-1), theta[:, None]).isfinite().all(-1)
        return finite_or_lowest(total.where(possible, -torch.inf)) * min(_TRUSTED / sample.total, 1.0)


def log_likelihood(log_density: Tensor, weights: Tensor) -> Tensor:
    """Sum log densities ``(P, T)``.

    An observation that no draw reached costs much, but leaves the rest comparable.
    """
    reached = log_density.isfinite()
    floor = log_density.where(reached, torch.inf).amin(-1, keepdim=True) - _MISSED
    return finite_or_lowest(log_density.where(reached, floor) @ weights)


@contextmanager
def _replaying(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
