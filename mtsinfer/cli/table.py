"""A posterior from a table of finished runs, in place of a simulator."""

import dataclasses
import hashlib
from pathlib import Path

from omegaconf import DictConfig

from mtsinfer.api.calibration import Calibration
from mtsinfer.cli import build
from mtsinfer.errors import InputError
from mtsinfer.fitting.folder import open_run
from mtsinfer.priors import as_prior
from mtsinfer.readers.conditions import column_names
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.options import Reading
from mtsinfer.results.posterior import Posterior

_MEANINGS = ("missing", "failed", "periodic")
_FOR_SIMULATORS = {
    "noise": None,
    "time_limit": None,
    "precision": None,
    "summary": None,
    "workers": 1,
    "executor": None,
    "batched": True,
}


def fit_table(config: DictConfig, folder: Path) -> Posterior:
    if config.get("robust"):
        raise InputError("robust=true needs a simulator, and does not apply to a table. Remove it.")
    method, options = build.method(config)
    unused = [key for key, default in _FOR_SIMULATORS.items() if config.get(key) != default]
    unused += [f"method.{key}" for key in options if key not in ("effort", "likelihood")] + ["method"] * (
        method != "neural"
    )
    if unused:
        raise InputError(f"{unused[0]} does not apply to a fit from a table. Remove it.")
    context = build.conditions(config)
    if context is not None and not column_names(context):
        raise InputError(
            "With table=, the context is columns of both files. Name them, as in context=[dose]."
        )
    # An experiment's simulator still lends its names, and may have to make the observation.
    simulator = build.simulator(config) if config.get("simulator") else None
    draws, notes = read_draws(build.prior(config), simulator, Reading(**build.reading(config)))
    prior = as_prior(draws, getattr(simulator, "parameter_names", None), build.constraint(config))
    observed, table = build.observed(config, simulator), Path(str(config.table)).expanduser()
    calibration = Calibration(
        prior,
        observed,
        seed=config.seed,
        trainer=build.trainer(config, folder),
        missing=config.get("missing"),
        failed=config.get("failed"),
        periodic=build.setting(config, "periodic"),
        context=context,
        **options,
        **build.reading(config),
    )
    calibration._notes |= dict.fromkeys(notes)
    calibration.tell(table, context=context, **build.reading_beside_data(config))
    digest = hashlib.sha256(table.read_bytes()).hexdigest()
    identity = {"table": digest, **calibration._identity, "seed": config.seed, "options": options}
    identity |= {key: value for key, value in calibration._rounds.job.described.items() if key in _MEANINGS}
    with open_run(folder, identity, budget=0, resume=config.resume):
        return calibration._posterior(dataclasses.replace(calibration._rounds.job, output_dir=folder))
