"""The result files in a run's folder."""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mtsinfer import __version__
from mtsinfer.report.draws import centre, fixed_draws, is_estimate
from mtsinfer.storage import PathLike, write_atomically

SUMMARY_VERSION = 1

_SAMPLES = 10_000
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_results(result: Any, folder: PathLike) -> None:
    """Write the saved result, samples.csv, report.html and summary.json of a posterior or an estimate."""
    from mtsinfer.report.groups import groups_csv, is_grouped
    from mtsinfer.report.page import write_report

    folder, record = Path(folder), result.record
    kind = "estimate" if is_estimate(result) else "posterior"
    # The result comes first, so that nothing can lose it, and the summary last, as it marks a finished run.
    result.save(folder / f"{kind}.safetensors")
    write_atomically(folder / "samples.csv", _samples(result).encode(errors="replace"))
    if is_grouped(result):
        write_atomically(folder / "groups.csv", groups_csv(result).encode(errors="replace"))
    write_report(result, folder / "report.html")
    summary = {
        "kind": kind,
        "names": result.names,
        "estimate": centre(result),
        "table": result.summary().to_dict("list"),
        **({} if is_estimate(result) else _posterior_entries(result)),
        "ok": result.diagnostics.ok,
        "checks": result.diagnostics.to_list(),
        "simulations": record.simulations,
        "failures": record.failures,
        "candidates": [standing._asdict() for standing in record.candidates],
        "settings": record.settings,
    }
    write_summary(folder, summary)


def write_summary(folder: PathLike, summary: Mapping[str, Any]) -> None:
    """Write summary.json as strict JSON: tensors and arrays become lists, NaN and infinity null."""
    content = _plain({"version": SUMMARY_VERSION, "mtsinfer": __version__, **summary})
    write_atomically(
        Path(folder, "summary.json"), f"{json.dumps(content, indent=2, allow_nan=False)}\n".encode()
    )


def spreadsheet_text(name: str) -> str:
    """``name``, behind an apostrophe where a spreadsheet would take it for a formula."""
    risky = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r", "\n"))
    return f"'{name}" if risky else name


def _posterior_entries(posterior: Any) -> dict[str, Any]:
    return {
        "mode": posterior.mode,
        "log_evidence": posterior.log_evidence,
        "log_evidence_error": posterior.log_evidence_error,
        "probabilities": {name: each.to_dict() for name, each in posterior.probabilities().items()},
    }


def _samples(result: Any) -> str:
    import pandas as pd

    text = io.StringIO()
    # Quoted, because a spreadsheet that splits at semicolons or tabs would start a new cell inside a name.
    plain = all(name.isidentifier() for name in result.names)
    header = csv.writer(text, quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL, lineterminator="\n")
    header.writerow(map(spreadsheet_text, result.names))
    pd.DataFrame(fixed_draws(result, _SAMPLES, unrolled=False)).to_csv(
        text, header=False, index=False, lineterminator="\n"
    )
    return text.getvalue()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
