"""Coverage and mean squared error of the queue's forecast, against the product of its transition matrices."""

import math
from pathlib import Path
from typing import Any

import torch

from mtsinfer.decisions import forecast
from mtsinfer.decisions.examples.slotted_queue import SlottedQueue
from mtsinfer.report.folder import write_summary
from studies.decisions.exact import mean_length


def measure(method: str, budget: int, runs: int = 200) -> dict[str, Any]:
    queue = SlottedQueue()
    exact = mean_length(queue)
    results = [
        forecast(queue, 0, range(21), 20, budget=budget, seed=seed, method=method) for seed in range(runs)
    ]
    errors = torch.tensor([(result.mean - exact) ** 2 for result in results])
    return {
        "method": method,
        "budget": budget,
        "coverage": sum(result.interval[0] <= exact <= result.interval[1] for result in results) / runs,
        "squared_error": float(errors.mean()),
        "stderr": float(errors.std()) / math.sqrt(runs),
    }


def main() -> None:
    rows = [
        measure(method, budget) for budget in (10**4, 10**5) for method in ("uniform", "decay", "adaptive")
    ]
    print(f"exact: {mean_length(SlottedQueue()):.4f}", *rows, sep="\n")
    write_summary(Path("runs/studies/forecast"), {"rows": rows})


if __name__ == "__main__":
    main()
