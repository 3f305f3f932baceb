"""The check of a real-valued setting."""

import math
from numbers import Real
from typing import Any

from mtsinfer.errors import InputError


def number_above(value: Any, name: str, bound: float) -> float:
    """Return ``value`` as a float, provided that it is a finite number above ``bound``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not bound < float(value) < math.inf:
        raise InputError(f"{name} must be a number above {bound:g}, not {value!r}.")
    return float(value)
