"""Many simple statistics of an observation, each with a name that a user understands."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.dependence import channel_names
from mtsinfer.neural.robust.layout import shape_of

# Where two statistics conflict, the one of lower rank is kept.
_LEVEL, _SHARE, _TREND, _SPREAD, _DEPENDENCE, _DETAIL = range(6)
# A value is an atom where the data have it this often, and in this share.
_LEAST_REPEATS = 3
_ATOM_SHARE = 0.1
_QUANTILES = (0.5, 0.1, 0.9, 0.25, 0.75)
_LAGS = (2, 3, 5, 10, 30)
_CLUSTERING_LAGS = (1, 5)
# A course is cut into this many parts, each with a level of its own.
_PARTS = 6
# A channel is correlated with so many before it.
_NEIGHBOURS = 3
# So many values give a channel a range. Runs are cut off one such range beyond it, which tames wild tails.
_LEAST_VALUES = 8
_CHUNK = 500_000

# A statistic's rank, its name, and its value for each observation.
_Statistic = tuple[int, str, Tensor]


@dataclass(frozen=True)
class _Channel:
    """The statistics of one channel take their landmarks from its ``observed`` values, which have no gaps.

    Attributes:
        stand_in: the number that stands for an empty cell, if that is an outcome.
    """

    name: str
    observed: Tensor
    stand_in: float | None

    @cached_property
    def atom(self) -> float | None:
        levels, counts = self.observed.unique(return_counts=True)
        common = counts.max() >= max(_LEAST_REPEATS, _ATOM_SHARE * len(self.observed))
        return float(levels[counts.argmax()]) if common and len(levels) > 2 else None

    @cached_property
    def is_binary(self) -> bool:
        """Its mean then says all about its distribution."""
        return len(self.observed) >= _LEAST_VALUES and len(self.observed.unique()) <= 2

    @cached_property
    def cuts(self) -> list[float]:
        if len(self.observed) < _LEAST_VALUES or self.is_binary:
            return []
        ordered = self.observed.sort().values
        cuts = (float(ordered[round(share * (len(ordered) - 1))]) for share in _QUANTILES)
        return [cut for cut in dict.fromkeys(cuts) if cut != self.atom]

    def clipped(self, values: Tensor) -> Tensor:
        low, high = self.observed.aminmax()
        if len(self.observed) < _LEAST_VALUES or low == high:
            return values
        return values.clamp(2 * low - high, 2 * high - low)

    def tamed(self, values: Tensor) -> Tensor:
        """On a scale on which no single value decides a correlation."""
        middle = self.observed.median()
        unit = float((self.observed - middle).abs().mean()) or 1.0
        return ((values - middle) / unit).asinh()


class Bank:
    """The statistics that suit some ``data``, the simplest first.

    Those of several observations are averaged, so a row's statistics are such as its square.

    Attributes:
        plain: which of them are plain means.
        observed: ``(N, q)``, those of the data.
    """

    def __init__(self, data: Dataset) -> None:
        self._shape = shape_of(data)
        self._gaps = data.values.isnan()
        count = self._shape[-1]
        names = data.names if len(self._shape) == 1 else channel_names(data.names, count)
        columns = data.values.reshape(-1, count).T
        stand_ins = [None] * count if data.stand_ins is None else data.stand_ins.tolist()
        self._channels = {
            index: _Channel(name, column[column.isfinite()], stand_ins[index])
            for index, (name, column) in enumerate(zip(names, columns, strict=True))
            if column.isfinite().any()
        }
        found = self._statistics(data.values)
        self.names = [name for _, name, _ in found]
        self.plain = [rank == _LEVEL for rank, _, _ in found]
        self.observed = torch.stack([values for _, _, values in found], -1)

    def __call__(self, outputs: Tensor) -> Tensor:
        """``(n, q)`` for runs, which get the observations' gaps in turn."""
        table = outputs.new_empty(len(outputs), len(self.names))
        for rows in torch.arange(len(outputs)).split(max(_CHUNK // outputs.shape[1], 1)):
            found = self._statistics(outputs[rows].masked_fill(self._gaps[rows % len(self._gaps)], torch.nan))
            table[rows] = torch.stack([values for _, _, values in found], -1)
        return table

    def _statistics(self, values: Tensor) -> list[_Statistic]:
        values = values.reshape(len(values), *self._shape)
        channels = [(each, each.clipped(values[..., index])) for index, each in self._channels.items()]
        if len(self._shape) > 1:
            found = _of_courses(channels)
        elif len(self._gaps) > 1:
            found = _of_rows(channels)
        else:
            found = ((_LEVEL, channel.name, own) for channel, own in channels)
        # Landmarks that differ only beyond the digits of a name are one.
        return sorted({each[1]: each for each in found}.values(), key=lambda each: each[0])


def _of_rows(channels: list[tuple[_Channel, Tensor]]) -> Iterator[_Statistic]:
    for index, (channel, values) in enumerate(channels):
        yield from _of_distribution(channel, values[:, None], channel.observed.mean())
        for other, theirs in channels[max(index - _NEIGHBOURS, 0) : index]:
            products = channel.tamed(values) * other.tamed(theirs)
            yield _DEPENDENCE, f"the correlation of {other.name} and {channel.name}", products


def _of_courses(channels: list[tuple[_Channel, Tensor]]) -> Iterator[_Statistic]:
    earlier: list[tuple[str, Tensor]] = []
    for channel, values in channels:
        name = channel.name
        flat = values.flatten(1)
        yield from _of_distribution(channel, flat, flat.nanmean(1, True))
        yield _TREND, f"the trend of {name}", _trend(values)
        tamed = channel.tamed(values).float()
        yield from _of_course(name, tamed)
        standard = _standardized(tamed)
        for other, theirs in earlier[-_NEIGHBOURS:]:
            yield _DEPENDENCE, f"the correlation of {other} and {name}", _mean(theirs * standard)
            yield _DETAIL, f"how {name} follows {other}", _lagged(theirs, standard, 1)
            yield _DETAIL, f"how {other} follows {name}", _lagged(standard, theirs, 1)
        earlier.append((name, standard))


def _of_distribution(channel: _Channel, values: Tensor, centre: Tensor) -> Iterator[_Statistic]:
    """``values`` are ``(n, T)``, with a single step for a row."""
    name = channel.name
    # It carries the gaps into a comparison, which would count them as false.
    gaps = 0 * values
    yield _LEVEL, f"the mean of {name}", _mean(values)
    if channel.is_binary:
        return
    if channel.atom is not None:
        place = "that is empty" if channel.atom == channel.stand_in else f"at {channel.atom:g}"
        yield _SHARE, f"the share of {name} {place}", _mean(gaps + (values == channel.atom))
    yield _SPREAD, f"the spread of {name}", _mean((values - centre).square())
    for cut in channel.cuts:
        yield _DETAIL, f"the share of {name} above {cut:.4g}", _mean(gaps + (values > cut))


def _of_course(name: str, values: Tensor) -> Iterator[_Statistic]:
    """``values`` are ``(n, T)`` for a series, and ``(n, H, W)`` for a field."""
    axes = range(1, values.ndim)
    shortest = min(values.shape[1:])
    distance = "lag" if values.ndim == 2 else "distance"
    standard = _standardized(values)
    sizes = _standardized(standard.abs())
    changes = torch.cat([values.diff(dim=axis).flatten(1) for axis in axes], 1)
    yield _DEPENDENCE, f"the autocorrelation of {name} at {distance} 1", _lagged(standard, standard, 1)
    yield _DEPENDENCE, f"the size of the changes in {name}", _mean(changes.abs())
    for lag in (lag for lag in _LAGS if lag <= shortest / 4):
        yield _DETAIL, f"the autocorrelation of {name} at {distance} {lag}", _lagged(standard, standard, lag)
    for lag in (lag for lag in _CLUSTERING_LAGS if lag <= shortest / 4):
        yield (
            _DETAIL,
            f"the clustering of large values of {name} at {distance} {lag}",
            _lagged(sizes, sizes, lag),
        )
    yield _DETAIL, f"the skew of the changes in {name}", _mean(_standardized(changes) ** 3)
    unit = "steps" if values.ndim == 2 else "rows"
    ends = torch.linspace(0, values.shape[1], min(_PARTS, values.shape[1]) + 1).round().long().tolist()
    for start, end in itertools.pairwise(ends):
        yield _DETAIL, f"the level of {name} in {unit} {start + 1} to {end}", _mean(values[:, start:end])


def _trend(values: Tensor) -> Tensor:
    """The covariance with the place along the first axis."""
    rows = values.reshape(*values.shape[:2], -1)
    places = torch.linspace(-1, 1, rows.shape[1]).to(rows)[:, None]
    return _mean((rows - _mean(rows)[:, None, None]) * places)


def _lagged(first: Tensor, second: Tensor, lag: int) -> Tensor:
    """The mean product of each value of ``first`` with those of ``second`` that lie ``lag`` further on."""
    products = [
        _mean(first.narrow(axis, 0, size - lag) * second.narrow(axis, lag, size - lag))
        for axis, size in enumerate(first.shape[1:], 1)
    ]
    return torch.stack(products).mean(0)


def _standardized(values: Tensor) -> Tensor:
    shape = (-1, *[1] * (values.ndim - 1))
    centred = values - _mean(values).to(values).view(shape)
    # A course that never moves has only its rounding left, which must not pass for a correlation.
    return centred / (_mean(centred.square()).to(values).view(shape) + 1e-10).sqrt()


def _mean(values: Tensor) -> Tensor:
    return values.flatten(1).nanmean(1).double()
