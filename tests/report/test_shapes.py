"""The report speaks of data, and draws them, in the shape that they have."""

import numpy as np
import pytest
import torch

from mtsinfer.data.dataset import Dataset, Grid
from mtsinfer.report.predictive import predictive_plots
from mtsinfer.report.wording import observations
from mtsinfer.results.record import FitRecord, Standing


def record_of(observed, simulated, grid=None, kinds=()):
    names = [f"output_{index + 1}" for index in range(observed[0].numel())]
    data = Dataset(observed.flatten(1).double(), names, channels=observed[0, 0].numel(), grid=grid)
    candidates = [Standing(kind, 1.0) for kind in kinds]
    rest = {"traces": {}, "settings": {}, "simulations": 0, "candidates": candidates}
    return FitRecord.of(data, simulated.flatten(1).double(), None, **rest)


@pytest.mark.parametrize(
    ("shape", "grid", "kinds", "words"),
    [
        ((1, 602, 2), None, (), "602 steps of 2 channels"),
        ((3, 602, 2), None, (), "3 series, each 602 steps of 2 channels"),
        ((40, 3), None, (), "40 observations of 3 outputs"),
        ((1, 20, 30), Grid(20, 30, 1), (), "1 field of 20 × 30 cells"),
        ((1, 20, 30), Grid(20, 30, 1), ("series", "field"), "20 steps of 30 channels"),
        ((1, 90, 6), Grid(90, 6, 1), (), "90 steps of 6 channels"),
        ((1, 90, 6), Grid(90, 6, 1), ("field_2", "series"), "1 field of 90 × 6 cells"),
        ((2, 20, 30, 2), Grid(20, 30, 2), ("field",), "2 fields of 20 × 30 cells with 2 channels"),
    ],
)
def test_the_words_for_the_data(shape, grid, kinds, words):
    assert observations(record_of(torch.zeros(shape), torch.zeros(shape), grid, kinds)) == words


def test_maps_share_a_scale_and_the_gaps():
    observed = 5 * torch.randn(1, 10, 14)
    observed[0, 2, 3] = torch.nan
    figure = predictive_plots(record_of(observed, torch.randn(20, 10, 14), Grid(10, 14, 1)))[0][0]
    images = [image for axes in figure.axes for image in axes.images]
    assert len(images) == 4
    assert len({image.get_clim() for image in images}) == 1
    np.testing.assert_array_equal(images[0].get_array().filled(np.nan), observed[0])
    assert all(image.get_array().mask[2, 3] for image in images)


def test_a_channel_of_0_and_1_is_a_running_share():
    observed = torch.randn(1, 200, 2)
    observed[0, :, 1] = torch.arange(200) >= 100
    simulated = torch.stack([torch.randn(50, 200), torch.randint(2, (50, 200))], -1)
    plots = predictive_plots(record_of(observed, simulated))
    steps, shares = plots[-1][0].axes[0].lines[-1].get_data()
    assert len(plots) == 3
    np.testing.assert_allclose(shares, np.clip((steps - 100) / 20, 0, 1))
