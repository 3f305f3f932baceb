"""A coordinate that winds around a circle, and where to cut a circle open."""

import math

import torch
from torch import Tensor

# One turn is this long in the coordinate, which then has a spread of about 1 for a uniform distribution.
TURN = math.sqrt(12)
# In turns: the width over which one winding hands its mass to the next.
_OVERLAP = 1 / 16
# A circle is cut open at the best of this many places.
_CUTS = 360


def log_share(free: Tensor) -> Tensor:
    """Of a point's mass, on the winding at ``free``. A point's shares sum to 1 over its windings."""
    return torch.special.log_ndtr((0.5 - (free / TURN).abs()) / _OVERLAP)


def other_winding(free: Tensor) -> Tensor:
    """For ``free`` within half a turn of 0, the only other winding with any share."""
    return torch.where(free < 0, free + TURN, free - TURN)


def best_cut(turns: Tensor) -> float:
    """Between 0 and 1, like the values ``turns``: the place from which they have the least variance."""
    shares = torch.histc(turns, _CUTS, 0, 1) / len(turns)
    cuts = torch.arange(_CUTS).to(shares) / _CUTS
    moved = (cuts + 0.5 / _CUTS - cuts[:, None]) % 1
    means = moved @ shares
    variances = moved.square() @ shares - means.square()
    # Through an empty stretch all cuts are alike, and the one opposite the values is the safest.
    ties = variances <= variances.min() + 1e-12
    return float(cuts[(means - 0.5).abs().where(ties, torch.inf).argmin()])
