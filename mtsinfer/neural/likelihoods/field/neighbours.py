"""What a cell looks at: the nearest earlier cells one by one, and sums over blocks of further ones."""

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.data.dataset import Grid

# The cells up to this many rows and columns away are seen one by one.
_RADIUS = 3
# Each ring of blocks reaches this many times as far as the one inside it.
_GROWTH = 2.6
# A field with more rings than this has long used up what its far cells can say.
_MOST_RINGS = 3
BLOCKS_IN_RING = 5


class Neighbourhood:
    """The inputs of each cell: its ``near`` earlier cells, its blocks, and later places across a seam.

    Across a seam that wraps, the places to the right and below hold cells that came earlier. Blocks stop at
    every edge. All inputs are read from a :meth:`table`, at the same cost for a block of any size.

    Args:
        wrapped: whether the last row lies beside the first, and the last column beside the first.

    Attributes:
        near: how many single cells come first among the inputs, the nearest leading.
        blocks: how many blocks follow them.
    """

    def __init__(self, grid: Grid, wrapped: list[bool]) -> None:
        self.grid = grid
        radius = min(_RADIUS, (min(grid.height, grid.width) - 1) // 2)
        offsets = _earlier_offsets(radius)
        boxes = _boxes(radius, max(grid.height, grid.width))
        self.near = len(offsets)
        self.blocks = len(boxes)
        places = self._places(torch.cat([offsets, -offsets]) if any(wrapped) else offsets, wrapped)
        self._places_around = places
        self._places_before = places.where(places < torch.arange(grid.cells)[:, None], grid.cells)
        self._corners = self._corners_of(boxes)

    def table(self, planes: Tensor) -> Tensor:
        """From values ``(cells, n)``: those, a row of zeros, and their sums up to each corner of a cell."""
        sums = planes.view(self.grid.height, self.grid.width, -1).cumsum(0).cumsum(1)
        sums = functional.pad(sums, (0, 0, 1, 0, 1, 0))
        return torch.cat([planes, torch.zeros_like(planes[:1]), sums.flatten(0, 1)])

    def enter(self, table: Tensor, cell: int, values: Tensor) -> None:
        """Add a cell's ``values`` to the ``table`` of all the cells before it."""
        row, column = divmod(cell, self.grid.width)
        sums = table[self.grid.cells + 1 :].view(self.grid.height + 1, self.grid.width + 1, -1)
        table[cell] = values
        sums[row + 1, column + 1] = values + sums[row, column + 1] + sums[row + 1, column] - sums[row, column]

    def sums(self, table: Tensor, cells: Tensor, later_too: bool = False) -> Tensor:
        """``(len(cells), inputs, n)``. What lies outside is 0, as is a later cell unless ``later_too``."""
        singles = _looked_up(table, (self._places_around if later_too else self._places_before)[cells])
        first, second, third, fourth = _looked_up(table, self._corners[:, cells])
        return torch.cat(
            [singles[:, : self.near], first - second - third + fourth, singles[:, self.near :]], 1
        )

    def _coordinates(self) -> tuple[Tensor, Tensor]:
        cells = torch.arange(self.grid.cells)[:, None]
        return cells // self.grid.width, cells % self.grid.width

    def _places(self, offsets: Tensor, wrapped: list[bool]) -> Tensor:
        height, width, _ = self.grid
        row, column = self._coordinates()
        rows = (row + offsets[:, 0]) % height if wrapped[0] else row + offsets[:, 0]
        columns = (column + offsets[:, 1]) % width if wrapped[1] else column + offsets[:, 1]
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        return (rows * width + columns).where(inside, self.grid.cells)

    def _corners_of(self, boxes: Tensor) -> Tensor:
        """``(4, cells, blocks)``: rows of the table, of which the first and the last are added."""
        height, width, _ = self.grid
        row, column = self._coordinates()
        top, bottom = ((row + boxes[:, side]).clamp(0, height) * (width + 1) for side in (0, 1))
        left, right = ((column + boxes[:, side]).clamp(0, width) for side in (2, 3))
        return torch.stack([bottom + right, bottom + left, top + right, top + left]) + self.grid.cells + 1


def wrapped_sides(fields: Tensor) -> list[bool]:
    """Whether ``fields`` ``(n, H, W, planes)`` wrap from their last row to the first, and so for columns.

    They do where the lines beside the seam are related more like neighbours than like lines far apart.
    """
    return [_wraps(each) for each in (fields, fields.transpose(1, 2))]


def _wraps(fields: Tensor) -> bool:
    # Sizes may cluster where values do not.
    lines = fields[:, [0, 1, fields.shape[1] // 2, -2, -1]]
    first, second, middle, before_last, last = torch.cat([lines, lines.abs()], -1).unbind(1)
    seam = _relation(last, first)
    beside = (_relation(first, second) + _relation(before_last, last)) / 2
    apart = (_relation(first, middle) + _relation(middle, last)) / 2
    return bool((seam - beside).norm() < (seam - apart).norm() / 2)


def _relation(first: Tensor, second: Tensor) -> Tensor:
    """Mean squared differences of two lines, straight across and along both diagonals."""
    pairs = (first, second), (first[:, 1:], second[:, :-1]), (first[:, :-1], second[:, 1:])
    return torch.stack([(one - other).square().mean((0, 1)) for one, other in pairs])


def _earlier_offsets(radius: int) -> Tensor:
    span = range(-radius, radius + 1)
    offsets = [(row, column) for row in span for column in span if (row, column) < (0, 0)]
    return torch.tensor(sorted(offsets, key=lambda offset: offset[0] ** 2 + offset[1] ** 2))


def _boxes(radius: int, side: int) -> Tensor:
    """Each block's first row, the row after it, its first column and the column after it, from its cell."""
    boxes: list[tuple[int, int, int, int]] = []
    inner = radius
    while inner < max(side / 3, radius + 1) and len(boxes) < _MOST_RINGS * BLOCKS_IN_RING:
        outer = int(_GROWTH * inner)
        boxes += [
            (-inner, 1, -outer, -inner),
            (-outer, -inner, -outer, -inner),
            (-outer, -inner, -inner, inner + 1),
            (-outer, -inner, inner + 1, outer + 1),
            (-inner, 0, inner + 1, outer + 1),
        ]
        inner = outer
    return torch.tensor(boxes)


def _looked_up(table: Tensor, rows: Tensor) -> Tensor:
    return table.index_select(0, rows.flatten()).view(*rows.shape, -1)
