"""The portfolio of Xu's thesis, section 3.5: shares whose worth should end near a target."""

import math

import torch
from scipy.optimize import nnls
from torch import Tensor

from mtsinfer.errors import InputError, whole_number

_INTEREST, _TARGET, _CORRELATION = 0.02, 1.25, 0.1


class Portfolio:
    """(worth after one year − target)², for shares of ``assets`` geometric Brownian motions and, last, cash.

    Level l takes 2^l Euler steps. All prices start at 1. Drifts run from 0.3 to 0.5 and volatilities from
    0.4 to 0.7, so that the coarse levels are visibly biased.
    """

    def __init__(self, assets: int = 2) -> None:
        self.assets = whole_number(assets, "assets", minimum=1)
        self._drift = torch.linspace(0.3, 0.5, self.assets, dtype=torch.float64)
        volatility = torch.linspace(0.4, 0.7, self.assets, dtype=torch.float64)
        correlation = _CORRELATION + (1 - _CORRELATION) * torch.eye(self.assets, dtype=torch.float64)
        self._covariance = volatility[:, None] * correlation * volatility

    def __call__(self, shares: Tensor, level: int) -> tuple[Tensor, Tensor]:
        if shares.shape[-1] != self.assets + 1:
            raise InputError(f"{self.assets} assets and cash need simplex={self.assets + 1}.")
        steps = 2**level
        # The paths are in float32, whose normal draws are several times faster.
        loadings = (torch.linalg.cholesky(self._covariance).T / math.sqrt(steps)).float()
        returns = torch.randn(len(shares), steps, self.assets) @ loadings + (self._drift / steps).float()
        halved = returns[:, ::2] + returns[:, 1::2] if level else returns
        return self._miss(shares, returns), self._miss(shares, halved)

    def mean_cost(self, shares: Tensor, level: int | None = None) -> float:
        """The exact mean at a level, or in continuous time."""
        return float(shares @ self._moments(level) @ shares)

    def optimum(self, level: int | None = None) -> Tensor:
        """The shares with the least mean cost: M⁻¹1 rescaled, over the assets that are held at all."""
        root = torch.linalg.cholesky(self._moments(level))
        ones = torch.ones(self.assets + 1, 1, dtype=torch.float64)
        right = torch.linalg.solve_triangular(root, ones, upper=False)[:, 0]
        shares = torch.from_numpy(nnls(root.T.numpy(), right.numpy())[0])
        return shares / shares.sum()

    def _miss(self, shares: Tensor, returns: Tensor) -> Tensor:
        worth = (shares[:, :-1] * (1 + returns).prod(1)).sum(-1) + shares[:, -1] * math.exp(_INTEREST)
        return (worth - _TARGET) ** 2

    def _moments(self, level: int | None) -> Tensor:
        """M = E (S − target)(S − target)ᵀ, so that the mean cost of shares w is wᵀMw."""
        if level is None:
            mean = self._drift.exp()
            product = mean.outer(mean) * self._covariance.exp()
        else:
            steps = 2**level
            growth = 1 + self._drift / steps
            mean, product = growth**steps, (growth.outer(growth) + self._covariance / steps) ** steps
        excess = torch.cat([mean, mean.new_tensor([math.exp(_INTEREST)])]) - _TARGET
        return torch.block_diag(product - mean.outer(mean), mean.new_zeros(1, 1)) + excess.outer(excess)
