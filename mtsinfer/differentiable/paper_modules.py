"""The algorithms of :mod:`paper` as fits, with the steps and the split of the budget that it prints."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mtsinfer.approximation import newton
from mtsinfer.approximation.newton import Curvature
from mtsinfer.approximation.sample_sizes import SampleSizes
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.differentiable import paper
from mtsinfer.differentiable.blocks import RecursionModule, Setup
from mtsinfer.differentiable.budgets import Schedule
from mtsinfer.differentiable.checks import require_support
from mtsinfer.differentiable.estimating import EstimatingModule
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.paper import mle_split, nested_split
from mtsinfer.differentiable.settings import PaperMts, PaperNestedMts
from mtsinfer.differentiable.trackers import Tracker
from mtsinfer.differentiable.variational import VariationalModule
from mtsinfer.flows.iaf import PosteriorFlow


class PaperModule(RecursionModule):
    """The paper's trackers count no draws, so a few are kept to see that every observation is possible."""

    checking_draws = 64

    def inputs(self, two_timescales: bool) -> paper.Inputs:
        """The problem as the paper's algorithms take it, with GLR on independent draws."""
        estimator = self.estimator
        if isinstance(estimator, Glr):
            estimator = Glr(estimator.model, estimator.pivot, reduce_variance=False)
        return paper.Inputs(estimator, self.sample, self.space, two_timescales)

    def check_draws(self) -> list[Check]:
        start = self.problem.start
        theta = self.space.theta(start.modes[0].point)[0][None]
        batch = start.conditional.batch(theta, self.sample, self.checking_draws)
        require_support(batch.density[0] > 0, self.sample.values[0])
        return []


class PaperMleModule(PaperModule, EstimatingModule):
    """Algorithm 1, or its single-timescale baseline."""

    # The iterations are many and quick, so that a short block would mostly wait for Lightning.
    block = 100
    saved = ("theta",)

    def __init__(self, problem: Setup, settings: PaperMts) -> None:
        box = problem.space.box
        theta = paper.first_theta(box) if settings.start is None else box.lower.new_tensor(settings.start)
        super().__init__(problem, theta)
        self.two_timescales = settings.two_timescales
        self.sizes = settings.sizes or SampleSizes(
            first=mle_split(problem.first_budget, self.two_timescales).batch
        )
        if self.estimator.exact:
            self.last_iteration = mle_split(problem.budget, self.two_timescales).iterations

    def recursion(self, schedule: Schedule) -> Iterator[Tensor]:
        first = paper.MleState(self.theta[None], self.tracker.score)
        inputs = self.inputs(self.two_timescales)
        for state, score, batch in paper.algorithm_1(first, schedule, inputs):
            row = torch.cat([self.theta, score[0], self.sample.weights @ batch.ratio[0]])
            self.theta = state.theta[0]
            self.tracker = self.tracker._replace(score=state.scores)
            yield row

    def estimate(self, count: int) -> tuple[Tensor, Tensor, Curvature]:
        """The last iterate. Its Monte Carlo error is its measured distance from the maximum."""
        mode = self.problem.start.modes[0].point
        curvature = self.curvature(mode, count)
        maximum = mode + newton.newton_step(curvature.information, curvature.gradient, mode, self.box)
        return self.theta, (self.theta - maximum).abs(), curvature


class PaperNestedModule(PaperModule, VariationalModule):
    """Algorithm 2, or its single-timescale baseline, with a diagonal Gaussian."""

    block = 50
    saved = ("mean", "variance")

    def __init__(self, problem: Setup, settings: PaperNestedMts) -> None:
        super().__init__(problem)
        self.two_timescales = settings.two_timescales
        split = nested_split(problem.first_budget, self.two_timescales)
        point = problem.start.modes[0].point
        self.outer = split.outer
        self.sizes = settings.sizes or SampleSizes(first=split.batch)
        self.mean = torch.zeros_like(point)[None]
        self.variance = torch.ones_like(point)[None]
        self.noise = torch.randn(1, self.outer, len(point)).to(point)
        self.tracker = Tracker.empty(self.space.theta(self.noise[0])[0], len(self.sample))
        if self.estimator.exact:
            self.last_iteration = nested_split(problem.budget, self.two_timescales).iterations

    def recursion(self, schedule: Schedule) -> Iterator[Tensor]:
        first = paper.NestedState(self.mean, self.variance, self.tracker.score)
        inputs = self.inputs(self.two_timescales)
        for state, scores in paper.algorithm_2(first, self.noise, schedule, inputs):
            self.mean = state.mean
            self.variance = state.variance
            self.tracker = self.tracker._replace(score=state.scores)
            # The moments of q itself, from the points one sd either side: one outer sample has no spread.
            theta = self.space.theta(state.points(scores.new_tensor([[[-1.0], [1.0]]])))[0]
            yield self.row(theta, theta.new_full((2,), 0.5), scores.mean(0).expand(2, -1))

    def flow(self) -> PosteriorFlow:
        return PosteriorFlow.gaussian(self.mean[0], torch.diag(self.variance[0].sqrt()))
