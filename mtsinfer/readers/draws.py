"""A prior as a call gives it, where that is a table of draws."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtsinfer.readers import labels
from mtsinfer.readers.account import listed
from mtsinfer.readers.matching import matched
from mtsinfer.readers.options import Reading
from mtsinfer.readers.sources import as_table, chosen, is_path
from mtsinfer.readers.table import MOST_VALUES, Table
from mtsinfer.running.categories import Categories

# What samplers call the counts of their draws, and Stan its own diagnostics, such as lp__.
_COUNTER = re.compile(
    r"\.?(chain|draw|iter(ation)?|sample|index|walker|step)s?( ?(id|no|number))?", re.IGNORECASE
)
_DIAGNOSTIC = re.compile(r"[a-z_]*[a-z]__")
# From row to row a counter stays, goes on, or starts again.
_MOST_STEPS = 3
_NO_GAPS = "Drop that draw"


def read_draws(prior: Any, simulator: Any, reading: Reading) -> tuple[Any, list[str]]:
    """The parameters' columns of a file or a DataFrame, and sentences on what was read.

    Any other prior is returned as it is.
    """
    if not (is_path(prior) or isinstance(prior, pd.DataFrame)):
        return prior, []
    names = list(getattr(simulator, "parameter_names", None) or ())
    if isinstance(prior, pd.DataFrame) and prior.size > MOST_VALUES:
        # Far fewer draws are smoothed in any case.
        prior = prior.sample(MOST_VALUES // prior.shape[1], random_state=0)
    reading = reading.of("prior")
    with reading.advising():
        whole = as_table(prior, names, reading, Categories.of(simulator), "The prior")
        whole = whole.without_spacers(may_be_steps=False).settled()
        table = chosen(whole, reading.picked) if reading.picked else _without_counters(whole, names)
        # Whether other names may stand for the simulator's is decided as for any prior.
        table = matched(table, names if table.has(names) else [], "parameter", with_text=True).told()
        draws = pd.DataFrame(table.numbers(gaps=_NO_GAPS), columns=table.names)
    for index in range(draws.shape[1]):
        if name := labels.known_list(table.column(index), table.categories):
            codes = draws.iloc[:, index].to_numpy(dtype=int)
            draws.isetitem(index, pd.Categorical.from_codes(codes, table.categories.in_order(name)))
    return draws, table.notes if is_path(prior) else [*table.account.remarks]


def _without_counters(table: Table, names: Sequence[str]) -> Table:
    asked = {table.find(name) for name in names}
    counters = [
        index
        for index, name in enumerate(table.names or [])
        if index not in asked and (_DIAGNOSTIC.fullmatch(name) or _counts_draws(table, index, name))
    ]
    if not counters or len(counters) == table.cells.shape[1]:
        return table
    table.account.note(f"Left out {listed([table.label(index) for index in counters])}: no parameter.")
    return table.without_columns([table.columns[index] for index in counters])


def _counts_draws(table: Table, index: int, name: str) -> bool:
    """No parameter rises by one from row to row, nor is a whole number that takes its values in turn."""
    column = table.column(index)
    is_called_so = _COUNTER.fullmatch(name.replace("_", " ")) is not None
    if (index == 0 or is_called_so) and column.counts(slice(None)):
        return True
    if not is_called_so or not column.is_within(0, np.inf):
        return False
    values = column.values[np.isfinite(column.values)]
    whole = bool((values % 1 == 0).all())
    # Chains and draws stay recognisable in a table that was shuffled or thinned.
    return whole and (
        name.casefold().lstrip(".") in ("chain", "draw") or len(set(np.diff(values))) <= _MOST_STEPS
    )
