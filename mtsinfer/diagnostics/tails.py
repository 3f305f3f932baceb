"""The tail of a sample, by a generalized Pareto fit to its largest values."""

import numpy as np


def fit_pareto(excesses: np.ndarray, prior_shape: float) -> tuple[float, float]:
    """The shape and scale of positive excesses (Zhang and Stephens, 2009).

    The shape is drawn towards ``prior_shape`` with the weight of ten values.
    """
    count, points = len(excesses), 30 + int(len(excesses) ** 0.5)
    offsets = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excesses.max() + offsets / (3 * np.quantile(excesses, 0.25))
    shapes = np.log1p(-rates[:, None] * excesses).mean(1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(profile - np.nanmax(profile))
    rate = np.nansum(rates * weights) / np.nansum(weights)
    shape = float(np.log1p(-rate * excesses).mean())
    return (count * shape + 10 * prior_shape) / (count + 10), -shape / rate


def upper_tail(sample: np.ndarray, value: float) -> float:
    """P(X ≥ ``value``). Past the sample's end the tail is continued, at least as an exponential one."""
    reached = int((sample >= value).sum())
    if reached:
        return (reached + 1) / (len(sample) + 1)
    threshold = np.quantile(sample, 1 - min(0.25, 2 / len(sample) ** 0.5), method="lower")
    excesses = sample[sample > threshold] - threshold
    unseen = 1 / (len(sample) + 1)
    if len(excesses) < 5 or len(np.unique(sample)) < 4:
        # Too few distinct values for a fit: each further step is taken to be 20 times rarer.
        spacing = np.diff(np.unique(sample)).max(initial=0) or min(value - sample.max(), 1.0)
        return unseen * 0.05 ** ((value - sample.max()) / spacing - 1)
    shape, scale = fit_pareto(excesses, prior_shape=0.0)
    share, beyond = len(excesses) / len(sample), value - threshold
    if shape <= 0.01:
        return min(unseen, share * float(np.exp(-beyond / excesses.mean())))
    # A heavy tail is known too roughly to call a value impossible, so it is taken to be heavier still.
    shape += min(shape, 2 * (1 + shape) / len(excesses) ** 0.5)
    return min(unseen, share * float((1 + shape * beyond / scale) ** (-1 / shape)))
