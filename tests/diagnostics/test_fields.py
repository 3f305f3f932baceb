"""The check of misspecification on fields."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from mtsinfer.data.dataset import Dataset, Grid
from mtsinfer.diagnostics.fields import correlation_by_distance
from mtsinfer.diagnostics.misspecification import check_outputs

GRID = Grid(20, 20, 1)


def blurred(rng, count, widths=(1.5, 1.5)):
    """White noise under a Gaussian filter, whose correlation at a distance d is exp(−d² / 4 width²)."""
    fields = ndimage.gaussian_filter(rng.normal(size=(count, 40, 40)), (0, *widths), mode="wrap")
    return fields[:, :20, :20] * 2 * np.sqrt(np.pi * np.prod(widths))


def checked(observed, draws):
    names = [f"height_{index + 1}" for index in range(GRID.cells)]
    data = Dataset(torch.tensor(observed).flatten(1), names, grid=GRID)
    return check_outputs(data, torch.tensor(draws).flatten(1), series=True, grid=GRID)


def test_the_correlations_of_a_known_field():
    rng = np.random.default_rng(0)
    fields = ndimage.gaussian_filter(rng.normal(size=(30, 100, 100)), (0, 1.5, 1.5), mode="wrap")
    fields[rng.random(fields.shape) < 0.3] = np.nan
    found = correlation_by_distance(fields, [1, 2, 4])
    errors = found.mean(0) - np.exp(-np.array([1, 4, 16]) / 9)
    assert (np.abs(errors) < 4 * found.std(0) / 30**0.5).all()


def test_fields_of_the_model_pass_with_clouds_too():
    rng = np.random.default_rng(1)
    draws = blurred(rng, 200)
    observed = blurred(rng, 12)
    observed[::2, 3:9, 5:15] = np.nan
    # At the level of 2%, two of twelve fail once in forty trials.
    assert sum(not checked(each[None], draws).ok for each in observed) <= 1


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda rng: blurred(rng, 1, (0.6, 0.6)), "the correlation of height at distance 1"),
        (lambda rng: blurred(rng, 1, (3, 1.1)), "along rows and columns"),
        (lambda rng: blurred(rng, 1) + 3.0 * (np.arange(400) == 210).reshape(20, 20), "the sharpest spike"),
    ],
)
def test_what_differs_is_named(spoil, named):
    rng = np.random.default_rng(2)
    check = checked(spoil(rng), blurred(rng, 200))
    assert not check.ok
    assert named in check.advice
