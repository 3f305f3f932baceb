"""How often the checks flag good fits and bad ones, and whether the food queue's intervals cover.

python -m studies.checks [sound] [far] [spread] [starved] [coverage]
"""

import itertools
import json
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.distributions import Normal

from mtsinfer import fit_posterior, run_sbc
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.neural import rounds
from mtsinfer.simulators import GaussianLocation
from studies.benchmark.tasks import TASKS, Task, observation, reference

_FITS = 40
_LOCATION = Task(GaussianLocation(), Normal(torch.zeros(1), 1.0), {})


def _simulated(task: Task, observations: int, seed: int) -> Tensor:
    torch.manual_seed(seed)
    return task.simulator(task.prior.sample().expand(observations, -1))


def sound() -> Iterator[Diagnostics]:
    """Data from the model itself, on problems for which 3,000 simulations suffice."""
    named = [(TASKS[name], 1) for name in ("two_moons", "gaussian_mixture", "gaussian_linear", "sir")]
    problems = itertools.cycle([(_LOCATION, 10), (_LOCATION, 100), *named])
    for seed, (task, count) in zip(range(42), problems, strict=False):
        yield fit_posterior(
            task.simulator, task.prior, _simulated(task, count, seed), budget=3000, seed=seed
        ).diagnostics


def far() -> Iterator[Diagnostics]:
    """One output lies five standard deviations from the mean of the prior predictive distribution."""
    problems = itertools.cycle([_LOCATION, TASKS["two_moons"], TASKS["gaussian_linear"], TASKS["food_queue"]])
    for seed, task in zip(range(_FITS), problems, strict=False):
        observed = _simulated(task, 1, seed)
        column = seed // 4 % observed.shape[1]
        outputs = task.simulator(task.prior.sample((10_000,)))[:, column]
        observed[0, column] = outputs.mean() + (-1) ** (seed // 8) * 5 * outputs.std()
        yield fit_posterior(task.simulator, task.prior, observed, budget=1000, seed=seed).diagnostics


def spread() -> Iterator[Diagnostics]:
    """100 observations have twice the spread of the Gaussian location model."""
    for seed in range(_FITS):
        observed = _simulated(_LOCATION, 100, seed)
        observed = 2 * observed - observed.mean()
        yield fit_posterior(
            _LOCATION.simulator, _LOCATION.prior, observed, budget=1000, seed=seed
        ).diagnostics


def starved() -> Iterator[Diagnostics]:
    """The budget is halved from 800 until a mean is off by more than one reference standard deviation."""
    found = 0
    for seed, case, name in itertools.product(range(20), (1, 2, 3), ("food_queue", "slcp", "sir")):
        task, truth = TASKS[name], reference(name, case)
        for budget in (800, 400, 200, 100):
            posterior = fit_posterior(
                task.simulator, task.prior, observation(name, case), budget=budget, seed=seed
            )
            if ((posterior.mean - truth.mean(0)).abs() > truth.std(0)).any():
                found += 1
                yield posterior.diagnostics
                break
        if found == _FITS:
            return


def coverage() -> Iterator[Diagnostics]:
    """100 data sets of the food queue, drawn from its prior and fitted with the default budget."""
    result = run_sbc(TASKS["food_queue"].simulator, TASKS["food_queue"].prior, fits=100)
    print(result)
    result.plot().savefig("runs/checks/ranks.png")
    yield from result.diagnostics


def main() -> None:
    parts = {part.__name__: part for part in (sound, far, spread, starved, coverage)}
    folder, conclude, checking = Path("runs/checks"), rounds.conclude, []
    folder.mkdir(parents=True, exist_ok=True)

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        posterior = conclude(*arguments)
        checking.append(time.process_time() - start)
        return posterior

    for name in sys.argv[1:] or parts:
        checking.clear()
        start = time.process_time()
        with mock.patch.object(rounds, "conclude", timed):
            fits = list(parts[name]())
        (folder / f"{name}.json").write_text(json.dumps([fit.to_list() for fit in fits]))
        failed = Counter(check.name for fit in fits for check in fit.values() if not check.ok)
        share = sum(checking) / (time.process_time() - start - sum(checking))
        flagged = sum(not fit.ok for fit in fits)
        print(
            f"{name}: {flagged} of {len(fits)} flagged, by {dict(failed)}; checks add {share:.1%}", flush=True
        )


if __name__ == "__main__":
    main()
