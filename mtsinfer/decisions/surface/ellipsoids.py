"""How a trust region's size and shape answer to the surfaces that were fitted in it."""

from collections.abc import Sequence

import numpy as np

from mtsinfer.decisions.space import Space
from mtsinfer.decisions.surface.surfaces import Noise, Surface

# The most that the size changes in a batch.
SHRINK = 0.6
_GROW = 1.25
# The power of the curvature that the shape takes on in a batch; 1/2 would be all of it.
_SHAPE_RATE = 0.25
# What a quadratic may leave unexplained, in variances of the noise for each dimension: little more than can
# be told from noise. Smooth costs would bear more, as the higher terms correct their bias, but a kink's dip
# would be missed.
_TOLERATED = 2.5
# On the move, a surface may err by this share of what a step gains.
_ERROR_IN_GAIN = 0.25
# The error that a surface may always have, as a share of its spread. It covers its own regularization.
_NEGLIGIBLE = 1e-4
# The most that it may have because another output is that noisy: an exact limit must not starve a noisy cost
# of width.
_BORROWED = 0.03
# A curvature below this share of the greatest counts as flat.
_FLAT = 1e-6
# Makes the shape answer to the direction of a bend about as strongly as to the curvature.
_BEND_WEIGHT = 2.0
# Repeats are spared where a run's noise is below this share of the variance that a quadratic misses.
_QUIET = 0.05


def resize(
    surfaces: Sequence[Surface], noises: Sequence[Noise], gain: float, dim: int
) -> tuple[float, np.ndarray]:
    """The factor on the size, and the log of how much each direction should be narrowed, ``(k, k)``.

    Directions are narrowed where the surfaces are steep, and where they bend away from a quadratic.
    """
    if not surfaces:
        return _GROW, np.zeros((dim, dim))
    # These three are variances as shares of each surface's own.
    noise = np.array([each.own / surface.spread**2 for each, surface in zip(noises, surfaces, strict=True)])
    missed = np.array([(each.bend + each.misfit) / each.runs / each.spread**2 for each in surfaces])
    allowed = _TOLERATED * (dim + 1) * noise / [each.runs for each in surfaces]
    allowed = (
        allowed.clip(np.clip(allowed.max(), _NEGLIGIBLE**2, _BORROWED**2)) + (_ERROR_IN_GAIN * gain) ** 2
    )
    overruns = missed / allowed
    # What a quadratic misses grows with the third power of the size.
    size = float(np.clip(overruns.max(), _GROW**-6, SHRINK**-6) ** (-1 / 6))

    curvature = gain * np.eye(dim)
    for surface in surfaces:
        values, vectors = np.linalg.eigh(surface.hessian)
        curvature += (vectors * (abs(values) + surface.hessian_error)) @ vectors.T / surface.spread
    values, vectors = np.linalg.eigh(curvature)
    logs = (vectors * np.log(values.clip(_FLAT * values.max() or 1.0))) @ vectors.T
    worst = surfaces[int(overruns.argmax())]
    values, vectors = np.linalg.eigh(worst.bend_shape)
    bending = min(1.0, overruns.max()) * worst.bend / (worst.bend + worst.misfit or 1.0)
    logs += _BEND_WEIGHT * bending * (vectors * np.log1p(values)) @ vectors.T
    # From too few points the curvature is mostly chance, and would squeeze the ellipsoid flat.
    return size, logs * worst.support


def stretch(size: float, logs: np.ndarray) -> np.ndarray:
    """The matrix by which to multiply the axes, from the result of :func:`resize`."""
    values, vectors = np.linalg.eigh(logs)
    factors = size * np.exp(_SHAPE_RATE * (values.mean() - values))
    # While the surfaces fit, a steep direction waits for the flat ones instead of narrowing.
    return (vectors * factors.clip(min(1.0, size) ** 1.5, _GROW**2)) @ vectors.T


def is_quiet(surface: Surface, noise: Noise, limited: bool) -> bool:
    """Whether new points say more than repeats. A limit also needs its level, which shared noise blurs."""
    missed = (surface.bend + surface.misfit) / surface.runs + (_NEGLIGIBLE * surface.spread) ** 2
    return noise.own + limited * noise.shared <= _QUIET * missed


def span_whole_numbers(space: Space, axes: np.ndarray) -> tuple[np.ndarray, bool]:
    """Widen ``axes`` until a step in any whole number stays inside, and say whether all needed it."""
    moving = np.abs(axes).sum(1) > 0
    whole = space.whole[moving]
    if not whole.any():
        return axes, False
    # A point's share in one of k coordinates is about 1/√k, and it takes half a step to be rounded away.
    least = space.steps[moving][whole] * (1 + np.sqrt(axes.shape[1]) / 2)
    steps = np.linalg.inv(axes[moving])[:, whole] * least
    directions, lengths, _ = np.linalg.svd(steps, full_matrices=False)
    stretch = np.eye(axes.shape[1]) + (directions * (lengths - 1).clip(0)) @ directions.T
    return axes @ stretch, bool(lengths.min() > 1)
