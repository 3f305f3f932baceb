"""How the fast and the slow recursion moved during the fit."""

import numpy as np
from matplotlib.figure import Figure

from mtsinfer.report.canvas import DARK, panel, styled

_MOST_POINTS = 500


def trace_plot(name: str, trace: np.ndarray) -> Figure:
    """One ``(n, 2)`` trace of (step, value), with at least one finite row."""
    trace = trace[np.isfinite(trace).all(1)]
    steps, values = trace[np.linspace(0, len(trace) - 1, min(len(trace), _MOST_POINTS)).round().astype(int)].T
    with styled():
        figure, axes = panel(name, height=2.1)
        axes.plot(
            steps, values, color=DARK, linewidth=1.2, marker="o" if len(steps) < 30 else "", markersize=3
        )
        axes.set_xlabel("step", fontsize=8, labelpad=2)
        typical = np.median(np.abs(values))
        if values.min() > 0 and values.max() > 100 * values.min():
            axes.set_yscale("log")
            axes.minorticks_off()
        elif typical > 0 and np.abs(values).max() > 100 * typical:
            # A loss that starts far out would flatten everything after it.
            axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
            axes.minorticks_off()
    return figure
