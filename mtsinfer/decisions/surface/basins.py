"""The default search: survey the region, search several basins, and finish in the best."""

import math
from dataclasses import dataclass, field

import numpy as np

from mtsinfer.decisions.space import Problem, distinct
from mtsinfer.decisions.surface.designs import Pool, group_offsets
from mtsinfer.decisions.surface.local_model import TOLERANCE
from mtsinfer.decisions.surface.races import FEWEST_RUNS, Race, order_of_merit
from mtsinfer.decisions.surface.survey import survey
from mtsinfer.decisions.surface.trust_region import LocalSearch

# Shares of the search's runs. The rest goes to the search that wins.
_SURVEY = 0.14
_HEATS = 0.24
_RIDGES = 0.02
# Of a heat's runs, those that compare where the searches have got to.
_JUDGING = 0.15
# A basin is searched only if the first heat pays for this many batches in it.
_FEWEST_BATCHES = 4
# With both kinds of coordinate, whole numbers may still change in this share of the winner's runs.
_RELAXED = 0.4
# So many sets of them are then held and compared...
_ASSIGNMENTS = 4
# ...with this share of the remaining runs.
_ASSIGNMENT_HEATS = 0.6
# Whole-number points are ranked by the surfaces from this many groups around the centre...
_CLOUD = 200
# ...and so many are kept.
_SHORT_LIST = 8
# A surface's own errors are unknown, so the short list has points at several margins, in units of the bold
# one.
_LADDER = (0.7, 1.0, 1.5, 2.5, 4.0, 8.0)
# Where to look for a ridge between two searches' ends.
_BETWEEN = np.array([0.25, 0.5, 0.75])[:, None]


@dataclass
class Findings:
    """Attributes:
    finalists: the points among which the decision is to be chosen, the likeliest first.
    rivals: the ends of searches in other basins.
    trail: that of the search that won.
    reach: likewise.
    """

    finalists: np.ndarray
    rivals: list[np.ndarray] = field(default_factory=list)
    trail: list[tuple[np.ndarray, float, bool]] = field(default_factory=list)
    reach: np.ndarray | None = None


def search_basins(
    problem: Problem, most: int, start: np.ndarray, insist: bool, runs: float, margin: float
) -> Findings:
    """Spend at most ``runs`` on up to ``most`` basins. With ``insist``, one search begins at ``start``."""
    space = problem.space
    end = problem.cost.runs + runs
    least = _FEWEST_BATCHES * LocalSearch.least_batch(space.basis.shape[1])
    basins = _affordable(_HEATS * runs, least, most)
    pool, starts, radii = survey(problem, start, _SURVEY * runs, basins)
    if insist and (np.linalg.norm(starts - start, axis=1) > 0).all():
        kept = max(1, basins - 1)
        starts = np.vstack([starts[:kept], start])
        radii = np.append(radii[:kept], radii[0])
    searches = [
        LocalSearch(problem, pool, centre, radius * space.basis, margin, runs)
        for centre, radius in zip(starts, radii, strict=True)
    ]
    winner, *losers = _heats(problem, searches, _HEATS * runs)
    left = end - problem.cost.runs - _RIDGES * runs * bool(losers)
    if space.whole.all():
        winner.advance(left)
        favoured = _whole_number_points(problem, winner, margin)[:_SHORT_LIST]
        found = Findings(np.vstack([favoured[:1], _ladder(problem, winner, margin)[-1:], favoured]))
    elif space.whole.any():
        winner.advance(_RELAXED * left)
        found = _hold_whole_numbers(problem, pool, winner, (1 - _RELAXED) * left, margin)
    else:
        winner.advance(left)
        found = Findings(_ladder(problem, winner, margin))
    if insist:
        found.finalists = np.vstack([found.finalists, start])
    found.trail = winner.trail + found.trail
    found.reach = winner.reach
    found.rivals = _rivals(problem, found.finalists[0], losers, min(_RIDGES * runs, end - problem.cost.runs))
    return found


def _affordable(runs: float, least: int, most: int) -> int:
    """The most searches that each get ``least`` runs in the first heat."""
    return max(count for count in range(1, most + 1) if count == 1 or count * least * _stages(count) <= runs)


def _stages(count: int) -> int:
    return math.ceil(math.log2(count))


def _heats(problem: Problem, searches: list[LocalSearch], runs: float) -> list[LocalSearch]:
    """Successive halving: advance all, keep the better half, and repeat. The winner comes first."""
    out: list[LocalSearch] = []
    each = runs / max(1, _stages(len(searches)))
    while len(searches) > 1:
        judging = min(each, max(_JUDGING * each, FEWEST_RUNS * len(searches)))
        for search in searches:
            search.advance((each - judging) / len(searches))
        race = Race(problem, np.stack([search.answer() for search in searches])).run(judging, rounds=1)
        ranked = [searches[index] for index in race.ranking(np.stack([each.slack for each in searches]))]
        kept = -(-len(ranked) // 2)
        searches = ranked[:kept]
        out = ranked[kept:] + out
    return searches + out


def _ladder(problem: Problem, search: LocalSearch, margin: float) -> np.ndarray:
    """The search's last answers; under limits, its answers from bold to safe."""
    if search.model is None or search.model.coefficients.shape[1] == 1:
        return np.vstack([search.answer(), search.answers_before()])
    points = np.stack([search.answer(margin * rung) for rung in _LADDER])
    # Where no limit binds, all rungs are the same point but for the solver's tolerance.
    apart = np.linalg.norm(np.diff(search.model.locate(points), axis=0), axis=1) > TOLERANCE / 10
    return points[np.append(apart, True)]


def _whole_number_points(problem: Problem, search: LocalSearch, margin: float) -> np.ndarray:
    """Points around the search's end with different whole numbers, those that its surfaces favour first."""
    space = problem.space
    model = search.model
    centre = search.answer()
    points = np.vstack([centre, space.neighbours(centre, swaps=True)])
    if model is not None:
        cloud = group_offsets(_CLOUD, model.axes.shape[1], problem.rng).reshape(-1, model.axes.shape[1])
        points = np.vstack([points, space.pull_inside(model.centre + cloud @ model.axes.T, model.axes)])
        means = model(model.locate(points))[:, : 1 + len(problem.limits)]
        deviations = (margin * model.deviations + model.errors)[1 : means.shape[1]]
        # Take turns between the best under the limits as they stand, lowered, and raised.
        limits = problem.limits + TOLERANCE * model.spreads[1 : means.shape[1]]
        orders = [order_of_merit(means, limits - times * deviations) for times in (1, 3, -1)]
        orders = [order[distinct(points[order][:, space.whole])] for order in orders]
        points = np.vstack([points[orders[0][0]], centre, points[np.stack(orders, 1).ravel()]])
    return points[distinct(points[:, space.whole])]


def _hold_whole_numbers(
    problem: Problem, pool: Pool, relaxed: LocalSearch, runs: float, margin: float
) -> Findings:
    """Search the continuous coordinates for each of the most promising sets of whole numbers."""
    space = problem.space
    end = problem.cost.runs + runs
    free = np.eye(space.dim)[:, ~space.whole]
    least = _FEWEST_BATCHES * LocalSearch.least_batch(free.shape[1])
    count = _affordable(_ASSIGNMENT_HEATS * runs, least, _ASSIGNMENTS)
    # The continuous coordinates get all the room that they had while the whole numbers moved too.
    left, lengths, _ = np.linalg.svd(free.T @ relaxed.axes, full_matrices=False)
    searches = [
        LocalSearch(problem, pool, point, free @ (left * lengths) @ left.T, margin, runs)
        for point in _whole_number_points(problem, relaxed, margin)[:count]
    ]
    winner, *others = _heats(problem, searches, _ASSIGNMENT_HEATS * runs)
    winner.advance(end - problem.cost.runs)
    finalists = np.vstack([_ladder(problem, winner, margin), *(each.answer(2 * margin) for each in others)])
    return Findings(finalists, trail=winner.trail)


def _rivals(problem: Problem, best: np.ndarray, losers: list[LocalSearch], runs: float) -> list[np.ndarray]:
    """The losers' ends that a ridge, or a stretch over a limit, parts from the best and from each other."""
    kept = [best]
    pairs = len(losers) * (len(losers) + 1) / 2
    for end in (loser.answer() for loser in losers):
        if all(_parted(problem, end, other, runs / pairs) for other in kept):
            kept.append(end)
    return kept[1:]


def _parted(problem: Problem, end: np.ndarray, other: np.ndarray, runs: float) -> bool:
    points = np.vstack([end, other, problem.space.snap(end + _BETWEEN * (other - end))])
    if runs < 2 * len(points) or (end == other).all():
        return False
    found = Race(problem, points).run(runs, rounds=1).estimates()
    if np.isinf(found.means[0, 0]):
        return False
    higher = np.all([gap > 3 * error for gap, error in (found.gaps(0), found.gaps(1))], 0)
    worst = np.maximum(problem.limits, found.means[:2, 1:].max(0))
    over = (found.means[:, 1:] > worst + 3 * found.stderrs[:, 1:]).any(1)
    return bool((higher | over)[2:].any())
