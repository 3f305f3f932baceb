"""Deciding with a calibrated simulator: optimization, forecasts, and what to spend a budget on."""

from mtsinfer.approximation.multilevel import Multilevel, antithetic
from mtsinfer.approximation.sample_sizes import SampleSizes, efficient_rates
from mtsinfer.decisions.allocation.pilots import Pilot, run_pilot
from mtsinfer.decisions.allocation.splitting import Allocation, Source, allocate_budget
from mtsinfer.decisions.cost.levels import Levels
from mtsinfer.decisions.forecasting.forecast import Forecast, forecast
from mtsinfer.decisions.optimization import optimize
from mtsinfer.results.decision import Decision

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
