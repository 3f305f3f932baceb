"""Text files: their encoding, and what parts their columns."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from mtsinfer import names
from mtsinfer.errors import InputError
from mtsinfer.readers import layout, spelling, times
from mtsinfer.readers.account import Account
from mtsinfer.readers.sheet import Sheet, count_rows
from mtsinfer.readers.spelling import NUMBER, TEXT
from mtsinfer.readers.table import Table, require_small

# Never in a text, so each line is one cell.
_WHOLE_LINES = "\x1f"
# The separator is judged by so many lines, and so many characters of each.
_SAMPLE, _LONGEST = 500, 2000
_LETTER = r"[^\W\deE]"
_WORD = r'(?:^ *# +)?(?:"[^"]*"|[^ \t]+)'
# Ways to split a line at spaces: into words; keeping timestamps, or units, whole; and at wide gaps only.
_WORDS, _STAMPS, _UNITS, _PHRASES = (
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        _WORD,
        rf"(?:{times.STAMP.pattern})(?![^ ])|{_WORD}",
        rf"{_WORD}(?: [(\[][^)\]]*[)\]])?",
        r"\S+(?: \S+)*",
    )
)


def read_text(text: str, source: str, wanted: Sequence[str], account: Account) -> Table:
    text = text.rstrip("\n ")
    require_small(text.count("\n") + 1, source)
    declared = re.match(r'"?sep=([^"])"?\n', text, re.IGNORECASE)
    text = text[declared.end() - 1 :] if declared else text
    separator = declared[1] if declared else _separator(text, source, wanted, account)
    require_small(_count_cells(text, separator), source)
    if '"' in text:
        # pandas writes a missing value in a single column as "", which must not pass for an empty row.
        text = re.sub(r'\n""$(?!\n+"?[^\W\d])', "\nNA", "\n" + text, flags=re.MULTILINE)
        # A lone quotation mark in a comment would swallow the lines below.
        text = re.sub(
            r"\n#.*", lambda line: line[0].replace('"', "") if line[0].count('"') % 2 else line[0], text
        )[1:]
    if separator != " " and _has_plain_lines(text, separator):
        grid, kinds, fields = _cut_plainly(text, separator, source)
    else:
        rows = list(_split_at_spaces(text, source) if separator == " " else _split(text, separator, source))
        fields = np.array([len(row) for row in rows])
        grid = _grid(list(itertools.chain.from_iterable(rows)), fields, source, needs_tidying=True)
        kinds = spelling.kinds(grid)
    return layout.from_sheet(Sheet(grid, source, wanted, account, separator, fields, kinds))


def _has_plain_lines(text: str, separator: str) -> bool:
    """Whether no quotation marks hide a separator, a line's end or another of their kind."""
    if '"' not in text:
        return True
    parts = text.split('"')
    inside = "".join(parts[1::2])
    return len(parts) % 2 == 1 and separator not in inside and "\n" not in inside and '""' not in text


def _cut_plainly(text: str, separator: str, source: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells, their kinds and each row's length. Lines that differ only in digits are judged once."""
    codes, forms = pd.factorize(np.array(spelling.same_digits(text).split("\n"), dtype=object))
    lengths = np.array([form.count(separator) + 1 for form in forms])
    joined = separator.join(forms)
    needs_tidying = spelling.has_wrapped_cells(joined, separator)
    small = _grid(joined.split(separator), lengths, source, needs_tidying)
    kinds = spelling.kinds_of_forms(small.ravel().tolist()).reshape(small.shape)
    fields = lengths[codes]
    grid = _grid(text.replace("\n", separator).split(separator), fields, source, needs_tidying)
    return grid, kinds[codes], fields


def _grid(cells: list[str], fields: np.ndarray, source: str, needs_tidying: bool) -> np.ndarray:
    """The cells in rows of these lengths, filled up with empty ones."""
    width = max(fields.max(), 1)
    require_small(len(fields) * width, source)
    flat = np.fromiter(spelling.tidy_texts(cells) if needs_tidying else cells, object, len(cells))
    if fields.min() == width:
        return flat.reshape(-1, width)
    grid = np.full((len(fields), width), "", dtype=object)
    grid[np.arange(width) < fields[:, None]] = flat
    return grid


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _count_cells(text: str, separator: str) -> int:
    if separator != " ":
        return text.count(separator) + text.count("\n") + 1
    filled = np.frombuffer(text.encode(errors="replace"), np.uint8) > ord(" ")
    return int(np.count_nonzero(filled[1:] > filled[:-1])) + 1


def _split(text: str, separator: str, source: str) -> Iterator[list[str]]:
    # The last line comes back as a row of its own only if every quotation mark was closed.
    rows = csv.reader(
        itertools.chain(io.StringIO(text), ["\0\n"]), delimiter=separator, skipinitialspace=True
    )
    try:
        for row in rows:
            if row == ["\0"]:
                return
            yield row
    except csv.Error:
        pass
    raise InputError(f"{source} cannot be split into cells. Check its quotation marks.")


def _split_at_spaces(text: str, source: str) -> Iterator[list[str]]:
    """Spaces part the words of titles too, and leave no trace of an empty cell but its position."""

    def words(line: str, pattern: re.Pattern[str]) -> list[str]:
        return [word[0] for word in pattern.finditer(line)]

    def share(found: list[str]) -> float:
        return sum(spelling.kind(word.strip('"')) != TEXT for word in found) / max(len(found), 1)

    lines = text.split("\n")
    sample = [(line, words(line, _WORDS)) for line in lines[:_SAMPLE] if line.strip()]
    counts = Counter(len(found) for _, found in sample if share(found[:_SAMPLE]))
    width = max(counts, key=lambda count: (counts[count], count), default=1)
    first = next((at for at, (_, found) in enumerate(sample) if len(found) == width and share(found)), 0)
    header = next((line for line, found in sample[:first][::-1] if share(found) < 0.5), "")
    pattern, named = _WORDS, len(words(header, _UNITS))
    if width not in (named, len(words(header, _WORDS))):
        phrases = {len(words(line, _PHRASES)) for line in (header, sample[first][0], sample[-1][0])}
        if len(phrases) == 1 < min(phrases):
            pattern, width = _PHRASES, min(phrases)
        elif named == len(words(sample[first][0], _STAMPS)):
            pattern, width = _STAMPS, named
        elif named > width and named in counts:
            width = named
    full = [[word.span() for word in pattern.finditer(line)] for line, _ in sample]
    spans = np.array([each for each in full if len(each) == width]).reshape(-1, width, 2)
    begun = not header
    for number, line in enumerate(lines, 1):
        found = words(line, pattern)
        if found and len(found) != width:
            other = next((each for way in (_UNITS, _PHRASES) if len(each := words(line, way)) == width), None)
            if other:
                found = other
            elif not (begun and share(found) >= 0.5) or line.lstrip().startswith("#"):
                found = found if line == header and len(found) == width - 1 else [line]
            elif len(found) < width:
                found = _aligned(pattern.finditer(line), spans, f"{source}, row {number}")
        begun = begun or line == header
        yield found


def _aligned(words: Iterable[re.Match[str]], spans: np.ndarray, place: str) -> list[str]:
    """A short line's words in the columns that they stand under. ``spans`` are those of full lines."""
    starts, ends, cells = spans[..., 0].min(0), spans[..., 1].max(0), [""] * spans.shape[1]
    wide = (spans[:, 1:, 0] - spans[:, :-1, 1] > 1).any()
    for word in words:
        under = np.flatnonzero((starts < word.end()) & (word.start() < ends))
        # Single spaces align nothing.
        if len(under) != 1 or cells[under[0]] or not (wide or "  " in word.string):
            raise InputError(f"{place}: a value is missing, and nothing shows which. Write NA in its place.")
        cells[under[0]] = word[0]
    return cells


def _separator(text: str, source: str, wanted: Sequence[str], account: Account) -> str:
    # Judge by what is outside quotation marks, and by the lines with digits, which titles mostly lack.
    raw = dict(itertools.islice(_sample(text), _SAMPLE))
    bare = {number: _bare(line) for number, line in raw.items()}
    data = {number: line for number, line in bare.items() if re.search(r"(?<![^\W\d])\d", line)} or bare
    # A sentence with a year in it is no row, if other lines are.
    data = {
        number: line for number, line in data.items() if not re.search(r"[^\W\d]{2} +[^\W\d]{2}", line)
    } or data

    def most(pattern: str) -> bool:
        found = [re.search(pattern, line) is not None for line in data.values()]
        return 2 * sum(found) > len(found) or (2 * sum(found) == len(found) > 0 and found[-1])

    for separator in "\t;|":
        # A tab after a comma only lines the columns up.
        if most(r"[^,;]\t" if separator == "\t" else re.escape(separator)):
            return separator
    first = next(
        (number for number, line in data.items() if not re.search(_LETTER, line)), min(data, default=0)
    )
    above = next((number for number in reversed(bare) if number < first), None)
    comment = re.search(r"(?m)^#[^\d\n]*,[^\d\n]*$", text[:_LONGEST])
    header = bare[above] if above else comment[0] if comment else None
    if found := re.search(r"(?<!,)\t|;", header or ""):
        return found[0]
    values = {number: raw[number] for number in data if _may_be_one_value(raw[number], header)}
    if 2 * len(values) >= len(data) > 0 and not any(_is_row(data[number]) for number in data.keys() - values):
        return _one_or_two_columns(values, raw[above] if above else header, source, wanted, account)
    if most(",") and not most(r"^\S*\d( +[-+−]?\d+(,\d+)?([eE][-+]?\d+)?)+$"):
        return ","
    if most(r"\S +[-+−]?\.?\d"):
        return " "
    return "," if "," in (header or "") and any("," in line for line in data.values()) else _WHOLE_LINES


def _sample(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(_lines(text), 1):
        if len(line) > _LONGEST:
            line = line[:_LONGEST].rpartition(" ")[0] or line[:_LONGEST]
        if line.strip(" \t,;\n") and not re.match(r"#(?!\d)", line):
            yield number, line.strip(" \n")


def _bare(line: str) -> str:
    """Without what is in quotation marks, and without the spaces around separators."""
    line = re.sub(r'"[^"]*"', lambda found: _stand_in(found[0]), line) if '"' in line else line
    return re.sub(r" +([,;|])", r"\1", re.sub(r"([,;|]) +", r"\1", line)) if " " in line else line


def _stand_in(quoted: str) -> str:
    return "0.0" if spelling.kind(quoted[1:-1].strip()) == NUMBER else "text"


def _may_be_one_value(line: str, header: str | None) -> bool:
    found = spelling.kind(line)
    if "," in line and (found != NUMBER or not re.search(r"\d,\d", line)):
        return found in spelling.VALUES and "," not in (header or ",")
    return found in spelling.VALUES


def _is_row(line: str) -> bool:
    return re.search(_LETTER, line) is None and re.search("[, ]", line) is not None


def _one_or_two_columns(
    lines: dict[int, str], header: str | None, source: str, wanted: Sequence[str], account: Account
) -> str:
    """The separator where each line could be one value, as 1,5 and 1 234 can."""
    split = {
        at: line
        for at, line in lines.items()
        if re.search(r"\d[, ]\d", line) and spelling.kind(line) == NUMBER
    }
    if not split:
        return _WHOLE_LINES
    number, line = next(iter(split.items()))
    mark, texts = " " if re.search(r"\d \d", line) else ",", "\n".join(lines.values())
    parts = [] if header is None else re.sub(r'"[^"]*"', "name", header).split(mark)
    if len(parts) == 1 or any(
        names.Names([header or ""]).find(name) for name in wanted[:1] if name not in parts
    ):
        return _WHOLE_LINES
    if any(names.Names([part.strip() for part in parts[1:]]).find(name) for name in wanted[:2]):
        return mark
    proven = bool(re.search(r"(?m)^-0,|,0\d" if mark == "," else r"(?m) 0\d\d|^\S+$", texts))
    if proven and (mark == " " or not parts):
        return _WHOLE_LINES
    meaning = "a decimal comma" if mark == "," else "a space between thousands"
    doubt = f"row {number}: {line!r} is ambiguous, and may be two columns or have {meaning}."
    remedy = "Put a header above the values, with quotation marks around each name."
    if mark == " ":
        # One group of thousands in ten starts with 0, and a first column often counts the rows.
        counts = len(lines) > 2 and count_rows([each.split()[0] for each in lines.values()])
        one = bool(parts) and '"' not in str(header) and len(lines) < 20 and not counts
    elif parts:
        # In "Wait, min" above 2,5 the comma is not typed as the data's are.
        unit = names.may_be_unit(parts[-1].strip()) or parts[0].count("(") > parts[0].count(")")
        if not parts[-1].startswith(" ") and not (unit and proven):
            return mark
        one = unit or proven or len(split) < len(lines) or len(parts) > 2
    elif "." in texts or line.count(",") > 1:
        return mark
    elif one := bool(re.search(r"(?m)^[-+−]?\d+$|^[-+−]?\d\d?,\d{3}", texts)):
        raise InputError(f"{source}, {doubt} {remedy}")
    account.note(f"In {doubt} It is read as {'one column' if one else 'separate columns'}. {remedy}", True)
    return _WHOLE_LINES if one else mark
