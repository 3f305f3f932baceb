"""How far a neural posterior may be from the exact one, judged by how it changes under retraining."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.diagnostics.identifiability import DRAWS
from mtsinfer.neural.round import Round
from mtsinfer.sampling.density import Density

# The posterior's draws are weighted anew: this many, or fewer where the likelihood is dear.
_MOST_DRAWS, _LEAST_DRAWS, _AFFORDABLE = 3000, 400, 60_000
# The likelihood itself weighs this many times as many as its replicas.
_MORE = 1.5
# In nats below the usual importance weight.
_RULED_OUT = 3.0
# The weights of three variances in a mean's: the replicas' scatter, which the noise of their steps
# overstates; the last round's move; and N / n, with which n runs near the posterior locate N observations.
# They were set on the problems of `studies.errors`.
_SCATTER, _MOVE, _SAMPLING = 0.8, 0.03, 0.5
# A shift that all replicas share comes partly from their longer training, so its square counts this much.
_SHARED = 0.4
# With few runs the round before was trained nearly as well as the last, so the move is more of an error.
_FEW_MOVE = 0.3
# A few replicas give each parameter a rough variance, so this share of it is the mean over all parameters.
_POOLED = 0.5
# In gaps between a discrete parameter's values: the spread of an even chance between two of them.
_LEAST_DISCRETE_SPREAD = 0.5
# A draw is unsupported where the posterior is this many times denser than the last round's runs were.
_UNSUPPORTED = 20.0
# Of _TAIL_DRAWS, under a share _FEW are unsupported, and yet they make some parameter _WIDER times as wide.
_TAIL_DRAWS, _FEW, _WIDER = 20_000, 0.1, 1.12


class Weighted(NamedTuple):
    """Draws of a posterior in the unconstrained coordinates, with what the likelihoods make of them.

    Attributes:
        heights: log(prior × likelihood) at the first draws.
        changes: ``(replicas, n)``: what each replica adds to that, at the first n.
        dissents: ``(members, n)``: the same for each of the pooled networks.
        near: marks the runs near the posterior.
    """

    free: Tensor
    log_q: Tensor
    heights: Tensor
    changes: Tensor
    dissents: Tensor
    near: Tensor

    @property
    def log_weights(self) -> Tensor:
        return self.heights - self.log_q[: len(self.heights)]


class Uncertainty(NamedTuple):
    """A value for each parameter.

    Attributes:
        mean: the standard error of its mean, in posterior standard deviations.
        spread: the standard error of the log of its standard deviation.
        sd: its standard deviation.
    """

    mean: Tensor
    spread: Tensor
    sd: Tensor


@torch.no_grad()
def weigh(fit: Round, density: Density) -> Weighted:
    free, log_q = density.free_draws(DRAWS)
    cost = fit.likelihood.cost + (fit.correction.cost if fit.correction else 0)
    count = int(min(_MOST_DRAWS, max(_LEAST_DRAWS, _AFFORDABLE / cost)))
    heights = fit.target.log_density(free[: round(_MORE * count)])
    members = heights[None, :count]
    if len(fit.members) > 1:
        members = torch.stack([fit.target_of(each).log_density(free[:count]) for each in fit.members])
    own, others = (
        members[0],
        torch.stack([each.log_density(free[:count]) for each in fit.replica_targets()]),
    )
    # A draw that the likelihood all but rules out counts only if a replica lifts it back among the others.
    log_weights = own - log_q[:count]
    deficits = (log_weights.median() - log_weights - _RULED_OUT).clamp(min=0)
    return Weighted(
        free, log_q, heights, others - own - deficits, members - heights[:count], fit.near(free, log_q)
    )


@torch.no_grad()
def uncertainty(fit: Round, draws: Weighted) -> Uncertainty:
    (free, log_q, heights, *_), near, support = draws, int(draws.near.sum()), fit.prior.support
    theta = support.constrain(free)[0]
    sd = theta.std(0).clamp(min=1e-300).where(support.varying, 1.0)
    for column, levels in support.discrete.items():
        # A discrete value that is all but certain has no spread to measure an error by.
        gap = float(theta.new_tensor(levels.values).diff().min()) if levels.values else 1.0
        sd[column] = sd[column].clamp(min=_LEAST_DISCRETE_SPREAD * gap)
    scaled = (theta - theta.mean(0)) / sd
    misfit = _change(scaled[: len(heights)], draws.log_weights).square()
    # What the flow spills between discrete values is corrected afterwards.
    misfit = misfit * support.continuous
    changes, dissents = (
        torch.stack([_change(scaled[: len(change)], change) for change in each])
        for each in (draws.changes, draws.dissents)
    )
    shared = changes.mean(0).square()
    # A stored likelihood may have a single replica.
    scatter = changes.var(0) + _SHARED * shared if len(changes) > 1 else shared
    # Replicas start from one network, so only the members show what depends on the start.
    dissent = dissents.square().mean(0)
    move = (fit.state.quantiles[-2:].mean(1).diff(dim=0).sum(0) / sd).square()
    # The plain likelihood starts afresh, and a model in the network's place owes nothing to the round before.
    weight = 0.0 if fit.replaced else _FEW_MOVE if fit.few and fit.chosen != "plain" else _MOVE
    variance = _SCATTER * scatter[0] + dissent[0] + weight * move + misfit[0]
    variance = variance + _SAMPLING * len(fit.data.values) / max(near, 1)
    variance = variance + (fit.correction.variance if fit.correction else 0)
    # Draws that only the last, untested round has put there count against the spread in full.
    tail = (sd / _supported_sd(theta, _unsupported(fit, free, log_q))).log().clamp(min=0)
    spread = _pooled_error(scatter[1] + dissent[1] + misfit[1], support.continuous).maximum(2 * tail)
    return Uncertainty(_pooled_error(variance, support.varying), spread.where(support.continuous, 0.0), sd)


@torch.no_grad()
def doubtful_draws(fit: Round, count: int) -> Tensor | None:
    """``count`` unsupported draws, if a few such are all that makes the posterior as wide as it is."""
    prior = fit.prior
    free, log_q = Density.within(fit.posterior, prior).free_draws(_TAIL_DRAWS)
    theta, marked = prior.support.constrain(free)[0], _unsupported(fit, free, log_q)
    if not count or not (theta.std(0) > _WIDER * _supported_sd(theta, marked))[prior.support.varying].any():
        return None
    return free[marked][torch.randint(int(marked.sum()), (count,))]


def _pooled_error(variances: Tensor, counted: Tensor) -> Tensor:
    return variances.lerp(variances[counted].mean(), _POOLED).sqrt().where(counted, 0.0)


def _unsupported(fit: Round, free: Tensor, log_q: Tensor) -> Tensor:
    """Marks the draws that lie where the last round hardly simulated."""
    return log_q - fit.log_proposal(free) > math.log(_UNSUPPORTED)


def _supported_sd(theta: Tensor, unsupported: Tensor) -> Tensor:
    # Where many draws are unsupported the whole posterior has moved or narrowed, and they are no tail.
    return (theta[~unsupported] if unsupported.double().mean() < _FEW else theta).std(0).clamp(min=1e-300)


def _change(scaled: Tensor, log_weights: Tensor) -> Tensor:
    """``(2, d)``: how far the weights move the draws' means, and the logs of their standard deviations."""
    weights = log_weights.nan_to_num(-1e30).softmax(0).double()
    mean = weights @ scaled
    ratio = (weights @ (scaled - mean).square()).clamp(min=0.01) / scaled.var(0, correction=0).clamp(min=0.01)
    return torch.stack([mean - scaled.mean(0), ratio.log() / 2])
