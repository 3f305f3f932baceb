"""Response surfaces: polynomials fitted to runs that come in groups on common random numbers.

Each kind of term has a normal prior whose variance is estimated from the runs (MacKay's evidence updates). So
a surface is as flat, round or bent as the runs can show, and needs no more runs than it has terms.
"""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

# Up to these dimensions a surface has every product of two and of three coordinates. The cost of a fit grows
# with the square of their number.
ALL_PAIRS = 24
_ALL_TRIPLES = 6
_EVIDENCE_UPDATES = 5
# The slopes' prior variance is at least this share of the curvature's. A search sits at its last surface's
# minimum, where the slopes look like zero, and a prior that learnt this would hold it there.
_LEAST_SLOPE = 0.1
# The terms above the second degree are fitted from this many points for each effective term below.
_POINTS_PER_TERM = 2.0
# Noise that differs from point to point can leave residuals this many times as large as expected.
_UNEVEN_NOISE = 4.0
# They count as a misfit only where the surface's own sum of squares is this many times the noise's variance:
# a fainter surface would vanish altogether in a smaller region.
_DISTINCT = 200.0
# Keeps the equations solvable where the runs are exact, relative to the outputs' own variance.
_TINY = 1e-13
# The most that the shared noise may outweigh the rest, since the level has to come from somewhere.
_MOST_SHARED = 1e12


@dataclass(frozen=True)
class Terms:
    """Each term is a product of three entries of (1, z₁, ..., z_k, |z|²).

    Attributes:
        factors: their indices, ``(3, terms)``.
        kinds: terms of one kind share a prior. Kind 0 is the constant, which has none.
        quadratic: how many of the terms, the first ones, have a degree of at most two.
    """

    factors: np.ndarray
    kinds: np.ndarray
    quadratic: int

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """From ``(..., k)`` to ``(..., terms)``."""
        entries = np.empty((z.shape[-1] + 2, *z.T.shape[1:]))
        entries[0] = 1
        entries[1:-1] = z.T
        entries[-1] = (z * z).sum(-1).T
        first, second, third = self.factors
        return (entries[first] * entries[second] * entries[third]).T

    def hessian(self, coefficients: np.ndarray, dim: int) -> np.ndarray:
        """Of the quadratic part."""
        table = np.zeros((dim + 2, dim + 2))
        table[tuple(self.factors[:2, : self.quadratic])] = coefficients[: self.quadratic]
        return (table + table.T)[1:-1, 1:-1] + 2 * table[-1, 0] * np.eye(dim)


@cache
def terms_for(dim: int, all_pairs: bool = False) -> Terms:
    axes = range(1, dim + 1)
    square = dim + 1
    crossed = list(itertools.combinations(axes, 2))
    low: list[list[tuple[int, ...]]] = [
        [(0, 0, 0)],
        [(i, 0, 0) for i in axes],
        [(square, 0, 0)],
        [(i, i, 0) for i in axes if dim > 1],
        [(i, j, 0) for i, j in crossed if all_pairs or dim <= ALL_PAIRS],
    ]
    high: list[list[tuple[int, ...]]]
    if dim <= _ALL_TRIPLES:
        pairs = itertools.combinations_with_replacement(axes, 2)
        high = [list(itertools.combinations_with_replacement(axes, 3)), [(i, j, square) for i, j in pairs]]
    else:
        # Of all cubic terms, these are the ones that bias a slope.
        high = [[(i, square, 0) for i in axes], [(i, i, i) for i in axes], [(square, square, 0)]]
    groups = [group for group in (*low, *high) if group]
    kinds = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return Terms(np.array(list(itertools.chain(*groups))).T, kinds, sum(map(len, low)))


class Noise(NamedTuple):
    """A run's variance: its own part, the part that its group shares, and the first's degrees of freedom."""

    own: float
    shared: float
    freedom: float


class _Fit(NamedTuple):
    coefficients: np.ndarray
    variances: np.ndarray
    residual: float
    used: float


@dataclass(frozen=True)
class Surface:
    """One output's fit. Sums of squares are weighted by the number of runs at each point.

    Attributes:
        hessian: of the best quadratic, which is the mean curvature over the points.
        hessian_error: the standard error of its entries.
        spread: the surface's standard deviation over the points.
        support: from 0 to 1, how nearly there were enough points to fit every quadratic term.
        bend: the sum of squares that the higher terms explain, beyond what they would of noise.
        bend_shape: the directions in which they do so, as a matrix ``(k, k)`` whose mean eigenvalue is 1.
        misfit: the sum of squares that neither any term nor the noise explains.
        runs: the weighted number of runs behind the fit.
    """

    coefficients: np.ndarray
    hessian: np.ndarray
    hessian_error: float
    spread: float
    support: float
    bend: float
    bend_shape: np.ndarray
    misfit: float
    runs: float


class Design:
    """The points of a fit, in groups.

    Args:
        z: ``(groups, points, k)``.
        weights: from 0 to 1, how much each point counts, ``(groups, points)``.
        runs: the number of runs at each.
    """

    def __init__(self, terms: Terms, z: np.ndarray, weights: np.ndarray, runs: np.ndarray) -> None:
        self.terms = terms
        self.used = weights * runs > 0
        self.z = z[self.used]
        self.weights = weights[self.used]
        self.mass = (weights * runs)[self.used]
        self.features = terms(self.z)
        sizes = self.used.sum(1)[self.used.any(1)]
        self._groups = np.repeat(np.arange(len(sizes)), sizes)
        self._sums = csr_array((np.ones(len(self.z)), (self._groups, np.arange(len(self.z)))))

    def decorrelate(self, table: np.ndarray, noise: Noise) -> np.ndarray:
        """Rows with independent errors of the variance ``noise.own``, by taking off part of group means."""
        if noise.shared > 0:
            ratio = noise.shared / max(noise.own, noise.shared / _MOST_SHARED)
            taken = 1 - (1 + ratio * (self._sums @ self.weights)) ** -0.5
            shares = self.mass * (taken / (self._sums @ self.mass))[self._groups]
            table = table - (self._sums.multiply(shares) @ table)[self._groups]
        return table * np.sqrt(self.mass)[:, None]


def fit_surface(design: Design, means: np.ndarray, noise: Noise) -> Surface:
    """Generalized least squares of the ``means`` ``(groups, points)``, with random group effects."""
    terms = design.terms
    mass = design.mass
    dim = design.z.shape[1]
    level = np.average(means[design.used], weights=mass)
    table = design.decorrelate(np.column_stack([design.features, means[design.used] - level]), noise)
    # Outputs that differ by rounding alone are constant.
    rounding = 4 * np.finfo(float).eps * abs(level) * np.sqrt(mass.sum())
    scale = max(float(np.linalg.norm(table[:, -1])), rounding) or 1.0
    table[:, -1] /= scale
    own = noise.own / scale**2 + (rounding / scale) ** 2 / len(mass)
    points = float(design.weights.sum())

    gram = table.T @ table
    kinds = terms.kinds[: terms.quadratic]
    low = full = _fit(table, gram, kinds, points, own)
    if points > _POINTS_PER_TERM * low.used:
        full = _fit(table, gram, terms.kinds, points, own)
    freedom = max(points - full.used, 1.0)
    # Two standard errors of the residual and of the noise's own estimate.
    explained = own * freedom * (1 + 2 * np.sqrt(2 / freedom + 2 / max(noise.freedom, 1.0)))
    coefficients = np.zeros(len(terms.kinds))
    coefficients[: len(full.coefficients)] = scale * full.coefficients
    spread = np.sqrt(np.cov(design.features @ coefficients, aweights=mass, ddof=0))
    bent = design.features @ coefficients - scale * design.features[:, : terms.quadratic] @ low.coefficients
    coefficients[0] += level
    if spread**2 * mass.sum() < _DISTINCT * noise.own:
        explained *= _UNEVEN_NOISE
    return Surface(
        coefficients=coefficients,
        hessian=scale * terms.hessian(low.coefficients, dim),
        hessian_error=scale * float(np.sqrt(low.variances[kinds == kinds[-1]].mean())),
        spread=float(spread) if spread * np.sqrt(mass.sum()) > rounding else 0.0,
        support=min(1.0, points / (_POINTS_PER_TERM * terms.quadratic)),
        bend=scale**2 * max(0.0, low.residual - full.residual - own * (full.used - low.used)),
        bend_shape=_moments(design.z, mass * bent**2),
        misfit=scale**2 * max(0.0, full.residual - explained) * points / freedom,
        runs=float(mass.sum()),
    )


def _moments(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    moments = (z.T * weights) @ z
    return moments / (moments.diagonal().mean() or 1.0)


def _fit(table: np.ndarray, gram: np.ndarray, kinds: np.ndarray, points: float, noise: float) -> _Fit:
    """Ridge regression of the last column, whose length is at most 1, on the first ``len(kinds)``."""
    size = len(kinds)
    counts = np.bincount(kinds)
    normal = gram[:size, :size]
    right = gram[:size, -1]
    floor = max(noise, _TINY / points)
    # At first any one kind of term could explain everything, and the noise is what was measured.
    broad = 1 / np.maximum(np.bincount(kinds, normal.diagonal()), _TINY)
    priors = broad
    variance = max(floor, 0.01 / points)
    for _ in range(_EVIDENCE_UPDATES):
        penalties = np.maximum(variance / priors[kinds], _TINY * normal.diagonal()) * (kinds > 0)
        inverse = np.linalg.inv(normal + np.diag(penalties))
        coefficients = inverse @ right
        determined = np.bincount(kinds, 1 - penalties * inverse.diagonal()).clip(_TINY, counts)
        residuals = table[:, -1] - table[:, :size] @ coefficients
        residual = float(residuals @ residuals)
        variance = max(floor, residual / max(points - determined.sum(), 1.0))
        priors = np.maximum(np.bincount(kinds, coefficients**2) / determined, _TINY**2 * broad)
        priors[1] = max(priors[1], _LEAST_SLOPE * priors[2:4].max())
    return _Fit(coefficients, variance * inverse.diagonal().clip(0), residual, float(determined.sum()))
