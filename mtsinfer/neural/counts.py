"""A second opinion on the likelihood, for independent counts around smooth means.

Each count is binomial, Poisson or negative binomial, and the log of its mean is a Gaussian process in θ.
Only those means must be learned, and a Gaussian process finds their smoothness from the runs themselves.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from scipy import stats
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.coding.screening import dependence
from mtsinfer.neural.correction import Correction, Trial
from mtsinfer.neural.likelihoods.basis import Basis

# Newton's steps, and those that also refit the smoothness and the dispersion. A mean that is not yet right
# would pass for noise.
_ITERATIONS, _SMOOTHING, _DISPERSING = 16, range(2, 13), (8, 10, 12)
# In the log of a mean: the longest step, the prior's standard deviation for the linear part, and the least
# precision of the rest.
_LONGEST_STEP, _LINEAR_SPREAD, _ROUGHEST = 2.0, 10.0, 1e-6
# With this many trials or failures, a binomial or a negative binomial count is Poisson, up to the largest.
_POISSON, _LARGEST_COUNT = 1e7, 1e5
# In standard errors: a smaller excess or lack of variance is taken for chance.
_CHANCE = 2.0
# The model takes this many runs, and is not tried where they would hold more values than this.
_LEAST_RUNS, _MOST_RUNS, _MOST_VALUES = 50, 6000, 100_000
# In nats for all the data: the dependence between the counts that may be ignored.
_DEPENDENCE = 0.2


@dataclass(frozen=True)
class CountModel:
    """Takes scaled parameters ``(n, d)`` and counts ``(n, k)``.

    Attributes:
        coefficients: ``(p, k)``. With the basis they give the log of a count's mean while that is small.
        sizes: a binomial count's trials, or the failures that end a negative binomial one.
    """

    basis: Basis
    coefficients: Tensor
    sizes: Tensor
    binomial: Tensor

    @classmethod
    def fit(cls, theta: Tensor, counts: Tensor, largest: Tensor, weights: Tensor) -> Self:
        """Newton's steps, between which the smoothness follows the evidence as in MacKay (1992).

        ``largest`` is each column's highest count that must be possible.
        """
        basis = Basis.fit(theta)
        design, linear, weights = basis(theta), 1 + theta.shape[1], weights[:, None]
        penalties = counts.new_full((design.shape[1], counts.shape[1]), _LINEAR_SPREAD**-2)
        penalties[linear:] = _ROUGHEST
        law = torch.full_like(largest, _POISSON), largest < 0
        logs = (counts + 0.5).log()
        for iteration in range(_ITERATIONS):
            means, slopes, curvatures = _moments(logs, *law)
            information = torch.stack([design.T * each @ design for each in (weights * curvatures).T])
            covariances = torch.linalg.inv_ex(information + penalties.T.diag_embed())[0]
            targets = design.T @ (weights * ((counts - means) * slopes + curvatures * logs))
            coefficients = (covariances @ targets.T[..., None])[..., 0].T
            # An overshoot would take many steps to come down.
            logs = (design @ coefficients).minimum(logs.maximum(counts.log1p()) + _LONGEST_STEP)
            model = cls(basis, coefficients, *law)
            if iteration in _SMOOTHING:
                freedom = (1 - penalties * covariances.diagonal(0, 1, 2).T)[linear:].sum(0)
                squares = coefficients[linear:].square().sum(0)
                penalties[linear:] = (freedom / squares).nan_to_num(1e6).clamp(_ROUGHEST, 1e6)
            if iteration in _DISPERSING:
                means = _moments(logs, *law)[0]
                law = _dispersed(counts, means, weights * slopes.square(), largest)
                logs = means.log() - (-(means / law[0]).clamp(max=0.999) * law[1]).log1p()
        return model

    def log_likelihood(self, theta: Tensor, observed: Tensor) -> Tensor:
        """The sum over the rows of ``observed``. Differentiable."""
        logits, total = self._logits(self.basis(theta)), observed.sum(0)
        trials = len(observed) * self.sizes + total * ~self.binomial
        tops = self.sizes + torch.where(self.binomial, 1, observed)
        choices = tops.lgamma() - (observed + 1).lgamma() - (tops - observed).lgamma()
        return logits @ total - functional.softplus(logits) @ trials + choices.sum()

    def log_prob(self, theta: Tensor, counts: Tensor) -> Tensor:
        return self._apply("logpmf", theta, counts).sum(1)

    def to_noise(self, theta: Tensor, counts: Tensor) -> Tensor:
        """Standard normal where the model is right."""
        lower, upper = (self._apply("cdf", theta, each) for each in (counts - 1, counts))
        return torch.special.ndtri(lower.lerp(upper, torch.rand_like(lower)))

    def _logits(self, design: Tensor) -> Tensor:
        return (design @ self.coefficients - self.sizes.log()).clamp(-200, 30)

    def _apply(self, function: str, theta: Tensor, counts: Tensor) -> Tensor:
        logits, sizes = self._logits(self.basis(theta)), self.sizes.numpy()
        laws = stats.binom(sizes.round(), logits.sigmoid()), stats.nbinom(sizes, (-logits).sigmoid())
        binomial, negative = (torch.from_numpy(getattr(law, function)(counts)) for law in laws)
        return binomial.where(self.binomial, negative)


def find_counts(trial: Trial) -> Correction | None:
    """The count model in the network's place, if the runs bear it out."""
    likelihood, trained, tested = trial.likelihood, trial.trained[-_MOST_RUNS:], trial.tested
    # A series' likelihood keeps the same channels in each of its steps.
    columns = torch.arange(trained.outputs.shape[1]).view(likelihood.rows_per_run, -1)
    scaled, kept = likelihood.form.parameters, columns[:, likelihood.coding.kept].flatten()
    if not _LEAST_RUNS <= len(trained) <= _MOST_VALUES / len(kept):
        return None
    observed = likelihood.data.values[:, kept]
    values = torch.cat([trained.outputs[:, kept], tested.outputs[:, kept], observed])
    if not ((values >= 0) & (values <= _LARGEST_COUNT) & (values == values.round())).all():
        return None
    weights = trial.weights(trained)

    def fitted(rows: Tensor | slice) -> CountModel:
        return CountModel.fit(
            scaled(trained.theta[rows]), trained.outputs[rows][:, kept], values.amax(0), weights[rows]
        )

    model = fitted(slice(None))
    central = trained[weights >= weights.median()]
    lost = dependence(model.to_noise(scaled(central.theta), central.outputs[:, kept]), central)
    matched = trial.is_matched(model.log_prob(scaled(tested.theta), tested.outputs[:, kept]))
    if not (matched and lost < _DEPENDENCE / len(observed)):
        return None
    models = [model, *(fitted(half) for half in trial.halves(len(trained)))]

    def opinion(model: CountModel, theta: Tensor) -> Tensor:
        return model.log_likelihood(scaled(theta), observed)

    return trial.replacement(
        "independent counts around smooth means", [partial(opinion, each) for each in models]
    )


def _moments(logs: Tensor, sizes: Tensor, binomial: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The means, the factors that turn a count's miss into its score, and the scores' variances."""
    logits = (logs - sizes.log()).clamp(-200, 30)
    means, rest = sizes * logits.sigmoid().where(binomial, logits.exp()), (-logits).sigmoid()
    return means, rest.where(~binomial, 1.0), means * rest


def _dispersed(counts: Tensor, means: Tensor, weights: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """The ``sizes`` and ``binomial`` for which each variance is mean + a · mean²."""
    terms = weights * ((counts - means).square() - counts)
    excess = terms.sum(0) / (weights * means.square()).sum(0).clamp(min=1e-12)
    excess = excess * (terms.sum(0).abs() > _CHANCE * terms.norm(dim=0))
    sizes = excess.abs().reciprocal().clamp(max=_POISSON)
    return sizes.round().maximum(largest.clamp(min=1)).where(excess < 0, sizes), excess < 0
