"""The report as one HTML file that opens offline, and its short form for notebooks."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from mtsinfer import __version__
from mtsinfer.report.draws import fixed_draws, is_estimate
from mtsinfer.report.groups import groups_section
from mtsinfer.report.wording import (
    candidate_rows,
    counted,
    discrete_lines,
    evidence,
    failed_runs,
    observations,
    parameter_table,
    reading,
    verdict,
)
from mtsinfer.results.record import FitRecord
from mtsinfer.storage import PathLike, write_atomically

if TYPE_CHECKING:
    import jinja2

_MOST_TRACES = 8
_PHONE = 560
_configuration: ContextVar[str] = ContextVar("configuration", default="")


@contextmanager
def showing_configuration(text: str) -> Iterator[None]:
    """Add ``text`` to the configuration of each report that is written inside the block."""
    token = _configuration.set(text)
    try:
        yield
    finally:
        _configuration.reset(token)


def write_report(result: Any, path: PathLike) -> None:
    """Write the report of a posterior or an estimate."""
    from mtsinfer.report.canvas import NARROW, picture
    from mtsinfer.report.predictive import predictive_plots

    record = result.record
    predictive = [picture(*plot) for plot in predictive_plots(record)]
    # A phone gets wide plots drawn anew, since shrinking them would leave their text too small to read.
    wide = predictive[0].width > _PHONE
    narrow = [picture(*plot) for plot in predictive_plots(record, NARROW)] if wide else []
    page = template("page.html").render(
        **_essentials(result),
        predictive=predictive,
        narrow=narrow,
        readings=list(dict.fromkeys(each.description for each in predictive)),
        simulated=int(record.predictive.isfinite().all(-1).sum()),
        timescales={timescale: _traces(record, timescale) for timescale in ("fast", "slow")},
        groups=groups_section(result),
        failures=failed_runs(record),
        evidence=evidence(result),
        notes=reading(record),
        candidates=candidate_rows(record),
        facts=_facts(result),
        settings=list(_flattened(record.settings)),
        configuration=_configuration.get(),
        version=__version__,
    )
    write_atomically(path, page.encode(errors="replace"))


def notebook_html(result: Any) -> str:
    """The verdict, the table and the pair plot, with styles that leave the notebook alone."""
    return template("notebook.html").render(**_essentials(result), failures=failed_runs(result.record))


def _essentials(result: Any) -> dict[str, Any]:
    from mtsinfer.report import plots
    from mtsinfer.report.canvas import picture

    draws = fixed_draws(result, plots.DRAWS).astype(float)
    table = parameter_table(result)
    outlines = [
        " ".join(f"{x:.3f},{1 - y:.3f}" for x, y in plots.marginal_outline(column, 48)) for column in draws.T
    ]
    return {
        "estimate": is_estimate(result),
        "overall": verdict(result.diagnostics),
        "checks": list(result.diagnostics.values()),
        "headings": list(table.columns),
        "discrete": discrete_lines(result),
        "rows": list(zip(result.names, table.to_numpy().tolist(), outlines, strict=True)),
        "pairs": picture(plots.pair_plot(result), "Marginal and pairwise densities"),
        "mosaic": len(result.names) > plots.MOST_WITH_AXES,
        "most_pairs": plots.MOST_IN_MOSAIC,
    }


def _traces(record: FitRecord, timescale: str) -> dict[str, Any]:
    from mtsinfer.report.canvas import picture
    from mtsinfer.report.traces import trace_plot

    traces = {
        name.removeprefix(f"{timescale}/"): trace.double().numpy()
        for name, trace in sorted(record.traces.items())
        if name.startswith(f"{timescale}/")
    }
    names = [name for name, trace in traces.items() if np.isfinite(trace).all(1).any()]
    pictures = [
        picture(trace_plot(name, traces[name]), f"{name} on the {timescale} timescale")
        for name in names[:_MOST_TRACES]
    ]
    return {"pictures": pictures, "omitted": len(names) - len(pictures)}


def _facts(result: Any) -> list[str]:
    record = result.record
    return [
        counted(len(result.names), "parameter"),
        observations(record),
        counted(record.simulations, "simulation"),
    ]


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, default=str)


@cache
def template(name: str) -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mtsinfer.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name)
