"""The portfolio of Xu's thesis, section 3.5: shares whose worth should end near a target."""

import math

import torch
from torch import Tensor

from mtsinfer.errors import InputError, whole_number

# The rate at which cash grows, and the worth that is aimed at.
INTEREST = 0.02
TARGET = 1.25
# Between any two assets.
_CORRELATION = 0.1


class Portfolio:
    """(worth after one year − target)², for shares of ``assets`` geometric Brownian motions and, last, cash.

    Level l takes 2^l Euler steps. All prices start at 1. Drifts run from 0.3 to 0.5 and volatilities from
    0.4 to 0.7, so that the coarse levels are visibly biased.
    """

    def __init__(self, assets: int = 2) -> None:
        self.assets = whole_number(assets, "assets", minimum=1)
        self.drift = torch.linspace(0.3, 0.5, self.assets, dtype=torch.float64)
        volatility = torch.linspace(0.4, 0.7, self.assets, dtype=torch.float64)
        correlation = _CORRELATION + (1 - _CORRELATION) * torch.eye(self.assets, dtype=torch.float64)
        self.covariance = volatility[:, None] * correlation * volatility

    def __call__(self, shares: Tensor, level: int) -> tuple[Tensor, Tensor]:
        if shares.shape[-1] != self.assets + 1:
            raise InputError(f"{self.assets} assets and cash need simplex={self.assets + 1}.")
        steps = 2**level
        # The paths are in float32, whose normal draws are several times faster.
        loadings = (torch.linalg.cholesky(self.covariance).T / math.sqrt(steps)).float()
        returns = torch.randn(len(shares), steps, self.assets) @ loadings + (self.drift / steps).float()
        halved = returns[:, ::2] + returns[:, 1::2] if level else returns
        return self._miss(shares, returns), self._miss(shares, halved)

    def _miss(self, shares: Tensor, returns: Tensor) -> Tensor:
        worth = (shares[:, :-1] * (1 + returns).prod(1)).sum(-1) + shares[:, -1] * math.exp(INTEREST)
        return (worth - TARGET) ** 2
