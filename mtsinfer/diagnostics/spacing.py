"""How closely the rows of a log lie together, whatever their order."""

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

# Which neighbours are measured: the nearest shows repulsion and tight pairs, and the fourth whole clusters.
NEIGHBOURS = (1, 4)
# The logs of the distances are held within this size, since rows may coincide.
_LARGEST = 4.0


def neighbour_distances(points: Tensor, counts: Tensor) -> Tensor:
    """``(B, L, 2)``: the log distances of ``points`` ``(B, L, k)`` to their neighbours within each log.

    They are relative to those of as many even points in a box of the side 3, and 0 where there is none.
    """
    found = np.zeros((*points.shape[:2], len(NEIGHBOURS)))
    ranks = np.array(NEIGHBOURS)
    for log, rows, count in zip(found, points.numpy(), counts.tolist(), strict=True):
        if count > 1:
            distances = cKDTree(rows[:count]).query(rows[:count], (ranks + 1).tolist())[0]
            usual = 1.5 * (ranks / count) ** (1 / points.shape[2])
            log[:count] = np.log(np.where(ranks < count, distances / usual, 1).clip(1e-30))
    return torch.from_numpy(found.clip(-_LARGEST, _LARGEST))
