"""Deciding with a calibrated simulator: optimization, forecasts, and what to spend a budget on."""

from mtsinfer.decisions.allocation import Allocation, Source, allocate_budget
from mtsinfer.decisions.costs import Levels
from mtsinfer.decisions.forecasting import Forecast, forecast
from mtsinfer.decisions.optimization import Decision, optimize
from mtsinfer.decisions.pilots import Pilot, run_pilot
from mtsinfer.recursions.sample_sizes import SampleSizes, efficient_rates
from mtsinfer.scores.multilevel import Multilevel, antithetic

__all__ = [
    "Allocation",
    "Decision",
    "Forecast",
    "Levels",
    "Multilevel",
    "Pilot",
    "SampleSizes",
    "Source",
    "allocate_budget",
    "antithetic",
    "efficient_rates",
    "forecast",
    "optimize",
    "run_pilot",
]
