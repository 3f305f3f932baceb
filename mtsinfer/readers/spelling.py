"""What a cell holds, and numbers as people and spreadsheets spell them."""

import functools
import itertools
import math
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mtsinfer.readers import times

# The kinds of cell. SPOILT is meant as a number, but is none: "<5".
EMPTY, MISSING, NUMBER, DURATION, DATE, SPOILT, TEXT = range(7)
VALUES = (NUMBER, DURATION, DATE)

_WRAPPING = "\"'\u200b\ufeff"
_BETWEEN = "\0"
_SAME_DIGITS = bytes.maketrans(b"0123456789", b"1" * 10)
_PLAIN = re.compile(r"[-+]?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?")
_MISSING = re.compile(
    r"|na|n/a|n\.a\.?|[+-]?nan|<na>|nat|null|none|nil|missing|[-–—.?]{1,2}"
    r"|#(n/a|nv|null!|num!|ref!|value!|div/\d!|name\?)",
    re.IGNORECASE,
)
_SPOILT = re.compile(r"[-+−<>≤≥~≈(=$€£ ]*[.,]?\d[\d.,' ]*[%$€£)*? ]*|#{3,}|#[A-Z/\d]+[!?]")
_LIMIT = re.compile(
    r"[<>≤≥]=? ?(?:[-+−]?[.,]?\d[\d.,:]*(?:e[-+]?\d+)? ?%?|l?lo[dq]|uloq|m?dl)", re.IGNORECASE
)
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_SIGNS: dict[int, Any] = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_SIGNS |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_CURRENCY = r"(?:US|[ACR])?\$|[€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\.?|zł"
_ADORNED = re.compile(rf"([-+(]?)(?:({_CURRENCY}) ?)?([-+(]?[\d.,][\d.,' ]*?) ?({_CURRENCY}|%|[*†‡]+)?(\)?)")
# By decimal mark; the other mark, a space or an apostrophe may group thousands, and lakhs have two digits.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+{lakhs}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?"
    )
    for mark, other, lakhs in ((".", ",", r"|[1-9]\d?(?:,\d\d)+,\d{3}"), (",", ".", ""))
}


def tidy(cells: np.ndarray) -> np.ndarray:
    """Any objects as numbers or stripped text."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return value.strip().strip(_WRAPPING).strip()
        if value is None or value is pd.NA or value is np.ma.masked:
            return math.nan
        if isinstance(value, int) and value.bit_length() > 1023:
            return math.inf
        return value if isinstance(value, Real) and not isinstance(value, np.timedelta64) else str(value)

    return np.frompyfunc(cell, 1, 1)(cells)


def tidy_texts(texts: Iterable[str]) -> Iterable[str]:
    """As :func:`tidy`, and quicker."""
    return map(str.strip, map(str.strip, map(str.strip, texts), itertools.repeat(_WRAPPING)))


def has_wrapped_cells(text: str, separator: str) -> bool:
    """Whether tidying may change one of the cells that the separator parts."""
    edged = f"{separator}{text}{separator}"
    spaced = f"{separator} " in edged or f" {separator}" in edged
    plain = text.isascii() and text.replace(separator, " ").isprintable()
    return spaced or not plain or any(mark in text for mark in _WRAPPING)


def same_digits(text: str) -> str:
    return text.encode(errors="replace").translate(_SAME_DIGITS).decode()


def kind(cell: Any) -> int:
    if not isinstance(cell, str):
        return MISSING if cell != cell else NUMBER
    if _PLAIN.fullmatch(cell):
        return NUMBER
    if _MISSING.fullmatch(cell):
        return MISSING if cell else EMPTY
    if times.is_date(cell):
        return DATE
    digits = unadorned(cell)[0]
    if digits.lower() in _WORDS or any(number.fullmatch(digits) for number in _NUMBER.values()):
        return NUMBER
    if times.is_duration(cell):
        return DURATION
    return SPOILT if _SPOILT.fullmatch(cell) or is_limit(cell) else TEXT


def is_limit(cell: Any) -> bool:
    """Whether it only says that a value lay beyond a limit, as ``<0.1`` and ``<LOD`` do."""
    return isinstance(cell, str) and _LIMIT.fullmatch(cell) is not None


def kinds(cells: np.ndarray) -> np.ndarray:
    """The kind of each cell. Cells that differ only in their digits are of one kind, and are judged once."""
    if cells.dtype != object:
        return np.where(np.isnan(cells), MISSING, NUMBER).astype(np.int8)
    texts = cells.ravel().tolist()
    try:
        joined = _BETWEEN.join(texts)
    except TypeError:
        texts = [cell if isinstance(cell, str) else "nan" if cell != cell else "1" for cell in texts]
        joined = _BETWEEN.join(texts)
    forms = same_digits(joined).split(_BETWEEN)
    return kinds_of_forms(forms if len(forms) == len(texts) else texts).reshape(cells.shape)


def kinds_of_forms(forms: list[str]) -> np.ndarray:
    """The kinds of texts that repeat, as they do once their digits are all the same."""
    return np.fromiter(map(functools.cache(kind), forms), np.int8, len(forms))


def is_measurement(text: str) -> bool:
    """Whether it is as "3 kg", which is no label but a number that cannot be read."""
    return kind(text.split()[0]) == NUMBER


def usual_kinds(found: np.ndarray) -> np.ndarray:
    """For each column of kinds, the kind of value that most cells have from its first one on, or TEXT."""
    columns = np.ascontiguousarray(found.T)
    counts = np.stack([np.count_nonzero(columns == each, 1) for each in VALUES])
    begun = np.logical_or.accumulate((columns >= NUMBER) & (columns <= DATE), 1)
    enough = counts.max(0) >= np.maximum(np.count_nonzero(begun & (columns == TEXT), 1), 1)
    return np.where(enough, np.array(VALUES)[counts.argmax(0)], TEXT)


def unadorned(cell: str) -> tuple[str, str]:
    """The digits of a cell, and its currency, percent sign or footnote mark."""
    cell = cell if cell.isascii() else cell.translate(_SIGNS)
    match = _ADORNED.fullmatch(cell)
    if not match or bool(match[2]) == bool(match[4]) or ("(" in cell) != (")" in cell):
        return cell, ""
    return (match[1] + match[3]).replace("(", "-"), match[2] or match[4]


def parse(digits: str, mark: str) -> float:
    """The value with ``mark`` as the decimal mark, or NaN if there is none."""
    if not _NUMBER[mark].fullmatch(digits):
        return _WORDS.get(digits.lower(), math.nan)
    digits = re.sub(r"[, ']" if mark == "." else r"[. ']", "", digits)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some cell is no number."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            readable = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
            if len(readable) == 1:
                marks.add(readable[0])
    return marks
