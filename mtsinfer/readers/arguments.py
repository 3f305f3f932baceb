"""Points that a density is asked about, where they come with names."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import torch

from mtsinfer.errors import InputError
from mtsinfer.names import places, shown
from mtsinfer.readers.matching import matched
from mtsinfer.readers.options import Reading
from mtsinfer.readers.sources import as_table
from mtsinfer.running.categories import Categories


def named_rows(given: Any, names: Sequence[str], noun: str, categories: Categories | None = None) -> Any:
    """The values of a DataFrame, a Series or a dict in the order of ``names``. An array stays as it is."""
    source = f"The table of {noun}s"
    if not isinstance(given, pd.DataFrame | pd.Series | Mapping) or not names:
        return given
    if isinstance(given, Mapping) and all(isinstance(part, torch.Tensor) for part in given.values()):
        # Tensors keep their gradients.
        found = places([str(name) for name in given], names, source)
        if None in found:
            raise InputError(f"{source} lacks {names[found.index(None)]!r}. Give {shown(names)}.")
        parts = list(given.values())
        return torch.stack(
            torch.broadcast_tensors(*(parts[place] for place in found if place is not None)), -1
        )
    reading = Reading(main=None)
    categories = categories or Categories()
    own = categories.copy()
    with reading.advising():
        table = as_table(given, names, reading, own, source)
        table = matched(table, names, f"given {noun}").told()
        own.require_none_new(categories, source)
        values = torch.from_numpy(table.floats())
    table.account.warn(source)
    return values[:, 0] if isinstance(given, pd.Series) and values.shape[1] == 1 else values
