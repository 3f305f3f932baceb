"""The multi-resolution algorithms with the schedules of Xu's thesis, chapter 3. Here ρ = (1 + r)/2."""

import itertools
import math
from abc import abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from mtsinfer.approximation.schedules import StepSizes
from mtsinfer.decisions.cost.levels import Levels
from mtsinfer.decisions.cost.simulated import TRIAL_ROWS
from mtsinfer.decisions.gradient.method import GradientMethod
from mtsinfer.decisions.gradient.oracles import pathwise, sphere_differences
from mtsinfer.decisions.gradient.search import Search
from mtsinfer.errors import InputError, number_above

# Beyond this r, the second iteration alone takes over a thousand times the first one's samples.
_FASTEST_GROWTH = 10


@dataclass(frozen=True)
class PublishedSchedule(GradientMethod):
    """The step γ₀/t, with a resolution and a sample size that grow. The answer is the last iterate.

    Attributes:
        step: γ₀, which the rates need to exceed (1 + r) / (the cost's least curvature).
        samples: N₀.
        growth: r. The squared error falls like t^(−(1 + r)).
        bias_decay: α, where the bias falls like 2^(−α·level). Resolution m is the level with the bias 1/m.
    """

    step: float = 10.0
    samples: float = 5.0
    growth: float = 0.0
    bias_decay: float = 1.0

    estimator = "l_sgd"

    def __post_init__(self) -> None:
        for name in ("step", "samples", "bias_decay"):
            number_above(getattr(self, name), name, 0)
        _between(self.growth, "growth", _FASTEST_GROWTH)

    def iterate(self, search: Search) -> Tensor:
        cost = search.cost
        region = search.region
        steps = StepSizes(self.step)
        dim = search.region.free_dim
        for t in itertools.count(1):
            rise = t ** (1 + self.growth)
            resolution = rise * (1 if self.differentiates else dim**2)
            level = min(cost.levels.top, math.ceil(math.log2(resolution) / self.bias_decay))
            size = self.samples * t**self.growth * self._inflation(dim, rise, level, cost.levels)
            plan = cost.levels.estimator(self.estimator, level).plan(math.ceil(size))
            trials = TRIAL_ROWS * cost.levels.work(level) if t == 1 else 0
            work = plan.cost * self.runs_per_sample + trials
            if work > search.left:
                break
            if self.differentiates:
                oracle = pathwise(cost, search.x)
            else:
                oracle = sphere_differences(cost, region, search.x, dim**-1.5 / math.sqrt(rise))
            search.go_to(region.project(search.x - steps.size(t) * plan.estimate(oracle)))
        if t == 1:
            raise InputError(
                f"As published, the first iteration takes {work:.3g} of the budget. Raise the budget, lower "
                "samples, or use the method without _paper."
            )
        return search.x

    @abstractmethod
    def _inflation(self, dim: int, rise: float, level: int, levels: Levels) -> float:
        """The factor on N₀ t^r that makes up for the variance of differences; ``rise`` is t^(2ρ)."""


@dataclass(frozen=True)
class PaperPathwise(PublishedSchedule):
    """The pathwise variant: resolution t^(2ρ), and N₀ t^r samples."""

    differentiates = True

    def _inflation(self, dim: int, rise: float, level: int, levels: Levels) -> float:
        return 1.0


@dataclass(frozen=True)
class PaperDifferences(PublishedSchedule):
    """Algorithm 1: resolution d² t^(2ρ), N₀ d^(5 − 3q/2) t^(r + ρ(2 − q)) samples, width d^(−3/2) t^(−ρ).

    Attributes:
        smoothness: q, from 0 for any cost to 2 for one whose every run is Lipschitz in the decision.
    """

    smoothness: float = 0.0

    differentiates = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _between(self.smoothness, "smoothness", 2)

    def _inflation(self, dim: int, rise: float, level: int, levels: Levels) -> float:
        return dim ** (5 - 1.5 * self.smoothness) * rise ** (1 - self.smoothness / 2)


@dataclass(frozen=True)
class PaperMultilevel(PublishedSchedule):
    """Algorithm 2: the same resolution and width, with N₀ κ_t 2^(−(b + c)·level/2) samples at each level."""

    samples: float = 2.0

    estimator = "v_mlmc"
    differentiates = False

    def _inflation(self, dim: int, rise: float, level: int, levels: Levels) -> float:
        excess = (levels.cost_growth - levels.variance_decay) / 2
        return dim**4 * rise * (max(1, level) if excess == 0 else 2 ** (level * max(0, excess)))


def _between(value: Any, name: str, most: float) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise InputError(f"{name} must be a number from 0 to {most}, not {value!r}.")
