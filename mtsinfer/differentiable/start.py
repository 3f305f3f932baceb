"""What comes before a recursion: where the likelihood is high, its scale there, and the estimator."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.approximation.newton import Curvature, difference_width
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.condensing import condensed, condensed_enough
from mtsinfer.differentiable.estimators.conditional import Conditional
from mtsinfer.differentiable.estimators.likelihood import RoughLikelihood, SimulatedLikelihood
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pilot import Estimator, Pilot, sign_changes
from mtsinfer.differentiable.estimators.points import power_of_two
from mtsinfer.differentiable.search import LENGTHS, climb, evolve
from mtsinfer.differentiable.spaces import BoxSpace, LogJoint
from mtsinfer.errors import InputError

# A maximum that is lower than the best by more than this, in logarithms, does not matter.
_NEGLIGIBLE = 7.0
# The search without gradients gets one part in this many of the budget...
_EXPLORING = 10
# ...the first climbs one in this many...
_CLIMBING = 6
# ...and the last climbs, on all the observations, one in this many. The recursion gets the rest.
_REFINING = 12
# Below this budget the pivots are checked only once, after the climbs.
_EARLY_CHECK_BUDGET = 8000
# Each of the pilot's checks takes one part in this many of the budget...
_CHECKING = 40
# ...between these limits.
_CHECK_DRAWS = (64, 4096)
# The first pilot has only to rank the pivots, so it takes few draws.
_FIRST_CHECK_DRAWS = 128
# The bins that stand for the observations in the search...
_ROUGH_BINS = 16
# ...and in the first climbs.
_CLIMB_BINS = 48
# Observations with a context are thinned at random, which loses more, so more are kept.
_CLIMB_BINS_WITH_CONTEXT = 96

# A climb's likelihood rests on this many effective draws times its precision. With fewer, its maxima belong
# to those draws.
_EFFECTIVE_DRAWS = 8
# Its draws stay between these limits.
_CLIMB_DRAWS = (8, 4096)
# To afford those, a climb may spend 1 / this of the budget on half a step, which takes a batch
# for each parameter and the next number for its line search.
_NEEDED_PART = 50
_SEARCH_BATCHES = len(LENGTHS) // 2
# It takes more while they are cheap: one part in this many of the budget...
_CHEAP_PART = 300
# ...this many evaluations of a closed form...
_CHEAP_WORK = 2**14
# ...and this many draws.
_CHEAP_DRAWS = 512
# The precision of the first climbs, which only find the maxima, and of the last, which place them.
_FIRST_PRECISION = 1
_LAST_PRECISION = 2
# A further climb begins only if this many steps are affordable.
_LEAST_STEPS = 3

# The rough likelihood's draws at each θ, with a small and with an ample budget.
_ROUGH_DRAWS = (8, 16)
_AMPLE_BUDGET = 30_000
# The search's population is sized to last so many generations, within two limits.
_PLANNED_GENERATIONS = 20
_POPULATION = (12, 48)
# It is picked from this many times as many guesses, since most guesses in a wide box are useless.
_GUESSES_PER_MEMBER = 8
# The most generations: a few, and more for each parameter, since a child changes only one or two.
_GENERATIONS = 5
_GENERATIONS_PER_PARAMETER = 12
# The search is held back from a bound within half the bound's size or this...
_LEAST_MARGIN = 0.25
# ...but within no more than this share of the box.
_WIDEST_MARGIN = 1 / 4
# A search for a θ that makes every observation possible starts from so many of the last generation...
_RESCUE_LAST = 8
# ...and so many of the first, which is more varied.
_RESCUE_FIRST = 4
# It has one part in this many of the budget...
_RESCUING = 20
# ...and so many generations for each parameter.
_RESCUE_GENERATIONS = 4
# Changes of sign are tried on one part in this many of the budget.
_MIRRORING = 50
# They are climbed if they are lower by less than this, which is much, as neither is at its maximum yet.
_MIRROR_MARGIN = 3 * _NEGLIGIBLE


class Start(NamedTuple):
    """``modes`` are the distinct maxima, the highest first. ``sample`` stands for the observations.

    ``efficiency`` is the share of the draws that count for a typical observation.
    """

    conditional: Conditional
    estimator: Estimator
    sample: Sample
    modes: list[Curvature]
    efficiency: float


def find_start(
    model: CheckedModel,
    space: BoxSpace,
    sample: Sample,
    budget: int,
    estimator: str,
    pivot: int | None,
    climbs: int,
) -> Start:
    """Spend up to about half of ``budget``, and far less of a large one.

    A rough likelihood that needs no density finds the region, and Newton's method climbs from several places.
    The model is checked where the best climb ends, since it may well break the conditions elsewhere in the
    box.
    """
    dim = len(space.box.lower)
    few = condensed(sample, _CLIMB_BINS if sample.context is None else _CLIMB_BINS_WITH_CONTEXT)
    width = difference_width(len(sample))
    checks = power_of_two(budget / _CHECKING, *_CHECK_DRAWS)

    def pilot_at(point: Tensor, checks: int) -> Pilot:
        return Pilot(model, space.theta(point)[0], space.theta_box, few, pivot, checks)

    def climb_all(
        conditional: Conditional, sample: Sample, count: int, starts: Tensor, divisor: int
    ) -> list[Curvature]:
        objective = LogJoint(SimulatedLikelihood(conditional, sample, count), space)
        cost = count * (2 * dim + 1 + len(LENGTHS))
        limit = model.spent + budget // divisor
        found: list[Curvature] = []
        for point in starts:
            if not found or model.spent + _LEAST_STEPS * cost <= limit:
                found.append(climb(objective, point, space.box, width, lambda: model.spent + cost <= limit))
        return _distinct(found)

    def batch(conditional: Conditional, sample: Sample, precision: int) -> int:
        efficiency = pilot.efficiency[conditional.pivot.name]
        whole = budget / (dim + _SEARCH_BATCHES)
        needed = min(_EFFECTIVE_DRAWS * precision / efficiency, whole / _NEEDED_PART)
        quick = precision**2 * _CHEAP_WORK / conditional.work(sample)
        cheap = min(precision * whole / _CHEAP_PART, quick, _CHEAP_DRAWS)
        return 1 if conditional.exact else power_of_two(max(needed, cheap), *_CLIMB_DRAWS)

    first, last = _explore(model, space, condensed(sample, _ROUGH_BINS), budget // _EXPLORING)
    try:
        pilot = pilot_at(last[0], min(checks, _FIRST_CHECK_DRAWS))
    except InputError:
        pilot = pilot_at(first[1], min(checks, _FIRST_CHECK_DRAWS))
    conditional = pilot.candidates[0]
    # A pivot that breaks the conditions misleads the climb. Where all do, that may yet change on the way.
    if budget >= _EARLY_CHECK_BUDGET and len(pilot.candidates) > 1:
        with suppress(InputError):
            conditional = pilot.choose("auto")[0]
    count = batch(conditional, few, _FIRST_PRECISION)
    likelihood = SimulatedLikelihood(conditional, few, count)
    objective = LogJoint(likelihood, space)
    size = _RESCUE_LAST + _RESCUE_FIRST
    generations = min(_RESCUE_GENERATIONS * dim, budget // (_RESCUING * size * count) - 1)
    # The rough likelihood is blind to observations that a θ makes impossible.
    if generations >= 0 and (likelihood.at(space.theta(last[0])[0], few).density == 0).any():
        parents = torch.cat([last[:_RESCUE_LAST], first[:_RESCUE_FIRST]])
        last = evolve(objective.value, parents, space.propose, space.box, size, generations)[1]
    mirrored = _mirrored(space, last[0], objective, budget // (_MIRRORING * count))
    modes = climb_all(
        conditional, few, count, torch.cat([last[:1], mirrored, first[: climbs - 1]]), _CLIMBING
    )
    # A climb from a mirrored point can leap back across zero. At the maximum's own mirror it has no cause to.
    if len(mirrored) and len(missed := _unvisited_mirrors(space, modes, objective)):
        modes = _distinct(modes + climb_all(conditional, few, count, missed, _MIRRORING))

    pilot = pilot_at(modes[0].point, checks)
    conditional, chosen = pilot.choose(estimator)
    theta = space.theta(modes[0].point)[0]
    likelihood = SimulatedLikelihood(conditional, sample, batch(conditional, few, _LAST_PRECISION))
    costly = conditional.breadth > 1
    sample = condensed_enough(sample, lambda points: likelihood.at(theta, points).ratio[0], costly)
    count = batch(conditional, sample, _LAST_PRECISION)
    modes = climb_all(conditional, sample, count, torch.stack([mode.point for mode in modes]), _REFINING)
    return Start(conditional, chosen, sample, modes, pilot.efficiency[conditional.pivot.name])


def _explore(model: CheckedModel, space: BoxSpace, sample: Sample, budget: int) -> tuple[Tensor, Tensor]:
    dim = len(space.box.lower)
    count = _ROUGH_DRAWS[budget >= _AMPLE_BUDGET]
    size = min(max(budget // (_PLANNED_GENERATIONS * count), _POPULATION[0]), _POPULATION[1])
    initial = min(_GUESSES_PER_MEMBER * size, budget // (2 * count))
    generations = min(_GENERATIONS + _GENERATIONS_PER_PARAMETER * dim, (budget // count - initial) // size)
    objective = LogJoint(RoughLikelihood(model, sample, count), space)
    ends = torch.stack([space.box.lower, space.box.upper])
    margins = (ends.abs() / 2).clamp(min=_LEAST_MARGIN).minimum(_WIDEST_MARGIN * (ends[1] - ends[0]))

    def value(points: Tensor) -> Tensor:
        # A model is often degenerate on a bound, so a crude fit is held back from it.
        barrier = ((points[:, None] - ends).abs() / margins).nan_to_num(1.0).clamp(max=1.0).log()
        return objective.value(points) + barrier.sum((1, 2))

    return evolve(value, space.propose(initial), space.propose, space.box, size, generations)


def _mirrored(space: BoxSpace, point: Tensor, objective: LogJoint, most: int) -> Tensor:
    """The point with one sign changed, where that fits about as well: the commonest second maximum."""
    flips = sign_changes(space.theta(point)[0], space.theta_box)[:most]
    if not len(flips):
        return point.expand(0, -1)
    points = space.points(flips)
    values = objective.value(torch.cat([point[None], points]))
    return points[values[1:] > values[0] - _MIRROR_MARGIN]


def _unvisited_mirrors(space: BoxSpace, modes: list[Curvature], objective: LogJoint) -> Tensor:
    """The best maximum with one sign changed, where that fits about as well and no known one explains it."""
    flips = sign_changes(space.theta(modes[0].point)[0], space.theta_box)
    points = [space.points(flip[None])[0] for flip in flips]
    far = [
        point
        for point in points
        if all(_squared_distance(point, mode) / 2 > _MIRROR_MARGIN for mode in modes)
    ]
    if not far:
        return modes[0].point.expand(0, -1)
    return torch.stack(far)[objective.value(torch.stack(far)) > modes[0].value - _MIRROR_MARGIN]


def _squared_distance(point: Tensor, mode: Curvature) -> Tensor:
    """In the standard errors of that maximum."""
    return (point - mode.point) @ mode.information @ (point - mode.point)


def _distinct(found: list[Curvature]) -> list[Curvature]:
    """The maxima that matter and lie over a standard error from every higher one."""
    best, *others = sorted(found, key=lambda mode: -float(mode.value))
    modes = [best]
    for mode in others:
        distances = [_squared_distance(mode.point, kept) for kept in modes]
        if mode.value > best.value - _NEGLIGIBLE and min(distances) > 1:
            modes.append(mode)
    return modes
