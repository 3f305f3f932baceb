"""The problem as the default search sees it: NumPy arrays, with each coordinate running from 0 to 1."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.stats import qmc
from torch import Tensor

from mtsinfer.decisions.cost.simulated import SimulatedCost
from mtsinfer.decisions.regions import Region, SimplexRegion

# Sweeps over the bounds that bring a point inside before it is cut off.
_SWEEPS = 2
# A look goes this share of the way to a bound...
_TOWARDS_A_BOUND = 0.75
# ...and all the way once the bound is nearer than this share of its reach.
_CLOSE = 0.03


class Space:
    """Attributes:
    whole: which coordinates are whole numbers.
    steps: the distance between neighbouring whole numbers, and 0 for the other coordinates.
    basis: orthonormal directions ``(d, k)`` in which a point may move.
    """

    def __init__(self, region: Region, whole: np.ndarray) -> None:
        self._region = region
        self.whole = whole
        self.dim = len(whole)
        self.simplex = isinstance(region, SimplexRegion)
        self._lower, self._upper, self._widths = (
            each.numpy() for each in (region.lower, region.upper, region.widths)
        )
        self.steps = whole / self._widths
        self.basis = null_space(np.ones((1, self.dim))) if self.simplex else np.eye(self.dim)

    def unit(self, x: Tensor) -> np.ndarray:
        return (x.numpy() - self._lower) / self._widths

    def decisions(self, points: np.ndarray) -> Tensor:
        x = (self._lower + points * self._widths).clip(self._lower, self._upper)
        return torch.from_numpy(np.where(self.whole, x.round() + 0.0, np.where(points < 1, x, self._upper)))

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points at which the cost may be run."""
        if self.simplex:
            return self._region.project(torch.from_numpy(points)).numpy()
        points = points.clip(0, 1)
        return np.where(self.whole, (points * self._widths).round() / self._widths, points)

    def room(self, centre: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The box for a look around ``centre``, which stops short of a bound until the centre is close to it.

        A cost often has a wall or a pole at a bound, and one run there would spoil a whole surface.
        """
        least = np.where(self.whole, np.inf, _CLOSE * np.linalg.norm(axes, axis=1))
        below, above = (np.maximum(_TOWARDS_A_BOUND * gap, least) for gap in (centre, 1 - centre))
        return (centre - below).clip(0), (centre + above).clip(max=1)

    def pull_inside(
        self, points: np.ndarray, axes: np.ndarray, room: tuple[Any, Any] = (0.0, 1.0)
    ) -> np.ndarray:
        """Like :meth:`snap`, but along the ellipsoid of ``axes``, so that a point stays in its valley."""
        spread, lower, upper = axes @ axes.T, *(np.broadcast_to(side, self.dim) for side in room)
        for _ in range(_SWEEPS):
            outside = ((points < lower) | (points > upper)).reshape(-1, self.dim).any(0)
            for i in np.flatnonzero(outside & (spread.diagonal() > 0)):
                beyond = points[..., i] - points[..., i].clip(lower[i], upper[i])
                points = points - beyond[..., None] * spread[i] / spread[i, i]
        return self.snap(points.clip(lower, upper))

    def cover(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points that are spread evenly over the region."""
        sobol = qmc.Sobol(self.dim, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
        if self.simplex:
            gaps = -np.log1p(-sobol)
            return gaps / gaps.sum(1, keepdims=True)
        # The first and the last whole number get as wide a cell as the others.
        return self.snap(sobol * (1 + self.steps) - self.steps / 2)

    def every_point(self, most: int) -> np.ndarray | None:
        """All decisions, where there are at most ``most``."""
        if not self.whole.all() or math.prod(int(width) + 1 for width in self._widths) > most:
            return None
        return (
            np.array(list(itertools.product(*(np.arange(width + 1) for width in self._widths))))
            / self._widths
        )

    def neighbours(self, point: np.ndarray, swaps: bool = False) -> np.ndarray:
        """The points with one whole number raised or lowered by one; with ``swaps``, also one of each."""
        moves = np.diag(self.steps)[self.whole]
        exchanges = (moves[:, None] - moves).reshape(-1, self.dim) if swaps else moves[:0]
        points = self.snap(point + np.concatenate([moves, -moves, exchanges]))
        return points[(points != point).any(1)]


@dataclass(frozen=True)
class Problem:
    """Attributes:
    limits: the bounds ``(m,)`` on the means of the outputs after the first.
    """

    cost: SimulatedCost
    space: Space
    limits: np.ndarray
    rng: np.random.Generator

    def run(self, points: np.ndarray, theta: Tensor | None = None) -> np.ndarray:
        """From ``(g, n, d)`` to ``(g, n, 1 + m)``. The g points of a row share random numbers."""
        return self.cost.outputs(list(self.space.decisions(points)), theta).numpy()

    def repeat(self, points: np.ndarray, count: int) -> np.ndarray:
        """``count`` runs of each of ``(g, d)``, on common random numbers."""
        return self.run(np.repeat(points[:, None], count, 1))


def distinct(points: np.ndarray) -> np.ndarray:
    """The indices of the first of each set of equal rows, in order."""
    return np.sort(np.unique(points, axis=0, return_index=True)[1])


def mean_of_successes(values: np.ndarray, axis: int) -> np.ndarray:
    """NaN where all runs failed, without NumPy's warning."""
    count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)
