"""Evenly spread normal scores that reach far into the tails."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

# The binary digits of torch's Sobol points.
_BITS = 30
# A fit uses a few sizes of net over and over.
_CACHED_NETS = 32


def normal_scores(groups: int, count: int, dim: int) -> Tensor:
    """``(groups, count, dim)`` standard normal points: a Sobol net, shifted at random for each group."""
    net = _net(max(count - 1, 1).bit_length(), dim)[:count]
    shifted = net ^ torch.randint(2**_BITS, (groups, 1, dim))
    return torch.special.ndtri((shifted.double() + 0.5) / 2**_BITS)


def stretch(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Map normal scores ``(..., m)`` to sinh(a z) / a, and give the log importance weight ``(...)`` of each.

    An outlier is explained by latents far in their tails, which plain draws never reach. The weights also
    fade the integrand out at both ends, where an even net gains most. a shrinks with m to keep half of the
    draws useful.
    """
    rate = max(scores.shape[-1], 1) ** (-1 / 3)
    far = (rate * scores).sinh() / rate
    return far, ((scores.square() - far.square()) / 2 + (rate * scores).cosh().log()).sum(-1)


def power_of_two(size: float, least: int, most: int) -> int:
    """The largest power of two up to ``size``, held between two limits. A net is even at such sizes."""
    return min(max(2 ** (max(int(size), 1).bit_length() - 1), least), most)


@lru_cache(maxsize=_CACHED_NETS)
def _net(log_count: int, dim: int) -> Tensor:
    return (SobolEngine(dim, seed=0).draw(2**log_count, dtype=torch.float64) * 2**_BITS).long()
