"""The runs that a search asks for: on common random numbers, at a level, over a posterior, and counted."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.decisions.cost.calling import Cost, Request, WrongResultError
from mtsinfer.decisions.cost.checkpoints import NOT_FINITE, CheckpointedRuns
from mtsinfer.decisions.cost.draws import theta_sampler
from mtsinfer.decisions.cost.levels import Levels
from mtsinfer.errors import InputError
from mtsinfer.running.chunks import Chunk, Inputs
from mtsinfer.running.replay import Replay
from mtsinfer.running.task import Task, Work

# The work in one call of a batched cost, which bounds its memory...
_CHUNK_WORK = 2**14
# ...unless that leaves fewer rows than this, over which to spread the call's fixed cost.
_LEAST_CHUNK = 16
# The runs that find how the cost is to be called, before its first real call.
TRIAL_ROWS = 2
_TRIALS = "trials"
# A cost that has failed this often without one success is taken to be broken.
_HOPELESS = 40
# Messages often hold the decision, so that each failure would be a cause of its own.
_MOST_CAUSES = 8
# A trial that is run again may differ by this share, as float32 arithmetic does between machines.
_ROUNDING = 1e-5


class SimulatedCost:
    """A failed run comes back as NaN.

    Attributes:
        paired: whether the cost is asked for the level below as well.
        draw: from n to draws of θ ``(n, p)``, or to None without a posterior.
        spent: the work so far, in runs at level 0.
        runs: the number of runs so far.
        failures: how many of them failed, by cause.
    """

    def __init__(
        self,
        cost: Cost,
        posterior: Any = None,
        levels: Levels | None = None,
        replay: Replay | None = None,
        checkpointed: CheckpointedRuns | None = None,
        on_work: Callable[[float], Any] = lambda work: None,
    ) -> None:
        self.levels = levels or Levels(0)
        self.paired = cost.paired
        self.has_posterior = posterior is not None
        self.draw = theta_sampler(posterior)
        self.spent = 0.0
        self.runs = 0
        self.failures = Counter[str]()
        self._cost = cost
        self._tasks: dict[Request, Task] = {}
        self._leveled = levels is not None
        self._replay = replay or Replay()
        self._checkpointed = checkpointed or CheckpointedRuns()
        self._on_work = on_work

    def values(self, points: Sequence[Tensor], level: int, common: bool = True) -> Tensor:
        """Fine and coarse costs ``(len(points), 2, n)`` at each ``(n, d)`` of ``points``.

        With ``common``, row i of all the points is run on the same random numbers and the same θ.
        """
        if not common:
            return torch.cat([self.values([x], level) for x in points])
        return self._run(points, level)[..., 0]

    def outputs(self, points: Sequence[Tensor], theta: Tensor | None = None) -> Tensor:
        """Likewise at the top level, the cost and the limited quantities: ``(len(points), n, 1 + m)``."""
        return self._run(points, self.levels.top, theta=theta)[:, 0]

    def gradients(self, x: Tensor, level: int) -> Tensor:
        """The pathwise gradients ``(2, n, d)`` of the fine and coarse costs at ``(n, d)``."""
        return self._run([x], level, gradient=True)[0]

    def require_a_success(self) -> None:
        if self.failures.total() == self.runs:
            raise InputError(
                f"All {self.runs} runs of the cost failed, most often with this cause: "
                f"{self.failures.most_common(1)[0][0]}. Mend the cost, or narrow the bounds."
            )

    def _run(
        self, points: Sequence[Tensor], level: int, gradient: bool = False, theta: Tensor | None = None
    ) -> Tensor:
        request = Request(level if self._leveled else None, gradient)
        work = self.levels.work(level)
        calls = self._calls(points, theta, work)
        if self.runs == 0:
            self._find_how_to_call(request, calls, work)
        tables = self._cost.tables(request)
        if request not in self._tasks:
            self._tasks[request] = self._cost.task(request)
        chunks = self._replay.run(
            self._tasks[request],
            calls,
            str(request),
            on_chunk=lambda rows: self._on_work(work * rows),
            elsewhere=partial(self._checkpointed.call, request, tables),
        )
        for chunk in chunks:
            self._count(chunk, request, work)
        if self.runs >= _HOPELESS:
            self.require_a_success()
        outputs = [chunk.table(self._width(request, chunk)) for chunk in chunks]
        by_point = np.stack([np.concatenate(outputs[index :: len(points)]) for index in range(len(points))])
        parts = np.split(by_point, tables, axis=-1)
        return torch.from_numpy(np.stack([parts[0], parts[-1]], 1))

    def _calls(self, points: Sequence[Tensor], theta: Tensor | None, work: float) -> list[Work]:
        """The rows in chunks. The same rows of all the points get one seed and the same draws of θ."""
        size = max(_LEAST_CHUNK, int(_CHUNK_WORK / work)) if self._cost.takes_batches else 1
        decisions = [_array(x) for x in points]
        total = len(points[0])
        calls = []
        for first in range(0, total, size):
            rows = slice(first, first + size)
            draws = self.draw(min(size, total - first)) if theta is None else theta[rows]
            context = None if draws is None else _array(draws)
            seed = int(torch.randint(2**62, ()))
            calls += [(Inputs(x[rows], context), seed) for x in decisions]
        return calls

    def _width(self, request: Request, chunk: Chunk) -> int:
        columns = chunk.theta.shape[1] if request.gradient else 1 + len(self._cost.limits)
        return columns * self._cost.tables(request)

    def _count(self, chunk: Chunk, request: Request, work: float) -> None:
        if chunk.any_success and chunk.outputs.shape[1] != self._width(request, chunk):
            raise self._cost.wrong_shape(len(chunk.status), chunk.outputs.shape)
        self.runs += len(chunk.status)
        self.spent += len(chunk.status) * work
        causes = Counter(chunk.raised)
        causes[NOT_FINITE] = int(np.count_nonzero(chunk.status)) - len(chunk.raised)
        for cause, count in (+causes).items():
            listed = cause in self.failures or len(self.failures) < _MOST_CAUSES
            self.failures[cause if listed else "other causes"] += count

    def _find_how_to_call(self, request: Request, calls: list[Work], work: float) -> None:
        """Try a few rows, and then single ones, until a trial raises nothing."""
        ways = self._cost.ways_to_call(request)
        singles = [
            (inputs[row : row + 1], seed)
            for inputs, seed in calls[:_HOPELESS]
            for row in range(min(len(inputs), _HOPELESS))
        ]
        errors = []
        for attempt in range(_HOPELESS):
            inputs, seed = singles[attempt % len(singles)] if attempt else calls[0]
            trial = inputs[:TRIAL_ROWS], seed + attempt
            cost, fresh = self._try(ways, request, trial)
            chunk = self._as_before(cost, request, trial, fresh)
            self._count(chunk, request, work)
            if not chunk.raised:
                self._cost = replace(cost, form=fresh.form)
                self._on_work(self.spent)
                return
            errors.append(fresh.error)
        raise InputError(
            f"The cost failed in every trial: {errors[0]}. It is called with decisions (B, d), and with θ "
            "(B, p) if there is a posterior; for a function of one decision give batched=False."
        )

    def _try(self, ways: list[Cost], request: Request, trial: Work) -> tuple[Cost, Chunk]:
        """All ways get the same random numbers, so that a chance failure speaks against none of them."""
        tried = []
        for cost in ways:
            try:
                chunk = self._replay.run_unrecorded(cost.task(request), trial)
            except WrongResultError:
                raise
            except InputError:
                # A simulator that fails on every batch and on no row is refused, but a cost gets single rows.
                cost = replace(cost, row_by_row=cost.takes_batches)
                chunk = self._replay.run_unrecorded(cost.task(request), trial)
            if not chunk.raised:
                return cost, chunk
            tried.append((cost, chunk))
        return tried[0]

    def _as_before(self, cost: Cost, request: Request, trial: Work, fresh: Chunk) -> Chunk:
        """The trial as an earlier process had it, if any did. It shows whether the cost is still the same."""
        start, earlier = self._replay.recall(_TRIALS, trial[0])
        comparable = True
        if earlier is None:
            earlier = self._checkpointed.trial(request, cost.tables(request), trial)
            # In a checkpoint, a trial that raised has failed in all its rows.
            comparable = earlier is not None and not earlier.raised and self._checkpointed.can_repeat(cost)
        if earlier is None:
            self._replay.record(_TRIALS, start, fresh)
            return fresh

        def repeats(chunk: Chunk) -> bool:
            first, second = (each.table(self._width(request, each)) for each in (chunk, fresh))
            return first.shape == second.shape and np.allclose(first, second, _ROUNDING, 0, equal_nan=True)

        # A cost with a stream that cannot be seeded never repeats itself, and cannot be told from another.
        if (
            comparable
            and not repeats(earlier)
            and repeats(self._replay.run_unrecorded(cost.task(request), trial))
        ):
            raise InputError(
                "The cost changed since the run began. Restore it, or choose another output_dir."
            )
        return earlier


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.double().numpy(force=True))
