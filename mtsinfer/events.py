"""Logs: tables whose number of rows differs from run to run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mtsinfer.storage import Stored, prefixed, under

# A run with more rows counts as failed, so that a process which explodes cannot fill the memory.
MOST_EVENTS = 100_000
# In the shape of a run, this stands for the axis whose length varies.
ANY_LENGTH = -1
# A block of logs has about this many rows, which keeps the work on it in the processor's cache.
_BLOCK_ROWS = 16_000
# No log of a block is longer than the shortest by more than this factor and a few rows, to save padding.
_UNEVEN = 1.3
_SPARE_ROWS = 4


def is_log(run_shape: Sequence[int] | None) -> bool:
    return ANY_LENGTH in (run_shape or ())


class Block(NamedTuple):
    """Logs of similar length, side by side.

    Attributes:
        logs: ``(B,)``, which ones they are.
        rows: ``(B, L, m)``. Past its end, a log repeats its last row.
        counts: ``(B,)``, their lengths.
    """

    logs: Tensor
    rows: Tensor
    counts: Tensor

    @property
    def real(self) -> Tensor:
        """``(B, L)``: false for the padding."""
        return torch.arange(self.rows.shape[1]) < self.counts[:, None]


@dataclass(frozen=True)
class Events:
    """Several logs with the same columns. Choosing some of the logs copies none of their rows.

    Attributes:
        values: ``(rows, m)`` float64. A column that was not observed is NaN.
        starts, counts: ``(n,)``, where each log begins among the values, and its length.
        names: those of the columns, or none.
        categories: the labels that the numbers of some columns stand for.
    """

    values: Tensor
    starts: Tensor
    counts: Tensor
    names: Sequence[str] = ()
    categories: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, tables: Sequence[np.ndarray], width: int, names: Sequence[str] = ()) -> Self:
        """From an array with ``width`` columns for each log."""
        counts = torch.tensor([len(table) for table in tables], dtype=torch.long)
        values = np.concatenate([np.empty((0, width)), *tables])
        return cls(torch.from_numpy(values), counts.cumsum(0) - counts, counts, list(names))

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, logs: Any) -> Self:
        return replace(self, starts=self.starts[logs], counts=self.counts[logs])

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def labels(self) -> list[str]:
        """What to call the columns."""
        return list(self.names) or [f"column {index + 1}" for index in range(self.width)]

    def tables(self) -> list[Tensor]:
        spans = zip(self.starts.tolist(), self.counts.tolist(), strict=True)
        return [self.values[start : start + count] for start, count in spans]

    def cut(self, length: int) -> Self:
        """The first rows of each log."""
        return replace(self, counts=self.counts.clamp(max=length))

    def within(self, rows: int, least: int = 1) -> Self:
        """The first logs that have about so many ``rows`` in all, and no fewer logs than ``least``."""
        return self[: max(int((self.counts.cumsum(0) <= rows).sum()), least)]

    def compact(self) -> Self:
        """The same logs in order, without the rows of any others."""
        starts = self.counts.cumsum(0) - self.counts
        if int(self.counts.sum()) == len(self.values) and torch.equal(starts, self.starts):
            return self
        return replace(self, values=torch.cat([self.values[:0], *self.tables()]), starts=starts)

    def followed_by(self, other: "Events") -> Self:
        return replace(
            self,
            values=torch.cat([self.values, other.values]),
            starts=torch.cat([self.starts, other.starts + len(self.values)]),
            counts=torch.cat([self.counts, other.counts]),
        )

    def blocks(self) -> Iterator[Block]:
        """All the logs, the short ones first. Every block has at least one row, if only of padding."""
        lengths, order = self.counts.sort(stable=True)
        values = self.values if len(self.values) else self.values.new_zeros(1, self.width)
        first = 0
        while first < len(order):
            longest = int(_UNEVEN * int(lengths[first])) + _SPARE_ROWS
            last = min(int((lengths <= longest).sum()), first + max(_BLOCK_ROWS // longest, 1))
            logs = order[first:last]
            counts = lengths[first:last]
            steps = torch.arange(max(int(counts[-1]), 1)).minimum(counts[:, None] - 1)
            yield Block(logs, values[(self.starts[logs, None] + steps).clamp(0, len(values) - 1)], counts)
            first = last

    def pack(self, name: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors and the JSON fields that store them under this ``name``."""
        compact = self.compact()
        tensors = prefixed(name, {"values": compact.values, "counts": compact.counts})
        return tensors, {name + "_columns": {"names": list(self.names), "categories": self.categories}}

    @classmethod
    def unpack(cls, stored: Stored, name: str) -> Self | None:
        parts = under(name, stored.tensors)
        if not parts:
            return None
        counts = parts["counts"]
        return cls(parts["values"], counts.cumsum(0) - counts, counts, **stored.fields[name + "_columns"])
