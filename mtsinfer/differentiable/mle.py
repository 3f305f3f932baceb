"""Algorithm 1: the maximum of the likelihood, from a tracked score."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mtsinfer.approximation import newton
from mtsinfer.approximation.multilevel import Multilevel
from mtsinfer.approximation.newton import Curvature
from mtsinfer.approximation.sample_sizes import SampleSizes
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.differentiable import paper
from mtsinfer.differentiable.averaging import averaged_estimate
from mtsinfer.differentiable.blocks import FAST, SLOW, WARM_UP, RecursionModule, Setup
from mtsinfer.differentiable.budgets import BATCH_WORK, DoublingSizes, mle_split, precise_enough
from mtsinfer.differentiable.checks import check_bounds, check_convergence, check_information
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.likelihood import SimulatedLikelihood
from mtsinfer.differentiable.estimators.multilevel_score import multilevel_score
from mtsinfer.differentiable.estimators.points import power_of_two
from mtsinfer.differentiable.settings import Mts, MultilevelMle, PaperMts
from mtsinfer.differentiable.trackers import ENOUGH_DRAWS, Tracker

# The multilevel method's level 0 is the ratio over one evenly spread block of this many draws.
_BLOCK = 8
# A step stays where the likelihood is about quadratic: within half a standard error, or a tenth of √T.
_TRUST_RADIUS, _TRUST_GROWTH = 0.5, 0.1
# The curvature costs 2d + 1 batches, so it is measured again ever more rarely; more often if few draws count.
_REMEASURED, _REMEASURED_IF_SPARSE = (WARM_UP + 2, 12, 24, 64), (40, 52, 80, 112)
# Fewer iterations give no usable spread for the Monte Carlo error. An exact score gains nothing from more.
_LEAST_ITERATIONS, _MOST_EXACT_ITERATIONS = 24, 256
# A Monte Carlo error of this many standard errors widens an interval by only half a percent.
_LARGEST_ERROR = 0.1
# The outer product of the scores gives the standard errors from so many observations a parameter on, if it
# agrees with the observed information within this factor, or is this much more collinear.
_OUTER_OBSERVATIONS, _OUTER_AGREEMENT, _RIDGE = 20, 1.5, 100


class MleModule(RecursionModule):
    """The default: θ takes damped Newton steps along the tracked score; late iterates are averaged."""

    saved = ("theta", "information")

    def __init__(self, problem: Setup, settings: Mts | PaperMts) -> None:
        super().__init__(problem, ("slow/", "fast/score of ", "batch score of "))
        self.settings, self.box = settings, problem.space.box
        self.theta, self.information = problem.start.modes[0].point, problem.start.modes[0].information
        self.tracker = Tracker.empty(self.theta[None], len(self.sample))
        # The first batches take 1/500 of the budget each, and eight times that for the noisier GLR.
        first = power_of_two(problem.first_budget / 500, 8, 128)
        first *= 8 if isinstance(self.estimator, Glr) else 1
        largest = power_of_two(BATCH_WORK / self.estimator.work(self.sample), 1024, 2**14)
        self.sizes = settings.sizes or DoublingSizes(
            first, self.block, 1 if self.estimator.exact else largest
        )

    def recursion(self, schedule: paper.Schedule) -> Iterator[Tensor]:
        for k, count in schedule:
            if (scores := self.scores(k, count)) is None:
                return
            tracked, unlagged = (self.sample.weights @ each for each in scores)
            row = torch.cat([self.theta, tracked, unlagged])
            if k > WARM_UP:
                self._slow_step(k, tracked)
            self._update_information(k, count)
            yield row

    def scores(self, k: int, count: int) -> tuple[Tensor, Tensor] | None:
        """Each observation's score ``(T, d)``: the one that moves θ, and what this batch alone adds to it."""
        batch, step = self.estimator.batch(self.theta[None], self.sample, count), FAST.size(k)
        before, self.tracker = self.tracker.score[0], self.tracker.updated(batch, step)
        if not self.settings.two_timescales:
            return batch.ratio[0], batch.ratio[0]
        return self.tracker.score[0], before + (self.tracker.score[0] - before) / step

    def curvature(self, theta: Tensor, count: int) -> Curvature:
        likelihood = SimulatedLikelihood(self.problem.start.conditional, self.sample, count)
        steps = newton.difference_width(self.sample.total) * self.information.diagonal().rsqrt()
        return newton.measure(likelihood.slope, theta, steps, self.box)

    def settled(self, work: int) -> bool:
        assert isinstance(self.settings, Mts)
        k, draws = len(self.history), self.tracker.fewest_draws
        if k < _LEAST_ITERATIONS or not self.settings.tolerance:
            return False
        if draws == 0:
            return self.problem.model.spent > self.problem.budget / 10 or self.estimator.exact
        stderr = newton.inverse(self.information).diagonal().sqrt()
        error = float((self._averaged(self.information)[1] / stderr).max())
        if self.estimator.exact:
            return k >= _MOST_EXACT_ITERATIONS or error < self.settings.tolerance / 10
        precise = precise_enough(error, self.settings.tolerance, work, self.problem.budget)
        return draws >= 2 * ENOUGH_DRAWS and precise

    def conclude(self, draws: int) -> tuple[Tensor, Tensor, Tensor, list[Check]]:
        """The estimate, its covariance, its Monte Carlo error and its checks, from ``draws`` more draws."""
        start, names = self.problem.start, self.problem.names
        affordable = max(2**20 // start.conditional.work(start.sample), 256)
        count = power_of_two(min(draws / (2 * len(names) + 2), affordable), 2, 4096)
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

    def estimate(self, count: int) -> tuple[Tensor, Tensor, Curvature]:
        """The estimate, its Monte Carlo error, and the curvature from (2d + 2) · ``count`` more draws."""
        near = newton.inside(self.box, self.theta, self._averaged(self.information)[0] - self.theta, 0.5)
        curvature = self._measured(near, count)
        return *self._averaged(curvature.information), curvature

    def _slow_step(self, k: int, score: Tensor) -> None:
        step = SLOW.size(k) * newton.newton_step(self.information, score, self.theta, self.box)
        radius = max(_TRUST_RADIUS, _TRUST_GROWTH * math.sqrt(self.sample.total))
        step = self.damping() * step / ((step @ self.information @ step).sqrt() / radius).clamp(min=1.0)
        theta = newton.inside(self.box, self.theta, step, 0.5)
        self.tracker, self.theta = self.tracker.moved((theta - self.theta)[None]), theta

    def _update_information(self, k: int, count: int) -> None:
        """Measure the curvature again when it is due, on 64 effective draws or a tenth of those left."""
        spare = (self.problem.limit - self.problem.model.spent) // (20 * (len(self.theta) + 1))
        sparse = k in _REMEASURED_IF_SPARSE and self.tracker.fewest_draws < 10 * ENOUGH_DRAWS
        if (k in _REMEASURED or sparse) and spare >= 8:
            # GLR's batches are cheap and large, but the curvature comes from the conditional estimator.
            count = min(count, BATCH_WORK // self.problem.start.conditional.work(self.sample))
            count = power_of_two(min(max(count, 64 / self.problem.start.efficiency), spare), 8, 2048)
            self.information = self._measured(self.theta, count).information

    def _measured(self, theta: Tensor, count: int) -> Curvature:
        """The curvature, with the outer product from the tracker, which has seen far more draws.

        An observation that rests on a few draws shows the curvature of those draws, which is too large. Noise
        makes the outer product too large as well, so then the smaller of the two is the better.
        """
        curvature, scores = self.curvature(theta, count), self.tracker.score[0]
        information, outer = curvature.information, scores.T * self.sample.weights @ scores
        conditional = self.problem.start.conditional
        if self.sample.total >= 10 * len(theta) and not conditional.exact:
            batch = conditional.batch(theta[None], self.sample, count, gradient=False)
            if not (batch.density.square() > ENOUGH_DRAWS * batch.square).all():
                information = newton.smaller(information, newton.positive(outer, theta))
        return curvature._replace(outer=outer, information=information)

    def _averaged(self, information: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.stack(self.history[WARM_UP:])
        thetas, _, scores = rows[:, 1:].chunk(3, -1)
        return averaged_estimate(thetas, scores, rows[:, 0], information, self.box)


class MultilevelMleModule(MleModule):
    """One timescale, on a score that a telescoping sum frees of ratio bias."""

    def scores(self, k: int, count: int) -> tuple[Tensor, Tensor] | None:
        assert isinstance(self.settings, MultilevelMle)
        conditional = self.problem.start.conditional
        levels = Multilevel(self.settings.levels, self.settings.top_level)
        # A small batch keeps the densities' scale, and the count of draws that the checks need.
        aside = max(count // 8, 1)
        small = conditional.batch(self.theta[None], self.sample, aside)
        self.tracker = self.tracker.updated(small, FAST.size(k))

        def draw(blocks: int) -> tuple[Tensor, Tensor]:
            batch = conditional.batch(self.theta.expand(blocks, -1), self.sample, _BLOCK)
            factor = (batch.log_scale - self.tracker.log_density.nan_to_num(neginf=0.0)).clamp(max=300).exp()
            return factor[..., None] * batch.gradient, factor * batch.density

        size = max(round((count - aside) / (_BLOCK * levels.mean_cost(1))), 1)
        score = multilevel_score(
            draw, levels, size, (self.problem.limit - self.problem.model.spent) // _BLOCK
        )
        return None if score is None else (score, score)


class PaperMleModule(MleModule):
    """Algorithm 1, or its single-timescale baseline, with the paper's steps and budget split."""

    block = 100
    counts_draws = False

    def __init__(self, problem: Setup, settings: PaperMts) -> None:
        super().__init__(problem, settings)
        start, two_timescales = settings.start, settings.two_timescales
        self.theta = paper.first_theta(self.box) if start is None else self.theta.new_tensor(start)
        self.sizes = settings.sizes or SampleSizes(
            first=mle_split(problem.first_budget, two_timescales).batch
        )
        if self.estimator.exact:
            self.last_iteration = mle_split(problem.budget, two_timescales).iterations

    def recursion(self, schedule: paper.Schedule) -> Iterator[Tensor]:
        first = paper.MleState(self.theta[None], self.tracker.score)
        inputs = self.paper_inputs(self.settings.two_timescales)
        for state, score, batch in paper.algorithm_1(first, schedule, inputs):
            row = torch.cat([self.theta, score[0], self.sample.weights @ batch.ratio[0]])
            self.theta, self.tracker = state.theta[0], self.tracker._replace(score=state.scores)
            yield row

    def settled(self, work: int) -> bool:
        return False

    def estimate(self, count: int) -> tuple[Tensor, Tensor, Curvature]:
        """The last iterate. Its Monte Carlo error is its measured distance from the maximum."""
        mode = self.problem.start.modes[0].point
        curvature = self.curvature(mode, count)
        maximum = mode + newton.newton_step(curvature.information, curvature.gradient, mode, self.box)
        return self.theta, (self.theta - maximum).abs(), curvature


def mle_module(problem: Setup, settings: Mts | PaperMts) -> MleModule:
    if isinstance(settings, PaperMts):
        return PaperMleModule(problem, settings)
    return (MultilevelMleModule if isinstance(settings, MultilevelMle) else MleModule)(problem, settings)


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
