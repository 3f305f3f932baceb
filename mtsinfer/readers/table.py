"""Cells with names, from which columns are chosen and numbers are read."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.names import Names, differ_by_suffix, key, shown
from mtsinfer.readers import labels, spelling
from mtsinfer.readers.account import Account, listed, quoted, span
from mtsinfer.readers.columns import CellError, Column, Conventions, Surroundings, plain_numbers
from mtsinfer.readers.spelling import MISSING, NUMBER, SPOILT, TEXT
from mtsinfer.running.blanks import marked
from mtsinfer.running.categories import Categories

MOST_BYTES = 50 * 10**6
MOST_VALUES = 5 * 10**6
_GAP_REMEDY = (
    'Fill it in, or give missing="ignore" if it was not observed. If it is a result, such as a timeout, give '
    'missing="outcome", and have the simulator return NaN for the same'
)
_OR_RESULT = ', or missing="outcome" if it is a result such as a timeout'
_LIMIT_REMEDY = (
    'If it lies beyond what can be measured, give missing="outcome", and have the simulator return NaN for '
    "the same. "
)


@dataclass(frozen=True)
class Table:
    """Attributes:
    cells: ``(rows, columns)`` of numbers and stripped text.
    source: what to call the table in a message.
    rows, columns: where each row and column stands in the source, counted from 1.
    names, row_names: None where the source has none.
    shape: that of the source, if it has more than two axes.
    spacers: those of ``rows`` that are empty, and may be layout. They count only with ``missing=``.
    nouns: what the source calls the rows and the columns, which transposing swaps.
    cut_from: the whole table, if this is a part. A column is read once, there, whatever part asks for it.
    chosen: whether the columns were asked for, so that none is left out.
    known_kinds: those of the cells of a whole table, if they have been found already.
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
    categories: Categories = field(default_factory=Categories)
    account: Account = field(default_factory=Account)
    cut_from: "Table | None" = None
    chosen: bool = False
    known_kinds: np.ndarray | None = None

    @property
    def notes(self) -> list[str]:
        """What was read and what was left out, by this table and all that share its source."""
        return [*self.account.summary, *self.account.remarks]

    @property
    def whole(self) -> "Table":
        return self.cut_from or self

    @cached_property
    def kinds(self) -> np.ndarray:
        if self.cut_from is not None:
            return self.whole.kinds[self._own_cells]
        return spelling.kinds(self.cells) if self.known_kinds is None else self.known_kinds

    def find_all(self, name: str) -> list[int]:
        return self._names.find(name)

    def find(self, name: str) -> int | None:
        """The position of the column called ``name``."""
        found = self.find_all(name)
        if len(found) > 1:
            raise InputError(
                f"{self.source} has {len(found)} columns named {name!r}: "
                f"{listed([self.label(index) for index in found])}. Rename all but one."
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
                    f"{self.source} has only {self.label(position)} for both {asked[position]!r} and "
                    f"{column!r}. Give each a column of its name."
                )
        return dataclasses.replace(
            self,
            cells=self.cells[:, positions],
            columns=[self.columns[position] for position in positions],
            names=self.names and [self.names[position] for position in positions],
            shape=(),
            cut_from=self.whole,
            chosen=True,
        )

    def without_columns(self, dropped: Sequence[int]) -> Self:
        """Without the columns at these positions in the source."""
        kept = [index for index, place in enumerate(self.columns) if place not in dropped]
        return dataclasses.replace(self.select(kept), chosen=self.chosen)

    def with_all_columns(self) -> Self:
        whole = self.whole
        return dataclasses.replace(
            self,
            cells=whole.cells[self._own_rows],
            columns=whole.columns,
            names=whole.names,
            cut_from=whole,
            chosen=False,
        )

    def at_rows(self, kept: np.ndarray) -> Self:
        """The rows at these positions, counted from 0."""
        return dataclasses.replace(
            self,
            cells=self.cells[kept],
            rows=self._row_numbers[kept].tolist(),
            row_names=self.row_names and [self.row_names[row] for row in kept],
            cut_from=self.whole,
        )

    def without_rows(self, dropped: np.ndarray) -> Self:
        """Without the rows where ``dropped`` is true."""
        return self.at_rows(np.flatnonzero(~dropped))

    def settled(self) -> Self:
        """As a whole table of its own, on whose reading the cells that were cut off have no bearing."""
        return dataclasses.replace(self, cut_from=None, known_kinds=self.kinds)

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
            cut_from=None,
            chosen=False,
            known_kinds=None,
        )

    def numbers(self, missing: str | None = None, gaps: str | None = None) -> np.ndarray:
        """The cells as float64, or an error that names the first one that is no finite number.

        Args:
            missing: ``"ignore"`` gives NaN for a cell that was not observed. ``"outcome"`` gives a
                blank for it, and for one such as ``<0.1``.
            gaps: the remedy for a missing value, where ``missing="ignore"`` would be none.
        """
        if not (missing is None or (isinstance(missing, str) and missing in ("ignore", "outcome"))):
            raise InputError(f'missing must be None, "ignore" or "outcome", not {missing!r}.')
        table = self if missing else self.without_spacers(may_be_steps=gaps is None)
        values = table.floats(missing == "outcome", "" if gaps else _LIMIT_REMEDY)
        for row, column in np.argwhere(np.isinf(values) if missing else ~np.isfinite(values))[:1]:
            cell, place = table.cells[row, column], table.place(row, column)
            if np.isinf(values[row, column]):
                raise InputError(f"{place}: the value is infinite, and must be finite. Correct it.")
            what = (
                "NaN, not a finite number" if not isinstance(cell, str) else repr(cell) if cell else "empty"
            )
            remedy = gaps or _GAP_REMEDY
            raise InputError(f"{place}: the value is missing ({what}). {remedy}.")
        unseen = np.isnan(values)
        if missing == "outcome":
            self._note_outcomes(unseen)
            self.account.warn(self.source)
            return marked(values)
        if unseen.all():
            raise InputError(f"{self.source} has no observed value: every cell is missing. Check the data.")
        if unseen.any():
            where = span(self.nouns[0], self._row_numbers[unseen.any(1)])
            self.account.note(f"Not observed: {unseen.sum():,} of {unseen.size:,} cells, in {where}.")
        self.account.warn(self.source)
        return values

    def without_spacers(self, may_be_steps: bool = True) -> Self:
        if not (empty := set(self.spacers).intersection(self.rows if self.spacers else ())):
            return self
        advice = '. If that marks a missing step, give missing="ignore"' + _OR_RESULT if may_be_steps else ""
        self.account.skip(empty, f"empty{advice}", doubt=True)
        return self.without_rows(np.isin(self.rows, self.spacers))

    def floats(self, limits: bool = False, remedy: str = "") -> np.ndarray:
        """The cells as float64, with NaN for those that are missing, or an error for one that is neither.

        With ``limits``, a cell such as ``<0.1`` counts as missing. Otherwise its error has the ``remedy``.
        """
        if self.cells.size == 0:
            raise InputError(f"{self.source} is empty: it holds no numbers. Give at least one observation.")
        if self.cells.dtype.kind == "c":
            raise InputError(f"{self.source} is complex. Give real numbers, or a summary that makes them.")
        whole = self.whole
        if self.cells.dtype != object:
            values = self.cells.astype(np.float64)
        elif not self.categories.stated and whole._plain is not None:
            values = whole._plain[self._own_cells]
        else:
            values = np.stack(
                [self._values(index, limits, remedy) for index in range(self.cells.shape[1])], 1
            )
        self._sum_up()
        return values

    def column(self, index: int) -> Column:
        """That column of the whole table, with all its rows."""
        whole = self.whole
        place = whole._places[self.columns[index]]
        if place not in whole._read:
            name = whole.names[place] if whole.names else ""
            whole._read[place] = Column(whole.cells[:, place], whole.kinds[:, place], name, whole._around)
        return whole._read[place]

    def label(self, column: int) -> str:
        return f"{self.nouns[1]} {self.columns[column]}{quoted([self.names[column]] if self.names else [])}"

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, {self.nouns[0]} {self.rows[row]}, {self.label(column)}"

    @cached_property
    def _names(self) -> Names:
        return Names(self.names or [])

    @cached_property
    def _places(self) -> dict[int, int]:
        return {place: index for index, place in enumerate(self.columns)}

    @cached_property
    def _row_numbers(self) -> np.ndarray:
        return np.asarray(self.rows, dtype=int)

    @cached_property
    def _own_rows(self) -> np.ndarray:
        """Where the rows stand in the whole table."""
        whole = self.whole
        return whole._row_order[
            np.searchsorted(whole._row_numbers, self._row_numbers, sorter=whole._row_order)
        ]

    @property
    def _own_cells(self) -> tuple[np.ndarray, ...]:
        return np.ix_(self._own_rows, np.array([self.whole._places[at] for at in self.columns], dtype=int))

    @cached_property
    def _row_order(self) -> np.ndarray:
        return self._row_numbers.argsort(kind="stable")

    @cached_property
    def _read(self) -> dict[int, Column]:
        return {}

    @cached_property
    def _around(self) -> Surroundings:
        return Surroundings(self.cells, self.kinds, self.conventions)

    @cached_property
    def _plain(self) -> np.ndarray | None:
        """All values at once, for a clean table that is too wide to go through column by column."""
        wide = self.cells.shape[1] > len(self.cells) and (self.kinds == NUMBER).all()
        return plain_numbers(self.cells, self.conventions) if wide else None

    def _values(self, index: int, limits: bool, remedy: str) -> np.ndarray:
        column = self.column(index)
        try:
            if listed_as := labels.list_of(column, self.categories):
                self.account.doubt_spelling(column.labels)
                return labels.numbered(column, self._own_rows, listed_as, self.categories)
            values = column.values[self._own_rows]
            found = column.kinds[self._own_rows]
            for at in np.flatnonzero(np.isnan(values) & (found > MISSING)):
                row = self._own_rows[at]
                is_limit = spelling.is_limit(column.cells[row])
                if is_limit and limits:
                    continue
                fault = (
                    "is not a number"
                    if found[at] in (TEXT, SPOILT)
                    else "is unlike the column's other values"
                )
                raise CellError(
                    row,
                    f"{str(column.cells[row])[:60]!r} {fault}. {remedy * is_limit}"
                    "Correct it, write NA if it is missing, or name the columns to read with columns=.",
                )
        except CellError as error:
            row = self.whole.rows[error.args[0]]
            raise InputError(
                f"{self.source}, {self.nouns[0]} {row}, {self.label(index)}: {error.args[1]}"
            ) from None
        for remark, doubt in column.remarks:
            self.account.note(f"{self.label(index)} {remark}.", doubt)
        return values

    def _note_outcomes(self, blank: np.ndarray) -> None:
        if not blank.any():
            return
        where = span(self.nouns[0], self._row_numbers[blank.any(1)])
        self.account.note(f"Taken as outcomes: {blank.sum():,} of {blank.size:,} cells, in {where}.")
        if loose := set(self.spacers).intersection(self.rows if self.spacers else ()):
            where = span(self.nouns[0], sorted(loose))
            self.account.note(f"The empty {where} may be layout. If so, remove them.", doubt=True)
        for index in range(blank.shape[1]) if self.cells.dtype == object else ():
            cells = self.cells[blank[:, index], index]
            forms = {"".join(cell.split()) if spelling.is_limit(cell) else "empty" for cell in cells}
            if len(forms) > 1:
                self.account.note(
                    f"{self.label(index)} has cells that are {listed(sorted(forms))}, and all count as the "
                    "same outcome. To tell them apart, add a column that says which it was.",
                    doubt=True,
                )

    def _sum_up(self) -> None:
        whole, used = self.whole, self.account.used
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
            choices = shown(self.names) if self.names else f"no header, so positions 0 to {width - 1}"
            raise InputError(
                f"{self.source} has no column {column!r}. Choose from its columns: {choices}."
                f"{self.account.on_spelling(self.names or [])}"
            )
        if key(own := self.names[position]) != key(str(column)):
            self.account.note(
                f"{self.label(position)} is taken for {column!r}.", differ_by_suffix(own, str(column))
            )
        return position


def from_array(array: np.ndarray, source: str, **labels: Any) -> Table:
    """A table of a vector as one column, of a matrix, or of a stack of arrays with one in each row."""
    require_small(array.size, source)
    cells = array.reshape(len(array), array[:1].size) if array.ndim and len(array) else array.reshape(-1, 1)
    if cells.dtype.kind == "m":
        cells = np.char.mod("%.9f s", cells / np.timedelta64(1, "s"))
        cells[cells == "nan s"] = "NaT"
    if cells.dtype.kind in "USM":
        cells = np.char.strip(cells.astype(str)).astype(object)
    if cells.dtype.kind not in "biufcO":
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
