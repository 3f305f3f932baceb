"""Tables of existing runs, in which a failed run's outputs may be missing."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.priors import Prior
from mtsinfer.readers.conditions import NO_GAPS, column_names, context_table, names_of, split_off
from mtsinfer.readers.matching import matched, register_labels
from mtsinfer.readers.options import Reading
from mtsinfer.readers.shaping import require_same_axes
from mtsinfer.readers.sources import as_table, chosen, doubt_unit
from mtsinfer.readers.spelling import EMPTY
from mtsinfer.readers.table import Table
from mtsinfer.running.categories import Categories
from mtsinfer.running.naming import Naming

_NO_GAPS = "Fill it in or drop the row, since only a run's outputs may be missing"


class RunTable(NamedTuple):
    """Parameters ``(n, d)``, outputs ``(n, k)``, any context ``(n, c)``, and sentences on what was read."""

    theta: Tensor
    outputs: Tensor
    output_names: list[str]
    context: Tensor | None
    context_names: tuple[str, ...]
    notes: list[str]


def read_runs(
    theta: Any,
    outputs: Any,
    prior: Prior,
    naming: Naming,
    context: Any = None,
    reading: Reading | None = None,
    observed: Table | None = None,
) -> RunTable:
    """Runs from one table, or from one of parameters and one of outputs.

    Args:
        naming: of the outputs and the conditions, as far as that is settled. It gains the labels of the runs.
        context: a table of its own, or the names of its columns beside the outputs.
        observed: the data, whose axes must agree with those of a run before both are flattened.
    """
    reading = reading or Reading(main="table")
    with reading.advising():
        return _read(theta, outputs, prior, naming, context, reading, observed)


def _read(
    theta: Any,
    outputs: Any,
    prior: Prior,
    naming: Naming,
    context: Any,
    reading: Reading,
    observed: Table | None,
) -> RunTable:
    named = column_names(context)
    values = Categories(prior.labels)
    if outputs is None:
        table = as_table(theta, prior.names + named, reading, naming.categories, "The table of runs")
        table = _without_empty_rows(table)
        parameters = dataclasses.replace(table.select(prior.names), categories=values)
        results = (
            chosen(table, reading.picked) if reading.picked else table.without_columns(parameters.columns)
        )
        if set(parameters.columns) & set(results.columns):
            raise InputError("columns has a parameter among the outputs. Name the outputs only.")
        if not results.cells.shape[1]:
            raise InputError(
                "The table holds parameters only. Add columns of outputs, or give them separately."
            )
        points = _points(parameters, prior)
    else:
        with (own := reading.of("theta")).advising():
            parameters = chosen(as_table(theta, prior.names, own, values, "The table of runs"), own.picked)
            points = _points(parameters, prior)
        table = as_table(outputs, naming.outputs + named, reading, naming.categories, "The table of outputs")
        results = chosen(table, reading.picked)
    conditions = rows = None
    if named:
        conditions, results = split_off(results, named, naming.conditions)
    with (own := reading if named else reading.of("context")).advising():
        if context is not None:
            conditions = conditions or context_table(context, naming, own)
            rows = torch.from_numpy(conditions.numbers(gaps=NO_GAPS))
    if results.shape and observed is not None:
        require_same_axes(observed, results.shape[1:])
    results = _outputs(results, naming)
    doubt_unit([results, parameters, *filter(None, [conditions])], reading)
    measured = (results if len(results.cells) == len(points) else results.without_spacers(False)).floats()
    results.account.warn(results.source)
    if points.shape[1] != prior.dim or len(points) != len(measured):
        raise InputError(
            f"The parameters have shape {points.shape} and the outputs {measured.shape}. Give a row of each "
            f"for every run, with the parameters {', '.join(prior.names)}."
        )
    notes = parameters.notes + results.notes + [*(conditions.account.remarks if conditions else ())]
    return RunTable(
        torch.from_numpy(points),
        torch.from_numpy(measured),
        results.names or [],
        rows,
        names_of(conditions, naming.conditions) if conditions else (),
        list(dict.fromkeys(notes)),
    )


def _points(table: Table, prior: Prior) -> np.ndarray:
    ordered = matched(table, prior.names, "parameter").told()
    for name, labels in ordered.categories.arbitrary.items():
        raise InputError(
            f"The runs have labels for the parameter {name!r}, whose prior has no named values. Write them "
            f"as numbers, or give it the prior {labels}."
        )
    return ordered.numbers(gaps=_NO_GAPS)


def _without_empty_rows(table: Table) -> Table:
    if table.cells.dtype != object:
        return table
    empty = (table.kinds == EMPTY).all(1)
    table.account.skip(np.asarray(table.rows)[empty], "empty, and so no run")
    return table.without_rows(empty)


def _outputs(table: Table, naming: Naming) -> Table:
    """The outputs in the order of earlier runs. Their labels count as those that a simulator returned."""
    match = matched(table, naming.outputs, "output of earlier runs")
    results = match.table
    if not table.chosen and not naming.outputs and results.names and all(map(str.isdecimal, results.names)):
        # Writers that sort keys put "10" before "2".
        match = match._replace(table=results.select(sorted(results.names, key=int)))
    register_labels(match.table, returned=True)
    return match.told()
