"""Simulators whose output is a series."""

import itertools

import torch
from torch import Tensor

from mtsinfer.errors import whole_number
from mtsinfer.simulators.base import Simulator
from mtsinfer.simulators.equations import runge_kutta

# Runge-Kutta steps in a year. The cycles last about ten years, and under the prior hardly less than two.
_STEPS_PER_YEAR = 10


class _Series(Simulator):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = whole_number(steps, "steps", minimum=1)


class QueueLog(_Series):
    """The times in system of ``steps`` successive customers of one server, ``(B, steps)``.

    Arrivals are Poisson, services exponential, and the first customer finds the system empty.
    """

    parameter_names = ("arrival_rate", "service_rate")
    output_names = ("stay",)

    def forward(self, theta: Tensor) -> Tensor:
        times = torch.empty(
            2, len(theta), self.steps, dtype=torch.float64, device=theta.device
        ).exponential_()
        gaps, services = times / theta.T[..., None]
        # Lindley's recursion: the wait is the height of a random walk above its lowest point so far.
        walk = (services.roll(1, -1) - gaps).cumsum(-1)
        return (walk - walk.cummin(-1).values + services).to(theta.dtype)


class Volatility(_Series):
    """Returns exp(hₜ / 2) eₜ, ``(B, steps)``, whose log variance h is a stationary autoregression."""

    parameter_names = ("level", "persistence", "shock")

    def forward(self, theta: Tensor) -> Tensor:
        level, persistence, shock = theta.unbind(-1)
        states = shock * torch.randn(self.steps, len(theta), dtype=theta.dtype, device=theta.device)
        states[0] /= (1 - persistence**2).sqrt()
        for before, now in itertools.pairwise(states):
            now.addcmul_(persistence, before)
        return (((level + states) / 2).exp() * torch.randn_like(states)).T


class LynxHareEquations(_Series):
    """Yearly numbers of hares and lynxes without noise, ``(B, steps, 2)``: Lotka and Volterra's cycles.

    The hares x and the lynxes y follow x′ = (growth − predation · y) x and y′ = (conversion · x − death) y.
    """

    parameter_names: tuple[str, ...] = ("growth", "predation", "death", "conversion", "hares", "lynxes")
    output_names = ("hare", "lynx")

    def __init__(self, steps: int = 21) -> None:
        super().__init__(steps)

    def forward(self, theta: Tensor) -> Tensor:
        rates, signs = theta.double(), theta.new_tensor([1, -1])
        own, coupling = signs * rates[:, [0, 2]], -signs * rates[:, [1, 3]]

        def slope(logs: Tensor) -> Tensor:
            return torch.addcmul(own, coupling, logs.exp().flip(-1))

        return (
            runge_kutta(slope, rates[:, 4:6].log(), 1.0, self.steps - 1, _STEPS_PER_YEAR)
            .exp()
            .to(theta.dtype)
        )


class LynxHare(LynxHareEquations):
    """Yearly pelts of hares and lynxes: those cycles times lognormal noise."""

    parameter_names = (*LynxHareEquations.parameter_names, "hare_noise", "lynx_noise")

    def forward(self, theta: Tensor) -> Tensor:
        path = super().forward(theta)
        return path * (theta[:, None, 6:] * torch.randn_like(path)).exp()
