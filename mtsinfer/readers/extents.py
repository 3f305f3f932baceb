"""How large a workbook's sheets are. calamine fills a sheet's whole rectangle, and cannot be asked first.

One stray cell far from the table would take all memory. Nothing here decides whether a file is a workbook.
"""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from mtsinfer.readers.table import MOST_BYTES, require_few_bytes, require_small

# A workbook's XML spends about 40 bytes on a cell.
_MOST_UNPACKED_BYTES = 4 * MOST_BYTES
REMEDY = "Delete stray cells far from the table, and keep only the rows and columns that you need"
_XLSX_CELL = re.compile(rb"""r=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""")
_XLSX_ERROR = re.compile(rb'r="([A-Z]+)(\d+)"[^>]* t="e"')
_XLS_DIMENSIONS = re.compile(rb"(?s)\x00\x02\x0e\x00(..\0\0..[\0\1]\0.\0..)\0\0")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(?=[\s/>])([^>]*)>")
_XLSB_DIMENSIONS = re.compile(rb"(?s)\x94\x01\x10(.{16})")


def measure_book(content: bytes, source: str) -> None:
    """Refuse a workbook that is too large to open. xls and ods load all their sheets at once."""
    if not content.startswith(b"PK"):
        return _measure_xls(content, source)
    archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(entry.file_size for entry in archive.infolist())
    require_few_bytes(unpacked, f"Unpacked, {source}", _MOST_UNPACKED_BYTES)
    if "content.xml" in archive.namelist():
        _measure_ods(archive, source)


def measure_sheet(content: bytes, title: str, source: str) -> list[tuple[int, int]]:
    """Refuse a sheet that is too large, and find its cells with errors, which calamine gives as empty."""
    if not content.startswith(b"PK"):
        return []
    archive = zipfile.ZipFile(io.BytesIO(content))
    own = _own_part(archive, title)
    errors = []
    # Where the sheet's part is not known, every part is measured.
    for part in [own] if own else archive.namelist():
        if part.lower().endswith(".bin"):
            _measure_xlsb(archive, part, source)
        else:
            errors = _scan_xlsx(archive, part, source)
    return errors if own else []


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A part's XML in pieces that end between tags."""
    with archive.open(name) as part:
        rest = b""
        while piece := part.read(1 << 22):
            whole, bracket, rest = (rest + piece).rpartition(b">")
            yield whole + bracket


def _own_part(archive: zipfile.ZipFile, title: str) -> str | None:
    """The part of an xlsx file that holds this sheet. Writers differ in letter case and in slashes."""
    parts = {name.replace("\\", "/").lstrip("/").lower(): name for name in archive.namelist()}
    for path, name in parts.items():
        folder, book = posixpath.split(path)
        links = parts.get(posixpath.join(folder, "_rels", f"{book}.rels"))
        if links is None or not re.fullmatch(r"workbook.*\.xml", book):
            continue
        try:
            targets = {
                link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(archive.read(links))
            }
            sheets = ElementTree.fromstring(archive.read(name)).findall(".//{*}sheet")
        except ElementTree.ParseError:
            return None
        ids = [
            value
            for sheet in sheets
            if sheet.get("name") == title
            for key, value in sheet.items()
            if key.endswith("}id")
        ]
        if ids and ids[0] in targets:
            return parts.get(
                posixpath.normpath(posixpath.join("/", folder, targets[ids[0]])).lstrip("/").lower()
            )
    return None


def _scan_xlsx(archive: zipfile.ZipFile, part: str, source: str) -> list[tuple[int, int]]:
    # The size that a sheet declares may be wrong, and counts cells with nothing but a format.
    errors = []
    height = width = count = 0
    for piece in _pieces(archive, part):
        count += piece.count(b"</c>") + piece.count(b":c>")
        if found := _XLSX_CELL.findall(piece):
            height = max(height, *map(int, {row for _, row in found}))
            width = max(width, *map(_column_number, {column for column, _ in found}))
        require_small(max(count, height * width), source, REMEDY)
        for column, row in _XLSX_ERROR.findall(piece) if b't="e"' in piece else ():
            errors.append((int(row) - 1, _column_number(column) - 1))
    return errors


def _measure_xlsb(archive: zipfile.ZipFile, part: str, source: str) -> None:
    """A sheet's part begins with a record of its first and last rows and columns."""
    with archive.open(part) as file:
        found = _XLSB_DIMENSIONS.search(file.read(4096)) if "sheets" in part.lower() else None
    if found:
        _, last_row, _, last_column = struct.unpack("<4I", found[1])
        require_small((last_row + 1) * (last_column + 1), source, REMEDY)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _measure_xls(content: bytes, source: str) -> None:
    """Each sheet has a record of its first and last rows and columns. All sheets are loaded at once."""
    sizes = [struct.unpack("<IIHH", found) for found in _XLS_DIMENSIONS.findall(content)]
    require_small(sum(height * width for _, height, _, width in sizes if width <= 256), source, REMEDY)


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
        require_small(done + height * width, source, REMEDY)
