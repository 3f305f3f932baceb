"""The coding of counts, categories, and continuous values with atoms."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mtsinfer.neural.coding.scaling import Scaling

# A value is an atom where it has this share of the rows, and is no chance repeat.
_ATOM, _LEAST_REPEATS = 0.015, 2.6
# Between the atoms, the distribution is followed at these normal scores.
_KNOTS = torch.special.ndtr(torch.linspace(-4.5, 4.5, 61, dtype=torch.float64))
# In rows: the mass of the values between two knots that no run has given yet.
_UNSEEN = 0.3
# Stands in for infinity at the outer edge of the first and the last cell.
_EDGE = 1e3
# Half the narrowest interval that float32 still resolves.
_THIN = 1e-3
# A lattice with more points than this is only the rounding of floating-point numbers.
_MOST_POINTS = 1e5

# Added to a count before its root is taken, so that a Poisson count's noise is about even down to zero.
_ROOT_OFFSET = 0.8


@dataclass(frozen=True)
class Cells:
    """Gives each value of a discrete column an interval of the normal distribution with that value's mass.

    The likelihood of a value is then the probability of its interval. Values between the ``levels`` share
    the room between their intervals evenly, and those beyond count as the outermost.

    Attributes:
        scores: ``(len(levels), 3)``: the middle, lower end and upper end of each level's interval.
        step: the spacing of the possible values, or 0 where there is a continuum between the atoms.
    """

    levels: Tensor
    scores: Tensor
    step: float

    @classmethod
    def fit(
        cls, values: Tensor, weights: Tensor, step: float, always: bool = False, known: float = torch.nan
    ) -> Self | None:
        """None where the column has no atom, unless ``always``. The ``known`` value is one, however rare."""
        levels, index = values.unique(return_inverse=True)
        mass = torch.zeros_like(levels).index_add_(0, index, weights)
        atom = (mass > max(_ATOM * float(mass.sum()), _LEAST_REPEATS)) | (levels == known)
        if not (always or atom.any()):
            return None
        atom[0] = atom[-1] = True
        room = _UNSEEN * weights.min() * (levels.diff(prepend=levels[:1]) > 1.5 * step)
        upper = (mass + room).cumsum(0)
        shares = torch.stack([upper - mass / 2, upper - mass, upper], -1) / upper[-1]
        knot = atom.index_fill(0, torch.searchsorted(upper, _KNOTS * upper[-1]), True)
        shares = torch.where((atom | bool(step))[:, None], shares, shares[:, :1])
        scores = torch.special.ndtri(shares[knot].clamp(1e-12, 1 - 1e-12))
        scores[0, 1], scores[-1, 2] = -_EDGE, _EDGE
        return cls(levels[knot], scores, step)

    def by_roots(self, near: Tensor) -> Self:
        """The same cells of a count, spaced by its square root, and scaled to the values ``near``."""
        roots = (self.levels[:, None] + self.levels.new_tensor([0, -0.5, 0.5]) + _ROOT_OFFSET).sqrt()
        scores = Scaling.fit((near[:, None] + _ROOT_OFFSET).sqrt())(roots)
        scores[0, 1], scores[-1, 2] = -_EDGE, _EDGE
        return type(self)(self.levels, scores, self.step)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's ``(n, 3)`` scores, and the log of its mass or density over its interval's mass."""
        levels, step = self.levels, self.step
        values = values.clamp(levels[0], levels[-1])
        right = torch.searchsorted(levels, values - step / 2)
        left, scores = (right - 1).clamp(min=0), self.scores[right]
        own = (levels[right] - values <= step / 2) & (scores[:, 2] > scores[:, 1])
        slope = (scores[:, 1] - self.scores[left, 2]) / (levels[right] - levels[left] - step)
        middle = self.scores[left, 2] + slope * (values - levels[left] - step / 2)
        half = (slope * step / 2).clamp(min=_THIN)
        between = torch.stack([middle, middle - half, middle + half], -1)
        log_slope = (slope * (step or 1.0) / (2 * half)).clamp(min=1e-300).log()
        return scores.where(own[:, None], between), log_slope.masked_fill(own, 0.0)

    def inverse(self, scores: Tensor) -> Tensor:
        levels, step = self.levels, self.step
        right = torch.searchsorted(self.scores[:-1, 2].contiguous(), scores.contiguous())
        left, lower = (right - 1).clamp(min=0), self.scores[right, 1]
        share = (scores - self.scores[left, 2]) / (lower - self.scores[left, 2])
        offset = step / 2 + share * (levels[right] - levels[left] - step)
        offset = step * (offset / step).round() if step else offset
        return levels[right].where(scores >= lower, levels[left] + offset)


def lattice_step(values: Tensor) -> float:
    """The spacing of values that are counts or are rounded, and otherwise 0."""
    levels = values.unique()
    if not 1 < len(levels) < len(values):
        return 0.0
    gaps = levels.diff()
    if (levels == levels.round()).all() and (len(levels) < 3 or gaps.min() == 1):
        return 1.0
    points = gaps / gaps.min()
    on_lattice = points.sum() < _MOST_POINTS and ((points - points.round()).abs() < 0.01).all()
    return float(gaps.sum() / points.round().sum()) if on_lattice else 0.0
