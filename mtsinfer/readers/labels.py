"""Columns of text that are data, such as left and right."""

import re

import numpy as np

from mtsinfer.names import shown
from mtsinfer.readers.columns import CellError, Column
from mtsinfer.readers.spelling import MISSING, TEXT, is_measurement, kind
from mtsinfer.running.categories import Categories, are_answers

# Text with more different labels than this is names or remarks, unless someone has listed them.
_MOST_LABELS = 20


def may_be_categories(column: Column) -> bool:
    """Whether the column is text that could be data."""
    if column.holds != TEXT or len(column.labels) > _MOST_LABELS:
        return False
    headed_or_repeating = bool(column.name) or len(column.labels) < (column.kinds > MISSING).sum()
    return headed_or_repeating and not any(is_measurement(label) or _is_row(label) for label in column.labels)


def _is_row(label: str) -> bool:
    """Whether it has numbers between separators, as a line that was not split has."""
    return re.search(r"[,;|\t]\s*[-+.]?\d|\d[,;|\t]", label) is not None


def own_name(column: Column) -> str:
    """What the list of a column's labels is called, also where the column has no name."""
    return column.name or " or ".join(column.labels)


def known_list(column: Column, categories: Categories) -> str | None:
    """The list of labels that the column is known to follow. One of plain numbers has their numbers."""
    if not categories.lists or not (column.holds == TEXT or categories.stated):
        return None
    name = categories.named(own_name(column))
    if column.holds == TEXT:
        return name or Categories(categories.stated).holding(column.labels)
    if name not in categories.stated:
        return None
    return name if TEXT in column.kinds or set(column.labels) & set(categories.stated[name]) else None


def list_of(column: Column, categories: Categories) -> str | None:
    """As :func:`known_list`, where a column of new labels makes a list of its own."""
    name = known_list(column, categories)
    if name is None and may_be_categories(column):
        name = own_name(column)
        categories.found[name] = column.labels
    return name


def numbered(column: Column, rows: np.ndarray, name: str, categories: Categories) -> np.ndarray:
    """The numbers of the labels in these rows, by the list ``name``."""
    listed = categories.lists[name]
    cells = column.cells[rows].tolist()
    numbers = {}
    for cell in dict.fromkeys(cells):
        is_label = cell in listed or cell in column.labels or kind(cell) > MISSING
        numbers[cell] = categories.number(name, str(cell)) if is_label else np.nan
        if numbers[cell] is None:
            raise CellError(
                rows[cells.index(cell)], f"{cell!r} is none of the labels {shown(listed)}. Correct it."
            )
    return np.array([numbers[cell] for cell in cells], dtype=np.float64)


def coding(column: Column, categories: Categories) -> tuple[str, bool] | None:
    """How a column's labels were numbered, and whether the simulator might number them otherwise."""
    name = known_list(column, categories)
    if name is None:
        return None
    listed = categories.lists[name]
    sentence = "holds categories: " + ", ".join(
        f"{label!r} is {categories.number(name, label):g}" for label in listed
    )
    if name in categories.stated or are_answers(listed):
        return sentence, False
    returned = categories.returned.get(name)
    if returned is None:
        return (
            f"{sentence}. If the simulator numbers them otherwise, list them in its order in its attribute "
            "categories, or write the numbers in the table"
        ), True
    strange = all(categories.number(name, label) == len(listed) for label in returned)
    if strange and max(len(returned), len(listed)) > 1:
        return f"{sentence}, but the runs have had only {shown(sorted(returned))}. Spell them alike", True
    return sentence, False
