"""A second opinion on the likelihood, for outputs that are nearly sufficient statistics.

Sums over many events have a law of the form h(y) exp(θᵀ W y − A(θ)). A density must learn h, with all its
skews, before it gets θ's effect right. Here h is the runs themselves, each with a weight, and only W is
learned, as in the semiparametric model of Rathouz and Gao (2009).
"""

import dataclasses
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mtsinfer.neural.correction import Correction, Trial
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.state import Runs

# With fewer parameters the network needs no help. W has a number for each parameter and output.
_LEAST_PARAMETERS, _OUTPUTS_PER_PARAMETER, _RUNS_PER_NUMBER = 3, 2, 4
# The cost grows with the square of the runs, so a trial comes first, and most problems end there.
_TRIAL_RUNS, _MOST_RUNS, _ITERATIONS, _CHUNK = 1000, 8000, 22, 128
# Held-out runs are matched to their parameters in groups of this size.
_GROUP, _TRIAL_GROUPS, _MOST_GROUPS = 80, 3, 8
# In nats over those runs: a smaller gain is taken for chance.
_LEAST_GAIN = 1.5
# A tilt of few runs is too sure of itself. Each blend is judged at the best of these powers.
_POWERS = (0.7, 0.8, 0.9, 1.0)


@dataclass(frozen=True)
class Tilt:
    """Takes scaled parameters and the outputs in their own units.

    Attributes:
        points: the runs' outputs, centred and whitened, which carry the ``log_weights``.
    """

    theta_center: Tensor
    center: Tensor
    whitening: Tensor
    slopes: Tensor
    points: Tensor
    log_weights: Tensor

    @classmethod
    def fit(cls, theta: Tensor, outputs: Tensor) -> Self:
        """Maximize the likelihood, from the normal law that a linear regression suggests."""
        inputs, centered = theta - theta.mean(0), outputs - outputs.mean(0)
        rotation = _whitening(inputs)
        inputs = inputs @ rotation
        regression = inputs.T @ centered / len(inputs)
        whitening = _whitening(centered - inputs @ regression)
        points = centered @ whitening
        log_weights = ((points @ _whitening(points)).square() - points.square()).sum(1) / 2
        slopes, log_weights = _maximized(
            *(each.float() for each in (inputs, points, regression @ whitening, log_weights))
        )
        slopes = rotation @ slopes.double()
        return cls(theta.mean(0), outputs.mean(0), whitening, slopes, points.float(), log_weights)

    def log_ratios(self, theta: Tensor, outputs: Tensor) -> Tensor:
        """``(len(theta), len(outputs))``: the log likelihood, up to a constant for each output."""
        natural = (theta - self.theta_center) @ self.slopes
        totals = natural.new_empty(len(natural), 1)
        for rows in (slice(start, start + _CHUNK) for start in range(0, len(natural), _CHUNK)):
            terms = torch.addmm(self.log_weights, natural[rows].float(), self.points.T)
            totals[rows] = terms.logsumexp(1, keepdim=True)
        return natural @ ((outputs - self.center) @ self.whitening).T - totals


@torch.no_grad()
def find_tilt(trial: Trial) -> Correction | None:
    """The correction that held-out runs call for, if any."""
    likelihood, trained, tested = trial.likelihood, trial.trained, trial.tested
    data, scaled, kept = likelihood.data, likelihood.form.parameters, likelihood.coding.kept
    sized = scaled.dim >= _LEAST_PARAMETERS and len(kept) <= _OUTPUTS_PER_PARAMETER * scaled.dim
    enough = min(len(trained), _TRIAL_RUNS) >= _RUNS_PER_NUMBER * scaled.dim * len(kept)
    if not (len(data.values) == 1 and sized and enough) or likelihood.rows_per_run > 1:
        return None
    for most, count in ((_TRIAL_RUNS, _TRIAL_GROUPS), (_MOST_RUNS, _MOST_GROUPS)):
        tilt = Tilt.fit(scaled(trained.theta[-most:]), trained.outputs[-most:, kept])
        groups = [tested[rows] for rows in torch.arange(len(tested)).split(_GROUP)[:count]]
        tables = [
            (_log_ratios(likelihood, group), tilt.log_ratios(scaled(group.theta), group.outputs[:, kept]))
            for group in groups
        ]
        if not (share := _share(tables)):
            return None
        if len(trained) <= most:
            break

    def tilted(theta: Tensor) -> Tensor:
        return tilt.log_ratios(scaled(theta), data.values[:, kept])[:, 0]

    # A regression's error, and as much again for the weights.
    variance = 2 * (len(kept) + 1) / len(tilt.points)
    level = trial.gain(tilted)
    return Correction(
        "outputs that are nearly sufficient statistics",
        [lambda theta: tilted(theta) - level],
        share,
        variance=share**2 * variance,
    )


def _log_ratios(likelihood: Likelihood, runs: Runs) -> Tensor:
    count = len(runs)
    crossed = dataclasses.replace(
        runs, theta=runs.theta.repeat_interleave(count, 0), outputs=runs.outputs.repeat(count, 1)
    )
    return likelihood.log_prob(likelihood.encode(crossed)).view(count, count)


def _share(tables: list[tuple[Tensor, Tensor]]) -> float:
    """How much of the second table tells best which θ gave which output."""
    shares = torch.linspace(0, 1, 11, dtype=torch.float64)
    factors = shares.new_tensor(_POWERS)[:, None, None, None]
    blends = (factors * own.lerp(tilted, shares[:, None, None]) for own, tilted in tables)
    scores = torch.stack([each.log_softmax(-2).diagonal(0, -2, -1).sum(-1) for each in blends]).sum(0).amax(0)
    return float(shares[scores.argmax()]) if scores.max() > scores[0] + _LEAST_GAIN else 0.0


def _whitening(centered: Tensor) -> Tensor:
    spread = centered.std(0).clamp(min=1e-300)
    values, vectors = torch.linalg.eigh((centered / spread).T @ (centered / spread) / len(centered))
    return vectors * values.clamp(min=1e-8).rsqrt() / spread[:, None]


def _maximized(inputs: Tensor, points: Tensor, slopes: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    # In this unit a step in the weights counts about as much as one in the slopes.
    count, unit = len(inputs), len(inputs) ** 0.5 / 3
    slopes, weights = slopes.contiguous(), log_weights / unit
    optimizer = torch.optim.LBFGS([slopes, weights], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        """With its gradient by hand, which never holds the n² terms at once."""
        natural, offsets, usage = inputs @ slopes, unit * weights, torch.zeros(count)
        means, totals = torch.empty_like(points), torch.empty(count, 1)
        for own, mean, total in zip(*(each.split(_CHUNK) for each in (natural, means, totals)), strict=True):
            terms = torch.addmm(offsets, own, points.T)
            peak = terms.amax(1, keepdim=True)
            # The floor keeps exp away from subnormal numbers, which are very slow.
            sums = terms.sub_(peak).clamp_(min=-30).exp_().sum(1, keepdim=True)
            mean[:], total[:] = terms @ points / sums, peak + sums.log()
            usage += sums[:, 0].reciprocal() @ terms
        slopes.grad, weights.grad = inputs.T @ (means - points) / count, unit * (usage - 1) / count
        return (totals[:, 0] - (natural * points).sum(1) - offsets).double().mean()

    optimizer.step(loss)
    return slopes.detach(), unit * weights.detach()
