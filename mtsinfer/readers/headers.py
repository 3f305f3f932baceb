"""Which row of a sheet is the header: the one with the wanted names, or else the one that looks like it."""

import re

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.readers import spelling
from mtsinfer.readers.sheet import SAMPLE, Sheet, without
from mtsinfer.readers.spelling import EMPTY, MISSING, NUMBER, TEXT, VALUES

_NAME_IT = "Name the columns with columns= to settle which row is the header"


def find_header(sheet: Sheet) -> int | None:
    """The header's row. It also has the sheet judge its columns."""
    header = _named_row(sheet) if sheet.wanted else None
    sheet.judge_columns(sheet.rows if header is None else sheet.rows[sheet.rows > header])
    if header is not None:
        return header
    fitting = sheet.rows[sheet.fits[sheet.rows].any(1)]
    if not len(fitting):
        return _above_labels(sheet)
    first = _after_preamble(sheet, fitting)
    headings = [row for row in sheet.rows[sheet.rows < first][:SAMPLE] if _is_heading(sheet, row)]
    if not (headings and _is_heading(sheet, headings[-1], whole=True)) and _is_numbered_header(sheet, first):
        return first
    if headings:
        return _among_stacked(sheet, headings[-1])
    above = sheet.comments[sheet.comments < first][-1:]
    return next((row for row in above if _comment_heads(sheet, row) and not sheet.fits[row].any()), None)


def _above_labels(sheet: Sheet) -> int | None:
    """The header of a table without values: the row with a wanted name, or a first row that is no label."""
    named = [row for row in sheet.rows[:SAMPLE] if sheet.matches(sheet.grid[row])]
    first = [row for row in sheet.rows[:1] if TEXT in sheet.kinds[row]]
    for row in named[:1] or first:
        repeats = (sheet.grid[sheet.below(row)] == sheet.grid[row]) & (sheet.kinds[row] == TEXT)
        if named or not repeats.any():
            return row
    return None


def _named_row(sheet: Sheet) -> int | None:
    """The row that has most of the wanted names above columns of values."""
    top = sheet.filled[:SAMPLE]
    values = np.isin(sheet.kinds[top], VALUES)
    best, found = (0, 0), None
    for place, row in enumerate(top):
        # A number can be a name only in the first row that has numbers.
        begun = values[:place].any()
        if begun and best[0] == len(sheet.wanted) and (sheet.kinds[row] == TEXT).sum() <= best[1]:
            continue
        cells = np.where(values[place] & begun, "", sheet.grid[row])
        matches = sheet.matches(cells) if (cells != "").any() else []
        heads = (spelling.usual_kinds(sheet.kinds[top[place + 1 :]][:, matches]) != TEXT).any()
        title = np.count_nonzero(sheet.kinds[row]) == 1 < values[place + 1 :].any(0).sum() - 1
        if heads and not title and (row not in sheet.comments or _comment_heads(sheet, row)):
            score = len(matches), int((sheet.kinds[row] == TEXT).sum())
            if score > best or (score == best and not begun):
                best, found = score, row
    return found


def _comment_heads(sheet: Sheet, row: int) -> bool:
    """Whether a comment has a word for each column below it, and stands right above their values."""
    below = sheet.kinds[sheet.below(row)]
    begins = bool(np.isin(below[:1], (*VALUES, MISSING)).any())
    return begins and np.array_equal(sheet.kinds[row] > EMPTY, below.any(0))


def _is_heading(sheet: Sheet, row: int, whole: bool = False) -> bool:
    """Whether the row has names and no values. ``whole`` asks for a name above every column of values."""
    cells, used = np.flatnonzero(sheet.kinds[row]), np.flatnonzero(sheet.kinds[sheet.below(row)].any(0))
    if sheet.fits[row].any() or not len(used):
        return False
    if sheet.lacks_corner(row) and (len(cells) > 1 or sheet.separator == " "):
        return TEXT in sheet.kinds[row]
    if whole and EMPTY in sheet.kinds[row, used[1:][sheet.valued[used[1:]]]]:
        return False
    # A lone cell is a title, unless it names the one column beside the row names.
    title = len(cells) == 1 < len(used) and (cells[0] <= used[0] or len(used) > 2)
    return not title and sheet.named[row, used].any()


def _after_preamble(sheet: Sheet, fitting: np.ndarray) -> int:
    """The first row of values, past any facts such as "Year, 2024" above a row of names."""
    later = without(sheet.below(fitting[0]), fitting)
    row = next((row for row in later if row < fitting[-1] and _is_heading(sheet, row, whole=True)), None)
    if row is None:
        return fitting[0]
    above, rest = fitting[fitting < row], fitting[fitting > row]
    keyed = (sheet.kinds[above, sheet.leading[above]] == TEXT).all()
    unlike = (sheet.fits[rest].any(0) > sheet.fits[above].any(0)).any()
    headed = any(_is_heading(sheet, each, whole=True) for each in sheet.rows[sheet.rows < above[0]][:SAMPLE])
    parted = keyed and sheet.is_apart(row) and len(above) < len(rest)
    # Any one of these signs is also true of data with a spoilt row.
    if np.count_nonzero([keyed, unlike, not headed, parted]) < 2:
        return fitting[0]
    sheet.skip(above, f"values above the header. {_NAME_IT}", doubt=True)
    sheet.rows = without(sheet.rows, above)
    return rest[0]


def _among_stacked(sheet: Sheet, lowest: int) -> int:
    """Of two rows of words, the upper may be a title, or the lower may be units or a spoilt observation."""
    stack = [lowest]
    for row in sheet.rows[sheet.rows < lowest][::-1]:
        if sheet.is_apart(stack[0]) or not (_is_heading(sheet, row, whole=True) or sheet.is_units(row)):
            break
        stack.insert(0, row)
    stack = stack[:1] + [row for row in stack[1:] if not sheet.is_units(row)]
    if len(stack) > 1 and MISSING not in sheet.kinds[stack[-1]]:
        cells = sheet.grid[stack[-1], sheet.named[stack[-1]]]
        if len(set(cells)) == len(cells) > 1 or sheet.words(stack[-2]) > sheet.words(stack[-1]) + 1:
            took = f"Took {sheet.show(stack[-1:])} for the header, and for no observation"
            sheet.account.note(f"{took}. {_NAME_IT}.", doubt=True)
            return stack[-1]
    return stack[0]


def _is_numbered_header(sheet: Sheet, row: int) -> bool:
    """Whether the first row with values is a header, as with years, doses or pandas' 0, 1, 2."""
    below, cells = sheet.below(row), sheet.grid[row].astype(str)
    # Where the wanted names begin the rows, each row is a variable.
    if not len(below) or sheet.matches(sheet.grid[[row, *below], sheet.leading[row]]):
        return False
    columns = np.flatnonzero((sheet.kinds[row] == NUMBER) & (np.char.lower(cells) != "inf"))
    words = sheet.named[row].sum() + (sheet.kinds[row] == NUMBER).sum() - len(columns)
    if not len(columns):
        return words > 0
    texts = sheet.grid[np.ix_(np.r_[row, below], columns)].astype(str)
    parsed = np.vectorize(spelling.parse)(texts, ".")
    numbers, *others = np.where(np.isfinite(parsed), parsed, np.nan)
    steps, whole = np.diff(numbers), np.char.isdigit(texts[0]).all()
    ordered = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
    fractions = whole and all(re.search("[.,]", text) for text in texts[1:].flat if text)
    labelled = sheet.leading[row] < columns[0]
    # An empty corner above a full column is a header's.
    cornered = not labelled and sheet.kinds[below, : columns[0]].all(0).any()
    if whole and (numbers == np.arange(len(numbers))).all() and not labelled:
        if cornered or (fractions and ordered):
            return True
        if fractions and len(below) > 2:
            raise InputError(
                f"{sheet.source}, row {row + 1}, column {columns[0] + 1}: the 0 is ambiguous. It may be a "
                "value, or the header that pandas gives an unnamed column. Put a name above the values."
            )
    years = whole and _are_years(numbers).all() and not _are_years(np.array(others)).any()
    header = words >= len(numbers) or (ordered and (words > 0 or years or cornered))
    even = len(steps) > 1 and np.allclose(steps, steps[0])
    alike = len(below) > 1 and (np.sign(np.diff(others)) == np.sign(steps)).all()
    if header and not (ordered and labelled):
        sheet.account.note(f"Took {sheet.show([row])} for the header, and for no data. {_NAME_IT}.", True)
    elif not header and (words or (years and labelled) or (ordered and (even or (fractions and not alike)))):
        sheet.account.note(f"Took {sheet.show([row])} for data, but it may be a header. {_NAME_IT}.", True)
    return bool(header)


def _are_years(numbers: np.ndarray) -> np.ndarray:
    return (numbers >= 1800) & (numbers <= 2100)
