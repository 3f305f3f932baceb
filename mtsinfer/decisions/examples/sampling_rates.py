"""Error against work for the two recursions of Pasupathy, Glynn, Ghosh and Hashemi, beside Theorem 6.6."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.approximation.sample_sizes import SampleSizes, efficient_rates
from mtsinfer.decisions.optimization import optimize
from mtsinfer.errors import whole_number
from mtsinfer.seeding import derive_seed

# The cost's curvature is 1, so that a step of 1/2 contracts by 1/2.
_STEP = 0.5
_CONTRACTION = 0.5
# Each coordinate is one more replication of the same recursion.
_DIM = 10
# The method, its α, and the sample sizes.
_CASES = [
    ("fixed_step", 1 / 2, SampleSizes("geometric", 2, 1.2)),
    ("fixed_step", 1 / 2, SampleSizes("geometric", 2, 2)),
    ("fixed_step", 1 / 2, SampleSizes("geometric", 2, 8)),
    ("fixed_step", 1 / 2, SampleSizes("polynomial", 2, 2.5)),
    ("fixed_step", 1 / 2, SampleSizes("superexponential", 2, 1.5)),
    ("kiefer_wolfowitz", 1 / 3, SampleSizes("geometric", 2 * _DIM, 1.2)),
]


def compare(budget: int, seed: int, trials: int = 10) -> list[dict[str, Any]]:
    """For each schedule, the slope of log error against log work over the later iterations."""
    rows = []
    for case, (method, alpha, sizes) in enumerate(_CASES):
        decisions = [
            optimize(
                _cost,
                ([-10] * _DIM, [10] * _DIM),
                start=[2] * _DIM,
                budget=budget,
                seed=derive_seed(seed, case, trial),
                method=method,
                options={"step": _STEP, "sample_sizes": sizes},
            )
            for trial in range(whole_number(trials, "trials", minimum=1))
        ]
        errors = torch.stack([decision.path for decision in decisions]).square().mean((0, 2)).sqrt()
        late = slice(len(errors) // 2, None)
        rows.append(
            {
                "method": method,
                "sizes": f"{sizes.kind} {sizes.rate:g}",
                "iterations": len(errors) - 1,
                "error": float(errors[-1]),
                "slope": log_slope(decisions[0].work[late], errors[late]),
                "theory": _theory(sizes, alpha),
            }
        )
    return rows


def log_slope(x: Tensor, y: Tensor) -> float:
    return float(np.polyfit(x.log().numpy(), y.log().numpy(), 1)[0]) if len(x) > 1 else math.nan


def _cost(x: Tensor) -> Tensor:
    return (x - torch.randn(x.shape)).square().sum(1) / 2


def _theory(sizes: SampleSizes, alpha: float) -> float:
    rate = sizes.rate or 0.0
    if sizes.kind == "polynomial":
        return -alpha * rate / (rate + 1)
    if sizes.kind == "geometric":
        efficient = rate < efficient_rates(_CONTRACTION, alpha)[1]
        return -alpha if efficient else math.log(_CONTRACTION) / math.log(rate)
    # The error falls like a power of log(work) only.
    return 0.0
