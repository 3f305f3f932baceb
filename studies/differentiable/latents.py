"""The total of 20 task times: ``python -m studies.differentiable.latents [default|ratio_bias|glr]``.

Every fit has its own data and seed. Errors are against the exact MLE, in its standard errors.
"""

import sys
import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from mtsinfer import InputError, fit_mle, fit_posterior
from mtsinfer.seeding import seeded
from studies.benchmark.tasks import TASKS
from studies.differentiable import exact
from studies.differentiable.cases import SOLVED

_CASE = SOLVED["twenty tasks"]


class Outcome(NamedTuple):
    errors: np.ndarray
    seconds: float
    flagged: bool


def measured(seed: int, log_sd: float = _CASE.truth[1], **settings: Any) -> Outcome:
    truth = (0.0, log_sd)
    y = replace(_CASE, truth=truth).observations(seed)
    start = time.process_time()
    fit = fit_mle(_CASE.model, y, _CASE.bounds, seed=seed, progress=False, **settings)
    seconds = time.process_time() - start
    best, stderr = exact.estimate(exact.task_times, y, np.array(truth), np.full(2, 0.04))
    errors = (fit.theta.numpy() - best) / stderr
    failed = [name for name, check in fit.diagnostics.items() if not check.ok]
    print(
        f"  log_sd {log_sd}, seed {seed}: errors {errors.round(3)}, "
        f"mc_error {(fit.mc_error.numpy() / stderr).round(3)}, {fit.record.simulations} draws, "
        f"{seconds:.1f} s {failed or ''}",
        flush=True,
    )
    return Outcome(errors, seconds, bool(failed))


def _neural_seconds() -> float:
    task = TASKS["slcp"]
    with seeded(0, "slcp"):
        observed = task.simulator(torch.tensor([[0.5, -1.5, 1.2, -1.0, 0.6]]))
    start = time.process_time()
    fit_posterior(task.simulator, task.prior, observed, budget=10_000, progress=False)
    return time.process_time() - start


def default() -> None:
    """The default fit's error, and its time beside a neural fit of slcp at 10,000 runs."""
    outcomes = [measured(seed, log_sd) for seed, log_sd in enumerate([0.5, 0.8, 1.0] * 3)]
    errors, seconds, flagged = map(np.array, zip(*outcomes, strict=True))
    neural = _neural_seconds()
    print(
        f"Largest error {np.abs(errors).max():.3f}, {flagged.sum()} flagged; {seconds.mean():.1f} s a fit, "
        f"{seconds.max():.1f} s at most, which is {seconds.max() / neural:.2f} times slcp's {neural:.1f} s"
    )


def _timescales(options: dict[str, int], log_sd: float, seeds: int) -> None:
    for method in ("mts", "sts"):
        outcomes = [
            measured(seed, log_sd, budget=30_000, method=method, options=options) for seed in range(seeds)
        ]
        errors, seconds, flagged = map(np.array, zip(*outcomes, strict=True))
        print(
            f"{method} {options}: bias {errors.mean(0).round(3)}, "
            f"RMSE {np.sqrt(np.square(errors).mean(0)).round(3)}, "
            f"{flagged.sum()} of {seeds} flagged, {seconds.mean():.1f} s a fit"
        )


def ratio_bias() -> None:
    """Two timescales against one at 30,000 draws, with one latent as the pivot and with their combination."""
    _timescales({"pivot": 0}, 0.5, 4)
    _timescales({"pivot": 0}, 0.8, 6)
    _timescales({}, 0.8, 6)


def glr() -> None:
    """The GLR estimator at the default budget, along the combination and along one latent."""
    for options, seeds in (({}, 3), ({"pivot": 0}, 2)):
        print(f"GLR {options}")
        for seed in range(seeds):
            try:
                measured(seed, options={"estimator": "glr", **options})
            except InputError as refusal:
                print(f"  seed {seed} is refused: {refusal}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    studies = {study.__name__: study for study in (default, ratio_bias, glr)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
