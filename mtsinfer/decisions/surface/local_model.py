"""The surfaces of a cost and of its limited quantities over one ellipsoid, and their best point."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mtsinfer.decisions.surface.surfaces import Terms

# Outputs are scaled to their spread and points to the unit ball, so these need no units.
_DIFFERENCE = 1e-6
_SOLVER = {"maxiter": 25, "ftol": 1e-9}
# A solution may exceed a target by this share of that output's spread.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Model:
    """The surfaces of all outputs over the ellipsoid ``centre + axes @ z``, |z| ≤ 1.

    Attributes:
        room: the lower and upper ends of the box in which to stay.
        coefficients: ``(terms, outputs)``.
        spreads: how much each output varies over the ellipsoid.
        deviations: the standard deviation of a run of each output.
        errors: the root mean square of what each surface cannot follow.
    """

    centre: np.ndarray
    axes: np.ndarray
    room: tuple[np.ndarray, np.ndarray]
    terms: Terms
    coefficients: np.ndarray
    spreads: np.ndarray
    deviations: np.ndarray
    errors: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.terms(z) @ self.coefficients

    def locate(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ np.linalg.pinv(self.axes).T

    def solve(self, targets: np.ndarray, radius: float) -> np.ndarray:
        """The z of least cost with the other outputs under ``targets``, or as near to them as can be."""
        dim = self.axes.shape[1]
        scales = np.where(self.spreads > 0, self.spreads, np.inf)
        relative = self.coefficients / scales
        relative[0] = np.append(0.0, (self.coefficients[0, 1:] - targets) / scales[1:])
        nudges = _DIFFERENCE * np.concatenate([np.eye(dim), -np.eye(dim)])

        def value(z: np.ndarray) -> np.ndarray:
            return self.terms(z) @ relative

        def slope(z: np.ndarray) -> np.ndarray:
            ahead, behind = np.split(value(z + nudges), 2)
            # SciPy's SLSQP misreads a gradient that is not contiguous.
            return np.ascontiguousarray((ahead - behind).T) / (2 * _DIFFERENCE)

        reach = np.linalg.norm(self.axes, axis=1)
        sides = np.concatenate([self.axes, -self.axes])
        room = np.append(self.centre - self.room[0], self.room[1] - self.centre)
        reach = np.tile(reach, 2)
        near = (reach > 0) & (room < radius * reach)
        sides = sides[near] / reach[near, None]
        room = room[near] / reach[near]
        inside = {
            "type": "ineq",
            "fun": lambda z: np.append(room + sides @ z, radius**2 - z @ z),
            "jac": lambda z: np.vstack([sides, -2 * z]),
        }

        def descend(function: object, gradient: object, start: np.ndarray, *more: dict) -> np.ndarray:
            z = minimize(function, start, jac=gradient, constraints=[inside, *more], options=_SOLVER).x
            return z * radius / max(radius, float(np.linalg.norm(z))) if np.isfinite(z).all() else start

        def excess(z: np.ndarray) -> np.ndarray:
            return value(z)[1:].clip(0)

        z = np.zeros(dim)
        if excess(z).any():
            size = 1 + np.linalg.norm(excess(z))
            z = descend(
                lambda z: excess(z) @ excess(z) / size, lambda z: 2 * excess(z) @ slope(z)[1:] / size, z
            )
        allowed = excess(z) * (excess(z) > TOLERANCE)
        limited = {"type": "ineq", "fun": lambda z: allowed - value(z)[1:], "jac": lambda z: -slope(z)[1:]}
        best = descend(lambda z: value(z)[0], lambda z: slope(z)[0], z, *[limited] * bool(len(targets)))
        better = value(best)[0] <= value(z)[0] or excess(best).sum() < excess(z).sum()
        return best if better and (excess(best) <= allowed + TOLERANCE).all() else z
