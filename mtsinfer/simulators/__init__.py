"""Models that ship with mtsinfer."""

from mtsinfer.simulators.benchmarks import GaussianLinear, GaussianMixture, Slcp, TwoMoons
from mtsinfer.simulators.epidemics import Influenza, Sir
from mtsinfer.simulators.queues import FoodQueue, Stage, TandemQueue
from mtsinfer.simulators.toys import GaussianLocation

__all__ = [
    "FoodQueue",
    "GaussianLinear",
    "GaussianLocation",
    "GaussianMixture",
    "Influenza",
    "Sir",
    "Slcp",
    "Stage",
    "TandemQueue",
    "TwoMoons",
]
