"""Exact likelihoods by closed form or quadrature, and what follows from them. Nothing here uses mtsinfer."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, signal, special, stats

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SCORES = np.linspace(-12, 12, 321)
_LOG_WEIGHTS = stats.norm.logpdf(_SCORES) + np.log(_SCORES[1] - _SCORES[0])
# Four times as many points move the MLE of 20 tasks by under 0.0001 standard errors, up to a log_sd of 1.5.
_GRID = 2**13


def scale_noise(y: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return stats.norm.logpdf(y, 0, np.sqrt(1 + theta[0] ** 2))


def location_noise(y: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return stats.norm.logpdf(y, theta[0])


def scale_mixture(y: np.ndarray, theta: np.ndarray) -> np.ndarray:
    scales = theta[1] * np.exp(theta[2] * _SCORES)
    logs = -0.5 * ((y[:, None] - theta[0]) / scales) ** 2 - np.log(scales * np.sqrt(2 * np.pi))
    return special.logsumexp(logs + _LOG_WEIGHTS, 1)


def g_and_k(y: np.ndarray, theta: np.ndarray) -> np.ndarray:
    def quantile(z: np.ndarray) -> np.ndarray:
        return theta[0] + theta[1] * (1 + 0.8 * np.tanh(theta[2] * z / 2)) * (1 + z**2) ** theta[3] * z

    low = np.full_like(y, -40.0)
    high = np.full_like(y, 40.0)
    for _ in range(55):
        middle = (low + high) / 2
        below = quantile(middle) < y
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return stats.norm.logpdf(low) - np.log(quantile(low + 1e-20j).imag / 1e-20)


def lindley_queue(y: np.ndarray, theta: np.ndarray, arrival_rate: float = 0.5) -> np.ndarray:
    """The density of each time in system given the last: no wait, or one up to the shorter of them."""
    previous = np.append(0.0, y[:-1])
    service = stats.lognorm(theta[1], scale=np.exp(theta[0]))
    nodes, weights = np.polynomial.legendre.leggauss(96)
    longest = np.minimum(previous, y)[:, None]
    waits = longest * (nodes + 1) / 2
    waiting = (
        arrival_rate * np.exp(-arrival_rate * (previous[:, None] - waits)) * service.pdf(y[:, None] - waits)
    )
    return np.log(np.exp(-arrival_rate * previous) * service.pdf(y) + (waiting * longest / 2) @ weights)


def task_times(y: np.ndarray, theta: np.ndarray, tasks: int = 20) -> np.ndarray:
    """A sum of lognormals, by convolution on a grid. Times are positive, so it can end at the largest y."""
    grid, width = np.linspace(0, y.max(), _GRID, retstep=True)
    task = stats.lognorm(theta[1], scale=np.exp(theta[0]))
    total = signal.unit_impulse(_GRID)
    doubled = width * task.pdf(grid)
    # What the grid misses of a task's probability lies in its steep rise from zero.
    doubled[0] = task.cdf(grid[-1] + width / 2) - doubled.sum()
    for digit in reversed(f"{tasks:b}"):
        if digit == "1":
            total = signal.fftconvolve(total, doubled)[:_GRID]
        doubled = signal.fftconvolve(doubled, doubled)[:_GRID]
    return np.interp(y, grid, np.log(total.clip(1e-300) / width))


def scores(log_density: LogDensity, y: np.ndarray, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """``(T, d)`` by central differences."""
    differences = [log_density(y, theta + move) - log_density(y, theta - move) for move in np.diag(steps)]
    return np.stack(differences, -1) / (2 * steps)


def maximum(log_density: LogDensity, y: np.ndarray, start: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The MLE near ``start``. ``scale`` is a rough size of its standard errors."""

    def loss(point: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(-log_density(y, start + scale * point).sum(), nan=np.inf))

    simplex = np.vstack([np.zeros(len(start)), 0.5 * np.eye(len(start))])
    options = {"xatol": 1e-4, "fatol": 1e-7, "initial_simplex": simplex, "maxfev": 3000}
    return start + scale * optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x


def estimate(
    log_density: LogDensity, y: np.ndarray, start: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The :func:`maximum`, and its standard errors from the outer product of the scores."""
    best = maximum(log_density, y, start, scale)
    each = scores(log_density, y, best, scale / 100)
    return best, np.sqrt(np.linalg.inv(each.T @ each).diagonal())


def posterior_moments(
    log_density: LogDensity, y: np.ndarray, log_prior: Callable[[np.ndarray], np.ndarray], *axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's means and standard deviations, on the grid that evenly spaced ``axes`` span."""
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    weights = special.softmax(log_density(y, grid.T[..., None]).sum(-1) + log_prior(grid))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)
