"""Finished runs, as a fit receives them."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.events import Events
from mtsinfer.running.blanks import BLANK
from mtsinfer.running.chunks import CAUSES, NAN, Chunk, Inputs, separate
from mtsinfer.running.outputs import Names


@dataclass(frozen=True)
class Simulations:
    """Attributes:
    theta: ``(n, d)`` float64, as the simulator saw it.
    outputs: ``(n, k)`` float64. A failed run is a row of NaN; k = 0 while no run has succeeded.
    failures: the number of failed runs by cause: nan, infinity, exception, timeout or length.
    first_error: what went wrong in the first failed run.
    run_shape: the shape of one run's output before the summary, where all share one.
    context: ``(n, c)`` float64, or None.
    output_names: the names that the simulator returned for the last axis of a run, before the summary.
    noise_warning: from a probe, why the simulator's noise is in doubt.
    uneven: each run's output where they differ in length, or None for a failed one. ``outputs`` then has a
        number for each that tells runs apart.
    events: the runs once they have been read as logs, by :func:`mtsinfer.running.logs.as_logs`.
    """

    theta: Tensor
    outputs: Tensor
    failures: dict[str, int]
    first_error: str | None
    run_shape: tuple[int, ...] | None = None
    context: Tensor | None = None
    output_names: Names = None
    noise_warning: str | None = None
    uneven: list[np.ndarray | None] | None = None
    events: Events | None = None

    def each(self) -> list[np.ndarray | None]:
        """Each run's output as a vector or a table, and None for one that failed."""
        if self.uneven is not None:
            return self.uneven
        outputs = self.outputs.numpy()
        return separate(outputs, np.isfinite(outputs).any(1), self.run_shape)

    def require_success(self) -> None:
        """Raise if every run failed."""
        if len(self.theta) and sum(self.failures.values()) == len(self.theta):
            counts = ", ".join(f"{cause}: {count}" for cause, count in self.failures.items())
            raise InputError(
                f"All {len(self.theta)} simulations failed ({counts}). The first error: {self.first_error}\n"
                f"Check that the simulator takes the prior's {self.theta.shape[1]} parameters over "
                "their whole range. One that takes a single parameter vector needs batched=False."
            )


class Collection:
    """Gathers chunks into one table as they arrive, so that long outputs are not held twice.

    Attributes:
        chunks: by their first row, without their outputs.
    """

    def __init__(self, inputs: Inputs, blanks: bool = False) -> None:
        self._blanks = blanks
        self.chunks: dict[int, Chunk] = {}
        self._inputs = inputs.copy()
        self._status = np.zeros(len(inputs), np.uint8)
        self._outputs = np.empty((len(inputs), 0))
        self._uneven: list[np.ndarray | None] | None = None

    def add(self, start: int, chunk: Chunk) -> None:
        """Take the chunk's rows. A stored chunk's θ and context replace those that were asked for."""
        count = min(len(chunk.theta), len(self._status) - start)
        rows = slice(start, start + count)
        self._inputs.theta[rows], self._status[rows] = chunk.theta[:count], chunk.status[:count]
        if self._inputs.context is not None and chunk.context is not None:
            self._inputs.context[rows] = chunk.context[:count]
        if chunk.any_success and self._uneven is None and not self._has_room_for(chunk):
            self._uneven = self._separated()
        if self._uneven is not None:
            self._uneven[rows] = chunk.each()[:count]
        elif chunk.any_success:
            self._widen(chunk.outputs.shape[1])
            self._outputs[rows] = chunk.outputs[:count]
        self.chunks[start] = dataclasses.replace(chunk, outputs=np.empty((len(chunk.theta), 0)))

    def simulations(self, width: int, names: Names, count: int | None = None) -> Simulations:
        """The first ``count`` runs, or all."""
        if self._uneven is not None:
            self._outputs = np.array([[0.0 if run is None else run.size + run.sum()] for run in self._uneven])
        self._widen(width)
        self._outputs[self._status != 0] = np.nan
        status = self._status
        if self._blanks and self._outputs.shape[1]:
            self._outputs[status == NAN] = BLANK
            status = np.where(status == NAN, 0, status)
        chunks, inputs = [self.chunks[start] for start in sorted(self.chunks)], self._inputs[:count]
        counts = np.bincount(status[:count], minlength=len(CAUSES) + 1)[1:].tolist()
        shapes = {tuple(shape) for chunk in chunks for shape in chunk.run_shapes}
        return Simulations(
            theta=torch.from_numpy(inputs.theta),
            outputs=torch.from_numpy(self._outputs[:count]),
            failures={cause: number for cause, number in zip(CAUSES, counts, strict=True) if number},
            first_error=next((chunk.error for chunk in chunks if chunk.error), None) if any(counts) else None,
            run_shape=shapes.pop() if len(shapes) == 1 else None,
            context=None if inputs.context is None else torch.from_numpy(inputs.context),
            output_names=names,
            uneven=self._uneven and self._uneven[:count],
        )

    def _has_room_for(self, chunk: Chunk) -> bool:
        return chunk.lengths is None and self._outputs.shape[1] in (0, chunk.outputs.shape[1])

    def _separated(self) -> list[np.ndarray | None]:
        """The runs so far, which happened to have one length."""
        runs: list[np.ndarray | None] = [None] * len(self._status)
        for start, chunk in self.chunks.items():
            rows = slice(start, start + len(chunk.theta))
            if chunk.any_success:
                runs[rows] = separate(self._outputs[rows], self._status[rows] == 0, chunk.run_shapes[0])
        return runs

    def _widen(self, width: int) -> None:
        if not self._outputs.shape[1]:
            self._outputs = np.empty((len(self._status), width))
