"""Refits simulated data sets, to see whether the posteriors are calibrated."""

import dataclasses
from pathlib import Path

from omegaconf import DictConfig

from mtsinfer.api.sbc import run_sbc
from mtsinfer.cli import build
from mtsinfer.cli.usage import refuse_unknown_settings
from mtsinfer.errors import InputError
from mtsinfer.report.folder import write_summary


def run(config: DictConfig, folder: Path) -> str:
    refuse_unknown_settings(config, "sbc", "context")
    sizes = config.get("sbc") or {}
    if not isinstance(sizes, DictConfig | dict) or set(sizes) - {"fits", "observations"}:
        raise InputError(f"Cannot use sbc={sizes}. Give sbc.fits=N or sbc.observations=N.")
    simulator, (method, options) = build.simulator(config), build.method(config)
    with build.executor(config) as executor:
        result = run_sbc(
            simulator,
            build.prior(config),
            budget=config.budget,
            seed=config.seed,
            method=method,
            options=options,
            executor=executor,
            context=build.conditions(config),
            missing="outcome" if config.get("missing") == "outcome" else None,
            failed=config.get("failed"),
            **build.running(config) | build.reading_beside_data(config),
            **{str(name): size for name, size in sizes.items()},
        )
    result.plot().savefig(folder / "ranks.png")
    found = {"names": result.names, "ranks": result.ranks, "coverage": result.coverage()}
    write_summary(folder, {**found, "ok": result.check.ok, "checks": [dataclasses.asdict(result.check)]})
    return repr(result)
