"""The checks of a neural fit."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from mtsinfer.data.dataset import LEAST_STEPS
from mtsinfer.diagnostics.identifiability import check_identifiability
from mtsinfer.diagnostics.logs import as_statistics
from mtsinfer.diagnostics.misspecification import MODEL_FIRST, check_outputs
from mtsinfer.diagnostics.tails import fit_pareto
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.flows.mixture import effective_size, held_out
from mtsinfer.neural.checks.calibration import check_likelihood
from mtsinfer.neural.checks.coverage import check_coverage
from mtsinfer.neural.checks.uncertainty import Uncertainty, Weighted
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import Runs
from mtsinfer.results.record import read_as_field

# In posterior sds. Past these standard errors, a mean that is off by 0.5 or a spread by half is likely.
_LARGEST_ERROR = 0.26
_LARGEST_SPREAD_ERROR = 0.4
# With a larger standard error, a mode's mass may well be off by a fifth of the whole.
_LARGEST_MASS_ERROR = 0.1
# Errors fall about like 1 / √budget. The advised budget aims at this share of the limit.
_AIM = 0.5
_LARGEST_RAISE = 30
_MOST_UNSEEN = 2000
_MOST_FROM_PRIOR = 20_000
# Importance weights are even enough where this share of the draws is effective. With a tail that is lighter
# than Pareto's with the shape _HEAVY_TAIL, _LEAST_SHARE is enough.
_EVEN_SHARE = 0.4
_LEAST_SHARE = 0.1
_HEAVY_TAIL = 0.7
# Every check that asks for more runs ends its advice with a sentence that begins like this.
_MORE_RUNS = "Raise the budget"
_ROBUST_ADVICE = (
    "If the model is to stay, a posterior fit on the simulator with robust=True uses what it can reproduce, "
    "and names the rest."
)


@torch.no_grad()
def check_data(fit: Round, predictive: Runs) -> Check:
    """Whether the model can give the data, judged by the ``predictive`` runs and those from the prior."""
    if predictive.events:
        data, statistics = as_statistics(fit.data, predictive.events)
        return check_outputs(data, statistics, predictive.context)
    series = fit.network.rows_per_run >= LEAST_STEPS
    first = fit.state.runs[: min(fit.state.from_prior, _MOST_FROM_PRIOR)]
    from_prior = None if series else fit.network.measured(first[first.succeeded]).outputs
    grid = read_as_field(fit.data, fit.standings)
    return check_outputs(fit.data, predictive.outputs, predictive.context, from_prior, series, grid)


@torch.no_grad()
def check_round(fit: Round, draws: Weighted, errors: Uncertainty) -> list[Check]:
    """The checks of a last round's own work, given any runs added since."""
    state = fit.state
    rows = torch.arange(len(state.runs))
    unseen = rows[draws.near & ((rows >= state.trained_on[-1]) | held_out(len(rows)))][-_MOST_UNSEEN:]
    checks = [
        check_likelihood(fit, state.runs[unseen]),
        _check_posterior(draws),
        _check_error(fit, "convergence", "mean", errors.mean, _LARGEST_ERROR),
        _check_error(fit, "spread", "spread", errors.spread, _LARGEST_SPREAD_ERROR),
        check_identifiability(fit.prior.support.constrain(draws.free)[0], fit.prior),
    ]
    if state.all_inherited:
        checks.append(check_coverage(fit, draws))
    if len(errors.mass) > 1:
        checks.append(_check_modes(fit, errors))
    if state.noise_warning:
        checks.append(Check("noise", "", None, "fail", state.noise_warning))
    return checks


def led_by(misfit: Check, checks: list[Check], robust: bool) -> list[Check]:
    """All checks, with the ``misfit`` first. Where it failed, the remedy is the model and not more runs."""
    if misfit.ok:
        return [misfit, *checks]
    if not robust:
        misfit = dataclasses.replace(misfit, advice=f"{misfit.advice} {_ROBUST_ADVICE}")
    for place, check in enumerate(checks):
        finding, asks, _ = check.advice.partition(_MORE_RUNS)
        if asks:
            checks[place] = dataclasses.replace(check, advice=finding + MODEL_FIRST)
    return [misfit, *checks]


def _check_modes(fit: Round, errors: Uncertainty) -> Check:
    value = float(errors.mass_error.max())
    order = errors.mass.argsort(descending=True)
    masses = ", ".join(f"{errors.mass[mode]:.2f} ± {errors.mass_error[mode]:.2f}" for mode in order)
    advice = f"There are {len(order)} separate modes, with the masses {masses}."
    measure = "largest standard error of a mode's mass"
    if value <= _LARGEST_MASS_ERROR:
        return Check("modes", measure, value, "pass", advice)
    return Check("modes", measure, value, "fail", f"{advice} {_more_runs(fit, value / _LARGEST_MASS_ERROR)}")


def _check_posterior(draws: Weighted) -> Check:
    count = len(draws.heights)
    weights = draws.log_weights.softmax(0)
    share = effective_size(weights) / count
    largest = np.sort(weights.numpy())[-round(3 * count**0.5) - 1 :]
    excesses = largest[largest > largest[0]] - largest[0]
    shape = fit_pareto(excesses / excesses.max(), prior_shape=0.5)[0] if len(excesses) > 4 else math.inf
    name = "posterior_fit"
    measure = "effective share of draws"
    if share > _EVEN_SHARE or (share > _LEAST_SHARE and shape < _HEAVY_TAIL):
        return Check(name, measure, share, "pass", "The posterior matches prior × likelihood.")
    advice = "The posterior does not match prior × likelihood. Raise the budget, or use fewer parameters."
    return Check(name, measure, share if math.isfinite(share) else None, "fail", advice)


def _check_error(fit: Round, name: str, what: str, errors: Tensor, limit: float) -> Check:
    """``errors`` are the standard errors of each parameter's ``what``, in posterior standard deviations."""
    largest, place = errors.nan_to_num(math.inf, math.inf).max(0)
    value = float(largest)
    measure = f"largest standard error of a {what}, in posterior sds"
    if value <= limit:
        return Check(name, measure, value, "pass", f"More runs would change no {what} by much.")
    advice = f"The {what} of {fit.prior.names[int(place)]} is in doubt. {_more_runs(fit, value / limit)}"
    return Check(name, measure, value if math.isfinite(value) else None, "fail", advice)


def _more_runs(fit: Round, excess: float) -> str:
    """The advice for an error that is ``excess`` times its limit."""
    factor = min(max((excess / _AIM) ** 2, 2), _LARGEST_RAISE)
    spent = len(fit.state.runs)
    return f"Raise the budget from {spent:,} to about {float(f'{factor * spent:.2g}'):,.0f}."
