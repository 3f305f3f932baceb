"""Fits with 300 runs: the worst error of a median, in reference standard deviations.

python -m studies.benchmark.few_runs
"""

import warnings

import torch

from mtsinfer import fit_posterior
from studies.benchmark import tasks
from studies.errors import measure

_RUNS, _SEEDS, _CLOSE = 300, 10, 0.5
# The seeds take a task's cases in turn.
_CASES = {"sir": (1, 2, 3), "food_queue": (2, 3)}


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name, cases in _CASES.items():
        task, found = tasks.TASKS[name], []
        for seed in range(_SEEDS):
            case = cases[seed % len(cases)]
            posterior = fit_posterior(
                task.simulator, task.prior, tasks.observation(name, case), budget=_RUNS, seed=seed
            )
            found.append(measure(posterior, tasks.reference(name, case)))
        errors = " ".join(f"{each['median_error']:.2f}{'!' * bool(each['failed'])}" for each in found)
        close = sum(each["median_error"] <= _CLOSE for each in found)
        print(f"{name}: {close} of {_SEEDS} within {_CLOSE}. {errors} (! marks a failed check)", flush=True)


if __name__ == "__main__":
    main()
