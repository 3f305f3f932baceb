"""From a last round to the posterior that the user gets."""

import math
from typing import Any

from mtsinfer.neural.checks.uncertainty import Weighted, weigh
from mtsinfer.neural.checks.verdicts import check_round
from mtsinfer.neural.round import Round
from mtsinfer.results.evidence import Evidence
from mtsinfer.results.posterior import Posterior
from mtsinfer.results.record import FitRecord
from mtsinfer.sampling.density import Density
from mtsinfer.sampling.peak import highest_point


def conclude(last: Round, settings: dict[str, Any]) -> Posterior:
    """``settings`` describe the fit in its record."""
    prior, state = last.prior, last.state
    # The state's own flow goes on training if the run is extended.
    flow = type(last.posterior).restore(last.posterior.layout, last.posterior.state_dict())
    density = Density.within(flow.requires_grad_(False), prior)
    draws = weigh(last, density)
    predictive, diagnostics, mc_error = check_round(last, draws)
    record = FitRecord.of(
        last.data._replace(notes=(*last.data.notes, *_screened(last), *_corrected(last))),
        predictive.outputs,
        predictive.context,
        traces=dict(state.traces),
        settings={**settings, "likelihood": last.chosen},
        simulations=len(state.runs) - state.inherited,
        failures=dict(state.failures),
        diagnostics=diagnostics,
    )
    free, log_weights = draws.free[: len(draws.heights)], draws.log_weights
    mode = highest_point(last.target.log_density, prior.support, free, draws.heights)
    evidence = _evidence(last, draws)
    density = density.corrected(prior.support.constrain(free)[0], log_weights)
    return Posterior(density, prior.names, prior.dtype, record, mc_error, mode, evidence)


def _screened(last: Round) -> list[str]:
    if not last.idle.any():
        return []
    useful = [name for name, idle in zip(last.data.names, last.idle, strict=True) if not idle]
    return [
        f"{int(last.idle.sum())} outputs showed no effect of the parameters, and were left out. The "
        f'information is in {", ".join(useful)}. The option likelihood="columns" keeps them all.'
    ]


def _corrected(last: Round) -> list[str]:
    return (
        [f"Held-out runs bore out a simpler model than the network: {last.correction.name}."]
        if last.correction
        else []
    )


def _evidence(last: Round, draws: Weighted) -> Evidence:
    """The mean importance weight, in the data's own units. Where outputs were left out, it is unknown."""
    if last.idle.any():
        return Evidence()
    likelihood, log_weights, count = last.likelihood, draws.log_weights, len(draws.heights)
    log_value = log_weights.logsumexp(0) - math.log(count) + likelihood.log_slope(last.data.values).sum()
    replicas = draws.changes.nan_to_num(-1e30).logsumexp(1) - math.log(draws.changes.shape[1])
    variance = replicas.square().mean() + (log_weights.softmax(0).square().sum() - 1 / count)
    variance = variance + len(last.data.values) / max(int(draws.near.sum()), 1)
    return Evidence(float(log_value), float(variance.sqrt()), *likelihood.measure())
