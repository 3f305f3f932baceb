"""The defaults on logs: errors against exact posteriors, and the cost as the events grow.

python -m studies.logs.measure [PROBLEM ...] [--seeds 1 2 3 4 5] [--growth]
"""

import argparse
import json
import time
import warnings
from functools import partial

import torch

from studies.errors import measure
from studies.logs import problems
from studies.series.cost import compare_costs

# The counter stays open so long, for about 1,000 and 10,000 customers.
_CLOSINGS = (1700.0, 17_000.0)
_GROWTH_BUDGET = 2000


def accuracy(name: str, seed: int) -> None:
    """The seed is that of both the data and the fit."""
    problem = getattr(problems, name)(seed)
    start = time.process_time()
    posterior = problem.fit(seed)
    found = {"seconds": time.process_time() - start, **measure(posterior, problem.reference())}
    weights = {each.name: each.weight for each in posterior.record.candidates if each.weight}
    print(json.dumps({"problem": name, "seed": seed, **found, "weights": weights}), flush=True)


def _long_counter(closing: float) -> None:
    problems.counter(1, closing).fit(1, budget=_GROWTH_BUDGET)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[make.__name__ for make in problems.PROBLEMS])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1, 6))
    parser.add_argument("--growth", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if arguments.growth:
        compare_costs({f"closing at {closing:g}": partial(_long_counter, closing) for closing in _CLOSINGS})
        return
    for seed in arguments.seeds:
        for name in arguments.problems:
            accuracy(name, seed)


if __name__ == "__main__":
    main()
