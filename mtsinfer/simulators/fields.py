"""Simulators whose output is a map."""

import torch
from torch import Tensor

from mtsinfer.errors import whole_number
from mtsinfer.simulators.base import Simulator


class Seedlings(Simulator):
    """The seedlings in each plot of a square of ``side`` × ``side`` plots, ``(B, side, side)``.

    A plot's count is Poisson, and ``density`` on average. The log of its rate is a Gaussian field with the
    standard deviation ``patchiness``, and with the correlation exp(−d² / 2 ``reach``²) at d plots apart.
    """

    parameter_names = ("density", "patchiness", "reach")

    def __init__(self, side: int) -> None:
        super().__init__()
        self.side = whole_number(side, "side", minimum=1)

    def forward(self, theta: Tensor) -> Tensor:
        density, patchiness, reach = theta.double().T[..., None, None]
        places = torch.arange(self.side, device=theta.device)
        # This correlation is one along the rows times one along the columns, so one small root serves both.
        sizes, waves = torch.linalg.eigh((-0.5 * ((places[:, None] - places) / reach).square()).exp())
        root = waves * sizes.clamp(min=0).sqrt()[:, None] @ waves.mT
        soil = root @ torch.randn_like(root) @ root
        return torch.poisson(density * (patchiness * soil - patchiness.square() / 2).exp()).to(theta.dtype)
