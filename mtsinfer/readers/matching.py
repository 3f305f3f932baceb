"""Which column is which parameter, output or condition, and which columns are none of them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.names import places, renamed, shown
from mtsinfer.readers import labels, spelling
from mtsinfer.readers.account import listed, quoted
from mtsinfer.readers.sources import oriented
from mtsinfer.readers.spelling import DATE, EMPTY, NUMBER, TEXT
from mtsinfer.readers.table import Table

# A spreadsheet that loses a date's format shows its days since 1900. These are 1954 and 2064.
_FIRST_SERIAL, _LAST_SERIAL = 20_000, 60_000
_TOTAL_NAME = re.compile(r"(grand )?totals?:?|sum:?|average:?", re.IGNORECASE)
_DATE_NAME = re.compile(r"(?<![^\W_])(dates?|datum|fecha|day|timestamp|datetime)(?![^\W_])", re.IGNORECASE)


class Match(NamedTuple):
    """The columns to read, in order.

    Attributes:
        remarks: what is to be said if they are read, each with whether it is a doubt.
        slots: where only some of the names have a column, each column's place among the names.
    """

    table: Table
    remarks: list[tuple[str, bool]]
    slots: list[int] | None = None

    def spread(self, values: np.ndarray, width: int) -> np.ndarray:
        """The columns' ``values`` among ``width`` outputs, with NaN for those that the table lacks."""
        if self.slots is None:
            return values
        spread = np.full((len(values), width), np.nan, values.dtype)
        spread[:, self.slots] = values
        return spread

    def told(self) -> Table:
        """The table, whose account now says how its columns were chosen."""
        table = self.table
        for sentence, doubt in self.remarks:
            table.account.note(sentence, doubt)
        register_labels(table)
        for index in range(table.cells.shape[1]) if _may_hold_labels(table) else ():
            if coding := labels.coding(table.column(index), table.categories):
                table.account.note(f"{table.label(index)} {coding[0]}.", coding[1])
        return table


def matched(table: Table, names: Sequence[str], noun: str = "output", with_text: bool = False) -> Match:
    """The table's columns in the order of ``names``.

    Args:
        noun: what the names are. Only outputs may be observed in part, and no condition is taken for another.
        with_text: whether columns of labels are data, though no name asks for them.
    """
    table = oriented(table, names)
    found = places(table.names, names, table.source) if table.names else [None] * len(names)
    present = [name for name, place in zip(names, found, strict=True) if place is not None]
    if names and len(present) == len(names):
        return _by_name(table, names)
    data = _data_columns(_unambiguous(table), with_text, [place for place in found if place is not None])
    others = [index for index in data if index not in found and not _names_rows(table, index)]
    if present and noun == "output" and not others:
        absent = [name for name in names if name not in present]
        match = _by_name(table, present)
        sentence = f"The simulator's {listed(list(map(repr, absent)))} counts as not observed."
        remedy = "" if table.chosen else " To confirm that, name the columns to read with columns=."
        match.remarks.append((sentence + remedy, not table.chosen))
        return match._replace(slots=[names.index(name) for name in present])
    if present and noun == "condition":
        absent = [name for name in names if name not in present]
        raise InputError(
            f"{table.source} has {shown(table.names or [])}, and lacks the condition {absent[0]!r}. "
            f"Name the columns as the simulator does: {shown(names)}."
        )
    kept = table if len(data) == table.cells.shape[1] else table.select(data)
    remarks = _left_out(table, data) + ([] if table.chosen else _odd_columns(kept))
    if kept.names and names:
        pairs = renamed(kept.names, names, table.source, noun)
        if len(kept.names) == len(names):
            doubt = noun == "condition" or (len(names) > 1 and not table.chosen)
            remedy = " Name them as the simulator does, to be sure of the order." * doubt
            remarks.append((f"Columns are taken by their position: {listed(pairs)}.{remedy}", doubt))
    return Match(kept, remarks)


def register_labels(table: Table, returned: bool = False) -> None:
    """Number the labels of every column that may be data. ``returned`` says that they are those of runs."""
    for index in range(table.cells.shape[1]) if _may_hold_labels(table) else ():
        column = table.column(index)
        name = labels.list_of(column, table.categories)
        if name is not None and returned:
            table.categories.take_returned({name: column.labels})


def _by_name(table: Table, names: Sequence[str]) -> Match:
    kept = table.select(names)
    used = set(kept.columns)
    return Match(
        kept, _left_out(table, [index for index, place in enumerate(table.columns) if place in used])
    )


def _may_hold_labels(table: Table) -> bool:
    return table.cells.dtype == object and bool(table.categories.stated or TEXT in table.whole.kinds)


def _data_columns(table: Table, with_text: bool, named: list[int]) -> list[int]:
    """All but the columns of text, and but those of dates unless there is nothing else."""
    everything = list(range(table.cells.shape[1]))
    if table.cells.dtype != object or table.chosen or not np.isin(table.whole.kinds, (TEXT, DATE)).any():
        return everything
    categories = table.categories

    def is_data(index: int) -> bool:
        column = table.column(index)
        if column.holds != TEXT:
            return column.holds == NUMBER
        known = labels.known_list(column, categories)
        wanted = with_text and labels.may_be_categories(column) and not column.names_rows
        return wanted or known in categories.stated or known in categories.returned

    kept = [index for index in everything if index in named or is_data(index)]
    kept = kept or [index for index in everything if table.column(index).holds == DATE]
    empty = [index for index in everything if table.column(index).holds == EMPTY]
    return sorted({*kept, *empty}) if kept else everything


def _names_rows(table: Table, index: int) -> bool:
    """Whether the column is the first one, and only tells the rows apart."""
    first = table.columns[index] == table.whole.columns[0] or (index == 0 and not table.chosen)
    column = table.column(index)
    return first and not table.chosen and (column.names_rows or column.counts(slice(None)))


def _left_out(table: Table, kept: list[int]) -> list[tuple[str, bool]]:
    """A doubt for every column that is lost, but for row names and dates."""
    lost = sorted(set(range(table.cells.shape[1])) - set(kept))
    remarks = []
    numbers = []
    for index in lost:
        column = table.column(index)
        first = column.cells[(column.kinds > spelling.MISSING).argmax()]
        if column.holds == DATE:
            remarks.append((f"{table.label(index)} holds dates{quoted([first])}, and is left out.", False))
        elif _names_rows(table, index) or column.holds == EMPTY or column.is_calendar:
            continue
        elif column.holds == TEXT:
            sentence = f"{table.label(index)} holds text{quoted([first])}, and is left out"
            remarks.append((f"{sentence}. Name the columns to read with columns=.", True))
        else:
            numbers.append(table.label(index))
    if numbers:
        sentence = f"Left out {listed(numbers)}, for which the simulator has no name"
        remarks.append((f"{sentence}. To confirm that, name the columns to read with columns=.", True))
    return remarks


def _odd_columns(table: Table) -> list[tuple[str, bool]]:
    """Doubts about columns that are kept, and may be no data."""
    remarks = []
    for index, name in enumerate(table.names or []):
        if _TOTAL_NAME.fullmatch(name) and table.cells.shape[1] > 2:
            remarks.append(
                (f"Kept the column {name!r}. If it sums the others, leave it out with columns=.", True)
            )
        elif _DATE_NAME.search(name) and table.column(index).is_within(_FIRST_SERIAL, _LAST_SERIAL):
            sentence = f"Kept the column {name!r}, which seems to hold a spreadsheet's numbers for dates"
            remarks.append((f"{sentence}. If it is no data, leave it out with columns=.", True))
    return remarks


def _unambiguous(table: Table) -> Table:
    if table.names is None and table.row_names and min(table.cells.shape) > 1:
        texts = [name for name in table.row_names if spelling.kind(name) == TEXT]
        if texts:
            raise InputError(
                f"{table.source} is ambiguous: it has no header, and its rows begin with names such as "
                f"{texts[0]!r}, so each may be an observation or a variable. Add a header, or name the "
                "variables with columns=."
            )
    return table
