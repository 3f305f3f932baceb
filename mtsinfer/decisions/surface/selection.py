"""Choosing among the finalists, and showing that the choice meets its limits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mtsinfer.decisions.space import Problem
from mtsinfer.decisions.surface.limits import Trial, mean_and_bounds
from mtsinfer.decisions.surface.races import Estimates, Race, excess_over
from mtsinfer.results.decision import Limit

# The chance of passing its trial from which a finalist counts as safe.
_SAFE = 0.98


class Choice(NamedTuple):
    finalist: int
    limits: list[Limit]

    @property
    def met(self) -> bool:
        return all(limit.met for limit in self.limits)


def choose(problem: Problem, race: Race, trials: tuple[Trial, Trial], names: Sequence[str]) -> Choice:
    """The cheapest finalist; under limits, the cheapest that fresh runs show to meet them."""
    found = race.estimates()
    if not len(problem.limits):
        return Choice(int(found.means[:, 0].argmin()), [])

    def attempt(index: int, trial: Trial) -> Choice:
        values = problem.repeat(race.points[[index]], trial.runs)[0, :, 1:]
        columns = zip(names, problem.limits.tolist(), values.T, strict=True)
        return Choice(
            index,
            [Limit(name, limit, *mean_and_bounds(runs, limit, trial.risk)) for name, limit, runs in columns],
        )

    first, second = trials
    safe, *reserves = _by_safety(problem, found, second)
    bold = _bolder(problem, found, safe, first)
    if bold is None:
        if not reserves:
            return attempt(safe, Trial(first.runs + second.runs, first.risk + second.risk, 0.0))
        # The race may have flattered it.
        bold = safe
        safe = reserves[0]
    if not (choice := attempt(bold, first)).met:
        return attempt(safe, second)
    # A fixed sequence of tests that stops at its first failure adds no risk, so the spare runs can try one
    # more.
    spare = replace(second, risk=first.risk)
    bolder = _bolder(problem, found, bold, spare)
    return better if bolder is not None and (better := attempt(bolder, spare)).met else choice


def _by_safety(problem: Problem, found: Estimates, trial: Trial) -> list[int]:
    """The finalists that are nearly sure to pass, cheapest first; or else the likeliest, or the nearest."""
    costs = found.means[:, 0]
    chances = _chance_of_passing(problem, found, trial)
    excess = np.where(np.isfinite(costs), excess_over(found.means[:, 1:], problem.limits), np.inf)
    order = np.lexsort((-chances, costs, -chances.clip(max=_SAFE), excess))
    return order[: max(1, (chances >= _SAFE).sum())].tolist()


def _bolder(problem: Problem, found: Estimates, base: int, trial: Trial) -> int | None:
    """The finalist with the greatest expected gain over ``base``, if any has a fair chance of one."""
    chances = _chance_of_passing(problem, found, trial)
    gains = np.nan_to_num(-found.gaps(base)[0]).clip(0) * chances * (chances > 1 - _SAFE)
    return int(gains.argmax()) if gains.max() > 0 else None


def _chance_of_passing(problem: Problem, found: Estimates, trial: Trial) -> np.ndarray:
    deviations = found.deviations[:, 1:]
    room = problem.limits - trial.threshold * deviations - found.means[:, 1:]
    errors = np.hypot(found.stderrs[:, 1:], deviations / np.sqrt(trial.runs))
    scores = np.divide(room, errors, out=np.where(room >= 0, np.inf, -np.inf), where=errors > 0)
    return ndtr(scores).prod(1)
