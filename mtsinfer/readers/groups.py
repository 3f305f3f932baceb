"""Splitting a table by the column that says whose rows they are."""

import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.names import shown
from mtsinfer.readers.options import Reading
from mtsinfer.readers.sources import as_table, chosen, doubt_unit
from mtsinfer.readers.table import Table


def split_by(
    source: Any, by: str, names: Sequence[str] = (), reading: Reading | None = None
) -> dict[str, Table]:
    """Each group's rows without the column ``by``, in the order of their first appearance.

    The groups stay parts of one table, so that all share its number formats, its columns and its labels.

    Args:
        names: those of the outputs and the conditions, as far as they are known.
    """
    table, rows = rows_by(source, by, names, reading or Reading())
    return {
        label: dataclasses.replace(table.at_rows(np.array(own)), account=table.account.part())
        for label, own in rows.items()
    }


def rows_by(
    source: Any, by: str, names: Sequence[str], reading: Reading
) -> tuple[Table, dict[str, list[int]]]:
    """The table without the column ``by``, and the positions of each group's rows in it."""
    if not isinstance(by, str):
        raise InputError(f'by={by!r} is no name of a column. Give one, as in by="patient".')
    table = as_table(source, names, reading, by=by).without_spacers(may_be_steps=False)
    if table.names is None or (position := table.find(by)) is None:
        raise InputError(
            f"by={by!r} is no column of {table.source}, which has "
            f"{shown(table.names) if table.names else 'no header'}. Check the name."
            f"{table.account.on_spelling(table.names or [])}"
        )
    rows: dict[str, list[int]] = {}
    for row, cell in enumerate(table.cells[:, position].tolist()):
        rows.setdefault(_label(cell), []).append(row)
    if "" in rows:
        raise InputError(f"Row {table.rows[rows[''][0]]} of {table.source} has no {by}. Fill it in.")
    account = table.account
    account.used.add(table.columns[position])
    account.note(f"The {len(table.rows):,} rows make {len(rows):,} groups, by {table.label(position)}.")
    account.doubt_spelling(list(rows))
    _doubt_like_names(list(rows), table)
    others = chosen(table.without_columns([table.columns[position]]), reading.picked)
    doubt_unit([others.with_all_columns()], reading)
    account.warn(table.source)
    return others, rows


def _label(cell: Any) -> str:
    if isinstance(cell, float):
        # The shortest form that tells any two numbers apart.
        return "" if np.isnan(cell) else repr(float(cell)).removesuffix(".0")
    return unicodedata.normalize("NFC", str(cell))


def _doubt_like_names(labels: list[str], table: Table) -> None:
    first: dict[str, str] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;")
        if (other := first.setdefault(plain, label)) != label:
            table.account.note(
                f"There are both {other!r} and {label!r}, which are two groups. If they are the same, "
                "spell them alike.",
                doubt=True,
            )
