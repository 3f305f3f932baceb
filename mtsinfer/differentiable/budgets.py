"""How a budget of latent draws is split between iterations and batches."""

from collections.abc import Iterable
from dataclasses import dataclass

from mtsinfer.approximation.sample_sizes import SampleSizes
from mtsinfer.differentiable.estimators.points import power_of_two

# Each iteration's number k, from 1, and its batch size N.
Schedule = Iterable[tuple[int, int]]

# A draw serves all observations, so its cost grows with their number. A fit always does this many evaluations
# of a closed form for each unit of its budget; past that, it stops once it is precise enough.
_WORK_PER_DRAW = 16
# However costly the draws, a fit does not stop at a Monte Carlo error of more standard errors than this.
_LOOSEST = 0.05
# Batches stop doubling at about this many evaluations of a closed form, so that a fit can end between them.
BATCH_WORK = 2**21
# So many doublings pass any largest batch, and more would only make a huge integer.
_MOST_DOUBLINGS = 40
# A last batch is worth its noise from this share of its planned size.
_LEAST_SHARE = 1 / 4


@dataclass(frozen=True)
class DoublingSizes:
    """Batches that double every ``period`` iterations, and do not depend on when the recursion will end."""

    first: int
    period: int
    largest: int

    def size(self, k: int) -> int:
        return min(self.first << min((k - 1) // self.period, _MOST_DOUBLINGS), self.largest)


def affordable_batch(sizes: SampleSizes | DoublingSizes, k: int, left: int) -> int:
    """Iteration k's batch, cut to the draws that are ``left``; 0 where too few are left to be worth it."""
    size = sizes.size(k)
    if size <= left:
        return size
    return power_of_two(left, 1, left) if left >= _LEAST_SHARE * size else 0


def precise_enough(error: float, tolerance: float, work: float, budget: int) -> bool:
    """Whether to leave the rest of the budget unspent.

    ``error`` is in standard errors, and asks less as work mounts.
    """
    effort = work / (_WORK_PER_DRAW * budget)
    return effort >= 1 and error < min(tolerance * effort, max(tolerance, _LOOSEST))
