"""From the chains' draws to the result that the user gets."""

from typing import TYPE_CHECKING, Any, cast

import torch

from mtsinfer.diagnostics.identifiability import DRAWS, check_identifiability
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.fitting.job import Job
from mtsinfer.flows.mixture import held_out
from mtsinfer.groups.checks import check_chains, check_errors, check_groups, misfits_of
from mtsinfer.groups.errors import Errors, Versions, errors_of
from mtsinfer.groups.evidence import log_evidence
from mtsinfer.groups.fitted import Fitted, Source
from mtsinfer.groups.joint import Joint, parameters
from mtsinfer.groups.keeping import kept_likelihood
from mtsinfer.groups.posterior import NEWCOMERS, GroupedPosterior
from mtsinfer.groups.sampling import Sample
from mtsinfer.groups.smoothing import smoothed
from mtsinfer.neural.checks.calibration import check_likelihood
from mtsinfer.neural.checks.verdicts import check_data, led_by
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood
from mtsinfer.neural.noise import usual_sizes
from mtsinfer.neural.state import Runs
from mtsinfer.readers.conditions import column_names
from mtsinfer.readers.grouped import GroupedObservations
from mtsinfer.results.evidence import Evidence
from mtsinfer.results.record import FitRecord

if TYPE_CHECKING:
    from mtsinfer.groups.rounds import GroupedRound

# N / n, with which a network that has n runs near the posterior locates N observations. Its replicas go on
# from its weights, and so hide that. Those of a smooth model are fitted afresh, and an emulator
# has no noise in its runs.
_SAMPLING = 0.5
_MOST_UNSEEN = 2000
# The result keeps at most so many draws of both levels, or as many as hold _KEPT_VALUES.
_MOST_KEPT = 4000
_FEWEST_KEPT = 500
_KEPT_VALUES = 4_000_000
# For the report it keeps simulated logs with about so many events, and at least so many logs.
_KEPT_EVENTS = 100_000
_KEPT_LOGS = 30


@torch.no_grad()
def conclude_round(last: "GroupedRound", job: Job, settings: dict[str, Any]) -> GroupedPosterior:
    """``settings`` describe the fit in its record."""
    state = last.state
    free, log_q = last.posterior.sample_and_log_prob(DRAWS)
    near = last.near(free, log_q)
    predictive = last.predictive(free)
    rows = torch.arange(len(state.runs))
    unseen = rows[near & ((rows >= state.trained_on[-1]) | held_out(len(rows)))][-_MOST_UNSEEN:]
    checks = [check_data(last, predictive), check_likelihood(last, state.runs[unseen])]
    if state.noise_warning:
        checks.append(Check("noise", "", None, "fail", state.noise_warning))
    record = FitRecord.of(
        last.data,
        predictive.outputs,
        predictive.context,
        traces=dict(state.traces),
        settings={**settings, "likelihood": last.standings[0].kind},
        simulations=len(state.runs),
        failures=dict(state.failures),
        diagnostics=Diagnostics(checks),
        candidates=last.standings,
        predictive_events=predictive.events and predictive.events.within(_KEPT_EVENTS, _KEPT_LOGS).compact(),
    )
    versions = _versions(last, int((last.weights == 1).sum()))
    trained = state.runs[: len(last.weights)][last.weights == 1]
    given = cast(GroupedObservations, job.observations)
    naming = given.naming
    source = Source(
        naming.outputs,
        naming.conditions,
        naming.by_step,
        naming.categories.stated | naming.categories.arbitrary,
        column_names(job.context),
        given.run_form,
        given.whole_groups,
        last.data.noise and usual_sizes(last.data.noise.kind, given),
    )
    posterior, errors = pooled_posterior(last.joint, versions, last.sample, record, source, predictive)
    posterior._kept = kept_likelihood(versions, last.network, trained)
    state.error = min(errors.largest, 1e3)
    state.concluded = state.trained_on[-1]
    return posterior


@torch.no_grad()
def pooled_posterior(
    joint: Joint,
    versions: Versions,
    sample: Sample,
    record: FitRecord,
    source: Source,
    predictive: Runs | None = None,
) -> tuple[GroupedPosterior, Errors]:
    """The ``record`` has the checks of the likelihood, and gains those of the chains and the groups.

    Args:
        predictive: runs at the posterior, which a likelihood of logs needs for the check of the groups.
    """
    model = joint.model
    hierarchy = model.hierarchy
    prior = hierarchy.shared
    membership = joint.likelihood.membership
    draws = sample.sweeps.flat()
    errors = errors_of(joint, versions, sample)
    misfits = misfits_of(joint, draws, predictive)
    of_groups, unfitted = check_groups(membership, misfits)
    density = smoothed(
        sample.shared, prior.support, float(sample.effective.median()), None if prior.fills else prior.allows
    )
    misfit, *others = record.diagnostics.values()
    checks = [
        of_groups,
        *others,
        check_chains(joint, sample, errors),
        check_errors(prior.names, errors, record.simulations),
        check_identifiability(density.sample(DRAWS), prior),
    ]
    record.diagnostics = Diagnostics(led_by(misfit, checks, record.settings.get("robust", False)))
    densest = Joint(model, joint.likelihood.under(versions.densest))
    value, error = log_evidence(densest, draws, density)
    measure = joint.likelihood.network.observing(joint.likelihood.data).measure()
    evidence = Evidence(value, (error**2 + errors.log_evidence**2) ** 0.5, *measure)
    count = min(max(_KEPT_VALUES // draws.own[0].numel(), _FEWEST_KEPT), _MOST_KEPT, len(draws.shared))
    shared, own = parameters(model, draws.at(torch.randperm(len(draws.shared))[:count]))
    newcomers = None
    if not membership.columns:
        repeated = shared[torch.arange(NEWCOMERS) % count]
        newcomers = hierarchy.sample(repeated, repeated[:, :0])
    fitted = Fitted(
        membership=membership,
        names=hierarchy.names,
        support=hierarchy.support,
        taken=model.taken,
        shared=shared,
        own=hierarchy.support.round_inside(own, hierarchy.dtype),
        newcomers=newcomers,
        errors=errors.own * errors.own_spreads,
        effective=errors.own_effective.amin(1).clamp(max=count),
        unfitted=unfitted,
        bands=misfits.bands,
        fingerprint=hierarchy.fingerprint(),
        source=source,
    )
    mc_error = errors.shared * errors.shared_spreads
    posterior = GroupedPosterior(density, prior.names, prior.dtype, record, mc_error, None, evidence)
    posterior._fitted = fitted
    posterior._model = model
    return posterior, errors


def _versions(last: "GroupedRound", runs: int) -> Versions:
    pool = last.pool()
    smooth = [isinstance(member, SmoothLikelihood) for member in pool.members]
    networks = sum(weight for weight, is_smooth in zip(pool.weights, smooth, strict=True) if not is_smooth)
    return Versions(
        pool,
        last.replicas,
        last.pool(lambda entry: entry.earlier),
        last.entries[last.densest].model if last.densest else last.network,
        0.0 if last.data.noise else _SAMPLING * networks**2 / max(runs, 1),
    )
