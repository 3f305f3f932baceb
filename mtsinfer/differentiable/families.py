"""Variational families on fixed outer samples: the slow timescale of Algorithm 2.

A step takes the log joint density and its gradient at the outer points. It differentiates log q only through
those points, so that its noise from the outer samples vanishes where the family holds the posterior.
"""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from mtsinfer.approximation.newton import Curvature, inverse
from mtsinfer.differentiable.estimators.points import normal_scores
from mtsinfer.differentiable.estimators.precision import derivative
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import Mixture
from mtsinfer.seeding import seeded

State = dict[str, Tensor]

# A trust region: the most that one step moves a mean, in sds...
_LARGEST_SHIFT = 1.0
# ...a log variance...
_LARGEST_STRETCH = 0.5
# ...and a log weight, for each unit of the step.
_LARGEST_GAIN = 2
# A component keeps this log weight, so that it can come back.
_LEAST_LOG_WEIGHT = -12
# Components that are set one sd apart overlap at this share of their maximum's width.
_SPLIT_WIDTH = 0.85
# The flow starts at the right Gaussian, so a small one will do.
_LAYERS = 2
_HIDDEN = 16
# The gradient's mean square is remembered over about ten steps.
_MEMORY = 0.9
_NEWEST = 0.1
# It jumps at once where a gradient's square is this many times as large, which bounds that step.
_LARGEST_SURGE = 4
# The length of the flow's step, before it falls...
_FLOW_RATE = 0.3
# ...unless the gradient is smaller than this. In whitened coordinates, one of size one is large.
_SMALL_GRADIENT = 0.5
# Stands for an infinite entry, with a square that is still finite.
_OVERFLOWED = 1e100


def outer_noise(count: int, dim: int) -> Tensor:
    """Standard normal points ``(count, dim)`` whose first three moments are exact."""
    half = normal_scores(1, count // 2, dim + 1)[0]
    # Halving the first coordinate's range keeps the net even after it is mirrored.
    first = torch.special.ndtri(0.5 + (torch.arange(len(half)).double()[:, None] + 0.5) / count)
    half = torch.cat([first, half[:, 2:]], -1)
    noise = torch.cat([half, -half])
    factor = torch.linalg.cholesky(noise.T @ noise / count)
    return torch.linalg.solve_triangular(factor, noise.T, upper=False).T


def laplace(mode: Curvature) -> Tensor:
    """The Cholesky factor of the Gaussian that has a maximum's curvature."""
    scale = mode.scale
    return scale[:, None] * torch.linalg.cholesky(inverse(mode.information) / scale / scale[:, None])


class Gaussians:
    """One Gaussian or a mixture of them, each with its own outer points, moved by natural gradients."""

    least_iterations = 64

    def __init__(self, mixture: Mixture, noise: Tensor, diagonal: bool = False) -> None:
        self.state: State = dict(mixture.state_dict())
        self._noise = noise
        self._diagonal = diagonal

    def points(self) -> Tensor:
        return (self.state["means"][:, None] + self._noise @ self.state["factors"].mT).flatten(0, 1)

    def point_weights(self) -> Tensor:
        return self.state["log_weights"].exp().repeat_interleave(len(self._noise)) / len(self._noise)

    def step(self, values: Tensor, gradients: Tensor, size: float) -> None:
        log_weights, means, factors = (self.state[name] for name in ("log_weights", "means", "factors"))
        log_q, q_gradients = _log_prob_and_gradient(Mixture(**self.state), self.points())
        residuals = (gradients - q_gradients).unflatten(0, (len(means), -1)) @ factors
        shift = _clipped(size * residuals.mean(1), _LARGEST_SHIFT, (-1,))
        stretch = size * residuals.mT @ self._noise / len(self._noise)
        stretch = stretch.diagonal(0, 1, 2).diag_embed() if self._diagonal else (stretch + stretch.mT) / 2
        gains = (values - log_q).unflatten(0, (len(means), -1)).mean(1)
        gains = (gains - log_weights.exp() @ gains).nan_to_num(0.0).clamp(-_LARGEST_GAIN, _LARGEST_GAIN)
        self.state = {
            "log_weights": (log_weights + size * gains).log_softmax(0).clamp(min=_LEAST_LOG_WEIGHT),
            "means": means + (factors @ shift[..., None])[..., 0],
            "factors": factors
            @ torch.linalg.cholesky(_clipped(stretch, _LARGEST_STRETCH, (-2, -1)).matrix_exp()),
        }

    def flow(self, state: Mapping[str, Tensor]) -> PosteriorFlow:
        """The mixture as a flow without layers, whose last map carries its mean and covariance."""
        mixture = Mixture(state["log_weights"].log_softmax(0), state["means"], state["factors"])
        flow = PosteriorFlow.gaussian(*mixture.moments())
        whiten = partial(torch.linalg.solve_triangular, flow.scale, upper=False)
        means = whiten((mixture.means - flow.shift).T).T
        factors = whiten(mixture.factors)
        flow.rebase(Mixture(mixture.log_weights, means, factors))
        return flow


class Autoregressive:
    """An IAF that starts as a Gaussian, moved by gradients scaled to their running size."""

    least_iterations = 256

    def __init__(self, mean: Tensor, factor: Tensor, outer: int) -> None:
        self._flow = PosteriorFlow.gaussian(mean, factor, layers=_LAYERS, hidden=_HIDDEN)
        self._outer = outer
        self._seed = int(torch.randint(2**62, ()))
        self.state: State = {name: value.detach().clone() for name, value in self._flow.named_parameters()}
        self.state["mean_square"] = mean.new_zeros(())

    def points(self) -> Tensor:
        return self._draw().detach()

    def point_weights(self) -> Tensor:
        return self._flow.shift.new_full((self._outer,), 1 / self._outer)

    def step(self, values: Tensor, gradients: Tensor, size: float) -> None:
        points = self._draw()
        residuals = gradients - _log_prob_and_gradient(self._flow, points)[1]
        names, parameters = zip(*self._flow.named_parameters(), strict=True)
        slopes = torch.autograd.grad(points, parameters, residuals / self._outer, materialize_grads=True)
        square = torch.stack([slope.square().sum() for slope in slopes]).sum().nan_to_num(torch.inf)
        running = _MEMORY * self.state["mean_square"] + _NEWEST * square
        mean_square = torch.maximum(running, square / _LARGEST_SURGE)
        if mean_square.isfinite():
            rate = size**0.5 * _FLOW_RATE / (_SMALL_GRADIENT + mean_square.sqrt())
            moved = {name: self.state[name] + rate * slope for name, slope in zip(names, slopes, strict=True)}
            self.state = {**moved, "mean_square": mean_square}

    def flow(self, state: Mapping[str, Tensor]) -> PosteriorFlow:
        with torch.no_grad():
            for name, parameter in self._flow.named_parameters():
                parameter.copy_(state[name])
        return self._flow

    def _draw(self) -> Tensor:
        with seeded(self._seed), torch.enable_grad():
            return self.flow(self.state).sample_and_log_prob(self._outer)[0]


def around(modes: list[Curvature], split: bool) -> Mixture:
    """A Gaussian at each maximum.

    With ``split``, narrower ones along each axis leave room for skew and tails.
    """
    means = torch.stack([mode.point for mode in modes])
    factors = torch.stack([laplace(mode) for mode in modes])
    heights = torch.stack([mode.value for mode in modes]).nan_to_num(0.0, 0.0, 0.0)
    log_weights = heights + factors.diagonal(0, 1, 2).log().sum(-1)
    if split:
        axes = torch.eye(means.shape[1]).to(means)
        offsets = torch.cat([torch.zeros_like(axes[:1]), axes, -axes])
        means = (means[:, None] + offsets @ factors.mT).flatten(0, 1)
        factors = (_SPLIT_WIDTH * factors).repeat_interleave(len(offsets), 0)
        log_weights = log_weights.repeat_interleave(len(offsets), 0)
    return Mixture(log_weights.log_softmax(0), means, factors)


def _log_prob_and_gradient(density: Mixture | PosteriorFlow, points: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        log_q = density.log_prob(points)
        return log_q.detach(), derivative(log_q, points)


def _clipped(values: Tensor, most: float, axes: tuple[int, ...]) -> Tensor:
    values = values.nan_to_num(0.0, _OVERFLOWED, -_OVERFLOWED)
    return values * (most / torch.linalg.vector_norm(values, dim=axes, keepdim=True)).clamp(max=1.0)
