"""Finding where to start, in a box that may be many orders of magnitude too wide."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from mtsinfer.approximation.newton import Curvature, Slope, inside, measure, newton_step
from mtsinfer.approximation.projections import Box

# The multiples of a Newton step that a line search tries. Far from a maximum the curvature misleads.
LENGTHS = (1 / 256, 1 / 32, 1 / 6, 0.5, 1.0, 2.0, 5.0, 20.0)
# A climb ends after so many steps...
_MOST_STEPS = 60
# ...or where the next promises less log-likelihood than this...
_LEAST_PROMISE = 1e-3
# ...or gives less than this.
_LEAST_GAIN = 1e-4
# Differences start at this share of θ, before any curvature is known.
_FIRST_DIFFERENCE = 1e-3
# One step widens them by at most this factor, since a flat spot would suggest any width.
_WIDENING = 1e3
# How far towards a bound a move may go. Rescaling goes furthest, to reach a scale that is far too large.
_CLIMB_REACH = 0.95
_CROSSING_REACH = 0.9
_RESCALING_REACH = 0.999

# A plain guess lies this share of its room from a bound, off the round values at which a model may be
# degenerate...
_PLAIN_SHARE = 0.2
# ...and up to this share more, which is short of the middle, so that the two ends do not cross.
_PLAIN_RANGE = 0.25
# The median absolute deviation times this is about a normal standard deviation.
_MAD_TO_SD = 1.5
# Most parameters are positive, so only this share of the guessed sizes is negative.
_NEGATIVE_SHARE = 0.25
# Guessed sizes lie within so many powers of ten of one...
_ORDINARY_DECADES = 1
# ...or so many, for data in odd units.
_EXTREME_DECADES = 9
# A guess near the lower bound lies up to so many powers of ten below the box's width.
_LOWER_DECADES = 6

# A child changes one coordinate, or with this chance two, which lets it follow a ridge.
_PAIR_CHANCE = 0.3
# The sd of the logarithm of a rescaling is 10 to this power or more...
_LEAST_RESCALING = -1.5
# ...up to so many more, which gives fine adjustments and leaps alike.
_RESCALING_DECADES = 2
# A child moves by up to this many differences between parents. Above one, a population can also spread out.
_LONGEST_CROSSING = 1.5


class Objective(Protocol):
    def value(self, points: Tensor) -> Tensor: ...
    def slope(self, points: Tensor) -> Slope: ...


def plain_guesses(box: Box, count: int) -> Tensor:
    """``(count, d)`` different points strictly inside the box, of order one where it allows."""
    room = (box.upper - box.lower).minimum(box.lower.abs().minimum(box.upper.abs()).clamp(min=1.0))
    room = room.where(room.isfinite(), 1.0)
    share = _PLAIN_SHARE + _PLAIN_RANGE * torch.rand(count, len(room), dtype=torch.float64)
    return (2 * share).clamp(box.lower + share * room, box.upper - share * room)


def guesses(box: Box, observed: Tensor, count: int) -> Tensor:
    """``(count, d)`` points in the box.

    Each entry is a typical size of a parameter, or a statistic of the data.
    """
    shape = (count, len(box.lower))

    def uniform() -> Tensor:
        return torch.rand(shape, dtype=torch.float64)

    middle = observed.median()
    spread = _MAD_TO_SD * (observed - middle).abs().median()
    jitter = (uniform() - 0.5).exp()
    sign = (uniform() - _NEGATIVE_SHARE).sign()
    width = box.upper - box.lower
    options = [
        plain_guesses(box, count),
        sign * 10 ** (_ORDINARY_DECADES * (2 * uniform() - 1)),
        sign * 10 ** (_EXTREME_DECADES * (2 * uniform() - 1)),
        box.lower + width * uniform(),
        box.lower + width * uniform(),
        box.lower + width * 10 ** (-_LOWER_DECADES * uniform()),
        middle + spread * (uniform() - 0.5),
        observed.min() - spread * uniform(),
        *(jitter * size for size in (middle, spread, spread, spread**2, 1 / spread, 1 / middle)),
        *(jitter * size for size in (middle.abs().log(), spread.log())),
    ]
    values = torch.stack(options, -1)
    feasible = (values > box.lower[:, None]) & (values < box.upper[:, None])
    return values.take_along_dim((torch.rand(values.shape) + feasible).argmax(-1, keepdim=True), -1)[..., 0]


def evolve(
    value: Callable[[Tensor], Tensor],
    points: Tensor,
    propose: Callable[[int], Tensor],
    box: Box,
    size: int,
    generations: int,
) -> tuple[Tensor, Tensor]:
    """Improve a population without gradients.

    Returns the first and the last generation, each with its best first.

    A child moves along a difference between parents, rescales some coordinates, or takes some from
    ``propose``.
    """
    values = value(points)
    first = points = points[values.argsort(descending=True, stable=True)]
    values = values.sort(descending=True).values
    for _ in range(generations):
        # Parents come from the better half, and the square favours the best of those.
        ranks = (torch.rand(3, size) ** 2 * min(len(points), size // 2)).long()
        parent, one, other = points[ranks]
        chosen = torch.rand_like(parent).argsort(-1) <= (torch.rand_like(parent[:, :1]) < _PAIR_CHANCE)
        noise = torch.randn_like(parent)
        factor = (
            noise * 10 ** (_LEAST_RESCALING + _RESCALING_DECADES * torch.rand_like(parent[:, :1]))
        ).exp()
        crossing = (one - other) * _LONGEST_CROSSING * torch.rand_like(parent[:, :1])
        crossed = inside(box, parent, crossing, _CROSSING_REACH)
        rescaled = inside(box, parent, chosen * parent * (factor - 1), _RESCALING_REACH)
        kinds = torch.stack([crossed, rescaled, propose(size).where(chosen, parent)])
        children = kinds[torch.arange(size) % len(kinds), torch.arange(size)]
        points = torch.cat([points, children])
        values = torch.cat([values, value(children)])
        values, order = values.sort(descending=True, stable=True)
        points = points[order[:size]]
        values = values[:size]
    return first, points


def climb(
    objective: Objective, point: Tensor, box: Box, width: float, affordable: Callable[[], bool]
) -> Curvature:
    """Newton's method with a line search, on an objective with fixed draws, while ``affordable``.

    The curvature comes from differences over ``width`` standard errors.
    """
    size = point.abs().where(point != 0, 1.0)
    scale = objective.slope(point[None]).outer[0].diagonal().rsqrt().nan_to_num(1.0)
    steps = (_FIRST_DIFFERENCE * size).minimum(width * scale)
    for iteration in range(_MOST_STEPS):
        here = measure(objective.slope, point, steps, box)
        step = newton_step(here.information, here.gradient, point, box)
        if not affordable() or (iteration and here.gradient @ step < _LEAST_PROMISE):
            break
        trials = inside(box, point, point.new_tensor(LENGTHS)[:, None] * step, _CLIMB_REACH)
        value, best = objective.value(trials).max(0)
        if iteration and not value > here.value + _LEAST_GAIN:
            break
        point = trials[best] if value > here.value else point
        steps = (width * here.scale).minimum(_WIDENING * steps)
    return here
