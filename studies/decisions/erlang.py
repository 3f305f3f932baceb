"""The fewest servers that keep the chance of waiting under a target, beside Erlang's formula."""

import heapq
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import poisson

from mtsinfer.decisions import optimize
from mtsinfer.report.folder import write_summary

_LOADS = (2.0, 10.0, 40.0)
_TARGET = 0.1
_MOST_SERVERS = 100
_SEEDS = 20
_BUDGET = 3000
# The queue starts empty, so the first customers are not counted.
_WARM_UP = 400
_COUNTED = 800


def erlang_c(servers: Any, load: float) -> np.ndarray:
    """The chance that a customer of an M/M/c queue has to wait."""
    blocked = poisson.pmf(servers, load) / poisson.cdf(servers, load)
    return blocked / np.maximum(1 - load / np.asarray(servers) * (1 - blocked), blocked)


def share_who_wait(servers: int, load: float) -> float:
    """One run of the queue, customer by customer."""
    gaps, services = np.random.exponential(size=(2, _WARM_UP + _COUNTED))
    free_at = [0.0] * servers
    waited = []
    for arrival, service in zip((gaps / load).cumsum().tolist(), services.tolist(), strict=True):
        waits = free_at[0] > arrival
        heapq.heapreplace(free_at, (free_at[0] if waits else arrival) + service)
        waited.append(waits)
    return sum(waited[_WARM_UP:]) / _COUNTED


def compare(load: float, seeds: int = _SEEDS) -> dict[str, Any]:
    def cost(x: Any) -> list[tuple[float, float]]:
        return [(servers, share_who_wait(int(servers), load)) for servers in x[:, 0].tolist()]

    exact = 1 + int(np.argmax(erlang_c(np.arange(1, _MOST_SERVERS + 1), load) <= _TARGET))
    question: dict[str, Any] = {"integer": [0], "limits": [_TARGET], "budget": _BUDGET}
    decisions = [optimize(cost, ([1], [_MOST_SERVERS]), seed=seed, **question) for seed in range(seeds)]
    return {
        "load": load,
        "erlang": exact,
        "chances with one fewer and with those": erlang_c([exact - 1, exact], load).round(4).tolist(),
        "equal": sum(each.feasible and int(each.x) == exact for each in decisions),
        "chosen": [int(each.x) for each in decisions],
    }


def main() -> None:
    rows = []
    for load in _LOADS:
        rows.append(compare(load))
        print(rows[-1], flush=True)
    write_summary(Path("runs/studies/erlang"), {"rows": rows})


if __name__ == "__main__":
    main()
