"""A candidate for logs that reduces each to a few totals over its events, and learns the law of those.

Many simple means are regressed on θ, which gives one statistic for each parameter. Their law is close to
normal and is fitted exactly. So the error does not grow with the events, and no column counts twice.
"""

import copy
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.spacing import neighbour_distances
from mtsinfer.events import Events
from mtsinfer.neural.coding.logs import Coded, LogCoding
from mtsinfer.neural.coding.outputs import OutputCoding
from mtsinfer.neural.likelihoods.form import Form
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood
from mtsinfer.neural.likelihoods.smooth.surface import Surface
from mtsinfer.neural.state import Runs

_LEAST_RUNS = 200
_MOST_RUNS = 30_000
# In standard deviations: the centres of the bumps that show the shape of a column's law.
_BUMPS = (-1.5, 0.0, 1.5)
# A score counts as no larger than this, and a distance as no more than _FARTHEST times its column's median.
_LARGEST = 5.0
_FARTHEST = 100.0
# Only so many columns are multiplied with each other and with the past.
_MOST_CROSSED = 4
# The regression has at most one mean for so many runs, and takes so many steps to find which of them matter.
_RUNS_PER_MEAN = 4
_ITERATIONS = 12
# The shares in which a mean is kept as it is. Beyond them it is cut off, so that no odd run has much pull.
_KEPT = (0.001, 0.999)


class TotalsLikelihood:
    """``form`` is that of the events' network."""

    normalized = False

    def __init__(self, form: Form, data: Dataset, runs: Runs, weights: Tensor) -> None:
        rows = weights.nonzero()[-_MOST_RUNS:, 0]
        self._form = form
        self._data = data
        self._runs = runs[rows]
        assert self._runs.events is not None
        self._means = log_means(form.steps, self._runs.events)
        self._observed = log_means(form.steps, data.events)
        self._fit(weights[rows])

    @staticmethod
    def suits(runs: int) -> bool:
        """Whether so many ``runs`` are enough for the regression."""
        return runs >= _LEAST_RUNS

    def on_half(self) -> Self:
        """The same model from a random half of the runs."""
        twin = copy.copy(self)
        twin._fit(self._weights * (torch.randperm(len(self._weights)) % 2))
        return twin

    def log_likelihood(self, theta: Tensor) -> Tensor:
        return self._law.log_likelihood(theta)

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        assert runs.events is not None
        return self._law.log_probs(self._reduced(runs, log_means(self._form.steps, runs.events)), theta)

    def _fit(self, weights: Tensor) -> None:
        self._weights = weights
        used = weights > 0
        means = self._means[used]
        self._range = means.quantile(means.new_tensor(_KEPT), dim=0)
        self._slopes = _regression(
            means.clamp(*self._range), self._form.conditions(self._runs[used]), weights[used], self._form
        )
        runs = self._reduced(self._runs, self._means)
        data = self._data._replace(values=self._statistics(self._observed), events=None)
        theta = self._form.parameters(runs.theta[used])
        coding, seen = OutputCoding.fit(theta, runs.outputs[used], used[used].double(), data.values, False)
        form = replace(self._form, coding=coding, seen=seen[:1], steps=None)
        law = "correlated" if len(coding.kept) > 1 else "normal"
        self._law = SmoothLikelihood(law, form, data, runs, weights)
        self.cost = self._law.cost

    def _statistics(self, means: Tensor) -> Tensor:
        # The data may lie beyond all runs, and must then still pull towards their side.
        low, high = self._range
        return means.clamp(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low) @ self._slopes

    def _reduced(self, runs: Runs, means: Tensor) -> Runs:
        return Runs(runs.theta, self._statistics(means), runs.context)


def log_means(coding: LogCoding, logs: Events) -> Tensor:
    """``(n, p)``: for each log its length, and the means of simple functions of its events."""
    blocks = [(block.logs, _block_means(coding, coding(block))) for block in logs.blocks()]
    order, means = map(torch.cat, zip(*blocks, strict=True))
    return means[order.argsort()].double()


def _block_means(coding: LogCoding, coded: Coded) -> Tensor:
    """The simplest come first, since few runs can afford only some."""
    block = coded.block
    counts = block.counts[:, None].float()
    shares = block.real[..., None] / counts[..., None].clamp(min=1)
    scores = coded.outputs[..., 0].clamp(-_LARGEST, _LARGEST)
    plain = (coded.distances / coding.grain[coding.coding.kept]).float() * coded.outputs[..., 3]
    bounded = torch.tensor([coding.relations.bases[column].bound for column in coding.coding.kept])
    plain = plain.where(~bounded, plain.clamp(max=_FARTHEST))
    past = coded.past[:, :-1].clamp(-2 * _LARGEST, 2 * _LARGEST)
    shapes = [scores]
    if scores.shape[2] > _MOST_CROSSED:
        shapes.append(scores.mean(2, True) * 2)
    if not coding.relations.times and not coding.coding.cells and scores.shape[2] <= _MOST_CROSSED:
        shapes.append(neighbour_distances(scores, block.counts).float())
    shapes = [torch.cat(shapes, -1)]
    shapes += [shapes[0].square(), *((shapes[0] - centre).square().neg().exp() for centre in _BUMPS)]
    singles = torch.cat([plain, *shapes, past, past.square(), past * past.square()], -1)
    left = torch.cat([scores[..., :_MOST_CROSSED], plain[..., :_MOST_CROSSED]], -1)
    right = torch.cat([scores[..., :_MOST_CROSSED], past], -1)
    products = (left * shares).mT @ right
    ends = coding.near_end(coded.final)
    return torch.cat([counts, counts.log1p(), (shares.mT @ singles)[:, 0], ends, products.flatten(1)], -1)


def _regression(means: Tensor, conditions: Tensor, weights: Tensor, form: Form) -> Tensor:
    """``(p, d)``: the combinations of the means that say most about each parameter, near the posterior."""
    dim = form.parameters.dim
    weights = weights[:, None] / weights.max()
    centre = (weights * means).sum(0) / weights.sum()
    spread = ((weights * (means - centre).square()).sum(0) / weights.sum()).sqrt()
    used = (spread > 1e-6 * means.abs().amax(0)).nonzero()[: len(means) // _RUNS_PER_MEAN, 0]
    conditions = conditions - (weights * conditions).sum(0) / weights.sum()
    theta = conditions[:, :dim]
    # The means bend with θ. These terms take that up, so that the regression need not spend means on it.
    linear = functional.pad(conditions, (1, 0), value=1.0)
    left, right = torch.triu_indices(dim, conditions.shape[1])
    bends = conditions[:, left] * conditions[:, right]
    root = weights.sqrt()
    bends = bends - linear @ torch.linalg.lstsq(root * linear, root * bends, driver="gelsd").solution
    design = torch.cat([linear[:, :1], ((means - centre) / spread)[:, used], conditions[:, dim:], bends], -1)
    surface = Surface(design, torch.arange(design.shape[1]), dim, penalty=1.0)
    variances = theta.var(0).clamp(min=1e-12)
    for _ in range(_ITERATIONS):
        misses = theta - surface.step(theta, weights, True, variances)
        freedom = (weights.sum() - surface.freedom).clamp(min=1)
        variances = ((weights * misses.square()).sum(0) / freedom).clamp(min=1e-12)
    slopes = surface.coefficients[1 : 1 + len(used)] / spread[used, None]
    return means.new_zeros(means.shape[1], dim).index_copy(0, used, slopes)
