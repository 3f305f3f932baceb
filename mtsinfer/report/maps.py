"""A field beside simulated ones, and how its correlation falls with distance."""

from collections.abc import Iterator

import matplotlib
import numpy as np
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mtsinfer.data.dataset import MOST_CATEGORIES
from mtsinfer.diagnostics.dependence import channel_names
from mtsinfer.diagnostics.fields import correlation_by_distance
from mtsinfer.report.canvas import GREY, INK, LITERAL, OBSERVED, WIDE, label, panel
from mtsinfer.report.courses import bands_of, draw_bands
from mtsinfer.results.record import FitRecord

_MOST_CHANNELS = 4
_MOST_OBSERVED = 10
_SIMULATED = 3
# The bands of the correlation are from this many fields, at this many distances.
_MOST_RUNS = 200
_MOST_DISTANCES = 16
# The colour scale leaves out this share of the values at each end, or one outlier would take it all.
_CLIPPED = 0.002
# In inches: the room beside the maps, above each, between them, and for the colour scale.
_MARGIN = 0.1
_HEADING = 0.25
_BETWEEN = 0.08
_SCALE = 0.7
# A long strip is drawn no further from a square than this.
_MOST_OBLONG = 2.0


def map_plots(record: FitRecord, width: float) -> Iterator[tuple[Figure, str]]:
    """For each channel, the first observed map beside simulated ones, and then the correlations."""
    grid = record.grid
    assert grid is not None
    observed = record.observed.numpy().reshape(-1, *grid)[:_MOST_OBSERVED]
    simulated = record.predictive.numpy().reshape(-1, *grid)
    if record.context is not None and record.predictive_context is not None:
        # Fields under the conditions of the one that is shown come first.
        apart = (record.predictive_context - record.context[0]).abs().sum(1)
        simulated = simulated[apart.argsort(stable=True).numpy()]
    simulated = simulated[:_MOST_RUNS]
    if record.settings.get("missing") != "outcome":
        simulated = np.where(np.isnan(observed[0]), np.nan, simulated)
    for channel, name in enumerate(channel_names(record.output_names, grid.channels)[:_MOST_CHANNELS]):
        data = observed[..., channel]
        runs = simulated[..., channel]
        if np.isfinite(data[0]).any():
            yield _maps([data[0], *runs[:_SIMULATED]], name, width)
            if len(runs):
                yield _correlations(data, runs, name, width)


def _maps(fields: list[np.ndarray], name: str, width: float) -> tuple[Figure, str]:
    across = 1 + _SIMULATED if width >= WIDE else 2
    down = -(-len(fields) // across)
    wide = (width - _MARGIN - _SCALE) / across - _BETWEEN
    high = wide * float(np.clip(fields[0].shape[0] / fields[0].shape[1], 1 / _MOST_OBLONG, _MOST_OBLONG))
    height = down * (high + _HEADING) + _HEADING + _MARGIN
    figure = Figure(figsize=(width, height))
    figure.text(
        _MARGIN / width, 1 - 0.07 / height, label(name, int(11 * width)), va="top", color=INK, **LITERAL
    )
    values = np.concatenate([field[np.isfinite(field)] for field in fields])
    colours, scale, levels = _colours(values)
    for place, field in enumerate(fields):
        row, column = divmod(place, across)
        left = _MARGIN + column * (wide + _BETWEEN)
        bottom = _MARGIN + (down - 1 - row) * (high + _HEADING)
        axes = figure.add_axes((left / width, bottom / height, wide / width, high / height))
        image = axes.imshow(
            field, colours.with_extremes(bad="#d9d9d9"), scale, aspect="auto", interpolation="nearest"
        )
        axes.set_title(
            "simulated" if place else "observed", color=GREY if place else OBSERVED, fontsize=8, pad=3
        )
        axes.set_axis_off()
    room = (width - _SCALE) / width, _MARGIN / height, 0.12 / width, 1 - (2 * _HEADING + _MARGIN) / height
    bar = figure.colorbar(image, figure.add_axes(room))
    if levels is not None:
        bounds = _bounds(levels)
        bar.set_ticks((bounds[1:] + bounds[:-1]) / 2, labels=[f"{level:g}" for level in levels])
        bar.minorticks_off()
    gaps = " Grey cells have no value." * any(np.isnan(field).any() for field in fields)
    return figure, f"The maps share one colour scale, and should look alike in their patches and grain.{gaps}"


def _colours(values: np.ndarray) -> tuple[Colormap, Normalize, np.ndarray | None]:
    """A few values get a colour each, and are returned too."""
    levels = np.unique(values)
    colours = matplotlib.colormaps["viridis"]
    if not 1 < len(levels) <= MOST_CATEGORIES:
        low, high = np.quantile(values, [_CLIPPED, 1 - _CLIPPED])
        return colours, Normalize(low, high) if low < high else Normalize(levels[0], levels[-1]), None
    own = ListedColormap(colours(np.linspace(0, 1, len(levels))))
    return own, BoundaryNorm(_bounds(levels), len(levels)), levels


def _bounds(levels: np.ndarray) -> np.ndarray:
    middles = (levels[1:] + levels[:-1]) / 2
    return np.r_[2 * levels[0] - middles[0], middles, 2 * levels[-1] - middles[-1]]


def _correlations(data: np.ndarray, runs: np.ndarray, name: str, width: float) -> tuple[Figure, str]:
    distances = np.unique(np.geomspace(1, max(data.shape[1:]) // 2, _MOST_DISTANCES).round().astype(int))
    figure, axes = panel(f"{name}: correlation by distance", width, 2.4)
    draw_bands(axes, distances, bands_of(correlation_by_distance(runs, distances.tolist())))
    for curve in correlation_by_distance(data, distances.tolist()):
        axes.plot(distances, curve, "o-", color=OBSERVED, linewidth=0.8, markersize=3)
    axes.set_xlabel("cells apart, along a row or a column", fontsize=8, labelpad=2)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure, "The observed correlation between cells should stay within the simulated bands."
