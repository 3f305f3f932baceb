"""The smallest simulator, whose posterior is known in closed form."""

import torch
from torch import Tensor

from mtsinfer.simulators.base import Simulator


class GaussianLocation(Simulator):
    """Y = θ + X with X ~ N(0, 1) (Li and Peng, section 5.2).

    Under a standard normal prior, T observations give the posterior N(ΣY / (1 + T), 1 / (1 + T)).
    """

    parameter_names = ("location",)
    output_names = ("y",)

    def forward(self, theta: Tensor) -> Tensor:
        return theta + torch.randn_like(theta)
