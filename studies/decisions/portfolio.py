"""The portfolio's squared error: against iterations with 2 assets, and at equal cost with 20."""

import math
from pathlib import Path
from typing import Any

import torch

from mtsinfer.decisions import Decision, optimize
from mtsinfer.decisions.examples.portfolio import Portfolio
from mtsinfer.decisions.examples.sampling_rates import log_slope
from mtsinfer.report.folder import write_summary
from studies.decisions.exact import optimum


def solve(assets: int, runs: int, **arguments: Any) -> list[Decision]:
    cost = Portfolio(assets)
    return [optimize(cost, simplex=assets + 1, seed=seed, **arguments) for seed in range(runs)]


def slope(runs: int = 40) -> dict[str, Any]:
    """Algorithm 1 from all cash, as in section 3.5. Every run of this cost is smooth, so that q = 2.

    The resolution stops at level 6, whose bias is under a twentieth of the last squared error.
    """
    decisions = solve(
        2,
        runs,
        method="finite_difference_paper",
        options={"smoothness": 2},
        levels=6,
        start=[0, 0, 1],
        budget=2_400_000,
    )
    paths = torch.stack([decision.path for decision in decisions])
    errors = (paths - optimum(Portfolio(2))).square().sum(-1)
    iterations = torch.arange(paths.shape[1], dtype=torch.float64)
    resamples = torch.randint(runs, (200, runs), generator=torch.Generator().manual_seed(0))
    result: dict[str, Any] = {"iterations": len(iterations) - 1}
    for first, last in ((20, 200), (100, len(iterations) - 1)):
        span = slice(first, last + 1)
        slopes = torch.tensor([log_slope(iterations[span], errors[rows].mean(0)[span]) for rows in resamples])
        result[f"slope from {first} to {last}"] = log_slope(iterations[span], errors.mean(0)[span])
        result[f"stderr from {first} to {last}"] = float(slopes.std())
    return result


def equal_cost(method: str, top: int, runs: int = 8) -> dict[str, Any]:
    decisions = solve(20, runs, method=method, levels=top, budget=4_000_000)
    errors = (torch.stack([decision.x for decision in decisions]) - optimum(Portfolio(20))).square().sum(-1)
    stderr = float(errors.std()) / math.sqrt(runs)
    return {"method": method, "top_level": top, "squared_error": float(errors.mean()), "stderr": stderr}


def main() -> None:
    rows = [slope()]
    print(rows[-1], flush=True)
    for method, top in [("multilevel", 5), *(("finite_difference", top) for top in (3, 4, 5))]:
        rows.append(equal_cost(method, top))
        print(rows[-1], flush=True)
    write_summary(Path("runs/studies/portfolio"), {"rows": rows})


if __name__ == "__main__":
    main()
