"""A short list of decisions on common random numbers: how they differ, and the chance that each is best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtsinfer.decisions.space import Problem, distinct, mean_of_successes
from mtsinfer.decisions.surface.limits import is_event

# The runs of each candidate before any is dropped: enough for a standard error.
FEWEST_RUNS = 3
_ROUNDS = 5
# A candidate gets no more runs once its chance of being best is below this. It is asked in every round.
_HOPELESS = 0.002
_DRAWS = 4000
# A candidate is out if its share of failed runs exceeds the least one by this much, plus two standard errors.
_MORE_FAILURES = 0.1


class Estimates(NamedTuple):
    """For each of K candidates and q outputs. The first output is the cost less that of a reference.

    Attributes:
        means: ``(K, q)``; infinite for a candidate whose runs fail.
        errors: the covariance's root ``(K, q, r)``, so that ``errors @ normal`` is a draw of the error.
        deviations: of a single run, ``(K, q)``.
        counts: the successful runs, ``(K,)``.
    """

    means: np.ndarray
    errors: np.ndarray
    deviations: np.ndarray
    counts: np.ndarray

    @property
    def stderrs(self) -> np.ndarray:
        return np.linalg.norm(self.errors, axis=-1)

    def gaps(self, base: int) -> tuple[np.ndarray, np.ndarray]:
        """How much more each candidate costs than ``base``, and the standard error of that."""
        costs = self.means[:, 0]
        errors = self.errors[:, 0]
        gaps = costs - costs[base] if np.isfinite(costs[base]) else np.full(len(costs), np.nan)
        return gaps, np.linalg.norm(errors - errors[base], axis=-1)


class Race:
    """Runs go in rounds to the candidates that may still be best.

    Attributes:
        values: ``(K, n, q)``, NaN where a run failed or the candidate had been dropped.
    """

    def __init__(self, problem: Problem, points: np.ndarray) -> None:
        self._problem = problem
        self.points = points
        self.values = np.empty((len(points), 0, 1 + len(problem.limits)))
        self._tried = np.zeros(len(points))

    def run(
        self, runs: float, margins: Sequence[float] = (0.0,), rounds: int = _ROUNDS, walk: bool = False
    ) -> "Race":
        """Spend at most ``runs``.

        Args:
            margins: a candidate stays while it may be best with the limits so many deviations lower.
            walk: whether the leaders' whole-number neighbours join after each round.
        """
        alive = np.ones(len(self.points), bool)
        left = int(runs)
        for remaining in range(rounds * (1 + walk), 0, -1):
            count = min(max(FEWEST_RUNS, left // (remaining * alive.sum())), left // alive.sum())
            if count == 0:
                break
            block = np.full((len(alive), count, self.values.shape[-1]), np.nan)
            block[alive] = self._problem.repeat(self.points[alive], count)
            self.values = np.concatenate([self.values, block], 1)
            left = left - count * alive.sum()
            self._tried += alive * count
            if remaining == 1:
                break
            chances = np.array([self.chances(margin, or_nearest=True) for margin in margins])
            # All differences are taken from a candidate that ran in every round, so one such has to stay.
            anchor = np.where(self._tried == self._tried.max(), chances.max(0), -1).argmax()
            alive &= chances.max(0) > _HOPELESS
            alive[anchor] = True
            if walk:
                room = left // (2 * FEWEST_RUNS) - alive.sum()
                alive = np.append(alive, np.ones(self._admit(chances.argmax(1), room), bool))
            if alive.sum() < 2:
                break
        return self

    def _admit(self, leaders: np.ndarray, most: int) -> int:
        """Add up to ``most`` neighbours of the ``leaders``, and return how many were new."""
        known = len(self.points)
        points = np.vstack([self.points, *map(self._problem.space.neighbours, self.points[leaders])])
        self.points = points[distinct(points)][: known + max(0, most)]
        new = len(self.points) - known
        self.values = np.pad(self.values, ((0, new), (0, 0), (0, 0)), constant_values=np.nan)
        self._tried = np.pad(self._tried, (0, new))
        return new

    def estimates(self) -> Estimates:
        counts = np.isfinite(self.values[..., 0]).sum(1)
        values = self.values.copy()
        values[..., 0] -= values[counts.argmax(), :, 0]
        means = mean_of_successes(values, 1)
        pairs = np.isfinite(values).sum(1).clip(2)
        parts = np.nan_to_num(values - means[:, None]) / np.sqrt(pairs * (pairs - 1))[:, None]
        parts = parts.swapaxes(1, 2).reshape(means.size, -1)
        root = np.transpose(np.linalg.qr(parts.T, mode="r")).reshape(*means.shape, -1)
        deviations = np.linalg.norm(root, axis=-1) * np.sqrt(pairs)
        for j, limit in enumerate(self._problem.limits, 1):
            if is_event(self.values[..., j], limit):
                # A few runs without the event do not show that it never happens.
                least = np.sqrt(limit * (1 - limit))
                added = np.zeros((*means.shape, len(means)))
                added[:, j] = np.diag(np.sqrt((least**2 - deviations[:, j] ** 2).clip(0) / pairs[:, j]))
                root = np.concatenate([root, added], -1)
                deviations[:, j] = deviations[:, j].clip(least)
        failed = 1 - counts / self._tried.clip(1)
        tolerated = failed.min() + _MORE_FAILURES + 2 * np.sqrt(failed * (1 - failed) / self._tried.clip(1))
        means[(failed > tolerated) | np.isnan(means).any(1)] = np.inf
        return Estimates(means, root, deviations, counts)

    def chances(self, margin: float = 0.0, or_nearest: bool = False) -> np.ndarray:
        """The chance that each candidate is the cheapest of those under the limits, from a flat prior.

        With ``or_nearest``, the one nearest to the limits counts as best where none is under them.
        """
        found = self.estimates()
        rng = self._problem.rng
        freedom = (found.counts - 1).clip(1)
        widening = np.sqrt(freedom / rng.chisquare(freedom, (_DRAWS, len(freedom))))[..., None]
        normal = rng.standard_normal((_DRAWS, found.errors.shape[-1]))
        draws = found.means + widening * np.tensordot(normal, found.errors, (1, 2))
        excess = excess_over(draws[..., 1:], self._problem.limits - margin * found.deviations[:, 1:])
        excess[:, np.isinf(found.means[:, 0])] = np.inf
        costs = np.where(excess <= (excess.min(1, keepdims=True) if or_nearest else 0), draws[..., 0], np.inf)
        best = (costs == costs.min(1, keepdims=True)) & np.isfinite(costs)
        return (best / best.sum(1, keepdims=True).clip(1)).mean(0)

    def ranking(self, slack: np.ndarray | float = 0.0) -> np.ndarray:
        """Best first. A limit counts against a candidate only where it is clearly exceeded."""
        found = self.estimates()
        reach = self._problem.limits + slack + 2 * found.stderrs[:, 1:]
        return order_of_merit(found.means, reach)


def excess_over(quantities: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How far ``(..., K, m)`` exceed their limits in all, each in units of its typical distance from them."""
    gaps = quantities - limits
    sizes = np.abs(gaps, where=np.isfinite(gaps), out=np.zeros_like(gaps)).mean(tuple(range(gaps.ndim - 1)))
    return (gaps.clip(0) / np.where(sizes > 0, sizes, 1.0)).sum(-1)


def order_of_merit(means: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The rows of ``(K, q)`` under the limits by cost, then the others by excess, then those that failed."""
    return np.lexsort((means[:, 0], excess_over(means[:, 1:], limits), ~np.isfinite(means[:, 0])))
