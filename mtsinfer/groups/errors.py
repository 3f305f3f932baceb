"""How far the means of a pooled fit may be from the exact ones."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.groups.joint import Joint, parameters
from mtsinfer.groups.mixing import effective_draws
from mtsinfer.groups.sampling import Sample
from mtsinfer.neural.checks.uncertainty import variance_from
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.pool import Pool
from mtsinfer.priors.support import Support

# Each version of the likelihood scores as many draws as take this many outputs, within limits.
_OUTPUTS = 600_000
_FEWEST_DRAWS = 160
_MOST_DRAWS = 1500
# In nats for one group: one draw at which two versions differ by more counts as if they differed by this.
_LARGEST_CHANGE = 3.0
# A few versions give each parameter a rough variance, so this share of it is the mean over all parameters.
_POOLED = 0.5
# In gaps between whole numbers: the least spread by which a discrete parameter's error is measured.
_LEAST_DISCRETE_SPREAD = 0.5
# The fit's error is that of the worst shared parameter, or this quantile of the groups' if that is larger.
_GROUPS_QUANTILE = 0.9


class Versions(NamedTuple):
    """The likelihood as it is, and as it might have been.

    Attributes:
        replicas: the pool's first member, fitted to random halves of the runs.
        earlier: the pool after half of its training.
        densest: the best candidate that is a density.
        unseen_variance: in posterior variances, for each observation: the error that no replica shows.
    """

    pool: Pool
    replicas: Sequence[Candidate]
    earlier: Pool
    densest: Candidate
    unseen_variance: float


class Errors(NamedTuple):
    """Standard errors of the means, in units of the ``shared_spreads`` and ``own_spreads``.

    Attributes:
        shared, own: ``(D,)`` and ``(G, q)``.
        own_effective: ``(G, q)``, how many independent draws each group has.
        log_evidence: what the likelihood's error adds to the standard error of that.
    """

    shared: Tensor
    shared_spreads: Tensor
    own: Tensor
    own_spreads: Tensor
    own_effective: Tensor
    log_evidence: float

    @property
    def of_groups(self) -> float:
        return float(self.own.quantile(_GROUPS_QUANTILE, 0).max())

    @property
    def largest(self) -> float:
        return max(float(self.shared.max()), self.of_groups)


@torch.no_grad()
def errors_of(joint: Joint, versions: Versions, sample: Sample) -> Errors:
    """The chains' own chance, and how the means respond to other versions of the likelihood.

    A small change of the log likelihood moves a mean by its covariance with the parameter.
    """
    hierarchy = joint.model.hierarchy
    shared, own = parameters(joint.model, sample.sweeps.flat())
    scaled_shared, shared_spreads = _scaled(shared, hierarchy.shared.support)
    scaled_own, own_spreads = _scaled(own, hierarchy.support)
    count = min(max(int(_OUTPUTS / joint.likelihood.cost), _FEWEST_DRAWS), _MOST_DRAWS, len(shared))
    rows = torch.linspace(0, len(shared) - 1, count).long()
    inputs = joint.model.inputs(shared[rows, None], own[rows])
    # How far each group follows the shared parameters.
    following = torch.linalg.lstsq(scaled_shared, scaled_own.flatten(1), driver="gelsd").solution

    def shifts(change: Tensor) -> Tensor:
        change = (change - change.median(0).values).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
        change = change - change.mean(0)
        of_shared = change.sum(1) @ scaled_shared[rows] / count
        alone = scaled_own[rows] - (scaled_shared[rows] @ following).view(count, *own.shape[1:])
        return torch.cat([of_shared, (change[..., None] * alone).mean(0).flatten() + of_shared @ following])

    def scored(candidate: Candidate) -> Tensor:
        return joint.likelihood.under(candidate)(inputs)

    pool = versions.pool
    members = torch.stack([scored(member) for member in pool.members])
    used = torch.tensordot(members.new_tensor(pool.weights), members, 1)
    replicas = torch.stack([scored(replica) for replica in versions.replicas]) - members[0]
    earlier = used if versions.earlier == pool else scored(versions.earlier)
    variances = variance_from(
        torch.stack([shifts(change) for change in replicas]),
        torch.stack([shifts(member - used) for member in members]),
        pool.weights,
        shifts(earlier - used)[None],
    )
    membership = joint.likelihood.membership
    unseen = versions.unseen_variance * membership.totals(torch.ones_like(membership.owners).double())
    varying = hierarchy.shared.support.varying
    of_shared = variances[: len(varying)][varying]
    of_shared = of_shared.lerp(of_shared.mean(), _POOLED) + unseen.sum() + 1 / sample.effective.min()
    own_effective = effective_draws(scaled_own.view(sample.sweeps.own.shape))
    of_own = variances[len(varying) :].view_as(own_effective) + unseen[:, None] + 1 / own_effective
    return Errors(
        torch.zeros_like(shared_spreads).masked_scatter(varying, of_shared.sqrt()),
        shared_spreads,
        of_own.sqrt(),
        own_spreads,
        own_effective,
        float(replicas.sum(2).median(1).values.square().mean().sqrt()),
    )


def _scaled(draws: Tensor, support: Support) -> tuple[Tensor, Tensor]:
    """The ``draws`` ``(n, ..., d)`` in standard deviations from their means, and those deviations."""
    if support.periodic:
        draws = support.wrapped(draws, draws[0])
    spreads, means = torch.std_mean(draws, 0)
    for column, levels in support.discrete.items():
        gap = float(draws.new_tensor(levels.values).diff().min()) if levels.values else 1.0
        spreads[..., column].clamp_(min=_LEAST_DISCRETE_SPREAD * gap)
    return (draws - means) / spreads.where(support.varying & (spreads > 0), 1.0), spreads
