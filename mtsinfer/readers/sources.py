"""The one way by which any table is read, whether it is a file, a DataFrame or an array."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtsinfer.errors import InputError
from mtsinfer.readers import spelling
from mtsinfer.readers.columns import Conventions
from mtsinfer.readers.formats import read_table
from mtsinfer.readers.options import Reading
from mtsinfer.readers.plain import from_frame, from_plain
from mtsinfer.readers.sheet import SAMPLE
from mtsinfer.readers.table import Table, from_array
from mtsinfer.readers.totals import without_totals
from mtsinfer.running.calling import as_frame, without_tensors
from mtsinfer.running.categories import Categories


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def is_file(given: Any) -> bool:
    return is_path(given) and os.path.isfile(os.path.expanduser(given))


def as_table(
    given: Any,
    names: Sequence[str] = (),
    reading: Reading | None = None,
    categories: Categories | None = None,
    source: str = "The observation",
    by: str | None = None,
) -> Table:
    """The table with all its columns.

    Args:
        names: those that it is expected to have, which help to find its sheet and its header.
        source: what to call it, unless it is a file.
        by: the column that says whose each row is.
    """
    if isinstance(given, Table):
        return dataclasses.replace(given, categories=categories or given.categories, cut_from=given.whole)
    reading = reading or Reading()
    picked = [column for column in reading.picked if isinstance(column, str)]
    wanted = list(dict.fromkeys([*([by] if by else []), *picked, *names]))
    if is_path(given):
        table = read_table(given, wanted, reading)
    elif reading.stated("sheet") is not None:
        raise InputError(
            f"{source} is no workbook, and has no sheets. Leave out sheet=, or say whose it is, as in "
            'sheet={"context": "Doses"}.'
        )
    else:
        table = _in_memory(given, source, wanted)
    table.account.advised = reading.advised
    conventions = Conventions(
        table.conventions.separator,
        reading.stated("decimal"),
        reading.stated("unit") or reading.lent("unit"),
        reading.lent("decimal"),
    )
    table = dataclasses.replace(table, conventions=conventions, categories=categories or Categories())
    table = oriented(oriented(table, picked), names) if by is None else table
    # The entries of a Series are as often the outputs of one run, and a total may be one of those.
    return table if isinstance(given, pd.Series) else without_totals(table, wanted, by)


def oriented(table: Table, names: Sequence[str]) -> Table:
    """The table turned round, if the names are those of its rows and not of its columns."""
    in_rows = names and table.row_names and not table.has(names) and table.transposed().has(names)
    return table.transposed() if in_rows else table


def chosen(table: Table, columns: list[str | int]) -> Table:
    """The columns that the user asked for, if any. A whole number is a name if the header has it."""
    named = [column if table.find(str(column)) is None else str(column) for column in columns]
    for column, name in zip(columns, named, strict=True):
        if column != name and table.find(str(name)) != column and column in range(table.cells.shape[1]):
            table.account.note(
                f"{column} in columns is taken for a name, not a position. Write it as {name!r}.", True
            )
    return table.select(named) if columns else table


def doubt_unit(tables: Sequence[Table], reading: Reading) -> None:
    """Warn where ``unit`` has no times to convert, in any of a call's tables."""
    unit = reading.stated("unit")
    if unit is None:
        return
    timed = any(np.isin(table.kinds[:SAMPLE], (spelling.DURATION, spelling.DATE)).any() for table in tables)
    # A spreadsheet that loses a date's format shows its days since 1900: 4xxxx from 2009 to 2036.
    serial = any(
        all(re.fullmatch(r"4\d{4}([.,]\d+)?", str(cell)) for cell in column) for column in tables[0].cells.T
    )
    if serial or not timed:
        tables[0].account.note(
            f"Plain numbers stay as they are, and unit={unit!r} changes nothing in them.", True
        )


def _in_memory(given: Any, source: str, wanted: Sequence[str]) -> Table:
    if isinstance(given, list) and given and hasattr(given[0], "_fields"):
        given = as_frame(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        return from_frame(pd.DataFrame(given), source, wanted=wanted)
    if given is None:
        raise InputError("observed is None. Give the data as an array, a DataFrame or the path of a file.")
    if isinstance(given, Mapping):
        return from_plain({name: without_tensors(part) for name, part in given.items()}, source)
    given = without_tensors(given)
    try:
        array = np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.asarray(given)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.names:
        return from_frame(pd.DataFrame(array), source)
    if array.dtype != object:
        return from_array(array, source)
    if array.ndim > 2:
        return from_array(spelling.tidy(array), source)
    return from_plain(given.tolist() if isinstance(given, np.ndarray) else given, source)
