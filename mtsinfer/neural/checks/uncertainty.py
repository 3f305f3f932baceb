"""How far a neural posterior may be from the exact one, judged by how other versions of it differ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.diagnostics.identifiability import DRAWS
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.posterior.modes import mode_labels
from mtsinfer.neural.round import Round
from mtsinfer.sampling.density import Density

# The posterior's draws are weighted anew: this many, or fewer where the likelihood is dear.
_MOST_DRAWS = 3000
_LEAST_DRAWS = 400
_AFFORDABLE = 60_000
# The likelihood itself weighs this many times as many as its other versions.
_MORE = 1.5
# In nats below the usual importance weight.
_RULED_OUT = 3.0
# How much the square of each difference counts in a mean's variance. `studies.errors` measures the result.
# The replicas' scatter, which the noise of their steps overstates, and a shift that they share, which comes
# partly from their longer training.
_SCATTER = 0.8
_SHARED = 0.4
# What the last doubling of the training changed, and how far the pool's members lie from their mean.
_TRAINING = 0.2
_DISSENT = 0.5
# The move from the round before, which was trained far less, unless the runs are few.
_MOVE = 0.03
# N / n, with which n runs near the posterior locate N observations.
_SAMPLING = 0.5
# A few versions give each parameter a rough variance, so this share of it is the mean over all parameters.
_POOLED = 0.5
# In gaps between a discrete parameter's values: the spread of an even chance between two of them.
_LEAST_DISCRETE_SPREAD = 0.5
# A draw is unsupported where the posterior is this many times denser than the last round's runs were.
_UNSUPPORTED = 20.0
# Of _TAIL_DRAWS, under a share _FEW are unsupported, and yet they make some parameter _WIDER times as wide.
_TAIL_DRAWS = 20_000
_FEW = 0.1
_WIDER = 1.12


class Weighted(NamedTuple):
    """Draws of a posterior in the unconstrained coordinates, with what the likelihoods make of them.

    Attributes:
        heights: log(prior × likelihood) at the first draws.
        replicas: ``(replicas, n)``: what each replica adds to that, at the first n.
        members: the same for each member of the pool alone.
        earlier: the same for the pool after half of its training, in one row.
        near: marks the runs near the posterior.
    """

    free: Tensor
    log_q: Tensor
    heights: Tensor
    replicas: Tensor
    members: Tensor
    earlier: Tensor
    near: Tensor

    @property
    def log_weights(self) -> Tensor:
        return self.heights - self.log_q[: len(self.heights)]


class Uncertainty(NamedTuple):
    """Standard errors.

    Attributes:
        mean: of each parameter's mean, in its posterior standard deviation ``sd``.
        spread: of the log of that standard deviation.
        mass_error: of each separate mode's ``mass``.
    """

    mean: Tensor
    spread: Tensor
    sd: Tensor
    mass: Tensor
    mass_error: Tensor


@torch.no_grad()
def weigh(fit: Round, density: Density) -> Weighted:
    free, log_q = density.free_draws(DRAWS)
    pool = fit.pool()
    count = int(min(_MOST_DRAWS, max(_LEAST_DRAWS, _AFFORDABLE / pool.cost)))
    heights = fit.target.log_density(free[: round(_MORE * count)])
    # A draw that the likelihood all but rules out counts only if a version lifts it back among the others.
    log_weights = heights[:count] - log_q[:count]
    deficits = (log_weights.median() - log_weights - _RULED_OUT).clamp(min=0)

    def heights_of(version: Candidate) -> Tensor:
        return fit.target_of(version).log_density(free[:count])

    own = heights[:count]
    members = torch.stack([heights_of(each) for each in pool.members]) if len(pool.members) > 1 else own[None]
    # The members have the same runs, so other runs would move them all much as they move the heaviest.
    replicas = torch.stack([heights_of(each) for each in fit.replicas]) - members[0]
    earlier = fit.pool(lambda entry: entry.earlier)
    training = (own if earlier == pool else heights_of(earlier))[None] - own
    near = fit.near(free, log_q)
    return Weighted(
        free, log_q, heights, replicas - deficits, members - own - deficits, training - deficits, near
    )


@torch.no_grad()
def uncertainty(fit: Round, draws: Weighted) -> Uncertainty:
    support = fit.prior.support
    theta = support.unrolled(support.constrain(draws.free)[0])
    sd = theta.std(0).clamp(min=1e-300).where(support.varying, 1.0)
    for column, levels in support.discrete.items():
        # A discrete value that is all but certain has no spread to measure an error by.
        gap = float(theta.new_tensor(levels.values).diff().min()) if levels.values else 1.0
        sd[column] = sd[column].clamp(min=_LEAST_DISCRETE_SPREAD * gap)
    scaled = (theta - theta.mean(0)) / sd
    # What the flow spills between discrete values is corrected afterwards.
    misfit = _change(scaled, draws.log_weights).square() * support.continuous
    variances = _variances(fit, draws, scaled) + misfit
    means = support.wrapped(fit.state.quantiles[-2:], theta.mean(0)).mean(1)
    move = (means.diff(dim=0).sum(0) / sd).square()
    sampling = _SAMPLING * len(fit.data.values) / max(int(draws.near.sum()), 1)
    mean = _pooled_error(_with_move(fit, variances[0], move) + sampling, support.varying)
    # Draws that only the last, untested round has put there count against the spread in full.
    tail = (sd / _supported_sd(theta, _unsupported(fit, draws.free, draws.log_q))).log().clamp(min=0)
    spread = _pooled_error(variances[1], support.continuous).maximum(2 * tail).where(support.continuous, 0.0)
    modes = torch.nn.functional.one_hot(mode_labels(fit.posterior, draws.free, support)).double()
    mass_variances = _variances(fit, draws, modes) + _change(modes, draws.log_weights).square()
    mass = modes.mean(0)
    return Uncertainty(mean, spread, sd, mass, (mass_variances[0] + mass * (1 - mass) / len(modes)).sqrt())


@torch.no_grad()
def doubtful_draws(fit: Round, count: int) -> Tensor | None:
    """``count`` unsupported draws, if a few such are all that makes the posterior as wide as it is."""
    prior = fit.prior
    free, log_q = Density.within(fit.posterior, prior).free_draws(_TAIL_DRAWS)
    theta = prior.support.unrolled(prior.support.constrain(free)[0])
    marked = _unsupported(fit, free, log_q)
    if not count or not (theta.std(0) > _WIDER * _supported_sd(theta, marked))[prior.support.varying].any():
        return None
    return free[marked][torch.randint(int(marked.sum()), (count,))]


def _variances(fit: Round, draws: Weighted, values: Tensor) -> Tensor:
    """``(2, q)``: of the means of some ``values`` of the draws, and of the logs of their spreads."""
    replicas, members, earlier = (
        torch.stack([_change(values, change) for change in versions])
        for versions in (draws.replicas, draws.members, draws.earlier)
    )
    return variance_from(replicas, members, fit.pool().weights, earlier)


def variance_from(replicas: Tensor, members: Tensor, weights: Sequence[float], earlier: Tensor) -> Tensor:
    """That of some quantities, from how far each version of the likelihood moves them."""
    shared = replicas.mean(0).square()
    # A stored likelihood may have a single replica.
    scatter = replicas.var(0) + _SHARED * shared if len(replicas) > 1 else shared
    dissent = torch.tensordot(members.new_tensor(weights), members.square(), 1)
    return _SCATTER * scatter + _DISSENT * dissent + _TRAINING * earlier[0].square()


def _with_move(fit: Round, variances: Tensor, move: Tensor) -> Tensor:
    """The means' variances, allowing for their squared ``move`` since the round before."""
    *earlier, now = fit.state.trained_on
    if earlier and earlier[-1] == fit.state.concluded and now >= 2 * earlier[-1]:
        # That round gave a finished posterior, so the move measures the same error as the versions do.
        # With f times the runs, its variance is f − 1 times that error's through the runs, and f + 1
        # times through training.
        return variances.maximum(move * earlier[-1] / now)
    return variances + _MOVE * move


def _pooled_error(variances: Tensor, counted: Tensor) -> Tensor:
    return variances.lerp(variances[counted].mean(), _POOLED).sqrt().where(counted, 0.0)


def _unsupported(fit: Round, free: Tensor, log_q: Tensor) -> Tensor:
    """Marks the draws that lie where the last round hardly simulated."""
    return log_q - fit.log_proposal(free) > math.log(_UNSUPPORTED)


def _supported_sd(theta: Tensor, unsupported: Tensor) -> Tensor:
    # Where many draws are unsupported the whole posterior has moved or narrowed, and they are no tail.
    return (theta[~unsupported] if unsupported.double().mean() < _FEW else theta).std(0).clamp(min=1e-300)


def _change(values: Tensor, log_weights: Tensor) -> Tensor:
    """``(2, q)``: how far weights on the first draws move the means, and the logs of the spreads."""
    values = values[: len(log_weights)]
    weights = log_weights.nan_to_num(-1e30).softmax(0).double()
    mean = weights @ values
    ratio = (weights @ (values - mean).square()).clamp(min=0.01) / values.var(0, correction=0).clamp(min=0.01)
    return torch.stack([mean - values.mean(0), ratio.log() / 2])
