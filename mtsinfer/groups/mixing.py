"""How many independent draws some chains are worth."""

import torch
from torch import Tensor

# In standard deviations: values are cut off here, so that a rare far one does not decide.
_FURTHEST = 4.0
_LEAST_SWEEPS = 4


def effective_draws(sweeps: Tensor) -> Tensor:
    """``(...)`` from ``(sweeps, chains, ...)``, as in Vehtari and others (2021).

    Chains that disagree with each other, or whose halves do, are worth about one draw each.
    """
    total = sweeps.shape[0] * sweeps.shape[1]
    if len(sweeps) < _LEAST_SWEEPS:
        return sweeps.new_full(sweeps.shape[2:], sweeps.shape[1])
    length = len(sweeps) // 2
    spread, mean = torch.std_mean(sweeps, (0, 1))
    scaled = ((sweeps - mean) / spread).nan_to_num(0, 0, 0).clamp(-_FURTHEST, _FURTHEST)
    halves = torch.cat([scaled[:length], scaled[-length:]], 1)
    means = halves.mean(0)
    spectrum = torch.fft.rfft(halves - means, 2 * length, 0).abs().square().mean(1)
    covariances = torch.fft.irfft(spectrum, 2 * length, 0)[:length] / (length - 1)
    variance = covariances[0] * (length - 1) / length + means.var(0)
    correlations = 1 - (covariances[0] - covariances) / variance
    # Geyer's rule: the sums of neighbours count while they are positive and fall.
    pairs = correlations[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1).cummin(0).values.clamp(min=0)
    return (total / (2 * pairs.sum(0) - 1).clamp(min=1)).where(variance > 0, total)
