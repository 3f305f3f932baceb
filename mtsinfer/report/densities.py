"""Smoothed histograms of draws, for plotting."""

from functools import cache

import numpy as np

_WIDTHS = (0.5, 0.8, 1.2, 1.8, 2.7, 4.0)


def bin_numbers(values: np.ndarray, limits: tuple[float, float], bins: int) -> np.ndarray:
    """Each value's bin, or -1 outside the limits."""
    position = (values - limits[0]) / (limits[1] - limits[0]) * bins
    inside = (position >= 0) & (position <= bins)
    return np.where(inside, np.minimum(position, bins - 1), -1).astype(int)


def smooth_density(numbers: list[np.ndarray], bins: int) -> np.ndarray:
    """Bin probabilities along one or two axes, from :func:`bin_numbers` for each.

    The kernel's width is the one with which half of the draws best predict the other half, so that thin
    ridges stay thin and broad hills come out smooth.
    """
    inside = np.all([each >= 0 for each in numbers], axis=0)
    shape = (bins,) * len(numbers)
    flat = np.ravel_multi_index([each[inside] for each in numbers], shape)
    first, second = (np.bincount(flat[start::2], minlength=np.prod(shape)).reshape(shape) for start in (0, 1))
    width = max(_WIDTHS, key=lambda width: (second * np.log(_blur(first, width) + 0.01)).sum())
    return _blur(first + second, width) / len(inside)


def enclosing_levels(density: np.ndarray, masses: tuple[float, ...]) -> np.ndarray:
    """The heights above which ``density`` holds each of ``masses``."""
    heights = np.sort(density, axis=None)[::-1]
    return heights[np.searchsorted(heights.cumsum(), masses).clip(max=len(heights) - 1)]


def _blur(counts: np.ndarray, width: float) -> np.ndarray:
    kernel = _kernel(len(counts), width)
    return kernel @ counts if counts.ndim == 1 else kernel @ counts @ kernel


@cache
def _kernel(bins: int, width: float) -> np.ndarray:
    """A Gaussian kernel reflected at both ends, so that mass piled at a bound stays there."""
    place = np.arange(bins) + 0.5
    images = (place, -place, 2 * bins - place)
    kernel = np.sum(
        [np.exp(-0.5 * ((place[:, None] - image) / width).clip(-20, 20) ** 2) for image in images], 0
    )
    return kernel / kernel.sum(0)
