"""A chunk of finished simulations: the unit that is seeded, sent to a worker and stored."""

import errno
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.events import MOST_EVENTS
from mtsinfer.running.blanks import marked
from mtsinfer.running.calling import describe
from mtsinfer.running.summary import Summary

# A run's status is 0 for success, or one more than the index of its cause.
CAUSES = ("nan", "infinity", "exception", "timeout", "length")
NAN, _INFINITY, EXCEPTION, _TIMEOUT, _LENGTH = range(1, 6)
OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# An exception's message may hold a whole array.
_LONGEST_MESSAGE = 300

Outcome = np.ndarray | BaseException


class TooLongError(Exception):
    """Stands for a run with more events than a log may have."""


@dataclass(frozen=True)
class Inputs:
    """θ ``(m, d)`` and the context ``(m, c)``, which are indexed together."""

    theta: np.ndarray
    context: np.ndarray | None

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Any) -> "Inputs":
        return Inputs(self.theta[rows], None if self.context is None else self.context[rows])

    def runs(self) -> Iterator["Inputs"]:
        return (self[row] for row in range(len(self)))

    def copy(self) -> "Inputs":
        return self[np.arange(len(self))]


@dataclass
class Chunk:
    """Attributes:
    theta: ``(m, d)``.
    outputs: ``(m, k)``, with NaN in the rows of failed runs; k = 0 where all failed. Where the runs differ
        in length, all their values in one vector.
    status: ``(m,)``, see ``CAUSES``.
    error: what went wrong in the first failed run.
    form: the kind of argument that the simulator accepted.
    run_shapes: up to two distinct shapes of one run's output before the summary.
    context: ``(m, c)``, or None.
    output_names: the names that the simulator returned.
    used_seed: whether the runs drew from a stream that was seeded for them.
    raised: the exception of each run that raised one, in the order of the rows.
    lengths: ``(m, 2)`` where the runs differ in length: their rows, and their columns or 0 for a vector.
    marks: see :meth:`Streams.marks`. They are not stored.
    echo: see :mod:`mtsinfer.running.copies`. It is not stored.
    """

    theta: np.ndarray
    outputs: np.ndarray
    status: np.ndarray
    error: str | None
    form: str | None
    run_shapes: list[list[int]]
    context: np.ndarray | None = None
    output_names: tuple[str, ...] | None = None
    used_seed: bool = False
    raised: list[str] = field(default_factory=list)
    lengths: np.ndarray | None = None
    marks: list[str] = field(default_factory=list)
    echo: Any = None

    @property
    def any_success(self) -> bool:
        return bool((self.status == 0).any())

    def each(self) -> list[np.ndarray | None]:
        """Each run's output as a vector or a table, and None for one that failed."""
        if self.lengths is None:
            return separate(self.outputs, self.status == 0, self.run_shapes[0] if self.run_shapes else None)
        sizes = self.lengths[:, 0] * self.lengths[:, 1].clip(min=1)
        parts = zip(np.split(self.outputs, sizes.cumsum()[:-1]), self.lengths[:, 1], self.status, strict=True)
        return [None if code else run.reshape(-1, width) if width else run for run, width, code in parts]

    def rows(self, start: int, stop: int) -> "Chunk":
        """Some of the runs. What describes the chunk as a whole stays as it is."""
        first, last = (int((self.status[:end] >= EXCEPTION).sum()) for end in (start, stop))
        return replace(
            self,
            theta=self.theta[start:stop],
            outputs=self.outputs[start:stop],
            status=self.status[start:stop],
            context=None if self.context is None else self.context[start:stop],
            raised=self.raised[first:last],
        )

    def table(self, width: int) -> np.ndarray:
        """The outputs as ``(m, width)``, also where all runs failed."""
        return self.outputs if self.any_success else np.full((len(self.status), width), np.nan)


def joined(chunks: Sequence[Chunk]) -> Chunk:
    """The runs of one simulator's ``chunks``, one after the other."""
    model = next((chunk for chunk in chunks if chunk.any_success), chunks[0])
    contexts = [chunk.context for chunk in chunks if chunk.context is not None]
    return replace(
        model,
        theta=np.concatenate([chunk.theta for chunk in chunks]),
        outputs=np.concatenate([chunk.table(model.outputs.shape[1]) for chunk in chunks]),
        status=np.concatenate([chunk.status for chunk in chunks]),
        error=next((chunk.error for chunk in chunks if chunk.error), None),
        context=np.concatenate(contexts) if contexts else None,
        raised=[message for chunk in chunks for message in chunk.raised],
    )


def separate(outputs: np.ndarray, succeeded: np.ndarray, shape: Sequence[int] | None) -> list[Any]:
    """Runs of one ``shape`` as vectors or tables, from their flat rows. None stands for one that failed."""
    form = (shape[0], -1) if shape is not None and len(shape) > 1 else (-1,)
    return [run.reshape(form) if ok else None for run, ok in zip(outputs, succeeded, strict=True)]


def build_chunk(
    inputs: Inputs,
    outcomes: Any,
    summary: Callable[..., Any] | None,
    form: str,
    logs: bool = False,
    blanks: bool = False,
) -> Chunk:
    """Judge and summarize ``outcomes``: one array of all runs, or an array or an exception for each.

    ``logs`` says whether the runs may differ in length. With ``blanks``, only a run without any number has
    the status NAN, since it need not show its shape.
    """
    theta = inputs.theta
    uneven = logs and summary is None and _are_uneven(outcomes, blanks)
    if uneven:
        outcomes = list(map(_within_limit, outcomes))
    status = _statuses(outcomes, blanks)
    kept = np.flatnonzero(status == 0)
    if isinstance(outcomes, np.ndarray):
        runs: Any = outcomes[kept] if status.any() else outcomes
    else:
        runs = [outcomes[row] for row in kept]
    shapes = sorted({run.shape for run in (runs[:1] if isinstance(runs, np.ndarray) else runs)})
    errors = {} if isinstance(outcomes, np.ndarray) else dict(enumerate(outcomes))
    if summary is not None and len(kept):
        runs = _summarized(Summary(summary), runs, same_shape=len(shapes) == 1)
        status[kept] = _statuses(runs, blanks)
        errors.update(zip(kept.tolist(), runs, strict=True))
        runs = [run for run, code in zip(runs, status[kept], strict=True) if code == 0]
    outputs, lengths = _end_to_end(runs, status) if uneven else (_table(runs, status), None)
    if blanks and not uneven:
        outputs = np.where(status[:, None] == 0, marked(outputs), outputs)
    failed = np.flatnonzero(status)
    error = _explain(errors.get(failed[0]), status[failed[0]], theta[failed[0]]) if len(failed) else None
    accepted = form if (status == 0).any() else None
    run_shapes = [list(shape) for shape in shapes[:2]]
    raised = [_message(errors[row]) for row in failed.tolist() if status[row] >= EXCEPTION]
    return Chunk(
        theta, outputs, status, error, accepted, run_shapes, inputs.context, raised=raised, lengths=lengths
    )


def changing_width(first: int, second: int) -> InputError:
    return InputError(
        f"One run gave {first} outputs and another {second}. Return the same number each time, or reduce "
        "them to a fixed number with summary=. A simulator of one parameter vector needs batched=False, and "
        "a batched one whose runs are logs of any length returns a list of them."
    )


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or the exception where it is the run's own failure."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) or (isinstance(error, OSError) and error.errno in OUT_OF_SPACE):
            raise
        return error


def _statuses(outcomes: Any, blanks: bool) -> np.ndarray:
    if isinstance(outcomes, np.ndarray):
        flat = outcomes.reshape(len(outcomes), -1)
        empty = np.isnan(flat).any(1) & (np.isnan(flat).all(1) | (not blanks))
        return np.where(empty, NAN, np.isinf(flat).any(1) * _INFINITY).astype(np.uint8)
    return np.array([_status(outcome, blanks) for outcome in outcomes], dtype=np.uint8)


def _status(outcome: Outcome, blanks: bool) -> int:
    if isinstance(outcome, TooLongError):
        return _LENGTH
    if isinstance(outcome, BaseException):
        return _TIMEOUT if isinstance(outcome, TimeoutError | subprocess.TimeoutExpired) else EXCEPTION
    return 0 if np.isfinite(outcome).all() else int(_statuses(outcome[None], blanks)[0])


def _summarized(summary: Summary, runs: Any, same_shape: bool) -> Any:
    whole = attempt(summary, np.asarray(runs)) if same_shape else None
    if isinstance(whole, np.ndarray):
        return whole
    # How to call the function is found on the first run that it gets, and an empty one may lack an axis.
    longest = max(runs, key=np.size)
    if not same_shape:
        attempt(summary, longest[None])
    runs = [run if run.size else run.reshape(0, *longest.shape[1:]) for run in runs]
    return [attempt(lambda run: summary(run[None])[0], run) for run in runs]


def _are_uneven(outcomes: Any, blanks: bool) -> bool:
    if isinstance(outcomes, np.ndarray):
        return False
    sizes = {outcome.size for outcome in outcomes if _status(outcome, blanks) == 0}
    return len(sizes) > 1 or 0 in sizes


def _within_limit(outcome: Outcome) -> Outcome:
    if isinstance(outcome, np.ndarray) and (length := max(outcome.shape, default=1)) > MOST_EVENTS:
        return TooLongError(f"the run had {length:,} events, and the limit is {MOST_EVENTS:,}")
    return outcome


def _end_to_end(runs: list[np.ndarray], status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``outputs`` and the ``lengths`` of a chunk."""
    lengths = np.zeros((len(status), 2), np.int64)
    for row, run in zip(np.flatnonzero(status == 0), runs, strict=True):
        lengths[row] = (len(run), run[0].size) if run.ndim > 1 and run.size else (run.size, 0)
    return np.concatenate([np.empty(0), *(run.reshape(-1) for run in runs)]), lengths


def _table(runs: Any, status: np.ndarray) -> np.ndarray:
    """The successful runs as flat rows, in their places among rows of NaN."""
    if not len(runs):
        return np.empty((len(status), 0))
    if not isinstance(runs, np.ndarray):
        sizes = sorted({run.size for run in runs})
        if len(sizes) > 1:
            raise changing_width(*sizes[:2])
        runs = np.stack([run.reshape(-1) for run in runs])
    if runs.size == 0:
        raise InputError("The simulator or its summary returned no values. Return at least one for each run.")
    if not status.any():
        return runs.reshape(len(runs), -1)
    outputs = np.full((len(status), runs[0].size), np.nan)
    outputs[status == 0] = runs.reshape(len(runs), -1)
    return outputs


def _message(error: Any) -> str:
    return f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]


def _explain(outcome: Outcome | None, status: int, theta: np.ndarray) -> str:
    if isinstance(outcome, BaseException):
        return describe(outcome)
    problem = "NaN or None" if status == NAN else "infinite"
    return f"the output was {problem} at θ = ({', '.join(f'{value:.6g}' for value in theta)})"
