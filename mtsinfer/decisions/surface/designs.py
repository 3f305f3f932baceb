"""Where a local search runs the cost, and what it keeps of those runs.

A group is two mirrored pairs of points, an outer and an inner one, on the same random numbers. Each pair
gives a slope, and the two together a curvature, free of the noise that they share. Repeating a group on other
random numbers tells noise from a surface that does not fit.
"""

from typing import NamedTuple

import numpy as np

from mtsinfer.decisions.space import Problem, mean_of_successes
from mtsinfer.decisions.surface.surfaces import Noise

GROUP = 4
# The radii of the two pairs within the unit ball.
_OUTER = (0.75, 1.0)
_INNER = (0.25, 0.65)


def group_offsets(groups: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """``(groups, 4, dim)`` in the unit ball. Directions come in orthogonal sets, to cover it evenly."""
    sets = np.linalg.qr(rng.standard_normal((-(-2 * groups // dim), dim, dim)))[0]
    directions = sets.transpose(0, 2, 1).reshape(-1, dim)[: 2 * groups].reshape(2, groups, dim)
    outer, inner = directions * np.stack([rng.uniform(*each, (groups, 1)) for each in (_OUTER, _INNER)])
    return np.stack([outer, -outer, inner, -inner], 1)


class Groups(NamedTuple):
    """Runs reduced to what a fit needs. There are n groups and q outputs.

    Attributes:
        points: ``(n, 4, d)``.
        means: of each point's successful runs, ``(n, 4, q)``.
        successes: their number, ``(n, 4)``.
        repeats: how often each point was run, ``(n, 4)``.
        squares: the noise's sums of squares within and between the repeats, and in the differences across the
            outer and the inner pair, ``(n, 4, q)``.
        freedom: the degrees of freedom of the first two, ``(n, 2)``.
    """

    points: np.ndarray
    means: np.ndarray
    successes: np.ndarray
    repeats: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray

    def take(self, rows: np.ndarray) -> "Groups":
        return Groups(*(part[rows] for part in self))

    def noise(self, weights: np.ndarray, output: int) -> Noise:
        """A two-way analysis of variance, pooled over the groups."""
        within, between = weights @ self.squares[:, :2, output] / np.maximum(weights @ self.freedom, 1e-9)
        parts = weights * self.squares[:, 0, output]
        # Where a few groups hold most of the noise, the estimate is no better than those few.
        carrying = 1 / np.square(parts / parts.sum()).sum() if parts.any() else np.inf
        freedom = float(weights @ self.freedom[:, 0])
        groups = max(1.0, float(weights @ (self.freedom[:, 0] > 0)))
        return Noise(within, max(0.0, between - within) / GROUP, freedom * min(1.0, carrying / groups))


def run_groups(problem: Problem, points: np.ndarray, repeats: np.ndarray) -> Groups:
    """Run each group of ``points`` ``(n, 4, d)`` as often as ``repeats`` ``(n,)`` says."""
    values = problem.run(np.repeat(points, repeats, 0).swapaxes(0, 1)).swapaxes(0, 1)
    worked = np.isfinite(values[..., 0])
    firsts = np.cumsum(repeats) - repeats

    def total(rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.nan_to_num(rows.astype(float)), firsts)

    successes = total(worked)
    means = total(values) / np.where(successes > 0, successes, np.nan)[..., None]
    errors = values - np.repeat(means, repeats, 0)
    shared = mean_of_successes(errors, 1)
    squares = [
        np.nansum((errors - shared[:, None]) ** 2, 1),
        shared**2 * worked.sum(1)[:, None],
        (errors[:, 0] - errors[:, 1]) ** 2,
        (errors[:, 2] - errors[:, 3]) ** 2,
    ]
    between = (total(worked.any(1)) - 1).clip(0)
    within = ((successes - 1).clip(0).sum(1) - between).clip(0)
    tried = np.repeat(repeats[:, None], GROUP, 1)
    return Groups(
        points, means, successes, tried, total(np.stack(squares, 1)), np.stack([within, between], 1)
    )


def lone_points(points: np.ndarray, values: np.ndarray) -> Groups:
    """Points ``(n, d)`` with independent runs ``(n, repeats, q)``, as groups with three empty places."""
    first = np.arange(GROUP) == 0
    means = np.where(first[:, None], mean_of_successes(values, 1)[:, None], np.nan)
    successes = np.isfinite(values[..., 0]).sum(1)[:, None] * first
    repeats = np.full((len(points), 1), values.shape[1]) * first
    places = np.repeat(points[:, None], GROUP, 1)
    return Groups(places, means, successes, repeats, np.zeros_like(means), np.zeros((len(points), 2)))


class Pool:
    """Every run so far. All local searches draw on it, so that one which is given up was not in vain."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups

    def add(self, groups: Groups) -> None:
        self.groups = Groups(*(np.concatenate(parts) for parts in zip(self.groups, groups, strict=True)))
