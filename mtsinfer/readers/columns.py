"""The values of one column, whose cells together settle what one alone leaves open."""

import calendar
import contextlib
import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mtsinfer.readers import spelling, times
from mtsinfer.readers.spelling import DATE, DURATION, EMPTY, MISSING, NUMBER, SPOILT, TEXT

# The rows of the other columns that are looked at, for their decimal mark and their kind.
_SAMPLE = 200
# Two numbers rise by one too often by chance.
_LEAST_COUNTED = 3
CALENDAR = {
    name[:length].casefold()
    for name in (*calendar.day_name, *calendar.month_name[1:])
    for length in (2, 3, 4, 9)
}
# Among numbers these mark a missing value, and among labels they are one.
_NONE = ("none", "nil")


class CellError(Exception):
    """Raised with the cell's row, and what is wrong with it."""


@dataclass(frozen=True)
class Conventions:
    """Attributes:
    separator: what parted the cells of a text file, which hints at its decimal mark.
    decimal, unit: as the user stated them.
    usual_decimal: the mark that the user stated for another table, which counts where this one shows none.
    """

    separator: str = ""
    decimal: str | None = None
    unit: str | None = None
    usual_decimal: str | None = None


@dataclass
class Surroundings:
    """The whole table, which has one decimal mark and one origin of time."""

    cells: np.ndarray
    kinds: np.ndarray
    conventions: Conventions

    @cached_property
    def proven_marks(self) -> set[str]:
        cells = self.cells[:_SAMPLE][self.kinds[:_SAMPLE] == NUMBER]
        return spelling.proven_marks(spelling.unadorned(cell)[0] for cell in cells if isinstance(cell, str))


def plain_numbers(cells: np.ndarray, conventions: Conventions) -> np.ndarray | None:
    """The values of clean cells, which need no look at each one."""
    if cells.dtype != object:
        return cells.real.astype(np.float64)
    flat = cells.ravel().tolist()
    try:
        text = " ".join(flat)
    except TypeError:
        text = " ".join(cell for cell in flat if isinstance(cell, str))
    sure = "." not in text or (conventions.decimal != "," and re.search(r"\.(?!\d{3}\b)\d|\b0\.", text))
    if sure and text.isascii() and not text.encode().translate(None, b"-+.0123456789eE "):
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, flat), np.float64, len(flat)).reshape(cells.shape)
    return None


@dataclass
class Column:
    """Attributes:
    remarks: how the values were read, each with whether that is in doubt.
    """

    cells: np.ndarray
    kinds: np.ndarray
    name: str
    around: Surroundings
    remarks: list[tuple[str, bool]] = field(default_factory=list)

    @property
    def conventions(self) -> Conventions:
        return self.around.conventions

    @cached_property
    def holds(self) -> int:
        """NUMBER if any cell is a measurement, or else DATE, TEXT or EMPTY."""
        counts = np.bincount(self.kinds, minlength=TEXT + 1)
        if counts[[NUMBER, DURATION, SPOILT]].any():
            return NUMBER
        return DATE if counts[DATE] else TEXT if counts[TEXT] else EMPTY

    @cached_property
    def usual(self) -> int:
        return int(spelling.usual_kinds(self.kinds[:, None])[0])

    @cached_property
    def labels(self) -> list[str]:
        """The different texts, in alphabetical order."""
        texts = {cell for cell in self.cells[self.kinds > MISSING] if isinstance(cell, str)}
        texts |= {cell for cell in self.cells[self.kinds == MISSING] if str(cell).casefold() in _NONE}
        return sorted(texts, key=lambda text: (text.casefold(), text))

    @property
    def names_rows(self) -> bool:
        """Whether each row has a label of its own."""
        if self.holds != TEXT or len(self.labels) < (self.kinds > MISSING).sum():
            return False
        return not any(spelling.is_measurement(label) for label in self.labels[:_SAMPLE])

    @property
    def is_calendar(self) -> bool:
        return self.holds == TEXT and all(label.casefold().rstrip(".") in CALENDAR for label in self.labels)

    def counts(self, rows: slice) -> bool:
        """Whether these rows hold whole numbers that rise by one."""
        if (self.kinds[rows] != NUMBER).any() or len(self.kinds[rows]) < _LEAST_COUNTED:
            return False
        values = plain_numbers(self.cells[rows], self.conventions)
        return values is not None and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())

    def is_within(self, low: float, high: float) -> bool:
        with contextlib.suppress(CellError):
            values = self.values[self.kinds == NUMBER]
            return len(values) > 0 and bool(((values >= low) & (values <= high)).all())
        return False

    @cached_property
    def values(self) -> np.ndarray:
        """NaN stands for every cell that is not of the column's kind."""
        self.remarks.clear()
        usual = max(spelling.VALUES, key=lambda each: (self.kinds == each).sum())
        if usual == NUMBER:
            numbers = self.kinds == NUMBER
            if (plain := plain_numbers(self.cells[numbers], self.conventions)) is None:
                return self._numbers()
            values = np.full(len(numbers), np.nan)
            values[numbers] = plain
            return values
        seconds = self._durations() if usual == DURATION else self._timestamps(self.kinds == DATE)
        unit = self.conventions.unit
        stated = f"is in the unit {unit!r}" if unit else 'is in seconds. State the unit, as in unit="min"'
        self.remarks.append((stated, unit is None))
        return seconds / times.SECONDS_IN[unit or "s"]

    def _durations(self) -> np.ndarray:
        texts = [str(cell) for cell in self.cells]
        minutes_first = re.search(r"(?<!:)\b(mm?|min):(ss?|sec)\b", self.name, re.I) is not None
        short = next(filter(times.has_two_parts, texts), None)
        if short and not minutes_first and not re.search(r"\bhh?:m", self.name, re.I):
            remedy = "End its name with (hh:mm) to confirm that, or with (mm:ss)"
            self.remarks.append((f"has {short!r} read as hours and minutes. {remedy}", True))
        seconds = np.array([0.0 if text == "0" else times.duration(text, minutes_first) for text in texts])
        falls = np.diff(seconds)[np.diff(seconds) < 0]
        if len(falls) and (falls < -43200).all() and np.nanmax(seconds) < 86400:
            self.remarks.append(
                ("seems to pass midnight, and starts again from 0 there. Add the dates", True)
            )
        return seconds

    def _timestamps(self, dated: np.ndarray) -> np.ndarray:
        # Arrivals and departures need one origin, even if they are read apart. A date of birth has another.
        def timed(cells: np.ndarray) -> bool:
            return any(re.search(r"\d:\d\d", str(cell).replace("00:00:00", "")) for cell in cells[:_SAMPLE])

        others = self.around.cells[:, spelling.usual_kinds(self.around.kinds[:_SAMPLE]) == DATE].T
        peers = [cell for other in others if timed(other) == timed(self.cells) for cell in other]
        seconds, own = np.full(len(dated), np.nan), set(self.cells)
        try:
            seconds[dated], earliest = times.elapsed(
                list(self.cells[dated]),
                [cell for cell in peers if cell not in own and times.is_date(str(cell))],
            )
        except times.DateError as error:
            raise CellError(dated.argmax(), f"{error}.") from None
        self.remarks.append((f"counts from the start of the day of {earliest!r}", False))
        return seconds

    def _numbers(self) -> np.ndarray:
        parts = [spelling.unadorned(cell) if isinstance(cell, str) else ("", "") for cell in self.cells]
        digits, signs = [part[0] for part in parts], np.array([part[1] for part in parts], dtype=object)
        mark = self.conventions.decimal or self._decimal_mark(digits)
        values = np.array(
            [
                spelling.parse(text, mark) if isinstance(cell, str) else cell
                for cell, text in zip(self.cells, digits, strict=True)
            ],
            dtype=np.float64,
        )
        if mark == "," and any("," in text for text in digits):
            self.remarks.append(("has decimal commas", False))
        for sign in filter(None, dict.fromkeys(signs)):
            if sign[0] in "*†‡":
                self.remarks.append(
                    (f"is read without the footnote mark {sign!r}. Check what it means", True)
                )
                continue
            # Beside money, a bare number is money too. Beside 5%, it may be a share or a percentage.
            unlike = (signs != sign) & (np.abs(values) > 0) & ((signs != "") | (sign == "%"))
            for row in np.flatnonzero(unlike)[:1]:
                raise CellError(row, f"{self.cells[row]!r} lacks the {sign} of other rows. Write all alike.")
            self.remarks.append(("is read as shares: 5% is 0.05" if sign == "%" else f"is in {sign}", False))
        return np.where(signs == "%", values / 100, values)

    def _decimal_mark(self, digits: list[str]) -> str:
        marks = spelling.proven_marks(digits)
        if len(marks) > 1:
            row = next(row for row, text in enumerate(digits) if spelling.proven_marks([text]) == {","})
            raise CellError(
                row,
                f"{digits[row]!r} is written for a decimal comma, but other rows have decimal points. "
                "Write all numbers alike.",
            )
        unsure = [row for row, text in enumerate(digits) if re.fullmatch(r"[-+]?\d+[.,]\d{3}", text)]
        if marks or not unsure:
            return marks.pop() if marks else "."
        text = digits[unsure[0]]
        used, other = (",", ".") if "," in text else (".", ",")
        meanings = {used: text.replace(",", "."), other: text.replace(used, "")}
        mark, doubt = self._likely_mark(used, other, digits, unsure, self.around.proven_marks)
        if mark is None or any(other in digits[row] for row in unsure):
            raise CellError(
                unsure[0],
                f"{text!r} is ambiguous, and may mean {meanings[other]} or {meanings[used]}. State the "
                'decimal mark with decimal="." or decimal=",".',
            )
        if doubt or mark != used:
            role = "a decimal mark" if mark == used else "a thousands mark"
            remedy = f'. If that is wrong, give decimal="{other if mark == used else used}"' * doubt
            self.remarks.append((f"has {role} in {text!r}, which is read as {meanings[mark]}{remedy}", doubt))
        return mark

    def _likely_mark(
        self, used: str, other: str, digits: list[str], unsure: list[int], proven: set[str]
    ) -> tuple[str | None, bool]:
        """The decimal mark of a column whose only marks are as in 1,234, and whether it is in doubt."""
        wholes = [abs(float(text)) for text in digits if re.fullmatch(r"[-+]?[1-9]\d*", text)]
        small = np.median([abs(spelling.parse(digits[row], used)) for row in unsure])
        # 987 is nearer to 1234 than to 1.234, by ratio.
        grouped = bool(wholes and max(wholes) < 1000 and np.median(wholes) > small * 1000**0.5)
        if len(proven) == 1:
            return min(proven), grouped and used in proven
        separator = self.conventions.separator
        if self.conventions.usual_decimal not in (None, separator):
            return self.conventions.usual_decimal, False
        if used == {",": ".", ";": ","}.get(separator):
            return used, grouped
        if grouped or used == separator:
            return other, True
        if used == "." and not (separator == ";" and wholes):
            return used, separator == ";"
        return None, True
