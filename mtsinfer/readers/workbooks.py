"""Excel and OpenDocument workbooks, which calamine opens."""

import io
import re
import zipfile
from collections.abc import Sequence

import numpy as np
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from mtsinfer.errors import InputError
from mtsinfer.readers import extents, layout, spelling
from mtsinfer.readers.account import Account, listed
from mtsinfer.readers.sheet import Sheet
from mtsinfer.readers.spelling import DURATION, NUMBER, TEXT
from mtsinfer.readers.table import Table, require_small

# The stream in which Excel keeps a workbook that has a password.
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
_XLS_PASSWORD = re.compile(rb"(?s)\x09\x08\x10\x00\x00\x06\x05\x00.{12}(\x86\0\0\0)?\x2f\x00")


def read_workbook(content: bytes, source: str, wanted: Sequence[str], sheet: str | int | None) -> Table:
    """The table on ``sheet``, or else on the one visible sheet with numbers and the ``wanted`` columns."""
    book = _opened(content, source)
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    titles = [each.name for each in sheets]
    shown = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    chosen = shown if sheet is None else [_title(titles, sheet, source)]
    tables = {}
    cells = 0
    for title in chosen:
        place = f"{source}, sheet {title!r}"
        errors = extents.measure_sheet(content, title, place)
        found = book.get_sheet_by_name(title)
        cells += (found.end[0] + 1) * (found.end[1] + 1) if found.end else 0
        require_small(cells, source, extents.REMEDY)
        grid = _grid(found)
        for row, column in errors:
            grid[row : row + 1, column : column + 1] = "#N/A"
        # A sheet of labels alone is data only if there is no other.
        if _has(grid, *spelling.VALUES) or (len(chosen) == 1 and len(grid) > 1 and _has(grid, TEXT)):
            tables[title] = layout.from_sheet(Sheet(grid, place, wanted, Account()))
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


def _opened(content: bytes, source: str) -> CalamineWorkbook:
    extents.measure_book(content, source)
    try:
        return CalamineWorkbook.from_filelike(io.BytesIO(content))
    except CalamineError as error:
        # From memory, calamine tries each format in turn, and does not say why they failed.
        is_archive = content.startswith(b"PK")
        if isinstance(error, PasswordError) or _is_encrypted(content, is_archive):
            raise InputError(f"{source} is protected by a password. Save a copy without one.") from None
        if is_archive and not any("workbook" in name.lower() for name in _archive(content).namelist()):
            raise InputError(
                f"{source} is an archive but no workbook. Save the table as one, or as CSV."
            ) from None
        raise


def _archive(content: bytes) -> zipfile.ZipFile:
    return zipfile.ZipFile(io.BytesIO(content))


def _is_encrypted(content: bytes, is_archive: bool) -> bool:
    if not is_archive:
        # An xls file has a record of its password right after the one that begins it.
        return _ENCRYPTED in content or _XLS_PASSWORD.search(content) is not None
    archive = _archive(content)
    manifest = "META-INF/manifest.xml"
    return manifest in archive.namelist() and b"encryption-data" in archive.read(manifest)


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
