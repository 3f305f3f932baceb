"""Bands of outputs simulated at the answer, with the observation drawn over them."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mtsinfer.report.canvas import (
    DARK,
    LIGHT,
    LITERAL,
    MIDDLE,
    NARROW,
    OBSERVED,
    WIDE,
    label,
    panel,
    span,
    styled,
)
from mtsinfer.report.courses import QUANTILES, bands_of, condition_plots, draw_bands, series_plots
from mtsinfer.report.logs import log_plots
from mtsinfer.report.maps import map_plots
from mtsinfer.report.wording import is_series
from mtsinfer.results.record import FitRecord

_MOST_PANELS = 6
# From this many observations on, their histogram says more than their marks.
_MANY = 30
# Standardized observations beyond this are drawn at the edge.
_FARTHEST = 4.0


def predictive_plots(record: FitRecord, width: float = WIDE) -> list[tuple[Figure, str]]:
    """Figures that suit the outputs' shape and scales, each with a sentence on how to read it."""
    if record.events is not None and record.predictive_events:
        with styled():
            return list(log_plots(record.events, record.predictive_events, width))
    if record.grid is not None and record.observed[0].isfinite().any():
        with styled():
            return list(map_plots(record, width))
    if len(record.predictive) and is_series(record):
        with styled():
            return list(series_plots(record, width))
    with styled():
        conditioned = (
            list(condition_plots(record)) if record.context is not None and len(record.predictive) else []
        )
    return (
        _column_plots(record, NARROW if conditioned and len(record.output_names) == 1 else width)
        + conditioned
    )


def _column_plots(record: FitRecord, width: float) -> list[tuple[Figure, str]]:
    observed, names = record.observed.numpy(), record.output_names
    simulated = record.predictive.numpy().reshape(-1, len(names))
    simulated = simulated[np.isfinite(simulated).any(1)]
    bands = bands_of(simulated) if len(simulated) else None
    with styled():
        if _is_series(names, observed, bands):
            plots = [_series(observed, bands, names, width)]
            if bands is not None and np.median(bands[-1] - bands[0]) < 0.03 * np.ptp(bands):
                plots.append(_standardized(observed, simulated, names, width))
            return plots
        if len(names) > _MOST_PANELS and bands is not None:
            return [_standardized(observed, simulated, names, width)]
        one = _histogram if len(observed) >= _MANY else _marks
        width = width if len(names) == 1 else NARROW
        return [
            one(values[np.isfinite(values)], runs[np.isfinite(runs)], name, width)
            for values, runs, name in zip(observed.T, simulated.T, names[:_MOST_PANELS], strict=False)
            if np.isfinite(np.r_[values, runs]).any()
        ]


def _is_series(names: list[str], observed: np.ndarray, bands: np.ndarray | None) -> bool:
    """Whether the columns are numbered alike and share a scale, so that one axis serves them all."""
    if len(names) < 5 or len({re.sub(r"[\d.]+", "", name) for name in names}) > 1:
        return False
    sizes = np.abs(observed).max(0) if bands is None else bands[-1] - bands[0]
    sizes = sizes[sizes > 0]
    return not len(sizes) or sizes.max() < 1e3 * np.quantile(sizes, 0.2)


def _series(
    observed: np.ndarray, bands: np.ndarray | None, names: list[str], width: float
) -> tuple[Figure, str]:
    figure, axes, places = _columns_panel("Outputs in order", names, width)
    if bands is not None:
        draw_bands(axes, places, bands)
    _points(axes, places, observed)
    return figure, _note_on_rows("The observed outputs over the simulated ones.", observed)


def _standardized(
    observed: np.ndarray, simulated: np.ndarray, names: list[str], width: float
) -> tuple[Figure, str]:
    bands = bands_of(simulated)
    scale = (bands[4] - bands[0]) / 2
    # A rare count has no width between its quantiles, and a constant none at all.
    scale = np.where(scale > 0, scale, np.ptp(simulated, axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.isnan(observed)
        bands, observed = (np.nan_to_num((values - bands[2]) / scale) for values in (bands, observed))
    observed[gaps] = np.nan
    figure, axes, places = _columns_panel("Each output on its own scale", names, width)
    thickness = min(12.0, 42 * width / len(names))
    axes.vlines(places, bands[0], bands[4], color=LIGHT, linewidth=thickness)
    axes.vlines(places, bands[1], bands[3], color=MIDDLE, linewidth=thickness)
    axes.axhline(0, color=DARK, linewidth=1)
    _points(axes, places, np.where(np.abs(observed) <= _FARTHEST, observed, np.nan))
    for side, marker in ((1, "^"), (-1, "v")):
        beyond = places[(side * observed > _FARTHEST).any(0)]
        axes.plot(beyond, np.full(len(beyond), side * _FARTHEST), marker, color=OBSERVED, markersize=7)
    text = "Distances from each output's median, in half-widths of its 90% band; a triangle is off the scale."
    return figure, _note_on_rows(text, observed)


def _columns_panel(title: str, names: list[str], width: float) -> tuple[Figure, Axes, np.ndarray]:
    places = np.arange(len(names))
    shown = places[:: -(-len(names) // int(5 * width))]
    texts = [label(names[index], 18) for index in shown]
    longest = max(map(len, texts))
    upright = len(texts) * (longest + 1) > 13 * (width - 0.9)
    below = 0.25 + 0.068 * longest if upright else 0.35
    figure, axes = panel(title, width, 1.6 + 0.15 * width + below, below)
    axes.set_xticks(shown, texts, rotation=90 * upright, **LITERAL)
    return figure, axes, places


def _points(axes: Axes, places: np.ndarray, observed: np.ndarray) -> None:
    rows = observed[:: -(-len(observed) // _MANY)]
    size = 5 if rows.size <= 60 else 2.5
    alpha = 1 if len(rows) == 1 else 0.55
    axes.plot(np.tile(places, len(rows)), rows.ravel(), "o", color=OBSERVED, ms=size, mew=0, alpha=alpha)


def _note_on_rows(text: str, observed: np.ndarray) -> str:
    return text if len(observed) <= _MANY else f"{text} The points are an even sample of the observations."


def _marks(observed: np.ndarray, simulated: np.ndarray, name: str, width: float) -> tuple[Figure, str]:
    figure, axes = panel(name, width, below=0.4)
    if len(simulated):
        edges = _edges(simulated, span(simulated), min(max(int(np.sqrt(len(simulated))), 5), 40))
        counts = np.histogram(simulated, edges)[0]
        low, lower, _, upper, high = np.quantile(simulated, QUANTILES)
        axes.stairs(counts, edges, color=DARK, linewidth=1)
        for start, stop, color in ((low, high, LIGHT), (lower, upper, MIDDLE)):
            axes.stairs(counts * ((edges[1:] > start) & (edges[:-1] <= stop)), edges, fill=True, color=color)
    axes.vlines(
        observed, 0, 1 if len(observed) < 4 else 0.3, OBSERVED, lw=1.8, transform=axes.get_xaxis_transform()
    )
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    return figure, "Each observed value is a line over the histogram of the simulated ones."


def _histogram(observed: np.ndarray, simulated: np.ndarray, name: str, width: float) -> tuple[Figure, str]:
    figure, axes = panel(name, width, 2.3 if width < WIDE else 3.1, below=0.4)
    spans = np.array([span(values) for values in (observed, simulated) if len(values)])
    bins = min(max(int(1.5 * len(observed) ** 0.4), 8), 36)
    edges = _edges(np.r_[observed, simulated], (spans.min(), spans.max()), bins)
    seen, expected = (
        np.histogram(values.clip(edges[0], edges[-1]), edges)[0] for values in (observed, simulated)
    )
    if len(simulated):
        # The bins' chances are themselves known only from finitely many simulations.
        generator = np.random.default_rng(0)
        counts = generator.multinomial(len(observed), generator.dirichlet(expected + 0.1, 2000))
        bands = np.quantile(counts, QUANTILES, axis=0)
        axes.stairs(bands[4], edges, baseline=bands[0], fill=True, color=LIGHT)
        axes.stairs(bands[3], edges, baseline=bands[1], fill=True, color=MIDDLE)
        axes.stairs(bands[2], edges, baseline=None, color=DARK, linewidth=1.2)
    axes.plot(edges[:-1] + np.diff(edges) / 2, seen, "o", color=OBSERVED, markersize=4, clip_on=False)
    axes.set_ylim(bottom=0)
    axes.set_ylabel("observations")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure, "Observed and simulated counts in each bin; the outermost bins include the tails."


def _edges(values: np.ndarray, limits: tuple[float, float], bins: int) -> np.ndarray:
    """Bin edges, which fall between the integers where the values are counts."""
    low, high = limits
    if (values == values.round()).all() and max(abs(low), abs(high)) < 1e15:
        low, high = np.floor(low), np.ceil(high)
        step = np.ceil((high - low + 1) / bins)
        return low - 0.5 + step * np.arange(np.ceil((high - low + 1) / step) + 1)
    return np.linspace(low, high, bins + 1)
