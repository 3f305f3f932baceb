"""The cost along each coordinate through the decision."""

import numpy as np
import torch
from torch import Tensor

from mtsinfer.decisions.space import Problem, distinct, mean_of_successes

# The share of a search's budget that the profiles get.
PROFILES_SHARE = 0.04
# Shares of the way from the decision to either bound: for a budget that is ample, fair and small.
_STOPS = ((0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0), (0.1, 0.4, 1.0), (0.3, 1.0), (1.0,))
# More stops are worth having once each gets this many runs.
_RUNS_PER_STOP = 2
# A row's last digits can depend on its place in a batch, so a change by this share is none.
_ROUNDING = 1e-13


def measure_profiles(problem: Problem, point: np.ndarray, runs: float) -> tuple[list[Tensor], int]:
    """For each coordinate ``(stops, 1 + 2q)``: its value, the outputs' means, and their standard errors.

    The cost is given less that of the decision, on common random numbers. On the simplex the other
    shares keep their proportions. The list is empty where ``runs`` are too few.

    Returns:
        The profiles, and the number of runs at each stop.
    """
    for stops in _STOPS:
        lines = [_line(problem, point, axis, np.array(stops)) for axis in range(len(point))]
        count = int(runs // (1 + sum(map(len, lines))))
        if count >= _RUNS_PER_STOP:
            break
    if count == 0:
        return [], 0
    values = problem.repeat(np.vstack([point, *lines]), count)
    values = np.where(np.isclose(values, values[0], _ROUNDING, 0), values[0], values)
    values[..., 0] -= values[0, :, 0].copy()
    means = mean_of_successes(values, 1)
    pairs = np.isfinite(values).sum(1)
    squares = mean_of_successes((values - means[:, None]) ** 2, 1)
    table = np.hstack([means, np.sqrt(squares / np.where(pairs > 1, pairs - 1, np.nan))])
    profiles = []
    parts = np.split(table[1:], np.cumsum([len(line) for line in lines])[:-1])
    for axis, (line, part) in enumerate(zip(lines, parts, strict=True)):
        places = problem.space.decisions(np.vstack([point, line]))[:, [axis]]
        rows = torch.cat([places, torch.from_numpy(np.vstack([table[0], part]))], 1)
        profiles.append(rows[rows[:, 0].argsort()])
    return profiles, count


def _line(problem: Problem, point: np.ndarray, axis: int, stops: np.ndarray) -> np.ndarray:
    ends = np.stack([point, point])
    if problem.space.simplex:
        others = np.where(np.arange(len(point)) == axis, 0.0, point if point[axis] < 1 else 1.0)
        ends = np.stack([others / others.sum(), np.zeros_like(point)])
    ends[:, axis] = 0, 1
    line = np.vstack([point, *((1 - stops[:, None]) * point + stops[:, None] * end for end in ends)])
    line = problem.space.snap(line)
    return line[distinct(line[:, axis].round(12))[1:]]
