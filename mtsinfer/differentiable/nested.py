"""Algorithm 2: a variational posterior, from one score tracker for each outer sample."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mtsinfer.differentiable.blocks import FAST, SLOW, WARM_UP, Setup
from mtsinfer.differentiable.budgets import BATCH_WORK, DoublingSizes, Schedule, precise_enough
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.likelihood import SimulatedLikelihood, log_likelihood
from mtsinfer.differentiable.estimators.points import power_of_two
from mtsinfer.differentiable.families import Autoregressive, Gaussians, State, around, laplace, outer_noise
from mtsinfer.differentiable.paper_modules import PaperNestedModule
from mtsinfer.differentiable.settings import NestedMts, PaperNestedMts
from mtsinfer.differentiable.spaces import LogJoint
from mtsinfer.differentiable.trackers import AMPLE_DRAWS, Tracker
from mtsinfer.differentiable.variational import VariationalModule
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import Mixture

# A posterior whose whitened gradient is further than this from a Gaussian's gets several components.
_SKEWED = 0.2
# Each component has its own outer samples, so their number multiplies the cost.
_MOST_COMPONENTS = 14
# The effective draws that each outer sample should get in a whole fit, for its tracker to settle.
_DRAWS_PER_OUTER = 2048
# An exact gradient has no noise for falling steps to average out, so it keeps this step...
_EXACT_STEP = 0.5
# ...for so many iterations...
_EXACT_ITERATIONS = 48
# ...and ends at the latest so many iterations after the family's least.
_EXACT_EXTRA_ITERATIONS = 192
# The answer is a running mean of the iterates, over about the last 1 / this of them.
_FORGETTING = 5
# A posterior's movement is a difference of two noisy means, so it may be this many times the tolerance.
_MOVEMENT_SLACK = 2

# The first batches take one part in this many of an even share of the budget, and at most the next in draws.
_FIRST_BATCH_PART = 16
_USUAL_FIRST_BATCH = 32
# To hold this many effective draws, they may take as much as one part in the next.
_FIRST_EFFECTIVE_DRAWS = 4
_NEEDED_BATCH_PART = 3
# They always lie between these limits...
_FIRST_BATCH = (2, 1024)
# ...but for this factor for the noisier GLR.
_GLR_FACTOR = 4
# The size at which the batches stop doubling lies between these limits, however costly a draw is...
_LARGEST_BATCH = (128, 4096)
# ...and is at least this many times the first.
_LEAST_GROWTH = 4

# An exact density counts as this many effective draws.
_EXACT_EFFICIENCY = 4
# The fewest outer samples are about this many for each parameter, rounded down to a power of two.
_OUTER_PER_PARAMETER = 8
# M is this times Γ^¼, as in Theorem 11, and at most the next. For the Gaussians...
_GAUSSIAN_OUTER = 2
_MOST_GAUSSIAN_OUTER = 64
# ...and for the flow, which has more to fit.
_FLOW_OUTER = 16
_MOST_FLOW_OUTER = 256
# The most pairs of an outer sample and an observation. Many observations make the posterior Gaussian, for
# which few outer samples are exact.
_MOST_TRACKERS = 2**13
# Components are split only if each outer sample then gets this many effective draws in an iteration.
_SPLIT_DRAWS = 6
# The test for skew rests on this many effective draws, between these limits on all draws.
_SKEW_EFFECTIVE_DRAWS = 12
_SKEW_DRAWS = (16, 256)


class NestedModule(VariationalModule):
    """The default: the family starts at the posterior's maxima, and its parameters are averaged."""

    saved = ("state", "average", "theta")

    def __init__(self, problem: Setup, settings: NestedMts) -> None:
        super().__init__(problem)
        self.settings = settings
        self.family = self._first_family()
        self.average = self.state
        self.theta = self.space.theta(self.family.points())[0]
        self.outer = len(self.theta)
        self.tracker = Tracker.empty(self.theta, len(self.sample))
        self.sizes = settings.sizes or self._doubling_sizes()

    @property
    def state(self) -> State:
        return self.family.state

    @state.setter
    def state(self, state: State) -> None:
        self.family.state = state

    def recursion(self, schedule: Schedule) -> Iterator[Tensor]:
        exact = self.estimator.exact
        weights = self.sample.weights
        tracked = self.settings.two_timescales
        for k, count in schedule:
            points = self.family.points()
            theta = self.space.theta(points)[0]
            batch = self.estimator.batch(theta, self.sample, count)
            self.tracker = self.tracker.moved(theta - self.theta).updated(
                batch, 1.0 if exact else FAST.size(k)
            )
            self.theta = theta
            scores = weights @ (self.tracker.score if tracked else batch.ratio)
            row = self.row(theta, self.family.point_weights(), scores)
            if k > WARM_UP:
                log_prior, gradients = self.space.chain(points, scores)
                values = log_likelihood((self.tracker if tracked else batch).log_density, weights) + log_prior
                size = _EXACT_STEP if exact and k < _EXACT_ITERATIONS else SLOW.size(k) * self.damping()
                self.family.step(values, gradients, size)
            share = min(_FORGETTING / k, 1.0)
            self.average = {name: value.lerp(self.state[name], share) for name, value in self.average.items()}
            yield row

    def settled(self, work: int) -> bool:
        k = len(self.history)
        tolerance = self.settings.tolerance
        draws = self.tracker.fewest_draws
        if k < self.family.least_iterations or not tolerance:
            return False
        if draws == 0:
            return True
        if self.estimator.exact:
            return k >= self.family.least_iterations + _EXACT_EXTRA_ITERATIONS or self.movement() < tolerance
        precise = precise_enough(self.movement(), _MOVEMENT_SLACK * tolerance, work, self.problem.budget)
        return draws >= AMPLE_DRAWS and precise

    def flow(self) -> PosteriorFlow:
        return self.family.flow(self.average)

    def _doubling_sizes(self) -> DoublingSizes:
        iterations = self.family.least_iterations
        share = self.problem.first_budget / (self.outer * iterations)
        usual = min(share / _FIRST_BATCH_PART, _USUAL_FIRST_BATCH)
        needed = min(share / _NEEDED_BATCH_PART, _FIRST_EFFECTIVE_DRAWS / self.problem.start.efficiency)
        first = power_of_two(max(usual, needed), *_FIRST_BATCH)
        least, most = _LARGEST_BATCH
        work = self.outer * self.estimator.work(self.sample)
        largest = power_of_two(BATCH_WORK / work, max(least, _LEAST_GROWTH * first), most)
        first *= _GLR_FACTOR if isinstance(self.estimator, Glr) else 1
        return DoublingSizes(first, iterations // 2, 1 if self.estimator.exact else largest)

    def _first_family(self) -> Gaussians | Autoregressive:
        modes = self.problem.start.modes
        kind = self.settings.family
        budget = self.problem.first_budget
        best = modes[0]
        dim = len(modes[0].point)
        effective = budget * (_EXACT_EFFICIENCY if self.estimator.exact else self.problem.start.efficiency)
        least = max(power_of_two(_OUTER_PER_PARAMETER * dim - 1, 1, budget), _OUTER_PER_PARAMETER)
        if kind == "iaf":
            wanted = min(_FLOW_OUTER * budget**0.25, effective / _DRAWS_PER_OUTER)
            outer = power_of_two(wanted, least, max(least, _MOST_FLOW_OUTER))
            return Autoregressive(best.point, laplace(best), outer)
        affordable = min(_MOST_TRACKERS / len(self.sample), effective / (_DRAWS_PER_OUTER * len(modes)))
        wanted = min(_GAUSSIAN_OUTER * budget**0.25, affordable)
        noise = outer_noise(power_of_two(wanted, least, max(least, _MOST_GAUSSIAN_OUTER)), dim)
        if kind == "diagonal":
            mixture = Mixture(best.point.new_zeros(1), best.point[None], torch.diag(best.scale)[None])
            return Gaussians(mixture, noise, diagonal=True)
        if kind == "gaussian":
            return Gaussians(around([best], split=False), noise)
        components = len(modes) * (2 * dim + 1)
        cost = components * least * Gaussians.least_iterations * _SPLIT_DRAWS
        if components <= _MOST_COMPONENTS and cost <= effective and self._skewed(outer_noise(2 * least, dim)):
            return Gaussians(around(modes, split=True), outer_noise(max(least, len(noise) // 2), dim))
        return Gaussians(around(modes, split=False), noise)

    def _skewed(self, noise: Tensor) -> bool:
        start = self.problem.start
        best = start.modes[0]
        factor = laplace(start.modes[0])
        count = power_of_two(_SKEW_EFFECTIVE_DRAWS / start.efficiency, *_SKEW_DRAWS)
        likelihood = SimulatedLikelihood(start.conditional, self.sample, count)
        points = best.point + torch.cat([noise.new_zeros(1, noise.shape[1]), noise]) @ factor.T
        gradients = LogJoint(likelihood, self.space).slope(points).gradient @ factor
        return not (gradients[1:] - gradients[0] + noise).square().mean().sqrt() < _SKEWED


def nested_module(problem: Setup, settings: NestedMts | PaperNestedMts) -> VariationalModule:
    if isinstance(settings, NestedMts):
        return NestedModule(problem, settings)
    return PaperNestedModule(problem, settings)
