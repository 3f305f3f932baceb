"""Bringing observed data into the shape of the simulator's output."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.readers import spelling
from mtsinfer.readers.account import listed
from mtsinfer.readers.columns import Conventions
from mtsinfer.readers.formats import read_table
from mtsinfer.readers.plain import from_frame, from_plain
from mtsinfer.readers.sheet import SAMPLE
from mtsinfer.readers.table import Table, from_array
from mtsinfer.readers.times import SECONDS_IN
from mtsinfer.readers.totals import is_total, without_totals
from mtsinfer.running.calling import without_tensors
from mtsinfer.running.summary import Summary
from mtsinfer.seeding import seeded
from mtsinfer.storage import PathLike

_SOURCE = "The observation"


def read_observations(
    path: PathLike,
    columns: str | Sequence[str | int] | None = None,
    *,
    missing: str | None = None,
    sheet: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> Tensor:
    """Read a text file, a workbook, or an npy, JSON or Parquet file as a ``(T, k)`` float64 tensor.

    Titles, footnotes, totals and labels are left out. A doubt that could change a number is a warning.

    Args:
        path: a file of at most 50 MB and five million cells.
        columns: the columns to keep, in order: names, in any letter case, or positions counted from 0.
            By default all are kept but those of text, of dates and of row names.
        missing: ``"ignore"`` gives NaN for the cells that were not observed, which are otherwise refused.
        sheet: the name of a workbook's sheet, or its position from 0.
        unit: ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``, for durations, clock times and timestamps.
        decimal: ``"."`` or ``","``, where the file leaves its decimal mark open.

    Raises:
        InputError: naming the row, the column and the cause, if a value is missing or ambiguous.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "waits.csv")
        ...     _ = path.write_text("day,wait\\nMon,0:03:15\\nTue,0:04:00\\nTotal,0:07:15\\n")
        ...     read_observations(path, unit="min").tolist()
        [[3.25], [4.0]]
    """
    table = chosen_table(path, columns, sheet=sheet, unit=unit, decimal=decimal)
    return torch.from_numpy(table.numbers(missing))


def chosen_table(
    path: PathLike,
    columns: str | Sequence[str | int] | None,
    *,
    sheet: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> Table:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path of a file is needed, not a {type(path).__name__}.")
    picked = as_columns(columns)
    names = [column for column in picked if isinstance(column, str)]
    table, _ = as_table(path, names, sheet=sheet, unit=unit, decimal=decimal)
    table = chosen(table, picked) if picked else matched(table, [])
    if unit:
        found = spelling.kinds(table.cells[:SAMPLE])
        # A spreadsheet that loses a date's format shows its days since 1900: 4xxxx from 2009 to 2036.
        serial = any(
            all(re.fullmatch(r"4\d{4}([.,]\d+)?", str(cell)) for cell in column) for column in table.cells.T
        )
        if serial or not np.isin(found, (spelling.DURATION, spelling.DATE)).any():
            table.account.note(
                f"Plain numbers stay as they are, and unit={unit!r} changes nothing in them.", True
            )
    return table


def as_columns(columns: str | Sequence[str | int] | None) -> list[str | int]:
    if columns is None:
        return []
    picked: list[Any] = (
        list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    )
    if not picked:
        raise InputError("columns is empty. Name at least one, or leave it out to keep all.")
    return picked


def chosen(table: Table, columns: list[str | int]) -> Table:
    """The columns that the user asked for. A whole number is a name if the header has it."""
    named = [column if table.find(str(column)) is None else str(column) for column in columns]
    for column, name in zip(columns, named, strict=True):
        if column != name and table.find(str(name)) != column and column in range(table.cells.shape[1]):
            table.account.note(
                f"{column} in columns is taken for a name, not a position. Write it as {name!r}.", True
            )
    return table.select(named)


def check_observed(
    observed: Any,
    summary: Callable[..., Any] | None = None,
    names: Sequence[str] | None = None,
    missing: str | None = None,
) -> Tensor:
    """The numbers in ``observed``, checked before any simulation. ``names`` may leave out columns."""
    if summary is not None:
        Summary(summary)
    table, _ = as_table(observed, list(names or []))
    return torch.from_numpy(_numbers(matched(table, list(names or [])), summary, missing))


def as_observed(
    observed: Any,
    width: int,
    names: Sequence[str] | None = None,
    summary: Callable[..., Any] | None = None,
    run_shape: Sequence[int] | None = None,
    missing: str | None = None,
) -> tuple[Tensor, list[str]]:
    """``observed`` as ``(T, width)`` float64, and a name for each column.

    Args:
        width: the number of outputs of one run, after ``summary``.
        names: the simulator's ``output_names``, which choose and order named columns. For a run of the
            shape ``(steps, m)`` they may name the ``m`` channels.
        run_shape: the shape of one run's output before ``summary``, if it is known and fixed.
        missing: ``"ignore"`` gives NaN for the cells that were not observed.
    """
    names = list(names or [])
    table, _ = as_table(observed, names)
    steps = _by_step(names, run_shape)
    by_step = bool(steps) and table.has(steps)
    table = matched(table, steps if by_step else names)
    values = _numbers(table, summary, missing)
    if run_shape is not None and not by_step:
        require_same_axes(table, run_shape)
    if summary is not None:
        values = _summarized(values, table.shape, summary, width, run_shape, table.source)
        return torch.from_numpy(values), [f"summary_{index + 1}" for index in range(width)]
    runs = _as_runs(values, run_shape or (width,), table.source).reshape(-1, width)
    own = table.names if table.names and all(table.names) else []
    numbered = [f"output_{index + 1}" for index in range(width)]
    candidates = names, steps, own * (runs.shape == values.shape), _by_step(own, run_shape), numbered
    return torch.from_numpy(runs), next(labels for labels in candidates if len(set(labels)) == width)


def require_same_axes(table: Table, run_shape: Sequence[int]) -> None:
    """Refuse data whose values would come in another order than a run's, once both are flattened."""
    run = [size for size in run_shape if size > 1]
    shape = table.shape or table.cells.shape
    own = [size for size in shape if size > 1]
    each = [size for size in shape[1:] if size > 1]
    if run in (own, each) or math.prod(run) not in (math.prod(own), math.prod(each)):
        return
    given = each if math.prod(each) == math.prod(run) else own
    if len(run) > 1 and len(given) > 1:
        raise InputError(
            f"{table.source} has the shape {shape}, but a run of the simulator has {tuple(run_shape)}. "
            "Transpose it, so that its last axes are those of a run."
        )
    if len(run) > 1 or (table.shape and len(given) > 1):
        table.account.note(
            f"The shape is {shape}, and that of a run is {tuple(run_shape)}. The values are matched with the "
            "last axis running fastest. Give both the same shape to be sure of the order.",
            doubt=True,
        )
        table.account.warn(table.source)


def _numbers(table: Table, summary: Callable[..., Any] | None, missing: str | None) -> np.ndarray:
    values = table.numbers(missing)
    if summary is not None and np.isnan(values).any():
        raise InputError(
            f"{table.source} has gaps, so its summary cannot be compared with that of a whole run. "
            "Leave out summary=, or have the simulator return only the cells that were observed."
        )
    return values


def _by_step(channels: list[str], run_shape: Sequence[int] | None) -> list[str]:
    """A name for each value of a flattened run, if its last axis has these channels."""
    if run_shape is None or len(run_shape) != 2 or run_shape[1] != len(channels):
        return []
    return [f"{name}_{step + 1}" for step in range(run_shape[0]) for name in channels]


def as_table(
    observed: Any,
    names: list[str],
    *,
    sheet: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> tuple[Table, tuple[int, ...]]:
    """The table with all its columns, and the shape of its source if that has more than two axes."""
    if isinstance(observed, Table):
        return observed, observed.shape
    if unit not in (None, *SECONDS_IN):
        raise InputError(f'unit must be "ms", "s", "min", "h" or "d", not {unit!r}.')
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    table = (
        read_table(observed, names, sheet)
        if isinstance(observed, str | os.PathLike)
        else _in_memory(observed)
    )
    table = dataclasses.replace(table, conventions=Conventions(table.conventions.separator, decimal, unit))
    if names and _has_rows(table, names):
        table = table.transposed()
    # The entries of a Series are as often the outputs of one run, and a total may be one of those.
    return table if isinstance(observed, pd.Series) else without_totals(table), table.shape


def _in_memory(observed: Any) -> Table:
    if isinstance(observed, pd.Series | pd.DataFrame):
        return from_frame(pd.DataFrame(observed), _SOURCE)
    if observed is None:
        raise InputError("observed is None. Give the data as an array, a DataFrame or the path of a file.")
    observed = without_tensors(observed)
    try:
        array = np.ma.filled(observed.astype(float), np.nan) if np.ma.isMA(observed) else np.asarray(observed)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.names:
        return from_frame(pd.DataFrame(array), _SOURCE)
    if array.dtype != object:
        return from_array(array, _SOURCE)
    if array.ndim > 2:
        return from_array(spelling.tidy(array), _SOURCE)
    return from_plain(observed.tolist() if isinstance(observed, np.ndarray) else observed, _SOURCE)


def _has_rows(table: Table, names: Sequence[str]) -> bool:
    """Whether the names are those of the table's rows, and not of its columns."""
    return bool(table.row_names) and not table.has(names) and table.transposed().has(names)


def _unambiguous(table: Table) -> Table:
    if table.names is None and table.row_names and min(table.cells.shape) > 1:
        labels = [name for name in table.row_names if spelling.kind(name) == spelling.TEXT]
        if labels:
            raise InputError(
                f"{table.source} is ambiguous: it has no header, and its rows begin with names such as "
                f"{labels[0]!r}, so each may be an observation or a variable. Add a header, or name the "
                "variables with columns=."
            )
    return table


def matched(table: Table, names: list[str]) -> Table:
    """The table with its columns in the order of the simulator's names, where it uses them."""
    if names and _has_rows(table, names):
        table = table.transposed()
    if names and table.has(names):
        return table.select(names)
    asked, table = table.chosen, _unambiguous(table).without_labels()
    for position, name in enumerate(names if table.names else []):
        if table.find(name) not in (None, position):
            absent = next(other for other in names if table.find(other) is None)
            raise InputError(
                f"{table.source} has the simulator's output {name!r} in another place, and no column "
                f"{absent!r}. Name the columns as the simulator does: {', '.join(names[:30])}."
            )
    if not asked and len(table.names or []) > 2 and (totals := list(filter(is_total, table.names or []))):
        table.account.note(
            f"Kept the column {totals[0]!r}. If it sums the others, leave it out with columns=.", True
        )
    if table.names and len(names) == len(table.names):
        pairs = [
            f"{own!r} for {name!r}"
            for own, name in zip(table.names, names, strict=True)
            if table.find(name) is None
        ]
        remedy = " Name them as the simulator does, to be sure of the order." * (len(pairs) > 1)
        table.account.note(
            f"Columns are taken by their position: {listed(pairs)}.{remedy}", len(pairs) > 1 and not asked
        )
    return table


def _as_runs(values: np.ndarray, run_shape: Sequence[int], source: str) -> np.ndarray:
    """``(T, *run_shape)``: a run in each row, or one run, or one series of single values."""
    size, series = math.prod(run_shape), 1 in values.shape
    if values.shape[1] == size or values.shape == tuple(run_shape) or (series and size in (1, values.size)):
        return values.reshape(-1, *run_shape)
    remedy = "Transpose it" if len(values) == size else "Give one observation a row, or choose with columns="
    raise InputError(
        f"{source} has the shape {values.shape}, but a run of the simulator gives {size} "
        f"output{'s' * (size > 1)}. {remedy}."
    )


def _summarized(
    values: np.ndarray,
    shape: tuple[int, ...],
    summary: Callable[..., Any],
    width: int,
    run_shape: Sequence[int] | None,
    source: str,
) -> np.ndarray:
    if run_shape is not None:
        readings = [_as_runs(values, run_shape, source)]
    elif shape:
        readings = [values.reshape(shape)]
    else:
        readings = (
            [values.reshape(1, -1), values.reshape(-1, 1)] if 1 in values.shape else [values, values[None]]
        )
    problems = []
    for runs in readings:
        try:
            with seeded(0):
                reduced = Summary(summary)(runs)
        except Exception as error:
            problems.append(f"fails ({error})")
            continue
        if reduced.shape[1] == width:
            return from_array(reduced, "The summary of the observation").numbers()
        problems.append(f"gives {reduced.shape[1]} values, and {width} for a simulated run")
    raise InputError(
        f"On the observation, of shape {values.shape}, summary {problems[0]}. "
        "Give the observation as the simulator returns it, before the summary."
    )
