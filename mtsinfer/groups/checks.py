"""The checks that only a pooled fit has."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from mtsinfer.data.membership import Membership
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.groups.errors import Errors
from mtsinfer.groups.joint import Joint, Points, parameters
from mtsinfer.groups.sampling import Sample
from mtsinfer.neural.coding.stand_ins import restored
from mtsinfer.neural.state import Runs
from mtsinfer.running.blanks import unmarked

# The data are drawn anew as often as takes this many outputs, within limits.
_OUTPUTS = 200_000
_FEWEST_REPLICATES = 60
_MOST_REPLICATES = 400
_BAND = (0.05, 0.5, 0.95)
# A group is named where the chance that any of them fits so badly is below this.
_LEVEL = 0.005
# In nats for each value: a smaller shortfall may be the learned likelihood's, however many rows show it.
_SLACK = 0.03
# A log density has a tail like that of χ² with at least this many degrees of freedom, also for rare events.
_LEAST_FREEDOM = 2.0
_MOST_NAMED = 8
# Chains with fewer effective draws than this may not have met. A single group needs _LEAST_OWN.
_LEAST_EFFECTIVE = 100
_LEAST_OWN = 15
# In posterior sds. Past this standard error, a mean that is off by 0.5 is likely.
_LARGEST_ERROR = 0.26
# Errors fall about like 1 / √budget. The advised budget aims at this share of the limit.
_AIM = 0.5
_LARGEST_RAISE = 100


class Misfits(NamedTuple):
    """Attributes:
    of_data: ``(G,)``, the chance that a group's own parameters give data as improbable as its own.
    of_parameters: ``(G,)``, the chance that a new group has parameters as improbable as this one's.
    bands: ``(3, N, k)``, the 5%, 50% and 95% quantiles of the data as the fit draws them anew.
    """

    of_data: Tensor
    of_parameters: Tensor
    bands: Tensor


@torch.no_grad()
def misfits_of(joint: Joint, draws: Points, predictive: Runs | None) -> Misfits:
    """The network draws the data anew, which costs no simulations. Logs come from the ``predictive`` runs."""
    likelihood = joint.likelihood.under(joint.likelihood.network)
    data = likelihood.data
    count = min(max(int(_OUTPUTS / likelihood.size), _FEWEST_REPLICATES), _MOST_REPLICATES)
    draws = draws.at(torch.randint(len(draws.shared), (count,)))
    shared, own = parameters(joint.model, draws)
    inputs = joint.model.inputs(shared[:, None], own)
    outputs = []
    replicated = []
    for runs in likelihood.repeated(inputs):
        made = _drawn_anew(likelihood.network, runs, predictive)
        outputs.append(made.outputs.view(-1, *data.values.shape))
        replicated.append(likelihood.of(made))
    membership = likelihood.membership
    sizes = data.values.isfinite().sum(1) if data.events is None else data.events.counts + 1
    of_data = _tail(likelihood(inputs), torch.cat(replicated), _SLACK * membership.totals(sizes.double()))
    of_parameters = _tail(
        joint.log_own(draws.own, shared), joint.log_own(joint.own_draws(shared), shared), 0.0
    )
    values = unmarked(restored(torch.cat(outputs).flatten(0, 1), data.stand_ins)).view(
        count, *data.values.shape
    )
    bands = torch.cat([each.nanquantile(each.new_tensor(_BAND), 0) for each in values.split(1000, 1)], 1)
    return Misfits(of_data, of_parameters, bands.float())


def check_groups(membership: Membership, misfits: Misfits) -> tuple[Check, Tensor]:
    """Also marks the groups that it names."""
    chances = 2 * len(membership.labels) * torch.stack([misfits.of_data, misfits.of_parameters])
    value = min(float(chances.min()), 1.0)
    measure = "tail probability of the worst group"
    marked = chances < _LEVEL
    if not marked.any():
        return Check("groups", measure, value, "pass", f"The model fits every {membership.by}."), marked[0]
    findings = (
        "The model does not fit the rows of {}: see them in the report, and check them and the simulator.",
        "The parameters of {} lie far from the others': check the rows, or give per_group heavier tails.",
    )
    advice = [
        finding.format(named(membership, own.argsort()[: int(marks.sum())].tolist()))
        for finding, own, marks in zip(findings, chances, marked, strict=True)
        if marks.any()
    ]
    return Check("groups", measure, value, "fail", " ".join(advice)), marked.any(0)


def check_chains(joint: Joint, sample: Sample, errors: Errors) -> Check:
    value = float(sample.effective.min())
    measure = "least number of effective draws"
    stuck = (errors.own_effective.amin(1) < _LEAST_OWN).nonzero()[:, 0].tolist()
    if value >= _LEAST_EFFECTIVE and not stuck:
        return Check("chains", measure, value, "pass", "The chains that drew the posterior agree.")
    prior = joint.model.hierarchy.shared
    varying = [name for name, varies in zip(prior.names, prior.support.varying, strict=True) if varies]
    what = varying[int(sample.effective.argmin())]
    what = what if value < _LEAST_EFFECTIVE else named(joint.likelihood.membership, stuck)
    advice = (
        f"The chains that drew the posterior disagree on {what}. If two sets of values fit alike, rule one "
        'out by the prior. Otherwise let them run longer, with options={"effort": 3}.'
    )
    return Check("chains", measure, value, "fail", advice)


def check_errors(names: Sequence[str], errors: Errors, runs: int) -> Check:
    """``names`` are the shared parameters', and ``runs`` is how many the likelihood was learned from."""
    value = errors.largest
    measure = "largest standard error of a mean, in posterior sds"
    if value <= _LARGEST_ERROR:
        return Check("convergence", measure, value, "pass", "More runs would change no mean by much.")
    worst = "many groups" if errors.of_groups == value else names[int(errors.shared.argmax())]
    factor = min(max((value / _LARGEST_ERROR / _AIM) ** 2, 2), _LARGEST_RAISE) if math.isfinite(value) else 2
    advice = (
        f"The mean of {worst} is in doubt. Raise the budget from {runs:,} to about "
        f"{float(f'{factor * runs:.2g}'):,.0f}."
    )
    return Check("convergence", measure, value if math.isfinite(value) else None, "fail", advice)


def named(membership: Membership, groups: Sequence[int]) -> str:
    labels = ", ".join(repr(membership.labels[group]) for group in groups[:_MOST_NAMED])
    more = f" and {len(groups) - _MOST_NAMED:,} more" if len(groups) > _MOST_NAMED else ""
    return f"{membership.by} {labels}{more}"


def _drawn_anew(network: Any, runs: Runs, predictive: Runs | None) -> Runs:
    if runs.events is not None and predictive is not None:
        return predictive[torch.cdist(*map(network.form.conditions, (runs, predictive))).argmin(1)]
    outputs = network.sample(runs.theta, runs.context)
    return dataclasses.replace(runs, outputs=outputs.where(runs.outputs.isfinite(), torch.nan))


def _tail(observed: Tensor, replicated: Tensor, slack: Tensor | float) -> Tensor:
    """The chance of log densities ``(n, G)`` as low as the ``observed``, by a χ² law of the same spread."""
    middle = replicated.median(0).values
    # A rare replicate may be impossible to the network that made it.
    reach = 20 + 10 * (replicated - middle).abs().median(0).values
    spread, mean = torch.std_mean(replicated.maximum(middle - reach), 0)
    freedom = (2 * spread.square()).clamp(min=_LEAST_FREEDOM)
    return torch.from_numpy(stats.chi2.sf(freedom + 2 * (mean - observed.mean(0) - slack), freedom))
