"""The probability of the data under the model, from a last round."""

import math

import torch

from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.neural.checks.uncertainty import Weighted
from mtsinfer.neural.likelihoods.columns import ColumnLikelihood
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood, laws_for
from mtsinfer.neural.round import Round
from mtsinfer.results.evidence import Evidence

# The law of the idle outputs is fitted to so many runs, and chosen on as many others.
_IDLE_RUNS = 2000


@torch.no_grad()
def evidence(last: Round, draws: Weighted) -> Evidence:
    """The mean importance weight, under the candidate that held-out outputs show to be the best density."""
    count = len(draws.heights)
    log_weights = draws.log_weights
    pool = last.pool()
    densest = last.entries[last.densest].model if last.densest else last.network
    if list(pool.members) != [densest]:
        log_weights = last.target_of(densest).log_density(draws.free[:count]) - draws.log_q[:count]
    replicas = draws.replicas.nan_to_num(-1e30).logsumexp(1) - math.log(draws.replicas.shape[1])
    variance = replicas.square().mean() + (log_weights.softmax(0).square().sum() - 1 / count)
    variance = variance + len(last.data.values) / max(int(draws.near.sum()), 1)
    found = Evidence(
        float(log_weights.logsumexp(0)) - math.log(count), float(variance.sqrt()), *last.network.measure()
    )
    return _with_idle_outputs(last, found) if last.idle.any() else found


def _with_idle_outputs(last: Round, useful: Evidence) -> Evidence:
    """They say nothing about θ or the other outputs, so their density multiplies the evidence."""
    data = last.data._replace(values=last.data.values.masked_fill(~last.idle, torch.nan))
    if not data.values.isfinite().any():
        return useful
    runs = last.state.runs[last.state.runs.succeeded][-2 * _IDLE_RUNS :]
    weights = (torch.arange(len(runs)) % 2).double()
    network = ColumnLikelihood.fit(MixtureFlow, last.prior, data, runs, weights, True, len(data.values))
    laws = laws_for(network.form, data, runs, int(weights.sum()))
    models: list[Candidate] = [
        network,
        *(SmoothLikelihood(law, network.form, data, runs, weights) for law in laws),
    ]
    tested = runs[weights == 0]
    best = max(models, key=lambda model: float(model.log_probs(tested, tested.theta[:, None]).median()))
    # Whatever the density still makes of θ is its error.
    spread, value = torch.std_mean(best.log_likelihood(tested.theta[-200:]))
    cells, spacing = network.measure()
    error = math.hypot(useful.error, float(spread), (cells * int(last.idle.sum()) / len(tested)) ** 0.5)
    return Evidence(
        useful.log_value + float(value), error, useful.cells + cells, useful.log_spacing + spacing
    )
