"""Observed logs: one table with a row for each event, a list of such tables, or a long table with ``by=``."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.events import ANY_LENGTH, MOST_EVENTS
from mtsinfer.readers.groups import split_by
from mtsinfer.readers.matching import matched
from mtsinfer.readers.options import Reading
from mtsinfer.readers.sources import as_table, is_file, is_path
from mtsinfer.readers.spelling import DATE
from mtsinfer.readers.table import Table, from_array
from mtsinfer.readers.times import SECONDS_IN
from mtsinfer.running.calling import as_frame, without_tensors
from mtsinfer.running.categories import Categories
from mtsinfer.running.logs import column_count
from mtsinfer.running.summary import Named, Summary
from mtsinfer.seeding import seeded

_NO_GAPS = "Fill it in, or leave out its row or its column, since a log can have no gaps"


class Division(NamedTuple):
    """Which of so many ``logs`` each row of a table belongs to, by the row's number in its source."""

    owners: np.ndarray
    logs: int

    def split(self, table: Table, values: np.ndarray) -> list[np.ndarray]:
        """The ``values`` of each log, from a row for each of the table's."""
        owners = self.owners[np.asarray(table.rows, dtype=int)]
        ends = np.bincount(owners, minlength=self.logs).cumsum()
        return np.split(values[owners.argsort(kind="stable")], ends[:-1])


def are_several(observed: Any) -> bool:
    """Whether the data are a list of whole tables, or of arrays that no single array could hold."""
    if not isinstance(observed, list | tuple) or not observed or hasattr(observed[0], "_fields"):
        return False
    if all(isinstance(as_frame(part), pd.DataFrame) or is_file(part) for part in observed):
        return True
    if not all(isinstance(part, list | tuple) or getattr(part, "ndim", 0) for part in observed):
        return False
    lengths = {len(part) for part in observed}
    return len(lengths) > 1 or lengths == {0}


def gathered(
    observed: Any, by: str | None, names: Sequence[str], reading: Reading, categories: Categories
) -> tuple[Table, Division]:
    """All the logs as one table, so that they share its labels and its number formats."""
    if by is not None:
        parts = list(split_by(observed, by, names, reading).values())
        rows = np.concatenate([part.rows for part in parts])
        owners = np.zeros(rows.max() + 1, dtype=int)
        owners[rows] = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        cells = np.concatenate([part.cells for part in parts])
        table = dataclasses.replace(parts[0], cells=cells, rows=rows.tolist(), row_names=None)
        return as_table(table, categories=categories), Division(owners, len(parts))
    frames = [frame_of(part, names, reading) for part in observed]
    filled = {number: frame for number, frame in enumerate(frames, 1) if frame.size}
    for number, frame in filled.items():
        first = min(filled)
        if set(frame.columns) != set(filled[first].columns):
            raise InputError(
                f"Observation {number} has the columns {list(frame.columns)[:30]}, and observation {first} "
                f"has {list(filled[first].columns)[:30]}. Give each a row for every event, with the same "
                "columns."
            )
    owners = np.repeat(np.arange(len(frames)), [len(frame) if frame.size else 0 for frame in frames])
    division = Division(np.concatenate([[0], owners]), len(frames))
    if not filled:
        return from_array(np.empty(0), "The observation"), division
    # The sheet has been chosen in each file already.
    reading = dataclasses.replace(reading, sheet=None) if any(map(is_path, observed)) else reading
    return as_table(pd.concat(filled.values(), ignore_index=True), names, reading, categories), division


def read_logs(
    table: Table, division: Division | None, names: Sequence[str], shape: Sequence[int] | None
) -> list[np.ndarray]:
    """``(n, m)`` for each log, with NaN for a column that the data lack.

    Args:
        division: None for a table that came alone.
        names: the columns of the runs, if they have names.
        shape: that of a run, if it is known.
    """
    width = len(names) if shape is None else column_count(shape)
    if division is not None and not table.rows:
        return [np.empty((0, max(width, 1)))] * division.logs
    match = matched(table.without_spacers(False), names)
    table = match.told()
    values = table.numbers(gaps=_NO_GAPS)
    if division is None:
        logs = _unstacked(table, values, shape or (ANY_LENGTH, width))
    else:
        logs = _from_own_midnight(table, division.split(table, values))
    logs = [match.spread(log, width) for log in logs]
    if width and logs[0].shape[1] != width:
        raise InputError(
            f"{table.source} has {logs[0].shape[1]} columns, but an event of the simulator has {width}. "
            "Give a row for each event, and choose its columns with columns=. Several logs go in a list, "
            "or in one table with by=."
        )
    return logs


def require_short(logs: Sequence[np.ndarray]) -> None:
    if (longest := max(map(len, logs))) > MOST_EVENTS:
        raise InputError(
            f"A log of the data has {longest:,} rows, and the limit is {MOST_EVENTS:,}. "
            "Simulate and observe a shorter period, or reduce each run with summary=."
        )


def summarized(logs: Sequence[np.ndarray], summary: Named, width: int) -> Tensor:
    """``(N, width)``. A single column without a name may be a vector in the runs, or a table."""
    vectors = logs[0].shape[1] == 1 and not summary.names
    problem = ""
    for runs in ([log[:, 0] for log in logs], logs) if vectors else (logs,):
        try:
            reduced = _each(Summary(summary), runs)
        except Exception as error:
            problem = problem or f"fails ({error})"
            continue
        if reduced.shape[1] == width:
            return torch.from_numpy(from_array(reduced, "The summary of the observation").numbers())
        problem = problem or f"gives {reduced.shape[1]} values, and {width} for a simulated run"
    raise InputError(
        f"On the observations, summary {problem}. Give each as the simulator returns it, before the summary."
    )


def context_of(logs: Sequence[np.ndarray], names: Sequence[str]) -> Tensor:
    """One row for each log, from conditions that stand in all its rows."""
    for number, rows in enumerate(logs, 1):
        if not len(rows):
            raise InputError(
                f"Log {number} has no rows to take its context from. Give the context as a table of its "
                "own, with a row for each log."
            )
        for column in np.flatnonzero((rows != rows[0]).any(0))[:1]:
            name = repr(names[column]) if names else f"column {column + 1}"
            raise InputError(
                f"The context's {name} changes within log {number}, but one run makes a whole log. Give "
                "one row of context for each log, or let the simulator return that column as an output."
            )
    return torch.from_numpy(np.stack([rows[0] for rows in logs]))


def _each(summary: Callable[[np.ndarray], np.ndarray], runs: Sequence[np.ndarray]) -> np.ndarray:
    with seeded(0):
        # How to call the function is found on the first run that it gets, which must not be empty.
        summary(max(runs, key=len)[None])
        return np.concatenate([summary(run[None]) for run in runs])


def frame_of(part: Any, names: Sequence[str], reading: Reading) -> pd.DataFrame:
    if is_path(part):
        table = as_table(part, names, reading).without_spacers(False)
        table.account.warn(table.source)
        return pd.DataFrame(table.cells, columns=table.names)
    part = as_frame(part)
    if isinstance(part, pd.Series | pd.DataFrame):
        return pd.DataFrame(part)
    try:
        rows = np.asarray(without_tensors(part))
    except ValueError:
        raise InputError(
            "The rows of an observed log differ in length. Give each the same columns."
        ) from None
    return pd.DataFrame(rows.reshape(len(rows), -1) if rows.size and not rows.dtype.names else rows.ravel())


def _unstacked(table: Table, values: np.ndarray, shape: Sequence[int]) -> list[np.ndarray]:
    """One array may hold several logs of one length, or a log whose events are its columns."""
    turned = shape[0] != ANY_LENGTH and not table.names
    if table.shape:
        logs = list(values.reshape(*table.shape[:2], -1))
    elif len(shape) == 1 and values.shape[1] > 1 and not table.names:
        logs = list(values[..., None])
    else:
        logs = [values]
    return [log.T if turned and len(log) == shape[0] else log for log in logs]


def _from_own_midnight(table: Table, logs: list[np.ndarray]) -> list[np.ndarray]:
    """Timestamps were read from the midnight before the earliest of all, but each log is a run of its own."""
    columns = range(table.cells.shape[1]) if table.cells.dtype == object and len(logs) > 1 else ()
    dated = np.isin(np.arange(table.cells.shape[1]), [at for at in columns if table.column(at).holds == DATE])
    if not dated.any():
        return logs
    day = SECONDS_IN["day"] / SECONDS_IN[table.conventions.unit or "s"]
    table.account.note("The times of each log count from the midnight before its own earliest one.")
    return [log - dated * (log[:, dated].min() // day * day) if len(log) else log for log in logs]
