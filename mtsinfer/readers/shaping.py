"""Bringing observed data into the shape of the simulator's output."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.names import shown
from mtsinfer.readers.matching import Match, matched
from mtsinfer.readers.sources import as_table
from mtsinfer.readers.table import Table, from_array
from mtsinfer.running.blanks import unmarked
from mtsinfer.running.summary import Named, Summary
from mtsinfer.seeding import seeded

_NO_GAPS = (
    "Fill it in, since a summary of data with gaps cannot be compared with that of a whole run. Or have the "
    "simulator return only the cells that were observed. If it is a result, such as a timeout, give "
    'missing="outcome"'
)


class Shaped(NamedTuple):
    """Observations ``(T, width)``, a name for each column, and the shape in which they came."""

    values: Tensor
    names: list[str]
    layout: tuple[int, ...]


def check_observed(
    observed: Any,
    summary: Callable[..., Any] | None = None,
    names: Sequence[str] | None = None,
    missing: str | None = None,
) -> Tensor:
    """The numbers in ``observed``, checked before any simulation. ``names`` may leave out columns."""
    if summary is not None:
        Summary(summary)
    names = list(names or [])
    # Which columns are left out is told once the runs have shown their names.
    values = _numbers(matched(as_table(observed, names), names), len(names), summary, missing)
    return torch.from_numpy(np.ascontiguousarray(values).view(np.float64))


def as_observed(
    observed: Any,
    width: int,
    names: Sequence[str] | None = None,
    summary: Callable[..., Any] | None = None,
    run_shape: Sequence[int] | None = None,
    missing: str | None = None,
) -> Shaped:
    """``observed`` in the shape of the runs. An output that it lacks is NaN.

    Args:
        width: the number of outputs of one run, after ``summary``.
        names: the simulator's ``output_names``, which choose and order named columns. For a run of the
            shape ``(steps, m)`` they may name the ``m`` channels.
        run_shape: the shape of one run's output before ``summary``, if it is known and fixed.
        missing: ``"ignore"`` gives NaN for the cells that were not observed.
    """
    names = list(names or [])
    table = as_table(observed, names)
    steps = _by_step(names, run_shape)
    by_step = bool(steps) and table.has(steps)
    match = _fitting(table, steps if by_step else names, run_shape or (None if summary else (width,)))
    table = match.told()
    values = _numbers(match, len(names), summary, missing)
    layout = table.shape or values.shape
    if run_shape is not None and not by_step:
        require_same_axes(dataclasses.replace(table, cells=values), run_shape)
    if summary is not None:
        named = Named(summary, names, table.categories)
        values = _summarized(values, table.shape, named, width, run_shape, table.source, missing)
        return Shaped(torch.from_numpy(values), [f"summary_{index + 1}" for index in range(width)], layout)
    runs = _as_runs(values, run_shape or (width,), table.source).reshape(-1, width)
    own = table.names if table.names and all(table.names) else []
    numbered = [f"output_{index + 1}" for index in range(width)]
    candidates = names, steps, own * (runs.shape == values.shape), _by_step(own, run_shape), numbered
    labels = next(labels for labels in candidates if len(set(labels)) == width)
    return Shaped(torch.from_numpy(runs), labels, layout)


def _fitting(table: Table, names: list[str], run_shape: Sequence[int] | None) -> Match:
    """The columns of numbers, and those of labels too if a run has more outputs than these."""
    match = matched(table, names)
    if run_shape is None or match.slots or _fits(match.table.cells.shape, run_shape):
        return match
    wider = matched(table, names, with_text=True)
    return wider if _fits(wider.table.cells.shape, run_shape) else match


def require_same_axes(table: Table, run_shape: Sequence[int]) -> None:
    """Refuse data whose values would come in another order than a run's, once both are flattened."""
    run = [size for size in run_shape if size > 1]
    shape = table.shape or table.cells.shape
    own = [size for size in shape if size > 1]
    each = [size for size in shape[1:] if size > 1]
    if run in (own, each) or math.prod(run) not in (math.prod(own), math.prod(each)):
        return
    given = each if math.prod(each) == math.prod(run) else own
    if len(run) > 1 and len(given) > 1:
        raise InputError(
            f"{table.source} has the shape {shape}, but a run of the simulator has {tuple(run_shape)}. "
            "Transpose it, so that its last axes are those of a run."
        )
    if len(run) > 1 or (table.shape and len(given) > 1):
        table.account.note(
            f"The shape is {shape}, and that of a run is {tuple(run_shape)}. The values are matched with the "
            "last axis running fastest. Give both the same shape to be sure of the order.",
            doubt=True,
        )
        table.account.warn(table.source)


def _numbers(match: Match, width: int, summary: Callable[..., Any] | None, missing: str | None) -> np.ndarray:
    """The table's values, among ``width`` outputs if it has only some of them."""
    table = match.table
    if summary is None:
        values = table.numbers(missing)
    elif table.cells.dtype.kind == "c":
        parts = [dataclasses.replace(table, cells=part) for part in (table.cells.real, table.cells.imag)]
        values = parts[0].numbers(gaps=_NO_GAPS) + 1j * parts[1].numbers(gaps=_NO_GAPS)
    else:
        values = table.numbers(missing, _NO_GAPS)
        if np.isnan(values).any():
            raise InputError(
                f"{table.source} has gaps, so its summary cannot be compared with that of a whole run. "
                "Leave out summary=, or have the simulator return only the cells that were observed."
            )
    return match.spread(values, width)


def _by_step(channels: list[str], run_shape: Sequence[int] | None) -> list[str]:
    """A name for each value of a flattened run, if its last axis has these channels."""
    if run_shape is None or len(run_shape) != 2 or run_shape[1] != len(channels):
        return []
    return [f"{name}_{step + 1}" for step in range(run_shape[0]) for name in channels]


def _fits(shape: tuple[int, ...], run_shape: Sequence[int]) -> bool:
    size = math.prod(run_shape)
    return shape[1] == size or shape == tuple(run_shape) or (1 in shape and size in (1, math.prod(shape)))


def _as_runs(values: np.ndarray, run_shape: Sequence[int], source: str) -> np.ndarray:
    """``(T, *run_shape)``: a run in each row, or one run, or one series of single values."""
    if _fits(values.shape, run_shape):
        return values.reshape(-1, *run_shape)
    size = math.prod(run_shape)
    remedy = "Transpose it" if len(values) == size else "Give one observation a row, or choose with columns="
    raise InputError(
        f"{source} has the shape {values.shape}, but a run of the simulator gives {size} "
        f"output{'s' * (size > 1)}. {remedy}."
    )


def _summarized(
    values: np.ndarray,
    shape: tuple[int, ...],
    summary: Named,
    width: int,
    run_shape: Sequence[int] | None,
    source: str,
    missing: str | None,
) -> np.ndarray:
    if run_shape is not None:
        readings = [_as_runs(values, run_shape, source)]
    elif shape:
        readings = [values.reshape(shape)]
    else:
        readings = (
            [values.reshape(1, -1), values.reshape(-1, 1)] if 1 in values.shape else [values, values[None]]
        )
    problems = []
    for runs in readings:
        try:
            with seeded(0):
                reduced = _reduced(unmarked(np.where(np.isnan(runs), 1.0, runs)), summary, width)
        except Exception as error:
            problems.append(f"fails ({error})")
            continue
        if reduced.shape[1] == width:
            _require_observed(runs, reduced, summary)
            table = from_array(reduced, "The summary of the observation")
            return table.numbers(missing if missing == "outcome" else None)
        problems.append(f"gives {reduced.shape[1]} values, and {width} for a simulated run")
    raise InputError(
        f"On the observation, of shape {values.shape}, summary {problems[0]}. "
        "Give the observation as the simulator returns it, before the summary."
    )


def _reduced(runs: np.ndarray, summary: Named, width: int) -> np.ndarray:
    """As in the runner, a run without any number is not summarized."""
    filled = ~np.isnan(runs).reshape(len(runs), -1).all(1)
    summaries = Summary(summary)(runs[filled]) if filled.any() else np.empty((0, width))
    reduced = np.full((len(runs), summaries.shape[1]), np.nan)
    reduced[filled] = summaries
    return reduced


def _require_observed(runs: np.ndarray, reduced: np.ndarray, summary: Named) -> None:
    """Refuse a summary that changes with an output which the data lack."""
    absent = np.isnan(runs)
    if not absent.any():
        return
    # No threshold that a summary may have lies beyond both of these.
    for stand_in in (-1e30, 1e30, np.nan):
        with seeded(0), np.errstate(all="ignore"), contextlib.suppress(Exception):
            other = _reduced(unmarked(np.where(absent, stand_in, runs)), summary, reduced.shape[1])
            if np.array_equal(other, reduced, equal_nan=True):
                continue
        lacking = absent.reshape(-1, len(summary.names)).any(0)
        names = [name for name, lacks in zip(summary.names, lacking, strict=True) if lacks]
        raise InputError(
            f"The summary depends on outputs that the data lack: {shown(names)}. Add their columns, or "
            "summarize only the others."
        )
