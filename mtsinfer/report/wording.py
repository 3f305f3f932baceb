"""The words and rounded numbers that the page and the terminal share."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mtsinfer.data.dataset import LEAST_STEPS
from mtsinfer.diagnostics.verdicts import Diagnostics, Verdict
from mtsinfer.results.record import FitRecord

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN, _LEAST_SHOWN = 10, 0.0005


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


def failed_runs(record: FitRecord) -> str:
    """How many simulator runs failed and why; empty where none did."""
    causes = {cause: count for cause, count in record.failures.items() if count}
    if not causes:
        return ""
    listed = ", ".join(f"{cause} ({count:,})" for cause, count in causes.items())
    return f"{sum(causes.values()):,} of {record.simulations:,} simulations failed: {listed}."


def reading(record: FitRecord) -> list[str]:
    """Sentences on what was read from the data, and on how a series was modelled."""
    steps, kind = len(record.output_names) // record.channels, record.settings.get("likelihood")
    if kind == "series":
        return [*record.notes, f"The series likelihood was used: one law serves all {steps:,} steps."]
    if kind == "plain":
        return [
            *record.notes,
            "The plain likelihood was used: the outputs are independent and normal on some scale.",
        ]
    by_column = [
        f"The column-wise likelihood was used: each of {len(record.output_names):,} outputs has its own law."
    ]
    return [*record.notes, *by_column * (kind == "columns" and steps >= LEAST_STEPS)]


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
