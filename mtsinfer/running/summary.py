"""Applying ``summary=`` in the same way to simulated runs and to the observation."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.running.calling import as_array, converted, describe, describe_attempts, likely_forms
from mtsinfer.running.categories import Categories
from mtsinfer.running.streams import own_streams

_FRAME, _DICT, _TENSOR_DICT = "DataFrame", "dict of arrays", "dict of tensors"
# Two summaries are the same if they agree this closely, which leaves room for another processor's float32.
_ROUNDING = 1e-5
# A summary is known again by so many runs, or by fewer if they have more values than this.
EXAMPLES = 16
_EXAMPLE_VALUES = 100_000


def wanted_examples(runs: Sequence[np.ndarray]) -> int:
    """How many runs like these make an :class:`Example`."""
    return min(max(_EXAMPLE_VALUES // max(runs[0].size, 1), 1), EXAMPLES) if runs else EXAMPLES


class SummaryError(Exception):
    """The summary function raised, however it was called."""


@dataclass(frozen=True)
class Named:
    """A summary function, with the names and the labels of the outputs that it is given."""

    function: Callable[..., Any]
    names: Sequence[str] = ()
    categories: Categories = field(default_factory=Categories)

    def __call__(self, values: np.ndarray, form: str) -> Any:
        if form not in (_FRAME, _DICT, _TENSOR_DICT):
            return self.function(converted(values, form, self.function))
        columns = {
            name: self.categories.decoded(values[..., place].copy(), name)
            for place, name in enumerate(self.names)
        }
        if form == _FRAME:
            import pandas as pd

            if values.ndim == 1:
                return self.function(
                    pd.Series({name: np.asarray(each).item() for name, each in columns.items()})
                )
            return self.function(pd.DataFrame(columns))
        parts = _regrouped(columns)
        return self.function(
            {name: torch.as_tensor(parts[name]) for name in parts} if form != _DICT else parts
        )

    def forms(self, width: int) -> list[str]:
        """Arrays come first unless the function asks for a DataFrame, since released ones expect them."""
        plain = likely_forms(self.function, torch.float64)
        if len(self.names) != width:
            return plain
        hints = [
            hint for name, hint in getattr(self.function, "__annotations__", {}).items() if name != "return"
        ]
        if hints and _FRAME in str(hints[0]):
            return [_FRAME, *plain]
        return [*plain, _FRAME, _DICT, _TENSOR_DICT]


class Summary:
    """Wraps a function of many runs or of one, of arrays or of named columns, and finds out which."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InputError(f"summary must be a function of the simulator's output, not {function!r}.")
        self._function = function if isinstance(function, Named) else Named(function)
        self._form: str | None = None
        self._takes_batches = False

    def __call__(self, runs: np.ndarray) -> np.ndarray:
        """``(m, ...)`` → ``(m, k)``."""
        runs = runs.reshape(len(runs), 1) if runs.ndim == 1 else runs
        form = self._form or self._settle(runs[np.abs(runs).sum(tuple(range(1, runs.ndim))).argmax()])
        if self._takes_batches:
            # A batch of one would lose its first axis to a squeeze().
            batch = runs if len(runs) > 1 else np.concatenate([runs, runs])
            reduced = self._apply(batch, form)
            if reduced.shape[:1] != batch.shape[:1]:
                raise InputError(
                    f"summary turned {len(batch)} runs into {reduced.shape}. Return a row for each."
                )
            return reduced.reshape(len(batch), -1)[: len(runs)]
        return as_array([self._apply(run, form).reshape(-1) for run in runs], "summary")

    def _apply(self, values: np.ndarray, form: str) -> np.ndarray:
        result = self._function(values, form)
        if isinstance(result, Mapping) and result:
            return np.stack([as_array(part, "summary") for part in result.values()], -1)
        return as_array(result, "summary")

    def _settle(self, run: np.ndarray) -> str:
        with warnings.catch_warnings():
            # torch warns of runs["x"] before it refuses it.
            warnings.filterwarnings("ignore", "Using a non-tuple sequence")
            return self._try_forms(run)

    def _try_forms(self, run: np.ndarray) -> str:
        errors = {}
        for form in self._function.forms(run.shape[-1]):
            width = self._batch_width(run, form)
            try:
                alone = self._apply(run, form).size
            except Exception as error:
                errors[form] = describe(error)
                alone = None
            if width is not None or alone is not None:
                # A slice such as y[:5] passes for a function of batches, but reduces only a single run.
                sliced = run.ndim == 1 and width is not None and alone is not None and alone < width
                self._form = form
                self._takes_batches = width is not None and not sliced
                return form
        raise SummaryError(describe_attempts(errors))

    def _batch_width(self, run: np.ndarray, form: str) -> int | None:
        """The summary's size if the function maps each row of a batch on its own, else None."""
        try:
            with np.errstate(all="ignore"):
                # The same row, among its like and among larger and smaller ones.
                two = self._apply(np.stack([run / 2, run / 2]), form)
                four = self._apply(np.stack([run, run / 2, run / 3, run / 5]), form)
            fits = len(two) == 2 and four.shape == (4, *two.shape[1:])
            rounding = 1e-5 * np.abs(np.nan_to_num(two, posinf=0, neginf=0)).max()
            same = fits and np.allclose(two[0], four[1], 1e-4, rounding, equal_nan=True)
            return two[0].size if same else None
        except Exception:
            return None


@dataclass(frozen=True)
class Example:
    """A few runs and their summaries. A file cannot hold the function, and knows it again by these.

    Attributes:
        runs: before the summary. Complex ones have their two parts on a last axis.
        names, labels: of the runs' outputs, as far as they have any.
    """

    runs: Tensor
    is_complex: bool
    names: list[str]
    labels: dict[str, list[str]]
    reduced: Tensor

    @classmethod
    def of(cls, summary: Named, examples: Sequence[np.ndarray]) -> Self | None:
        """None for a function that does not repeat its own results."""
        runs = np.stack([run for run in examples if run.shape == examples[0].shape])
        reduced = _repeatably(summary, runs)
        if reduced is None:
            return None
        values = torch.tensor(runs)
        categories = summary.categories
        example = cls(
            torch.view_as_real(values) if values.is_complex() else values,
            values.is_complex(),
            list(summary.names),
            {name: categories.lists.get(name) or sorted(own) for name, own in categories.returned.items()},
            torch.tensor(reduced),
        )
        # This also drops an example whose labels were not numbered in the order of their list.
        return example if example.comes_from(summary.function) else None

    def comes_from(self, function: Callable[..., Any]) -> bool:
        """Whether ``function`` makes the same of the runs."""
        runs = (torch.view_as_complex(self.runs) if self.is_complex else self.runs).numpy()
        categories = Categories(dict(self.labels), returned={name: set() for name in self.labels})
        reduced = _repeatably(Named(function, self.names, categories), runs)
        expected = self.reduced.numpy()
        if reduced is None or reduced.shape != expected.shape:
            return False
        scale = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(0)
        return bool(np.isclose(reduced, expected, rtol=0, atol=_ROUNDING * scale, equal_nan=True).all())


def _repeatably(summary: Named, runs: np.ndarray) -> np.ndarray | None:
    try:
        with own_streams(summary.function, 0), np.errstate(all="ignore"):
            return Summary(summary)(runs)
    except Exception:
        return None


def _regrouped(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns, and also the vectors whose elements they name as ``each_1``, ``each_2``..."""
    vectors: dict[str, list[np.ndarray]] = {}
    for name, column in columns.items():
        if element := re.fullmatch(r"(.+)_\d+", name):
            vectors.setdefault(element[1], []).append(column)
    return {name: np.stack(parts, -1) for name, parts in vectors.items()} | columns
