"""A look over the whole region, for the basins that are worth a local search."""

import numpy as np
from scipy.spatial.distance import cdist

from mtsinfer.decisions.space import Problem, distinct, mean_of_successes
from mtsinfer.decisions.surface.designs import Pool, lone_points
from mtsinfer.decisions.surface.races import FEWEST_RUNS, Race, order_of_merit

# Beyond this many points the survey repeats them, since it compares every pair.
_MOST_POINTS = 2048
# The share of the survey's runs that looks again at its best points, which were partly just lucky.
_SECOND_LOOK = 0.3
# Each point's rank is averaged with its neighbours' over these shares of all points. Without averaging a
# narrow basin shows, and with it a shallow one under much noise.
_SMOOTHING = (0.0, 0.005, 0.025)
# The points that get a second look, for each basin that is wanted.
_CANDIDATES_PER_BASIN = 3
# A local search begins on a ball that holds this share of the points, so as not to average over its basin.
_FIRST_BALL = 0.025


def survey(
    problem: Problem, start: np.ndarray, runs: float, basins: int
) -> tuple[Pool, np.ndarray, np.ndarray]:
    """The runs, and up to ``basins`` points to search from, the best first, with the radius of each."""
    space = problem.space
    first = int((1 - _SECOND_LOOK) * runs)
    points = np.concatenate([start[None], space.cover(min(first, _MOST_POINTS) - 1, problem.rng)])
    points = points[distinct(points)]
    repeats = first // len(points)
    values = (
        problem.run(np.tile(points, (repeats, 1))[None])[0].reshape(repeats, len(points), -1).swapaxes(0, 1)
    )
    problem.cost.require_a_success()
    means = np.nan_to_num(mean_of_successes(values, 1), nan=np.inf)
    ranks = order_of_merit(means, problem.limits).argsort()

    distances = cdist(points, points)
    around = min(len(points), max(2 * space.basis.shape[1] + 3, int(_FIRST_BALL * len(points))))
    nearest = np.argpartition(distances, around - 1, axis=1)[:, :around]
    nearest = np.take_along_axis(nearest, np.take_along_axis(distances, nearest, 1).argsort(1), 1)
    lowest = []
    for share in _SMOOTHING:
        count = min(around, max(3, int(share * len(points)))) if share else 1
        # A point's own rank breaks ties.
        scores = ranks[nearest[:, :count]].mean(1) + ranks / len(ranks) ** 2
        pits = np.flatnonzero((scores <= scores[nearest].min(1)) & np.isfinite(means[:, 0]))
        lowest += list(enumerate(pits[scores[pits].argsort()]))
    most = min(_CANDIDATES_PER_BASIN * basins, int(_SECOND_LOOK * runs) // FEWEST_RUNS)
    candidates = list(dict.fromkeys([*(index for _, index in sorted(lowest)), 0]))[: max(1, most)]
    if len(candidates) > 1:
        second = Race(problem, points[candidates]).run(_SECOND_LOOK * runs, rounds=1)
        candidates = [candidates[index] for index in second.ranking()]

    radii = distances[np.arange(len(points)), nearest[:, -1]]
    chosen = candidates[:1]
    for index in candidates[1:]:
        if len(chosen) < basins and (distances[index, chosen] > radii[chosen]).all():
            chosen.append(index)
    return Pool(lone_points(points, values)), points[chosen], radii[chosen]
