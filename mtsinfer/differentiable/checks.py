"""The checks of a fit to a differentiable model."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mtsinfer.approximation.newton import Curvature
from mtsinfer.approximation.projections import Box
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.differentiable.estimators.model import NEURAL
from mtsinfer.differentiable.estimators.precision import HUGE
from mtsinfer.differentiable.trackers import ENOUGH_DRAWS
from mtsinfer.errors import InputError

# How many sds a posterior's mean or sd may be off: above the noise of the weights that measure it.
_LARGEST_MISFIT = 0.3
# On fewer effective draws than this an observation's score is in effect a ratio of single draws.
_FEWEST_DRAWS = 3
# A maximum whose log-likelihood is this close to the best lies in a 95% likelihood-ratio interval.
_RIVAL = 2
# Estimates that are correlated beyond this get a note.
_CORRELATED = 0.99
# Beyond this, only rounding parts them.
_DEPENDENT = 1 - 1e-7
# A standard error this many times the estimate's size comes from a flat likelihood, however wide the bounds.
_UNDETERMINED = 1e5
# A 95% interval reaches about this many standard errors to either side.
_INTERVAL = 2
# An estimate sits on a bound within this many standard errors...
_ON_A_BOUND = 0.02
# ...plus its Monte Carlo error, up to this many more...
_MOST_EXCUSED = 0.1
# ...if that is also within this share of the box, since a standard error may be huge.
_ON_A_BOUND_OF_WIDTH = 1e-3


def check_convergence(error: float, limit: float, measure: str) -> Check:
    """``error`` is how much of the answer is due to simulation, in units of its statistical uncertainty."""
    if error <= limit:
        return Check("convergence", measure, error, "pass", "A larger budget would hardly change the answer.")
    advice = "The recursion has not converged. Raise the budget."
    return Check("convergence", measure, error if math.isfinite(error) else None, "fail", advice)


def check_bounds(theta: Tensor, stderr: Tensor, mc_error: Tensor, box: Box, names: Sequence[str]) -> Check:
    room = torch.minimum(theta - box.lower, box.upper - theta)
    near = _ON_A_BOUND * stderr + mc_error.minimum(_MOST_EXCUSED * stderr)
    near = near.minimum(_ON_A_BOUND_OF_WIDTH * (box.upper - box.lower))
    measure = "standard errors to the nearest bound"
    value = float((room / stderr).min().clamp(max=HUGE))
    if (room <= near).any():
        advice = (
            f"The estimate of {_listed(names, room <= near)} sits on a bound, "
            "where standard errors do not hold. "
            "Widen the bounds if the model allows it."
        )
        return Check("bounds", measure, value, "fail", advice)
    if value < _INTERVAL:
        advice = (
            f"The interval of {_listed(names, room < _INTERVAL * stderr)} reaches past a bound, "
            "and is only a rough guide."
        )
        return Check("bounds", measure, value, "note", advice)
    return Check("bounds", measure, value, "pass", "The estimate is well inside its bounds.")


def check_information(
    covariance: Tensor, modes: Sequence[Curvature], box: Box, names: Sequence[str]
) -> Check:
    """Whether the likelihood has one clear maximum: no flat direction, no ridge and no close rival."""
    stderr = covariance.diagonal().sqrt()
    correlations = (covariance / stderr / stderr[:, None] - torch.eye(len(stderr))).abs().amax(-1)
    measure = "largest correlation between estimates"
    value = float(correlations.max())
    flat = (
        (stderr > box.upper - box.lower)
        | (correlations > _DEPENDENT)
        | (stderr > _UNDETERMINED * modes[0].point.abs().clamp(min=1))
    )
    rivals = [mode for mode in modes[1:] if mode.value > modes[0].value - _RIVAL]
    if flat.any():
        advice = (
            f"The data do not determine {_listed(names, flat)}. Fix or remove a parameter, "
            "or add observations."
        )
        return Check("identifiability", measure, value, "fail", advice)
    if rivals:
        place = ", ".join(f"{entry:.4g}" for entry in rivals[0].point.tolist())
        advice = (
            f"Another maximum, near ({place}), fits about as well. "
            "Narrow the bounds to the one that you mean."
        )
    elif value > _CORRELATED:
        advice = (
            f"The data determine only a combination of {_listed(names, correlations > _CORRELATED)} well."
        )
    else:
        return Check("identifiability", measure, value, "pass", "The data determine every parameter.")
    return Check("identifiability", measure, value, "note", advice)


def require_support(reached: Tensor, values: Tensor) -> None:
    if not reached.all():
        raise InputError(
            f"The observation {float(values[~reached][0]):.6g} is outside the model's support: no draw gave "
            f"it a positive density. Check the data, their units and the bounds. {NEURAL}"
        )


def check_reach(effective_draws: Tensor, values: Tensor, exact: bool, glr: bool) -> Check:
    """Whether enough draws explain every observation. Raises where the answer would surely be biased."""
    require_support(effective_draws > 0, values)
    draws, worst = effective_draws.min(0)
    observation = f"The observation {float(values[worst]):.6g}"
    measure = "effective draws at the rarest observation"
    if exact:
        return Check("reach", measure, None, "pass", "The density is exact, since there is only one latent.")
    if draws < _FEWEST_DRAWS:
        noisy = (
            "GLR's noise can cause this alone, so try without the options estimator and pivot. "
            if glr
            else ""
        )
        raise InputError(
            f"{observation} is explained by hardly any draw, so that its score would be biased. Raise "
            f"the budget; if it is an outlier, remove it or give the model heavier tails. {noisy}{NEURAL}"
        )
    if draws < ENOUGH_DRAWS:
        advice = f"{observation} is explained by few draws, which may bias the answer. Raise the budget."
        return Check("reach", measure, float(draws), "fail", advice)
    return Check("reach", measure, float(draws), "pass", "Every observation is explained by many draws.")


def check_family(theta: Tensor, log_q_weights: Tensor, log_p_weights: Tensor) -> Check:
    """Compare the moments of q and of prior × likelihood, by two sets of weights on the same draws."""
    moments = []
    for weights in (log_q_weights.softmax(0), log_p_weights.softmax(0)):
        mean = weights @ theta
        moments.append((mean, (weights @ (theta - mean).square()).sqrt()))
    (mean, sd), (true_mean, true_sd) = moments
    misfits = torch.maximum((mean - true_mean).abs() / sd, (true_sd / sd - 1).abs())
    misfit = float(misfits.nan_to_num(HUGE, HUGE).max())
    measure = "change of a mean or sd under importance weights, in sds"
    if misfit <= _LARGEST_MISFIT:
        return Check("posterior_fit", measure, misfit, "pass", "The posterior matches prior × likelihood.")
    advice = (
        "The posterior does not match prior × likelihood. Raise the budget with the default family, "
        'or use method="neural".'
    )
    return Check("posterior_fit", measure, misfit, "fail", advice)


def _listed(names: Sequence[str], chosen: Tensor) -> str:
    return " and ".join(name for name, wanted in zip(names, chosen.tolist(), strict=True) if wanted)
