"""Rounds that are sized as they go, so that a fit ends within a time limit."""

import time
from collections.abc import Iterator

from mtsinfer.neural.plan import Stage, check_runs

_ROUNDS = 6
# The last round trains about this many times as long as the one before, and all training grows with the
# number of runs to this power.
_LAST_ROUND, _GROWTH = 9.0, 0.5
# A share of the time is left for what the estimates miss. No round is over _LARGEST_STEP times all before it.
_SAFETY, _LARGEST_STEP, _SMALLEST_ROUND = 0.9, 3, 10


class Pace:
    """The clock of a fit. Its owner counts the ``runs`` that it makes, and the seconds ``simulating``."""

    def __init__(self, limit: float) -> None:
        self._deadline = time.monotonic() + _SAFETY * limit
        self.runs, self.simulating, self.expected = 0, 0.0, 0

    def stages(self, done: int, least: int, most: int) -> Iterator[Stage]:
        """Go on from ``done`` runs to ``least`` in all, whatever the time, and to at most ``most``."""
        size = min(max(least // 3, _SMALLEST_ROUND), most - done)
        for left in range(_ROUNDS - 1, 0, -1):
            start, simulating = time.monotonic(), self.simulating
            yield Stage(size)
            done += size
            training = time.monotonic() - start - (self.simulating - simulating)
            self.expected = total = max(self._affordable(done, left, training, most), least, done)
            checks = min(check_runs(total), total - done)
            size = min((total - checks - done) // left, _LARGEST_STEP * done)
            if size < _SMALLEST_ROUND:
                break
        size = min(total - checks - done, _LARGEST_STEP * _ROUNDS * done)
        yield Stage(size, min(checks, check_runs(done + size + checks)))

    def affordable_in_one(self, done: int, training: float, most: int) -> int:
        """The most runs in all that one more round allows, if the last one trained for so many seconds."""
        return self._affordable(done, 1, training / _LAST_ROUND, most)

    def _affordable(self, done: int, rounds: int, training: float, most: int) -> int:
        """The largest number of runs in all that can be simulated and trained on in time."""
        low, high, seconds = done, most, self._deadline - time.monotonic()
        while low < high:
            total = (low + high + 1) // 2
            needed = (total - done) * self.simulating / max(self.runs, 1)
            needed += (rounds - 1 + _LAST_ROUND) * training * (total / done) ** _GROWTH
            low, high = (total, high) if needed <= seconds else (low, total - 1)
        return low
