"""Noise that common random numbers cannot cancel."""

import numpy as np


class IndependentNoise:
    """Standard normal draws that go on from call to call.

    mtsinfer seeds every generator that it finds in a cost. It does not look into slots.
    """

    __slots__ = ("_rng",)

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def __call__(self, *shape: int) -> np.ndarray:
        return self._rng.standard_normal(shape)
