"""Signs that the two bounds of a parameter are one point, although nobody said so."""

import math

import numpy as np
from torch import Tensor

# The range is cut into this many bins of equal prior mass.
_BINS = 20
# Each end bin has at least this share of the posterior, and _HIGHER times that of a central one.
_LEAST_SHARE = 0.005
_HIGHER = 3.0
# In radians, degrees and hours.
_TURNS = (math.tau, 360.0, 24.0)


def at_both_ends(posterior: np.ndarray, before: np.ndarray, lower: Tensor, upper: Tensor) -> np.ndarray:
    """Marks the parameters whose draws crowd at both bounds, against those ``before`` the data."""
    marked = (upper - lower).isfinite().numpy()
    for column in np.flatnonzero(marked):
        edges = np.quantile(before[:, column], np.arange(1, _BINS) / _BINS)
        shares = np.bincount(np.searchsorted(edges, posterior[:, column]), minlength=_BINS) / len(posterior)
        central = shares[_BINS // 4 : -_BINS // 4].mean()
        marked[column] = min(shares[0], shares[-1]) > max(_LEAST_SHARE, _HIGHER * central)
    return marked


def spans_a_turn(lower: Tensor, upper: Tensor) -> np.ndarray:
    """Marks the ranges that are as long as a circle or a day."""
    return np.isclose((upper - lower).numpy()[:, None], _TURNS, rtol=1e-3).any(1)
