"""Excel and OpenDocument workbooks. calamine fills a sheet's whole rectangle, so that is measured first."""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from mtsinfer.errors import InputError
from mtsinfer.readers import layout, spelling
from mtsinfer.readers.account import Account, listed
from mtsinfer.readers.sheet import Sheet
from mtsinfer.readers.spelling import DURATION, NUMBER
from mtsinfer.readers.table import MOST_BYTES, Table, require_few_bytes, require_small

# A workbook's XML spends about 40 bytes on a cell.
_MOST_UNPACKED_BYTES = 4 * MOST_BYTES
_REMEDY = "Delete stray cells far from the table, and keep only the rows and columns that you need"
_XLSX_CELL = re.compile(rb"""r=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""")
_XLSX_ERROR = re.compile(rb'r="([A-Z]+)(\d+)"[^>]* t="e"')
_XLS_DIMENSIONS = re.compile(rb"(?s)\x00\x02\x0e\x00(..\0\0..[\0\1]\0.\0..)\0\0")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(?=[\s/>])([^>]*)>")


def read_workbook(content: bytes, source: str, wanted: Sequence[str], sheet: str | int | None) -> Table:
    """The table on ``sheet``, or else on the one visible sheet with numbers and the ``wanted`` columns."""
    archive = _archive(content, source) if content.startswith(b"PK") else None
    if archive is None:
        _measure_xls(content, source)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except PasswordError:
        raise InputError(f"{source} is protected by a password. Save a copy without one.") from None
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    titles = [each.name for each in sheets]
    shown = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    chosen = shown if sheet is None else [_title(titles, sheet, source)]
    errors = (
        _scan_xlsx(archive, chosen, source) if archive and "xl/workbook.xml" in archive.namelist() else {}
    )
    tables, cells = {}, 0
    for title in chosen:
        found = book.get_sheet_by_name(title)
        cells += (found.end[0] + 1) * (found.end[1] + 1) if found.end else 0
        require_small(cells, source, _REMEDY)
        grid = _grid(found)
        for row, column in errors.get(title, ()):
            grid[row : row + 1, column : column + 1] = "#N/A"
        if _has(grid, *spelling.VALUES):
            tables[title] = layout.from_sheet(Sheet(grid, f"{source}, sheet {title!r}", wanted, Account()))
    if not tables:
        raise InputError(
            f"{source} is empty: it holds no numbers. If it has formulas, recalculate and save it."
        )
    fitting = [title for title, table in tables.items() if wanted and table.has(wanted)] or list(tables)
    # A cover sheet may have a date.
    fitting = [title for title in fitting if _has(tables[title].cells, NUMBER, DURATION)] or fitting
    if len(fitting) > 1:
        raise InputError(
            f"{source} is ambiguous: the sheets {', '.join(map(repr, fitting))} all hold numbers. "
            "Choose one with sheet=."
        )
    if others := [
        repr(title) + " (hidden)" * (title not in shown) for title in titles if title != fitting[0]
    ]:
        tables[fitting[0]].account.note(f"Other sheets are not used: {listed(others)}.")
    return tables[fitting[0]]


def _has(cells: np.ndarray, *kinds: int) -> bool:
    return any(spelling.kind(cell) in kinds for cell in cells.flat)


def _title(titles: list[str], sheet: str | int, source: str) -> str:
    found = [title for title in titles if title.strip().casefold() == str(sheet).strip().casefold()]
    if not found and isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    if not found:
        raise InputError(f"{source} has no sheet {sheet!r}. Choose from {', '.join(map(repr, titles))}.")
    return found[0]


def _grid(sheet: CalamineSheet) -> np.ndarray:
    """The cells from A1 on. A workbook stores 2019 as 2019.0."""
    cells = np.array(sheet.to_python(skip_empty_area=False), dtype=object, ndmin=2)
    whole = np.frompyfunc(lambda cell: int(cell) if type(cell) is float and cell.is_integer() else cell, 1, 1)
    return spelling.tidy(whole(cells))


def _archive(content: bytes, source: str) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if not {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        raise InputError(
            f"{source} is an archive but no xlsx or ods workbook. Save the table as one, or as CSV."
        )
    require_few_bytes(
        sum(entry.file_size for entry in archive.infolist()), f"Unpacked, {source}", _MOST_UNPACKED_BYTES
    )
    if "content.xml" in archive.namelist():
        _measure_ods(archive, source)
    return archive


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A part's XML in pieces that end between tags."""
    with archive.open(name) as part:
        rest = b""
        while piece := part.read(1 << 22):
            whole, bracket, rest = (rest + piece).rpartition(b">")
            yield whole + bracket


def _scan_xlsx(archive: zipfile.ZipFile, titles: list[str], source: str) -> dict[str, list[tuple[int, int]]]:
    """Measure the sheets, and find their cells with errors, which calamine gives as empty."""
    errors: dict[str, list[tuple[int, int]]] = {title: [] for title in titles}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    parts = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/") for link in links}
    done = 0
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        if (title := sheet.get("name", "")) not in titles:
            continue
        # The size that a sheet declares may be wrong, and counts cells with nothing but a format.
        height = width = count = 0
        link = next(value for name, value in sheet.items() if name.endswith("}id"))
        for piece in _pieces(archive, parts[link]):
            count += piece.count(b"</c>") + piece.count(b":c>")
            if found := _XLSX_CELL.findall(piece):
                height = max(height, *map(int, {row for _, row in found}))
                width = max(width, *map(_column_number, {column for column, _ in found}))
            require_small(done + max(count, height * width), f"{source}, sheet {title!r}", _REMEDY)
            for column, row in _XLSX_ERROR.findall(piece) if b't="e"' in piece else ():
                errors[title].append((int(row) - 1, _column_number(column) - 1))
        done += height * width
    return errors


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _measure_xls(content: bytes, source: str) -> None:
    """Each sheet has a record of its first and last rows and columns. All sheets are loaded at once."""
    sizes = [struct.unpack("<IIHH", found) for found in _XLS_DIMENSIONS.findall(content)]
    require_small(sum(height * width for _, height, _, width in sizes if width <= 256), source, _REMEDY)


def _measure_ods(archive: zipfile.ZipFile, source: str) -> None:
    """A row or a cell may stand for many alike. All sheets count, since all are loaded at once."""
    done = height = width = row = column = 0
    for piece in _pieces(archive, "content.xml"):
        for tag, attributes in _ODS_TAG.findall(piece):
            repeated = b"-repeated" in attributes and re.search(rb"""-repeated=["'](\d+)""", attributes)
            count = int(repeated[1]) if repeated else 1
            if tag == b"table":
                done, height, width, row = done + height * width, 0, 0, 0
            elif tag == b"table-row":
                row, column = row + count, 0
            else:
                column += count
                if b"value" in attributes:
                    height, width = row, max(width, column)
        require_small(done + height * width, source, _REMEDY)
