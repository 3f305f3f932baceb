"""The checks of a neural fit."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.diagnostics.identifiability import check_identifiability
from mtsinfer.diagnostics.misspecification import check_outputs
from mtsinfer.diagnostics.tails import fit_pareto
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.flows.mixture import effective_size, held_out
from mtsinfer.neural.checks.uncertainty import Weighted, uncertainty
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import Runs

# In sds of the noise, beyond what chance gives with the probability _LEVEL.
_LARGEST_MISCALIBRATION, _LEVEL = 0.15, 0.02
_MOST_STEPS = 50_000
# In posterior sds. Past these standard errors, a mean that is off by 0.5 or a spread by half is likely.
_LARGEST_ERROR, _LARGEST_SPREAD_ERROR = 0.26, 0.4
# Errors fall about like 1 / √budget. The advised budget aims at this share of the limit.
_AIM, _LARGEST_RAISE = 0.5, 30
_LEAST_ROWS, _MOST_ROWS = 8, 2000
_MOST_FROM_PRIOR = 20_000
# In nats, for all the data: an emulator whose log likelihood scatters more than this moves the posterior.
_LARGEST_EMULATION_ERROR = 0.7


@torch.no_grad()
def check_round(fit: Round, draws: Weighted) -> tuple[Runs, Diagnostics, Tensor]:
    """Predictive runs, the checks and the means' errors of a last round, given any runs added since."""
    state, support, rows = fit.state, fit.prior.support, torch.arange(len(fit.state.runs))
    predictive, first = fit.predictive(draws.free), state.runs[: min(state.from_prior, _MOST_FROM_PRIOR)]
    from_prior = fit.likelihood.measured(first[first.succeeded]).outputs
    unseen = state.runs[
        rows[draws.near & ((rows >= state.trained_on[-1]) | held_out(len(rows)))][-_MOST_ROWS:]
    ]
    errors = uncertainty(fit, draws)
    mc_error = errors.mean * errors.sd
    checks = [
        check_outputs(fit.data, predictive.outputs, predictive.context, from_prior, fit.chosen == "series"),
        _check_likelihood(fit, unseen),
        _check_posterior(draws),
        _check_error(fit, "convergence", "mean", errors.mean, _LARGEST_ERROR),
        _check_error(fit, "spread", "spread", errors.spread, _LARGEST_SPREAD_ERROR),
        check_identifiability(support.constrain(draws.free)[0], fit.prior),
        *fit.further_checks(draws.free, draws.log_q),
    ]
    if fit.state.noise_warning:
        checks.append(Check("noise", "", None, "fail", fit.state.noise_warning))
    return predictive, Diagnostics(checks), mc_error


def _check_likelihood(fit: Round, unseen: Runs) -> Check:
    """A calibrated flow maps unseen runs to standard normal noise, whatever their parameters."""
    name, measure = "likelihood_fit", "miscalibration beyond chance, in sds"
    if len(unseen) < _LEAST_ROWS:
        advice = f"Only {len(unseen)} held-out runs lie near the posterior. Raise the budget."
        return Check(name, measure, None, "fail", advice)
    if fit.data.noise:
        return _check_emulator(fit, unseen)
    likelihood = fit.likelihood
    if not likelihood.informative:
        return Check(name, measure, None, "skipped", "The simulator's output never varied.")
    rows = likelihood.encode(unseen[-max(_MOST_STEPS // likelihood.rows_per_run, _LEAST_ROWS) :]).rows
    noise = likelihood.to_noise(rows).clamp(-4, 4)
    theta = rows.context[:, : likelihood.form.parameters.dim].cpu().double()
    design = functional.pad((theta - theta.mean(0)) / theta.std(0).clamp(min=1e-3), (1, 0), value=1.0)
    # Each product has mean 0 and variance 1 under a calibrated flow.
    left = torch.stack([noise, (noise.abs() - math.sqrt(2 / math.pi)) / math.sqrt(1 - 2 / math.pi)])
    counts = noise.isfinite().sum(0).clamp(min=1)[:, None]
    errors = (left.nan_to_num().mT @ design / counts).abs()
    errors = errors + float(torch.special.ndtri(torch.tensor(_LEVEL / errors.numel()))) / counts.sqrt()
    value = max(float(errors.max()), 0.0)
    if value <= _LARGEST_MISCALIBRATION:
        return Check(
            name,
            measure,
            value,
            "pass",
            f"The likelihood fits {len(unseen)} held-out runs near the posterior.",
        )
    worst = fit.data.names[int(likelihood.coding.kept[errors.amax((0, 2)).argmax()])]
    advice = (
        f"The likelihood misjudges held-out runs, most in {worst}. Raise the budget, or summarize the output."
    )
    return Check(name, measure, value, "fail", advice)


def _check_emulator(fit: Round, unseen: Runs) -> Check:
    """Each unseen run tells exactly how wrong the emulated likelihood is at its θ."""
    errors = fit.likelihood.errors(unseen).nan_to_num(-1e3, -1e3, -1e3).sum(-1)
    # The quartiles' distance, as a standard deviation. Each observation shares the emulator's error.
    value = (
        float(errors.quantile(errors.new_tensor([0.25, 0.75])).diff()) / 1.349 * len(fit.data.values) ** 0.5
    )
    name, measure = "likelihood_fit", "scatter of the emulated log likelihood"
    if value <= _LARGEST_EMULATION_ERROR:
        return Check(
            name, measure, value, "pass", f"The emulator fits {len(unseen)} held-out runs near the posterior."
        )
    advice = (
        "The emulator misses held-out runs by too much for this noise. Raise the budget, and check that the "
        "simulator is smooth and has no noise of its own."
    )
    return Check(name, measure, value, "fail", advice)


def _check_posterior(draws: Weighted) -> Check:
    count = len(draws.heights)
    weights = draws.log_weights.softmax(0)
    share = effective_size(weights) / count
    largest = np.sort(weights.numpy())[-round(3 * count**0.5) - 1 :]
    excesses = largest[largest > largest[0]] - largest[0]
    shape = fit_pareto(excesses / excesses.max(), prior_shape=0.5)[0] if len(excesses) > 4 else math.inf
    name, measure = "posterior_fit", f"Pareto k {shape:.2f}, effective share of draws"
    # A heavy tail of weights that are all nearly equal does no harm.
    if share > 0.4 or (share > 0.1 and shape < 0.7):
        return Check(name, measure, share, "pass", "The posterior matches prior × likelihood.")
    advice = "The posterior does not match prior × likelihood. Raise the budget, or use fewer parameters."
    return Check(name, measure, share if math.isfinite(share) else None, "fail", advice)


def _check_error(fit: Round, name: str, what: str, errors: Tensor, limit: float) -> Check:
    """``errors`` are the standard errors of each parameter's ``what``, in posterior standard deviations."""
    value, measure = (
        float(errors.nan_to_num(math.inf).max()),
        f"largest standard error of a {what}, in posterior sds",
    )
    if value <= limit:
        return Check(name, measure, value, "pass", f"More runs would change no {what} by much.")
    factor = min(max((value / (_AIM * limit)) ** 2, 2), _LARGEST_RAISE)
    spent = len(fit.state.runs)
    advice = (
        f"The {what} of {fit.prior.names[int(errors.nan_to_num(math.inf).argmax())]} is in doubt. Raise the "
        f"budget from {spent:,} to about {float(f'{factor * spent:.2g}'):,.0f}."
    )
    return Check(name, measure, value if math.isfinite(value) else None, "fail", advice)
