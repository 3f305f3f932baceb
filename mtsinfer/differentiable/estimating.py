"""What every form of Algorithm 1 records, and how its iterates become an estimate with errors and checks."""

from torch import Tensor

from mtsinfer.approximation import newton
from mtsinfer.approximation.newton import Curvature
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.differentiable.blocks import RecursionModule, Setup
from mtsinfer.differentiable.checks import check_bounds, check_convergence, check_information
from mtsinfer.differentiable.estimators.likelihood import SimulatedLikelihood
from mtsinfer.differentiable.estimators.points import power_of_two
from mtsinfer.differentiable.trackers import Tracker

# A Monte Carlo error of this many standard errors widens an interval by only half a percent.
_LARGEST_ERROR = 0.1
# The outer product of the scores gives the standard errors from so many observations a parameter on...
_OUTER_OBSERVATIONS = 20
# ...if it agrees with the observed information within this factor...
_OUTER_AGREEMENT = 1.5
# ...or is this much more collinear.
_RIDGE = 100
# A batch for the last curvature takes this many evaluations of a closed form, which keeps it brief...
_CLOSING_WORK = 2**20
# ...but however costly they are, it may have this many draws...
_COSTLY_CLOSING_DRAWS = 256
# ...and its draws stay between these limits.
_CLOSING_DRAWS = (2, 4096)


class EstimatingModule(RecursionModule):
    """A row of the history has θ, the tracked score and the batch's own score.

    Attributes:
        information: the latest curvature, which sets the scale of θ.
    """

    def __init__(self, problem: Setup, theta: Tensor) -> None:
        super().__init__(problem, ("slow/", "fast/score of ", "batch score of "))
        self.box = problem.space.box
        self.theta = theta
        self.information = problem.start.modes[0].information
        self.tracker = Tracker.empty(theta[None], len(self.sample))

    def estimate(self, count: int) -> tuple[Tensor, Tensor, Curvature]:
        """The estimate, its Monte Carlo error, and the curvature from (2d + 2) · ``count`` more draws."""
        raise NotImplementedError

    def curvature(self, theta: Tensor, count: int) -> Curvature:
        likelihood = SimulatedLikelihood(self.problem.start.conditional, self.sample, count)
        steps = newton.difference_width(self.sample.total) * self.information.diagonal().rsqrt()
        return newton.measure(likelihood.slope, theta, steps, self.box)

    def conclude(self, draws: int) -> tuple[Tensor, Tensor, Tensor, list[Check]]:
        """The estimate, its covariance, its Monte Carlo error and its checks, from ``draws`` more draws."""
        start = self.problem.start
        names = self.problem.names
        affordable = max(_CLOSING_WORK // start.conditional.work(start.sample), _COSTLY_CLOSING_DRAWS)
        count = power_of_two(min(draws / (2 * len(names) + 2), affordable), *_CLOSING_DRAWS)
        theta, mc_error, curvature = self.estimate(count)
        covariance = _covariance(curvature, round(self.sample.total))
        stderr = covariance.diagonal().sqrt()
        error = float((mc_error / stderr).max())
        checks = [
            *self.check_draws(),
            check_convergence(error, _LARGEST_ERROR, "Monte Carlo error over standard error"),
            check_bounds(theta, stderr, mc_error, self.box, names),
            check_information(covariance, start.modes, self.box, names),
        ]
        return theta, covariance, mc_error, checks


def _covariance(curvature: Curvature, observations: int) -> Tensor:
    """The inverse outer product of the scores, or the inverse observed information where that one misleads.

    The outer product is singular for few observations, and one outlier makes it far too confident.
    """
    outer = newton.positive(curvature.outer, curvature.point)
    # Along a curved ridge the scores are exactly dependent, while the curvature only nearly shows it.
    ridge = _collinearity(outer) > _RIDGE * _collinearity(curvature.information)
    agrees = ridge or newton.alike(outer, curvature.information, _OUTER_AGREEMENT)
    usable = agrees and observations >= _OUTER_OBSERVATIONS * len(outer)
    return newton.inverse(outer if usable else curvature.information)


def _collinearity(information: Tensor) -> float:
    return float((information.diagonal() * newton.inverse(information).diagonal()).max())
