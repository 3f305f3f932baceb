"""The course over time that all runs of a series share: its trend, its seasons and its start."""

import numpy as np
import torch
from scipy import fft, signal
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.coding.history import LAGS

# A wave of the effect of θ is dropped unless it is this many standard errors from zero.
_SIGNIFICANT = 4.0
_MEMORIES = (4.0, 16.0)
# A series has a course where, past its _START, an effect varies over the steps or over _STRETCHES of them
# _BEYOND_CHANCE times more than in any of _TRIALS by chance.
_START, _STRETCHES, _BEYOND_CHANCE, _TRIALS = 0.1, 8, 2.0, 40


def fit_profile(theta: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
    """Regress each step of ``series`` ``(n, T, m)`` on 1 and ``theta``.

    The slopes are smoothed by keeping only their significant cosine waves, as their noise would otherwise
    add up over the steps.

    Returns:
        Covariates that are linear in (1, θ), ``(T, f, 1 + d)``: the expected score, its lags and running
        means. And those that are fixed, ``(T, g)``: the time and the log of the spread around that score.
        Of a series without a course, only the first step is marked: all else would teach noise.
    """
    count, steps, _ = series.shape
    center = theta.mean(0)
    design = functional.pad(theta - center, (1, 0), value=1.0).double()
    first = (torch.arange(steps) == 0).float()[:, None]
    if not _has_course(design, series):
        return torch.zeros(steps, 0, design.shape[1]), first
    inverse = torch.linalg.inv(design.T @ design + 1e-3 * torch.eye(design.shape[1]))
    waves = torch.from_numpy(fft.dct(series.contiguous().numpy(), axis=1, norm="ortho")).flatten(1)
    effects = (inverse @ design.T).float() @ waves
    variances = (waves - design.float() @ effects).square().sum(0) / max(count - len(inverse), 1)
    effects[1:] *= effects[1:].square() > _SIGNIFICANT**2 * inverse.diagonal()[1:, None] * variances
    effects = torch.from_numpy(fft.idct(effects.view(len(effects), steps, -1).numpy(), axis=1, norm="ortho"))
    spread = (series - torch.einsum("nd,dtm->ntm", design.float(), effects)).abs().mean(0)
    effects[0] -= torch.einsum("d,dtm->tm", center.float(), effects[1:])
    time = torch.arange(steps, dtype=torch.float32)[:, None]
    clock = [time / steps, time.log1p(), (-time / 3).exp(), first]
    fixed = torch.cat([*clock, (spread + 0.01 * spread.mean(0) + 1e-6).log()], -1)
    return recent(effects.mT).permute(2, 1, 0), fixed


def _has_course(design: Tensor, series: Tensor) -> bool:
    """Whether the level, the spread or the effect of θ on either changes over time.

    A real change adds up over the runs. With each run given a random sign, only chance is left.
    """
    later = series[:, round(_START * series.shape[1]) :].clamp(-5, 5)
    later = later - later.mean(1, keepdim=True)
    later = torch.cat([later, later.abs() - later.abs().mean(1, keepdim=True)], -1)
    signs = functional.pad(torch.randn(_TRIALS, len(design)).sign(), (0, 0, 1, 0), value=1.0)
    effects = ((signs[:, None] * design.T.float()) @ later.flatten(1)).unflatten(-1, later.shape[1:])
    stretches = torch.stack([part.mean(2) for part in effects.tensor_split(_STRETCHES, 2)], 2)
    sizes = torch.stack([effects.square().mean(2), stretches.square().mean(2)], 1)
    return bool((sizes[0] > _BEYOND_CHANCE * sizes[1:].amax(0)).any())


def recent(values: Tensor) -> Tensor:
    """``(n, f, T)`` from known inputs ``(n, m, T)``: their value at each step, its lags and running means."""
    padded = functional.pad(values, (LAGS, 0), mode="replicate")
    lags = [padded[..., LAGS - lag : padded.shape[-1] - lag] for lag in range(LAGS + 1)]
    start = values[..., :1]
    return torch.cat([*lags, *(running_mean(values - start, length) + start for length in _MEMORIES)], 1)


def running_mean(values: Tensor, length: float) -> Tensor:
    """The exponentially weighted mean along the last axis."""
    taps = np.array([[1 / length, 0], [1, 1 / length - 1]], dtype=values.numpy().dtype)
    return torch.from_numpy(signal.lfilter(*taps, values.numpy()))
