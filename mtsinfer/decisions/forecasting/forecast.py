"""Time-parallel forecasts of a finite Markov chain (Xu's thesis, chapter 4)."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from mtsinfer.approximation.projections import as_vector
from mtsinfer.decisions import intervals
from mtsinfer.decisions.forecasting.methods import METHODS
from mtsinfer.decisions.forecasting.segments import Step, combine, pooled, run_segments
from mtsinfer.errors import InputError, whole_number
from mtsinfer.options import configure
from mtsinfer.running.executors import open_executor
from mtsinfer.seeding import derive_seed

# Two runs from each start give a variance.
_FEWEST_RUNS = 2


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Attributes:
    mean: the estimate of E f(X_T).
    stderr: its standard error.
    interval: holds E f(X_T) with the probability ``confidence``.
    spent: the number of steps simulated.
    runs: ``(segments, states)``, how often each segment was run from each state.
    """

    mean: float
    stderr: float
    interval: tuple[float, float]
    confidence: float
    spent: int
    runs: Tensor

    def __repr__(self) -> str:
        return f"forecast: {intervals.describe(self.mean, self.interval, self.confidence)}"


def forecast(
    step: Step,
    initial: Any,
    values: Any,
    horizon: int,
    *,
    budget: int = 1_000_000,
    seed: int = 0,
    method: str = "adaptive",
    options: Mapping[str, Any] | None = None,
    window: int | None = None,
    confidence: float = 0.95,
    workers: int = 1,
    executor: Any = None,
) -> Forecast:
    """Estimate E f(X_T) from runs that are all much shorter than T, and so can be made side by side.

    Example:
        >>> flip = lambda states, time: (states + (torch.rand(len(states)) < 0.1)) % 2
        >>> round(forecast(flip, initial=0, values=[0, 1], horizon=10).mean, 1)
        0.4

    Args:
        step: maps states ``(B,)`` at time t − 1, and t = 1, ..., T, to the states at time t. An
            argument named ``rng`` is handed a NumPy generator.
        initial: the state at time 0, or the probability of each.
        values: f of each of the states 0, 1, ...
        horizon: T.
        budget: the most steps to simulate, over all runs.
        method: ``"adaptive"``, ``"uniform"`` or ``"decay"``; ``options`` replaces its settings.
        window: τ, the most steps that may follow one another. By default an even number near √T.
        workers: the number of local processes; or give a ``concurrent.futures`` ``executor``.
    """
    rule = configure(METHODS, method, options)
    confidence = intervals.as_confidence(confidence)
    budget = whole_number(budget, "budget", minimum=1)
    seed = whole_number(seed, "seed")
    if not callable(step):
        raise InputError(f"step must be a function of the states and the time, not {step!r}.")
    values = as_vector(values, "values")
    if not values.isfinite().all():
        raise InputError("values must be finite.")
    initial = _as_distribution(initial, len(values))
    stages = rule.stages
    segments = _segments(whole_number(horizon, "horizon", minimum=1), window, stages)
    lengths = torch.tensor([len(times) for times in segments], dtype=torch.float64)[:, None]
    weights = rule.shares(len(segments))[:, None].repeat(1, len(values))
    weights[0] *= initial > 0
    runs = _FEWEST_RUNS * (weights > 0)
    if budget < (least := stages * int((runs * lengths).sum())):
        raise InputError(f"budget={budget} does not cover every segment and state: give at least {least}.")
    runs = fill(runs, weights, lengths, budget / stages)
    with open_executor(workers, executor) as pool:
        moves = run_segments(step, segments, runs, derive_seed(seed, "first stage"), pool)
        if stages == 2:
            best = (combine(moves, initial, values)[1] / lengths).sqrt()
            earlier = runs
            runs = fill(runs, best if best.any() else weights, lengths, budget)
            later = run_segments(step, segments, runs - earlier, derive_seed(seed, "second stage"), pool)
            moves = [pooled(*both) for both in zip(moves, later, strict=True)]
    mean, variances = combine(moves, initial, values)
    variances = (variances / runs)[runs > 0]
    counts = runs[runs > 0]
    if not variances.any():
        warnings.warn(
            "No run changed the forecast, so its interval has no width. If it hangs on a rare event, raise "
            "the budget.",
            stacklevel=2,
        )
    interval = intervals.interval(mean, variances, counts, confidence)
    return Forecast(
        mean, float(variances.sum().sqrt()), interval, confidence, int((runs * lengths).sum()), runs
    )


def fill(runs: Tensor, weights: Tensor, lengths: Tensor, budget: float) -> Tensor:
    """max(``runs``, λ · ``weights``) rounded down, for the λ at which Σ runs · ``lengths`` is ``budget``.

    With weights √(variance / length) this minimizes Σ variance / runs, the problem (4.4).
    """
    order = (runs / weights).nan_to_num(math.inf, posinf=math.inf).flatten().argsort()
    held = (runs * lengths).flatten()[order]
    wanted = (weights * lengths).flatten()[order]
    level = ((budget - held.sum() + held.cumsum(0)) / wanted.cumsum(0)).min()
    return torch.maximum(runs, (level * weights).floor().long())


def _segments(horizon: int, window: int | None, stages: int) -> list[range]:
    default = 2 * max(1, round(math.sqrt(horizon) / 2))
    length = (default if window is None else whole_number(window, "window", minimum=stages)) // stages
    return [range(first, min(first + length, horizon + 1)) for first in range(1, horizon + 1, length)]


def _as_distribution(initial: Any, size: int) -> Tensor:
    vector = as_vector(initial, "initial")
    if isinstance(initial, Real) or getattr(initial, "ndim", 1) == 0:
        state = whole_number(float(vector), "The initial state")
        if state >= size:
            raise InputError(f"The initial state is {state}, but values has only the states 0 to {size - 1}.")
        return (torch.arange(size) == state).double()
    if len(vector) != size or (vector < 0).any() or abs(vector.sum() - 1) > 1e-5:
        raise InputError(f"initial must be a state, or {size} probabilities that sum to one.")
    return vector / vector.sum()
