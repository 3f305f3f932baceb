"""A decision in words, as a page, and as the files in its folder."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from mtsinfer import __version__
from mtsinfer.report import page
from mtsinfer.report.folder import write_summary
from mtsinfer.report.wording import Overall, counted, rounded, verdict
from mtsinfer.storage import PathLike, write_atomically

if TYPE_CHECKING:
    from mtsinfer.results.decision import Decision

# Drawing takes a tenth of a second a plot.
_MOST_PLOTS = 24


def write_results(decision: "Decision", folder: Path) -> None:
    """The decision is written first, so that nothing loses it. The summary marks a finished run."""
    decision.save(folder / "decision.safetensors")
    write_report(decision, folder / "report.html")
    verdicts = {"feasible": decision.feasible, "ok": decision.diagnostics.ok}
    write_summary(folder, {"kind": "decision", "x": decision.x, **verdicts, **decision.fields()})


def describe(decision: "Decision") -> str:
    entries = ", ".join(f"{entry:.6g}" for entry in decision.x.tolist())
    lines = [f"decision: [{entries}]", *(f"{name}: {text}" for name, text in _findings(decision))]
    if len(decision.alternatives) > 1:
        lines += ["", decision.summary().to_string(float_format="{:.4g}".format)]
    return "\n".join([*lines, "", str(decision.diagnostics)])


def write_report(decision: "Decision", path: PathLike) -> None:
    from mtsinfer.report.canvas import picture
    from mtsinfer.report.profiles import profile_plot

    outputs = ["cost", *(limit.name for limit in decision.limits)]
    shown = range(min(len(decision.profiles), max(1, _MOST_PLOTS // len(outputs))))
    overall = verdict(decision.diagnostics)
    table = decision.summary()
    text = page.template("decision.html").render(
        overall=Overall(overall.level, overall.headline.replace("fit", "decision")),
        checks=list(decision.diagnostics.values()),
        facts=[
            counted(len(decision.x), "coordinate"),
            counted(len(decision.limits), "limit"),
            counted(decision.runs, "run"),
        ],
        coordinates=[
            (name, f"{value:.6g}") for name, value in zip(decision.names, decision.x.tolist(), strict=True)
        ],
        findings=_findings(decision),
        informed=decision.value_of_information is not None,
        headings=list(table.columns),
        rows=[
            (role, [_short(value) for value in row])
            for role, row in zip(table.index, table.to_numpy(), strict=True)
        ],
        profiles=[
            picture(profile_plot(decision, axis, output), f"{name} along {decision.names[axis]}")
            for axis in shown
            for output, name in enumerate(outputs)
        ],
        omitted=len(decision.profiles) - len(shown),
        limited=bool(decision.limits),
        failures=decision.failures,
        settings=[
            (key, value) for key, value in page._flattened(decision.settings) if value not in ("null", "[]")
        ],
        configuration=page._configuration.get(),
        version=__version__,
    )
    write_atomically(path, text.encode(errors="replace"))


def _findings(decision: "Decision") -> list[tuple[str, str]]:
    low, high = decision.interval
    found = [
        ("cost", f"{decision.cost:.6g}, {100 * decision.confidence:g}% interval {low:.6g} to {high:.6g}")
    ]
    for limit in decision.limits:
        outcome = (
            "is met"
            if limit.met
            else "is exceeded"
            if limit.lower > limit.limit
            else "is not shown to be met"
        )
        found.append(
            (
                limit.name,
                f"{limit.mean:.4g}, at most {limit.upper:.4g}; the limit of {limit.limit:g} {outcome}",
            )
        )
    if decision.value_of_information is not None:
        saving = decision.value_of_information
        stderr = decision.value_of_information_stderr or 0.0
        found.append(("knowing the parameters would save", f"{rounded(saving, 10 * stderr)} ± {stderr:.2g}"))
    return found


def _short(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "n/a"
