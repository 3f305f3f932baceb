"""The probability of grouped data, with every group's own parameters integrated out."""

import math

import torch
from torch import Tensor

from mtsinfer.groups.chains import student_draws, student_log_prob
from mtsinfer.groups.joint import Joint, Points
from mtsinfer.groups.tracker import Tracker
from mtsinfer.sampling.density import Density

# At each shared draw, each group is integrated over so many draws. One in _FROM_PRIOR comes from the groups'
# distribution, which bounds the weights wherever the guess is poor.
_INNER_DRAWS = 48
_FROM_PRIOR = 8
# There are as many shared draws as take this many outputs, within limits.
_OUTPUTS = 500_000
_FEWEST_DRAWS = 6
_MOST_DRAWS = 100
# The proposal for a discrete coordinate is this many times as wide as its draws.
_DISCRETE_WIDENING = 1.3
_TUNING_DRAWS = 400


@torch.no_grad()
def log_evidence(joint: Joint, draws: Points, density: Density) -> tuple[float, float]:
    """By importance sampling from the shared ``density``, and its standard error."""
    draws = draws.at(torch.randperm(len(draws.shared))[:_TUNING_DRAWS])
    tracker = Tracker(joint, draws, 1.0)
    count = min(max(int(_OUTPUTS / _INNER_DRAWS / joint.likelihood.cost), _FEWEST_DRAWS), _MOST_DRAWS)
    shared, log_q = density.free_draws(count)
    pairs = [_integrated(joint, tracker, draws.own, each[None]) for each in shared]
    heights, variances = torch.stack(pairs).T
    estimates = (heights - log_q).clamp(min=-1e30)
    if variances.median() < 1:
        weights = estimates.softmax(0)
        return float(estimates.logsumexp(0)) - math.log(count), math.sqrt(
            max(weights @ weights - 1 / count, 0)
        )
    # The mean of such noisy weights would rest on the largest. Their logs are nearly normal.
    spread, mean = torch.std_mean(estimates + variances / 2)
    return float(mean), float(spread) / math.sqrt(count)


def _integrated(joint: Joint, tracker: Tracker, earlier: Tensor, shared: Tensor) -> Tensor:
    """The log of prior × likelihood at one point ``shared``, and the variance of that estimate."""
    theta, log_shared = joint.log_shared(shared)
    moving = tracker.moving
    guess = tracker.guess(Points(shared, tracker.middle[None]), theta)
    spreads, means = torch.std_mean(earlier[..., ~moving], 0) if not moving.all() else [earlier[0, :, :0]] * 2
    spreads = _DISCRETE_WIDENING * spreads.clamp(min=1e-3)
    theta = theta.expand(_INNER_DRAWS, -1)
    own = joint.own_draws(theta)
    guessed = own[_INNER_DRAWS // _FROM_PRIOR :]
    guessed[..., moving] = guess.placed(student_draws(guessed[..., moving]))
    guessed[..., ~moving] = means + spreads * student_draws(guessed[..., ~moving])
    log_guess = student_log_prob(guess.standardized(own[..., moving])) - guess.log_volumes
    log_guess += student_log_prob((own[..., ~moving] - means) / spreads) - spreads.log().sum(-1)
    log_own = joint.log_own(own, theta)
    log_proposal = torch.logaddexp(log_own - math.log(_FROM_PRIOR), log_guess + math.log1p(-1 / _FROM_PRIOR))
    log_weights = (log_own + joint.log_data(own, theta) - log_proposal).nan_to_num(-1e30, -1e30, -1e30)
    variance = (log_weights.softmax(0).square().sum(0) - 1 / _INNER_DRAWS).sum()
    return torch.stack([log_shared[0] + (log_weights.logsumexp(0) - math.log(_INNER_DRAWS)).sum(), variance])
