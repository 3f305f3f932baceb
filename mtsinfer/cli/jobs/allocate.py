"""Splits a budget between data and simulation, from covariances that are given or come from a pilot."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mtsinfer.cli import build, deciding
from mtsinfer.cli.usage import refuse_unknown_settings
from mtsinfer.decisions import Pilot, Source, allocate_budget, run_pilot
from mtsinfer.readers import read_observations
from mtsinfer.report.folder import write_summary

_SOURCES = ("data", "simulation")


def run(config: DictConfig, folder: Path) -> str:
    refuse_unknown_settings(config, "pilot", "gap", *_SOURCES)
    pilot = _pilot(config)
    gap = config.get("gap")
    sources = {}
    for name in _SOURCES:
        if (given := build.setting(config, name)) is not None:
            estimated = {"covariance": getattr(pilot, name)} if pilot else {}
            sources[name] = deciding.call(Source, given, name, **estimated)
    allocation = allocate_budget(config.budget, gap=pilot.gap if pilot and gap is None else gap, **sources)
    summary = deciding.fields(allocation, "spent", "variance", "chance_correct")
    summary |= {name: getattr(allocation, name)._asdict() for name in sources}
    if pilot is None:
        write_summary(folder, summary)
        return repr(allocation)
    write_summary(folder, {**summary, "pilot": deciding.fields(pilot, "gap", "gap_stderr", *_SOURCES)})
    return f"the pilot's gap: {pilot.gap:.4g}, standard error {pilot.gap_stderr:.2g}\n{allocation!r}"


def _pilot(config: DictConfig) -> Pilot | None:
    node: Any = build.setting(config, "pilot")
    if node is None:
        return None
    if isinstance(node, dict):
        for key in ("systems", "fit"):
            if isinstance(node.get(key), list):
                node[key] = [deciding.function(each, f"pilot.{key}") for each in node[key]]
        observed = node.get("observed")
        if isinstance(observed, dict):
            node["observed"] = build.create(observed, "pilot.observed")
        elif isinstance(observed, list):
            node["observed"] = [
                read_observations(each) if isinstance(each, str) else each for each in observed
            ]
    return deciding.call(run_pilot, node, "pilot", seed=config.seed, batched=config.batched)
