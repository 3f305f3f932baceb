"""All that is known at a cell before its value: the inputs of the law, none of which depends on θ."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.likelihoods.field.kriging import ENDS, Kriging
from mtsinfer.neural.likelihoods.field.neighbours import BLOCKS_IN_RING, Neighbourhood
from mtsinfer.neural.likelihoods.field.planes import (
    MEAN_SHAPES,
    SPREAD_SHAPES,
    FieldCoding,
    owners,
    planes_of,
)

# So many cells' regressions are gathered at a time.
_PIECE = 1024
# The law is told which of this many nearest cells are missing.
_FLAGGED = 4
# For each plane: its mean's shapes as they are and as the regression misses them, its spread's, and its lack.
PLACE_TERMS = 2 * MEAN_SHAPES + SPREAD_SHAPES + 1 + ENDS


class Surroundings(NamedTuple):
    """Of c cells in n fields with p planes.

    Attributes:
        neighbours: ``(n, c, p, 1 + f)``: what :class:`Kriging` makes of each plane, less its level.
        level: ``(c, p)``, the mean at the centre of the runs.
        spread: ``(c, p)``, of what the regression leaves over.
        shapes: ``(c, p, shapes, 1 + f)``: the same of each shape of the mean, with what the regression
            misses of it, in spreads, in place of its prediction.
        place: ``(c, p · PLACE_TERMS)``: the terms whose weights depend on θ.
        flags: ``(c, g)``: which inputs are missing.
        seen: ``(c, kept channels)``, 1 where a value counts.
    """

    neighbours: Tensor
    level: Tensor
    spread: Tensor
    shapes: Tensor
    place: Tensor
    flags: Tensor
    seen: Tensor

    def placed(self, place: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*map(place, self))


class Site:
    """A field's grid with one pattern of gaps. ``seen`` ``(cells, kept channels)`` marks what is there."""

    def __init__(self, field: FieldCoding, around: Neighbourhood, seen: Tensor) -> None:
        self._field = field
        self._around = around
        self._seen = seen[:, owners(field.categories)].float()
        self._krigings = [
            Kriging(around, covariance, own)
            for covariance, own in zip(field.covariances, self._seen.T, strict=True)
        ]
        level = torch.stack([maps.level for maps in field.means], 1)
        spread = torch.stack([kriging.spread for kriging in self._krigings], 1)
        lack = torch.stack([kriging.lack for kriging in self._krigings], 1)
        shapes = torch.stack([self._kriged_shapes(plane) for plane in range(len(field.means))], 1)
        maps = [
            torch.cat([means.level[None], means.shapes[1:], spreads.level[None], spreads.shapes[1:]]).T
            for means, spreads in zip(field.means, field.spreads, strict=True)
        ]
        place = torch.cat([_standardized(torch.cat([shapes[..., 0], torch.stack(maps, 1)], 2)), lack], 2)
        shapes = shapes[:, :, : max(int(means.shapes.any(1).sum()) for means in field.means)].contiguous()
        self._constant = level, spread, shapes, place.flatten(1), self._flags(seen), seen.float()

    def __deepcopy__(self, memo: Any) -> Self:
        """It never changes, and may be large, so all copies of a network share it."""
        return self

    def centred(self, scores: Tensor, cells: Any = slice(None)) -> Tensor:
        """``(p, c, n)``: the planes of ``scores`` ``(n, c, channels)`` less their level, and 0 in a gap."""
        planes = [
            plane.T
            for channel, count in enumerate(self._field.categories)
            for plane in planes_of(scores[..., channel], count)
        ]
        level = self._constant[0]
        return (torch.stack(planes) - level[cells].T[..., None]) * self._seen[cells].T[..., None]

    def tables(self, scores: Tensor) -> list[Tensor]:
        return [self._around.table(plane) for plane in self.centred(scores)]

    def enter(self, tables: list[Tensor], cell: Tensor, scores: Tensor) -> None:
        """Add the ``scores`` ``(n, 1, kept channels)`` of one ``cell`` to the tables of those before it."""
        for table, values in zip(tables, self.centred(scores, cell), strict=True):
            self._around.enter(table, int(cell), values[0])

    def surroundings(self, tables: list[Tensor], cells: Tensor) -> Surroundings:
        kriged = [kriging(table, cells) for kriging, table in zip(self._krigings, tables, strict=True)]
        neighbours = (kriged[0][:, :, None] if len(kriged) == 1 else torch.stack(kriged, 2)).transpose(0, 1)
        return Surroundings(neighbours, *(part.index_select(0, cells) for part in self._constant))

    def _kriged_shapes(self, plane: int) -> Tensor:
        kriging = self._krigings[plane]
        shapes = self._field.means[plane].shapes.T
        table = self._around.table((shapes * self._seen[:, plane, None]).contiguous())
        kriged = torch.cat([kriging(table, cells) for cells in torch.arange(len(shapes)).split(_PIECE)])
        kriged[..., 0] = (shapes - kriged[..., 0]) / kriging.spread[:, None]
        return kriged

    def _flags(self, seen: Tensor) -> Tensor:
        around = self._around
        missing = 1 - torch.stack([kriging.present for kriging in self._krigings]).float().mean(0)
        rings = missing[:, around.near : around.near + around.blocks].unflatten(1, (-1, BLOCKS_IN_RING))
        seams = (1 - missing[:, around.near + around.blocks :])[:, :_FLAGGED]
        seams = functional.pad(seams, (0, _FLAGGED - seams.shape[1]))
        return torch.cat([missing[:, :_FLAGGED], seams, rings.mean(2), 1 - seen.float()], 1)

    @property
    def flag_count(self) -> int:
        return self._constant[-2].shape[1]


def _standardized(maps: Tensor) -> Tensor:
    """A flat map becomes 0."""
    centred = maps - maps.mean(0)
    spread = centred.square().mean(0).sqrt()
    return centred / spread.where(spread > 1e-4 * maps.abs().amax(0), torch.inf)
