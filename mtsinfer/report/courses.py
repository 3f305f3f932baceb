"""Series along time, and outputs against their conditions: the data over what the fit simulates."""

import warnings
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mtsinfer.diagnostics.dependence import channel_names
from mtsinfer.report.canvas import DARK, LIGHT, LITERAL, MIDDLE, NARROW, OBSERVED, label, panel
from mtsinfer.results.record import FitRecord

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_CHANNELS, _MOST_PANELS, _PATHS, _MOST_OBSERVED = 4, 6, 3, 10
# Longer series are drawn by the extremes of this many stretches, which a screen cannot tell from them.
_STRETCHES = 400
# A running share is taken over this share of a series, and over no fewer steps.
_WINDOW_SHARE = 0.1
_LEAST_WINDOW = 10
_BINS, _MOST_POINTS = 12, 600


def series_plots(record: FitRecord, width: float) -> Iterator[tuple[Figure, str]]:
    """For each channel, bands along time, and then simulated paths beside the observed one."""
    observed, simulated = (
        each.numpy().reshape(len(each), -1, record.channels) for each in (record.observed, record.predictive)
    )
    for channel, name in enumerate(channel_names(record.output_names, record.channels)[:_MOST_CHANNELS]):
        data, runs = observed[:_MOST_OBSERVED, :, channel], simulated[..., channel]
        if _is_yes_or_no(data) and _is_yes_or_no(runs):
            yield _running_share(data, runs, name, width)
            continue
        figure, axes = panel(f"{name} over time", width, 2.4)
        stride = -(-runs.shape[1] // _STRETCHES)
        draw_bands(axes, np.arange(1, runs.shape[1] + 1)[::stride], bands_of(runs[:, ::stride]))
        for path in data:
            _line(axes, path, OBSERVED)
        axes.set_xlabel("step", fontsize=8, labelpad=2)
        yield figure, "The observed series over the simulated bands."
        figure, axes = panel(f"{name}: observed, and simulated three times", width, 3.0)
        paths = [data[0], *np.where(np.isnan(data[0]), np.nan, runs[:_PATHS])]
        paths = [path if np.isfinite(path).any() else np.zeros(1) for path in paths]
        height = 1.05 * max(np.nanmax(path) - np.nanmin(path) for path in paths) or 1.0
        for row, path in enumerate(paths):
            _line(axes, path - np.nanmin(path) - row * height, DARK if row else OBSERVED)
        axes.set_yticks([])
        axes.set_xlabel("step", fontsize=8, labelpad=2)
        yield figure, "The paths share one scale, and should look alike in their swings and their roughness."


def _is_yes_or_no(values: np.ndarray) -> bool:
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def _running_share(data: np.ndarray, runs: np.ndarray, name: str, width: float) -> tuple[Figure, str]:
    """A path of 0 and 1 is a blur, and its bands are all or nothing."""
    steps = data.shape[1]
    window = max(round(steps * _WINDOW_SHARE), min(_LEAST_WINDOW, steps // 2), 1)

    def shares(values: np.ndarray) -> np.ndarray:
        totals = np.pad(np.stack([values == 1, ~np.isnan(values)]).cumsum(-1), ((0, 0), (0, 0), (1, 0)))
        ones, known = totals[..., window:] - totals[..., :-window]
        return ones / np.where(known, known, np.nan)

    figure, axes = panel(f"{name}: share of 1s in the last {window:,} steps", width, 2.4)
    places = np.arange(window, steps + 1)
    stride = -(-len(places) // _STRETCHES)
    draw_bands(
        axes, places[::stride], bands_of(shares(np.where(np.isnan(data[0]), np.nan, runs))[:, ::stride])
    )
    for path in shares(data):
        axes.plot(places[::stride], path[::stride], color=OBSERVED, linewidth=1.2)
    axes.set_xlim(left=0)
    axes.set_xlabel("step", fontsize=8, labelpad=2)
    return figure, "A channel of 0 and 1 is drawn as a running share, over the simulated bands."


def condition_plots(record: FitRecord) -> Iterator[tuple[Figure, str]]:
    """Each output against each condition that varies, as far as there is room."""
    assert record.context is not None
    assert record.predictive_context is not None
    context, tried = record.context.numpy(), record.predictive_context.numpy()
    varying = np.flatnonzero(np.ptp(context, axis=0) > 0).tolist()
    pairs = [(condition, output) for condition in varying for output in range(len(record.output_names))]
    for condition, output in pairs[:_MOST_PANELS]:
        at, runs, data = (
            tried[:, condition],
            record.predictive[:, output].numpy(),
            record.observed[:, output].numpy(),
        )
        at = at[np.isfinite(runs)]
        runs = runs[np.isfinite(runs)]
        if not len(runs):
            continue
        edges = np.unique(np.quantile(at, np.linspace(0, 1, _BINS + 1)[1:-1], method="lower"))
        groups, own = np.searchsorted(edges, at), np.searchsorted(edges, context[:, condition])
        places = np.array([at[groups == group].mean() for group in np.unique(groups)])
        figure, axes = panel(record.output_names[output], NARROW)
        if len(np.unique(runs)) > 2:
            draw_bands(
                axes,
                places,
                np.array([np.quantile(runs[groups == group], QUANTILES) for group in np.unique(groups)]).T,
            )
            stride = -(-len(data) // _MOST_POINTS)
            axes.plot(
                context[::stride, condition], data[::stride], "o", color=OBSERVED, ms=2.5, mew=0, alpha=0.55
            )
        else:
            # The quantiles of a choice say nothing, so its means are drawn.
            axes.plot(places, [runs[groups == group].mean() for group in np.unique(groups)], color=DARK)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                means = [np.nanmean(data[own == group]) for group in np.unique(groups)]
            axes.plot(places, means, "o", color=OBSERVED, ms=4)
        name = record.context_names[condition] if record.context_names else f"context {condition + 1}"
        axes.set_xlabel(label(name, 40), fontsize=8, labelpad=2, **LITERAL)
        yield (
            figure,
            "Outputs against their conditions; an output with only two values is drawn by its means.",
        )


def bands_of(runs: np.ndarray) -> np.ndarray:
    """Each column's quantiles, among the cells that have a value."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(runs, QUANTILES, axis=0)


def draw_bands(axes: Axes, places: np.ndarray, bands: np.ndarray) -> None:
    axes.fill_between(places, bands[0], bands[4], color=LIGHT, linewidth=0)
    axes.fill_between(places, bands[1], bands[3], color=MIDDLE, linewidth=0)
    axes.plot(places, bands[2], color=DARK, linewidth=1.2)


def _line(axes: Axes, path: np.ndarray, color: str) -> None:
    places, stride = np.arange(1, len(path) + 1), -(-len(path) // _STRETCHES)
    if stride > 2:
        starts = places[::stride] - 1
        extremes = np.fmin.reduceat(path, starts), np.fmax.reduceat(path, starts)
        places, path = np.repeat(starts + 1, 2), np.stack(extremes, 1).ravel()
    # A value between two gaps has no line to it.
    axes.plot(
        places, path, color=color, linewidth=0.8, marker="." if np.isnan(path).any() else "", markersize=2
    )
