"""Mixtures of full-covariance Gaussians, and their fit to weighted points."""

import math

import torch
from nflows.distributions import Distribution
from torch import Tensor

_CHUNK = 2048
# Ever more components are tried, until one more size gains less than GAIN nats on held-out points.
_SIZES, GAIN, _ITERATIONS = (1, 5, 16, 48), 0.005, 25
# Mixtures of middle size are only tried, on at most this many points.
_TRIAL_POINTS = 15_000
# In nats below the highest held-out point. In a hundred dimensions, true draws lie about half as deep.
_DEEPEST = 100.0


class Mixture(Distribution):
    """Has ``log_weights`` ``(K,)``, ``means`` ``(K, d)`` and Cholesky ``factors`` ``(K, d, d)``."""

    log_weights: Tensor
    means: Tensor
    factors: Tensor

    def __init__(self, log_weights: Tensor, means: Tensor, factors: Tensor) -> None:
        super().__init__()
        self.register_buffer("log_weights", log_weights)
        self.register_buffer("means", means)
        self.register_buffer("factors", factors)

    @classmethod
    def standard(cls, dim: int, components: int = 1) -> "Mixture":
        """The standard normal distribution, in float64."""
        means = torch.zeros(components, dim, dtype=torch.float64)
        log_weights = means.new_full((components,), -math.log(components))
        return cls(log_weights, means, torch.eye(dim).to(means).repeat(components, 1, 1))

    def widened(self, factor: float) -> "Mixture":
        return Mixture(self.log_weights, self.means, factor * self.factors)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the Cholesky factor of the covariance."""
        weights = self.log_weights.exp()
        mean = weights @ self.means
        roots = torch.cat([self.factors.mT, (self.means - mean)[:, None]], 1) * weights.sqrt()[:, None, None]
        upper = torch.linalg.qr(roots.flatten(0, 1), mode="r").R
        return mean, upper.mT * upper.diagonal().sign()

    def _log_prob(self, inputs: Tensor, context: None) -> Tensor:
        dim = self.means.shape[1]
        inverses = torch.linalg.solve_triangular(self.factors, torch.eye(dim).to(self.means), upper=False)
        constants = (
            self.log_weights + inverses.diagonal(0, 1, 2).log().sum(-1) - dim / 2 * math.log(2 * math.pi)
        )
        center = self.means[0]
        offsets = (inverses @ (center - self.means)[..., None]).flatten(0, 1)
        parts = []
        for chunk in inputs.split(_CHUNK):
            white = torch.addmm(offsets, inverses.flatten(0, 1), (chunk - center).T).unflatten(0, (-1, dim))
            parts.append((constants[:, None] - 0.5 * white.square().sum(1)).logsumexp(0))
        return torch.cat(parts)

    def _sample(self, num_samples: int, context: None) -> Tensor:
        chosen = torch.multinomial(self.log_weights.exp(), num_samples, replacement=True)
        draws = torch.randn(
            num_samples, self.means.shape[1], dtype=self.means.dtype, device=self.means.device
        )
        for index, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            rows = chosen == index
            draws[rows] = mean + draws[rows] @ factor.T
        return draws


def parameters_per_component(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def effective_size(weights: Tensor) -> float:
    return float(weights.sum().square() / weights.square().sum())


def affordable_components(weights: Tensor, dim: int, most: int) -> int:
    return max(1, min(most, int(effective_size(weights) / (3 * parameters_per_component(dim) + 20))))


def held_out(count: int) -> Tensor:
    """Which tenth of the rows is kept from training. A row's part never changes as rows are added."""
    return torch.arange(count) % 10 == 9


def held_out_loss(log_densities: Tensor, weights: Tensor) -> float:
    """Minus their weighted mean. One point far out in a heavy tail must not decide between two fits."""
    floor = log_densities.nan_to_num(-math.inf).max() - _DEEPEST
    return -float(log_densities.nan_to_num(-math.inf).clamp(min=floor) @ weights / weights.sum())


def best_mixture(points: Tensor, weights: Tensor) -> Mixture:
    """The mixture of the size that predicts the :func:`held_out` points best."""
    testing = held_out(len(points))
    tested, chances = points[testing], weights[testing]
    points, weights = points[~testing], weights[~testing]
    found: list[tuple[float, Mixture]] = []
    for size in sorted({affordable_components(weights, points.shape[1], limit) for limit in _SIZES}):
        stride = max(len(points) // _TRIAL_POINTS, 1) if 1 < size < _SIZES[-1] / 2 else 1
        mixture = fit_mixture(points[::stride], weights[::stride], size, _ITERATIONS)
        found.append((-held_out_loss(mixture.log_prob(tested), chances), mixture))
        if len(found) > 1 and found[-1][0] - found[-2][0] < GAIN:
            break
    return max(found, key=lambda candidate: candidate[0])[1]


def fit_mixture(points: Tensor, weights: Tensor, components: int, iterations: int) -> Mixture:
    """Maximize Σ weight · log density by expectation-maximization from a k-means++ start."""
    kept = weights > 1e-6 * weights.mean()
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    center = weights @ points
    spread = (weights @ (points - center).square()).sqrt().clamp(min=1e-150)
    scaled = (points - center) / spread
    identity = torch.eye(points.shape[1]).to(points)
    factor = spread[:, None] * torch.linalg.cholesky(scaled.T * weights @ scaled + 1e-10 * identity)
    if components == 1:
        return Mixture(center.new_zeros(1), center[None], factor[None])
    white = torch.linalg.solve_triangular(factor, (points - center).T, upper=False)
    log_weights, means, factors = _expectation_maximization(white, weights, components, iterations)
    return Mixture(log_weights, center + means @ factor.T, factor @ factors)


def _expectation_maximization(
    points: Tensor, weights: Tensor, components: int, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """``points`` is ``(d, n)``. In the products of pairs of (1, x), each step is one matrix product."""
    dim = len(points)
    rows, columns = torch.triu_indices(dim + 1, dim + 1)
    extended = torch.cat([torch.ones_like(points[:1]), points])
    products = extended[rows] * extended[columns]
    weighted = (products * weights).T.contiguous()
    identity = torch.eye(dim).to(points)
    # A few points' worth of the typical covariance keeps a component from closing in on one heavy point.
    prior_mass = 0.5 * (dim + 2) * weights.square().sum()
    shares = _nearest_seed(points, weights, components)
    for iteration in range(iterations + 1):
        sums = shares @ weighted
        sums = sums[sums[:, 0] > 1e-9]
        moments = points.new_empty(len(sums), dim + 1, dim + 1)
        moments[:, rows, columns] = moments[:, columns, rows] = sums / sums[:, :1]
        mass, means = sums[:, 0, None, None], moments[:, 0, 1:]
        covariances = moments[:, 1:, 1:] - means[:, :, None] * means[:, None]
        typical = (mass * covariances).sum(0)
        covariances = (mass * covariances + prior_mass * typical) / (mass + prior_mass) + 1e-10 * identity
        factors, log_weights = torch.linalg.cholesky(covariances), sums[:, 0].log().log_softmax(0)
        if iteration < iterations:
            whitening = torch.linalg.solve_triangular(
                factors, torch.cat([-means[..., None], identity.expand_as(factors)], -1), upper=False
            )
            coefficients = (whitening.mT @ whitening)[:, rows, columns] * torch.where(
                rows == columns, -0.5, -1.0
            )
            coefficients[:, 0] += log_weights - factors.diagonal(0, 1, 2).log().sum(-1)
            scores = coefficients @ products
            # The floor keeps exp away from subnormal numbers, which are very slow.
            shares = (scores - scores.amax(0)).clamp_(min=-40).float().softmax(0).to(points)
    return log_weights, means, factors


def _nearest_seed(points: Tensor, weights: Tensor, components: int) -> Tensor:
    distances, chances = [], weights
    nearest = torch.full_like(weights, math.inf)
    for _ in range(components):
        seed = points[:, torch.multinomial(chances, 1)]
        distances.append((points - seed).square().sum(0))
        nearest = nearest.minimum(distances[-1])
        chances = weights * nearest + 1e-300
    return (torch.stack(distances) == nearest).to(points)
