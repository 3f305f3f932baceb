"""Cutting the table out of a sheet, with a reason for each cell that is not part of it."""

import re

import numpy as np

from mtsinfer import names
from mtsinfer.errors import InputError
from mtsinfer.readers import spelling
from mtsinfer.readers.account import quoted
from mtsinfer.readers.columns import Conventions
from mtsinfer.readers.headers import find_header
from mtsinfer.readers.sheet import SAMPLE, Sheet, count_rows, without
from mtsinfer.readers.spelling import DATE, MISSING, NUMBER, TEXT
from mtsinfer.readers.table import Table

_ROW_NAME_HEADERS = re.compile(r"|row[. ]?names?|unnamed: 0|\.\.\.1|index level 0")
# These name row numbers only if the column counts the rows.
_COUNTER_HEADERS = {"index", "row", "#", "level 0"}
_FOOTNOTE = re.compile(r"(notes?|sources?|quelle|fuente|nb)\s*:|©", re.IGNORECASE)
_WRITE_NA = ". If it is an observation, write NA for its values"


def from_sheet(sheet: Sheet) -> Table:
    header = find_header(sheet)
    data = _without_foot(sheet, header, _without_head(sheet, header))
    if not len(data):
        raise InputError(f"{sheet.source} is empty: it holds no numbers. Give at least one row of them.")
    _skip_comments(sheet, header)
    titles = _column_names(sheet, header, data)
    columns = np.flatnonzero(sheet.kinds[data].any(0) | (titles != ""))
    rows, spacers = _with_gaps(sheet, header, data, columns)
    row_names = None
    labels = titles.tolist().index("rownames") if "rownames" in titles else columns[0]
    cells = sheet.grid[data, labels]
    # Below a header of years or doses, as below none, a first column of text names the rows.
    unheaded = (header is None or NUMBER in sheet.kinds[header]) and are_row_names(cells, None)
    named = header is not None and are_row_names(cells, titles[labels])
    asked = header is not None and bool(sheet.matches(titles[[labels]]))
    if (unheaded or named) and not asked and (len(columns) > 1 or titles[labels] == "rownames"):
        row_names, columns = [str(cell) for cell in sheet.grid[rows, labels]], columns[columns != labels]
        sheet.account.note(f"Column {labels + 1} holds the names of the rows{quoted(row_names[:3])}.")
    found = titles[columns].tolist()
    counted = found == [str(index) for index in range(len(columns))] and "0" not in sheet.wanted
    return Table(
        _cut(sheet.grid, rows, columns),
        sheet.source,
        (rows + 1).tolist(),
        (columns + 1).tolist(),
        None if header is None or counted else found,
        row_names,
        spacers=(spacers + 1).tolist(),
        conventions=Conventions(sheet.separator),
        account=sheet.account,
        known_kinds=_cut(sheet.kinds, rows, columns),
    )


def _cut(grid: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These rising rows and columns. Where none is skipped, the cells are not copied."""
    if len(columns) and len(rows) == rows[-1] + 1 - rows[0] and len(columns) == columns[-1] + 1 - columns[0]:
        return grid[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    return grid[np.ix_(rows, columns)]


def are_row_names(cells: np.ndarray, name: str | None) -> bool:
    """Whether a first column only names the rows, as R and pandas write one."""
    texts = (str(cell) for cell in cells if cell != "")
    if name is None:
        return all(spelling.kind(text) in (TEXT, DATE) for text in texts)
    if _ROW_NAME_HEADERS.fullmatch(names.key(name)):
        return bool(name) or all(text.isdigit() or spelling.kind(text) != NUMBER for text in texts)
    return names.key(name) in _COUNTER_HEADERS and count_rows(list(texts))


def _without_head(sheet: Sheet, header: int | None) -> np.ndarray:
    """The rows from the first observation on."""
    rows = sheet.rows
    if header is None:
        start = int((sheet.fits[rows] | (sheet.kinds[rows] == MISSING)).any(1).argmax()) if len(rows) else 0
        # Right above the others, a label with empty cells is an observation with nothing in it.
        while start and sheet.fields[rows[start - 1]] > 1 and not sheet.named[rows[start - 1]].any():
            if sheet.is_apart(rows[start]):
                break
            start -= 1
        sheet.skip(rows[:start], "a title")
        return rows[start:]
    sheet.skip(rows[rows < header], "above the header")
    sheet.account.note(f"Row {header + 1} is the header.")
    rows = rows[rows > header]
    while len(rows) > 1 and not sheet.fits[row := rows[0]].any():
        if sheet.is_units(row):
            sure = sheet.is_units(row, surely=True)
            sheet.skip([row], "units, or a rule" + _WRITE_NA * (not sure), doubt=not sure)
        elif sheet.is_labelled(row):
            break
        elif sheet.valued.sum() > 1 and sheet.named[row].any() and MISSING not in sheet.kinds[row]:
            sheet.skip([row], f"a further line of the header{_WRITE_NA}", doubt=True)
        else:
            break
        rows = rows[1:]
    return rows


def _without_foot(sheet: Sheet, header: int | None, rows: np.ndarray) -> np.ndarray:
    """The rows before a second table and before the footnotes."""
    inner = rows[1:-1]
    for row in inner[~sheet.fits[inner].any(1) & sheet.named[inner].any(1)]:
        repeated = header is not None and (sheet.grid[row] == sheet.grid[header]).all()
        if sheet.is_apart(row) and (sheet.kinds[row] == TEXT).sum() > 1 and not repeated:
            numbers = NUMBER in sheet.kinds[rows[rows > row]]
            sheet.skip(rows[rows >= row], "below the table, after an empty row and new names", numbers)
            rows = rows[rows < row]
            break
    start = len(rows)
    while start > 1 and _may_be_footnote(sheet, rows[start - 1]):
        start -= 1
    for place, row in enumerate(rows[start:], start):
        text = sheet.first_cell(row)
        marked = _FOOTNOTE.match(text) or re.match(r"([*†‡¹²]+ ?|\(\w\) |\[\w\] ).*[^\W\d]{3}", text)
        prose = sheet.words(row) > 2 and " " in text
        apart = sheet.is_apart(row)
        astray = sheet.named[row, sheet.leading[row]] and sheet.valued.sum() > 1
        # Words in every column of values, as in "below detection limit", stand for values.
        in_place = sheet.named[row, sheet.valued].all() and sheet.valued.sum() != 1
        if marked or apart or ((prose or astray) and not in_place):
            doubt = not (marked or (prose and apart)) or bool(sheet.fits[rows[place:]].any())
            sheet.skip(rows[place:], "a footnote" + _WRITE_NA * doubt, doubt)
            return rows[:place]
    return rows


def _may_be_footnote(sheet: Sheet, row: int) -> bool:
    lead, text = sheet.leading[row], sheet.first_cell(row)
    # A comma in a sentence can put its year in a column of numbers.
    sentence = _FOOTNOTE.match(text) or (sheet.valued[lead] and text.count(" ") > 2)
    return (
        sheet.kinds[row, lead] == TEXT
        and MISSING not in sheet.kinds[row]
        and bool(sentence or not sheet.fits[row].any())
        and not sheet.is_labelled(row)
    )


def _skip_comments(sheet: Sheet, header: int | None) -> None:
    comments = [row for row in sheet.comments if row != header]
    like_data = [
        row
        for row in comments
        if row > (-1 if header is None else header)
        and (
            sheet.fits[row].any()
            or MISSING in sheet.kinds[row]
            or spelling.kind(sheet.first_cell(row).lstrip("# ")) == NUMBER
        )
    ]
    sheet.skip(without(np.array(comments, dtype=int), like_data), "a comment")
    sheet.skip(like_data, "a comment, since it starts with #. If it is data, remove the #", doubt=True)


def _column_names(sheet: Sheet, header: int | None, data: np.ndarray) -> np.ndarray:
    """A name or "" for each column, once it is certain that each row's cells stand under them."""
    fields, kinds = sheet.fields[data], sheet.kinds[data]
    width, titles = fields.max(), np.full(kinds.shape[1], "", dtype=object)
    if header is not None:
        width, titles = sheet.fields[header], sheet.grid[header].astype(str).astype(object)
        if header in sheet.comments:
            titles[sheet.leading[header]] = re.sub(r"^#\s*(?=.)", "", sheet.first_cell(header))
        if sheet.lacks_corner(header):
            titles, width, commas = np.roll(titles, 1), width + 1, sheet.separator == ","
            remedy = " Check for commas in text and in thousands." * commas
            sheet.account.note(
                f"The header is one name short, and is taken to start at column 2.{remedy}", commas
            )
    # A row whose surplus cells are empty has shifted too, if its kinds are like no other row's.
    patterns = {row.tobytes() for row in kinds[np.flatnonzero(fields <= width)[:SAMPLE]]}
    for row in data[fields > width]:
        unlike = patterns and sheet.kinds[row, width - 1] and sheet.kinds[row].tobytes() not in patterns
        if sheet.kinds[row, width:].any() or unlike:
            raise InputError(
                f"{sheet.source}, {sheet.show([row])} is wider than the header, which has {width} names for "
                f"{sheet.fields[row]} columns. Put quotation marks around text with the separator in it, "
                "remove thousands marks, or name every column ('rownames' for row names)."
            )
    numbers = (kinds == NUMBER).sum(0)
    if len(short := data[fields <= np.flatnonzero(numbers).max(initial=-1)]):
        where = sheet.show(short)
        sheet.account.note(f"There are too few cells in {where}. The last ones are taken as missing.", True)
    # A spreadsheet pads the header, so there a row that is too wide spills into a column without a name.
    for column in np.flatnonzero((titles[:-1] != "") & (titles[1:] == "") & (numbers[1:] > 0)) + 1:
        if numbers[column] < len(data):
            where = sheet.show(data[kinds[:, column] == NUMBER])
            sheet.account.note(
                f"Column {column + 1} has no name, but numbers in {where}. Check for a shift.", True
            )
    return titles


def _with_gaps(
    sheet: Sheet, header: int | None, data: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows with the empty ones among them, and those of the empty ones that may be mere layout."""
    top = data[0] if header is None else sheet.filled[sheet.filled < data[0]][-1] + 1
    end = len(sheet.grid) if sheet.ends_empty and data[-1] == sheet.filled[-1] else data[-1] + 1
    rows = without(np.arange(top, end), sheet.comments)
    empty = without(rows, data)
    steps = np.diff(data if header is None else np.r_[top - 1, data])
    if len(steps) > 1 and steps.min() == steps.max() > 1:
        sheet.skip(empty, "empty, as after every row", doubt=header is None or len(columns) == 1)
        return data, empty[:0]
    # A missing step would have kept its label, or at least its separators.
    bare = (len(columns) > 1) & ((sheet.fields[empty] <= 1) | (sheet.usual[columns[0]] in (TEXT, DATE)))
    outer = (empty < data[0]) | (empty > data[-1])
    sheet.skip(empty[bare & outer], "empty")
    return without(rows, empty[bare & outer]), empty[bare | outer]
