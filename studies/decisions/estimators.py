"""Each multilevel estimator's mean on a nested expectation that is known at every level."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mtsinfer.approximation.multilevel import TRUNCATED, UNBIASED
from mtsinfer.decisions import Multilevel, antithetic
from mtsinfer.report.folder import write_summary
from mtsinfer.seeding import seeded

_TOP = 2
_SIZE = 4000
_REPETITIONS = 200


def nested(level: int, n: int) -> tuple[Tensor, Tensor]:
    """exp(ξ + the mean of 2^level standard normals) for ξ ~ N(0, 1/4), of mean exp(1/8 + 2^−level / 2)."""
    inner = 0.5 * torch.randn(n, 1, dtype=torch.float64) + torch.randn(n, 2**level, dtype=torch.float64)
    return antithetic(torch.exp, inner)


def measure(kind: str) -> dict[str, Any]:
    with seeded(0, kind):
        estimates = torch.stack(
            [Multilevel(kind, _TOP).plan(_SIZE).estimate(nested) for _ in range(_REPETITIONS)]
        )
    return {
        "estimator": kind,
        "mean": float(estimates.mean()),
        "stderr": float(estimates.std()) / math.sqrt(_REPETITIONS),
        "target": math.exp(1 / 8 + (2**-_TOP / 2 if kind in TRUNCATED else 0)),
    }


def main() -> None:
    rows = [measure(kind) for kind in TRUNCATED + UNBIASED]
    print(*rows, sep="\n")
    write_summary(Path("runs/studies/estimators"), {"rows": rows})


if __name__ == "__main__":
    main()
