"""Text files: their encoding, and what parts their columns."""

import codecs
import io
import re
import warnings

import numpy as np
import pandas as pd

from mtsinfer.errors import InputError
from mtsinfer.observations import layout, spelling
from mtsinfer.observations.table import Table, require_small

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACES = r"\s+"
# Never in a text, so each line is one cell.
_WHOLE_LINES = "\x1f"


def decode(content: bytes, source: str) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if encoding is None and 4 * max(even, odd) > len(content[:2000]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else content.decode("cp1252", errors="replace")
    text = re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if re.search("[\0-\x08\x1f]", text):
        raise InputError(f"{source} is damaged or is no text. Save it as CSV, xlsx, npy, JSON or Parquet.")
    return text


def read_text(text: str, source: str) -> Table:
    # pandas writes a missing value in a single column as "", which must not pass for an empty row.
    text = re.sub(r'(?m)^""$(?!\n+"?[^\W\d])', "NA", text)
    text = re.sub(r"(?m)^[ ]*#[ ]+(?=\w)", "#", text)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    lines = (text[declared.end() - 1 :] if declared else text).split("\n")
    separator = declared[1] if declared else _separator(lines, source)
    width = max(len(line.split()) if separator == _SPACES else line.count(separator) + 1 for line in lines)
    require_small(width * len(lines), source)
    # A lone quotation mark in a comment would swallow the lines below.
    lines = [line.replace('"', "") if line.startswith("#") else line for line in lines]
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(lines) + "\n"),
            sep=separator,
            names=range(max(width, 1)),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(
            f"{source} cannot be split into cells ({error}). Check its quotation marks."
        ) from None
    grid = layout.tidy(frame, missing="")
    if separator == _SPACES:
        _join_titles(grid)
    return layout.from_grid(grid, source, semicolons=separator == ";")


def _join_titles(grid: np.ndarray) -> None:
    """Make one cell of each leading line that is no row of the table, as spaces have split it into words."""
    counts = (grid != "").sum(1)
    last = counts[counts > 0][-1]
    for row, count in zip(grid, counts, strict=True):
        words = row[:count]
        values = sum(map(spelling.is_value, words))
        if count and 2 * values >= count and (values == count or count == last):
            return
        if count and (values or count not in (last, last - 1)):
            row[:] = [" ".join(words), *[""] * (len(row) - 1)]


def _separator(lines: list[str], source: str) -> str:
    # Judge by what is outside quotation marks, and by the lines with digits, which titles mostly lack.
    bare = {
        number: re.sub(
            r"\s*([,;|])\s*", r"\1", re.sub(r'"[^"]*"', lambda found: _stand_in(found[0]), line.strip())
        )
        for number, line in _sample(lines)
    }
    data = {number: line for number, line in bare.items() if re.search(r"(?<![^\W\d])\d", line)} or bare

    def most(pattern: str) -> bool:
        found = [re.search(pattern, line) is not None for line in data.values()]
        return 2 * sum(found) > len(found) or (2 * sum(found) == len(found) > 0 and found[-1])

    for separator in "\t;|":
        if most(re.escape(separator)):
            return separator
    header = next((line for number, line in reversed(bare.items()) if number < min(data)), None)
    header = header or next((line for line in lines[:50] if re.fullmatch(r"#\D*,\D*", line)), None)
    if any(separator in (header or "") for separator in "\t;"):
        return "\t" if "\t" in (header or "") else ";"
    if most(r"^-?[1-9]\d{0,2}( \d{3})+([.,]\d+)?$") and header is not None and " " not in header:
        return _WHOLE_LINES
    if most(",") and not most(r"^\S*\d( +[-+−]?\d+(,\d+)?([eE][-+]?\d+)?)+$"):
        return _WHOLE_LINES if _has_decimal_commas(data, header, source) else ","
    if most(r"\S +[-+−]?\.?\d") and not most(r"^\S+ \d\d?:\d\d\S*$"):
        return _SPACES
    return (
        "," if any("," in line for line in bare.values()) and _has_short_rows(data, header) else _WHOLE_LINES
    )


def _sample(lines: list[str]) -> list[tuple[int, str]]:
    filled = [
        (number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;") and line[0] != "#"
    ]
    return filled[:500]


def _stand_in(quoted: str) -> str:
    return "0.0" if spelling.is_number(quoted[1:-1].strip()) else "text"


def _has_short_rows(data: dict[int, str], header: str | None) -> bool:
    return header is not None and "," in header and any("," in line for line in data.values())


def _has_decimal_commas(data: dict[int, str], header: str | None, source: str) -> bool:
    """Whether lines such as 1,5 hold one number each, and not two."""
    values = {number: line for number, line in data.items() if not re.search(r"[^\W\deE]", line)}
    single = r"[-+−]?(\d+|[1-9]\d{0,2}([. ]\d{3})+)(,\d+)?([eE][-+]?\d+)?"
    if not any("," in line for line in values.values()):
        return False
    if not all(re.fullmatch(single, line) for line in values.values()):
        return False
    if header is not None:
        return "," not in header
    if any(re.search(r"^-0,|,0\d", line) for line in values.values()):
        return True
    if any("." in line for line in values.values()):
        return False
    number, line = next((number, line) for number, line in values.items() if "," in line)
    doubt = f"{source}, row {number}: {line!r} is ambiguous, and may be two columns or have a decimal comma."
    remedy = "Put a header with a name for each column above the values."
    if any(re.search(r"^[-+−]?\d+$|^[-+−]?\d\d?,\d{3}", line) for line in values.values()):
        raise InputError(f"{doubt} {remedy}")
    warnings.warn(f"{doubt} It is read as two columns, as CSV defines. {remedy}", stacklevel=2)
    return False
