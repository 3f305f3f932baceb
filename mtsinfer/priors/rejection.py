"""Drawing until enough draws are kept."""

from collections.abc import Callable

import torch
from torch import Tensor

from mtsinfer.errors import InputError

_LARGEST_BATCH, _MOST_IN_VAIN = 500_000, 2_000_000


def kept_draws(count: int, draw: Callable[[int], Tensor], keeps: Callable[[Tensor], Tensor]) -> Tensor:
    """``count`` rows from ``draw`` for which ``keeps`` is true."""
    parts, found, tried, size = [], 0, 0, count
    while True:
        rows = draw(size)
        parts.append(rows[keeps(rows)] if size else rows)
        found, tried = found + len(parts[-1]), tried + size
        if found >= count:
            return torch.cat(parts)[:count]
        if not found and tried > _MOST_IN_VAIN:
            raise InputError(f"None of {tried:,} draws was allowed. Check the prior and its constraint.")
        size = min(round(1.2 * (count - found + 3) * tried / max(found, 0.5)), _LARGEST_BATCH)
