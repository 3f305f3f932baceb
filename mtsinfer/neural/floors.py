"""Finds fixed delays between outputs: sharp floors under their differences, with a peak on them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

# A delay is from one of so many earlier outputs, and is looked for in no fewer steps than this.
LAGS, _LEAST_STEPS = 4, 100
# Each parameter is tried with so many slopes, up to _STEEPEST in standard deviations, and then more finely.
_SLOPES, _STEEPEST, _ZOOMS = 21, 1.5, 3
# A delay has up to two parameters, each of which must make the floor thinner by this factor.
_MOST_TERMS, _THINNER = 2, 0.85
# A floor is what lies between these two quantiles.
_LOWEST_SHARE, _LOW_SHARE = 0.01, 0.1
# As shares of the steps' spread: a thinner peak is an exact repeat, which has no density, and a wider one is
# the top of a smooth law.
_THINNEST, _WIDEST = 0.005, 0.25
# A step within so many widths lies on the floor, and no more than a share of all may lie lower.
_ON_FLOOR, _MOST_BELOW = 2.5, 0.02
# Within a width of a floor lie _PEAKED times as many steps as in the like span from two widths above it, and
# _SURE standard errors more. Some must lie far above it, since a normal distribution is no floor.
_PEAKED, _SURE, _REFINEMENTS = 1.5, 3.0, 30


class Delay(NamedTuple):
    """An output is never far below the one ``lag`` earlier plus ``offset`` + ``slopes`` · θ, and often on it.

    Attributes:
        width: the standard deviation of the steps that lie on this floor.
        first: the first output that has it. That is 0 where the first ones count their delay from zero.
    """

    lag: int
    offset: float
    slopes: Tensor
    width: float
    first: int

    def floors(self, theta: Tensor, outputs: Tensor) -> Tensor:
        """``(n, k − first)``, under each output that has one."""
        return (
            functional.pad(outputs[:, : -self.lag], (self.lag - self.first, 0))
            + (self.offset + theta @ self.slopes)[:, None]
        )


def detect_delays(theta: Tensor, outputs: Tensor) -> list[Delay]:
    """At most one for each lag."""
    found: list[Delay] = []
    # Two steps on one floor would make another at twice the lag, so the steps on a floor are then left out.
    free = torch.ones_like(outputs, dtype=torch.bool)
    for lag in range(1, min(LAGS, outputs.shape[1] - 2) + 1):
        rows, columns = free[:, lag:].nonzero().T
        if len(rows) < _LEAST_STEPS:
            break
        gaps = outputs[rows, columns + lag] - outputs[rows, columns]
        if not (peak := _peak(theta[rows], gaps, _thinnest_slopes(theta[rows], gaps))):
            continue
        delay = Delay(lag, *peak, first=lag)
        heights, width = (
            outputs[:, lag:] - delay.floors(theta, outputs),
            min(each.width for each in (delay, *found)),
        )
        # All outputs are read with the same error, and the steps that were left out must respect a floor too.
        if (heights < -_ON_FLOOR * width).double().mean() < _MOST_BELOW:
            starts = (outputs[:, :lag] - (delay.offset + theta @ delay.slopes)[:, None]) / width
            below, on = (
                (marked.double().mean()) for marked in (starts < -_ON_FLOOR, starts.abs() < _ON_FLOOR)
            )
            found.append(delay._replace(first=0) if below < _MOST_BELOW and on > _LOW_SHARE else delay)
            free[:, lag:] &= heights > _ON_FLOOR * delay.width
    return found


def _thinnest_slopes(theta: Tensor, gaps: Tensor) -> Tensor:
    slopes = torch.zeros_like(theta[0])
    for _ in range(_MOST_TERMS):
        (thickness, slope), column = min((_thinnest(each, gaps), at) for at, each in enumerate(theta.T))
        if thickness < _THINNER * _thickness(gaps):
            gaps, slopes[column] = gaps - slope * theta[:, column], slopes[column] + slope
    return slopes


def _thinnest(parameter: Tensor, gaps: Tensor) -> tuple[float, float]:
    """The least thickness of the gaps less a multiple of the parameter, and that multiple."""
    slope, reach = 0.0, _STEEPEST * float(gaps.std() / parameter.std().clamp(min=1e-300))
    for _ in range(_ZOOMS):
        tried = slope + reach * torch.linspace(-1, 1, _SLOPES).double()
        thickness, best = _thickness(gaps - tried[:, None] * parameter).min(0)
        slope, reach = float(tried[best]), 2 * reach / (_SLOPES - 1)
    return float(thickness), slope


def _thickness(gaps: Tensor) -> Tensor:
    """How far apart the lowest of the last axis lie."""
    lowest = gaps.topk(round(_LOW_SHARE * gaps.shape[-1]), largest=False).values
    return lowest.mean(-1) - lowest[..., : round(2 * _LOWEST_SHARE * gaps.shape[-1])].mean(-1)


def _peak(theta: Tensor, gaps: Tensor, slopes: Tensor) -> tuple[float, Tensor, float] | None:
    """The offset, the slopes and the width of the peak on this floor, if it has one."""
    rest, used = gaps - theta @ slopes, slopes != 0
    lowest, low = rest.quantile(rest.new_tensor([_LOWEST_SHARE, _LOW_SHARE])).tolist()
    design, least = functional.pad(theta[:, used], (1, 0), value=1.0), _THINNEST * float(rest.std())
    line, width = torch.cat([rest.new_tensor([low]), slopes[used]]), max(low - lowest, least)
    if not least > 0:
        return None
    for _ in range(_REFINEMENTS):
        misses = (gaps - design @ line) / width
        roots = (-misses.square() / 2).exp()[:, None]
        line = (
            line
            + width
            * torch.linalg.lstsq(roots * design, roots * misses[:, None], driver="gelsd").solution[:, 0]
        )
        # Below the peak there is nothing else.
        width = max(width * float(misses[misses < 0].square().mean().nan_to_num().sqrt()), least)
    misses = (gaps - design @ line) / width
    own, above, far = (
        float(marked.sum()) for marked in (misses.abs() < 1, (misses - 3).abs() < 1, misses > 4)
    )
    if own < _PEAKED * above + _SURE * own**0.5 or far < _LOWEST_SHARE * len(gaps):
        return None
    sharp = least < width < _WIDEST * rest.std()
    return (float(line[0]), slopes.masked_scatter(used, line[1:]), width) if sharp else None
