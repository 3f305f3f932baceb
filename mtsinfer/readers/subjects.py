"""Splitting a table by the column that says whose rows they are."""

import dataclasses
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.readers.shaping import as_columns, as_table, chosen
from mtsinfer.readers.table import Table


def split_by(
    source: Any, by: str, names: list[str], columns: Any, reading: Mapping[str, Any]
) -> dict[str, Table]:
    """Each subject's rows without the column ``by``, in the order of their first appearance.

    Args:
        names: the simulator's names for its outputs.
        columns: those to keep. By default they are all the others.
        reading: how to read the file.
    """
    table = as_table(source, [by, *names], **reading)[0].without_spacers()
    if table.names is None or (position := table.find(by)) is None:
        raise InputError(
            f"by={by!r} is no column of {table.source}, which has "
            f"{', '.join(table.names[:30]) if table.names else 'no header'}. Check the name."
        )
    labels = np.array([_label(cell) for cell in table.cells[:, position]])
    if (labels == "").any():
        raise InputError(
            f"Row {table.rows[int((labels == '').argmax())]} of {table.source} has no {by}. Fill it in."
        )
    _warn_of_like_names(list(dict.fromkeys(labels.tolist())), table.source)
    others = table.select([index for index in range(table.cells.shape[1]) if index != position])
    others = dataclasses.replace(others, whole=None, chosen=False)
    parts = {str(label): others.without_rows(labels != label) for label in dict.fromkeys(labels)}
    return (
        parts
        if columns is None
        else {label: chosen(part, as_columns(columns)) for label, part in parts.items()}
    )


def _label(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return unicodedata.normalize("NFKC", str(cell))


def _warn_of_like_names(labels: list[str], source: str) -> None:
    first: dict[str, str] = {}
    for label in labels:
        other = first.setdefault(" ".join(label.casefold().split()).rstrip(".,;"), label)
        if other != label:
            warnings.warn(
                f"{source} has both {other!r} and {label!r}, which get a posterior each. "
                "If they are the same, spell them alike.",
                stacklevel=3,
            )
