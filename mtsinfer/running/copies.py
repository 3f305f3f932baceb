"""Finding from their outputs that workers repeat each other's random numbers.

Each worker has a copy of the simulator. A generator that the chunk's seed does not reach may start from the
same state in all of them. The first copy therefore repeats its first chunk, and every later copy begins by
doing the same: outputs that vary from call to call, but in the same sequence, come from one stream.
"""

import gc
import math
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.running.chunks import Chunk
from mtsinfer.running.noise import USE_RNG
from mtsinfer.running.streams import GENERATORS, GLOBAL_LIBRARIES, state_of
from mtsinfer.running.task import Task, Work

# Independent copies agree with at most this chance.
_FALSE_ALARM = 1e-6
# Outputs that stay the same for so many runs are taken to follow the seed.
_STEADY_RUNS = 12
# After so many runs, events that are too rare to tell by are given up on.
_MOST_RUNS = 120


@dataclass(frozen=True)
class Echo:
    """A piece of work, the task's form at the time, and a checksum of each run in a copy's first calls."""

    work: Work
    form: str | None
    calls: tuple[tuple[int, ...], ...]


@dataclass
class FirstCopy:
    """The task for the first work that is sent out. It spends more runs only on unseeded noise."""

    task: Task

    def __call__(self, work: Work) -> Chunk:
        before = _generator_states()
        chunk = self.task(work)
        if not chunk.used_seed or _any_moved(before):
            chunk.echo = self._echo(work, _checksums(chunk))
        return chunk

    def _echo(self, work: Work, first: tuple[int, ...]) -> Echo | None:
        calls = [first]
        while len(calls) < 2 or len(calls) * len(first) < (
            _MOST_RUNS if len(set(calls)) > 1 else _STEADY_RUNS
        ):
            calls.append(_checksums(self.task(work)))
            if log_chance_of_agreeing(calls) < math.log(_FALSE_ALARM):
                return Echo(work, self.task.form, tuple(calls))
        return None


@dataclass
class LaterCopy:
    """The task for all other work. An independent copy is usually cleared by one call."""

    task: Task
    echo: Echo
    cleared: bool = False

    def __call__(self, work: Work) -> Chunk:
        if not self.cleared and self._repeats_echo():
            raise InputError(
                "The workers repeat each other's random numbers: the simulator keeps a generator that starts "
                f"from the same state in each. {USE_RNG} Or use workers=1."
            )
        self.cleared = True
        return self.task(work)

    def _repeats_echo(self) -> bool:
        task = replace(self.task, form=self.echo.form)
        return all(_checksums(task(self.echo.work)) == call for call in self.echo.calls)


def log_chance_of_agreeing(calls: list[tuple[int, ...]]) -> float:
    """A bound for an independent copy, to which every order of a row's outputs is equally likely."""
    return sum(
        sum(math.lgamma(count + 1) for count in Counter(row).values()) - math.lgamma(len(row) + 1)
        for row in zip(*calls, strict=True)
    )


def _checksums(chunk: Chunk) -> tuple[int, ...]:
    runs = zip(chunk.outputs if chunk.lengths is None else chunk.each(), chunk.status, strict=True)
    return tuple(int(status) or zlib.crc32(np.ascontiguousarray(run).data) for run, status in runs)


def _generator_states() -> dict[int, Any]:
    """The state of every generator in this process, wherever it is kept."""
    states = {}
    everything = gc.get_objects()
    kinds = {kind for kind in set(map(type, everything)) if issubclass(kind, GENERATORS)}
    for generator in (each for each in everything if type(each) in kinds):
        with suppress(Exception):  # Another library's subclass may have no state to show.
            states[id(generator)] = state_of(generator)
    return {key: state for key, state in states.items() if key not in GLOBAL_LIBRARIES}


def _any_moved(before: dict[int, Any]) -> bool:
    if _generator_states().items() <= before.items():
        return False
    gc.collect()  # A generator that the runs made and dropped does not count.
    return not _generator_states().items() <= before.items()
