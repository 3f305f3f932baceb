"""Run mtsinfer, sbi and pyABC one after the other, and compare accuracy, time and memory.

Needs the extra mtsinfer[benchmark], and MTSINFER_REFERENCE_DATA naming the folder of reference posteriors.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import pandas as pd

from mtsinfer import InputError
from studies.benchmark import contenders, summary, tasks
from studies.benchmark.runs import Run


def main() -> None:
    methods = ["mtsinfer", *contenders.PEERS, "pyabc"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=tasks.TASKS, default=list(tasks.TASKS))
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--cases", nargs="+", type=int, default=[1, 2, 3], help="peers run the first only")
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--folds", type=int, choices=range(1, 6), default=5, help="of the C2ST's five")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"), help="keeps finished runs")
    arguments = parser.parse_args()
    runs = [
        Run(method, task, case, arguments.budget, arguments.seed, arguments.threads, arguments.folds)
        for task in arguments.tasks
        for method in arguments.methods
        for case in (arguments.cases if method == "mtsinfer" else arguments.cases[:1])
    ]
    try:
        for run in runs:
            tasks.observation(run.task, run.case)
    except InputError as error:
        parser.error(str(error))
    results = []
    for run in runs:
        results.append(run.result(arguments.output))
        print("{method} {task} {case}: C2ST {c2st:.3f} in {seconds:.0f} s".format(**results[-1]), flush=True)
    frame = pd.DataFrame(results)
    print(summary.table(frame).round(3).to_string())
    summary.plot(frame, arguments.output / f"accuracy-against-time-{arguments.budget}.png")


if __name__ == "__main__":
    main()
