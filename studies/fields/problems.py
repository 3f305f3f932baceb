"""Fields with exact posteriors. Each takes the number of a data set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from studies.series.problems import Problem

_GAUSSIAN_BOX = {"sd": (0.2, 3.0), "reach": (0.3, 5.0), "nugget": (0.05, 1.5)}
_GAUSSIAN_TRUTH = (1.0, 2.0, 0.4)
_DRAWS = 20_000
_FIRST_SPREAD = 0.3
_STAGES = 4
_MOST_BATCHES = 30
_LEAST_EFFECTIVE = 2500
# On the log scale. The interpolation is then off by under 0.05 nats.
_REACH_STEP = 0.04

LogLikelihood = Callable[[np.ndarray], np.ndarray]


def exact_draws(model: Any, field: np.ndarray, box: dict[str, Any], start: np.ndarray) -> Tensor:
    """Under a flat prior on the ``box``, by adaptive importance sampling from a Student's t."""
    log_likelihood = model.likelihood_of(field)
    low, high = np.array(list(box.values())).T
    rng = np.random.default_rng(0)

    def height(free: np.ndarray) -> np.ndarray:
        shares = special.expit(free)
        return log_likelihood(low + (high - low) * shares) + np.log(shares * (1 - shares)).sum(1)

    centre = special.logit((start - low) / (high - low))
    shape = np.eye(len(centre)) * _FIRST_SPREAD**2

    def weighted(size: int, widening: float) -> tuple[np.ndarray, np.ndarray]:
        proposal = stats.multivariate_t(centre, widening * shape, df=4, seed=rng)
        free = proposal.rvs(size)
        heights = np.concatenate([height(piece) for piece in np.array_split(free, size // 50)])
        return free, heights - proposal.logpdf(free)

    for _ in range(_STAGES):
        free, log_weights = weighted(_DRAWS // 10, 1.2)
        weights = special.softmax(log_weights)
        centre = weights @ free
        # A few heavy draws must not shrink the proposal to nothing.
        shape = shape / 20 + (free - centre).T * weights @ (free - centre)
    batches = []
    for _ in range(_MOST_BATCHES):
        batches.append(weighted(_DRAWS, 1.0))
        free, log_weights = map(np.concatenate, zip(*batches, strict=True))
        weights = special.softmax(log_weights)
        if 1 / (weights @ weights) > _LEAST_EFFECTIVE:
            return torch.tensor(low + (high - low) * special.expit(rng.choice(free, _DRAWS, p=weights)))
    raise RuntimeError("The importance weights are too uneven for a reference.")


def _posed(simulate: Any, box: dict[str, Any], truth: Any, data: int) -> Problem:
    observed = simulate(np.array([truth]), np.random.default_rng(data))
    prior = {name: stats.uniform(low, high - low) for name, (low, high) in box.items()}
    reference = partial(exact_draws, simulate, observed[0], box, np.array(truth))
    return Problem(simulate, prior, observed, reference)


def _each(theta: Any) -> np.ndarray:
    """Each parameter as ``(B, 1, 1)``."""
    return np.asarray(theta, float).T[..., None, None]


@dataclass(frozen=True)
class Exponential:
    """A Gaussian field with the correlation exp(−distance / reach) and a nugget, cut from a larger torus."""

    side: int

    def spectrum(self, theta: Any) -> np.ndarray:
        sd, reach, nugget = _each(theta)
        lags = np.abs(np.fft.fftfreq(2 * self.side, 0.5 / self.side))
        smooth = np.fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / reach)).real
        return sd**2 * smooth.clip(min=0) + nugget**2

    def __call__(self, theta: Any, rng: np.random.Generator) -> np.ndarray:
        waves = np.fft.rfft2(rng.normal(size=(len(theta), 2 * self.side, 2 * self.side)))
        return np.fft.irfft2(np.sqrt(self.spectrum(theta)) * waves)[:, : self.side, : self.side].copy()

    def likelihood_of(self, field: np.ndarray) -> LogLikelihood:
        """Exact in sd and nugget. In reach it is interpolated between values that lie _REACH_STEP apart."""
        rows, columns = (np.abs(each[:, None] - each) for each in np.indices(field.shape).reshape(2, -1))

        @cache
        def axes(place: int) -> np.ndarray:
            correlation = np.fft.irfft2(self.spectrum([[1, np.exp(place * _REACH_STEP), 0]]))[0]
            sizes, vectors = np.linalg.eigh(correlation[rows, columns])
            return np.stack([sizes, (field.ravel() @ vectors) ** 2])

        def at(places: np.ndarray, theta: np.ndarray) -> np.ndarray:
            sizes, squares = np.stack([axes(place) for place in places.astype(int).tolist()], 1)
            variances = theta[:, :1] ** 2 * sizes + theta[:, 2:] ** 2
            return -(squares / variances + np.log(variances)).sum(1) / 2

        def log_likelihood(theta: np.ndarray) -> np.ndarray:
            below, share = np.divmod(np.log(theta[:, 1]) / _REACH_STEP, 1)
            return (1 - share) * at(below, theta) + share * at(below + 1, theta)

        return log_likelihood


@dataclass(frozen=True)
class Torus:
    """A Gaussian field that wraps both ways, with a Matérn spectrum and a nugget."""

    side: int

    def spectrum(self, theta: Any) -> np.ndarray:
        sd, reach, nugget = _each(theta)
        bends = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(self.side))
        power = (1 + reach**2 * (bends[:, None] + bends)) ** -1.5
        return sd**2 * power / power.mean((1, 2), keepdims=True) + nugget**2

    def __call__(self, theta: Any, rng: np.random.Generator) -> np.ndarray:
        waves = np.fft.rfft2(rng.normal(size=(len(theta), self.side, self.side)))
        return np.fft.irfft2(
            np.sqrt(self.spectrum(theta)[..., : waves.shape[2]]) * waves, 2 * [self.side], (1, 2)
        )

    def likelihood_of(self, field: np.ndarray) -> LogLikelihood:
        power = np.abs(np.fft.fft2(field, norm="ortho")) ** 2

        def log_likelihood(theta: np.ndarray) -> np.ndarray:
            spectrum = self.spectrum(theta)
            return -(power / spectrum + np.log(spectrum)).sum((1, 2)) / 2

        return log_likelihood


@dataclass(frozen=True)
class Spread:
    """Poisson counts whose rate rises across the map, and with the counts below and to the right.

    So the field is made against the order in which it is read, and its law in that order is not Poisson.
    """

    side: int

    def _rates(self, theta: Any, below: Any, right: Any, columns: np.ndarray) -> np.ndarray:
        base, slope, upwards, leftwards = np.asarray(theta, float).T[..., None]
        return base * np.exp(slope * (columns / self.side - 0.5)) + upwards * below + leftwards * right

    def __call__(self, theta: Any, rng: np.random.Generator) -> np.ndarray:
        side = self.side
        counts = np.zeros((len(theta), side + 1, side + 1))
        for diagonal in reversed(range(2 * side - 1)):
            rows = np.arange(max(diagonal - side + 1, 0), min(diagonal + 1, side))
            columns = diagonal - rows
            rates = self._rates(theta, counts[:, rows + 1, columns], counts[:, rows, columns + 1], columns)
            counts[:, rows, columns] = rng.poisson(rates)
        return counts[:, :side, :side]

    def likelihood_of(self, field: np.ndarray) -> LogLikelihood:
        padded = np.pad(field, (0, 1))
        causes = padded[1:, :-1].ravel(), padded[:-1, 1:].ravel(), np.indices(field.shape)[1].ravel()

        def log_likelihood(theta: np.ndarray) -> np.ndarray:
            rates = self._rates(theta, *causes)
            return (field.ravel() * np.log(rates) - rates).sum(1)

        return log_likelihood


def gaussian(data: int, side: int = 24) -> Problem:
    return _posed(Exponential(side), _GAUSSIAN_BOX, _GAUSSIAN_TRUTH, data)


def wrapped(data: int, side: int = 24) -> Problem:
    return _posed(Torus(side), _GAUSSIAN_BOX, _GAUSSIAN_TRUTH, data)


def counts(data: int, side: int = 20) -> Problem:
    box = {"base": (0.1, 4.0), "slope": (-2.0, 2.0), "upwards": (0.0, 0.48), "leftwards": (0.0, 0.48)}
    return _posed(Spread(side), box, (1.2, 0.8, 0.35, 0.25), data)


PROBLEMS = (gaussian, wrapped, counts)
