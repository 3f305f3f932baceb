"""The context: columns of the data, or a table of its own, in the order that the simulator knows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.names import places, shown
from mtsinfer.readers.matching import matched
from mtsinfer.readers.options import Reading
from mtsinfer.readers.sources import as_table, chosen, is_file
from mtsinfer.readers.table import Table
from mtsinfer.running.categories import Categories
from mtsinfer.running.naming import Naming

NO_GAPS = "Fill it in, since the context can have no gaps"
_SOURCE = "The context"


def column_names(context: Any) -> list[str]:
    """The data's columns that ``context`` names, if it does."""
    if isinstance(context, str):
        return [] if is_file(context) else [context]
    named = isinstance(context, list | tuple) and all(isinstance(entry, str) for entry in context)
    return list(context) if named else []


def split_off(table: Table, columns: list[str], known: Sequence[str]) -> tuple[Table, Table]:
    """The context's columns and the others. The context may be among those that ``columns=`` left out."""
    source = table if table.has(columns) else table.with_all_columns()
    if not source.has(columns):
        absent = next(name for name in columns if source.names is None or source.find(name) is None)
        raise InputError(
            f"context={absent!r} is neither a file nor a column of {table.source}, which has "
            f"{shown(source.names) if source.names else 'no header'}. Check the name."
            f"{table.account.on_spelling(source.names or [])}"
        )
    conditions = dataclasses.replace(source.select(columns), names=columns)
    others = table.without_columns(conditions.columns)
    if not others.cells.shape[1]:
        raise InputError("The context takes all the data's columns. Leave the outputs out of it.")
    return _in_order(conditions, known), others


def context_table(context: Any, naming: Naming, reading: Reading) -> Table:
    """A context that is given apart from the data."""
    if (
        naming.by_step
        and isinstance(context, Mapping)
        and {np.ndim(part) for part in context.values()} == {2}
    ):
        context = _stacked(context, naming)
    try:
        given = pd.DataFrame(dict(context)) if isinstance(context, Mapping) else context
    except ValueError as error:
        raise InputError(f"The context must be a table of numbers: {error}") from None
    table = as_table(given, naming.conditions, reading, naming.categories, _SOURCE)
    return _in_order(chosen(table, reading.picked), naming.conditions)


def names_of(table: Table, known: Sequence[str]) -> tuple[str, ...]:
    """The names of the context's columns, if they have any."""
    names = table.names or known
    return tuple(names) if len(names) == (table.shape or table.cells.shape)[-1] else ()


def design_context(
    context: Any, naming: Naming, reading: Reading, notes: list[str]
) -> tuple[Tensor, tuple[str, ...]]:
    """Rows of context for runs that are made before there are data, and their names. ``notes`` gains any."""
    if column_names(context):
        raise InputError("There are no data yet for context= to name columns of. Give rows like theirs.")
    with reading.advising():
        table = context_table(context, naming, reading)
        rows = torch.from_numpy(table.numbers(gaps=NO_GAPS))
    notes += table.account.remarks
    rows = rows.reshape(1, -1) if naming.by_step and not table.shape else rows
    return rows, names_of(table, naming.conditions)


def context_rows(
    context: Any,
    like: Tensor | None,
    names: Sequence[str],
    categories: Categories | None = None,
    reading: Reading | None = None,
) -> Tensor:
    """Further rows of context, with the columns and the labels of an earlier one."""
    categories = categories or Categories()
    own = categories.copy()
    reading = reading or Reading(main=None, table="context")
    with reading.advising():
        table = context_table(context, Naming(conditions=list(names), categories=own), reading)
        own.require_none_new(categories, _SOURCE)
        values = torch.from_numpy(table.numbers(gaps=NO_GAPS))
    width = values.shape[1] if like is None else like.shape[1]
    if width not in (values.shape[1], values.numel()):
        raise InputError(f"The context has shape {tuple(values.shape)}. Give rows of {width} values.")
    return values.reshape(-1, width)


def _stacked(series: Mapping[str, Any], naming: Naming) -> np.ndarray:
    """The named inputs ``(N, T)`` of several series as ``(N, T, q)``."""
    naming.conditions = naming.conditions or list(series)
    found = places(list(series), naming.conditions, _SOURCE)
    parts = [np.asarray(list(series.values())[place]) for place in found if place is not None]
    if len(parts) < len(found) or len({part.shape for part in parts}) > 1:
        raise InputError(f"Give the context an array of one shape for each of {shown(naming.conditions)}.")
    return np.stack(parts, -1)


def _in_order(table: Table, known: Sequence[str]) -> Table:
    found = places(table.names or [], known, _SOURCE)
    unknown = [name for place, name in enumerate(table.names or []) if place not in found]
    if table.chosen and unknown and any(place is not None for place in found):
        raise InputError(
            f"The context names {unknown[0]!r}, but the conditions are {shown(known)}. Use those."
        )
    ordered = matched(table, known, "condition").told()
    return dataclasses.replace(ordered, names=list(known)) if known and ordered.has(known) else ordered
