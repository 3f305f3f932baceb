"""Whether ranks are uniform, by a simultaneous band (Säilynoja et al., 2022)."""

from typing import NamedTuple

import numpy as np
from scipy import stats

_REPLICATIONS = 10_000


class Band(NamedTuple):
    """At each of ``levels``, the ``lower`` and ``upper`` limit of the share of ranks that lie below it."""

    levels: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def shares_below(ranks: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """``(levels, d)`` from ranks ``(n, d)`` in [0, 1]."""
    return (ranks[None] <= levels[:, None, None]).mean(1)


def uniformity(ranks: np.ndarray, level: float = 0.05) -> tuple[np.ndarray, Band]:
    """Each column's p-value, and the band that holds all uniform columns with chance 1 − ``level``."""
    count, columns = ranks.shape
    cells = min(count, 50)
    levels = np.arange(1, cells) / cells
    binomial = stats.binom(count, levels)

    def least_tail(counts: np.ndarray) -> np.ndarray:
        return np.minimum(binomial.cdf(counts), binomial.sf(counts - 1)).min(-1)

    uniform = np.random.default_rng(0).multinomial(count, np.full(cells, 1 / cells), _REPLICATIONS)
    chance = least_tail(uniform.cumsum(-1)[:, :-1])
    found = least_tail(np.rint(count * shares_below(ranks, levels)).T)
    p_values = (1 + (chance <= found[:, None]).sum(-1)) / (1 + _REPLICATIONS)
    tail = np.quantile(chance, level / columns)
    return np.minimum(columns * p_values, 1), Band(
        levels, binomial.ppf(tail) / count, binomial.isf(tail) / count
    )
