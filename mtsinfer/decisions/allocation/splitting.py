"""More data or more simulation? The best split of a budget for comparing two systems (Xu, chapter 2)."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from mtsinfer.errors import InputError, number_above

Vector = NDArray[np.float64]


class Counts(NamedTuple):
    """Samples for the first system alone, for the second alone, and for both at once."""

    first: int
    second: int
    both: int


class Source:
    """One source of error in the comparison: the input data, or the simulation.

    Args:
        covariance: 2 × 2, of what one sample for both systems adds to their estimated performances.
        costs: the mean cost of a sample for the first system, for the second, and for both at once. The
            last is by default the sum of the others.
    """

    def __init__(self, covariance: Any, costs: Any) -> None:
        try:
            self.covariance = np.asarray(covariance, dtype=float)
            given = np.asarray(costs, dtype=float)
        except (TypeError, ValueError):
            raise InputError("A source's covariance and costs must be numbers.") from None
        if self.covariance.shape != (2, 2) or not np.isfinite(self.covariance).all():
            raise InputError("covariance must be [[variance 1, covariance], [covariance, variance 2]].")
        (first, shared), (mirrored, second) = self.covariance
        if (
            min(first, second) < 0
            or shared**2 > first * second * (1 + 1e-6)
            or not math.isclose(shared, mirrored, rel_tol=1e-6)
        ):
            raise InputError(
                f"{self.covariance.tolist()} is no covariance matrix. Off the diagonal give the correlation "
                "times both standard deviations."
            )
        if given.shape not in ((2,), (3,)) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(
                f"costs must be positive: (first, second) or (first, second, both), not {costs!r}."
            )
        self.costs = given if len(given) == 3 else np.append(given, given.sum())

    def variance(self, counts: Any) -> float:
        """The variance (2.1) of the estimated difference, from (first, second, both) samples."""
        (own_first, own_second, both) = counts
        ((first, shared), (_, second)) = self.covariance
        sizes = own_first + both, own_second + both
        parts = [(first, sizes[0]), (second, sizes[1]), (-2 * shared * both, sizes[0] * sizes[1])]
        return max(0.0, float(sum(part / size if size else math.inf for part, size in parts if part)))

    def best_rates(self) -> Vector:
        """The samples of each kind to buy with a budget of 1. One kind is always left out (Theorem 2)."""
        variances = self.covariance.diagonal()
        shared = self.covariance[0, 1]
        candidates = [np.array([0.0, 0.0, 1.0]), np.append(np.sqrt(variances / self.costs[:2]), 0.0)]
        for topped, other in ((0, 1), (1, 0)):
            # The variance is then σ²_other / both + (σ²_topped − 2c) / (both + own), each with its own price.
            rest = variances[topped] - 2 * shared
            surcharge = self.costs[2] - self.costs[topped]
            if rest > 0 and surcharge > 0:
                rates = np.array([0.0, 0.0, math.sqrt(variances[other] / surcharge)])
                rates[topped] = max(0.0, math.sqrt(rest / self.costs[topped]) - rates[2])
                candidates.append(rates)
        return min((rates / (rates @ self.costs) for rates in candidates if rates.any()), key=self.variance)

    def __repr__(self) -> str:
        return f"Source(covariance={self.covariance.tolist()}, costs={self.costs.tolist()})"


@dataclass(frozen=True, repr=False)
class Allocation:
    """Attributes:
    data: the observations to collect, or None.
    simulation: the runs to make, or None. ``both`` are on common random numbers.
    spent: their cost.
    variance: of the estimated difference between the systems.
    chance_correct: of choosing the better system, or None where no gap was given.
    """

    data: Counts | None
    simulation: Counts | None
    spent: float
    variance: float
    chance_correct: float | None

    def __repr__(self) -> str:
        lines = [
            f"{name}: {each.both} for both systems, {each.first} for the first, {each.second} for the second"
            for name, each in (("observations", self.data), ("runs", self.simulation))
            if each
        ]
        lines.append(f"standard error of the difference: {math.sqrt(self.variance):.4g}")
        if self.chance_correct is not None:
            lines.append(f"chance of choosing correctly: {self.chance_correct:.3f}")
        return "\n".join(lines)


def allocate_budget(
    budget: float, *, data: Source | None = None, simulation: Source | None = None, gap: float | None = None
) -> Allocation:
    """Split ``budget`` so that the estimated difference between two systems has the least variance.

    Example:
        >>> data = Source([[4, 0], [0, 1]], costs=(1, 1))
        >>> allocate_budget(300, data=data).data
        Counts(first=200, second=100, both=0)

    Args:
        budget: in the units of the sources' costs.
        data: leave it out where the inputs are known.
        simulation: leave it out where simulating is free.
        gap: the true difference between the performances, or the least that matters.
    """
    budget = number_above(budget, "budget", 0)
    sources = [source for source in (data, simulation) if source is not None]
    if not sources or not all(isinstance(source, Source) for source in sources):
        raise InputError("Give data, simulation or both, each as a Source(covariance, costs).")
    if gap is not None:
        gap = abs(number_above(gap, "gap", -math.inf))
    best = [source.best_rates() for source in sources]
    # Σ variance / share is least where the shares go like the roots of the variances.
    roots = np.sqrt([source.variance(rates) for source, rates in zip(sources, best, strict=True)])
    shares = roots / roots.sum() if roots.any() else np.full(len(sources), 1 / len(sources))
    counts = _whole(shares, np.stack(best), np.stack([source.costs for source in sources]), budget)
    variance = sum(source.variance(row) for source, row in zip(sources, counts, strict=True))
    spent = sum(float(source.costs @ row) for source, row in zip(sources, counts, strict=True))
    chance = None if gap is None else float(ndtr(gap / math.sqrt(variance or 1e-300)))
    rows = [Counts(*map(int, row)) for row in counts]
    return Allocation(rows[0] if data else None, rows[-1] if simulation else None, spent, variance, chance)


def _whole(shares: Vector, best: Vector, costs: Vector, budget: float) -> Vector:
    """Round the best counts down, but leave no system without a sample from each source."""
    rates = shares[:, None] * best
    counts = np.floor(budget * rates * (1 + 1e-12))
    if (counts[:, :2] + counts[:, 2:]).all():
        return counts
    least = np.where(best[:, 2:] > 0, [0.0, 0.0, 1.0], [1.0, 1.0, 0.0])
    reserve = (least * costs).sum()
    if reserve > budget:
        raise InputError(
            f"budget={budget:g} does not buy a sample for each system: give at least {reserve:g}."
        )
    return least + np.floor((budget - reserve) * rates)
