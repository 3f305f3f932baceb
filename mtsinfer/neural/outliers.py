"""A second opinion on the likelihood, for smooth means plus noise with outliers.

The noise is normal, on a scale that each run draws from a few, whatever θ is. The quiet runs then fix the
means far better than least squares would, and all runs share in the noise's shape.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from scipy import stats
from torch import Tensor

from mtsinfer.neural.coding.screening import dependence, spread_is_steered
from mtsinfer.neural.correction import Correction, Trial
from mtsinfer.neural.likelihoods.basis import Basis

# The scales' variances at the start, relative to the noise's. Three come close to a Student or Laplace law.
_VARIANCES = (0.1, 0.7, 3.0)
# Steps of expectation-maximization. The first few take the noise for normal, and find the means' smoothness.
_ITERATIONS, _NORMAL_ITERATIONS = 45, 5
# The prior's precisions, relative to the noise's: for the linear part, and the range for the rest.
_LINEAR_PRECISION, _ROUGHEST, _SMOOTHEST = 1e-10, 1e-8, 1e6
# A faint effect of θ on the noise goes unseen, and adds up over the observations. So each needs many runs.
_RUNS_PER_OBSERVATION, _RUNS_PER_OUTPUT, _MOST_RUNS, _MOST_OUTPUTS = 60, 20, 4000, 20
# Runs of less weight in the trial are left out: a mean that is wrong out there would pass for an outlier.
_LEAST_WEIGHT = 0.5
# In nats for each run: noise that gains less from several scales is left to the network's regression.
_LEAST_GAIN = 0.05
# In nats for all the data: the skew and the dependence beyond the shared scale that may be ignored.
_DEPENDENCE = 0.1


@dataclass(frozen=True)
class OutlierModel:
    """Takes scaled parameters ``(n, d)`` and outputs ``(n, k)``.

    Attributes:
        factor: the Cholesky factor of the noise's covariance, which one of the ``variances`` multiplies.
        chances: of each variance.
    """

    basis: Basis
    coefficients: Tensor
    factor: Tensor
    variances: Tensor
    chances: Tensor

    @classmethod
    def fit(cls, theta: Tensor, outputs: Tensor) -> Self:
        """Variational EM: a miss includes the means' own doubt, so no scale closes in on a few runs."""
        basis, centre, width = Basis.fit(theta), outputs.mean(0), outputs.shape[1]
        design, linear, outputs = basis(theta), 1 + theta.shape[1], outputs - centre
        penalties = torch.full_like(design[0], _LINEAR_PRECISION)
        penalties[linear:] = 1.0
        precisions, variances = torch.ones_like(design[:, 0]), design.new_tensor(_VARIANCES)
        chances = torch.full_like(variances, 1 / len(variances))
        for iteration in range(_ITERATIONS):
            weighted = design.T * precisions
            doubt = torch.linalg.inv_ex(weighted @ design + penalties.diag())[0]
            coefficients, leverages = doubt @ (weighted @ outputs), (design @ doubt * design).sum(1)
            misses = outputs - design @ coefficients
            covariance = misses.T * precisions @ misses / (len(misses) - precisions @ leverages)
            factor = torch.linalg.cholesky_ex(covariance)[0]
            freedom = (1 - penalties * doubt.diagonal())[linear:].sum()
            roughness = _whitened(coefficients[linear:], factor).square().sum() / width
            penalties[linear:] = (freedom / roughness).nan_to_num(_SMOOTHEST).clamp(_ROUGHEST, _SMOOTHEST)
            if iteration >= _NORMAL_ITERATIONS:
                squares = _whitened(misses, factor).square().sum(1) + width * leverages
                shares = _by_scale(squares, variances, chances, width).softmax(1)
                # One run's worth of the old values keeps a scale that no run takes.
                counts = shares.sum(0) + 1
                variances, chances = (squares @ shares / width + variances) / counts, counts / counts.sum()
                precisions = shares @ variances.reciprocal()
        coefficients[0] += centre
        return cls(basis, coefficients, factor, variances, chances)

    def misses(self, theta: Tensor, outputs: Tensor) -> Tensor:
        """Whitened. ``outputs`` may have further dimensions in front."""
        return _whitened(outputs - self.basis(theta) @ self.coefficients, self.factor)

    def log_prob(self, theta: Tensor, outputs: Tensor) -> Tensor:
        """Differentiable."""
        squares = self.misses(theta, outputs).square().sum(-1)
        densities = _by_scale(squares, self.variances, self.chances, len(self.factor))
        return densities.logsumexp(-1) - self.factor.diagonal().log().sum()

    def to_noise(self, theta: Tensor, outputs: Tensor) -> Tensor:
        """Standard normal where the model is right: each miss keeps its direction and its length's rank."""
        misses, law = self.misses(theta, outputs), stats.chi2(len(self.factor))
        squares = misses.square().sum(1, keepdim=True).clamp(min=1e-300)
        ranks = law.cdf(squares / self.variances) @ self.chances.numpy()
        return misses * (torch.from_numpy(law.ppf(ranks.clip(max=1 - 1e-12)))[:, None] / squares).sqrt()


def find_outliers(trial: Trial) -> Correction | None:
    """The model in the network's place, if the runs bear it out."""
    likelihood, tested = trial.likelihood, trial.tested
    coding, scaled, kept = likelihood.coding, likelihood.form.parameters, likelihood.coding.kept
    observed, rounding = likelihood.data.values[:, kept], coding.log_steps.sum()
    if likelihood.rows_per_run > 1 or coding.cells or len(kept) > _MOST_OUTPUTS:
        return None
    trained = trial.trained[trial.weights(trial.trained) > _LEAST_WEIGHT][-_MOST_RUNS:]
    if len(trained) < max(_RUNS_PER_OBSERVATION * len(observed), _RUNS_PER_OUTPUT * len(kept)):
        return None
    theta, outputs = scaled(trained.theta), trained.outputs[:, kept]
    model = OutlierModel.fit(theta, outputs)
    squares = model.misses(theta, outputs).square().sum(1)
    if not _gain_over_normal(model, squares) > _LEAST_GAIN:
        return None
    noise = model.to_noise(theta, outputs)
    if spread_is_steered(noise, trained) or not dependence(noise, trained) < _DEPENDENCE / len(observed):
        return None
    if not trial.is_matched(model.log_prob(scaled(tested.theta), tested.outputs[:, kept]) + rounding):
        return None
    # Beyond the farthest run, the widest scale is no guide to the tail.
    observed_squares = model.misses(scaled(trial.draw()), observed[:, None]).square().sum(2)
    if observed_squares.median(1).values.max() > squares.max():
        return None
    halves = (OutlierModel.fit(theta[half], outputs[half]) for half in trial.halves(len(theta)))

    def opinion(model: OutlierModel, theta: Tensor) -> Tensor:
        return (model.log_prob(scaled(theta), observed[:, None]) + rounding).sum(0)

    return trial.replacement(
        "smooth means plus noise with outliers", [partial(opinion, each) for each in (model, *halves)]
    )


def _gain_over_normal(model: OutlierModel, squares: Tensor) -> float:
    width = len(model.factor)
    mixed = _by_scale(squares, model.variances, model.chances, width).logsumexp(1)
    return float(mixed.mean() - _by_scale(squares, squares.mean()[None] / width, torch.ones(1), width).mean())


def _by_scale(squares: Tensor, variances: Tensor, chances: Tensor, width: int) -> Tensor:
    """In a further dimension, the log density of each scale together with a miss of this squared length."""
    return chances.log() - (squares[..., None] / variances + width * (2 * math.pi * variances).log()) / 2


def _whitened(rows: Tensor, factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.T, rows, upper=True, left=False)
