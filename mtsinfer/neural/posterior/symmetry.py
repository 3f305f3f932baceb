"""Symmetries of the simulator, such as a sign that only enters squared or labels that can be exchanged.

They are the usual cause of separate modes. The flow learns each mode's likelihood with an error of its own,
which shifts mass between them. Where the simulations cannot tell θ from its mirror image, what the flow
makes of their difference is such error, and is shrunk.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.flows.mixture import Mixture
from mtsinfer.neural.posterior.mirrors import Mirror
from mtsinfer.priors.support import Support

RowWise = Callable[[Tensor], Tensor]

# Each accepted mirror doubles the cost of the likelihood, so it must remove a fair share of some error.
_MOST_ACCEPTED, _MOST_KEPT, _LEAST_ERROR = 3, 0.7, 0.02
_LEAST_TESTED = 30
# Log odds count up to this, or one wild density would outweigh all the others.
_SURE = 5.0
# In nats: a slope that fits this much worse than the best one is ruled out.
_RULED_OUT = 3.5
# Fitting p free numbers to n simulations adds 4 p / n to the log odds' mean square. Any flow has this many.
_LEAST_FREEDOM = 50
_LARGEST_PRESUMED_NOISE = 0.1
# A difference of more than this many times the usual error is real.
_REACH = 4.0


@dataclass(frozen=True)
class Pooling:
    """Shares a log likelihood between θ and its image.

    Attributes:
        simulated: each side counts by this density, so one that the flow never saw counts for nothing.
        kept: the share of their difference that stays.
        error: the usual size of that difference for one output.
    """

    mirror: Mirror
    support: Support
    simulated: Mixture
    kept: float
    error: float

    def applied_to(self, log_likelihood: RowWise, observations: int = 1) -> RowWise:
        reach = _REACH * self.error * observations**0.5

        def pooled(theta: Tensor) -> Tensor:
            image, share = _counterpart(self.mirror, self.support, self.simulated, theta)
            here = log_likelihood(theta)
            gap = log_likelihood(image) - here
            # An output too rare to be among the held-out ones may still tell the two apart.
            return here + ((1 - self.kept) * share * gap / (1 + (gap / reach) ** 4)).nan_to_num()

        return pooled


@torch.no_grad()
def find_poolings(
    mirrors: list[Mirror],
    support: Support,
    simulated: Mixture,
    theta: Tensor,
    log_prob: RowWise,
    trained: int,
) -> list[Pooling]:
    """The ``mirrors`` that held-out simulations bear out, to be applied in order.

    Args:
        simulated: where the simulations lie, in the unconstrained coordinates.
        theta: the held-out simulations' parameters.
        log_prob: the flow's log density of each one's output, given a row of parameters for each.
        trained: how many simulations like them the flow was trained on.
    """
    poolings: list[Pooling] = []
    at_theta = None
    for mirror in mirrors:
        image, share = _counterpart(mirror, support, simulated, theta)
        # These weights make θ and its image equally frequent.
        weights = (share / (1 - share)).clamp(max=1)
        if weights.sum() < _LEAST_TESTED:
            continue
        if at_theta is None:
            at_theta = log_prob(theta)
        log_odds = (at_theta - log_prob(image)).clamp(-_SURE, _SURE)
        error = float((log_odds.square() @ weights / weights.sum()).sqrt())
        if not error > _LEAST_ERROR:
            continue
        # Odds too faint for the held-out simulations to judge are compared with the least noise of training.
        noise = min(4 * _LEAST_FREEDOM / (trained * float(weights.mean())), _LARGEST_PRESUMED_NOISE)
        kept = min(real_share(log_odds, weights), max(1 - noise / error**2, 0.0))
        if kept <= _MOST_KEPT:
            poolings.append(Pooling(mirror, support, simulated, kept, error))
            if len(poolings) == _MOST_ACCEPTED:
                break
            log_prob, at_theta = poolings[-1].applied_to(log_prob), None
    return poolings


def real_share(log_odds: Tensor, weights: Tensor) -> float:
    """How much of the flow's ``log_odds`` for the true θ over its image is real.

    This is the slope of a logistic regression where that rules out a slope of 1 and not one of 0. Otherwise
    the odds say something, or are too few to judge, and count in full.
    """
    slopes = torch.linspace(0, 1, 51, dtype=torch.float64)
    fits = functional.logsigmoid(slopes[:, None] * log_odds) @ weights
    return float(slopes[fits.argmax()]) if fits[-1] < fits.max() - _RULED_OUT < fits[0] else 1.0


def _counterpart(
    mirror: Mirror, support: Support, simulated: Mixture, theta: Tensor
) -> tuple[Tensor, Tensor]:
    """The image and its share of the pair's simulations. An image outside the support becomes θ."""
    image = mirror.image(theta, support)
    inside = support.contains(image)
    image = torch.where(inside[:, None], image, theta)
    here, there = (
        simulated.log_prob(free) - support.constrain(free)[1]
        for free in map(support.unconstrain, (theta, image))
    )
    return image, inside * (there - here).nan_to_num().sigmoid()
