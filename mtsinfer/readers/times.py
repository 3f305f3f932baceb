"""Durations, clock times and timestamps, as seconds."""

import math
import re

import numpy as np
import pandas as pd

SECONDS_IN = {
    name: seconds
    for seconds, names in {
        0.001: "ms millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for name in names.split()
}
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)? ?(?:([ap])\.?m\.?)?"
_AMOUNT = rf"(-?\d+(?:\.\d+)?) ?({'|'.join(sorted(SECONDS_IN, key=len, reverse=True))}|m)"
_DURATION = re.compile(rf"(?:p(?=.*t)t?)?(?P<amounts>(?:{_AMOUNT}[, t]*)*)(?P<clock>[-+]?{_CLOCK})?", re.I)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_LAST = r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)"
_DAY = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_YEAR_LAST}|\d\d?[- ]{MONTH}[- ]\d{{2,4}}|{MONTH} \d\d?,? \d{{4}}"
_ZONE = r"(?: ?(?:z|utc|gmt|[-+]\d\d:?\d\d|[-+]\d\d))"
STAMP = re.compile(rf"(?:{_DAY})(?:(?:t|,? ){_CLOCK}{_ZONE}?)?|\d{{4}}[-/]\d\d", re.I)


class DateError(ValueError):
    """The dates have no single reading."""


def is_date(cell: str) -> bool:
    return STAMP.fullmatch(cell) is not None


def is_duration(cell: str) -> bool:
    # Alone, "5 m" is more likely a length.
    return not math.isnan(duration(cell)) and not re.fullmatch(r"[-\d. ]+m", cell, re.I)


def has_two_parts(cell: str) -> bool:
    """Whether the cell may be hours and minutes, or minutes and seconds."""
    return re.fullmatch(r"[-+]?\d+:\d\d", cell) is not None


def duration(cell: str, minutes_first: bool = False) -> float:
    """The seconds in 0:03:15, 9:15 PM, 1h 30min, PT3M15S or 1 days 00:03:15, or NaN."""
    match = _DURATION.fullmatch(cell.lower().replace("\u202f", " "))
    if not match or not (match["amounts"] or match["clock"]):
        return math.nan
    amounts = [
        float(count) * SECONDS_IN.get(unit, 60) for count, unit in re.findall(_AMOUNT, match["amounts"])
    ]
    total = math.copysign(sum(map(abs, amounts)), amounts[0]) if amounts else 0.0
    if match["clock"]:
        first, second, third, fraction, half = match.groups("")[-5:]
        if not third and not half and (fraction or minutes_first):
            first, second, third = "0", first, second
        hours = float(first) % 12 + 12 * (half == "p") if half else float(first)
        clock = 3600 * hours + 60 * float(second) + float((third or "0") + fraction.replace(",", "."))
        total += -clock if match["clock"].startswith("-") else clock
    return total


def elapsed(cells: list[str], peers: list[str]) -> tuple[np.ndarray, str]:
    """The seconds since the midnight before the earliest of ``cells`` and ``peers``, and that one."""
    texts = pd.Series(cells + peers, dtype=object)
    zoned = texts.str.contains(rf":\d\d(?:[.,]\d+)?{_ZONE}$", case=False)
    if zoned[: len(cells)].nunique() > 1:
        raise DateError("some times have a time zone and others have none. Write them all alike")
    readings = []
    for month, day in (3, 1), (1, 3):
        ordered = texts.map(lambda text, month=month, day=day: _year_first(text, month, day))
        stamps = pd.to_datetime(ordered, format="mixed", utc=True, errors="coerce")
        if stamps.notna().any():
            earliest = stamps.idxmin()
            midnight = pd.to_datetime(pd.Timestamp(ordered[earliest]).normalize(), utc=True)
            seconds = (stamps[: len(cells)] - midnight).dt.total_seconds().to_numpy()
            readings.append((stamps.isna().sum(), seconds, texts[earliest]))
        if ordered.equals(texts):
            break
    best = [each for each in readings if each[0] == min(unread for unread, *_ in readings)]
    if len(best) > 1 and not np.array_equal(best[0][1], best[1][1], equal_nan=True):
        raise DateError(
            "the dates are ambiguous, as the day or the month may come first. Write them as 2024-03-01"
        )
    return best[0][1:] if best else (np.full(len(cells), np.nan), "")


def _year_first(text: str, month: int, day: int) -> str:
    match = re.match(_YEAR_LAST, text)
    if not match:
        return text
    month, day = (3, 1) if match[2] == "." else (month, day)  # Only day-first countries write points.
    year = match[4] if len(match[4]) == 4 else f"{20 if match[4] < '69' else 19}{match[4]}"
    valid = int(match[month]) <= 12
    return (
        f"{year}-{match[month]:0>2}-{match[day]:0>2}{text[match.end() :].replace(', ', ' ')}" if valid else ""
    )
