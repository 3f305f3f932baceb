"""What all plots share. Figures are built without pyplot, so no backend or global figure is touched."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

DARK, MIDDLE, LIGHT, FAINT = "#1f5a96", "#7fabd6", "#c9ddf0", "#e2edf7"
OBSERVED, INK, GREY = "#c2410c", "#1c2530", "#66707c"

# Figure widths in inches: a whole column of the page, and half of it or a phone's.
WIDE, NARROW = 7.9, 3.9

_STYLE: dict[str, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlesize": 9.5,
    "axes.formatter.limits": (-3, 5),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    # The browser draws the text, as it has fonts for every script.
    "svg.fonttype": "none",
    "svg.hashsalt": "mtsinfer",
}
# A name is text, whatever dollar signs or backslashes it holds.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


@dataclass(frozen=True)
class Picture:
    """A figure as a data URI, with its alternative text and its natural width in CSS pixels."""

    source: str
    description: str
    width: int


class ShownFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has set up its inline backend."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with styled():
            self.savefig(buffer, format="png")
        return buffer.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        yield


def picture(figure: Figure, description: str) -> Picture:
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return Picture(source, description, round(figure.get_figwidth() * 104))


def panel(title: str, width: float = NARROW, height: float = 2.3, below: float = 0.45) -> tuple[Figure, Axes]:
    """One titled plot. The margins are fixed, because laying them out takes longer than drawing."""
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0.68 / width, below / height, 1 - 0.83 / width, 1 - (below + 0.42) / height))
    figure.text(
        0.68 / width, 1 - 0.07 / height, label(title, int(11 * width)), va="top", color=INK, **LITERAL
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, axes


def label(name: str, longest: int) -> str:
    """A name on one line, shortened in the middle, since similar names tend to differ at their ends."""
    text = "".join(character if character.isprintable() else " " for character in name)
    tail = (longest - 1) // 2
    return text if len(text) <= longest else f"{text[: longest - 1 - tail]}…{text[-tail:]}"


def span(values: np.ndarray, tail: float = 0.002) -> tuple[float, float]:
    """A range that holds nearly all of ``values``, without letting a heavy tail squeeze the rest."""
    values = values[np.isfinite(values)]
    if not len(values):
        return -1.0, 1.0
    low, inner_low, inner_high, high = np.quantile(values, [tail, 0.05, 0.95, 1 - tail])
    if reach := 1.5 * (inner_high - inner_low):
        low, high = max(low, inner_low - reach), min(high, inner_high + reach)
    if high - low <= 1e-13 * abs(low):
        pad = 0.1 * abs(low) or 1.0
        return float(low - pad), float(high + pad)
    margin = 0.08 * (high - low)
    return float(max(low - margin, values.min())), float(min(high + margin, values.max()))
