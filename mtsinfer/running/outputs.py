"""Reading what a simulator returns: numbers, and the names that it gave them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.names import places
from mtsinfer.running.calling import as_array, as_frame, without_tensors
from mtsinfer.running.categories import Categories

Names = tuple[str, ...] | None


class OutputReader:
    """Turns results into float64 arrays whose last axis follows ``names``, the first names that it meets.

    Args:
        names: those of earlier runs.
        declared: the simulator's ``output_names``, which set the order where they are the same names.
        categories: the numbers for outputs that are labels.
        summarized: whether a summary follows, which may make complex outputs real.
    """

    def __init__(
        self, names: Names, declared: Sequence[str], categories: Categories, summarized: bool
    ) -> None:
        self.names = names
        self.categories = Categories(categories.stated, categories.found, {}, categories.observed)
        self._declared = tuple(declared)
        self._summarized = summarized

    def run(self, result: Any) -> np.ndarray:
        """The output of a call on one parameter vector."""
        result = as_frame(result)
        if (parts := _parts(result)) is not None:
            values, names = _joined({name: self._array(part, name)[None] for name, part in parts.items()})
            return self._ordered(values[0], names)
        values = self._array(result)
        return self._ordered(
            values, _own_names(result) if values.ndim == getattr(result, "ndim", 1) else None
        )

    def batch(self, result: Any, count: int) -> np.ndarray | list[np.ndarray]:
        """The outputs of a call on ``count`` vectors: one array, or an array for each run."""
        if isinstance(result, list) and len(result) == count:
            return [self.run(run) for run in result]
        if (parts := _parts(result)) is not None:
            return self._ordered(
                *_joined({name: _rows(self._array(part, name), count) for name, part in parts.items()})
            )
        if isinstance(result, tuple):
            fields = getattr(result, "_fields", ())
            known = fields or self._declared
            names = known if len(known) == len(result) else [None] * len(result)
            columns = [
                _rows(self._array(part, name), count) for part, name in zip(result, names, strict=True)
            ]
            values = np.concatenate([column.reshape(count, -1) for column in columns], 1)
            return self._ordered(values, fields if len(fields) == values.shape[1] else None)
        # The name of a lone Series is left out: arithmetic hands it down from any column.
        return self._ordered(_rows(self._array(result), count), _text(getattr(result, "columns", None)))

    def _array(self, value: Any, name: str | None = None) -> np.ndarray:
        """The numbers in one output of this ``name``, or else in a whole result."""
        if getattr(value, "ndim", 0) == 2 and _own_names(value) and _has_labels(value):
            return self._labelled_table(value)
        # A label may look like a number.
        if not self.categories.stated or not _has_text(value):
            try:
                return as_array(value, "simulator", self._summarized)
            except InputError:
                if not _has_text(value):
                    raise
        cells = np.asarray(without_tensors(value), dtype=object)
        names = _own_names(value) or self._declared
        if name is None and cells.shape[-1:] == (len(names),):
            columns = [self.categories.coded(cells[..., place], each) for place, each in enumerate(names)]
            return np.stack(columns, -1)
        return self.categories.coded(cells, name or (names[0] if len(names) == 1 else None))

    def _labelled_table(self, frame: Any) -> np.ndarray:
        unobserved = self.categories.unobserved(list(frame.columns))
        table = np.zeros(frame.shape)
        for place, (name, column) in enumerate(frame.items()):
            if name in unobserved and _has_text(column):
                self.categories.returned.setdefault(name, set())
            else:
                table[:, place] = self._array(column.to_numpy(), name)
        return table

    def _ordered(self, values: np.ndarray, names: Names) -> np.ndarray:
        # A run that failed may say so in any form.
        if names is None or names == self.names or not np.isfinite(values).any():
            return values
        if self.names is None:
            self.names = self._in_declared_order(names)
        if sorted(names) != sorted(self.names):
            raise changing_names(self.names, names)
        order = {name: place for place, name in enumerate(names)}
        return values if names == self.names else values[..., [order[name] for name in self.names]]

    def _in_declared_order(self, names: tuple[str, ...]) -> tuple[str, ...]:
        found = places(names, self._declared, "The simulator's result")
        ordered = tuple(names[place] for place in found if place is not None)
        return ordered if len(ordered) == len(names) else names


def changing_names(first: Sequence[str], second: Sequence[str]) -> InputError:
    return InputError(
        f"One run named its outputs {', '.join(first)[:200]} and another {', '.join(second)[:200]}. "
        "Return the same names in the same order each time, or an array without names."
    )


def _parts(result: Any) -> dict[str, Any] | None:
    """The named parts of a dict or of a structured array."""
    if fields := getattr(getattr(result, "dtype", None), "names", None):
        return {name: result[name] for name in fields}
    if isinstance(result, Mapping) and not result:
        raise InputError("The simulator returned an empty dict. Return at least one output for each run.")
    return {str(name): part for name, part in result.items()} if isinstance(result, Mapping) else None


def _joined(parts: dict[str, np.ndarray]) -> tuple[np.ndarray, Names]:
    """Parts ``(B, T)`` of one length become channels ``(B, T, m)``; any others stand side by side."""
    shapes = {part.shape[1:] for part in parts.values()}
    if len(shapes) == 1 and shapes.pop() not in ((), (1,)):
        return np.stack(list(parts.values()), -1), tuple(parts)
    flat = {name: part.reshape(len(part), part[0].size) for name, part in parts.items()}
    names = [
        name if part.shape[1] == 1 else f"{name}_{index + 1}"
        for name, part in flat.items()
        for index in range(part.shape[1])
    ]
    return np.concatenate(list(flat.values()), 1), tuple(names)


def _text(labels: Any) -> Names:
    """pandas' labels, if they are names: positions, times and repeated labels are not."""
    names = tuple(labels) if hasattr(labels, "__iter__") else ()
    distinct = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return tuple(map(str, names)) if names and distinct else None


def _own_names(result: Any) -> Names:
    """Those of a named tuple's fields, a DataFrame's columns or a Series' entries."""
    if hasattr(result, "_fields"):
        return tuple(result._fields)
    return _text(getattr(result, "columns" if getattr(result, "ndim", 1) == 2 else "index", None))


def _has_labels(frame: Any) -> bool:
    return any(dtype.kind in "OUT" for dtype in getattr(frame, "dtypes", ()))


def _has_text(value: Any) -> bool:
    if isinstance(value, Tensor) or getattr(getattr(value, "dtype", None), "kind", "O") not in "OUT":
        return False
    try:
        cells = np.asarray(without_tensors(value), dtype=object)
    except ValueError:
        return False
    kinds = set(map(type, cells.flat))
    nested = any(issubclass(kind, list | Mapping | np.ndarray) for kind in kinds)
    return any(issubclass(kind, str) for kind in kinds) and not nested


def _rows(result: np.ndarray, count: int) -> np.ndarray:
    if count == 1 and result.shape[:1] != (1,):
        return result[None]
    if result.shape[:1] == (count,):
        return result
    if result.ndim == 0 and not np.isfinite(result):
        raise ValueError(f"the simulator returned {result} for the whole batch")
    raise InputError(
        f"Given {count} parameter vectors, the simulator returned the shape {result.shape}, "
        f"not {count} rows. "
        "Return a row for each vector, or set batched=False for a simulator that takes one vector at a time."
    )
