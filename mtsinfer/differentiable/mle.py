"""Algorithm 1: the maximum of the likelihood, from a tracked score."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mtsinfer.approximation import newton
from mtsinfer.approximation.multilevel import Multilevel
from mtsinfer.approximation.newton import Curvature
from mtsinfer.differentiable.averaging import averaged_estimate
from mtsinfer.differentiable.blocks import FAST, SLOW, WARM_UP, Setup
from mtsinfer.differentiable.budgets import BATCH_WORK, DoublingSizes, Schedule, precise_enough
from mtsinfer.differentiable.estimating import EstimatingModule
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.multilevel_score import multilevel_score
from mtsinfer.differentiable.estimators.points import power_of_two
from mtsinfer.differentiable.estimators.precision import HALFWAY
from mtsinfer.differentiable.paper_modules import PaperMleModule
from mtsinfer.differentiable.settings import Mts, MultilevelMle, PaperMts
from mtsinfer.differentiable.trackers import AMPLE_DRAWS, ENOUGH_DRAWS

# The first batches each take one part in this many of the budget...
_FIRST_BATCH_PART = 500
# ...between these limits...
_FIRST_BATCH = (8, 128)
# ...and this many times as much for the noisier GLR.
_GLR_FACTOR = 8
# The size at which the batches stop doubling lies between these limits, however costly a draw is.
_LARGEST_BATCH = (1024, 2**14)

# A step stays where the likelihood is about quadratic: within this many standard errors...
_TRUST_RADIUS = 0.5
# ...or this share of √T.
_TRUST_GROWTH = 0.1

# The curvature costs 2d + 1 batches, so it is measured again ever more rarely.
_REMEASURED = (WARM_UP + 2, 12, 24, 64)
# It is also measured in these iterations, if the rarest observation has fewer effective draws than the next.
_REMEASURED_IF_SPARSE = (40, 52, 80, 112)
_SPARSE_DRAWS = 10 * ENOUGH_DRAWS
# Its batches should have this many effective draws...
_CURVATURE_EFFECTIVE_DRAWS = 64
# ...between these limits on all draws...
_CURVATURE_DRAWS = (8, 2048)
# ...but together take only one part in this many of the draws that are left.
_CURVATURE_PART = 10
# From so many observations a parameter on, the scores' outer product may overrule the curvature.
_OVERRULING_OBSERVATIONS = 10

# Fewer iterations give no usable spread for the Monte Carlo error.
_LEAST_ITERATIONS = 24
# An exact score gains nothing from more.
_MOST_EXACT_ITERATIONS = 256
# Its iterations are cheap, so it goes on to an error this many times smaller than the tolerance.
_EXACT_TIGHTENING = 10
# While some observation is reached by no draw, the fit gives up after one part in this many of its budget.
_UNREACHED_PART = 10

# The multilevel method's level 0 is the ratio over one evenly spread block of this many draws.
_BLOCK = 8
# It sets one draw in this many aside for the tracker.
_ASIDE_ONE_IN = 8
# A density above the tracked one by more than this, in logarithms, would overflow in a sum of squares.
_LARGEST_LOG_RATIO = 300


class MleModule(EstimatingModule):
    """The default: θ takes damped Newton steps along the tracked score; late iterates are averaged."""

    saved = ("theta", "information")

    def __init__(self, problem: Setup, settings: Mts) -> None:
        super().__init__(problem, problem.start.modes[0].point)
        self.settings = settings
        first = power_of_two(problem.first_budget / _FIRST_BATCH_PART, *_FIRST_BATCH)
        first *= _GLR_FACTOR if isinstance(self.estimator, Glr) else 1
        largest = power_of_two(BATCH_WORK / self.estimator.work(self.sample), *_LARGEST_BATCH)
        self.sizes = settings.sizes or DoublingSizes(
            first, self.block, 1 if self.estimator.exact else largest
        )

    def recursion(self, schedule: Schedule) -> Iterator[Tensor]:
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
        batch = self.estimator.batch(self.theta[None], self.sample, count)
        step = FAST.size(k)
        before = self.tracker.score[0]
        self.tracker = self.tracker.updated(batch, step)
        if not self.settings.two_timescales:
            return batch.ratio[0], batch.ratio[0]
        return self.tracker.score[0], before + (self.tracker.score[0] - before) / step

    def settled(self, work: int) -> bool:
        k = len(self.history)
        draws = self.tracker.fewest_draws
        if k < _LEAST_ITERATIONS or not self.settings.tolerance:
            return False
        if draws == 0:
            return self.problem.model.spent > self.problem.budget / _UNREACHED_PART or self.estimator.exact
        stderr = newton.inverse(self.information).diagonal().sqrt()
        error = float((self._averaged(self.information)[1] / stderr).max())
        if self.estimator.exact:
            return k >= _MOST_EXACT_ITERATIONS or error < self.settings.tolerance / _EXACT_TIGHTENING
        precise = precise_enough(error, self.settings.tolerance, work, self.problem.budget)
        return draws >= AMPLE_DRAWS and precise

    def estimate(self, count: int) -> tuple[Tensor, Tensor, Curvature]:
        near = newton.inside(self.box, self.theta, self._averaged(self.information)[0] - self.theta, HALFWAY)
        curvature = self._measured(near, count)
        return *self._averaged(curvature.information), curvature

    def _slow_step(self, k: int, score: Tensor) -> None:
        step = SLOW.size(k) * newton.newton_step(self.information, score, self.theta, self.box)
        radius = max(_TRUST_RADIUS, _TRUST_GROWTH * math.sqrt(self.sample.total))
        step = self.damping() * step / ((step @ self.information @ step).sqrt() / radius).clamp(min=1.0)
        theta = newton.inside(self.box, self.theta, step, HALFWAY)
        self.tracker = self.tracker.moved((theta - self.theta)[None])
        self.theta = theta

    def _update_information(self, k: int, count: int) -> None:
        """Measure the curvature again when it is due."""
        spare = (self.problem.limit - self.problem.model.spent) // (
            _CURVATURE_PART * (2 * len(self.theta) + 2)
        )
        sparse = k in _REMEASURED_IF_SPARSE and self.tracker.fewest_draws < _SPARSE_DRAWS
        if (k in _REMEASURED or sparse) and spare >= _CURVATURE_DRAWS[0]:
            # GLR's batches are cheap and large, but the curvature comes from the conditional estimator.
            count = min(count, BATCH_WORK // self.problem.start.conditional.work(self.sample))
            wanted = max(count, _CURVATURE_EFFECTIVE_DRAWS / self.problem.start.efficiency)
            count = power_of_two(min(wanted, spare), *_CURVATURE_DRAWS)
            self.information = self._measured(self.theta, count).information

    def _measured(self, theta: Tensor, count: int) -> Curvature:
        """The curvature, with the outer product from the tracker, which has seen far more draws.

        An observation that rests on a few draws shows the curvature of those draws, which is too large. Noise
        makes the outer product too large as well, so then the smaller of the two is the better.
        """
        curvature = self.curvature(theta, count)
        scores = self.tracker.score[0]
        information = curvature.information
        outer = scores.T * self.sample.weights @ scores
        conditional = self.problem.start.conditional
        if self.sample.total >= _OVERRULING_OBSERVATIONS * len(theta) and not conditional.exact:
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

    settings: MultilevelMle

    def scores(self, k: int, count: int) -> tuple[Tensor, Tensor] | None:
        conditional = self.problem.start.conditional
        levels = Multilevel(self.settings.levels, self.settings.top_level)
        # A small batch keeps the densities' scale, and the count of draws that the checks need.
        aside = max(count // _ASIDE_ONE_IN, 1)
        small = conditional.batch(self.theta[None], self.sample, aside)
        self.tracker = self.tracker.updated(small, FAST.size(k))

        def draw(blocks: int) -> tuple[Tensor, Tensor]:
            batch = conditional.batch(self.theta.expand(blocks, -1), self.sample, _BLOCK)
            log_ratio = batch.log_scale - self.tracker.log_density.nan_to_num(neginf=0.0)
            factor = log_ratio.clamp(max=_LARGEST_LOG_RATIO).exp()
            return factor[..., None] * batch.gradient, factor * batch.density

        size = max(round((count - aside) / (_BLOCK * levels.mean_cost(1))), 1)
        score = multilevel_score(
            draw, levels, size, (self.problem.limit - self.problem.model.spent) // _BLOCK
        )
        return None if score is None else (score, score)


def mle_module(problem: Setup, settings: Mts | PaperMts) -> EstimatingModule:
    if isinstance(settings, PaperMts):
        return PaperMleModule(problem, settings)
    return (MultilevelMleModule if isinstance(settings, MultilevelMle) else MleModule)(problem, settings)
