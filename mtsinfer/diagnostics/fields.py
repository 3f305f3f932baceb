"""Statistics of a whole field, by which an observed one is compared with simulated ones."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from mtsinfer.data.dataset import MOST_CATEGORIES, Grid
from mtsinfer.diagnostics.dependence import channel_names

_DISTANCES = (1, 2, 4, 8, 16, 32)
# Directions, large values and single categories are compared at these distances only.
_FEW_DISTANCES = (1, 4)
# Each channel is compared with this many before it.
_NEIGHBOURS = 3
# No cell's usual departure is taken as less than this share of the field's.
_LEAST_SIZE = 0.05
_TINY = 1e-12


def correlation_by_distance(fields: np.ndarray, distances: Sequence[int]) -> np.ndarray:
    """``(n, len(distances))`` from ``(n, H, W)``: of cells so far apart in a row or column. Gaps are NaN."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        variances = np.nanvar(fields, (1, 2))
        return np.stack([1 - _variogram(fields, each) / variances for each in distances], 1)


def field_statistics(
    observed: np.ndarray, draws: np.ndarray, names: Sequence[str], grid: Grid
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The statistics of ``observed`` ``(N, k)`` and of ``draws``, which get its gaps, and their names."""
    gaps = np.isnan(observed)
    both = np.concatenate([observed, np.where(gaps[np.arange(len(draws)) % len(gaps)], np.nan, draws)])
    channels = np.moveaxis(both.reshape(len(both), *grid), -1, 0)
    found: dict[str, np.ndarray] = {}
    earlier: list[tuple[str, np.ndarray]] = []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for name, values in zip(channel_names(names, grid.channels), channels, strict=True):
            departures = _departures(values)
            standard = departures - np.nanmean(departures, (1, 2), keepdims=True)
            standard /= np.nanstd(standard, (1, 2), keepdims=True)
            found |= {what.format(name): each for what, each in _of_values(departures, standard)}
            found |= {what.format(name): each for what, each in _of_places(standard)}
            found |= {what.format(name): each for what, each in _of_categories(values)}
            for other, theirs in earlier[-_NEIGHBOURS:]:
                found[f"the correlation of {name} and {other}"] = _mean(standard * theirs)
            earlier.append((name, standard))
    table = np.stack(list(found.values()), -1)
    return table[: len(observed)], table[len(observed) :], list(found)


def _departures(values: np.ndarray) -> np.ndarray:
    """From each cell's mean over all fields, in which the observed one is nothing special."""
    departures = values - np.nanmean(values, 0)
    sizes = np.nanmean(np.abs(departures), 0)
    return np.arcsinh(departures / (sizes + _LEAST_SIZE * np.nanmean(sizes) + 1e-300)).astype(np.float32)


def _of_values(departures: np.ndarray, standard: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "the level of {}", _mean(departures)
    yield "the spread of {}", np.nanstd(departures, (1, 2))
    yield "the skew of {}", _mean(standard * standard * standard)
    yield "the tails of {}", _mean(np.abs(standard))
    yield "the highest value of {}", np.nanmax(departures, (1, 2))
    yield "the lowest value of {}", np.nanmin(departures, (1, 2))


def _of_places(standard: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    _, height, width = standard.shape
    # On the log scale of 1 less a correlation, a smooth field's differences are not lost near 1.
    for distance in (each for each in _DISTANCES if each <= max(height, width) / 2):
        yield f"the correlation of {{}} at distance {distance}", _log(_variogram(standard, distance))
    sizes = np.abs(standard)
    for distance in (each for each in _FEW_DISTANCES if each <= min(height, width) / 2):
        down, across, falling, rising = (
            _log(_mean(_squared_changes(standard, distance * rows, distance * columns)))
            for rows, columns in ((1, 0), (0, 1), (1, 1), (1, -1))
        )
        yield f"how {{}} differs along rows and columns at distance {distance}", down - across
        yield f"how {{}} differs along the diagonals at distance {distance}", falling - rising
        clustering = correlation_by_distance(sizes, [distance])[:, 0]
        yield f"the clustering of large values of {{}} at distance {distance}", clustering
    for way, fields in (("top to bottom", standard), ("left to right", standard.swapaxes(1, 2))):
        yield f"the trend of {{}} from {way}", _mean(fields * np.linspace(-1, 1, fields.shape[1])[:, None])
        yield f"how {{}} wraps around from {way}", _log(_mean((fields[:, :1] - fields[:, -1:]) ** 2))
    around = standard[:, 2:, 1:-1] + standard[:, :-2, 1:-1] + standard[:, 1:-1, 2:] + standard[:, 1:-1, :-2]
    bends = np.abs(4 * standard[:, 1:-1, 1:-1] - around)
    yield "the sharpest spike in {}", _log(np.nanmax(bends, (1, 2)) / _mean(bends))


def _of_categories(values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """A few values may be in no order, and then each is looked at alone."""
    levels = np.unique(values[np.isfinite(values)])
    if not 2 < len(levels) <= MOST_CATEGORIES:
        return
    for level in levels:
        plane = np.where(np.isnan(values), np.nan, values == level).astype(np.float32)
        yield f"the share of {level:g} in {{}}", _mean(plane)
        yield f"the clustering of {level:g} in {{}}", correlation_by_distance(plane, [1])[:, 0]


def _variogram(fields: np.ndarray, distance: int) -> np.ndarray:
    """Half the mean squared difference, along whichever of rows and columns are long enough."""
    changes = (_squared_changes(fields, *step) for step in ((distance, 0), (0, distance)))
    return np.nanmean(np.concatenate([each.reshape(len(fields), -1) for each in changes], 1), 1) / 2


def _squared_changes(fields: np.ndarray, rows: int, columns: int) -> np.ndarray:
    fields = fields[..., ::-1] if columns < 0 else fields
    later = fields[:, rows:, abs(columns) :]
    return (later - fields[:, : later.shape[1], : later.shape[2]]) ** 2


def _mean(fields: np.ndarray) -> np.ndarray:
    return np.nanmean(fields, (1, 2))


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(values + _TINY)
