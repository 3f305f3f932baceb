"""The numbers that stand for blanks, so that every candidate can learn a blank as one more atom."""

import torch
from scipy import stats
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.coding.cells import lattice_step
from mtsinfer.running.blanks import BLANK

# A stand-in is placed by the latest runs, which lie nearest to the posterior: so many, or so many values.
_MOST_RUNS = 2000
_MOST_VALUES = 50_000
_LEAST_RUNS = 50
# Among continuous values it lies this share of their range beyond the outermost.
_CLEARANCE = 0.02


def shown(values: Tensor, stand_ins: Tensor | None) -> Tensor:
    """``values`` ``(n, k)`` with each blank replaced by its column's stand-in."""
    return values if stand_ins is None else values.where(values != BLANK, stand_ins)


def restored(values: Tensor, stand_ins: Tensor | None) -> Tensor:
    """The inverse of :func:`shown`."""
    return values if stand_ins is None else values.masked_fill(values == stand_ins, BLANK)


def choose_stand_ins(causes: Tensor, outputs: Tensor, observed: Tensor, channels: int) -> Tensor:
    """``(k,)``: a number just beyond each column's values, on the side where its blanks seem to belong.

    Either side gives the same likelihood. On the right one a timeout is simply a tail, and easy to learn.

    Args:
        causes: the parameters and the context of the runs that succeeded, whose ``outputs`` these are.
        channels: the columns take so many stand-ins in turn, as the steps of a series must.
    """
    latest = slice(-min(_MOST_RUNS, max(_MOST_VALUES // outputs.shape[1], _LEAST_RUNS)), None)
    chosen = []
    for channel in range(channels):
        values = outputs[:, channel::channels]
        seen = observed[:, channel::channels]
        above = _blanks_lie_above(causes[latest], values[latest])
        near = _finite(values[latest], seen)
        step = lattice_step(near)
        # A count may well hit a number that only the latest runs stay clear of.
        chosen.append(_beyond(_finite(values, seen) if step or len(near) < 2 else near, step, above))
    return outputs.new_tensor(chosen).repeat(outputs.shape[1] // channels)


def _finite(*parts: Tensor) -> Tensor:
    return torch.cat([part[part.isfinite()] for part in parts])


def _beyond(values: Tensor, step: float, above: bool) -> float:
    if not len(values):
        return 0.0
    low = float(values.min())
    high = float(values.max())
    gap = step or _CLEARANCE * (high - low) or max(abs(high), 1.0)
    if above:
        return high + gap
    # Positive values stay so, and may still be logged.
    return low - (min(gap, low / 2) if low > 0 and not step else gap)


def _blanks_lie_above(causes: Tensor, values: Tensor) -> bool:
    """Whether what raises the ``values`` ``(n, steps)`` also makes blanks more likely."""
    blank = values == BLANK
    if blank.all() or not blank.any():
        return True
    ranks = torch.zeros_like(values).masked_scatter(~blank, _centred_ranks(values[~blank]))
    earlier = functional.pad(ranks[:, :-1], (1, 0))
    causes = _centred_ranks(causes)[:, None].expand(-1, values.shape[1], -1)
    design = functional.pad(torch.cat([causes, earlier[..., None]], -1), (1, 0), value=1.0)
    slopes = torch.linalg.lstsq(design[~blank], ranks[~blank][:, None], driver="gelsd").solution
    expected = (design @ slopes)[..., 0]
    return bool(expected[blank].mean() >= expected[~blank].mean())


def _centred_ranks(values: Tensor) -> Tensor:
    return torch.from_numpy(stats.rankdata(values.numpy(), axis=0)).double() / (len(values) + 1) - 0.5
