"""Gradient recursions whose steps stay level while their samples grow, with nothing to tune."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from mtsinfer.approximation.multilevel import LevelOracle
from mtsinfer.approximation.sample_sizes import SampleSizes, as_sample_sizes
from mtsinfer.decisions.cost.simulated import TRIAL_ROWS
from mtsinfer.decisions.gradient.method import GradientMethod
from mtsinfer.decisions.gradient.oracles import axis_differences, pathwise, with_contrast
from mtsinfer.decisions.gradient.search import APPROACH, Search
from mtsinfer.decisions.gradient.steps import AdaptiveSteps
from mtsinfer.errors import InputError, number_above

# The default sample sizes are made to last this many iterations.
_ITERATIONS = 240
# They grow at this rate, which is efficient for any contraction below 0.99.
_GROWTH = 1.015
# Fewer iterations would not find the step sizes.
_FEWEST_ITERATIONS = 20
# Among so many samples, rounding up each level's count hardly adds to the mean cost of one.
_MANY_SAMPLES = 10**6


@dataclass(frozen=True)
class Differences(GradientMethod):
    """Differences on common random numbers. The answer is the mean of the late iterates.

    Attributes:
        estimator: the kind of :class:`Multilevel`.
        sample_sizes: the gradient's samples in each iteration; by default geometric, to fit the budget.
    """

    estimator: str = "l_sgd"
    sample_sizes: Any = None

    differentiates: ClassVar[bool] = False
    # The α with which the gradient's error falls like (sample size)^(−α).
    accuracy: ClassVar[float] = 1 / 2

    def iterate(self, search: Search) -> Tensor:
        levels = search.cost.levels
        steps = AdaptiveSteps(search.region)
        block = 1 if self.differentiates else len(search.x)
        sizes, approach = self._schedule(search, block)
        for k in itertools.count(1):
            progress = min(1.0, k / approach)
            size = sizes(k)
            plan = levels.estimator(self.estimator, math.floor(progress * levels.top)).plan(size)
            if self.runs_per_sample * plan.cost > search.left:
                break
            gradient, error = plan.estimate(with_contrast(self._oracle(search, steps, size), block))
            search.go_to(self._move(search, steps, gradient, error, progress))
        if len(search.path) <= approach:
            raise InputError(
                f"{self.estimator} drew a level beyond the budget. Raise the budget, or use rt_mlmc."
            )
        return self._answer(search, approach)

    def _schedule(self, search: Search, block: int) -> tuple[Callable[[int], int], int]:
        """Each iteration's sample size, and the number of iterations in the approach."""
        levels = search.cost.levels
        estimator = levels.estimator(self.estimator, levels.top)
        if self.sample_sizes is None:
            unit = self.runs_per_sample * estimator.mean_cost(_MANY_SAMPLES) / _MANY_SAMPLES
            first = search.left / unit * (_GROWTH - 1) / (_GROWTH**_ITERATIONS - 1)
            sizes = SampleSizes("geometric", max(first, 2 * block), _GROWTH)
        else:
            sizes = as_sample_sizes(self.sample_sizes)
            sizes.warn_if_inconsistent(self.accuracy)

        def size(k: int) -> int:
            # Two equal halves, each with every axis, tell the slope from its noise.
            return 2 * block * max(1, round(sizes.size(k) / (2 * block)))

        def work(k: int) -> float:
            return self.runs_per_sample * estimator.mean_cost(size(k))

        iterations = self._fewest_iterations
        total = TRIAL_ROWS * levels.work(levels.top) + sum(work(k + 1) for k in range(iterations))
        if total > search.left:
            raise InputError(
                f"The budget does not pay for {iterations} iterations. Make it "
                f"{1.01 * total / search.left:.3g} times as large, or lower the top level or sample_sizes."
            )
        while (total := total + work(iterations + 1)) <= search.left:
            iterations += 1
        return size, math.ceil(APPROACH * iterations)

    @property
    def _fewest_iterations(self) -> int:
        return _FEWEST_ITERATIONS

    def _oracle(self, search: Search, steps: AdaptiveSteps, size: int) -> LevelOracle:
        if self.differentiates:
            return pathwise(search.cost, search.x)
        return axis_differences(search.cost, search.region, search.x, steps.widths)

    def _move(
        self, search: Search, steps: AdaptiveSteps, gradient: Tensor, error: Tensor, progress: float
    ) -> Tensor:
        return steps.move(search.x, gradient, error, progress)

    def _answer(self, search: Search, approach: int) -> Tensor:
        weights = torch.tensor(search.work[approach - 1 :], dtype=torch.float64).diff()
        offsets = torch.stack(search.path[approach:]) - search.x
        return search.region.project(search.x + weights @ offsets / weights.sum())


@dataclass(frozen=True)
class Pathwise(Differences):
    """The same recursion on gradients from automatic differentiation."""

    differentiates = True


@dataclass(frozen=True)
class FixedStep(Differences):
    """x ← x − t · (the mean of m_k pathwise gradients): Pasupathy, Glynn, Ghosh and Hashemi, section 4.1.

    The answer is the last iterate.

    Attributes:
        step: t. By default one for each axis is found during the approach, and then held.
    """

    step: float | None = None

    differentiates = True

    def __post_init__(self) -> None:
        if self.step is not None:
            number_above(self.step, "step", 0)

    @property
    def _fewest_iterations(self) -> int:
        return _FEWEST_ITERATIONS if self.step is None else 1

    def _move(
        self, search: Search, steps: AdaptiveSteps, gradient: Tensor, error: Tensor, progress: float
    ) -> Tensor:
        if self.step is None:
            return (
                steps.move(search.x, gradient, error, progress)
                if progress < 1
                else steps.hold(search.x, gradient)
            )
        return search.region.project(search.x - self.step * gradient)

    def _answer(self, search: Search, approach: int) -> Tensor:
        return search.x


@dataclass(frozen=True)
class KieferWolfowitz(FixedStep):
    """Section 4.2: the fixed step on central differences of independent runs, at the distance c · m^(−1/6).

    Attributes:
        width: c, as a fraction of the region's width. m is the number of samples on each axis.
    """

    width: float = 0.25

    differentiates = False
    accuracy = 1 / 3

    def __post_init__(self) -> None:
        super().__post_init__()
        number_above(self.width, "width", 0)

    def _oracle(self, search: Search, steps: AdaptiveSteps, size: int) -> LevelOracle:
        widths = torch.full_like(search.x, self.width * max(1, size / len(search.x)) ** (-1 / 6))
        return axis_differences(search.cost, search.region, search.x, widths, common=False)
