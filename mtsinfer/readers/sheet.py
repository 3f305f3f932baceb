"""The cells of a sheet or a text file, and what can be said of its rows before the table is found."""

import re
from collections.abc import Sequence

import numpy as np

from mtsinfer import names
from mtsinfer.readers import spelling
from mtsinfer.readers.account import Account, quoted, span
from mtsinfer.readers.spelling import DATE, EMPTY, MISSING, NUMBER, SPOILT, TEXT, VALUES

# The header is looked for in so many rows, and by so many of the wanted names.
SAMPLE, _MOST_WANTED = 200, 20


class Sheet:
    """Rows and columns are counted from 0 here, and from 1 in what the user is told.

    Attributes:
        grid: stripped text and numbers, where an empty cell is ``""``.
        wanted: names that the header is expected to have.
        separator, fields: for a text file, what parts its cells, and how many each line has.
        filled, comments, rows: the rows that are not empty, those that are comments, and the others.
        leading: the column of each row's first cell.
    """

    def __init__(
        self,
        grid: np.ndarray,
        source: str,
        wanted: Sequence[str],
        account: Account,
        separator: str = "",
        fields: np.ndarray | None = None,
        kinds: np.ndarray | None = None,
    ) -> None:
        self.grid, self.source, self.wanted, self.account = grid, source, wanted[:_MOST_WANTED], account
        self.separator = separator
        self.fields = np.full(len(grid), grid.shape[1]) if fields is None else fields
        self.kinds = spelling.kinds(grid) if kinds is None else kinds
        self.ends_empty = not self.kinds[-1].any()
        self._clear_asides()
        self.filled, self.leading = np.flatnonzero(self.kinds.any(1)), (self.kinds > EMPTY).argmax(1)
        self.comments = self._comments()
        self.rows = without(self.filled, self.comments)
        self._spacing = np.diff(self.filled).min(initial=len(grid))

    def judge_columns(self, rows: np.ndarray) -> None:
        """Set each column's ``usual`` kind, and which cells are values of it (``fits``) or ``named``."""
        self.usual = spelling.usual_kinds(self.kinds[rows])
        self.valued = self.usual != TEXT
        self.fits = self.valued & ((self.kinds == self.usual) | (self.kinds == SPOILT))
        self.named = self.valued & (self.kinds > spelling.MISSING) & ~self.fits

    def below(self, row: int) -> np.ndarray:
        return self.rows[np.searchsorted(self.rows, row, "right") :][:SAMPLE]

    def first_cell(self, row: int) -> str:
        return str(self.grid[row, self.leading[row]])

    def words(self, row: int) -> int:
        return sum(len(str(cell).split()) for cell in self.grid[row])

    def is_apart(self, row: int) -> bool:
        """Whether an empty row stands above it, other than one that stands above every row."""
        place = np.searchsorted(self.filled, row)
        return bool(place and row - self.filled[place - 1] > self._spacing)

    def is_units(self, row: int, surely: bool = False) -> bool:
        """Whether the row has units or a rule above the values. ``surely`` asks for ones that are known."""
        is_unit = names.is_unit if surely else names.may_be_unit
        texts = [str(cell) for cell in self.grid[row, self.valued] if cell not in ("", "-")]
        units = sum(is_unit(text) or bool(re.fullmatch(r"[-=_:]{3,}", text)) for text in texts)
        if any(spelling.kind(text) == MISSING and text.strip("-") for text in texts):
            return False
        return not self.fits[row].any() and 2 * units >= len(texts) > 0 and not self.is_labelled(row)

    def is_labelled(self, row: int) -> bool:
        """Whether the row has a label that a row of values has too, so that it is one of them."""
        columns = np.flatnonzero(~self.valued & (self.kinds[row] == TEXT))
        same = self.grid[:, columns] == self.grid[row, columns]
        same[row] = False
        return bool(self.fits[same.any(1)].any())

    def lacks_corner(self, row: int) -> bool:
        """Whether each row has one cell more than this one, and starts with a name, as R writes tables."""
        below, count = self.below(row), self.fields[row]
        below = below[self.fits[below].any(1)]
        if not len(below) or (self.fields[below] != count + 1).any() or not self.kinds[below, count].all():
            return False
        texts = [str(cell) for cell in self.grid[below, 0]]
        return self.usual[0] in (TEXT, DATE) or (max(count, len(texts)) > 1 and count_rows(texts))

    def matches(self, cells: np.ndarray) -> list[int]:
        """Where the wanted names stand among the cells."""
        header = names.Names([str(cell) for cell in cells] if self.wanted else [])
        return [found[0] for name in self.wanted if (found := header.find(name))]

    def show(self, rows: Sequence[int] | np.ndarray) -> str:
        return span("row", (row + 1 for row in rows)) + quoted(self.grid[rows[0]])

    def skip(self, rows: Sequence[int] | np.ndarray, reason: str, doubt: bool = False) -> None:
        if len(rows):
            self.account.note(f"Left out {self.show(rows)}: {reason}.", doubt)

    def _clear_asides(self) -> None:
        """Empty the blocks that an empty column parts from the table, such as "Mean, 3.4"."""
        used, numbers = np.flatnonzero(self.kinds.any(0)), self.kinds == NUMBER
        blocks = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)
        blocks = [block for block in blocks if numbers[:, block].any()]
        if len(blocks) < 2:
            return

        def rank(block: np.ndarray) -> tuple[bool, bool, int]:
            texts, own = self.kinds[:, block] == TEXT, numbers[:, block]
            headed = (texts & (own.cumsum(0) == 0)).any(0)[own.any(0)].all()
            return bool(self.matches(self.grid[:SAMPLE, block][texts[:SAMPLE]])), bool(headed), own.sum()

        ranks = [rank(block) for block in blocks]
        main = ranks.index(max(ranks))
        rows, (asked, has_header, _) = numbers[:, blocks[main]].any(1), ranks[main]
        for block, (wanted, headed, _) in zip(blocks, ranks, strict=True):
            own, labelled = numbers[:, block].any(1), TEXT in self.kinds[numbers[:, block].any(1), block[0]]
            unlike = (labelled or not headed) if (own != rows).any() else labelled and has_header > headed
            if unlike and not wanted and block is not blocks[main]:
                where = span("column", block + 1) + quoted(self.grid[own.argmax(), block])
                self.account.note(f"Left out {where}: beside the table, and no part of it.", not asked)
                self.grid[:, block], self.kinds[:, block] = "", EMPTY

    def _comments(self) -> np.ndarray:
        """The rows that start with #, unless that is part of a label such as the order number #1002."""
        rows = self.filled[self.kinds[self.filled, self.leading[self.filled]] == TEXT]
        marked = rows[np.array([cell[0] == "#" for cell in self.grid[rows, self.leading[rows]]], dtype=bool)]
        if not len(marked):
            return marked
        values = np.isin(self.kinds, VALUES)
        others = without(np.flatnonzero(values.any(1)), marked)
        if not len(others):
            return marked[~values[marked].any(1)]
        labelled = (spelling.usual_kinds(self.kinds[others]) == TEXT)[self.leading[marked]]
        fitting = (values[marked] & values[others].any(0)).any(1)
        data = [row for row in marked[labelled & fitting] if re.match(r"#\S", self.first_cell(row))]
        if worded := [row for row in data if not self.first_cell(row)[1].isdigit()]:
            remedy = "If it is a comment, put a space after the #"
            self.account.note(f"Kept {self.show(worded)} in spite of the #. {remedy}.", doubt=True)
        return without(marked, data)


def without(rows: np.ndarray, others: Sequence[int] | np.ndarray) -> np.ndarray:
    return rows[~np.isin(rows, others)]


def count_rows(texts: list[str]) -> bool:
    return any(texts == [str(start + row) for row in range(len(texts))] for start in (0, 1))
