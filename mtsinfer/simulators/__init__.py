"""Models that ship with mtsinfer."""

from mtsinfer.simulators.benchmarks import GaussianLinear, GaussianMixture, Slcp, TwoMoons
from mtsinfer.simulators.choices import Diffusion
from mtsinfer.simulators.dosing import OralDose, theophylline_study
from mtsinfer.simulators.epidemics import Influenza, Sir
from mtsinfer.simulators.fields import Seedlings
from mtsinfer.simulators.latent_models import (
    GAndK,
    LindleyQueue,
    LocationNoise,
    ScaleMixture,
    ScaleNoise,
    TaskTimes,
)
from mtsinfer.simulators.queues import FoodQueue, FoodQueueDay, Stage, TandemQueue
from mtsinfer.simulators.series import LynxHare, LynxHareEquations, QueueLog, Volatility
from mtsinfer.simulators.toys import GaussianLocation

__all__ = [
    "Diffusion",
    "FoodQueue",
    "FoodQueueDay",
    "GAndK",
    "GaussianLinear",
    "GaussianLocation",
    "GaussianMixture",
    "Influenza",
    "LindleyQueue",
    "LocationNoise",
    "LynxHare",
    "LynxHareEquations",
    "OralDose",
    "QueueLog",
    "ScaleMixture",
    "ScaleNoise",
    "Seedlings",
    "Sir",
    "Slcp",
    "Stage",
    "TandemQueue",
    "TaskTimes",
    "TwoMoons",
    "Volatility",
    "theophylline_study",
]
