"""The benchmark's table and plot."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from studies.benchmark.tasks import TASKS


def table(runs: pd.DataFrame) -> pd.DataFrame:
    """Means over cases and seeds, with each peer's time as a multiple of mtsinfer's slowest case."""
    means = runs.groupby(["budget", "task", "method"], sort=False).agg(
        runs=("c2st", "size"),
        c2st=("c2st", "mean"),
        worst_mean_error=("mean_error", "max"),
        seconds=("seconds", "mean"),
        longest=("seconds", "max"),
        megabytes=("megabytes", "max"),
    )
    own = means["longest"][means.index.get_level_values("method") == "mtsinfer"].droplevel("method")
    means["times_slower"] = (
        means["seconds"].to_numpy() / own.reindex(means.index.droplevel("method")).to_numpy()
    )
    means["published"] = [TASKS[task].published.get(budget) for budget, task, _ in means.index]
    return means.sort_index(level=["budget", "task"], sort_remaining=False)


def plot(runs: pd.DataFrame, path: Path) -> None:
    """Accuracy against time, one panel for each task."""
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    tasks, methods = list(runs["task"].unique()), list(runs["method"].unique())
    panels = figure.subplots((len(tasks) + 2) // 3, 3, sharex=True, sharey=True, squeeze=False)
    for task, axes in zip(tasks, panels.flat, strict=False):
        for method, marker in zip(methods, "os^Dv", strict=False):
            own = runs[(runs["task"] == task) & (runs["method"] == method)]
            axes.plot(own["seconds"], own["c2st"], marker, label=method)
        axes.axhline(0.5, color="0.6", linewidth=0.8)
        axes.set(title=task, xscale="log")
    figure.supxlabel("seconds")
    figure.supylabel("C2ST (0.5 is perfect)")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=100)
