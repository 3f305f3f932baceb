"""A field as planes of numbers: one for each channel with an order, and one for each category of another."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mtsinfer.data.dataset import MOST_CATEGORIES, Dataset, Grid
from mtsinfer.neural.coding.cells import Cells
from mtsinfer.neural.coding.outputs import OutputCoding
from mtsinfer.neural.likelihoods.field.kriging import covariances
from mtsinfer.neural.likelihoods.field.maps import Maps
from mtsinfer.neural.likelihoods.field.neighbours import Neighbourhood, wrapped_sides
from mtsinfer.neural.state import Runs

# Scales are fitted to this many cells.
_FITTED_CELLS = 30_000
# Coding is fastest for about this many values at a time.
_CODED_VALUES = 100_000
# A channel with few values holds counts and not categories where its largest is this rare.
_RARE = 0.002
# How many shapes may describe the effect of θ on a plane's mean, and on its spread. One of each is flat.
MEAN_SHAPES = 9
SPREAD_SHAPES = 3


@dataclass(frozen=True)
class FieldCoding:
    """What the runs of a field show without training.

    Attributes:
        categories: for each kept channel their number, or 0 where its values have an order.
        wrapped: whether the rows wrap around, and the columns.
        fixed: ``(cells, kept channels)``: the value of a cell that never varied, and NaN elsewhere.
        means: for each plane, and ``spreads`` likewise of how far its cells lie from their mean.
        covariances: for each plane, of a cell and its inputs, in all runs and at the ends of θ.
    """

    grid: Grid
    categories: list[int]
    wrapped: list[bool]
    fixed: Tensor
    means: list[Maps]
    spreads: list[Maps]
    covariances: Tensor

    @classmethod
    def fit(
        cls, grid: Grid, categories: list[int], fixed: Tensor, conditions: Tensor, scores: Tensor
    ) -> Self:
        """From the ``scores`` ``(n, cells, kept channels)`` of runs, and their scaled ``conditions``."""
        shape = len(scores), grid.height, grid.width
        means, spreads, misses = [], [], []
        for channel, count in enumerate(categories):
            for plane in planes_of(scores[..., channel], count):
                means.append(Maps.fit(conditions, plane.reshape(shape), MEAN_SHAPES))
                missed = means[-1].misses(conditions, plane)
                spreads.append(Maps.fit(conditions, missed.abs().view(shape), SPREAD_SHAPES))
                misses.append(missed)
        wrapped = wrapped_sides(torch.stack(misses, -1).view(*shape, -1))
        around = Neighbourhood(grid, wrapped)
        found = [
            covariances(around, missed.T, fixed[:, channel].isnan(), conditions)
            for missed, channel in zip(misses, owners(categories), strict=True)
        ]
        return cls(grid, categories, wrapped, fixed, means, spreads, torch.stack(found))


def plane_count(categories: int) -> int:
    """One of two categories tells the other."""
    return categories if categories > 2 else 1


def owners(categories: list[int]) -> list[int]:
    """The channel of each plane."""
    return [channel for channel, count in enumerate(categories) for _ in range(plane_count(count))]


def planes_of(scores: Tensor, categories: int) -> list[Tensor]:
    """Of one channel. The score of a category is its number."""
    if categories <= 2:
        return [scores]
    numbers = scores.round()
    return [(numbers == category).float() for category in range(categories)]


def coded_cells(coding: OutputCoding, outputs: Tensor, grid: Grid) -> Tensor:
    """``(n, cells, kept channels, 3)`` in float32."""
    cells = outputs.reshape(-1, grid.channels)
    coded = torch.empty(len(cells), len(coding.kept), 3)
    for start in range(0, len(cells), _CODED_VALUES):
        coded[start : start + _CODED_VALUES] = coding(cells[start : start + _CODED_VALUES])
    return coded.view(len(outputs), grid.cells, len(coding.kept), 3)


def fixed_cells(runs: Runs, rows: Tensor, observed: Tensor) -> Tensor:
    """``(k,)``: the value that a cell has in all those ``rows`` and in the data, such as land in a sea."""
    first = runs.outputs[rows[0]]
    same = ((observed == first) | observed.isnan()).all(0)
    for piece in rows.split(max(_CODED_VALUES // len(first), 1)):
        if not same.any():
            break
        same &= (runs.outputs[piece] == first).all(0)
    return first.where(same, torch.nan)


def cell_coding(
    theta: Tensor, outputs: Tensor, weights: Tensor, data: Dataset, fixed: Tensor
) -> tuple[OutputCoding, Tensor, list[int]]:
    """One coding for all cells, those that count ``(N, cells, kept)``, and each channel's categories."""
    assert data.grid is not None
    _, width, channels = data.grid
    varying = fixed.isnan().view(-1, channels)
    run = torch.multinomial(weights, _FITTED_CELLS, True)
    cell = torch.multinomial(varying.any(1).double() + 1e-30, _FITTED_CELLS, True)
    cells = outputs.view(len(outputs), -1, channels)
    beside = cell + torch.where(cell % width > 0, -1, 1)
    coding, seen = OutputCoding.fit(
        theta[run],
        cells[run, cell],
        torch.ones(_FITTED_CELLS, dtype=torch.float64),
        data.values.reshape(-1, channels),
        True,
        cells[run, beside],
        None if data.stand_ins is None else data.stand_ins[:channels],
    )
    found = {
        column: _categories(cells[run, cell, coding.kept[column]], coding.cells[column])
        for column in coding.cells
    }
    categories = {column: each for column, each in found.items() if each is not None}
    counts = [
        len(categories[column].levels) if column in categories else 0 for column in range(seen.shape[1])
    ]
    seen = seen.view(len(data.values), len(varying), -1) & varying[:, coding.kept]
    return dataclasses.replace(coding, cells=coding.cells | categories), seen, counts


def _categories(values: Tensor, ranks: Cells) -> Cells | None:
    """A coding that numbers the values, if they may be in no order."""
    levels, counts = values.unique(return_counts=True)
    if not 2 <= len(levels) <= MOST_CATEGORIES:
        return None
    if len(levels) > 2 and ranks.step and counts[-1] < _RARE * len(values):
        return None
    numbers = torch.arange(len(levels), dtype=torch.float64)[:, None]
    return Cells(levels, numbers + numbers.new_tensor([0, -0.5, 0.5]), float(levels.diff().min()))
