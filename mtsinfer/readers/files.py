"""``read_observations``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.readers.matching import matched
from mtsinfer.readers.options import Reading
from mtsinfer.readers.sources import as_table, chosen, doubt_unit, is_path
from mtsinfer.readers.table import Table
from mtsinfer.running.blanks import unmarked
from mtsinfer.storage import PathLike


def read_observations(
    path: PathLike,
    columns: str | Sequence[str | int] | None = None,
    *,
    missing: str | None = None,
    sheet: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """Read a text file, a workbook, or an npy, JSON or Parquet file as a ``(T, k)`` float64 tensor.

    Titles, footnotes and row names are left out. A total that is left out is a warning, and so is a doubt
    that could change a number.

    Args:
        path: a file of at most 50 MB and five million cells.
        columns: the columns to keep, in order: names, in any letter case, or positions counted from 0.
            By default all are kept but those of text, of dates and of row names. The labels in a chosen
            column of text are numbered from 0 in alphabetical order.
        missing: ``"ignore"`` gives NaN for the cells that were not observed, which are otherwise refused.
            ``"outcome"`` gives NaN also for a cell such as ``<0.1``.
        sheet: the name of a workbook's sheet, or its position from 0.
        unit: ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``, for durations, clock times and timestamps.
        decimal: ``"."`` or ``","``, where the file leaves its decimal mark open.
        encoding: that of a text file which is not Unicode, such as ``"cp1251"``.

    Raises:
        InputError: naming the row, the column and the cause, if a value is missing or ambiguous.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "waits.csv")
        ...     _ = path.write_text("day,wait\\nMon,0:03:15\\nTue,0:04:00\\n")
        ...     read_observations(path, unit="min").tolist()
        [[3.25], [4.0]]
    """
    if not is_path(path):
        raise InputError(f"The path of a file is needed, not a {type(path).__name__}.")
    table = chosen_table(path, Reading(columns, sheet, unit, decimal, encoding))
    return torch.from_numpy(unmarked(table.numbers(missing)))


def chosen_table(path: PathLike, reading: Reading) -> Table:
    table = matched(chosen(as_table(path, (), reading), reading.picked), []).told()
    doubt_unit([table], reading)
    return table
