"""Tables of existing runs, in which a failed run's outputs may be missing."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.readers.shaping import as_columns, as_table, chosen, matched, require_same_axes
from mtsinfer.readers.table import Table


def read_pairs(
    theta: Any,
    outputs: Any,
    parameter_names: Sequence[str],
    output_names: Sequence[str],
    columns: str | Sequence[str | int] | None = None,
    *,
    observed: Any = None,
    notes: list[str] | None = None,
) -> tuple[Tensor, Tensor, list[str]]:
    """Parameters ``(n, d)``, outputs ``(n, k)`` and the outputs' names, from two tables or one.

    Args:
        columns: the columns of the outputs. By default they are all but the parameters and the labels.
        observed: the data, whose axes must agree with those of a run before both are flattened.
        notes: a list that gains the sentences on what was read.
    """
    names, picked = list(parameter_names), as_columns(columns)
    wanted = [column for column in picked if isinstance(column, str)]
    table = _table(theta, names + wanted * (outputs is None), "The table of runs")
    if outputs is None:
        empty = (
            (table.cells == "").all(1) if table.cells.dtype == object else np.zeros(len(table.cells), bool)
        )
        table.account.skip(np.asarray(table.rows)[empty], "empty, and so no run")
        table = table.without_rows(empty)
        parameters, results = table.select(names), chosen(table, picked) if picked else _others(table, names)
        if set(parameters.columns) & set(results.columns):
            raise InputError("columns has a parameter among the outputs. Name the outputs only.")
    else:
        parameters = matched(table, names)
        results = _table(outputs, wanted or list(output_names), "The table of outputs")
        results = chosen(results, picked) if picked else results
    if results.shape and observed is not None:
        require_same_axes(as_table(observed, [])[0], results.shape[1:])
    results = matched(results, list(output_names))
    if not picked and not output_names and results.names and all(map(str.isdecimal, results.names)):
        # Writers that sort keys put "10" before "2".
        results = results.select(sorted(results.names, key=int))
    left = parameters.numbers()
    right = (results if len(results.cells) == len(left) else results.without_spacers()).floats()
    results.account.warn(results.source)
    if left.shape[1] != len(names) or len(left) != len(right):
        raise InputError(
            f"The parameters have shape {left.shape} and the outputs {right.shape}. Give a row of each "
            f"for every run, with the parameters {', '.join(names)}."
        )
    if notes is not None:
        notes += dict.fromkeys(parameters.notes + results.notes)
    return torch.from_numpy(left), torch.from_numpy(right), results.names or []


def _table(given: Any, names: list[str], source: str) -> Table:
    return dataclasses.replace(as_table(given, names)[0], source=source)


def _others(table: Table, names: list[str]) -> Table:
    taken = {table.find(name) for name in names}
    others = [index for index in range(table.cells.shape[1]) if index not in taken]
    if not others:
        raise InputError("The table holds parameters only. Add columns of outputs, or give them separately.")
    return dataclasses.replace(table.select(others), chosen=False)
