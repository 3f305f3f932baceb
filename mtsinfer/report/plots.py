"""The pair plot: each parameter's marginal on the diagonal, and each pair's joint density below it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mtsinfer.priors.support import Levels
from mtsinfer.report.canvas import DARK, FAINT, INK, LIGHT, LITERAL, MIDDLE, ShownFigure, label, span, styled
from mtsinfer.report.densities import bin_numbers, enclosing_levels, smooth_density
from mtsinfer.report.draws import fixed_draws

DRAWS = 20_000
# Beyond this, axes of their own would take seconds to draw and their ticks could not be read.
MOST_WITH_AXES = 6
MOST_IN_MOSAIC = 30
_BINS, _MOSAIC_BINS = 96, 24
# A whole number with more values than this is drawn as a curve. Of the bars, at most _MOST_TICKS are named.
_MOST_BARS, _MOST_TICKS = 40, 5


def pair_plot(result: Any) -> Figure:
    """The pair plot of a posterior, or of an estimate's normal approximation."""
    draws, support = fixed_draws(result, DRAWS), getattr(result, "support", None)
    if support is None:
        return plot_pairs(draws, result.names)
    shown = support.varying.nonzero()[:, 0].tolist()
    return plot_pairs(draws[:, shown], [result.names[column] for column in shown], support[shown].discrete)


def plot_pairs(draws: np.ndarray, names: list[str], discrete: Mapping[int, Levels] | None = None) -> Figure:
    draws, bars = draws.astype(float), {}
    for column, levels in (discrete or {}).items():
        places = levels.position(torch.from_numpy(draws[:, column])).numpy()
        draws[:, column] = places + np.random.default_rng(column).uniform(-0.5, 0.5, len(places))
        if levels.values or np.ptp(places) < _MOST_BARS:
            bars[column] = levels
    with styled():
        if len(names) <= MOST_WITH_AXES:
            return _grid(draws, names, bars)
        shown = _most_correlated(draws, MOST_IN_MOSAIC)
        return _mosaic(draws[:, shown], [names[index] for index in shown])


def marginal_outline(values: np.ndarray, bins: int) -> np.ndarray:
    """The corners ``(bins + 2, 2)`` of a marginal density, scaled into the unit square."""
    density = smooth_density([bin_numbers(values, span(values), bins)], bins)
    heights = density / (density.max() or 1)
    return np.column_stack([np.r_[0, np.linspace(0, 1, bins), 1], np.r_[0, heights, 0]])


def _grid(draws: np.ndarray, names: list[str], bars: Mapping[int, Levels]) -> Figure:
    dim = len(names)
    cell = {1: 3.2, 2: 2.1, 3: 1.75, 4: 1.5}.get(dim, 1.3)
    left, bottom, gap = (0.95 if dim > 1 else 0.3), 0.65, 0.14
    tall = cell if dim > 1 else 1.9
    width, height = left + dim * (cell + gap) + 0.1, bottom + dim * (tall + gap)
    figure = ShownFigure(figsize=(width, height))
    limits = [span(column) for column in draws.T]
    numbers = [bin_numbers(column, each, _BINS) for column, each in zip(draws.T, limits, strict=True)]
    grids = [np.linspace(*each, _BINS) for each in limits]
    for row in range(dim):
        for column in range(row + 1):
            x, y = left + column * (cell + gap), bottom + (dim - 1 - row) * (tall + gap)
            axes = figure.add_axes((x / width, y / height, cell / width, tall / height))
            if row == column and row in bars:
                _bars(axes, draws[:, row])
            elif row == column:
                _marginal(axes, grids[row], smooth_density([numbers[row]], _BINS))
            else:
                _joint(
                    axes, grids[column], grids[row], smooth_density([numbers[row], numbers[column]], _BINS)
                )
            axes.set_xlim(limits[column])
            axes.set(xticks=[], yticks=[])
            if row == dim - 1:
                _label(axes.xaxis, names[column], draws[:, column], cell, bars.get(column))
            if column == 0 and row > 0:
                _label(axes.yaxis, names[row], draws[:, row], cell, bars.get(row))
    return figure


def _label(axis: Axis, name: str, values: np.ndarray, inches: float, levels: Levels | None) -> None:
    """Short ticks and a name. An offset goes into the name, as it would fall on the next panel."""
    text, (low, high) = label(name, int(13 * inches)), span(values)
    if levels is not None:
        places = np.arange(np.ceil(low), high + 1e-9)
        places = places[:: -(-len(places) // _MOST_TICKS) or 1]
        words = [levels.label(value) for value in levels.value(torch.from_numpy(places)).tolist()]
        axis.set_ticks(
            places, [label(word, max(int(15 * inches / max(len(words), 1)), 4)) for word in words], **LITERAL
        )
    elif np.isfinite(values).any():
        offset = 0.0
        if abs(low) > 1e3 * (high - low):
            offset = round(low, -int(np.ceil(np.log10(high - low))))
            text += f"\n{'−' if offset > 0 else '+'} {abs(offset):.15g}"
        margin = 0.04 * (high - low)
        locator = MaxNLocator(int(2.5 * inches) + 1, steps=[1, 2, 5, 10])
        ticks = np.asarray(locator.tick_values(low - offset, high - offset))
        ticks = ticks[(ticks >= low - offset) & (ticks <= high - offset - margin)]
        texts = [f"{tick if abs(tick) > 1e-6 * margin else 0:.5g}".replace("e+0", "e") for tick in ticks]
        crowded = sum(len(each) + 2 for each in texts) > 13 * inches
        axis.set_ticks(ticks[:: 1 + crowded] + offset, texts[:: 1 + crowded])
    axis.set_label_text(text, **LITERAL)


def _bars(axes: Axes, values: np.ndarray) -> None:
    axes.spines["left"].set_visible(False)
    places, counts = np.unique(values.round(), return_counts=True)
    axes.bar(places, counts / len(values), width=0.8, color=LIGHT, edgecolor=DARK, linewidth=0.8)
    axes.set_ylim(0, 1.2 * counts.max() / len(values))
    for place, count in zip(places, counts, strict=True) if len(places) <= _MOST_TICKS else ():
        axes.text(
            place,
            count / len(values),
            f"{count / len(values):.2f}",
            ha="center",
            va="bottom",
            size=7,
            color=INK,
            clip_on=True,
        )


def _marginal(axes: Axes, grid: np.ndarray, density: np.ndarray) -> None:
    axes.spines["left"].set_visible(False)
    if not density.any():
        axes.text(0.5, 0.5, "no standard error", ha="center", color=INK, transform=axes.transAxes)
        return
    axes.fill_between(grid, density, color=LIGHT, linewidth=0)
    axes.plot(grid, density, color=DARK, linewidth=1.3)
    axes.set_ylim(0, 1.06 * density.max())


def _joint(axes: Axes, across: np.ndarray, up: np.ndarray, density: np.ndarray) -> None:
    if density.any():
        # Ties and draws beyond the limits can make two levels equal.
        levels = enclosing_levels(density, (0.99, 0.9, 0.5)).clip(min=1e-3 * density.max()) * [
            0.998,
            0.999,
            1,
        ]
        axes.contourf(across, up, density, [*levels, 2 * density.max()], colors=[FAINT, MIDDLE, DARK])
    axes.set_ylim(up[0], up[-1])


def _most_correlated(draws: np.ndarray, count: int) -> list[int]:
    centred = np.nan_to_num(draws - draws.mean(0))
    unit = centred / np.linalg.norm(centred, axis=0).clip(min=1e-300)
    correlations = np.abs(unit.T @ unit)
    np.fill_diagonal(correlations, 0)
    return sorted(np.argsort(-correlations.max(0), kind="stable")[:count].tolist())


def _mosaic(draws: np.ndarray, names: list[str]) -> Figure:
    """All pairs as tiles of one image."""
    dim, bins, pitch = len(names), _MOSAIC_BINS, _MOSAIC_BINS + 2
    numbers = [bin_numbers(column, span(column), bins) for column in draws.T]
    image = np.full((dim * pitch, dim * pitch), np.nan)
    for row in range(dim):
        for column in range(row):
            density = smooth_density([numbers[row], numbers[column]], bins)[::-1]
            top, left = row * pitch + 1, column * pitch + 1
            image[top : top + bins, left : left + bins] = density / (density.max() or 1)
    texts = [label(name, 22) for name in names]
    margin = 0.25 + 0.075 * max(map(len, texts))
    side = min(0.7 * dim, 7.6) + margin + 0.1
    figure = ShownFigure(figsize=(side, side))
    axes = figure.add_axes(
        (margin / side, margin / side, 1 - (margin + 0.1) / side, 1 - (margin + 0.1) / side)
    )
    shades = LinearSegmentedColormap.from_list("density", [(0, FAINT), (0.3, MIDDLE), (1, DARK)])
    axes.imshow(image, cmap=shades, vmin=0, vmax=1, extent=(0, dim, dim, 0), interpolation="none")
    outlines = [
        marginal_outline(column, 2 * bins) * [0.92, -0.88] + [index + 0.04, index + 0.96]
        for index, column in enumerate(draws.T)
    ]
    axes.add_collection(PolyCollection(outlines, facecolors=LIGHT, edgecolors=DARK, linewidths=0.7))
    axes.set_xticks(np.arange(dim) + 0.5, texts, rotation=90, **LITERAL)
    axes.set_yticks(np.arange(dim) + 0.5, texts, **LITERAL)
    axes.tick_params(length=0, labelcolor=INK)
    axes.set_frame_on(False)
    return figure
