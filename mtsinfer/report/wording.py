"""The words and rounded numbers that the page and the terminal share."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mtsinfer.data.dataset import LEAST_STEPS
from mtsinfer.diagnostics.verdicts import Diagnostics, Verdict
from mtsinfer.results.record import FitRecord

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN, _LEAST_SHOWN = 10, 0.0005
_MODELS = {
    "columns": "a network with a law for each output",
    "series": "a network with one law for all steps of the series",
    "field": "a network with one law for all cells of the field",
    "events": "a network with one law for each event given its past",
    "totals": "the law of a few totals over a log's events",
    "emulator": "a network for the simulator's output, under the stated noise",
    "statistics": "learned statistics of the data",
    "smooth_counts": "smooth means with independent counts around them",
    "smooth_normal": "smooth means with independent noise",
    "smooth_correlated": "smooth means with correlated noise",
    "moments": "smooth means of the statistics that were kept",
}


@dataclass(frozen=True)
class Overall:
    level: Verdict
    headline: str


def verdict(diagnostics: Diagnostics) -> Overall:
    """All checks in one sentence. A check that did not run never counts as passed."""
    failed, noted, skipped = (
        [name for name, check in diagnostics.items() if check.verdict == kind]
        for kind in ("fail", "note", "skipped")
    )
    ran = len(diagnostics) - len(skipped)
    if failed:
        return Overall("fail", f"Do not rely on this fit: {len(failed)} of {counted(ran, 'check')} failed.")
    if not ran:
        return Overall("skipped", "This fit is unchecked: no check could be run.")
    extras = [f"{counted(len(noted), 'note')} to read"] if noted else []
    extras += [f"{counted(len(skipped), 'check')} could not be run"] if skipped else []
    opening = "No check failed" if extras or ran == 1 else f"All {ran} checks passed"
    return Overall("note" if noted else "pass", f"{'; '.join([opening, *extras])}.")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def is_series(record: FitRecord) -> bool:
    """Whether an observation is best shown along time."""
    stepwise = record.channels > 1 and len(record.output_names) >= LEAST_STEPS * record.channels
    return record.grid is None and (stepwise or record.settings.get("likelihood") == "series")


def observations(record: FitRecord) -> str:
    """How much was observed, in the terms of its shape."""
    count, width = record.observed.shape
    if record.events is not None:
        return f"{counted(count, 'log')} with {counted(int(record.events.counts.sum()), 'event')}"
    if record.grid is not None:
        height, across, channels = record.grid
        cells = f"{height:,} × {across:,} cells" + f" with {channels} channels" * (channels > 1)
        return f"{counted(count, 'field')} of {cells}"
    if not is_series(record):
        return f"{counted(count, 'observation')} of {counted(width, 'output')}"
    steps = counted(width // record.channels, "step") + f" of {record.channels} channels" * (
        record.channels > 1
    )
    return steps if count == 1 else f"{count:,} series, each {steps}"


def failed_runs(record: FitRecord) -> str:
    """How many simulator runs failed and why; empty where none did."""
    causes = {cause: count for cause, count in record.failures.items() if count}
    if not causes:
        return ""
    listed = ", ".join(f"{cause} ({count:,})" for cause, count in causes.items())
    return f"{sum(causes.values()):,} of {record.simulations:,} simulations failed: {listed}."


def reading(record: FitRecord) -> list[str]:
    """Sentences on what was read from the data, and on which likelihood was used."""
    shares: Counter[str] = Counter()
    for standing in record.candidates:
        shares[standing.kind] += standing.weight  # type: ignore[assignment]
    if not shares and record.settings.get("likelihood") in _MODELS:
        shares[record.settings["likelihood"]] = 1
    used = [(kind, share) for kind, share in shares.most_common() if share]
    if len(used) == 1 and len(record.candidates) <= 1 and used[0][0] not in ("series", "field"):
        return list(record.notes)
    parts = [_MODELS[kind] + f" ({share:.0%})" * (len(used) > 1) for kind, share in used]
    return [*record.notes, *[f"The likelihood is from {'; and from '.join(parts)}."] * bool(used)]


def candidate_rows(record: FitRecord) -> list[tuple[str, str, str, str]]:
    """Each candidate's name, what it is, its weight and its lead; empty where there was no choice."""
    if len(record.candidates) < 2:
        return []
    return [
        (each.name, _MODELS[each.kind], f"{each.weight:.0%}", f"{each.lead:z.3f} ± {each.error:.3f}")
        for each in record.candidates
    ]


def discrete_lines(result: Any) -> list[str]:
    """For each discrete parameter, its most probable values with their probabilities."""
    lines = []
    for name, chances in getattr(result, "probabilities", dict)().items():
        shown = chances[
            (chances >= _LEAST_SHOWN) & (chances.rank(ascending=False, method="first") <= _MOST_SHOWN)
        ]
        rest = [f"others {1 - shown.sum():.3f}"] * bool(1 - shown.sum() >= _LEAST_SHOWN)
        listed = [f"{label}: {chance:.3f}" for label, chance in shown.items()]
        lines.append(f"Probabilities of {name}.  {',  '.join(listed + rest)}")
    return lines


def evidence(result: Any) -> str:
    """A sentence with the log evidence; empty where there is none."""
    if not math.isfinite(value := getattr(result, "log_evidence", math.nan)):
        return ""
    return f"The log evidence is {value:.2f} ± {result.log_evidence_error:.2f}, for comparing models."


def parameter_table(result: Any) -> "pd.DataFrame":
    """``result.summary()`` as text, with each row rounded to three digits of its spread."""
    summary = result.summary()
    table = summary.astype(object)
    for row, numbers in enumerate(summary.to_numpy(float)):
        for column, value in enumerate(numbers):
            spread = value if summary.columns[column] == "mc_error" else numbers[1]
            table.iat[row, column] = rounded(value, spread)
    return table


def rounded(value: float, spread: float) -> str:
    """``value`` down to the third digit of ``spread``, however far apart their sizes are."""
    if not math.isfinite(value):
        return "n/a"
    if not (math.isfinite(spread) and spread > 0 and value):
        return f"{value:.6g}"
    decimals = 2 - math.floor(math.log10(spread))
    if -4 <= decimals <= 6 and abs(value) < 1e15:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = math.floor(math.log10(abs(value))) + decimals
    return f"{value:.{min(max(digits, 0), 16)}e}"
