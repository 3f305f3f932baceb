"""Fits to data that their model cannot have given, each against what a careful analyst would find.

python -m studies.robust [NAME ...] [--seeds 0 1 2] [--ordinary]

A seed picks both the data and the fit's own streams.
"""

import argparse
import heapq
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats
from torch.distributions import Uniform

import mtsinfer
from mtsinfer.errors import CheckWarning

BUDGET = 5000
NODES = 300
DRAWS = 20_000


class Problem(NamedTuple):
    """The ``reference`` draws are of the first parameters."""

    simulate: Callable[..., np.ndarray]
    bounds: dict[str, tuple[float, float]]
    observed: np.ndarray
    reference: np.ndarray


def grid_draws(
    log_likelihood: Callable[..., np.ndarray],
    bounds: dict[str, tuple[float, float]],
    rng: np.random.Generator,
) -> np.ndarray:
    lower, upper = np.array(list(bounds.values())).T
    cells = np.indices([NODES] * len(bounds)).reshape(len(bounds), -1).T
    chances = special.softmax(log_likelihood(*(lower + (upper - lower) * (cells + 0.5) / NODES).T[..., None]))
    chosen = rng.choice(cells, DRAWS, p=chances)
    return lower + (upper - lower) * (chosen + rng.random(chosen.shape)) / NODES


def slips(rng: np.random.Generator) -> Problem:
    """Three of 100 durations have their decimal point in the wrong place. The reference is without them."""

    def simulate(shape: np.ndarray, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(shape, mean / shape)

    observed = rng.gamma(8, 0.5, 100)
    sound = observed[3:].copy()
    observed[:3] *= 10
    bounds = {"shape": (1.0, 20.0), "mean": (1.0, 8.0)}
    reference = grid_draws(
        lambda shape, mean: stats.gamma.logpdf(sound, shape, 0, mean / shape).sum(1), bounds, rng
    )
    return Problem(simulate, bounds, rng.permutation(observed), reference)


def glitches(rng: np.random.Generator) -> Problem:
    """A sensor jumps four times in 120 steps of an autoregression. The reference is from before the jumps."""

    def simulate(memory: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shocks = noise[:, None] * rng.normal(size=(len(noise), 120))
        return np.stack(
            [signal.lfilter([1], [1, -own], row) for own, row in zip(memory, shocks, strict=True)]
        )

    sound = simulate(np.array([0.8]), np.array([1.0]), rng)
    observed = sound.copy()
    observed[0, rng.choice(120, 4, replace=False)] += rng.choice([-7, 7], 4)
    before = np.r_[0, sound[0, :-1]]
    bounds = {"memory": (0.0, 0.99), "noise": (0.2, 4.0)}
    reference = grid_draws(
        lambda memory, noise: stats.norm.logpdf(sound, memory * before, noise).sum(1), bounds, rng
    )
    return Problem(simulate, bounds, observed, reference)


def crowds(rng: np.random.Generator) -> Problem:
    """150 counts with four times a Poisson's variance. The reference is their mean, with its real error."""
    observed = rng.negative_binomial(3, 0.25, 150).astype(float)
    reference = rng.normal(observed.mean(), stats.sem(observed), (DRAWS, 1))
    return Problem(lambda rate, rng: rng.poisson(rate), {"rate": (1.0, 30.0)}, observed, reference)


def helpdesk(rng: np.random.Generator) -> Problem:
    """Three agents serve the newest of 400 callers first, and the model has them serve the oldest.

    Whatever the order, the total wait and the number who give up say all that there is about the patience.
    """
    arrivals = rng.exponential(1.0, 400).cumsum()

    def simulate(patience: np.ndarray, service: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        free = np.zeros((len(service), 3))
        steps = []
        for now in arrivals:
            free.sort(1)
            offered = np.maximum(free[:, 0] - now, 0)
            limit = rng.exponential(patience)
            free[:, 0] = np.where(offered < limit, now + offered + rng.exponential(service), free[:, 0])
            steps.append(np.c_[np.minimum(offered, limit), offered >= limit])
        return np.stack(steps, 1)

    observed = newest_first(arrivals, rng.exponential(5.0, 400), rng.exponential(2.8, 400))
    waited, left = observed.sum(0)
    reference = waited / rng.gamma(left - 1, size=(DRAWS, 1))
    return Problem(simulate, {"patience": (1.0, 20.0), "service": (1.0, 5.0)}, observed, reference)


def newest_first(arrivals: np.ndarray, limits: np.ndarray, services: np.ndarray) -> np.ndarray:
    """Each caller's wait, and whether it gave up."""
    outcomes = np.c_[limits, np.ones(len(limits))]
    unserved = np.ones(len(arrivals), dtype=bool)
    free = [0.0] * 3
    while free:
        now = heapq.heappop(free)
        possible = np.flatnonzero(unserved & (arrivals + limits > now))
        if len(possible):
            present = possible[arrivals[possible] <= now]
            caller = present[-1] if len(present) else possible[0]
            start = max(now, arrivals[caller])
            unserved[caller] = False
            outcomes[caller] = start - arrivals[caller], 0
            heapq.heappush(free, start + services[caller])
    return outcomes


PROBLEMS = {make.__name__: make for make in (slips, glitches, crowds, helpdesk)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--ordinary", action="store_true", help="fit without robust=True")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CheckWarning)
    for name in arguments.names:
        for seed in arguments.seeds:
            simulate, bounds, observed, reference = PROBLEMS[name](np.random.default_rng(seed))
            prior = {key: Uniform(*ends) for key, ends in bounds.items()}
            start = time.process_time()
            posterior = mtsinfer.fit_posterior(
                simulate,
                prior,
                observed,
                budget=BUDGET,
                seed=seed,
                robust=not arguments.ordinary,
                progress=False,
            )
            seconds = time.process_time() - start
            draws = posterior.sample(DRAWS).numpy()[:, : reference.shape[1]]
            own, exact = (np.quantile(each, [0.16, 0.5, 0.84], axis=0) for each in (draws, reference))
            off = 2 * np.abs(own[1] - exact[1]) / (exact[2] - exact[0])
            spread = np.exp(np.abs(np.log((own[2] - own[0]) / (exact[2] - exact[0]))))
            failed = [check.name for check in posterior.diagnostics.values() if not check.ok]
            print(
                f"{name:9} seed {seed}  median {off.max():.2f}  spread {spread.max():.2f}  "
                f"{seconds:.0f} s  failed {failed}"
            )
            print(posterior.diagnostics.get("set_aside", ""), flush=True)


if __name__ == "__main__":
    main()
