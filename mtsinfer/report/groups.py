"""What the report, the run's folder and the terminal show of a pooled fit's groups."""

import csv
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from mtsinfer.report.folder import spreadsheet_text

# Beyond so many groups, a plot of intervals names none, and the terminal shows only the first.
_MOST_LABELLED = 40
_MOST_PARAMETERS = 12
# So many groups get a panel of their data, for each of at most _MOST_CHANNELS outputs.
_MOST_PANELS = 40
_MOST_CHANNELS = 3
_PANELS_IN_A_ROW = 4
# A panel shows at most so many rows, and a plot of intervals so many groups, evenly spaced in their order.
_MOST_POINTS = 300
_MOST_INTERVALS = 1000


class Section(NamedTuple):
    """Attributes:
    omitted: how many groups have no panel of their data.
    """

    by: str
    total: int
    intervals: list[Any]
    panels: list[Any]
    omitted: int


def is_grouped(result: Any) -> bool:
    return hasattr(result, "for_group")


def groups_section(result: Any) -> Section | None:
    if not is_grouped(result):
        return None
    fitted = result._fitted
    membership = fitted.membership
    table = result.groups.summary()
    intervals = [
        _intervals(table.xs(name, level=-1), name, fitted.unfitted.numpy())
        for name in fitted.names[:_MOST_PARAMETERS]
    ]
    shown = _shown_groups(fitted)
    record = result.record
    channels = record.channels if fitted.source.whole_groups else record.observed.shape[1]
    panels = [_panels(result, shown, channel, channels) for channel in range(min(channels, _MOST_CHANNELS))]
    count = len(membership.labels)
    return Section(membership.by, count, intervals, panels, count - len(shown))


def groups_csv(posterior: Any) -> str:
    table = posterior.groups.summary()
    safe = table.rename(index=spreadsheet_text).rename_axis(
        [spreadsheet_text(name) for name in table.index.names]
    )
    safe["fits"] = np.where(
        posterior._fitted.unfitted.numpy().repeat(len(posterior.groups.names)), "no", "yes"
    )
    return safe.to_csv(quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def describe_groups(posterior: Any) -> str:
    groups = posterior.groups
    table = groups.summary().iloc[: _MOST_LABELLED * len(groups.names)]
    cells = table["mean"].map("{:.4g}".format) + " ± " + table["sd"].map("{:.2g}".format)
    wide = cells.unstack(-1, sort=False).rename_axis(columns=None)
    rest = f"\ngroups.csv has all {len(groups):,}." * (len(groups) > _MOST_LABELLED)
    return f"Each group's own parameters, as means ± standard deviations:\n{wide.to_string()}{rest}"


def _shown_groups(fitted: Any) -> list[int]:
    """Those that the model does not fit, and then others from all along the first parameter's order."""
    observed = fitted.membership.owners.unique()
    order = observed[fitted.own[:, observed, 0].median(0).values.argsort()]
    unfitted = order[fitted.unfitted[order]][: _MOST_PANELS // 2]
    others = order[~torch.isin(order, unfitted)]
    return [*unfitted.tolist(), *others[_evenly(len(others), _MOST_PANELS - len(unfitted))].tolist()]


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _intervals(table: Any, name: str, unfitted: np.ndarray) -> Any:
    from mtsinfer.report.canvas import DARK, LITERAL, MIDDLE, OBSERVED, label, panel, picture, styled

    order = table["50%"].to_numpy().argsort(kind="stable")
    places = np.union1d(
        _evenly(len(order), _MOST_INTERVALS), np.flatnonzero(unfitted[order])[:_MOST_INTERVALS]
    )
    rows = table.iloc[order[places]]
    marked = unfitted[order[places]]
    few = len(order) <= _MOST_LABELLED
    with styled():
        figure, axes = panel(name, height=1.1 + 0.15 * min(len(order), _MOST_LABELLED if few else 18))
        width = 1.3 if few else 0.5
        axes.hlines(places, rows["5%"], rows["95%"], colors=DARK if few else MIDDLE, linewidth=width)
        axes.plot(rows["50%"], places, "o" if few else "-", color=DARK, markersize=3)
        axes.hlines(places[marked], rows["5%"][marked], rows["95%"][marked], colors=OBSERVED, linewidth=1.5)
        axes.plot(rows["50%"][marked], places[marked], "o", color=OBSERVED, markersize=3)
        if few:
            axes.set_yticks(places, [label(each, 9) for each in rows.index], **LITERAL)
    return picture(figure, f"The median and the 90% interval of {name} in each group, in rising order")


def _panels(result: Any, groups: list[int], channel: int, channels: int) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from mtsinfer.report.canvas import DARK, INK, LIGHT, LITERAL, OBSERVED, WIDE, label, picture, styled

    fitted = result._fitted
    across, positions = _positions(result)
    values = result.record.observed.view(-1, channels)[:, channel].numpy()
    bands = fitted.bands.view(3, -1, channels)[..., channel].numpy()
    owners = fitted.membership.owners.repeat_interleave(len(values) // len(fitted.membership.owners)).numpy()
    name = result.record.output_names[channel]
    name = name.removesuffix("_1") if fitted.source.whole_groups else name
    lines = math.ceil(len(groups) / _PANELS_IN_A_ROW)
    height = 0.6 + 1.45 * lines
    with styled():
        figure = Figure(figsize=(WIDE, height))
        margins = {"left": 0.07, "right": 0.99, "bottom": 0.3 / height, "top": 1 - 0.55 / height}
        grid = figure.add_gridspec(lines, _PANELS_IN_A_ROW, hspace=0.55, wspace=0.3, **margins)
        title = f"{label(name, 40)} against {label(across, 40)}"
        figure.text(0.07, 1 - 0.07 / height, title, va="top", color=INK, **LITERAL)
        for place, group in enumerate(groups):
            rows = np.flatnonzero((owners == group) & np.isfinite(values))
            x = np.arange(1.0, len(rows) + 1) if positions is None else positions[rows]
            order = x.argsort(kind="stable")[_evenly(len(rows), _MOST_POINTS)]
            x = x[order]
            low, middle, high = bands[:, rows[order]]
            axes = figure.add_subplot(grid[place])
            axes.fill_between(x, low, high, color=LIGHT, linewidth=6 if len(np.unique(x)) == 1 else 0)
            axes.plot(x, middle, color=DARK, linewidth=1, marker="_" if len(x) == 1 else None)
            axes.plot(x, values[rows[order]], "o", color=OBSERVED, markersize=2.5 if len(x) < 50 else 1.2)
            heading = label(fitted.membership.labels[group], 12) + ": does not fit" * bool(
                fitted.unfitted[group]
            )
            axes.set_title(heading, color=OBSERVED if fitted.unfitted[group] else INK, pad=3, **LITERAL)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    return picture(figure, f"The observed {name} of each group, and the central 90% of what its fit gives")


def _positions(result: Any) -> tuple[str, np.ndarray | None]:
    """The condition that varies most within the groups, and its value for each row, if there is one."""
    record = result.record
    fitted = result._fitted
    source = fitted.source
    if source.whole_groups:
        steps = record.observed.shape[1] // record.channels
        if record.context is None or not source.context_by_step:
            return "the step", np.tile(np.arange(1.0, steps + 1), len(record.observed))
        context = record.context.view(len(record.observed) * steps, -1)
        owners = fitted.membership.owners.repeat_interleave(steps)
        names = source.context_columns
    elif record.context is None:
        return "the row", None
    else:
        context = record.context
        owners = fitted.membership.owners
        names = record.context_names
    membership = fitted.membership._replace(owners=owners)
    means = membership.totals(context.T) / membership.totals(torch.ones_like(context[:, 0]))
    shares = ((context - means.T[owners]).square().mean(0) / context.var(0, correction=0)).nan_to_num(0, 0, 0)
    if shares.max() < 1e-9:
        return "the row", None
    column = int(shares.argmax())
    return names[column] if len(names) == len(shares) else "the context", context[:, column].numpy()
