"""Opening a file of any supported format, which its content tells."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mtsinfer.errors import InputError
from mtsinfer.observations import layout, text
from mtsinfer.observations.plain import from_plain, parse_json
from mtsinfer.observations.table import MOST_BYTES, Table, from_array, require_small
from mtsinfer.storage import PathLike

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed",
    b"BZh9": "compressed",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
# A workbook's XML spends about 40 bytes on a cell.
_MOST_UNPACKED_BYTES = 4 * MOST_BYTES


def read_table(path: PathLike, wanted: Sequence[str] = ()) -> Table:
    """The table in a file. Of several sheets, it is the one with the ``wanted`` columns."""
    source, content = str(path), _content(Path(path).expanduser())
    for start, kind in _UNSUPPORTED.items():
        if content.startswith(start):
            raise InputError(f"{source} is {kind}. Save it as plain CSV, xlsx, npy, JSON or Parquet.")
    try:
        if content.startswith(b"PK\x03\x04"):
            return _read_workbook(content, source, wanted)
        if content.startswith(b"\x93NUMPY"):
            return _read_npy(Path(path).expanduser(), source)
        if content.startswith(b"PAR1"):
            return _read_parquet(content, source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} is damaged or cannot be read ({error}). Save it again, or as CSV."
        ) from None
    decoded, suffix = text.decode(content, source), Path(path).suffix.lower()
    if not decoded.strip():
        raise InputError(f"{source} is empty. Export it again.")
    if suffix in (".json", ".jsonl", ".ndjson") or (suffix != ".csv" and _looks_like_json(decoded)):
        return from_plain(parse_json(decoded, source), source)
    return text.read_text(decoded, source)


def _content(path: Path) -> bytes:
    if not path.is_file():
        problem = "is a folder or a device, not a file" if path.exists() else "does not exist"
        raise InputError(f"There is no file to read: {path} {problem}. Check the path.")
    if path.stat().st_size > MOST_BYTES:
        raise _too_large(path, path.stat().st_size, MOST_BYTES)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None


def _too_large(source: object, size: int, limit: int) -> InputError:
    return InputError(
        f"{source} is too large: it has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:.0f} MB. "
        "Keep only the rows and columns that you need."
    )


def _read_workbook(content: bytes, source: str, wanted: Sequence[str]) -> Table:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{source} is an archive but no xlsx workbook. Save the table as CSV, xlsx or npy."
            )
    if unpacked > _MOST_UNPACKED_BYTES:
        raise _too_large(f"Unpacked, {source}", unpacked, _MOST_UNPACKED_BYTES)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles, not values.
        with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
            shown = [sheet.title for sheet in book.book.worksheets if sheet.sheet_state == "visible"]
            sheets = pd.read_excel(book, shown, header=None, dtype=object, na_filter=False)
    grids = {name: layout.tidy(frame, missing="#N/A") for name, frame in sheets.items() if frame.size}
    filled = {name: grid for name, grid in grids.items() if layout.has_numbers(grid)}
    if not filled:
        raise InputError(
            f"{source} is empty: it holds no numbers. If it has formulas, recalculate and save it."
        )
    tables = [layout.from_grid(grid, f"{source}, sheet {name!r}") for name, grid in filled.items()]
    fitting = [table for table in tables if wanted and table.has(wanted)] or tables
    if len(fitting) > 1:
        raise InputError(
            f"{source} is ambiguous: the sheets {', '.join(map(repr, filled))} all hold numbers. "
            "Choose columns that only one has, or save that sheet as a file of its own."
        )
    return fitting[0]


def _read_npy(path: Path, source: str) -> Table:
    # Mapping the file checks the shape in its header against its size before any memory is taken.
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    return layout.from_frame(pd.DataFrame(array), source) if array.dtype.names else from_array(array, source)


def _read_parquet(content: bytes, source: str) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"Reading {source} needs an extra: pip install 'mtsinfer[parquet]'.") from None
    metadata = pyarrow.parquet.read_metadata(io.BytesIO(content))
    require_small(metadata.num_rows * metadata.num_columns, source)
    return layout.from_frame(pd.read_parquet(io.BytesIO(content)), source)


def _looks_like_json(decoded: str) -> bool:
    return decoded.lstrip().startswith(("{", "[")) and decoded.rstrip().endswith(("}", "]"))
