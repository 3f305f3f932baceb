"""Outputs that wrap around, as angles and times of day do, joined at their seam."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.coding.cells import lattice_step
from mtsinfer.priors.circle import best_cut

# Each end of a column is judged by two strips, of about this many rows each.
_STRIP = 30
# Across a seam the density goes on, so no strip has more than this many times the rows of another.
_UNEVEN = 3.0
# In standard errors: the parameters that gave the one end are like those that gave the other.
_ALIKE = 4.0
# With fewer different values, a column is one of categories, whose order does not matter.
_LEAST_LEVELS = 8
# Joining must leave at most this share of the variance that the parameters do not explain.
_PAYING = 0.9


@dataclass(frozen=True)
class Seams:
    """Moves each column's values below its ``cut`` up by a ``period``, so that its two ends meet.

    That loses nothing and changes no density, even for a column that only seems to wrap around. Columns that
    stay as they are have the period 0.

    Attributes:
        top: a moved value lies above this, and no other does.
    """

    cut: Tensor
    period: Tensor
    top: Tensor

    @classmethod
    def fit(cls, theta: Tensor, values: Tensor, near: Tensor, earlier: Tensor | None) -> Self | None:
        """None where no column of ``values`` ``(n, k)`` gains. The cuts suit the rows marked ``near``.

        Args:
            earlier: the step before each row, if the rows are steps of a series.
        """
        if len(values) < 8 * _STRIP:
            return None
        seams = cls(*values.new_zeros(3, values.shape[1]))
        for column in _ends_are_alike(theta, values).nonzero()[:, 0].tolist():
            own = values[:, column : column + 1]
            if (joined := cls._of_column(own, near)) is None:
                continue
            before = torch.zeros_like(own) if earlier is None else earlier[:, column : column + 1]
            plain = _unexplained(theta[near], own[near], before[near])
            moved = _unexplained(theta[near], joined(own[near]), joined(before[near]))
            if moved < _PAYING * plain:
                seams.cut[column] = joined.cut[0]
                seams.period[column] = joined.period[0]
                seams.top[column] = joined.top[0]
        return seams if seams.period.any() else None

    def __call__(self, values: Tensor) -> Tensor:
        return values + self.period * (values < self.cut)

    def inverse(self, values: Tensor) -> Tensor:
        """A value that is drawn beyond a cut goes on around the circle."""
        start = self.top - self.period
        around = start + (values - start) % self.period.where(self.period > 0, 1.0)
        return around.where(self.period > 0, values)

    @classmethod
    def _of_column(cls, values: Tensor, near: Tensor) -> Self | None:
        step = lattice_step(values)
        low, high = values.aminmax(dim=0)
        distances = torch.cat([values - low, high - values], 1)
        width = float(distances.kthvalue(_STRIP, 0).values.max()) + step
        strips = ((distances + step / 2) / (width or 1.0)).floor()
        counts = torch.cat([(strips == 0).sum(0), (strips == 1).sum(0)])
        if not width or counts.max() > _UNEVEN * counts.min() or len(values.unique()) < _LEAST_LEVELS:
            return None
        gap = step or width / _STRIP
        period = high - low + gap
        cut = period * best_cut(((values[near] - low) / period)[:, 0])
        # Rounding must not send some copies of one value to each side.
        cut = step * ((cut / step).round() - 0.5) if step else cut
        return cls(low + cut, period, high + gap / 2)


def _ends_are_alike(theta: Tensor, values: Tensor) -> Tensor:
    """``(k,)``. In an ordinary output, the two ends come from parameters that differ the most."""
    lowest, highest = (theta[values.topk(2 * _STRIP, 0, largest).indices] for largest in (False, True))
    errors = ((lowest.var(0) + highest.var(0)) / (2 * _STRIP)).sqrt()
    return ((lowest.mean(0) - highest.mean(0)).abs() <= _ALIKE * errors).all(-1)


def _unexplained(theta: Tensor, values: Tensor, before: Tensor) -> float:
    design = functional.pad(torch.cat([theta, before], -1), (1, 0), value=1.0)
    fitted = design @ torch.linalg.lstsq(design, values, driver="gelsd").solution
    return float((values - fitted).square().mean())
