"""How much of the cost is due to not knowing θ: the expected value of perfect information.

Each of many draws of θ gets a decision of its own, improved in a few rounds on one surface over (x, θ). Fresh
runs then compare those decisions with the common one. They are not quite the best for their θ, so the saving
errs on the low side. Under limits each decision aims to meet them at its own θ. Where that changes the mean
of a limited quantity, the change is priced at its Lagrange multiplier, so that the saving is at an equal
level of service.
"""

import numpy as np
import torch

from mtsinfer.decisions.space import Problem, mean_of_successes
from mtsinfer.decisions.surface.designs import GROUP, group_offsets
from mtsinfer.decisions.surface.ellipsoids import span_whole_numbers
from mtsinfer.decisions.surface.surfaces import Design, Noise, fit_surface, terms_for

_ROUNDS = 5
# The share of the runs that measures the saving.
_MEASURING = 0.35
# A round needs this many runs for each term of its quadratic.
_RUNS_PER_TERM = 3
# The draws of θ that get a decision, which bounds the fits' work.
_MOST_DRAWS = 1000
# Those over which the saving is averaged.
_REFERENCE_DRAWS = 4000
# With fewer draws for each, control variates add more noise than they remove.
_DRAWS_PER_CONTROL = 8
# Each draw's decision is the best of this many groups of points, in balls of these radii one after another.
_CLOUD = 4
_RADII = (1.0, 0.5, 0.2)
# The ellipsoid grows where over this share of the decisions went to its rim, and shrinks otherwise.
_AT_THE_RIM = 0.3
_GROW = 1.5
_SHRINK = 0.7
# A multiplier is sought between these powers of ten of the ratio of the cost's spread to the quantity's. At
# an optimum their slopes balance, so a far larger one only means that this round cannot reach the limit.
_DECADES = (-4.0, 1.0)
_BISECTIONS = 14


def value_of_information(
    problem: Problem, point: np.ndarray, axes: np.ndarray, runs: float
) -> tuple[float, float] | None:
    """The saving and its standard error, or None where ``runs`` are too few."""
    space = problem.space
    rows = int((1 - _MEASURING) * runs / _ROUNDS) // GROUP
    many = problem.cost.draw(_REFERENCE_DRAWS)
    assert many is not None
    reference = _whitened(many.double().numpy(force=True))
    count = min(rows, _MOST_DRAWS)
    theta = many[:count]
    scores = reference[:count]
    if scores.shape[1] == 0:
        return 0.0, 0.0
    dim = axes.shape[1] + scores.shape[1]
    if GROUP * rows < _RUNS_PER_TERM * (dim + 1) * (dim + 2) / 2:
        return None
    own = np.tile(point, (len(theta), 1))
    prices = []
    for _ in range(_ROUNDS):
        axes = span_whole_numbers(space, axes)[0]
        offsets = group_offsets(len(theta), axes.shape[1], problem.rng) @ axes.T
        points = space.pull_inside(own[:, None] + offsets, axes)
        surface = _JointSurface(points, scores, _means(problem, points, theta, rows // len(theta)))
        before = own
        for radius in _RADII:
            offsets = radius * group_offsets(_CLOUD, axes.shape[1], problem.rng).reshape(-1, axes.shape[1])
            cloud = np.concatenate(
                [own[:, None], space.pull_inside(own[:, None] + offsets @ axes.T, axes)], 1
            )
            predicted = surface(cloud)
            prices.append(_multipliers(predicted, problem.limits))
            own = cloud[np.arange(len(cloud)), _penalized(predicted, problem.limits).argmin(1)]
        travel = np.linalg.norm((own - before) @ np.linalg.pinv(axes).T, axis=1)
        axes = axes * (_GROW if (travel > 1).mean() > _AT_THE_RIM else _SHRINK)
    pairs = np.stack([np.broadcast_to(point, own.shape), own], 1)
    means = _means(problem, pairs, theta, int(_MEASURING * runs) // (2 * len(own)))
    return _mean_saving((means[:, 0] - means[:, 1]) @ np.median(prices, 0), reference)


def _mean_saving(savings: np.ndarray, reference: np.ndarray) -> tuple[float, float] | None:
    """The mean and its standard error, with θ and its squares as control variates.

    ``savings`` belong to the first rows of ``reference``, whose other rows cost no runs.
    """
    worked = np.flatnonzero(np.isfinite(savings))
    if len(worked) < _DRAWS_PER_CONTROL:
        return None
    controls = np.hstack([np.ones_like(reference[:, :1]), reference, reference**2])
    controls = controls if len(worked) >= _DRAWS_PER_CONTROL * controls.shape[1] else controls[:, :1]
    fitted = controls @ np.linalg.lstsq(controls[worked], savings[worked], rcond=None)[0]
    variance = (savings[worked] - fitted[worked]).var(ddof=controls.shape[1]) / len(worked)
    return max(0.0, float(fitted.mean())), float(np.sqrt(variance + fitted.var() / len(fitted)))


def _means(problem: Problem, points: np.ndarray, theta: torch.Tensor, repeats: int) -> np.ndarray:
    """The outputs ``(n, g, q)`` at ``(n, g, d)``, row i with θᵢ."""
    values = problem.run(np.tile(points.swapaxes(0, 1), (1, repeats, 1)), theta.repeat(repeats, 1))
    return mean_of_successes(values.reshape(len(values), repeats, len(points), -1), 1).swapaxes(0, 1)


def _whitened(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(0)) @ _whitening(values)


def _whitening(values: np.ndarray) -> np.ndarray:
    """The map to uncorrelated columns of unit variance. Directions that do not vary are dropped."""
    scales = np.where(np.ptp(values, axis=0) > 0, values.std(0), np.inf)
    _, lengths, directions = np.linalg.svd((values - values.mean(0)) / scales, full_matrices=False)
    kept = lengths > 1e-9 * lengths.max()
    return (directions[kept] / scales).T * np.sqrt(len(values)) / lengths[kept]


class _JointSurface:
    """The outputs as polynomials in the decision and θ together."""

    def __init__(self, points: np.ndarray, scores: np.ndarray, means: np.ndarray) -> None:
        self._scores = scores
        joint = self._joined(points).reshape(GROUP * len(points), -1)
        self._centre = joint.mean(0)
        self._map = _whitening(joint)
        self._terms = terms_for(self._map.shape[1], all_pairs=True)
        z = self._locate(points)
        worked = np.isfinite(means[..., 0]) * 1.0
        design = Design(self._terms, z, worked, worked)
        features = self._terms(z)
        columns = []
        for output in np.moveaxis(means, -1, 0):
            noise = Noise(0.0, 0.0, np.inf)
            # The first fit's residuals show how much of the noise the points of a group share.
            for _ in range(2):
                fitted = fit_surface(design, output, noise).coefficients
                residuals = np.nan_to_num(output - features @ fitted)
                own = float(residuals.var(1, ddof=1).mean())
                noise = Noise(own, max(0.0, float(residuals.mean(1).var()) - own / GROUP), np.inf)
            columns.append(fitted)
        self._coefficients = np.stack(columns, 1)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        # Point by point, since the features of all would fill the memory where θ is long.
        return np.hstack(
            [
                self._terms(self._locate(part)) @ self._coefficients
                for part in points.swapaxes(0, 1)[:, :, None]
            ]
        )

    def _joined(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points, np.repeat(self._scores[:, None], points.shape[1], 1)], -1)

    def _locate(self, points: np.ndarray) -> np.ndarray:
        return (self._joined(points) - self._centre) @ self._map / np.sqrt(self._map.shape[1])


def _penalized(predicted: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The cost plus a price on any excess. It is finite, so that a hopeless θ does not spend without end."""
    spreads = predicted.std(1).mean(0)
    penalties = 10 ** _DECADES[1] * spreads[0] / np.where(spreads[1:] > 0, spreads[1:], np.inf)
    return predicted[..., 0] + (predicted[..., 1:] - limits).clip(0) @ penalties


def _multipliers(predicted: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(1, λ), for the least λ at which each row's best of ``(n, K, q)`` meet the limits on average."""
    prices = np.eye(1 + len(limits))[0]
    rows = np.arange(len(predicted))
    spreads = predicted.std(1).mean(0)

    def exceeds(j: int, price: float) -> bool:
        prices[j] = price
        return bool(predicted[rows, (predicted @ prices).argmin(1), j].mean() > limits[j - 1])

    for j in [*range(1, len(prices))] * min(3, len(limits)):
        if spreads[j] > 0 and exceeds(j, 0.0):
            low, high = _DECADES
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if exceeds(j, spreads[0] / spreads[j] * 10**middle) else (low, middle)
                )
    return prices
