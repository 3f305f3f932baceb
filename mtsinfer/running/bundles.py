"""Keeping workers busy: short chunks travel together, and the longest ones start first."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from mtsinfer.running.chunks import Inputs
from mtsinfer.running.executors import map_as_completed

# A scheduler spends milliseconds on each message.
# About this much finished work waits on a worker before it is returned and stored.
_SECONDS = 0.5
# A bundle takes at most this share of what is left, so that the workers finish together.
_SHARE = 1 / 8
# Times are predicted from this many of the latest chunks...
_REMEMBERED = 1000
# ...and this many of the columns of θ and of the context.
_MOST_INPUTS = 100


class Bundler:
    """Maps a function over ``(rows, seed)`` pairs, in bundles sized by the slowest rows of the last call."""

    def __init__(self) -> None:
        self._seconds_per_row = 0.0
        self._timed: deque[tuple[np.ndarray, float]] = deque(maxlen=_REMEMBERED)

    def map_as_completed(
        self, function: Callable[[Any], Any], work: Sequence[tuple[Inputs, int]], executor: Executor | None
    ) -> Generator[tuple[int, Any], None, None]:
        longest = 1
        if executor is not None and self._seconds_per_row:
            longest = int(_SECONDS / self._seconds_per_row / max(len(rows) for rows, _ in work))
        groups = bundles(len(work), longest)
        if executor is not None and longest <= 1 and self._timed:
            # A long run that starts last would leave all the other workers waiting.
            groups = [groups[index] for index in np.argsort(-self._expected_seconds(work), kind="stable")]
        messages = [[work[index] for index in group] for group in groups]
        self._seconds_per_row = 0.0
        with closing(map_as_completed(_Timed(function), messages, executor)) as replies:
            for number, reply in replies:
                for index, (result, seconds) in zip(groups[number], reply, strict=True):
                    rows = work[index][0]
                    self._seconds_per_row = max(self._seconds_per_row, seconds / len(rows))
                    self._timed.append((_place(rows), seconds / len(rows)))
                    yield index, result

    def _expected_seconds(self, work: Sequence[tuple[Inputs, int]]) -> np.ndarray:
        """By a regression of the log time on the ranks of the inputs, and on their squares."""
        places, seconds = zip(*self._timed, strict=True)
        order = np.array([*places, *(_place(rows) for rows, _ in work)]).argsort(0).argsort(0)
        ranks = 2 * order / len(order) - 1
        known, new = np.split(np.hstack([np.ones((len(ranks), 1)), ranks, ranks**2]), [len(places)])
        logs = np.log(np.maximum(seconds, 1e-9))
        slopes = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ (logs - logs.mean()))
        return np.exp(logs.mean() + new @ slopes) * [len(rows) for rows, _ in work]


def _place(rows: Inputs) -> np.ndarray:
    return np.hstack([part.mean(0)[:_MOST_INPUTS] for part in (rows.theta, rows.context) if part is not None])


def bundles(count: int, longest: int) -> list[range]:
    """``range(count)`` in consecutive parts of at most ``longest``, which shrink towards the end."""
    parts = []
    start = 0
    while start < count:
        parts.append(range(start, start + max(1, min(longest, int(_SHARE * (count - start))))))
        start = parts[-1].stop
    return parts


@dataclass(frozen=True)
class _Timed:
    function: Callable[[Any], Any]

    def __call__(self, items: list[Any]) -> list[tuple[Any, float]]:
        results = []
        for item in items:
            start = perf_counter()
            results.append((self.function(item), perf_counter() - start))
        return results
