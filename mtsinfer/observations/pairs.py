"""Tables of existing runs, in which a failed run's outputs may be missing."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.observations import spelling
from mtsinfer.observations.shaping import as_table, matched
from mtsinfer.observations.table import Table


def read_pairs(
    theta: Any, outputs: Any, parameter_names: Sequence[str], output_names: Sequence[str]
) -> tuple[Tensor, Tensor, list[str]]:
    """Parameters ``(n, d)``, outputs ``(n, k)`` and the outputs' names, from two tables or one."""
    names = list(parameter_names)
    table = dataclasses.replace(as_table(theta, names)[0], source="The table of runs")
    if outputs is None:
        parameters, taken = table.select(names), {table.find(name) for name in names}
        others = [index for index in range(table.cells.shape[1]) if index not in taken]
        if not others:
            raise InputError(
                "The table holds parameters only. Add columns of outputs, or give them separately."
            )
        results = table.select(others)
    else:
        parameters = matched(table, names)
        results = dataclasses.replace(as_table(outputs, list(output_names))[0], source="The table of outputs")
    results = matched(results, list(output_names))
    left, right = parameters.numbers(), _with_gaps(results)
    if left.shape[1] != len(names) or len(left) != len(right):
        raise InputError(
            f"The parameters have shape {left.shape} and the outputs {right.shape}. Give a row of each "
            f"for every run, with the parameters {', '.join(names)}."
        )
    return torch.from_numpy(left), torch.from_numpy(right), results.names or []


def _with_gaps(table: Table) -> np.ndarray:
    gaps = _gap(table.cells) if table.cells.dtype == object else table.cells.astype(float)
    filled = np.where(np.isfinite(gaps), table.cells, 0)
    return np.where(np.isfinite(gaps), dataclasses.replace(table, cells=filled).numbers(), gaps)


@np.vectorize(otypes=[float])
def _gap(cell: Any) -> float:
    """NaN or infinity for a cell that marks a failed run, and 0 for any other."""
    text = str(cell)
    return (
        np.nan
        if spelling.is_missing(text)
        else np.inf
        if text.lower().lstrip("+-") in ("inf", "infinity")
        else 0.0
    )
