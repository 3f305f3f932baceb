"""Running a simulator at many parameter vectors, with a result that depends on the seed alone."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.seeding import derive_seed
from mtsinfer.simulation.chunks import CAUSES, Chunk, changing_width
from mtsinfer.simulation.executors import map_as_completed, open_executor
from mtsinfer.simulation.external import ExternalProgram
from mtsinfer.simulation.noise import noise_fault, refuse_repeated_streams, report_fault
from mtsinfer.simulation.store import Store
from mtsinfer.simulation.summary import Summary
from mtsinfer.simulation.task import Task


@dataclass(frozen=True)
class Simulations:
    """Attributes:
    theta: ``(n, d)`` float64, as the simulator saw it.
    outputs: ``(n, k)`` float64. A failed run is a row of NaN; k = 0 while no run has succeeded.
    failures: the number of failed runs by cause: nan, infinity, exception or timeout.
    first_error: what went wrong in the first failed run.
    run_shape: the shape of one run's output before the summary, where all share one.
    """

    theta: Tensor
    outputs: Tensor
    failures: dict[str, int]
    first_error: str | None
    run_shape: tuple[int, ...] | None = None

    def require_success(self) -> None:
        """Raise if every run failed."""
        if len(self.theta) and sum(self.failures.values()) == len(self.theta):
            counts = ", ".join(f"{cause}: {count}" for cause, count in self.failures.items())
            raise InputError(
                f"All {len(self.theta)} simulations failed ({counts}). The first error: {self.first_error}\n"
                f"Check that the simulator takes the prior's {self.theta.shape[1]} parameters over "
                "their whole "
                "range. One that takes a single parameter vector needs batched=False."
            )


class Runner:
    """Runs a simulator in seeded chunks, here or on workers, and keeps each finished chunk in ``store``."""

    def __init__(
        self,
        simulator: Callable[..., Any],
        dtype: torch.dtype,
        batched: bool = True,
        summary: Callable[..., Any] | None = None,
        workers: int = 1,
        executor: Any = None,
        store: Store | None = None,
    ) -> None:
        if not callable(simulator) or isinstance(simulator, type):
            raise InputError(f"The simulator must be a function or a module's instance, not {simulator!r}.")
        if summary is not None:
            Summary(summary)
        self._task = Task(simulator, dtype, batched and not isinstance(simulator, ExternalProgram), summary)
        self._opener = open_executor(workers, executor)
        self._executor: Executor | None = None
        self._stack = ExitStack()
        self._store = store
        self._width = 0
        self._marks: list[list[str]] = []
        self._unsaved: list[tuple[str, int, Chunk]] = []

    def __enter__(self) -> Self:
        self._executor = self._stack.enter_context(self._opener)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(
        self, theta: Tensor, seed: int, key: str, on_chunk: Callable[[int], None] | None = None
    ) -> Simulations:
        """Simulate each row of ``theta``, or take it from the store. ``on_chunk`` is told of finished rows."""
        size = _chunk_size(len(theta), self._task.batched)
        return self._run(theta, seed, key, size, on_chunk or (lambda _: None), keep=True)

    def probe(self, theta: Tensor, seed: int) -> Simulations:
        """Repeat ``theta[0]`` to refuse a simulator that seeds itself or shares its noise across a batch.

        Call it before :meth:`run`, and charge its rows to the budget: 4 or 6, and 48 more if they look
        suspect. They are stored with the first runs, so refused input leaves the folder fresh.
        """
        rows = 3 if self._task.batched and theta.shape[1] != 3 else 2
        first = self._run(theta[:1].expand(2 * rows, -1), seed, "probe", rows, lambda _: None, keep=False)
        if noise_fault(first.outputs.unflatten(0, (2, rows)).numpy()) is None:
            return first
        more = self._run(theta[:1].expand(48, -1), seed, "probe_again", 16, lambda _: None, keep=False)
        report_fault(noise_fault(more.outputs.unflatten(0, (3, 16)).numpy()))
        both = torch.cat([first.theta, more.theta]), torch.cat([first.outputs, more.outputs])
        return dataclasses.replace(more, theta=both[0], outputs=both[1])

    def _run(
        self, theta: Tensor, seed: int, key: str, size: int, on_chunk: Callable[[int], None], keep: bool
    ) -> Simulations:
        values = theta.detach().cpu().to(self._task.dtype).double().numpy()
        stored = self._store.load(key) if self._store else {}
        chunks = {start: chunk for start, chunk in stored.items() if start < len(values)}
        for start, chunk in chunks.items():
            self._learn(chunk, settles_form=start == 0)
            on_chunk(min(len(chunk.theta), len(values) - start))
        spans = _missing_spans(len(values), size, chunks)
        # The first chunk goes ahead alone, to find the form of argument that the others are called with.
        ahead = int(self._task.form is None and 0 not in chunks)
        for group in filter(None, (spans[:ahead], spans[ahead:])):
            work = [(values[start:stop].copy(), derive_seed(seed, key, start)) for start, stop in group]
            with closing(map_as_completed(self._task, work, self._executor)) as results:
                for index, chunk in results:
                    start = group[index][0]
                    self._learn(chunk, settles_form=start == 0)
                    chunks[start] = chunk
                    self._unsaved.append((key, start, chunk))
                    # Failures wait for a success: if all fail, a resumed run should try the mended simulator.
                    if keep and chunk.any_success:
                        self._save()
                    on_chunk(len(chunk.theta))
        if keep and any(chunk.any_success for chunk in chunks.values()):
            self._save()
        elif keep:
            self._unsaved.clear()
        return _joined([chunks[start] for start in sorted(chunks)], values, self._width)

    def _learn(self, chunk: Chunk, settles_form: bool) -> None:
        # Only the first two chunks are compared: among many, seeds that a simulator draws would collide.
        if chunk.marks and len(self._marks) < 2:
            self._marks.append(chunk.marks)
            refuse_repeated_streams(self._marks)
        if chunk.any_success:
            if self._width not in (0, chunk.outputs.shape[1]):
                raise changing_width(self._width, chunk.outputs.shape[1])
            self._width = chunk.outputs.shape[1]
        if settles_form and self._task.form is None:
            self._task = dataclasses.replace(self._task, form=chunk.form)

    def _save(self) -> None:
        while self._unsaved:
            entry = self._unsaved.pop(0)
            if self._store:
                self._store.save(*entry)


def _chunk_size(count: int, batched: bool) -> int:
    """A batched call has a fixed cost to spread; single runs are slow, and want many workers and saves."""
    return min(max(math.ceil(count / 16), 32), 4096) if batched else min(max(math.ceil(count / 128), 1), 100)


def _missing_spans(count: int, size: int, stored: dict[int, Chunk]) -> list[tuple[int, int]]:
    """The rows that ``stored`` lacks, cut at multiples of ``size``."""
    spans, start = [], 0
    while start < count:
        if start in stored:
            start += len(stored[start].theta)
        else:
            stop = min(count, (start // size + 1) * size, *(later for later in stored if later > start))
            spans.append((start, stop))
            start = stop
    return spans


def _joined(chunks: list[Chunk], values: np.ndarray, width: int) -> Simulations:
    count = len(values)
    if not chunks:
        return Simulations(torch.from_numpy(values), torch.empty(0, width, dtype=torch.float64), {}, None)
    blocks = [
        chunk.outputs if chunk.any_success else np.full((len(chunk.theta), width), np.nan) for chunk in chunks
    ]
    status = np.concatenate([chunk.status for chunk in chunks])[:count]
    counts = np.bincount(status, minlength=len(CAUSES) + 1)[1:].tolist()
    shapes = {tuple(shape) for chunk in chunks for shape in chunk.run_shapes}
    return Simulations(
        theta=torch.from_numpy(np.concatenate([chunk.theta for chunk in chunks])[:count]),
        outputs=torch.from_numpy(np.concatenate(blocks)[:count]),
        failures={cause: number for cause, number in zip(CAUSES, counts, strict=True) if number},
        first_error=next((chunk.error for chunk in chunks if chunk.error), None) if any(counts) else None,
        run_shape=shapes.pop() if len(shapes) == 1 else None,
    )
