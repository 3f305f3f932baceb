"""Reading the runs of a search from a checkpoint, where they were kept before they went to the store."""

import hashlib
import math

import numpy as np

from mtsinfer.decisions.cost.calling import Cost, Request
from mtsinfer.running.chunks import EXCEPTION, NAN, Chunk
from mtsinfer.running.streams import kept_generators
from mtsinfer.running.task import Work
from mtsinfer.storage import Stored

NOT_FINITE = "not finite"
# A trial was kept under each kind of array that it was tried with, in this order.
_FORMS = ("float64 tensor", "float32 tensor", "NumPy array")


class CheckpointedRuns:
    """The file has each call's fine and coarse values ``(2, rows, columns)`` under a hash of the call."""

    def __init__(self, stored: Stored | None = None) -> None:
        self._values: dict[int, np.ndarray] = {}
        self._failures: dict[str, dict[str, int]] = {}
        if stored is not None:
            shapes = stored.tensors["shapes"].tolist()
            parts = stored.tensors["values"].split([math.prod(shape) for shape in shapes])
            for key, shape, part in zip(stored.tensors["keys"].tolist(), shapes, parts, strict=True):
                self._values[key] = part.reshape(shape).numpy()
            self._failures = stored.fields["failures"]

    def call(self, request: Request, tables: int, work: Work) -> Chunk | None:
        return self._find("gradient" if request.gradient else "cost", request, tables, work)

    def trial(self, request: Request, tables: int, work: Work) -> Chunk | None:
        found = [chunk for form in _FORMS if (chunk := self._find(form, request, tables, work))]
        return min(found, key=lambda chunk: bool(chunk.raised), default=None)

    @staticmethod
    def can_repeat(cost: Cost) -> bool:
        """Whether a trial of ``cost`` still gets the random numbers that it got when the file was written."""
        return cost.takes_batches and not (
            cost.row_by_row or cost.binding.rng or kept_generators(cost.function)
        )

    def _find(self, purpose: str, request: Request, tables: int, work: Work) -> Chunk | None:
        if not self._values:
            return None
        inputs, seed = work
        digest = hashlib.sha256(f"{purpose} {request.level} {seed}".encode() + inputs.theta.tobytes())
        digest.update(b"" if inputs.context is None else inputs.context.tobytes())
        key = int.from_bytes(digest.digest()[:8]) >> 1
        if key not in self._values:
            return None
        outputs = np.hstack(list(self._values[key][:tables]))
        causes = self._failures.get(str(key), {})
        raised = [cause for cause, count in causes.items() if cause != NOT_FINITE for _ in range(count)]
        # The file counts the causes, and does not say which failed row had which.
        failed = np.flatnonzero(np.isnan(outputs).any(1))
        status = np.zeros(len(outputs), np.uint8)
        status[failed] = NAN
        status[failed[: len(raised)]] = EXCEPTION
        return Chunk(inputs.theta, outputs, status, None, None, [], inputs.context, raised=raised)
