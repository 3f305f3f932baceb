"""Tables in lists and dicts, as JSON and Python hold them."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from mtsinfer.errors import InputError
from mtsinfer.observations import layout
from mtsinfer.observations.table import Table


def from_plain(value: Any, source: str) -> Table:
    """The table in lists and dicts: rows, records, named columns, or any layout of pandas' ``to_json``."""
    try:
        return layout.from_frame(_frame(value, source), source)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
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

    try:
        try:
            return json.loads(decoded, object_pairs_hook=unique)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            # One value a line; the commas keep the line numbers in a message right.
            return json.loads(
                "[" + re.sub(r"(?<=\S)(?=[ \t]*\n\s*\S)", ",", decoded) + "]", object_pairs_hook=unique
            )
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}, column {error.colno}: this is not valid JSON "
            f"({error.msg}). Correct it."
        ) from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply to be a table. Give a list of rows.") from None


def _frame(value: Any, source: str) -> pd.DataFrame:
    if not isinstance(value, dict):
        rows = value if isinstance(value, list | tuple) else [value]
        _require_equal({f"row {number}": row for number, row in enumerate(rows, 1)}, source)
        return pd.DataFrame(rows, dtype=object)
    if (
        "data" in value
        and {"columns", "index"} & value.keys()
        and value.keys() <= {"data", "columns", "index", "name"}
    ):
        return pd.DataFrame(value["data"], value.get("index"), value.get("columns"), dtype=object)
    if value.keys() == {"schema", "data"}:
        return _frame(value["data"], source).drop(columns=value["schema"].get("primaryKey", []))
    nested = [
        part
        for part in value.values()
        if isinstance(part, list) and part and isinstance(part[0], list | dict)
    ]
    if len(nested) == 1 and sum(isinstance(part, list) for part in value.values()) == 1:
        return _frame(nested[0], source)
    if (
        value
        and all(str(key).isdigit() for key in value)
        and not all(isinstance(part, list) for part in value.values())
    ):
        return _numbered_frame(value, source)
    if not any(isinstance(part, dict) or np.ndim(part) for part in value.values()):
        return pd.DataFrame([value], dtype=object)
    lists = {name: part for name, part in value.items() if isinstance(part, dict) or np.ndim(part)}
    _require_equal({f"column {name!r}": part for name, part in lists.items()}, source)
    return pd.DataFrame(lists, dtype=object)


def _numbered_frame(value: dict[Any, Any], source: str) -> pd.DataFrame:
    """pandas' layouts by index: the numbers are rows, unless the keys inside are numbers too."""
    frame = _frame(list(value.values()), source)
    by_column = isinstance(next(iter(value.values())), dict) and all(
        str(name).isdigit() for name in frame.columns
    )
    return frame.T.reset_index(drop=True) if by_column else frame


def _require_equal(parts: dict[str, Any], source: str) -> None:
    sizes = {label: len(part) for label, part in parts.items() if isinstance(part, list | tuple | np.ndarray)}
    for label, size in sizes.items():
        first = next(iter(sizes))
        if size != sizes[first]:
            raise InputError(
                f"{source}: {label} has {size} values, but {first} has {sizes[first]}. Make them equal."
            )
