"""Tables in DataFrames, and in lists and dicts as JSON and Python hold them."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtsinfer.errors import InputError
from mtsinfer.readers import layout, spelling
from mtsinfer.readers.account import Account, quoted
from mtsinfer.readers.table import Table, from_array, require_small

# float64 tells whole numbers apart up to here. Larger ones may be identifiers.
_EXACT = 2**53


def from_frame(
    frame: pd.DataFrame, source: str, account: Account | None = None, wanted: Sequence[str] = ()
) -> Table:
    """The table of a DataFrame, whose index holds no data unless it has one of the ``wanted`` names."""
    require_small(frame.size, source)
    account = account or Account()
    asked = [name for name in frame.index.names if name in wanted and name not in frame.columns]
    frame = frame.reset_index(asked) if asked else frame
    if frame.shape[1] > 1 and isinstance(name := frame.columns[0], str) and name not in wanted:
        first = frame.iloc[:, 0].astype(object).to_numpy(dtype=object, na_value="")
        if layout.are_row_names(first, name):
            frame = frame.iloc[:, 1:].set_axis(pd.Index(first, name=name))
    if not isinstance(frame.index, pd.RangeIndex):
        account.note(f"The index{quoted([frame.index.name or ''])} holds the names of the rows, and no data.")
    return from_array(
        _cells(frame), source, names=_labels(frame.columns), row_names=_labels(frame.index), account=account
    )


def _cells(frame: pd.DataFrame) -> np.ndarray:
    kinds = "".join(dtype.kind if isinstance(dtype, np.dtype) else "O" for dtype in frame.dtypes)
    if set(kinds) <= set("biufc"):
        cells = frame.to_numpy(dtype=np.complex128 if "c" in kinds else np.float64)
        if (np.abs(cells[:, [kind in "iu" for kind in kinds]]) < _EXACT).all():
            return cells
    return spelling.tidy(frame.astype(object).to_numpy())


def from_plain(value: Any, source: str, account: Account | None = None) -> Table:
    """The table in lists and dicts: rows, records, named columns, or any layout of pandas' ``to_json``."""
    account = account or Account()
    try:
        return from_frame(_frame(value, source, account), source, account)
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, OverflowError) as error:
        raise InputError(
            f"{source} is no table ({error}). Give a list of rows, or a list for each name."
        ) from None


def parse_json(decoded: str, source: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            name = next(name for name, count in Counter(name for name, _ in pairs).items() if count > 1)
            raise InputError(f"{source} has the key {name!r} twice in one object. Remove or rename one.")
        return mapping

    def whole(digits: str) -> float:
        return int(digits) if len(digits) < 300 else float(digits)

    require_small(max(decoded.count(",") + 1, decoded.count("\n") // 3), source)
    try:
        try:
            return json.loads(decoded, object_pairs_hook=unique, parse_int=whole)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            require_small(decoded.count(",") + decoded.count("\n"), source)
            # One value a line; the commas keep the line numbers in a message right.
            return json.loads(
                "[" + re.sub(r"(?<=\S)(?=[ \t]*\n\s*\S)", ",", decoded) + "]",
                object_pairs_hook=unique,
                parse_int=whole,
            )
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}, column {error.colno}: this is not valid JSON "
            f"({error.msg}). Correct it."
        ) from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply to be a table. Give a list of rows.") from None


def _frame(value: Any, source: str, account: Account) -> pd.DataFrame:
    if not isinstance(value, dict):
        rows = value if isinstance(value, list | tuple) else [value]
        _require_table({f"row {number}": row for number, row in enumerate(rows, 1) if _is_many(row)}, source)
        return pd.DataFrame(rows, dtype=object)
    if (
        "data" in value
        and {"columns", "index"} & value.keys()
        and value.keys() <= {"data", "columns", "index", "name"}
    ):
        return pd.DataFrame(value["data"], value.get("index"), value.get("columns"), dtype=object)
    if value.keys() == {"schema", "data"} and isinstance(value["schema"], dict):
        frame, index = _frame(value["data"], source, account), value["schema"].get("primaryKey")
        return frame.set_index(index) if index else frame
    lists = {name: part for name, part in value.items() if _is_many(part) and not isinstance(part, dict)}
    if value and all(str(key).isdigit() for key in value) and len(lists) < len(value):
        return _numbered_frame(value, source, account)
    used = lists or {name: part for name, part in value.items() if isinstance(part, dict)}
    if not used:
        return pd.DataFrame([value], dtype=object)
    for name, part in value.items():
        if name not in used:
            doubt = any(
                spelling.kind(str(each)) == spelling.NUMBER
                for each in (part.values() if isinstance(part, dict) else [part])
            )
            remedy = " If it is data, put all values in one list." * doubt
            account.note(f"The entry {name!r}{quoted([part])} is left out: it is no column.{remedy}", doubt)
    only = next(iter(lists.values())) if len(lists) == 1 else None
    if isinstance(only, list) and only and isinstance(only[0], list | dict):
        return _frame(only, source, account)
    _require_table({f"column {name!r}": part for name, part in used.items()}, source)
    return pd.DataFrame(used, dtype=object)


def _numbered_frame(value: dict[Any, Any], source: str, account: Account) -> pd.DataFrame:
    """pandas' layouts by index: the numbers are rows, unless the keys inside are numbers too."""
    frame = _frame(list(value.values()), source, account)
    by_column = isinstance(next(iter(value.values())), dict) and all(
        str(name).isdigit() for name in frame.columns
    )
    return frame.T.reset_index(drop=True) if by_column else frame


def _is_many(part: Any) -> bool:
    return isinstance(part, list | tuple | dict | range) or getattr(part, "ndim", 0) > 0


def _require_table(parts: dict[str, Any], source: str) -> None:
    # Records that share no key would fill a square.
    keys = {key for part in parts.values() if isinstance(part, dict) for key in part}
    require_small(len(keys) * len(parts), source)
    sizes = {label: len(part) for label, part in parts.items() if isinstance(part, list | tuple | np.ndarray)}
    for label, size in sizes.items():
        first = next(iter(sizes))
        if size != sizes[first]:
            raise InputError(
                f"{source}: {label} has {size} values, but {first} has {sizes[first]}. Make them equal."
            )


def _labels(index: pd.Index) -> list[str] | None:
    return None if index.inferred_type in ("integer", "empty") else [str(label).strip() for label in index]
