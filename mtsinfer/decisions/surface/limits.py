"""Showing on fresh runs that a decision meets its limits.

The cheapest decision that meets a limit lies just under it, where the runs may fail to show that it does. So
a bold decision is tried first and a safe one after it, and the two share the allowed chance of a false claim.
A claim needs every limit to be shown, so several limits need no further correction.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

# The bold and the safe decision's shares of the chance of a false claim...
_RISKS = (0.8, 0.2)
# ...and of the runs.
_RUNS = (0.75, 0.25)
# How many standard errors each should lie under its threshold: the bold one passes 84% of the time, the safe
# 99%.
_ASSURANCE = (1.0, 2.3)


@dataclass(frozen=True)
class Trial:
    """A test of the limits on ``runs`` runs. A decision over a limit passes with the chance ``risk``."""

    runs: int
    risk: float
    assurance: float

    @property
    def threshold(self) -> float:
        """How far under a limit the runs' mean has to be, in deviations of a single run."""
        return float(-ndtri(self.risk) / np.sqrt(self.runs))

    @property
    def margin(self) -> float:
        """How far under a limit to aim, in the same units."""
        return self.threshold + self.assurance / np.sqrt(self.runs)


def plan_trials(runs: float, confidence: float) -> tuple[Trial, Trial]:
    bold, safe = (
        Trial(max(2, int(share * runs)), part * (1 - confidence), assurance)
        for share, part, assurance in zip(_RUNS, _RISKS, _ASSURANCE, strict=True)
    )
    return bold, safe


def is_event(values: np.ndarray, limit: float) -> bool:
    """Whether the quantity is 0 or 1 in every run, so that the limit is on a probability."""
    return 0 < limit < 1 and bool(np.isin(values[np.isfinite(values)], (0, 1)).all())


def mean_and_bounds(values: np.ndarray, limit: float, risk: float) -> tuple[float, float, float]:
    """A mean, and a lower and an upper bound that the true mean passes with the chance ``risk`` each.

    An event gets Clopper and Pearson's exact bounds. Others get Student's, with Johnson's correction on the
    side of the long tail, as waits and shortfalls are skewed.
    """
    values = values[np.isfinite(values)]
    count = len(values)
    if count < 2:
        return np.nan, -np.inf, np.inf
    mean = float(values.mean())
    deviation = float(values.std(ddof=1))
    hits = values.sum()
    if is_event(values, limit):
        lower = betaincinv(hits, count - hits + 1, risk) if hits else 0.0
        return (
            mean,
            float(lower),
            float(betaincinv(hits + 1, count - hits, 1 - risk)) if hits < count else 1.0,
        )
    if np.ptp(values) == 0:
        return float(values[0]), float(values[0]), float(values[0])
    t = float(stdtrit(count - 1, 1 - risk))
    stderr = deviation / count**0.5
    shift = float(np.mean(((values - mean) / deviation) ** 3)) * (2 * t**2 + 1) / (6 * count**0.5)
    return mean, mean - stderr * (t + max(0.0, -shift)), mean + stderr * (t + max(0.0, shift))
