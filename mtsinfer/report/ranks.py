"""The plot of simulation-based calibration."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from mtsinfer.diagnostics.ranks import shares_below, uniformity
from mtsinfer.report.canvas import DARK, FAINT, LITERAL, MIDDLE, WIDE, ShownFigure, label, styled

_BINS = 10


def rank_plot(names: Sequence[str], ranks: np.ndarray) -> Figure:
    """A row for each parameter. A ∪ means too narrow a posterior, and a slope a biased one."""
    levels, lower, upper = uniformity(ranks)[1]
    shares = shares_below(ranks, levels)
    with styled():
        figure = ShownFigure(figsize=(WIDE, 0.5 + 1.7 * len(names)), layout="constrained")
        panels = figure.subplots(len(names), 2, sharex=True, squeeze=False)
        for column, (histogram, departure) in enumerate(panels):
            histogram.axhspan(*stats.binom(len(ranks), 1 / _BINS).interval(0.95), color=FAINT)
            histogram.hist(ranks[:, column], _BINS, range=(0, 1), color=MIDDLE, rwidth=0.9)
            histogram.set_ylabel(label(names[column], 24), **LITERAL)
            departure.fill_between(levels, lower - levels, upper - levels, color=FAINT)
            departure.plot(levels, shares[:, column] - levels, color=DARK)
        panels[0, 0].set_title("ranks, with each bar's 95% range")
        panels[0, 1].set_title("departure from uniform, in a simultaneous 95% band")
        figure.supxlabel("rank of the true value", fontsize=9)
    return figure
