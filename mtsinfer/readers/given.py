"""The observations and their context as a call gives them: read and checked once, before any simulation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset, channel_count, grid_of
from mtsinfer.errors import InputError
from mtsinfer.events import Events, is_log
from mtsinfer.names import places, shown
from mtsinfer.readers.conditions import column_names, context_rows, context_table, names_of, split_off
from mtsinfer.readers.logs import (
    Division,
    are_several,
    context_of,
    gathered,
    read_logs,
    require_short,
    summarized,
)
from mtsinfer.readers.matching import matched, register_labels
from mtsinfer.readers.options import Reading
from mtsinfer.readers.shaping import Shaped, as_observed, check_observed
from mtsinfer.readers.sources import as_table, chosen, doubt_unit, is_path
from mtsinfer.readers.table import Table
from mtsinfer.running.naming import Naming
from mtsinfer.running.summary import Named

__all__ = ["Observations", "context_rows"]


class Observations:
    """The arguments are those of ``fit_posterior``. The simulator only lends its names.

    Args:
        learned: the layout of a likelihood that the fit starts from, which lends its names too.
        by: the column that says which observation each row belongs to, where one run makes many rows.

    Attributes:
        numbers: the observed values, flat, since their shape is known only from a run's.
        context: ``(N, c)``, one row that serves all observations, or None.
        condition_names: those of the context's columns, or of each step's if it has a value for each.
        naming: for the runner, so that the runs get the data's names and labels.
        notes: on the call's other tables.
    """

    def __init__(
        self,
        observed: Any,
        simulator: Any = None,
        summary: Callable[..., Any] | None = None,
        context: Any = None,
        missing: str | None = None,
        reading: Reading | None = None,
        learned: Any = None,
        by: str | None = None,
    ) -> None:
        self.naming = naming = Naming.of(simulator, learned)
        self.notes: list[str] = []
        self.context: Tensor | None = None
        self.context_names: tuple[str, ...] = ()
        self.condition_names: tuple[str, ...] = ()
        self._summary = summary
        self._missing = missing
        self._in_memory = not (is_path(observed) or isinstance(observed, Table | pd.DataFrame))
        self._conditions: Table | None = None
        self._sized_columns: list[str] = []
        reading = reading or Reading()
        columns = column_names(context)
        self._division: Division | None = None
        self._context_in_rows = bool(columns)
        if by is not None or are_several(observed):
            whole, self._division = gathered(
                observed, by, naming.outputs + columns, reading, naming.categories
            )
        else:
            whole = as_table(observed, naming.outputs + columns, reading, naming.categories)
        self.table = whole if by is not None or not whole.rows else chosen(whole, reading.picked)
        naming.categories.observed = self.table.names or ()
        if columns:
            self._conditions, self.table = split_off(self.table, columns, naming.conditions)
        elif context is not None:
            with reading.of("context").advising():
                self._conditions = context_table(context, naming, reading.of("context"))
        doubt_unit([self.table, *filter(None, [self._conditions])], reading)
        register_labels(self.table)
        if self._division is not None and not self.table.rows:
            self._values = torch.zeros(0, 1, dtype=torch.float64)
        else:
            self._values = check_observed(self.table, summary, naming.outputs, missing)
        self.numbers = self._values.flatten()
        if self._division is not None and len(set(lengths := self._lengths())) > 1:
            self.numbers = torch.cat([self.numbers, self.numbers.new_tensor(lengths)])
        if self._conditions is not None:
            with (reading if columns else reading.of("context")).advising():
                self._read_context(self._conditions)

    def shaped(
        self, width: int, run_shape: Sequence[int] | None = None, names: Sequence[str] | None = None
    ) -> Dataset:
        """The observations for runs of ``width`` values. ``names`` are those that the runs came with."""
        given = self.naming.output_order(names)
        self._require_sizes_in_order(given)
        account, conditions = self.table.account, self._conditions
        # The first check may have read columns that the runs' names now leave out.
        account.used -= set(self.table.columns)
        events = None
        if is_log(run_shape):
            events = self._events(given or list(names or ()), run_shape or ())
            values, labels, layout = Shaped(events.counts.double()[:, None], ["events"], ())
        elif self._division is not None:
            values, labels, layout = self._several(width, given, run_shape, names)
        else:
            values, labels, layout = as_observed(
                self.table, width, given, self._summary, run_shape, self._missing
            )
        context = self._context_by_run(events is not None)
        seen = ~values.isnan().all(-1)
        if context is not None and len(context) not in (1, len(values)):
            raise InputError(
                f"The context has {len(context)} rows, but the data make {len(values)} observations. "
                "Give one row for each. For inputs at each step of a series, set the simulator's "
                "attribute context_by_step = True."
            )
        context = None if context is None else context.expand(len(values), -1)[seen]
        shape = () if is_log(run_shape) else run_shape or (layout if len(values) == 1 else layout[1:])
        channels = channel_count(shape, width) if self._summary is None else 1
        # That all of an array was read is not worth saying.
        notes = [*account.remarks] if self._in_memory else self.table.notes
        if conditions is not None:
            notes += conditions.account.remarks if conditions.source == "The context" else conditions.notes
        notes = list(dict.fromkeys(notes + self.notes))
        grid = grid_of(shape, width) if self._summary is None else None
        return Dataset(
            values[seen],
            labels,
            context,
            self.context_names,
            channels,
            tuple(notes),
            grid=grid,
            events=events,
        )

    def by_column(self) -> tuple[Tensor, list[str]]:
        """The observed values with the last axis that they came with, and that axis' names if it has any."""
        table = matched(self.table, self.naming.outputs).table
        width = table.shape[-1] if table.shape else self._values.shape[1]
        own = [
            names for names in (self.naming.outputs, table.names or []) if len(names) == width and all(names)
        ]
        return self.numbers.reshape(-1, width), list(own[0] if own else [])

    def expect_outputs(self, names: Sequence[str]) -> None:
        """Something has been made for each of these columns, so the runs must have them in this order."""
        self._sized_columns = list(names)

    def _lengths(self) -> list[int]:
        assert self._division is not None
        return [len(rows) for rows in self._division.split(self.table, np.asarray(self.table.rows))]

    def _events(self, names: list[str], shape: Sequence[int]) -> Events:
        logs = read_logs(self.table, self._division, names, shape)
        require_short(logs)
        own = names or matched(self.table, names).table.names or []
        events = Events.of(logs, logs[0].shape[1], own if len(own) == logs[0].shape[1] else ())
        return dataclasses.replace(events, categories=self.naming.categories.lists)

    def _several(
        self, width: int, given: list[str], run_shape: Sequence[int] | None, names: Sequence[str] | None
    ) -> Shaped:
        """Whole tables as observations, for runs of a fixed ``width``."""
        assert self._division is not None
        if self._summary is not None:
            given = given or list(names or ())
            logs = read_logs(self.table, self._division, given, None)
            values = summarized(logs, Named(self._summary, given, self.table.categories), width)
            return Shaped(values, [f"summary_{index + 1}" for index in range(width)], ())
        lengths = self._lengths()
        for number, length in enumerate(lengths, 1):
            if length != lengths[0]:
                raise InputError(
                    f"The observation: row {number} has {length} values, but row 1 has {lengths[0]}, and "
                    f"every run of the simulator gave {width}. Make them equal."
                )
        parts = [
            as_observed(self.table.at_rows(rows), width, given, None, run_shape, self._missing)
            for rows in self._division.split(self.table, np.arange(len(self.table.rows)))
        ]
        values = torch.cat([part.values for part in parts])
        return Shaped(values, parts[0].names, (len(values),) * (len(values) > 1) + parts[0].layout)

    def _context_by_run(self, logs: bool) -> Tensor | None:
        """Conditions that stand in every row of a whole table become one row for it."""
        whole_tables = logs or self._division is not None
        if self.context is None or not (whole_tables and self._context_in_rows) or self.naming.by_step:
            return self.context
        rows = self.context.numpy()
        parts = [rows] if self._division is None else self._division.split(self.table, rows)
        return context_of(parts, self.context_names)

    def _require_sizes_in_order(self, names: list[str]) -> None:
        found = places(self._sized_columns, names, self.table.source)
        if any(place is not None for place in found) and found != list(range(len(self._sized_columns))):
            raise InputError(
                f"Each of the data's columns ({shown(self._sized_columns)}) has a size of noise, but the "
                f"simulator returns {shown(names)}. State its order beforehand, with its attribute "
                f"output_names = {names[:30]}."
            )

    def _read_context(self, table: Table) -> None:
        values = torch.from_numpy((table if self._missing else table.without_spacers(False)).floats())
        table.account.warn(table.source)
        rows = len(self._values) if self._division is None or self._context_in_rows else self._division.logs
        by_step = self.naming.by_step
        lacking = ~values.isfinite().all(-1)
        if len(values) == rows == len(self._values):
            empty = self._values.isnan().all(-1)
            # An empty row needs no context. In a series that holds only at the end, as an input acts on.
            spare = lacking & empty.flip(0).cummin(0).values.flip(0) if by_step else empty
            values = values.where(~spare[:, None], values[~spare][-1 if by_step else 0])
            lacking = lacking & ~spare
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
        self.condition_names = names_of(table, self.naming.conditions)
        self.context_names = (
            self.condition_names if len(self.condition_names) == self.context.shape[1] else ()
        )
