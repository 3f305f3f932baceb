"""Running one chunk of simulations: the unit that is seeded, sent to a worker and stored."""

import errno
import subprocess
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from mtsinfer.errors import InputError
from mtsinfer.seeding import derive_seed
from mtsinfer.simulation.calling import as_array, call, describe, describe_attempts, likely_forms
from mtsinfer.simulation.external import ExternalProgram
from mtsinfer.simulation.streams import own_streams, stream_marks
from mtsinfer.simulation.summary import Summary

# A run's status is 0 for success, or one more than the index of its cause.
CAUSES = ("nan", "infinity", "exception", "timeout")
_NAN, _INFINITY, _EXCEPTION, _TIMEOUT = range(1, 5)
OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MOST_PASSES = 10

Outcome = np.ndarray | BaseException


@dataclass
class Chunk:
    """Attributes:
    theta: ``(m, d)``.
    outputs: ``(m, k)``, with NaN in the rows of failed runs; k = 0 where all failed.
    status: ``(m,)``, see ``CAUSES``.
    error: what went wrong in the first failed run.
    form: the kind of argument that the simulator accepted.
    run_shapes: up to two distinct shapes of one run's output before the summary.
    marks: see :func:`stream_marks`. They are not stored.
    """

    theta: np.ndarray
    outputs: np.ndarray
    status: np.ndarray
    error: str | None
    form: str | None
    run_shapes: list[list[int]]
    marks: list[str] = field(default_factory=list)

    @property
    def any_success(self) -> bool:
        return bool((self.status == 0).any())


@dataclass(frozen=True)
class Task:
    """A simulator and how to call it. Its result depends on θ and the seed alone."""

    simulator: Callable[..., Any]
    dtype: torch.dtype
    batched: bool
    summary: Callable[..., Any] | None
    form: str | None = None

    def __call__(self, work: tuple[np.ndarray, int]) -> Chunk:
        theta, seed = work
        forms = [self.form] if self.form else likely_forms(self.simulator, self.dtype)
        if isinstance(self.simulator, ExternalProgram):
            seeds = [1 + derive_seed(seed, row) % (2**31 - 2) for row in range(len(theta))]
            outcomes = [_attempt(self.simulator, *run) for run in zip(theta, seeds, strict=True)]
            with self._summary_streams(seed):
                return self._chunk(theta, outcomes, forms[0], [])
        for form in forms if self.batched else []:
            with own_streams((self.simulator, self.summary), seed):
                whole = _attempt(self._batch, theta, form)
                if not isinstance(whole, BaseException):
                    return self._chunk(theta, whole, form, stream_marks())
        return self._row_by_row(theta, derive_seed(seed, "rows"), forms)

    def _summary_streams(self, seed: int) -> AbstractContextManager[None]:
        return nullcontext() if self.summary is None else own_streams(self.summary, seed)

    def _batch(self, theta: np.ndarray, form: str) -> Any:
        result = call(self.simulator, theta, form)
        if isinstance(result, tuple):
            columns = [_rows(as_array(part, "simulator"), len(theta)) for part in result]
            return np.concatenate([column.reshape(len(theta), -1) for column in columns], 1)
        if isinstance(result, list) and len(result) == len(theta):
            return [as_array(run, "simulator") for run in result]
        return _rows(as_array(result, "simulator"), len(theta))

    def _row(self, row: np.ndarray, form: str) -> np.ndarray:
        if not self.batched:
            return as_array(call(self.simulator, row, form), "simulator")
        result = call(self.simulator, row[None], form)
        if isinstance(result, tuple):
            return np.concatenate([as_array(part, "simulator").reshape(-1) for part in result])
        run = as_array(result, "simulator")
        return run[0] if run.shape[:1] == (1,) else run

    def _row_by_row(self, theta: np.ndarray, seed: int, forms: list[str]) -> Chunk:
        attempts: dict[str, Chunk] = {}
        for form in forms:
            with own_streams((self.simulator, self.summary), seed):
                # A batch that raised held a failure. Passes without one are drawn again, since accepting
                # them would give unlucky runs a second chance and overstate the chance of success.
                for _ in range(_MOST_PASSES if self.batched else 1):
                    outcomes = [_attempt(self._row, row, form) for row in theta]
                    errors = [outcome for outcome in outcomes if isinstance(outcome, BaseException)]
                    if errors:
                        break
                chunk = attempts[form] = self._chunk(theta, outcomes, form, stream_marks())
            wrong_form = any(isinstance(error, TypeError | AttributeError) for error in errors)
            if not wrong_form and (chunk.status != _EXCEPTION).any():
                break
        best = min(attempts.values(), key=lambda chunk: (chunk.status == _EXCEPTION).sum())
        if (best.status == _EXCEPTION).all():
            best.error = describe_attempts({form: str(chunk.error) for form, chunk in attempts.items()})
        return best

    def _chunk(self, theta: np.ndarray, outcomes: Any, form: str, marks: list[str]) -> Chunk:
        status = _statuses(outcomes)
        kept = np.flatnonzero(status == 0)
        runs = outcomes[kept] if isinstance(outcomes, np.ndarray) else [outcomes[row] for row in kept]
        shapes = sorted({run.shape for run in (runs[:1] if isinstance(runs, np.ndarray) else runs)})
        errors = {} if isinstance(outcomes, np.ndarray) else dict(enumerate(outcomes))
        if self.summary is not None and len(kept):
            runs = _summarized(Summary(self.summary), runs, same_shape=len(shapes) == 1)
            status[kept] = _statuses(runs)
            errors.update(zip(kept.tolist(), runs, strict=True))
            runs = [run for run, code in zip(runs, status[kept], strict=True) if code == 0]
        outputs = _table(runs, status)
        failed = np.flatnonzero(status)
        error = _explain(errors.get(failed[0]), status[failed[0]], theta[failed[0]]) if len(failed) else None
        accepted = form if (status == 0).any() else None
        return Chunk(theta, outputs, status, error, accepted, [list(shape) for shape in shapes[:2]], marks)


def changing_width(first: int, second: int) -> InputError:
    return InputError(
        f"One run gave {first} outputs and another {second}. Return the same number each time, or reduce "
        "them to a fixed number with summary=. A simulator of one parameter vector needs batched=False."
    )


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or the exception where it is the run's own failure."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) or (isinstance(error, OSError) and error.errno in OUT_OF_SPACE):
            raise
        return error


def _rows(result: np.ndarray, count: int) -> np.ndarray:
    if count == 1 and result.shape[:1] != (1,):
        return result[None]
    if result.shape[:1] == (count,):
        return result
    if result.ndim == 0 and not np.isfinite(result):
        raise ValueError(f"the simulator returned {result} for the whole batch")
    raise InputError(
        f"Given {count} parameter vectors, the simulator returned the shape {result.shape}, not {count} rows. "
        "Return a row for each vector, or set batched=False for a simulator that takes one vector at a time."
    )


def _statuses(outcomes: Any) -> np.ndarray:
    if isinstance(outcomes, np.ndarray):
        flat = outcomes.reshape(len(outcomes), -1)
        return np.where(np.isnan(flat).any(1), _NAN, np.isinf(flat).any(1) * _INFINITY).astype(np.uint8)
    return np.array([_status(outcome) for outcome in outcomes], dtype=np.uint8)


def _status(outcome: Outcome) -> int:
    if isinstance(outcome, BaseException):
        return _TIMEOUT if isinstance(outcome, TimeoutError | subprocess.TimeoutExpired) else _EXCEPTION
    return 0 if np.isfinite(outcome).all() else _NAN if np.isnan(outcome).any() else _INFINITY


def _summarized(summary: Summary, runs: Any, same_shape: bool) -> Any:
    whole = _attempt(summary, np.asarray(runs)) if same_shape else None
    if isinstance(whole, np.ndarray):
        return whole
    return [_attempt(lambda run: summary(run[None])[0], run) for run in runs]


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
    outputs = np.full((len(status), runs[0].size), np.nan)
    outputs[status == 0] = runs.reshape(len(runs), -1)
    return outputs


def _explain(outcome: Outcome | None, status: int, theta: np.ndarray) -> str:
    if isinstance(outcome, BaseException):
        return describe(outcome)
    problem = "NaN or None" if status == _NAN else "infinite"
    return f"the output was {problem} at θ = ({', '.join(f'{value:.6g}' for value in theta)})"
