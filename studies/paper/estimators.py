"""The GLR estimators of the paper's two toys, derived by hand and compiled, so that large budgets fit.

G₂ = 1{Y ≤ y} w₂ and G₁ = 1{Y ≤ y} w₁, where:

    Y = X₁ + θ X₂ along X₁:   w₂ = −X₁        w₁ = X₂ (1 − X₁²)
    Y = X₁ + θ X₂ along X₂:   w₂ = −X₂ / θ    w₁ = X₂ (3 − X₂²) / θ²
    Y = θ + X:                w₂ = −X         w₁ = 1 − X²
"""

from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from mtsinfer.differentiable.estimators.batch import Batch, Sample

SCALE_FIRST, SCALE_SECOND, LOCATION = range(3)


@dataclass(frozen=True)
class ToyGlr:
    """Takes observations in rising order. ``centred`` subtracts the batch's mean from the weights."""

    toy: int
    generator: np.random.Generator
    centred: bool = False

    def batch(self, theta: Tensor, sample: Sample, count: int) -> Batch:
        values = sample.values.expand(len(theta), -1).contiguous()
        arguments = self.generator, self.toy, self.centred, theta[:, 0].numpy(), values.numpy(), count
        density, gradient = torch.from_numpy(_means(*arguments))
        return Batch(torch.zeros_like(density), density, gradient[..., None], torch.zeros_like(density))


@numba.njit(fastmath=True)
def _means(
    generator: np.random.Generator,
    toy: int,
    centred: bool,
    thetas: np.ndarray,
    values: np.ndarray,
    count: int,
) -> np.ndarray:
    means = np.empty((2, *values.shape))
    length = values.shape[1]
    for row, theta in enumerate(thetas):
        # The sums of w₂, w₁ and 1 between one observation and the next.
        sums = np.zeros((length + 1, 3))
        observed = values[row]
        for _ in range(count):
            first = generator.standard_normal()
            if toy == LOCATION:
                output = theta + first
                density = -first
                gradient = 1 - first * first
            else:
                second = generator.standard_normal()
                output = first + theta * second
                density = -first
                gradient = second * (1 - first * first)
                if toy == SCALE_SECOND:
                    density = -second / theta
                    gradient = second * (3 - second * second) / theta**2
            # Counting has no branches, and is faster than a search among so few.
            place = 0
            for index in range(length):
                place += observed[index] < output
            sums[place, 0] += density
            sums[place, 1] += gradient
            sums[place, 2] += 1
        for index in range(length):
            for part in range(3):
                sums[index + 1, part] += sums[index, part]
        for part in range(2):
            centre = centred * sums[length, part] / count
            for index in range(length):
                means[part, row, index] = (sums[index, part] - centre * sums[index, 2]) / count
    return means
