"""Estimating, from a little data and a few runs, what the split of a budget depends on."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.approximation.projections import as_vector
from mtsinfer.decisions.cost.calling import Cost
from mtsinfer.decisions.cost.simulated import TRIAL_ROWS, SimulatedCost
from mtsinfer.errors import InputError, whole_number
from mtsinfer.seeding import seeded

# So many resamples leave a variance an error of about 5%.
_RESAMPLES = 1000
# Fewer observations, or runs at a point, say too little about a covariance.
_FEWEST_ROWS = 10
_FEWEST_RUNS = 10


@dataclass(frozen=True, eq=False)
class Pilot:
    """Attributes:
    data: the 2 × 2 covariance of a :class:`Source` for the input data.
    simulation: the same for runs on common random numbers.
    seconds: the time that one run of each system took.
    gap: the first system's estimated performance minus the second's.
    gap_stderr: its standard error, from both sources.
    """

    data: Tensor
    simulation: Tensor
    seconds: Tensor
    gap: float
    gap_stderr: float


def run_pilot(
    systems: Sequence[Callable[..., Any]],
    observed: Sequence[Any],
    *,
    fit: Sequence[Callable[[Tensor], Any]] | None = None,
    budget: int = 100_000,
    seed: int = 0,
    batched: bool = True,
) -> Pilot:
    """Estimate the covariances for :func:`allocate_budget`.

    The data's comes from the bootstrap of the fitted parameters, carried to the performances by central
    differences on common random numbers.

    Args:
        systems: two simulators, each from its own parameters ``(B, p)`` to performances ``(B,)``.
        observed: each system's input data, ``(n,)`` or ``(n, k)``. Row i of both was collected together.
        fit: for each system, a function from its data ``(n, k)`` to its parameters. By default the mean.
        budget: the most runs, of both systems together.
        batched: False for simulators of one θ ``(p,)``.
    """
    fits = (_mean, _mean) if fit is None else fit
    for name, pair in (("systems", systems), ("observed", observed), ("fit", fits)):
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"{name} must be a list of two entries, one for each system.")
    tables = _as_tables(observed)
    seed = whole_number(seed, "seed")
    with seeded(seed, "bootstrap"):
        fitted = [_fitted(each, table) for each, table in zip(fits, tables, strict=True)]
        resampled = _bootstrap(fits, tables)
    batches = sum(1 + 2 * len(theta) for theta in fitted)
    budget = whole_number(budget, "budget", minimum=_FEWEST_RUNS * batches + 2 * TRIAL_ROWS)
    runs = (budget - 2 * TRIAL_ROWS) // batches
    outputs = []
    effects = []
    seconds = []
    for system, theta, draws in zip(systems, fitted, resampled, strict=True):
        simulated = SimulatedCost(Cost(system, batched))
        began = time.perf_counter()
        # The quartiles are values that the fit can take, so that the simulator accepts them.
        lower, upper = draws.quantile(torch.tensor([0.25, 0.75], dtype=draws.dtype), dim=0)
        points = torch.cat([theta[None], theta + (upper - theta).diag(), theta + (lower - theta).diag()])
        with seeded(seed, "runs"):
            values = simulated.values([point.expand(runs, -1) for point in points], 0)[:, 0]
        if simulated.failures:
            raise InputError(
                f"A system failed near θ = {theta.tolist()}: {simulated.failures.most_common(1)[0][0]}. "
                "A pilot needs every run, so mend the system or its fit."
            )
        above, below = values[1:].mean(1).chunk(2)
        outputs.append(values[0])
        effects.append(draws @ torch.where(upper > lower, (above - below) / (upper - lower), 0.0))
        seconds.append((time.perf_counter() - began) / simulated.spent)
    difference = outputs[0] - outputs[1]
    return Pilot(
        data=len(tables[0]) * torch.stack(effects).cov(),
        simulation=torch.stack(outputs).cov(),
        seconds=torch.tensor(seconds, dtype=torch.float64),
        gap=float(difference.mean()),
        gap_stderr=math.sqrt(difference.var() / runs + (effects[0] - effects[1]).var()),
    )


def _mean(table: Tensor) -> Tensor:
    return table.mean(0)


def _fitted(fit: Callable[[Tensor], Any], table: Tensor) -> Tensor:
    return as_vector(fit(table.clone()), "The parameters that fit returns")


def _bootstrap(fits: Sequence[Callable[[Tensor], Any]], tables: list[Tensor]) -> list[Tensor]:
    """Each system's parameters ``(resamples, p)``, from the same resampled rows."""
    draws = []
    for _ in range(_RESAMPLES):
        rows = torch.randint(len(tables[0]), (len(tables[0]),))
        draws.append([_fitted(fit, table[rows]) for fit, table in zip(fits, tables, strict=True)])
    return [torch.stack(column) for column in zip(*draws, strict=True)]


def _as_tables(observed: Sequence[Any]) -> list[Tensor]:
    try:
        tables = [torch.from_numpy(np.atleast_1d(np.asarray(each, dtype=float)).copy()) for each in observed]
    except (TypeError, ValueError):
        raise InputError(
            "observed must hold two arrays of numbers. Read a file with read_observations."
        ) from None
    if len(tables[0]) != len(tables[1]) or len(tables[0]) < _FEWEST_ROWS:
        raise InputError(
            f"The systems have {len(tables[0])} and {len(tables[1])} observations. Give at least "
            f"{_FEWEST_ROWS} that were collected for both at once."
        )
    if not all(table.isfinite().all() for table in tables):
        raise InputError("observed has missing or infinite entries. Remove those rows from both systems.")
    return [table.reshape(len(table), -1) for table in tables]
