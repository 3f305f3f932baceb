"""A long table whose groups are pooled: its rows or whole series as observations, and whose each is."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.membership import Membership
from mtsinfer.errors import InputError
from mtsinfer.events import is_log
from mtsinfer.names import shown
from mtsinfer.priors.dependent import named_arguments
from mtsinfer.readers.conditions import column_names, split_off
from mtsinfer.readers.given import Observations
from mtsinfer.readers.groups import rows_by
from mtsinfer.readers.logs import Division
from mtsinfer.readers.matching import register_labels
from mtsinfer.readers.options import Reading
from mtsinfer.readers.shaping import as_observed
from mtsinfer.readers.table import Table
from mtsinfer.running.categories import Categories
from mtsinfer.running.naming import Naming
from mtsinfer.running.signature import CONTEXT


class GroupedObservations(Observations):
    """The runs show whether the simulator makes one row, or all the rows of a group.

    Args:
        wanted: the columns that the prior takes, each with the key of an entry that does.

    Attributes:
        context_owners: the group of each row of ``context``, or without a context that of each row of data.
        membership: that of the table's rows, and after :meth:`shaped` that of the observations.
        run_form, whole_groups: after :meth:`shaped`, its arguments, and whether a group is one observation.
    """

    def __init__(
        self,
        observed: Any,
        by: str,
        wanted: Mapping[str, str],
        simulator: Any,
        summary: Callable[..., Any] | None,
        context: Any,
        missing: str | None,
        reading: Reading,
    ) -> None:
        naming = Naming.of(simulator)
        table, rows = rows_by(observed, by, [*naming.outputs, *column_names(context), *wanted], reading)
        self._rows = [torch.tensor(own) for own in rows.values()]
        owners = torch.empty(len(table.rows), dtype=torch.long)
        for group, own in enumerate(self._rows):
            owners[own] = group
        self._row_owners = owners
        self.membership = Membership(by, list(rows), owners, list(wanted), torch.empty(len(rows), 0).double())
        self.whole_groups = False
        if wanted:
            table = self._split_constants(table, wanted, naming.categories)
        if named := column_names(context):
            context = [name for name in named if name not in wanted or _takes(simulator, name)] or None
        super().__init__(table, simulator, summary, context, missing, _after_choosing(reading))
        self.naming.categories.found = naming.categories.found | self.naming.categories.found
        self._row_context = self.context
        self.context_owners = owners
        if self.context is not None and self.naming.by_step:
            self._row_context = self.context.view(len(owners), -1)
            self.context = self._by_step(self._row_context, max(map(len, self._rows)))
            self.context_owners = torch.arange(len(rows))
        elif self.context is not None:
            self.context = self._row_context = self.context.expand(len(owners), -1)

    def shaped(
        self, width: int, run_shape: Sequence[int] | None = None, names: Sequence[str] | None = None
    ) -> Dataset:
        steps = self._steps(width, run_shape, names)
        self.run_form = [width, run_shape, names]
        self.whole_groups = steps != 1
        owners = torch.arange(len(self._rows)) if self.whole_groups else self._row_owners
        if steps > 1:
            self._require_lengths(steps)
        if steps == 1:
            data = super().shaped(width, run_shape, names)
            if len(data.values) < len(owners):
                owners = owners[~self._cells(width, names)[0].isnan().all(1)]
        elif steps and self._summary is None:
            data = self._as_series(steps, width, names)
            seen = ~data.values.isnan().all(1)
            context = None if data.context is None else data.context[seen]
            data = data._replace(values=data.values[seen], context=context)
            owners = owners[seen]
        else:
            data = self._as_logs(width, run_shape, names)
        self.membership = self.membership._replace(owners=owners)
        return data

    def lengthen(self, width: int) -> None:
        """Give each group's inputs so many values over all steps, as those of an earlier fit had."""
        if self._row_context is not None and self.naming.by_step:
            self.context = self._by_step(self._row_context, width // self._row_context.shape[1])

    def _split_constants(self, table: Table, wanted: Mapping[str, str], categories: Categories) -> Table:
        """Reads the groups' constants, and returns the table without them."""
        whole = table.with_all_columns()
        for name, key in wanted.items():
            if whole.find(name) is None:
                raise InputError(
                    f"The prior of {key!r} takes {name!r}, which is neither a parameter nor a column of "
                    f"{table.source}. That has {shown(whole.names or [])}. Check the name."
                )
        constants, others = split_off(dataclasses.replace(table, categories=categories), list(wanted), [])
        register_labels(constants)
        values = torch.from_numpy(constants.floats())
        # A weight is often written in a patient's first row alone.
        known = torch.stack([values[own].nanmedian(0).values for own in self._rows])
        for group, column in (~known.isfinite()).nonzero()[:1].tolist():
            raise InputError(f"{self._named(group)} has no {list(wanted)[column]}. Fill it in.")
        for row, column in ((values != known[self._row_owners]) & ~values.isnan()).nonzero()[:1].tolist():
            name = list(wanted)[column]
            raise InputError(
                f"The prior of {wanted[name]!r} takes the column {name!r}, which differs between the rows of "
                f"{self._named(int(self._row_owners[row]), 'the')}. Give it one value in each group, or "
                "put it in context= and let the simulator use it."
            )
        self.membership = self.membership._replace(constants=known)
        return others

    def _steps(self, width: int, run_shape: Sequence[int] | None, names: Sequence[str] | None) -> int:
        """How many rows a run has, or 0 where their number varies."""
        if is_log(run_shape) or (self._summary is not None and run_shape is None):
            return 0
        shape = run_shape or (width,)
        if len(shape) > 1 and shape[0] > 1:
            return shape[0]
        size = math.prod(shape)
        one_column = self._values.shape[1] == 1 and len(self.naming.output_order(names)) != size
        return size if one_column else 1

    def _require_lengths(self, steps: int) -> None:
        for group, own in enumerate(self._rows):
            found = f"{self._named(group)} has {len(own)} rows, but a run of the simulator has {steps}."
            if len(own) > steps:
                raise InputError(f"{found} Return one row, or as many as the longest group has.")
            if len(own) < steps and self._summary is not None:
                raise InputError(f"{found} Their summaries cannot be compared, so leave out summary=.")

    def _as_series(self, steps: int, width: int, names: Sequence[str] | None) -> Dataset:
        """A group that ends early has gaps for the other steps."""
        cells, labels = self._cells(width // steps, names)
        values = cells.new_full((len(self._rows), steps, len(labels)), torch.nan)
        for group, own in enumerate(self._rows):
            values[group, : len(own)] = cells[own]
        stepped = [f"{label}_{step + 1}" for step in range(steps) for label in labels]
        notes = (*self.table.notes, *self.notes, "A run makes all the rows of a group, in their order.")
        return Dataset(
            values.flatten(1), stepped, self._group_context(), self.context_names, len(labels), notes
        )

    def _as_logs(self, width: int, run_shape: Sequence[int] | None, names: Sequence[str] | None) -> Dataset:
        """Each group's table, or its summary."""
        owners = np.zeros(max(self.table.rows) + 1, dtype=int)
        owners[self.table.rows] = self._row_owners.numpy()
        divided = copy.copy(self)
        divided._division = Division(owners, len(self._rows))
        divided._context_in_rows = False
        divided.context = self._group_context()
        return Observations.shaped(divided, width, run_shape, names)

    def _cells(self, width: int, names: Sequence[str] | None) -> tuple[Tensor, list[str]]:
        """All rows of the table as runs of this ``width``, and the names of their columns."""
        order = self.naming.output_order(names)
        return as_observed(self.table, width, order, None, (width,), self._missing)[:2]

    def _group_context(self) -> Tensor | None:
        if self.context is None or self.naming.by_step:
            return self.context
        first = torch.stack([self.context[own[0]] for own in self._rows])
        for row, column in (self.context != first[self._row_owners]).nonzero()[:1].tolist():
            name = self.context_names[column] if self.context_names else f"column {column + 1}"
            raise InputError(
                f"A run makes all rows of a group, but the context's {name} differs between those of "
                f"{self._named(int(self._row_owners[row]), 'the')}. To get it for each row, set the "
                "simulator's attribute context_by_step = True."
            )
        return first

    def _by_step(self, context: Tensor, steps: int) -> Tensor:
        """``(G, steps · c)``. After a group's last row its inputs stay as they were."""
        places = torch.arange(steps)
        return torch.stack([context[own[places.clamp(max=len(own) - 1)]].flatten() for own in self._rows])

    def _named(self, group: int, article: str = "The") -> str:
        return f"{article} {self.membership.by} {self.membership.labels[group]!r}"


def _takes(simulator: Any, column: str) -> bool:
    """Whether the simulator wants a column of the context that the prior takes too."""
    if stated := getattr(simulator, "context_names", None):
        return column in stated
    function = simulator.forward if isinstance(simulator, torch.nn.Module) else simulator
    return bool(named_arguments(function, (column, CONTEXT))[0])


def _after_choosing(reading: Reading) -> Reading:
    """The options that remain once the data's columns have been chosen."""
    by_table = reading.columns if isinstance(reading.columns, Mapping) else {}
    return dataclasses.replace(reading, columns={**by_table, "observed": None} if by_table else None)
