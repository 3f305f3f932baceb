"""Pictures of logs: how their events add up, what each column holds, and simulated logs beside a real one."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from mtsinfer.data.relations import Relations
from mtsinfer.events import Events
from mtsinfer.report.canvas import DARK, LITERAL, MIDDLE, NARROW, OBSERVED, label, panel, span
from mtsinfer.report.courses import QUANTILES, draw_bands

_MOST_OBSERVED = 12
_MOST_COLUMNS = 6
_SIMULATED = 3
_MOST_PATHS = 20
# A band is drawn through so many places, and a picture has no more marks for one log than _MOST_MARKS.
_PLACES = 150
_MOST_MARKS = 1500


def log_plots(observed: Events, simulated: Events, width: float) -> Iterator[tuple[Figure, str]]:
    """Figures for one or more observed logs, each with a sentence on how to read it."""
    relations = Relations.fit(simulated, observed)
    names = [observed.labels[column] for column in relations.order]
    (data, data_distances), (runs, run_distances) = (
        _arranged(relations, logs) for logs in (observed, simulated)
    )
    shown = [data[0], *runs[:_SIMULATED]]
    steps = [column for column in range(relations.times, len(names)) if relations.is_running(column)]
    whole = all((rows[:, 0] == rows[:, 0].round()).all() for rows in shown)
    # Without a clock, a first column of whole numbers or of running totals is a series and no coordinate.
    series = not relations.times and (whole or 0 in steps)
    if series:
        title = "Cumulative count of rows"
        own, others = ([np.arange(1.0, len(rows) + 1) for rows in logs] for logs in (data, runs))
    else:
        title = f"Cumulative count of events along {names[0]}"
        own, others = map(_first, (data, runs))
    yield _cumulative(title, own, others, width, shares=False)
    if not series and (relations.times or len(names) == 1):
        yield _rugs(names[0], _first(shown), width)
    elif not series:
        yield _scatters(names, shown, width)
    for column in sorted({*steps, *relations.free.nonzero()[:, 0].tolist()})[:_MOST_COLUMNS]:
        if column in steps or (series and not column):
            yield _paths(names, column, relations.times > 0, data, runs)
        elif column or relations.times:
            own, others = ([rows[:, column] for rows in logs] for logs in (data_distances, run_distances))
            yield _cumulative(
                f"Distribution of {relations.name_of(column, names)}", own, others, NARROW, shares=True
            )


def _arranged(relations: Relations, logs: Events) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each log's rows, and their distances from their bases."""
    found = {}
    for block in map(relations.arranged, logs.blocks()):
        distances = relations.distances(block.rows)
        for place, (log, count) in enumerate(zip(block.logs.tolist(), block.counts.tolist(), strict=True)):
            found[log] = block.rows[place, :count].numpy(), distances[place, :count].numpy()
    return [found[log][0] for log in sorted(found)], [found[log][1] for log in sorted(found)]


def _first(logs: list[np.ndarray]) -> list[np.ndarray]:
    return [rows[:, 0] for rows in logs]


def _cumulative(
    title: str, observed: list[np.ndarray], simulated: list[np.ndarray], width: float, *, shares: bool
) -> tuple[Figure, str]:
    """How many of each log's values, or what share of them, lie below each place."""
    limits = np.array(
        [span(np.concatenate(logs), 0.01 * shares) for logs in (observed, simulated) if sum(map(len, logs))]
    )
    places = (
        np.linspace(limits.min(initial=np.inf), limits.max(initial=-np.inf), _PLACES)
        if len(limits)
        else np.arange(2)
    )

    def curves(logs: list[np.ndarray]) -> list[np.ndarray]:
        counted = (np.searchsorted(np.sort(values), places, side="right") for values in logs)
        return [
            counts / len(values) if shares else counts
            for counts, values in zip(counted, logs, strict=True)
            if len(values) or not shares
        ]

    figure, axes = panel(title, width, 2.3 if shares else 2.8)
    if bands := curves(simulated):
        draw_bands(axes, places, np.quantile(bands, QUANTILES, axis=0))
    for curve in curves(observed[:_MOST_OBSERVED]):
        axes.plot(places, curve, color=OBSERVED, linewidth=1.3)
    axes.set_ylabel("share up to here" if shares else "events", fontsize=8)
    return figure, "Each observed log is a line over the bands of the simulated ones."


def _rugs(name: str, logs: list[np.ndarray], width: float) -> tuple[Figure, str]:
    figure, axes = panel(f"{name}: observed, and simulated three times", width, 2.2)
    # A long log is shown only as far as its marks can be told apart.
    end = min((np.sort(values)[_MOST_MARKS] for values in logs if len(values) > _MOST_MARKS), default=np.inf)
    for row, values in enumerate(logs):
        axes.vlines(values[values < end], -row - 0.35, -row + 0.35, color=DARK if row else OBSERVED, lw=0.5)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    return figure, "Each mark is an event. The rows should look alike in their bursts and their gaps."


def _paths(
    names: list[str], column: int, timed: bool, observed: list[np.ndarray], simulated: list[np.ndarray]
) -> tuple[Figure, str]:
    figure, axes = panel(names[column])
    for logs, color in ((simulated[:_MOST_PATHS], MIDDLE), (observed[:_MOST_OBSERVED], OBSERVED)):
        for rows in logs:
            places = rows[:, 0] if timed else np.arange(1, len(rows) + 1)
            kept = slice(None, None, 1 + len(rows) // (2 * _PLACES))
            axes.plot(
                places[kept],
                rows[kept, column],
                ".-" if len(rows) < _MOST_PATHS else "-",
                color=color,
                lw=0.9,
            )
    axes.set_xlabel(label(names[0], 30) if timed else "row", fontsize=8, labelpad=2, **LITERAL)
    return figure, "The observed course over some simulated ones."


def _scatters(names: list[str], logs: list[np.ndarray], width: float) -> tuple[Figure, str]:
    columns = len(logs) if width > NARROW else 2
    rows = -(-len(logs) // columns)
    figure = Figure(figsize=(width, 0.5 + rows * width / columns), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for place, (axes, points) in enumerate(zip(grid.flat, logs, strict=False)):
        points = points[:: 1 + len(points) // _MOST_MARKS]
        axes.plot(points[:, 0], points[:, 1], "o", color=DARK if place else OBSERVED, ms=2.2, mew=0)
        axes.set_title("simulated" if place else "observed")
    figure.supxlabel(label(names[0], 40), fontsize=9, **LITERAL)
    figure.supylabel(label(names[1], 24), fontsize=9, **LITERAL)
    return figure, "Each point is a row. The panels share their scales, and should look alike."
