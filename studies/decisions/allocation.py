"""The allocation's predictions for the two counters, beside repetitions of the whole comparison."""

import math
from pathlib import Path
from typing import Any

import torch

from mtsinfer.decisions import Allocation, Source, allocate_budget, run_pilot
from mtsinfer.decisions.examples.two_counters import TRUE_MEANS, one_server, service_times, two_servers
from mtsinfer.report.folder import write_summary
from mtsinfer.seeding import derive_seed, seeded

_SYSTEMS = (one_server, two_servers)


def estimated_gap(plan: Allocation, seed: int) -> float:
    """Collect the data, fit, and simulate, all as planned."""
    assert plan.data is not None
    assert plan.simulation is not None
    shared = service_times(plan.data.both, derive_seed(seed, "both"))
    means = []
    for index, system in enumerate(_SYSTEMS):
        own = service_times(plan.data[index], derive_seed(seed, index))[index]
        theta = torch.cat([shared[index], own]).mean()
        runs = []
        for count, stream in ((plan.simulation.both, "common"), (plan.simulation[index], f"own {index}")):
            with seeded(seed, stream):
                runs.append(system(theta.expand(count, 1)))
        means.append(float(torch.cat(runs).mean()))
    return means[0] - means[1]


def compare(repetitions: int, budget: int = 1000) -> dict[str, Any]:
    pilot = run_pilot(_SYSTEMS, service_times(20_000))
    with seeded(0, "truth"):
        first, second = (
            system(torch.full((200_000, 1), mean)) for system, mean in zip(_SYSTEMS, TRUE_MEANS, strict=True)
        )
    gap = float(first.mean() - second.mean())
    data = Source(pilot.data, (1, 1, 1.8))
    simulation = Source(pilot.simulation, (0.1, 0.2))
    plan = allocate_budget(budget, data=data, simulation=simulation, gap=gap)
    gaps = torch.tensor([estimated_gap(plan, seed) for seed in range(1, repetitions + 1)])
    return {
        "gap": gap,
        "predicted_variance": plan.variance,
        "variance": float(gaps.var()),
        "variance_stderr": float((gaps - gaps.mean()).square().std()) / math.sqrt(repetitions),
        "predicted_chance": plan.chance_correct,
        "chance": float((gaps * gap > 0).double().mean()),
    }


def main() -> None:
    result = compare(repetitions=1000)
    print(result)
    write_summary(Path("runs/studies/allocation"), result)


if __name__ == "__main__":
    main()
