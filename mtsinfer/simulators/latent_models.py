"""The differentiable models that ship with mtsinfer."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Independent, LogNormal, Normal

from mtsinfer.errors import whole_number
from mtsinfer.seeding import seeded
from mtsinfer.simulators.latent import LatentModel


class _NormalLatents(LatentModel):
    """A model of ``size`` independent standard normal latents."""

    output_names = ("y",)
    size = 1

    def latent(self, theta: Tensor) -> Distribution:
        return Independent(Normal(theta.new_zeros(self.size), 1.0), 1)


class ScaleNoise(_NormalLatents):
    """Y = X₁ + θ X₂ (Li and Peng, section 5.1), whose MLE is √(mean Y² − 1)."""

    parameter_names = ("scale",)
    size = 2

    def output(self, x: Tensor, theta: Tensor) -> Tensor:
        return x[..., 0] + theta[..., 0] * x[..., 1]


class LocationNoise(_NormalLatents):
    """Y = θ + X (Li and Peng, section 5.2)."""

    parameter_names = ("location",)

    def output(self, x: Tensor, theta: Tensor) -> Tensor:
        return theta[..., 0] + x[..., 0]


class ScaleMixture(_NormalLatents):
    """Y = μ + σ exp(τ X₂) X₁: returns with a lognormal volatility."""

    parameter_names = ("mu", "sigma", "tau")
    size = 2

    def output(self, x: Tensor, theta: Tensor) -> Tensor:
        mu, sigma, tau = theta.unbind(-1)
        return mu + sigma * (tau * x[..., 1]).exp() * x[..., 0]


class GAndK(_NormalLatents):
    """Y = a + b (1 + 0.8 tanh(g X / 2)) (1 + X²)^k X, a distribution defined by its quantiles, for k ≥ 0."""

    parameter_names = ("a", "b", "g", "k")

    def output(self, x: Tensor, theta: Tensor) -> Tensor:
        a, b, g, k = theta.unbind(-1)
        z = x[..., 0]
        return a + b * (1 + 0.8 * (g * z / 2).tanh()) * (k * z.square().log1p()).exp() * z


class TaskTimes(_NormalLatents):
    """Y = Σ exp(μ + σ Xᵢ): the total time of ``tasks`` independent tasks with lognormal times."""

    parameter_names = ("log_mean", "log_sd")
    output_names = ("total_time",)

    def __init__(self, tasks: int = 20) -> None:
        super().__init__()
        self.size = whole_number(tasks, "tasks", 1)

    def output(self, x: Tensor, theta: Tensor) -> Tensor:
        return (theta[..., :1] + theta[..., 1:] * x).exp().sum(-1)


class LindleyQueue(LatentModel):
    """Successive times in system at one server: Yₜ = max(Yₜ₋₁ − Aₜ, 0) + Sₜ, from an empty system.

    The gaps A between arrivals are exponential with a known rate, and the service times S are lognormal.
    """

    parameter_names = ("log_mean", "log_sd")
    output_names = ("time_in_system",)

    def __init__(self, arrival_rate: float = 0.5) -> None:
        super().__init__()
        self.arrival_rate = arrival_rate

    def latent(self, theta: Tensor) -> list[Distribution]:
        return [LogNormal(theta[..., 0], theta[..., 1]), Exponential(theta.new_tensor(self.arrival_rate))]

    def output(self, x: Tensor, theta: Tensor, context: Tensor | None = None) -> Tensor:
        service, gap = x.unbind(-1)
        return service if context is None else (context[..., 0] - gap).clamp(min=0) + service

    def context_of(self, observed: Tensor) -> Tensor:
        return torch.cat([observed.new_zeros(1), observed[:-1]])[:, None]

    def series(self, theta: Tensor, customers: int) -> Tensor:
        """Simulate ``(B, customers)`` successive times in system for θ ``(B, 2)``."""
        service, gap = self.latent(theta)
        times = [theta.new_zeros(len(theta))]
        for _ in range(customers):
            x = torch.stack([service.sample(), gap.sample(theta.shape[:1])], -1)
            times.append(self.output(x, theta, times[-1][:, None]))
        return torch.stack(times[1:], -1)


def queue_observations(theta: list[float], count: int, seed: int = 0) -> Tensor:
    """``(count, 1)`` times in system of the default :class:`LindleyQueue`, for its experiment."""
    with seeded(seed, "queue observations"):
        return LindleyQueue().series(torch.tensor([theta], dtype=torch.float64), count).T
