"""Feasible sets, each with the Euclidean projection onto it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError


class Box:
    """All x with ``lower <= x <= upper``. Both bounds are kept as float64 ``(d,)`` and may be infinite."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = as_vector(lower, "The lower bounds"), as_vector(upper, "The upper bounds")
        if self.lower.shape != self.upper.shape:
            raise InputError(
                f"There are {len(self.lower)} lower and {len(self.upper)} upper bounds. "
                "Give one of each for every parameter."
            )
        if not (self.lower < self.upper).all():
            raise InputError(
                f"Each lower bound must be below its upper bound, but they are {self.lower.tolist()} and "
                f"{self.upper.tolist()}. Give bounds=(all the lower ones, all the upper ones)."
            )

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point to each row of ``x`` ``(..., d)``."""
        return x.clamp(self.lower.to(x), self.upper.to(x))


class Simplex:
    """All x with non-negative entries that sum to one."""

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point to each row of ``x`` ``(..., d)``: x − τ cut off at zero."""
        counts = torch.arange(1, x.shape[-1] + 1).to(x)
        thresholds = (x.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
        return (x - thresholds.amax(-1, keepdim=True)).clamp(min=0)


def as_vector(values: Any, what: str) -> Tensor:
    """A number or a flat sequence of numbers as float64 ``(d,)``."""
    try:
        source = values.detach().cpu() if isinstance(values, Tensor) else values
        vector = torch.from_numpy(np.atleast_1d(np.asarray(source, dtype=float)).copy())
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {values!r}.") from None
    if vector.ndim != 1 or len(vector) == 0 or vector.isnan().any():
        raise InputError(f"{what} must be a flat list with one number for each parameter, not {values!r}.")
    return vector
