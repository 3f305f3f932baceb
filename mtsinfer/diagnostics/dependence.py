"""Statistics of a series' whole course, by which an observed one is compared with simulated ones."""

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

_LAGS = (1, 2, 3, 5, 10, 30, 100)
_NEIGHBOURS = 3
# A spike bends a series at three steps. The usual bend is a mean that is cut off at this quantile.
_SPIKE_BENDS = 3
_USUAL_SHARE = 0.8


def channel_names(names: Sequence[str], channels: int) -> list[str]:
    """The names of the first step's columns, without their step's number."""
    stems = [re.sub(r"_\d+$", "", name) for name in names[:channels]]
    return stems if len(set(stems)) == channels else [f"channel {index + 1}" for index in range(channels)]


def series_statistics(
    observed: np.ndarray, draws: np.ndarray, names: Sequence[str], channels: int
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The statistics of ``observed`` ``(N, T · m)`` and of ``draws``, which get its gaps, and their names."""
    gaps = np.isnan(observed)
    both = np.concatenate([observed, np.where(gaps[np.arange(len(draws)) % len(gaps)], np.nan, draws)])
    series = both.reshape(len(both), -1, channels)
    found: dict[str, np.ndarray] = {}
    earlier: list[tuple[str, np.ndarray]] = []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for name, values in zip(channel_names(names, channels), np.moveaxis(series, -1, 0), strict=True):
            # Each series counts alike in the median and the spread, so the observed one is nothing special.
            departures = values - np.nanmedian(values, 0)
            sizes = np.nanmean(np.abs(departures), 0)
            departures = np.arcsinh(departures / (sizes + 0.05 * np.nanmean(sizes) + 1e-300))
            found |= {what.format(name): statistic for what, statistic in _of_one_channel(departures)}
            found[f"the sharpest spike in {name}"] = _spikiness(values - np.nanmedian(values, 0))
            for other, theirs in earlier[-_NEIGHBOURS:]:
                pairs = {
                    0: (departures, theirs),
                    1: (departures[:, 1:], theirs[:, :-1]),
                    -1: (departures[:, :-1], theirs[:, 1:]),
                }
                found |= {
                    f"the correlation of {name} and {other} at lag {lag}": _correlation(*pair)
                    for lag, pair in pairs.items()
                }
            earlier.append((name, departures))
    table = np.stack(list(found.values()), -1)
    return table[: len(observed)], table[len(observed) :], list(found)


def _of_one_channel(departures: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    steps, changes = departures.shape[1], np.diff(departures)
    centered = departures - np.nanmean(departures, 1, keepdims=True)
    yield "the level of {}", np.nanmean(departures, 1)
    yield "the spread of {}", np.nanstd(departures, 1)
    yield "the skew of {}", _correlation(centered, centered**2)
    yield "the tails of {}", np.nanmean(np.abs(centered), 1) / np.nanstd(centered, 1)
    yield "the highest value of {}", np.nanmax(departures, 1)
    yield "the lowest value of {}", np.nanmin(departures, 1)
    yield "the size of the changes in {}", np.nanmean(np.abs(changes), 1)
    yield "the trend of {}", _correlation(departures, np.arange(steps)[None] + 0 * departures)
    yield "how the spread of {} follows its level", _correlation(np.abs(changes), departures[:, :-1])
    for lag in (lag for lag in _LAGS if lag <= steps / 4):
        yield (
            f"the autocorrelation of {{}} at lag {lag}",
            _correlation(departures[:, lag:], departures[:, :-lag]),
        )
        sizes = np.abs(centered)
        yield (
            f"the clustering of large values of {{}} at lag {lag}",
            _correlation(sizes[:, lag:], sizes[:, :-lag]),
        )
    power = np.abs(np.fft.rfft(np.nan_to_num(changes))) ** 2
    yield "the strongest cycle in {}", np.log(power.max(1) / power.mean(1))


def _spikiness(departures: np.ndarray) -> np.ndarray:
    """The log of how far a few steps stand out from their neighbours, over how far the others do."""
    bends = np.abs(np.diff(departures, 2))
    largest = np.sort(np.nan_to_num(bends), 1)[:, -_SPIKE_BENDS:].mean(1)
    usual = np.nanmean(np.minimum(bends, np.nanquantile(bends, _USUAL_SHARE, 1, keepdims=True)), 1)
    # Nearly all bends of a rare count are zero, and then the largest set the scale.
    return np.log(largest / np.maximum(usual, largest / bends.shape[1]))


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each row's correlation on Fisher's scale, whose tails are near normal."""
    first, second = (
        part - np.nanmean(part, 1, keepdims=True) for part in (first + 0 * second, second + 0 * first)
    )
    products = np.nansum(first * second, 1) / np.sqrt(np.nansum(first**2, 1) * np.nansum(second**2, 1))
    return np.arctanh(products.clip(-1 + 1e-9, 1 - 1e-9))
