"""Regret on test functions beside CMA-ES, and how often the deeper of two basins is found.

The noise has unit variance, and common random numbers cannot cancel it.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mtsinfer.decisions import optimize
from mtsinfer.report.folder import write_summary
from studies.decisions.noise import IndependentNoise

Landscape = Callable[[np.ndarray], np.ndarray]

_LOWER = -2.0
_UPPER = 2.0
_SEEDS = 10
_BASIN_SEEDS = 20
_LEAST_FOR_GRADIENTS = 1000
# For each budget, CMA-ES's (candidates, runs of each). The first is the same throughout, and the others suit
# the budget.
_CMA = {500: [(50, 10), (10, 1), (10, 4)], 2000: [(50, 20), (10, 2), (20, 4)], 100_000: [(50, 20), (20, 100)]}


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def rotated_quadratic(dim: int, condition: float, seed: int) -> Landscape:
    """Each seed has its own rotation and optimum."""
    rng = np.random.default_rng([dim, seed])
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    optimum = rng.uniform(-1, 1, dim)
    return lambda x: ((x - optimum) @ rotation) ** 2 @ np.geomspace(1, condition, dim)


def two_basins(x: np.ndarray) -> np.ndarray:
    """A wide basin of depth 1 near the centre, and a narrow one of depth 2 near a corner."""
    return (
        2
        - np.exp(-((x - 0.2) ** 2).sum(1) / (2 * 0.6**2))
        - 2 * np.exp(-((x + 1.6) ** 2).sum(1) / (2 * 0.3**2))
    )


def _cone(seed: int) -> Landscape:
    bowl = rotated_quadratic(4, 100, seed)
    return lambda x: np.sqrt(bowl(x))


def _walls(x: np.ndarray) -> np.ndarray:
    return (np.exp(3 * (x - 0.5)) - 3 * (x - 0.5) - 1).sum(1)


# The dimension, and from a seed to a function whose minimum is 0. The last two are no polynomials.
PROBLEMS: dict[str, tuple[int, Callable[[int], Landscape]]] = {
    "rosenbrock_2": (2, lambda seed: rosenbrock),
    "rosenbrock_5": (5, lambda seed: rosenbrock),
    "quadratic_6": (6, lambda seed: rotated_quadratic(6, 1000, seed)),
    "cone_4": (4, _cone),
    "walls_8": (8, lambda seed: _walls),
}


def by_mtsinfer(landscape: Landscape, dim: int, budget: int, seed: int, **arguments: Any) -> np.ndarray:
    noise = IndependentNoise(seed)

    def cost(x: Any) -> np.ndarray:
        return landscape(np.asarray(x)) + noise(len(x))

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return optimize(
            cost, ([_LOWER] * dim, [_UPPER] * dim), budget=budget, seed=seed, **arguments
        ).x.numpy()


def by_cma(landscape: Landscape, dim: int, budget: int, seed: int, candidates: int, runs: int) -> np.ndarray:
    """From the centre with a quarter of the width as its step. The answer is the distribution's mean."""
    import cma

    rng = np.random.default_rng(seed)
    options = {"popsize": candidates, "bounds": [_LOWER, _UPPER], "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.zeros(dim), (_UPPER - _LOWER) / 4, options)
    for _ in range(budget // (candidates * runs)):
        points = strategy.ask()
        means = landscape(np.array(points)) + rng.standard_normal((runs, candidates)).mean(0)
        strategy.tell(points, means.tolist())
    return np.asarray(strategy.result.xfavorite)


def regrets(name: str, budget: int) -> dict[str, Any]:
    """Each contender's median regret over the seeds, and mtsinfer's worst."""
    dim, landscapes = PROBLEMS[name]

    def measure(solve: Callable[..., np.ndarray], *more: int) -> list[float]:
        return [
            float(landscapes(s)(solve(landscapes(s), dim, budget, s, *more)[None])[0]) for s in range(_SEEDS)
        ]

    began = time.process_time()
    ours = measure(by_mtsinfer)
    row = {"problem": name, "budget": budget, "seconds": (time.process_time() - began) / _SEEDS}
    row |= {"mtsinfer": float(np.median(ours)), "worst": max(ours)}
    if budget >= _LEAST_FOR_GRADIENTS:
        row["finite_difference"] = float(np.median(measure(partial(by_mtsinfer, method="finite_difference"))))
    return row | {
        f"cma {each[0]}x{each[1]}": float(np.median(measure(by_cma, *each))) for each in _CMA[budget]
    }


def deeper_basin(budget: int) -> dict[str, Any]:
    found = sum(bool((by_mtsinfer(two_basins, 2, budget, seed) < -1).all()) for seed in range(_BASIN_SEEDS))
    return {"problem": "two_basins", "budget": budget, "found": found, "seeds": _BASIN_SEEDS}


def newsvendor() -> dict[str, Any]:
    """The root mean square error in one coordinate, where runs do share their random numbers."""

    def cost(x: Any) -> np.ndarray:
        short = np.random.exponential(10, len(x)) - np.asarray(x[:, 0])
        return np.maximum(9 * short, -short)

    row: dict[str, Any] = {"problem": "newsvendor"}
    for method in ("trust_region", "finite_difference"):
        stocks = [float(optimize(cost, ([0], [1000]), method=method, seed=seed).x) for seed in range(_SEEDS)]
        row[method] = float(np.sqrt(np.mean((np.array(stocks) - 10 * np.log(10)) ** 2)))
    return row


def main() -> None:
    jobs = [partial(regrets, name, budget) for name in PROBLEMS for budget in _CMA]
    jobs += [*(partial(deeper_basin, budget) for budget in (2000, 10_000, 100_000)), partial(newsvendor)]
    rows = []
    for job in jobs:
        rows.append(job())
        print(
            {key: float(f"{v:.3g}") if isinstance(v, float) else v for key, v in rows[-1].items()}, flush=True
        )
    write_summary(Path("runs/studies/landscapes"), {"rows": rows})


if __name__ == "__main__":
    main()
