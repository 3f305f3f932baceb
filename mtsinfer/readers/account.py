"""The account of a reading: what was used, what was left out and why, and what is in doubt."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

# A sentence lists so many rows or names, and counts the rest.
_MOST_LISTED = 8


class Account:
    """Shared by a table and all that are cut from it, so any of them can tell the whole story.

    Attributes:
        guessed_encoding: that of a text file, if nothing confirms it.
        advised: completes the advice in a warning, so that it works for this table.
    """

    def __init__(self) -> None:
        self.used: set[int] = set()
        self.summary: list[str] = []
        self.remarks: dict[str, None] = {}
        self.guessed_encoding: str | None = None
        self.advised: Callable[[str], str] = str
        # Each doubt, and whether the user has been warned of it.
        self._doubts: dict[str, bool] = {}

    def part(self) -> "Account":
        """The account of one group of rows. It starts as this one, and a doubt is a warning once for all."""
        part = copy.copy(self)
        part.used = set(self.used)
        part.remarks = dict(self.remarks)
        return part

    def note(self, sentence: str, doubt: bool = False) -> None:
        """``doubt`` says that another reading is plausible, and would give other numbers."""
        sentence = self.advised(sentence[0].upper() + sentence[1:])
        if doubt:
            self._doubts.setdefault(sentence, False)
        self.remarks[sentence] = None

    def on_spelling(self, texts: Iterable[str]) -> str:
        """Advice to add to a message, if the texts depend on a guess at the encoding."""
        if self.guessed_encoding is None or all(text.isascii() for text in texts):
            return ""
        return f" The text is read as {self.guessed_encoding}. If that is wrong, state its encoding=."

    def doubt_spelling(self, labels: Sequence[str]) -> None:
        if advice := self.on_spelling(labels):
            foreign = [label for label in labels if not label.isascii()]
            self.note(f"Check the spelling of {listed(foreign)}.{advice}", doubt=True)

    def skip(self, rows: Iterable[int], reason: str, cells: Iterable[Any] = (), doubt: bool = False) -> None:
        """Note that rows, counted from 1, are left out. ``cells`` are those of the first."""
        if rows := sorted(rows):
            self.note(f"Left out {span('row', rows)}{quoted(cells)}: {reason}.", doubt)

    def warn(self, source: str) -> None:
        for sentence in [sentence for sentence, warned in self._doubts.items() if not warned]:
            self._doubts[sentence] = True
            warnings.warn(f"{source}: {sentence}", stacklevel=2)


def span(noun: str, places: Iterable[int]) -> str:
    """As in "rows 2 to 4, 7"."""
    ordered = np.sort(np.fromiter(places, int))
    breaks = np.diff(ordered) > 1
    ends = zip(ordered[np.r_[True, breaks]], ordered[np.r_[breaks, True]], strict=True)
    runs = [f"{first} to {last}" if last > first else f"{first}" for first, last in ends]
    return f"{noun}{'s' * (len(ordered) > 1)} {listed(runs)}"


def listed(words: list[str]) -> str:
    rest = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def quoted(cells: Iterable[Any]) -> str:
    text = ", ".join(str(cell) for cell in cells if cell != "")
    return f" ({text[:50] + '…' * (len(text) > 50)!r})" if text else ""
