"""Fits every awkward case: ``python -m studies.differentiable.robustness [BUDGET [SEED [WORDS...]]]``."""

import sys
import time
import warnings

import numpy as np

from mtsinfer import InputError, fit_mle
from studies.differentiable import exact
from studies.differentiable.cases import REFUSED, SOLVED, Case


def outcome(case: Case, budget: int, seed: int) -> str:
    y = case.observations(seed)
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            estimate = fit_mle(case.model, y, case.bounds, budget=budget, seed=seed, context=case.context)
    except InputError as refusal:
        return f"refused: {str(refusal)[:230]}"
    seconds = time.process_time() - start
    stderr = estimate.stderr.numpy()
    failed = [name for name, check in estimate.diagnostics.items() if not check.ok]
    if isinstance(case.expected, str):
        return f"NOT REFUSED: {estimate.theta.tolist()}, failed checks {failed}"
    # From both places, so that a fit on a lower maximum is found out.
    starts = (np.array(case.truth), estimate.theta.numpy())
    log_density = case.expected
    maxima = [exact.maximum(log_density, y, point, stderr) for point in starts]
    best = max(maxima, key=lambda theta: log_density(y, theta).sum())
    error, claimed = (
        np.abs(values / stderr).max() for values in (estimate.theta.numpy() - best, estimate.mc_error.numpy())
    )
    return (
        f"error {error:.4f}, mc_error {claimed:.4f} standard errors; {estimate.record.simulations} draws, "
        f"{seconds:.1f} s {failed or ''}"
    )


def main(budget: str = "1000000", seed: str = "0", *words: str) -> None:
    for name, case in (SOLVED | REFUSED).items():
        if not words or any(word in name for word in words):
            print(f"{name:<32}{outcome(case, int(float(budget)), int(seed))}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
