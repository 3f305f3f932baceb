"""Step sizes and difference widths that find their own scale, one for each axis."""

import torch
from torch import Tensor

from mtsinfer.decisions.regions import Region

# Lengths are fractions of the region's width.
_FIRST_MOVE = 0.1
_LONGEST_MOVE = 0.25
_SHORTEST_MOVE = 1e-12
_NARROWEST = 1e-6
_WIDEST = 0.2
# A width of this many typical moves is about where curvature stands out of the noise.
_MOVES_IN_A_WIDTH = 8.0
# The typical move is remembered over two or three iterations.
_MOVE_MEMORY = 0.6
# A width grows by at most this factor in an iteration, since wider differences lengthen the moves in turn.
_WIDENING = 1.1
# A slope is clear from this many times its noise.
_CLEAR = 3.0
# Remembered noise counts for at most this many times the present slope and error.
_STALE = 30.0
# A length grows by this factor while a clear slope keeps its sign...
_ONWARD = 1.25
# ...and is cut to this share when it turns, as in a bisection.
_TURNED = 0.5
# Under noise, steps that close a fraction a of the distance turn round with the probability 1/2 + a/(2π).
# Lengths that rise a little more than they fall therefore hold a near 0.3.
_TILT = 0.1
# At the end the iterates draw together, as their mean is biased where the cost is not quadratic across them.
_COOLING = 0.98
# The log of a length's change within the noise, at first and at the end: quick to find the scale, then
# steady.
_FIRST_RATE = 0.3
_LAST_RATE = 0.05
# The newest error's weight in the remembered noise at first...
_FIRST_WEIGHT = 0.3
# ...and the factor by which that has fallen at the end.
_WEIGHT_FALL = 0.1


class AdaptiveSteps:
    """Each axis has a length, which grows while its slopes keep their sign and shrinks when they turn.

    A clear slope moves the full length, so that the search bisects however the cost is scaled. A slope within
    the noise moves in proportion, so that the noise averages out even where it is skewed.

    Attributes:
        widths: how far differences should reach: wide where the iterates wander, narrow where they are still.
    """

    def __init__(self, region: Region) -> None:
        self._region = region
        self.widths = torch.full_like(region.widths, _WIDEST)
        self._lengths = self._typical_move = torch.full_like(region.widths, _FIRST_MOVE)
        self._noise = self._last_sign = self._sizes = torch.zeros_like(region.widths)

    def move(self, x: Tensor, gradient: Tensor, error: Tensor, progress: float) -> Tensor:
        """The next iterate.

        Args:
            error: a draw with the spread of the gradient's error.
            progress: from 0 to 1, where the steps have all but stopped adapting.
        """
        slope = self._region.slopes(x, gradient)
        error = self._region.slopes(x, error)
        agreement = slope.sign() * self._last_sign
        memory = 1 - _FIRST_WEIGHT * _WEIGHT_FALL**progress
        self._track_noise(slope.abs(), error.abs(), agreement < 0, memory)
        clear = slope.abs() > _CLEAR * self._noise
        rate = _FIRST_RATE - (_FIRST_RATE - _LAST_RATE) * progress
        factor = (rate * (agreement + _TILT * agreement.abs())).exp()
        if progress == 1:
            factor *= _COOLING
        factor = factor.masked_fill(clear & (agreement > 0), _ONWARD).masked_fill(
            clear & (agreement < 0), _TURNED
        )
        self._lengths = (self._lengths * factor).clamp(_SHORTEST_MOVE, _LONGEST_MOVE)
        self._sizes = (self._lengths / torch.maximum(slope.abs(), _CLEAR * self._noise)).nan_to_num(
            posinf=0.0
        )
        moved = self.hold(x, gradient)
        self._last_sign = slope.sign() * (moved != x)
        self._fit_widths((moved - x) / self._region.widths, clear, blind=gradient == 0)
        return moved

    def hold(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The next iterate, with the step sizes as they stand."""
        if not self._sizes.any():
            return x
        # A share without a slope of its own must still give way to the others.
        sizes = torch.where(self._sizes > 0, self._sizes, self._sizes.max())
        return self._region.project(x - sizes * self._region.slopes(x, gradient) * self._region.widths, sizes)

    def _track_noise(self, slope: Tensor, error: Tensor, turned: Tensor, memory: float) -> None:
        # The noise on a far steeper stretch, one just run into or one left behind, says nothing of this one.
        overshot = turned & (slope > _CLEAR * torch.maximum(error, self._noise))
        earlier = torch.where(slope > 0, torch.minimum(self._noise, _STALE * (slope + error)), self._noise)
        self._noise = torch.where(overshot, earlier, _blend(earlier, error, memory))

    def _fit_widths(self, move: Tensor, clear: Tensor, blind: Tensor) -> None:
        self._typical_move = _blend(self._typical_move, move, _MOVE_MEMORY)
        # A clear slope needs no wider difference, whose bias would only lengthen the moves again.
        most = torch.where(clear, self.widths, _WIDENING * self.widths)
        fitted = torch.minimum(_MOVES_IN_A_WIDTH * self._typical_move, most)
        self.widths = torch.where(blind, 2 * self.widths, fitted).clamp(_NARROWEST, _WIDEST)


def _blend(typical: Tensor, newest: Tensor, memory: float) -> Tensor:
    """The next running root mean square."""
    return torch.hypot(memory**0.5 * typical, (1 - memory) ** 0.5 * newest)
