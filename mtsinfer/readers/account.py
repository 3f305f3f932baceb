"""The account of a reading: what was used, what was left out and why, and what is in doubt."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

# A sentence lists so many rows or names, and counts the rest.
_MOST_LISTED = 8


class Account:
    """Shared by a table and all that are cut from it, so any of them can tell the whole story."""

    def __init__(self) -> None:
        self.used: set[int] = set()
        self.summary: list[str] = []
        self.remarks: dict[str, None] = {}
        self._doubts: list[str] = []

    def note(self, sentence: str, doubt: bool = False) -> None:
        """``doubt`` says that another reading is plausible, and would give other numbers."""
        sentence = sentence[0].upper() + sentence[1:]
        if doubt and sentence not in self.remarks:
            self._doubts.append(sentence)
        self.remarks[sentence] = None

    def skip(self, rows: Iterable[int], reason: str, cells: Iterable[Any] = (), doubt: bool = False) -> None:
        """Note that rows, counted from 1, are left out. ``cells`` are those of the first."""
        if rows := sorted(rows):
            self.note(f"Left out {span('row', rows)}{quoted(cells)}: {reason}.", doubt)

    def warn(self, source: str) -> None:
        while self._doubts:
            warnings.warn(f"{source}: {self._doubts.pop(0)}", stacklevel=2)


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
