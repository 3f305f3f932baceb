"""Other orders in which a field's cells can be read."""

import torch
from torch import Tensor

from mtsinfer.data.dataset import Grid


def turns_of(grid: Grid) -> Tensor:
    """``(4, cells)``: the cells of the field as it is, and turned or mirrored in three ways."""
    cells = torch.arange(grid.cells).view(grid.height, grid.width)
    if grid.height == grid.width:
        turned = [cells, cells.rot90(1), cells.flip(1), cells.T.flip(0, 1)]
    else:
        turned = [cells, cells.flip(0), cells.flip(1), cells.flip(0, 1)]
    return torch.stack(turned).flatten(1)
