"""The earlier steps that each step of a series is regressed on: the last few, and those a season ago."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

LAGS = 3
# A season is at most a third of the series, and its autocorrelation stands out by this much.
_SEASONAL = 0.1
# A gap is filled with no larger score than this, so that an explosive autoregression stays finite.
_LARGEST = 30.0


@dataclass(frozen=True)
class History:
    """Looks back in series ``(T, n, m)`` of scores. Before the start all is zero.

    Attributes:
        coefficients: of one autoregression for all runs, whose predictions fill the gaps.
        season: its length in steps, or 0.
    """

    coefficients: Tensor
    season: int

    @classmethod
    def fit(cls, series: Tensor, usable: Tensor) -> Self:
        """``usable`` ``(T, n)`` marks the steps to learn from."""
        design = functional.pad(_lagged(series, range(LAGS, 0, -1)), (1, 0), value=1.0)
        usable = usable & (torch.arange(len(series)) >= LAGS)[:, None]
        chosen = design[usable].double()
        gram = chosen.T @ chosen + 1e-6 * torch.eye(chosen.shape[1])
        coefficients = torch.linalg.solve(gram, chosen.T @ series[usable].double()).float()
        residuals = (series - design @ coefficients) * usable[..., None]
        spread = (residuals.square().sum((0, 1)) / usable.sum().clamp(min=1)).sqrt().clamp(min=1e-5)
        return cls(coefficients, _season(residuals / spread))

    @property
    def lags(self) -> list[int]:
        season = self.season
        seasonal = [*range(season - 1, season + LAGS + 1), 2 * season, 3 * season] if season else []
        return sorted({*range(1, LAGS + 1), *seasonal})

    def __call__(self, series: Tensor, seen: Tensor) -> Tensor:
        """``(T, n, lags · m)``. ``seen`` is false in the gaps."""
        padded = functional.pad(series * seen, (0, 0, 0, 0, LAGS, 0))
        for step in (~seen).flatten(1).any(1).nonzero()[:, 0].tolist():
            before = padded[step : step + LAGS].transpose(0, 1).flatten(1)
            predicted = self.coefficients[0] + before @ self.coefficients[1:]
            padded[step + LAGS] += predicted.clamp(-_LARGEST, _LARGEST) * ~seen[step]
        return _lagged(padded[LAGS:], self.lags)

    def at(self, series: Tensor, step: int) -> Tensor:
        """``(n, lags · m)`` for one step of series without gaps."""
        return torch.cat([series[max(step - lag, 0)] * (lag <= step) for lag in self.lags], -1)


def _lagged(series: Tensor, lags: range | list[int]) -> Tensor:
    longest = max(lags)
    padded = functional.pad(series, (0, 0, 0, 0, longest, 0))
    return torch.cat([padded[longest - lag :][: len(series)] for lag in lags], -1)


def _season(innovations: Tensor) -> int:
    steps = len(innovations)
    # What all runs share is no dependence between steps.
    bounded = (innovations - innovations.mean(1, keepdim=True)).tanh()
    spectrum = torch.fft.rfft(bounded - bounded.mean(0), 2 * steps, dim=0).abs().square().mean((1, 2))
    covariances = torch.fft.irfft(spectrum)[: steps // 3 + 2]
    peaks = (covariances[1:-1] - (covariances[:-2] + covariances[2:]) / 2)[LAGS:].abs() / covariances[0]
    return LAGS + 1 + int(peaks.argmax()) if len(peaks) and peaks.max() > _SEASONAL else 0
