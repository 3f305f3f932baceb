"""The defaults on fields: errors of medians and of spreads. Each seed has a data set of its own.

python -m studies.fields.accuracy [PROBLEM ...] [--seeds 11 12 13 14 15] [--budget 10000]
"""

import argparse
import json
import time
import warnings

import torch

from studies.errors import measure
from studies.fields.problems import PROBLEMS


def main() -> None:
    problems = {make.__name__: make for make in PROBLEMS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(problems))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(11, 16))
    parser.add_argument("--budget", type=int, default=10_000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        for seed in arguments.seeds:
            problem = problems[name](seed)
            start = time.process_time()
            posterior = problem.fit(seed, budget=arguments.budget, progress=False)
            found = {"seconds": time.process_time() - start, **measure(posterior, problem.reference())}
            found["likelihood"] = posterior.record.settings["likelihood"]
            print(json.dumps({"problem": name, "seed": seed, **found}), flush=True)


if __name__ == "__main__":
    main()
