"""How probable the data are under a model, and the comparison of models by it."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from mtsinfer.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class Evidence(NamedTuple):
    """The log of p(observed) and its standard error, with what is needed to tell whether two compare.

    Attributes:
        cells: how many observed values count as densities or as points of a lattice. The others are atoms,
            or are fixed by the model.
        log_spacing: the sum of the logs of those lattices' spacings.
    """

    log_value: float = math.nan
    error: float = math.nan
    cells: int = 0
    log_spacing: float = 0.0


def compare(posteriors: Mapping[str, Any]) -> "pd.DataFrame":
    """How strongly the data favour each of several models, which were fitted to the same observations.

    With equal prior odds, a model's probability is its evidence p(observed) over the sum for all of them.
    The evidence averages the likelihood over the prior, so a needlessly wide prior lowers it.

    Args:
        posteriors: each model's posterior, under its name.

    Returns:
        A row for each model, with its ``log_evidence``, the standard ``error`` of that, its ``probability``,
        and whether its checks were ``ok``.
    """
    import pandas as pd

    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise InputError('Give two or more posteriors by name, as in compare({"one": a, "other": b}).')
    for name, posterior in posteriors.items():
        if math.isnan(getattr(posterior, "log_evidence", math.nan)):
            raise InputError(
                f'{name!r} has no evidence. Fit it again, by method="neural" and without robust=True.'
            )
    (first, reference), *others = posteriors.items()
    for name, posterior in others:
        if difference := _difference(reference, posterior):
            raise InputError(f"{first!r} and {name!r} cannot be compared: {difference}")
    values = torch.tensor([each.log_evidence for each in posteriors.values()], dtype=torch.float64)
    columns = {
        "log_evidence": values.numpy(),
        "error": [each.log_evidence_error for each in posteriors.values()],
        "probability": values.softmax(0).numpy(),
        "ok": [each.diagnostics.ok for each in posteriors.values()],
    }
    return pd.DataFrame(columns, index=pd.Index(list(posteriors), name="model"))


def _observed_values(record: Any) -> torch.Tensor:
    """Of logs, the lengths and then the rows."""
    values = record.observed.flatten()
    if record.events is not None:
        values = torch.cat([values, record.events.compact().values.flatten()])
    return values[values.isfinite()]


def _difference(first: Any, second: Any) -> str | None:
    summaries = [each.record.settings.get("summary") for each in (first, second)]
    if summaries[0] != summaries[1]:
        return f"their summaries are {summaries[0]} and {summaries[1]}. Fit both with the same one."
    one, other = (_observed_values(each.record) for each in (first, second))
    if one.shape != other.shape or not torch.allclose(one, other, rtol=1e-6, atol=0):
        return "they were fitted to different data or summaries. Give both the same, in the same order."
    one, other = first._evidence, second._evidence
    if one.cells != other.cells or abs(one.log_spacing - other.log_spacing) > 0.01 * one.cells:
        return (
            "an output that is rounded, fixed or exactly repeated in one model is not in the other, so one "
            "gives a probability and the other a density. Round the outputs of both alike."
        )
    return None
