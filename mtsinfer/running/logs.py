"""Reading runs of any length as logs, whichever way round the simulator gives their rows."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mtsinfer.errors import InputError
from mtsinfer.events import ANY_LENGTH, MOST_EVENTS, Events
from mtsinfer.running.categories import Categories
from mtsinfer.running.naming import Naming
from mtsinfer.running.simulations import Simulations


def log_shape(runs: Sequence[np.ndarray | None], names: Sequence[str] | None) -> tuple[int, ...]:
    """The shape of one run, with ``ANY_LENGTH`` for the axis along which its events lie."""
    tables = [run.shape for run in runs if run is not None and run.size and run.ndim > 1]
    if names:
        return ANY_LENGTH, len(names)
    if not tables:
        return (ANY_LENGTH,)
    if len({shape[1] for shape in tables}) == 1:
        return ANY_LENGTH, tables[0][1]
    if len({shape[0] for shape in tables}) == 1:
        return tables[0][0], ANY_LENGTH
    other = next(shape for shape in tables if shape[1] != tables[0][1])
    raise InputError(
        f"One run has the shape {tables[0]} and another {other}. Return a row for each event, with the "
        "same columns each time, or reduce the output to a fixed number of values with summary=."
    )


def column_count(shape: Sequence[int]) -> int:
    return abs(math.prod(shape))


def as_rows(run: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """``(n, m)``. A run with a single event may have lost an axis."""
    width = column_count(shape)
    run = run.reshape(len(run), -1) if run.ndim > 2 and run.size else run
    rows = run.T if shape[0] != ANY_LENGTH else run
    if run.size and not (rows.shape[1] == width if run.ndim > 1 else width in (1, run.size)):
        raise InputError(
            f"One run has the shape {run.shape}, and the others have {width} values for each event. "
            "Return the same columns each time."
        )
    return rows.reshape(-1, width)


def as_logs(runs: Simulations, shape: Sequence[int], names: Sequence[str] = ()) -> Simulations:
    """The runs with their ``events``, and with the number of those as their only output."""
    width = column_count(shape)
    tables = [None if run is None else as_rows(run, shape) for run in runs.each()]
    long = [table is not None and len(table) > MOST_EVENTS for table in tables]
    failed = [table is None or too_long for table, too_long in zip(tables, long, strict=True)]
    kept = [
        np.empty((0, width)) if table is None or fails else table
        for table, fails in zip(tables, failed, strict=True)
    ]
    events = Events.of(kept, width, names if len(names) == width else ())
    return dataclasses.replace(
        runs,
        outputs=events.counts.double().masked_fill(torch.tensor(failed, dtype=torch.bool), torch.nan)[
            :, None
        ],
        failures=dict(Counter(runs.failures) + Counter(length=sum(long))),
        run_shape=tuple(shape),
        uneven=None,
        events=events,
    )


def as_tables(runs: Simulations, categories: Categories | None = None) -> list[Any]:
    """Each run as users hold a log: a DataFrame where its columns have names, and otherwise a tensor.

    A failed run is None.
    """
    names = runs.output_names
    shape = log_shape(runs.each(), names)
    tables = [None if run is None else as_rows(run, shape) for run in runs.each()]
    if not names:
        return [
            rows if rows is None else torch.from_numpy(rows if len(shape) > 1 else rows[:, 0])
            for rows in tables
        ]
    import pandas as pd

    decoded = (categories or Categories()).decoded
    return [
        rows
        if rows is None
        else pd.DataFrame({name: decoded(column, name) for name, column in zip(names, rows.T, strict=True)})
        for rows in tables
    ]


def naming_of(simulator: Any, observed: Events) -> Naming:
    """The names and the labels with which a fit of the ``observed`` logs ran the simulator."""
    naming = Naming.of(simulator)
    naming.categories.found |= observed.categories
    seen = observed.values.isfinite().all(0).tolist()
    naming.categories.observed = [name for name, kept in zip(observed.names, seen, strict=False) if kept]
    return naming
