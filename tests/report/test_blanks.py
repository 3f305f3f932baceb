"""The plots of outputs show the cells that have a value, where others are empty as an outcome."""

import numpy as np
import pytest
import torch

from mtsinfer.report.predictive import predictive_plots
from mtsinfer.results.record import FitRecord


def record_with_blanks(count, width, likelihood, conditioned):
    """Every run has an empty cell, and the last output never has a value."""
    values = 5 + torch.randn(count + 200, width, dtype=torch.float64)
    values = values.masked_fill(values < 4.5, torch.nan).index_fill(1, torch.tensor([width - 1]), torch.nan)
    context = torch.rand(count + 200, 1).double().split([count, 200]) if conditioned else (None, None)
    names = [f"level_{index}" for index in range(width)]
    observed, predictive = values.split([count, 200])
    settings = {"likelihood": likelihood}
    return FitRecord(
        observed, names, predictive, {}, settings, 200, context=context[0], predictive_context=context[1]
    )


def finite_bands(figure):
    drawn = [path.vertices for each in figure.axes[0].collections for path in each.get_paths()]
    drawn += [patch.get_path().vertices for patch in figure.axes[0].patches]
    return [each for each in drawn if len(each) > 4 and np.isfinite(each).all()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("count", "width", "likelihood", "conditioned"),
    [(3, 2, "columns", False), (40, 2, "columns", True), (1, 8, "columns", False), (1, 20, "series", False)],
)
def test_the_simulated_bands_are_drawn(count, width, likelihood, conditioned):
    plots = predictive_plots(record_with_blanks(count, width, likelihood, conditioned))
    assert finite_bands(plots[0][0])
    assert not conditioned or finite_bands(plots[-1][0])
