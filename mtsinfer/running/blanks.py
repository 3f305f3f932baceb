"""Blanks: the empty cells that ``missing="outcome"`` makes a result, such as a timeout."""

import math
from typing import Any

import numpy as np
from torch import Tensor

# Users write NaN, which inside marks a failed run or a cell that was not observed. An infinite output fails
# its run, and infinite data are refused, so this value is free to mark a blank.
BLANK = math.inf


def marked(values: Any) -> Any:
    """An array or a tensor with a blank for each NaN."""
    return _where(values, values != values, BLANK)


def unmarked(values: Any) -> Any:
    """The inverse of :func:`marked`."""
    return _where(values, values == BLANK, math.nan)


def _where(values: Any, chosen: Any, value: float) -> Any:
    if isinstance(values, Tensor):
        return values.masked_fill(chosen, value)
    return np.where(chosen, value, values)
