"""Finished runs that are logs: a list with a table, an array or a file for each run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mtsinfer.errors import InputError
from mtsinfer.events import Events
from mtsinfer.readers.logs import frame_of
from mtsinfer.readers.options import Reading
from mtsinfer.readers.sources import is_file, is_path
from mtsinfer.running.logs import as_logs, log_shape
from mtsinfer.running.naming import Naming
from mtsinfer.running.outputs import OutputReader
from mtsinfer.running.simulations import Simulations


def _are_logs(outputs: Any, shape: Sequence[int] | None) -> bool:
    if not isinstance(outputs, list | tuple):
        if shape is not None:
            raise InputError("Earlier runs were logs. Give the outputs as a list, with one log for each run.")
        return False
    if shape is not None:
        return True
    lengths = {_length(run) for run in outputs if np.iterable(run) and not is_path(run)}
    return len(lengths) > 1 or any(map(is_file, outputs))


def split_logs(
    outputs: Any, naming: Naming, reading: Reading, shape: Sequence[int] | None
) -> tuple[Any, Events | None, tuple[int, ...] | None]:
    """Told ``outputs`` that are logs become the numbers of their events, the events, and a run's shape.

    Any others stay as they are. ``shape`` is that of the earlier runs, if those were logs.
    """
    if not _are_logs(outputs, shape):
        return outputs, None, None
    reader = OutputReader(tuple(naming.outputs) or None, naming.outputs, naming.categories, False)
    runs = [reader.run(frame_of(run, naming.outputs, reading) if is_path(run) else run) for run in outputs]
    naming.categories.take_returned(reader.categories.returned)
    kept = [run if np.isfinite(run).all() else None for run in runs]
    blank = torch.empty(len(runs), 0)
    shape = tuple(shape or log_shape(kept, reader.names))
    logs = as_logs(Simulations(blank, blank, {}, None, uneven=kept), shape, reader.names or ())
    assert logs.events is not None
    return logs.outputs.numpy(), logs.events, shape


def _length(run: Any) -> int:
    """A dict or a tuple of columns has the length of those."""
    columns = list(run.values()) if isinstance(run, dict) else run if isinstance(run, tuple) else ()
    return len(columns[0]) if columns and np.ndim(columns[0]) else len(run)
