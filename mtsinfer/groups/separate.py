"""``by=`` without ``per_group``: a posterior for each group, from one learned likelihood."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import pandas as pd
import torch
from tqdm.auto import tqdm

from mtsinfer.errors import InputError
from mtsinfer.readers.conditions import column_names
from mtsinfer.readers.given import Observations
from mtsinfer.readers.groups import split_by
from mtsinfer.readers.options import Reading
from mtsinfer.readers.table import Table
from mtsinfer.report.subjects import describe_subjects
from mtsinfer.results.posterior import Posterior


class SeparatePosteriors(Mapping[str, Posterior]):
    """Each group's posterior by its label. Each rests on that group's data and the common prior.

    Attributes:
        by: the column that names the groups.
    """

    def __init__(self, posteriors: Mapping[str, Posterior], by: str) -> None:
        self._posteriors = dict(posteriors)
        self.by = by

    @property
    def groups(self) -> Self:
        """Itself, so that it is read like a pooled fit."""
        return self

    def summary(self) -> pd.DataFrame:
        """A row for each group and parameter, with the columns of a posterior's summary."""
        return pd.concat({label: each.summary() for label, each in self.items()}, names=[self.by])

    def __getitem__(self, label: Any) -> Posterior:
        return self._posteriors[str(label)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._posteriors)

    def __len__(self) -> int:
        return len(self._posteriors)

    def __repr__(self) -> str:
        first, *others = (each.record.notes for each in self.values())
        # What was said of the whole file. The report has each group's own notes too.
        notes = "\n".join(note for note in first if all(note in own for own in others))
        return f"{notes}\n\n{describe_subjects(self, self.by)}".lstrip()


def read_parts(
    observed: Any, by: str, simulator: Any, summary: Any, context: Any, missing: str | None, reading: Reading
) -> tuple[dict[str, Table], list[Observations]]:
    """Each group's rows, and what they are read as, so that a fault in any shows before the long work."""
    if context is not None and not column_names(context):
        raise InputError(
            "With by=, the context is in the data file too. Name its columns, as in context=[dose]."
        )
    names = list(getattr(simulator, "output_names", None) or [])
    parts = split_by(observed, by, names + column_names(context), reading)
    given = [
        for_group(label, Observations, part, simulator, summary, context, missing)
        for label, part in parts.items()
    ]
    return parts, given


def answer_each(
    parts: Mapping[str, Table], ask: Callable[[Table], Posterior], progress: bool | None = None
) -> dict[str, Posterior]:
    hidden = None if progress is None else not progress
    shown = tqdm(parts.items(), unit=" posteriors", leave=False, disable=hidden)
    return {label: for_group(label, ask, part) for label, part in shown}


def all_conditions(given: list[Observations]) -> Any:
    """The rows of context that the likelihood must know."""
    rows = [each.context for each in given if each.context is not None]
    if len({each.shape[1] for each in rows}) > 1:
        raise InputError(
            "The subjects' series differ in length. Add rows with the subject and empty cells, "
            "and add missing=ignore."
        )
    if given[0].context_names:
        return pd.DataFrame(torch.cat(rows).numpy(), columns=given[0].context_names)
    # Each condition has a row of steps for each subject.
    names = given[0].condition_names
    return {name: torch.cat(rows)[:, place :: len(names)] for place, name in enumerate(names)} or None


def for_group(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result. An error in its input names the group."""
    try:
        return function(*arguments)
    except InputError as error:
        raise InputError(f"For {label!r}: {error}") from error
