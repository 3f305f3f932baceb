"""What every form of Algorithm 2 records, and how its posterior is checked."""

import math

import torch
from torch import Tensor

from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.differentiable.blocks import RecursionModule, Setup
from mtsinfer.differentiable.checks import check_convergence, check_family
from mtsinfer.differentiable.estimators.likelihood import SimulatedLikelihood
from mtsinfer.differentiable.estimators.points import power_of_two
from mtsinfer.differentiable.spaces import LogJoint
from mtsinfer.flows.iaf import PosteriorFlow

# A mean or an sd that still moves by more than this many sds has not converged.
_LARGEST_MOVEMENT = 0.2
# One in this many of the importance draws is spread wider than q, to see tails that it lacks...
_WIDE_ONE_IN = 4
# ...by this factor.
_WIDER = 2.5
# The check of the fit takes this many evaluations of a closed form, which keeps it brief...
_CHECK_WORK = 2**23
# ...but however costly they are, it may have this many draws.
_COSTLY_CHECK_DRAWS = 2**12
# The limits on its values of θ, and on the draws at each. The most give moments to about 0.03 sds.
_CHECK_POINTS = (16, 1024)
_DRAWS_PER_POINT = (1, 512)


class VariationalModule(RecursionModule):
    """A row of the history has θ's moments over the outer samples, and the tracked score."""

    def __init__(self, problem: Setup) -> None:
        super().__init__(problem, ("slow/mean of ", "slow/sd of ", "fast/score of "))

    def flow(self) -> PosteriorFlow:
        raise NotImplementedError

    def conclude(self, draws: int) -> tuple[PosteriorFlow, list[Check]]:
        """The posterior in free coordinates, and its checks from ``draws`` more draws."""
        flow = self.flow()
        convergence = check_convergence(self.movement(), _LARGEST_MOVEMENT, "late movement in posterior sds")
        return flow, [*self.check_draws(), convergence, _check_fit(flow, self.problem, draws)]

    def movement(self) -> float:
        """How far a mean or an sd moved between the last two quarters of the iterations, in sds."""
        quarter = max(len(self.history) // 4, 1)
        rows = torch.stack(self.history[-2 * quarter :])[:, 1:].unflatten(1, (3, -1))
        change = (rows[quarter:] - rows[:quarter]).mean(0)[:2].abs() / rows[:, 1].mean(0)
        return float(change.nan_to_num(torch.inf).max())

    @staticmethod
    def row(theta: Tensor, weights: Tensor, scores: Tensor) -> Tensor:
        mean = weights @ theta / weights.sum()
        return torch.cat([mean, (weights @ (theta - mean).square()).sqrt(), weights @ scores])


def _check_fit(flow: PosteriorFlow, problem: Setup, budget: int) -> Check:
    conditional = problem.start.conditional
    sample = problem.start.sample
    budget = min(budget, max(_CHECK_WORK // conditional.work(sample), _COSTLY_CHECK_DRAWS))
    size = power_of_two(budget if conditional.exact else 2 * math.sqrt(budget), *_CHECK_POINTS)
    points = flow.sample(size)
    centre = points.mean(0)
    points[::_WIDE_ONE_IN] = centre + _WIDER * (points[::_WIDE_ONE_IN] - centre)
    log_q = flow.log_prob(points)
    log_wide = flow.log_prob(centre + (points - centre) / _WIDER) - points.shape[1] * math.log(_WIDER)
    log_proposal = torch.logaddexp(log_q + math.log(_WIDE_ONE_IN - 1), log_wide)
    likelihood = SimulatedLikelihood(conditional, sample, power_of_two(budget / size, *_DRAWS_PER_POINT))
    log_joint = LogJoint(likelihood, problem.space).value(points)
    return check_family(problem.space.theta(points)[0], log_q - log_proposal, log_joint - log_proposal)
