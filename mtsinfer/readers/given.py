"""The observations and their context as a call gives them: read and checked once, before any simulation."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset, channel_count
from mtsinfer.errors import InputError
from mtsinfer.readers.shaping import as_observed, as_table, check_observed, matched
from mtsinfer.readers.table import Table


class Observations:
    """The arguments are those of ``fit_posterior``. The simulator only lends its names.

    Attributes:
        numbers: the observed values, flat, since their shape is known only from a run's.
        context: ``(N, c)``, one row that serves all observations, or None.
    """

    def __init__(
        self,
        observed: Any,
        simulator: Any = None,
        summary: Callable[..., Any] | None = None,
        context: Any = None,
        missing: str | None = None,
    ) -> None:
        self._names, self._summary, self._missing = _names(simulator, "output_names"), summary, missing
        columns = column_names(context)
        self._table = as_table(observed, self._names + columns)[0]
        self._in_memory = not isinstance(observed, str | os.PathLike | Table | pd.DataFrame)
        self.context: Tensor | None = None
        self.context_names: tuple[str, ...] = ()
        self._conditions: Table | None = None
        if columns:
            self._conditions, self._table = _split(self._table, columns)
        elif context is not None:
            self._conditions = context_table(context, _names(simulator, "context_names"))
        self.numbers = check_observed(self._table, summary, self._names, missing).flatten()
        if self._conditions is not None:
            rows = self._table if missing else self._table.without_spacers()
            self._read_context(self._conditions, simulator, len(rows.cells))

    def shaped(
        self, width: int, run_shape: Sequence[int] | None = None, names: Sequence[str] | None = None
    ) -> Dataset:
        """The observations for runs of ``width`` values. ``names`` are those that the runs came with."""
        given = list(self._names or names or [])
        values, labels = as_observed(self._table, width, given, self._summary, run_shape, self._missing)
        context, seen = self.context, ~values.isnan().all(-1)
        if context is not None and len(context) not in (1, len(values)):
            raise InputError(
                f"The context has {len(context)} rows, but the data make {len(values)} observations. "
                "Give one row for each. For inputs at each step of a series, set the simulator's "
                "attribute context_by_step = True."
            )
        context = None if context is None else context.expand(len(values), -1)[seen]
        layout = self._table.shape or matched(self._table, given).cells.shape
        shape = run_shape or (layout if len(values) == 1 else layout[1:])
        channels = channel_count(shape, width) if self._summary is None else 1
        # That all of an array was read is not worth saying.
        notes = dict.fromkeys(self._table.account.remarks if self._in_memory else self._table.notes)
        notes |= dict.fromkeys(self._conditions.account.remarks if self._conditions else [])
        return Dataset(values[seen], labels, context, self.context_names, channels, tuple(notes))

    def by_column(self) -> tuple[Tensor, list[str]]:
        """The observed values with the last axis that they came with, and that axis' names if it has any."""
        table = matched(self._table, self._names)
        width = (table.shape or table.cells.shape)[-1]
        names = [names for names in (self._names, table.names or []) if len(names) == width and all(names)]
        return self.numbers.reshape(-1, width), list(names[0] if names else [])

    def _read_context(self, table: Table, simulator: Any, rows: int) -> None:
        values = torch.from_numpy((table if self._missing else table.without_spacers()).floats())
        by_step, lacking = getattr(simulator, "context_by_step", False), ~values.isfinite().all(-1)
        if len(values) == rows and not by_step:
            # An empty row of the data needs no context, and is dropped with it.
            empty = self.numbers.view(rows, -1).isnan().all(-1)
            values, lacking = values.where(~empty[:, None], values[~empty][:1]), lacking & ~empty
        if lacking.any():
            raise InputError(
                f"Row {int(lacking.int().argmax()) + 1} of the context has a missing or infinite value. "
                "Fill it in, or drop that observation."
            )
        # A single series may come as one row, with its steps' inputs as a column.
        if len(values) not in (1, rows) and not (by_step and rows == 1):
            raise InputError(
                f"The context has shape {tuple(values.shape)}. "
                f"Give one row for each of the {rows} in the data."
            )
        self.context = values.reshape(1, -1) if by_step and not table.shape else values
        names = table.names or _names(simulator, "context_names")
        self.context_names = tuple(names) if len(names) == self.context.shape[1] else ()


def context_rows(context: Any, like: Tensor | None, names: Sequence[str]) -> Tensor:
    """Further rows of context, with the columns of the observations' own."""
    values = torch.from_numpy(context_table(context, list(names)).numbers())
    width = values.shape[1] if like is None else like.shape[1]
    if width not in (values.shape[1], values.numel()):
        raise InputError(f"The context has shape {tuple(values.shape)}. Give rows of {width} values.")
    return values.reshape(-1, width)


def _names(simulator: Any, attribute: str) -> list[str]:
    return list(getattr(simulator, attribute, None) or [])


def column_names(context: Any) -> list[str]:
    """The data's columns that ``context`` names, if it does."""
    if isinstance(context, str):
        return [] if os.path.isfile(os.path.expanduser(context)) else [context]
    named = isinstance(context, list | tuple) and all(isinstance(entry, str) for entry in context)
    return list(context) if named else []


def _split(table: Table, columns: list[str]) -> tuple[Table, Table]:
    """The context's columns and the others. The context may be among those that ``columns=`` left out."""
    source = table if table.has(columns) else table.whole or table
    if not source.has(columns):
        absent = next(name for name in columns if source.names is None or source.find(name) is None)
        raise InputError(
            f"context={absent!r} is neither a file nor a column of the data, which has "
            f"{', '.join(source.names[:30]) if source.names else 'no header'}. Check the name."
        )
    taken = {table.find(name) for name in columns}
    others = [index for index in range(table.cells.shape[1]) if index not in taken]
    if not others:
        raise InputError("The context takes all the data's columns. Leave the outputs out of it.")
    conditions = dataclasses.replace(source.select(columns), names=columns)
    return conditions, dataclasses.replace(table.select(others), chosen=table.chosen)


def context_table(context: Any, names: list[str]) -> Table:
    try:
        source = pd.DataFrame(dict(context)) if isinstance(context, Mapping) else context
    except ValueError as error:
        raise InputError(f"The context must be a table of numbers: {error}") from None
    table = matched(as_table(source, names)[0], names)
    return (
        table if isinstance(context, str | os.PathLike) else dataclasses.replace(table, source="The context")
    )
