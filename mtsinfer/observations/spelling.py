"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_MISSING = re.compile(
    r"|na|n/a|n\.a\.?|[+-]?nan|<na>|nat|null|none|nil|missing|[-–—.?]{1,2}"
    r"|#(n/a|nv|null!|num!|ref!|value!|div/0!|name\?)",
    re.IGNORECASE,
)
_WORDS = {"true": "1", "false": "0", "inf": "inf", "+inf": "inf", "-inf": "-inf", "infinity": "inf"}
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b.*|\d{4}[-/]\d\d|\d{1,2}:\d\d.*")
_SIGNS: dict[int, Any] = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_SIGNS |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
# By decimal mark; the other mark, a space or an apostrophe may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_value(cell: str) -> bool:
    """Whether the cell is meant as a value, however badly, and not as a name."""
    garbled = re.fullmatch(r"[-+−<>~(=$€£ ]*[.,]?\d[\d.,' ]*[%$€£)*? ]*", cell) and not is_date(cell)
    return bool(cell) and (bool(garbled) or is_number(cell) or is_missing(cell))


def parse(cell: str, mark: str) -> float | None:
    """The cell's value with ``mark`` as the decimal mark, or None if it has none."""
    cell = _WORDS.get(cell.lower(), cell).translate(_SIGNS)
    if cell.endswith("inf") and cell in _WORDS:
        return float(cell)
    if not _NUMBER[mark].fullmatch(cell):
        return None
    digits = re.sub(r"[, ']" if mark == "." else r"[. ']", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def is_ambiguous(cell: str) -> bool:
    """Whether the cell's one mark may be decimal or may group thousands, as in 1,234."""
    return re.fullmatch(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}", cell) is not None


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some cell is no number."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            readable = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell.translate(_SIGNS))]
            if len(readable) == 1:
                marks.add(readable[0])
    return marks


def name_key(name: object) -> str:
    """A column's name without what people vary: letter case, spacing, and spaces for underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", str(name))).strip().casefold()
