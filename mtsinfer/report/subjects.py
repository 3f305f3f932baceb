"""One table and one report for the posteriors of many subjects."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mtsinfer import __version__
from mtsinfer.report.folder import spreadsheet_text, write_summary
from mtsinfer.report.page import template
from mtsinfer.report.wording import Overall, counted, parameter_table
from mtsinfer.storage import write_atomically

_MOST_PLOTS, _MOST_LABELLED = 12, 60
_LEGEND = "Means ± standard deviations; of a discrete parameter, the most probable value."


def write_subjects(posteriors: Mapping[str, Any], by: str, folder: Path) -> None:
    """Write each posterior into posteriors/, and then posteriors.csv, report.html and summary.json."""
    files = {name: f"posteriors/{index + 1}.safetensors" for index, name in enumerate(posteriors)}
    for name, posterior in posteriors.items():
        posterior.save(folder / files[name])
    table = pd.concat(
        {name: each.summary() for name, each in posteriors.items()}, names=["subject"]
    ).reset_index()
    table["failed_checks"] = [" ".join(_failed(posteriors[name])) for name in table["subject"]]
    table["file"] = table["subject"].map(files)
    safe = table.assign(**{key: table[key].map(spreadsheet_text) for key in ("subject", "parameter")})
    text = safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    write_atomically(folder / "posteriors.csv", text.encode(errors="replace"))
    parameters = list(dict.fromkeys(table["parameter"]))
    page = template("subjects.html").render(
        by=by,
        legend=_LEGEND,
        overall=_verdict(posteriors),
        posteriors=posteriors,
        cells=_cells(posteriors),
        pictures=[_intervals(table[table["parameter"] == name], name) for name in parameters[:_MOST_PLOTS]],
        notes=list(dict.fromkeys(note for each in posteriors.values() for note in each.record.notes)),
        version=__version__,
    )
    write_atomically(folder / "report.html", page.encode(errors="replace"))
    ok = all(each.diagnostics.ok for each in posteriors.values())
    write_summary(
        folder,
        {"kind": "posteriors", "by": by, "names": parameters, "ok": ok, "table": table.to_dict("list")},
    )


def describe_subjects(posteriors: Mapping[str, Any], by: str) -> str:
    table = _cells(posteriors).rename_axis(by).to_string()
    return f"{_LEGEND}\n{table}\n\n{_verdict(posteriors).headline}"


def _cells(posteriors: Mapping[str, Any]) -> pd.DataFrame:
    tables = {name: parameter_table(each) for name, each in posteriors.items()}
    cells = pd.DataFrame({name: table["mean"] + " ± " + table["sd"] for name, table in tables.items()})
    for name, posterior in posteriors.items():
        for parameter, chances in posterior.probabilities().items():
            cells.loc[parameter, name] = f"{chances.idxmax()} ({chances.max():.0%})"
    cells = cells.T
    verdicts = [f"{len(_failed(each))} failed" if _failed(each) else "ok" for each in posteriors.values()]
    cells.insert(len(cells.columns), "checks", verdicts, allow_duplicates=True)
    return cells.rename_axis(columns=None)


def _failed(posterior: Any) -> list[str]:
    return [name for name, check in posterior.diagnostics.items() if not check.ok]


def _verdict(posteriors: Mapping[str, Any]) -> Overall:
    failed, total = (
        sum(not each.diagnostics.ok for each in posteriors.values()),
        counted(len(posteriors), "posterior"),
    )
    if failed:
        return Overall("fail", f"Do not rely on {failed} of the {total}: a check failed.")
    return Overall("pass", f"No check failed in {total}.")


def _intervals(rows: pd.DataFrame, parameter: str) -> Any:
    from mtsinfer.report.canvas import DARK, LITERAL, OBSERVED, label, panel, picture, styled

    places, colours = range(len(rows)), [OBSERVED if failed else DARK for failed in rows["failed_checks"]]
    with styled():
        figure, axes = panel(parameter, height=1.1 + 0.16 * min(len(rows), _MOST_LABELLED))
        axes.hlines(places, rows["5%"], rows["95%"], colors=colours, linewidth=1.3)
        axes.scatter(rows["50%"], places, c=colours, s=12)
        shown = places if len(rows) <= _MOST_LABELLED else []
        axes.set_yticks(shown, [label(rows["subject"].iloc[place], 9) for place in shown], **LITERAL)
        axes.set_ylim(len(rows) - 0.5, -0.5)
    return picture(figure, f"The median and the 90% interval of {parameter} for each")
