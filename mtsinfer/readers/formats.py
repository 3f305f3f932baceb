"""Opening a file of any supported format, which its content tells."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtsinfer.errors import InputError
from mtsinfer.readers import text
from mtsinfer.readers.account import Account
from mtsinfer.readers.encodings import decode
from mtsinfer.readers.options import Reading
from mtsinfer.readers.plain import from_frame, from_plain, parse_json
from mtsinfer.readers.table import MOST_BYTES, Table, from_array, require_few_bytes, require_small
from mtsinfer.readers.workbooks import read_workbook
from mtsinfer.storage import PathLike

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def read_table(path: PathLike, wanted: Sequence[str], reading: Reading) -> Table:
    """The table in a file. The ``wanted`` names help to find its sheet and its header."""
    source, name = str(path), Path(path)
    content = _content(name.expanduser())
    sheet = reading.stated("sheet")
    try:
        for start, unpack in _COMPRESSED.items():
            if re.match(start, content):
                content, name = unpack(io.BytesIO(content)).read(MOST_BYTES + 1), Path(name.stem)
                require_few_bytes(len(content), f"Unpacked, {source}")
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return read_workbook(content, source, wanted, sheet)
        if sheet is not None:
            raise InputError(f"{source} is no workbook, and has no sheets. Leave out sheet=.")
        if content.startswith(b"\x93NUMPY"):
            return _read_npy(content, source)
        if content.startswith(b"PAR1"):
            return _read_parquet(content, source, wanted)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine is no Exception.
        raise InputError(
            f"{source} is damaged or cannot be read ({error}). Save it again, or as CSV."
        ) from None
    if content.startswith((b"\x80\x04\x95", b"\x80\x05\x95")):
        raise InputError(f"{source} is a pickle. Save it as plain CSV, xlsx, npy, JSON or Parquet.")
    account = Account()
    decoded = decode(content, source, wanted, reading, account)
    suffix = name.suffix.lower()
    if not decoded.strip():
        raise InputError(f"{source} is empty. Export it again.")
    if suffix in (".json", ".jsonl", ".ndjson") or (suffix != ".csv" and _looks_like_json(decoded)):
        return from_plain(parse_json(decoded, source), source, account)
    return text.read_text(decoded, source, wanted, account)


def _content(path: Path) -> bytes:
    if not path.is_file():
        problem = "is a folder or a device, not a file" if path.exists() else "does not exist"
        raise InputError(f"There is no file to read: {path} {problem}. Check the path.")
    require_few_bytes(path.stat().st_size, str(path))
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None


def _read_npy(content: bytes, source: str) -> Table:
    file = io.BytesIO(content)
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )
    require_small(int(np.prod(shape, dtype=object)) * len(dtype.names or [0]), source)
    if dtype.hasobject:
        raise InputError(f"{source} holds Python objects, which are never loaded. Save an array of numbers.")
    array = np.load(io.BytesIO(content), allow_pickle=False)
    return from_frame(pd.DataFrame(array), source) if dtype.names else from_array(array, source)


def _read_parquet(content: bytes, source: str, wanted: Sequence[str]) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"Reading {source} needs an extra: pip install 'mtsinfer[parquet]'.") from None
    metadata = pyarrow.parquet.read_metadata(io.BytesIO(content))
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    require_small(
        sum(group.column(index).num_values for group in groups for index in range(group.num_columns)), source
    )
    return from_frame(pd.read_parquet(io.BytesIO(content)), source, wanted=wanted)


def _looks_like_json(decoded: str) -> bool:
    return decoded.lstrip().startswith(("{", "[")) and decoded.rstrip().endswith(("}", "]"))
