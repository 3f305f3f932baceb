"""Cells with names, from which columns are chosen and numbers are read."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.readers import spelling
from mtsinfer.readers.account import Account, listed, quoted, span
from mtsinfer.readers.columns import CellError, Column, Conventions, plain_numbers
from mtsinfer.readers.names import Names, differ_by_suffix, key
from mtsinfer.readers.spelling import DATE, DURATION, MISSING, NUMBER, SPOILT, TEXT

MOST_BYTES = 50 * 10**6
MOST_VALUES = 5 * 10**6


@dataclass(frozen=True)
class Table:
    """Attributes:
    cells: ``(rows, columns)`` of numbers and stripped text.
    source: what to call the table in a message.
    rows, columns: where each row and column stands in the source, counted from 1.
    names, row_names: None where the source has none.
    shape: that of the source, if it has more than two axes.
    spacers: those of ``rows`` that are empty, and may be layout. They count only with ``missing="ignore"``.
    nouns: what the source calls the rows and the columns, which transposing swaps.
    whole: the table before any columns were chosen.
    chosen: whether the columns were asked for, so that none is left out as a label.
    """

    cells: np.ndarray
    source: str
    rows: Sequence[int]
    columns: Sequence[int]
    names: list[str] | None = None
    row_names: list[str] | None = None
    shape: tuple[int, ...] = ()
    spacers: Sequence[int] = ()
    nouns: tuple[str, str] = ("row", "column")
    conventions: Conventions = field(default_factory=Conventions)
    account: Account = field(default_factory=Account)
    whole: "Table | None" = None
    chosen: bool = False

    @property
    def notes(self) -> list[str]:
        """What was read and what was left out, by this table and all that share its source."""
        return [*self.account.summary, *self.account.remarks]

    def find(self, name: str) -> int | None:
        """The position of the column called ``name``."""
        found = self._names.find(name)
        if len(found) > 1:
            raise InputError(
                f"{self.source} has {len(found)} columns named {name!r}: "
                f"{listed([self._label(index) for index in found])}. Rename all but one."
            )
        return found[0] if found else None

    def has(self, names: Sequence[str]) -> bool:
        return self.names is not None and all(self.find(name) is not None for name in names)

    def select(self, columns: Sequence[str | int]) -> Self:
        """The columns with these names, or at these positions counted from 0."""
        positions = [self._position(column) for column in columns]
        asked: dict[int, str] = {}
        for column, position in zip(columns, positions, strict=True):
            if isinstance(column, str) and key(asked.setdefault(position, column)) != key(column):
                raise InputError(
                    f"{self.source} has only {self._label(position)} for both {asked[position]!r} and "
                    f"{column!r}. Give each a column of its name."
                )
        return dataclasses.replace(
            self,
            cells=self.cells[:, positions],
            columns=[self.columns[position] for position in positions],
            names=self.names and [self.names[position] for position in positions],
            shape=(),
            whole=self.whole or self,
            chosen=True,
        )

    def without_labels(self) -> Self:
        """Without the columns of text, and without those of dates unless there is nothing else."""
        if self.cells.dtype != object or self.chosen:
            return self
        found = spelling.kinds(self.cells)
        measured, dated = np.isin(found, (NUMBER, DURATION, SPOILT)).any(0), (found == DATE).any(0)
        kept = (measured if measured.any() else dated) | (found <= MISSING).all(0)
        if kept.all() or not (measured | dated).any():
            return self
        for index in np.flatnonzero(~kept).tolist():
            cell = str(self.cells[(found[:, index] > MISSING).argmax(), index])
            # "3 kg" is no label, but a measurement that cannot be read.
            doubt = not dated[index] and spelling.kind(cell.split()[0]) == NUMBER
            holds = "dates, which are read only if chosen" if dated[index] else "text"
            self.account.note(f"{self._label(index)} holds {holds}{quoted([cell])}, and is left out.", doubt)
        return self.select(np.flatnonzero(kept).tolist())

    def without_rows(self, dropped: np.ndarray) -> Self:
        """Without the rows where ``dropped`` is true."""
        kept = np.flatnonzero(~dropped)
        names = self.row_names and [self.row_names[row] for row in kept]
        return dataclasses.replace(
            self, cells=self.cells[kept], rows=np.asarray(self.rows)[kept].tolist(), row_names=names
        )

    def transposed(self) -> Self:
        table = self.without_rows(np.isin(self.rows, self.spacers)) if self.spacers else self
        return dataclasses.replace(
            table,
            cells=table.cells.T,
            rows=table.columns,
            columns=table.rows,
            names=table.row_names,
            row_names=table.names,
            shape=(),
            spacers=(),
            nouns=table.nouns[::-1],
            whole=None,
            chosen=False,
        )

    def numbers(self, missing: str | None = None) -> np.ndarray:
        """The cells as float64, or an error that names the first one that is no finite number.

        With ``missing="ignore"``, a cell that was not observed is NaN.
        """
        if not (missing is None or (isinstance(missing, str) and missing == "ignore")):
            raise InputError(f'missing must be None or "ignore", not {missing!r}.')
        table = self if missing else self.without_spacers()
        values = table.floats()
        for row, column in np.argwhere(np.isinf(values) if missing else ~np.isfinite(values))[:1]:
            cell, place = table.cells[row, column], table._place(row, column)
            if np.isinf(values[row, column]):
                raise InputError(f"{place}: the value is infinite, and must be finite. Correct it.")
            shown = (
                "NaN, not a finite number" if not isinstance(cell, str) else repr(cell) if cell else "empty"
            )
            raise InputError(
                f'{place}: the value is missing ({shown}). Fill it in, or give missing="ignore" if it was '
                "not observed."
            )
        gaps = np.isnan(values)
        if gaps.all():
            raise InputError(f"{self.source} has no observed value: every cell is missing. Check the data.")
        if gaps.any():
            where = span(self.nouns[0], np.asarray(self.rows)[gaps.any(1)])
            self.account.note(f"Not observed: {gaps.sum():,} of {gaps.size:,} cells, in {where}.")
        self.account.warn(self.source)
        return values

    def without_spacers(self) -> Self:
        if not (empty := set(self.spacers).intersection(self.rows if self.spacers else ())):
            return self
        self.account.skip(empty, 'empty. If that marks a missing step, give missing="ignore"', doubt=True)
        return self.without_rows(np.isin(self.rows, self.spacers))

    def floats(self) -> np.ndarray:
        """The cells as float64, with NaN for those that are missing, or an error for one of text."""
        if self.cells.size == 0:
            raise InputError(f"{self.source} is empty: it holds no numbers. Give at least one observation.")
        values = plain_numbers(self.cells, self.conventions)
        if values is None:
            values = np.stack([self._values(index) for index in range(self.cells.shape[1])], 1)
            unread = np.isnan(values)
            unread[unread] = spelling.kinds(self.cells[unread]) > MISSING
            for row, column in np.argwhere(unread)[:1]:
                cell = self.cells[row, column]
                fault = (
                    "is not a number"
                    if spelling.kind(cell) in (TEXT, SPOILT)
                    else "is unlike the column's other values"
                )
                raise InputError(
                    f"{self._place(row, column)}: {str(cell)[:60]!r} {fault}. Correct it, write NA if it is "
                    "missing, or name the columns to read with columns=."
                )
        self._sum_up()
        return values

    def column(self, index: int) -> Column:
        name = self.names[index] if self.names else ""
        return Column(self.cells[:, index], name, (self.whole or self).cells, self.conventions)

    @cached_property
    def _names(self) -> Names:
        return Names(self.names or [])

    def _values(self, index: int) -> np.ndarray:
        column = self.column(index)
        try:
            values = column.values()
        except CellError as error:
            raise InputError(f"{self._place(error.args[0], index)}: {error.args[1]}") from None
        for remark, doubt in column.remarks:
            self.account.note(f"{self._label(index)} {remark}.", doubt)
        return values

    def _sum_up(self) -> None:
        whole, used = self.whole or self, self.account.used
        used.update(self.columns)

        def columns(read: bool) -> str:
            found = [index for index, place in enumerate(whole.columns) if (place in used) == read]
            names = f" ({listed([repr(whole.names[index]) for index in found])})" if whole.names else ""
            return span(self.nouns[1], (whole.columns[index] for index in found)) + names if found else ""

        self.account.summary = [f"{self.source}: read {span(self.nouns[0], self.rows)} of {columns(True)}."]
        if others := columns(False):
            self.account.summary.append(f"Not used: {others}.")

    def _position(self, column: str | int) -> int:
        width = self.cells.shape[1]
        if isinstance(column, Integral) and 0 <= int(column) < width:
            return int(column)
        position = self.find(str(column))
        if position is None or self.names is None:
            choices = (
                ", ".join(self.names[:30]) if self.names else f"no header, so positions 0 to {width - 1}"
            )
            raise InputError(f"{self.source} has no column {column!r}. Choose from its columns: {choices}.")
        if key(own := self.names[position]) != key(str(column)):
            self.account.note(
                f"{self._label(position)} is taken for {column!r}.", differ_by_suffix(own, str(column))
            )
        return position

    def _label(self, column: int) -> str:
        return f"{self.nouns[1]} {self.columns[column]}{quoted([self.names[column]] if self.names else [])}"

    def _place(self, row: int, column: int) -> str:
        return f"{self.source}, {self.nouns[0]} {self.rows[row]}, {self._label(column)}"


def from_array(array: np.ndarray, source: str, **labels: Any) -> Table:
    """A table of a vector as one column, of a matrix, or of a stack of arrays with one in each row."""
    require_small(array.size, source)
    cells = array.reshape(len(array), array[:1].size) if array.ndim and len(array) else array.reshape(-1, 1)
    if cells.dtype.kind == "m":
        cells = np.char.mod("%.9f s", cells / np.timedelta64(1, "s"))
        cells[cells == "nan s"] = "NaT"
    if cells.dtype.kind in "USM":
        cells = np.char.strip(cells.astype(str)).astype(object)
    if cells.dtype.kind not in "biufO":
        raise InputError(f"{source} holds values of the type {cells.dtype}. Give real numbers.")
    shape = array.shape if array.ndim > 2 else ()
    return Table(cells, source, range(1, len(cells) + 1), range(1, cells.shape[1] + 1), shape=shape, **labels)


def require_small(
    values: int, source: str, remedy: str = "Keep only the rows and columns that you need"
) -> None:
    if values > MOST_VALUES:
        raise InputError(
            f"{source} is too large: it has too many cells, {values:,} or more, and the limit is "
            f"{MOST_VALUES:,}. {remedy}."
        )


def require_few_bytes(size: int, source: str, limit: int = MOST_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{source} is too large: the limit is {limit / 1e6:.0f} MB. Keep only the rows and columns that "
            "you need."
        )
