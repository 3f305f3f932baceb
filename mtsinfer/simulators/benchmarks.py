"""Tasks of the sbibm benchmark (Lueckmann, Boelts, Greenberg, Gonçalves and Macke, 2021)."""

import math

import torch
from torch import Tensor

from mtsinfer.simulators.base import Simulator, numbered


class _Task(Simulator):
    def __init__(self, parameters: int, outputs: int) -> None:
        super().__init__()
        self.parameter_names = numbered("theta", parameters)
        self.output_names = numbered("data", outputs)


class GaussianLinear(_Task):
    """N(θ, 0.1 I)."""

    def __init__(self, dim: int = 10) -> None:
        super().__init__(dim, dim)

    def forward(self, theta: Tensor) -> Tensor:
        return theta + math.sqrt(0.1) * torch.randn_like(theta)


class GaussianMixture(_Task):
    """½ N(θ, I) + ½ N(θ, 0.01 I) in the plane."""

    def __init__(self) -> None:
        super().__init__(2, 2)

    def forward(self, theta: Tensor) -> Tensor:
        spread = torch.where(torch.rand_like(theta[:, :1]) < 0.5, 1.0, 0.1)
        return theta + spread * torch.randn_like(theta)


class TwoMoons(_Task):
    """A noisy half circle, moved by a folded rotation of θ, so that the posterior is two crescents."""

    def __init__(self) -> None:
        super().__init__(2, 2)

    def forward(self, theta: Tensor) -> Tensor:
        first, second = theta.unbind(-1)
        angle = math.pi * (torch.rand_like(first) - 0.5)
        radius = 0.1 + 0.01 * torch.randn_like(first)
        across = radius * angle.cos() + 0.25 - (first + second).abs() / math.sqrt(2)
        along = radius * angle.sin() + (second - first) / math.sqrt(2)
        return torch.stack([across, along], -1)


class Slcp(_Task):
    """Four draws from a bivariate normal with mean (θ₁, θ₂), deviations θ₃², θ₄² and correlation tanh θ₅."""

    def __init__(self) -> None:
        super().__init__(5, 8)

    def forward(self, theta: Tensor) -> Tensor:
        deviations = theta[:, 2:4] ** 2
        variances = deviations**2 + 1e-6
        first_scale = variances[:, :1].sqrt()
        shared = theta[:, 4:].tanh() * deviations.prod(-1, keepdim=True) / first_scale
        own = (variances[:, 1:] - shared**2).clamp(min=0).sqrt()
        first, second = torch.randn(2, len(theta), 4, dtype=theta.dtype, device=theta.device)
        draws = torch.stack([first_scale * first, shared * first + own * second], -1)
        return (theta[:, None, :2] + draws).flatten(1)
