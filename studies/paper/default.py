"""The default methods on the paper's toys: ``python -m studies.paper.default [STUDY...]``."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

from mtsinfer.api.mle import fit_mle
from mtsinfer.api.posterior import fit_posterior
from mtsinfer.differentiable.paper import mle_split
from mtsinfer.simulators import LocationNoise, ScaleNoise
from studies.paper.replications import location_data, scale_data
from studies.paper.results import statistics

_BOUNDS = ([0.5], [2.0])
_TARGET = 2e-3


def _shown(errors: torch.Tensor) -> str:
    return ", ".join(f"{name} {value:.2g}" for name, value in statistics(errors).items())


def _default(y: np.ndarray, budget: int, seed: int) -> float:
    return float(fit_mle(ScaleNoise(), y, _BOUNDS, budget=budget, seed=seed).theta)


def numpy_algorithm_1(y: np.ndarray, budget: int, seed: int) -> float:
    """Algorithm 1 with the weights worked out by hand."""
    random = np.random.default_rng(seed)
    (iterations, batch, _) = mle_split(budget, True)
    theta = 0.8
    scores = np.zeros_like(y)
    for k in range(1, iterations + 1):
        first, second = random.standard_normal((2, batch))
        below = first + theta * second <= y[:, None]
        gradient, density = (below @ np.stack([second * (1 - first**2), -first], -1)).T / batch
        theta = np.clip(theta + 0.5 / k * scores.sum(), 0.5, 2.0)
        scores += 10 / k**0.55 * (gradient - density * scores)
    return theta


def _timed(
    method: Callable[[np.ndarray, int, int], float], budget: int, sets: int
) -> tuple[torch.Tensor, float]:
    (data, exact) = scale_data(sets)
    start = time.process_time()
    found = [method(y.numpy(), budget, seed) for seed, y in enumerate(data)]
    return exact.new_tensor(found) - exact[:, 0], (time.process_time() - start) / sets


def mle() -> None:
    errors, seconds = _timed(_default, 10**6, 20)
    print(f"Section 5.1 at 1e6 over 20 data sets: {_shown(errors)}; {seconds:.2f} s a fit")


def speed() -> None:
    """Raise each method's budget until its RMSE meets the target. The last budget is a limit, met or not."""
    _default(scale_data(1)[0][0].numpy(), 2000, 0)
    ladders = {
        "default": (_default, [2000, 4000, 8000], 20),
        "NumPy": (numpy_algorithm_1, [10**6, 10**7, 10**8], 4),
    }
    times = []
    for name, (method, budgets, sets) in ladders.items():
        for budget in budgets:
            errors, seconds = _timed(method, budget, sets)
            rmse = statistics(errors)["rmse"]
            print(
                f"{name} at {budget:.0e} over {sets} data sets: RMSE {rmse:.2g} in {seconds:.2f} s",
                flush=True,
            )
            if rmse <= _TARGET:
                break
        times.append(seconds)
    print(f"The default is {'' if rmse <= _TARGET else 'more than '}{times[1] / times[0]:.0f} times sooner.")


def posterior(estimator: str = "auto", seeds: int = 100) -> None:
    data, exact = location_data(seeds)
    grid = torch.linspace(-6, 8, 4001, dtype=torch.float64)
    found = []
    flagged = 0
    settings: dict[str, Any] = {"method": "nested_mts", "budget": 10**6, "options": {"estimator": estimator}}
    for seed, y in enumerate(data):
        fit = fit_posterior(LocationNoise(), Normal(0.0, 1.0), y, seed=seed, **settings)
        weights = fit.log_prob(grid[:, None]).softmax(0)
        found.append([weights @ grid, weights @ (grid - weights @ grid).square()])
        flagged += not fit.diagnostics.ok
    errors = exact.new_tensor(found) - exact
    print(f"Section 5.2 at 1e6 over {seeds} seeds: largest error {errors.abs().max():.2g}, {flagged} flagged")
    print(f"  mean: {_shown(errors[:, 0])}\n  variance: {_shown(errors[:, 1])}")


def posterior_glr() -> None:
    """This toy's conditional estimator is exact, so only GLR puts the recursion itself to the test."""
    posterior("glr", 30)


def ratio_bias() -> None:
    """The three treatments of the ratio at one budget, all on the conditional estimator, on one data set."""
    (y,), (exact,) = scale_data(1)
    for options in ({"batch_size": 4}, {"batch_size": 16}, {}):
        for method in ("mts", "sts", "multilevel"):
            # The multilevel method's smallest sample is already larger than four draws.
            if method != "multilevel" or options != {"batch_size": 4}:
                settings = {**options, "pivot": 0, "tolerance": 0}
                fits = [
                    fit_mle(ScaleNoise(), y, _BOUNDS, budget=5000, seed=seed, method=method, options=settings)
                    for seed in range(12)
                ]
                print(
                    f"{method} {options}: {_shown(torch.cat([fit.theta for fit in fits]) - exact)}",
                    flush=True,
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    studies = {study.__name__: study for study in (mle, speed, posterior, posterior_glr, ratio_bias)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
