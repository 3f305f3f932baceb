"""Where a decision may lie, and the lines along which it can be varied without leaving."""

from typing import Any

import torch
from torch import Tensor

from mtsinfer.approximation.projections import Box, Simplex
from mtsinfer.errors import InputError, whole_number


class BoxRegion:
    """A finite box. Its axes are the coordinates, each as long as the box is wide."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self._box = Box(lower, upper)
        self.lower = self._box.lower
        self.upper = self._box.upper
        self.widths = self.upper - self.lower
        if not self.widths.isfinite().all():
            raise InputError("The bounds must be finite, as they set the scale. Generous ones do no harm.")
        self.centre = self._box.lower + self.widths / 2
        self.free_dim = len(self.widths)

    def project(self, x: Tensor, give: Tensor | None = None) -> Tensor:
        return self._box.project(x)

    def axes(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Directions ``(d, d)``, and how many times each may be taken from and added to ``x``."""
        return self.widths.diag(), (x - self._box.lower) / self.widths, (self._box.upper - x) / self.widths

    def slopes(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The derivative along each axis."""
        return gradient * self.widths

    def tangent(self, directions: Tensor) -> Tensor:
        return directions


class SimplexRegion:
    """Shares that sum to one. Axis i leads to the vertex eᵢ, so that its slope is gᵢ − g·x.

    That is the gradient g but for a constant, which the projection removes.
    """

    def __init__(self, dim: Any) -> None:
        self.widths = torch.ones(whole_number(dim, "simplex", minimum=2), dtype=torch.float64)
        self.lower = torch.zeros_like(self.widths)
        self.upper = self.widths
        self.centre = self.widths / len(self.widths)
        self.free_dim = len(self.widths) - 1

    def project(self, x: Tensor, give: Tensor | None = None) -> Tensor:
        shares = Simplex().project(x, give)
        return shares / shares.sum(-1, keepdim=True)

    def axes(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.widths.diag() - x, (x / (1 - x).abs()).clamp(max=1), self.widths

    def slopes(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient - gradient @ x

    def tangent(self, directions: Tensor) -> Tensor:
        return directions - directions.mean(-1, keepdim=True)


Region = BoxRegion | SimplexRegion
