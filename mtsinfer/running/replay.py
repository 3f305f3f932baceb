"""Running many small pieces of work, for a search that asks for each after it has seen the earlier ones.

Such a search is a function of its seed and of what its runs returned. So it resumes by starting over, and is
answered from the store until it asks for something new. No method then has a state of its own to store.
"""

import bisect
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Self

import numpy as np

from mtsinfer.running.bundles import Bundler
from mtsinfer.running.chunks import Chunk, Inputs, joined
from mtsinfer.running.store import Store
from mtsinfer.running.task import Task, Work

# A piece may be a single quick run, so the pieces of this many seconds share a file.
_SECONDS_PER_FILE = 1.0


class Replay:
    """Numbers the runs under each key in the order of asking. Without a store it keeps nothing."""

    def __init__(self, store: Store | None = None, executor: Executor | None = None) -> None:
        self._store = store
        self._executor = executor
        self._bundler = Bundler()
        self._asked = Counter[str]()
        self._stored: dict[str, list[tuple[int, Chunk]]] = {}
        self._unsaved: dict[tuple[str, int], Chunk] = {}
        self._succeeded = False
        self._due = time.monotonic() + _SECONDS_PER_FILE

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.save()

    def recall(self, key: str, inputs: Inputs) -> tuple[int, Chunk | None]:
        """The number of the first of the next runs under ``key``, and those runs if the store has them."""
        start = self._asked[key]
        self._asked[key] += len(inputs)
        if key not in self._stored:
            self._stored[key] = list(self._store.load(key)) if self._store else []
        place = bisect.bisect(self._stored[key], start, key=lambda entry: entry[0])
        if place == 0:
            return start, None
        first, chunk = self._stored[key][place - 1]
        runs = chunk.rows(start - first, start - first + len(inputs))
        # Another machine's arithmetic may lead the search elsewhere, and then its runs are made anew.
        same_context = inputs.context is None or np.array_equal(np.asarray(runs.context), inputs.context)
        return start, runs if same_context and np.array_equal(runs.theta, inputs.theta) else None

    def record(self, key: str, start: int, chunk: Chunk) -> None:
        if self._store:
            self._unsaved[key, start] = chunk
            self._succeeded = self._succeeded or chunk.any_success
            if time.monotonic() > self._due:
                self.save()

    def run(
        self,
        task: Task,
        work: Sequence[Work],
        key: str,
        on_chunk: Callable[[int], object],
        elsewhere: Callable[[Work], Chunk | None],
    ) -> list[Chunk]:
        """A chunk for each piece of ``work``: from the store, from ``elsewhere``, or else from the task.

        ``on_chunk`` is told the number of rows that have just finished.
        """
        chunks: dict[int, Chunk] = {}
        missing: list[tuple[int, int]] = []
        for index, piece in enumerate(work):
            start, chunk = self.recall(key, piece[0])
            if chunk := chunk or elsewhere(piece):
                chunks[index] = chunk
                on_chunk(len(chunk.theta))
            else:
                missing.append((index, start))
        if missing:
            new = [work[index] for index, _ in missing]
            with closing(self._bundler.map_as_completed(task, new, self._executor)) as finished:
                for place, chunk in finished:
                    index, start = missing[place]
                    chunks[index] = chunk
                    self.record(key, start, chunk)
                    on_chunk(len(chunk.theta))
        return [chunks[index] for index in range(len(work))]

    def run_unrecorded(self, task: Task, work: Work) -> Chunk:
        ((_, chunk),) = self._bundler.map_as_completed(task, [work], self._executor)
        return chunk

    def save(self) -> None:
        # Failures wait for a success: if all fail, a resumed search should try the mended simulator.
        if not self._store or not self._succeeded:
            return
        files: list[tuple[str, int, list[Chunk]]] = []
        end = None
        for (key, start), chunk in sorted(self._unsaved.items()):
            if (key, start) != end:
                files.append((key, start, []))
            files[-1][2].append(chunk)
            end = key, start + len(chunk.theta)
        for key, start, chunks in files:
            self._store.save(key, start, joined(chunks))
        self._unsaved.clear()
        self._due = time.monotonic() + _SECONDS_PER_FILE
