"""One view of a posterior and an estimate: a centre and draws around it."""

from typing import Any

import numpy as np

from mtsinfer.seeding import seeded


def is_estimate(result: Any) -> bool:
    return hasattr(result, "stderr")


def centre(result: Any) -> np.ndarray:
    """The posterior means or the point estimates, in float64."""
    return result.summary().iloc[:, 0].to_numpy(float)


def fixed_draws(result: Any, count: int, unrolled: bool = True) -> np.ndarray:
    """``(count, d)`` draws that are the same at every call.

    An estimate's come from its normal approximation, and are NaN where it has no standard error.
    With ``unrolled``, those of a periodic parameter lie around its centre, and may pass a bound.
    """
    with seeded(0, "report"):
        if not is_estimate(result):
            draws = result.sample((count,))
            return result.support.unrolled(draws.double()).to(draws).numpy() if unrolled else draws.numpy()
        noise = np.random.standard_normal((count, len(result.names)))
    covariance = np.asarray(result.covariance, dtype=float)
    known = np.isfinite(covariance.diagonal()) & (covariance.diagonal() > 0)
    spread = np.sqrt(covariance.diagonal()[known])
    # The root of the correlations, as the parameters' scales may lie many powers of ten apart.
    values, vectors = np.linalg.eigh(
        np.nan_to_num(covariance[np.ix_(known, known)] / np.outer(spread, spread))
    )
    draws = np.full_like(noise, np.nan)
    draws[:, known] = (noise[:, known] * np.sqrt(values.clip(0))) @ vectors.T * spread
    return centre(result) + draws
